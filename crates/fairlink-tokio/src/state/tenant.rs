//! What is kept of a tenant only while it is active.

use super::account::Account;
use super::amounts::Amounts;
use super::fluid::Job;
use super::ticks::Ticks;
use super::waiters::WaitQueue;

/// Finds a tenant among the shards without its key.
#[derive(Clone, Copy)]
pub(crate) struct Address {
    pub hash: u64,
    pub slot: usize,
}

/// A refused request that is expected back, or the next request of a tenant that has had a refund.
pub(super) struct Retry {
    pub amounts: Amounts,
    /// The balance at which it is paid for.
    pub target: Ticks,
    pub expires: Ticks,
    /// It was refused although it was paid for.
    pub is_overdue: bool,
}

/// What keeps a tenant's first request from being looked at without end.
#[derive(Default)]
pub(super) struct Attempts {
    /// How often it has not had credit.
    pub credit: u64,
    /// The least that it pays the next time that it finds the tokens taken.
    pub least_shortfall: Ticks,
}

pub(super) struct Tenant {
    pub account: Account,
    /// Where the account goes back to. An overflow tenant has no key, and stays.
    pub address: Option<Address>,
    pub queue: WaitQueue,
    /// What the fluid had served it when its job began, less what it has been granted. A debt is negative.
    pub balance: Ticks,
    /// Until then a positive balance is kept even if it asks for nothing.
    pub balance_expires: Ticks,
    pub job: Option<Job>,
    pub alarm: Option<Ticks>,
    /// Since when its caps have allowed its first request.
    pub caps_open_since: Option<Ticks>,
    pub retry: Option<Retry>,
    /// When it was last told to retry beside rivals.
    pub appointment: Ticks,
    /// It has paid for a request, and found the tokens taken.
    pub is_overdue: bool,
    pub attempts: Attempts,
    pub waits_for_seat: bool,
    pub in_flight: usize,
    /// Requests that have not heard their answers, whether those are given or not.
    pub unanswered: usize,
}

impl Tenant {
    pub fn new(account: Account, address: Option<Address>) -> Self {
        Self {
            account,
            address,
            queue: WaitQueue::default(),
            balance: 0,
            balance_expires: 0,
            job: None,
            alarm: None,
            caps_open_since: None,
            retry: None,
            appointment: 0,
            is_overdue: false,
            attempts: Attempts::default(),
            waits_for_seat: false,
            in_flight: 0,
            unanswered: 0,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.job.is_none() && self.alarm.is_none() && self.in_flight == 0 && self.unanswered == 0
    }
}
