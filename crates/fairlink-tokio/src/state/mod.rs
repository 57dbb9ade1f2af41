//! The life of a request, and all that lies under the limiter's lock for it. This reads no clock and wakes nobody.
//!
//! Two things are kept apart. **Token buckets** decide whether the total and the caps allow a grant, so those hold
//! whatever else happens. The **fluid model** decides whose turn it is: it serves all busy tenants at once, each at its
//! share, and a tenant's *balance* is what it has been served less what it has been granted.
//!
//! 1. **Admission** (`admission.rs`). While tokens are spare and nobody waits for them, the request takes some and is
//!    done. Most do that on a shard's lease, and never come here. Any other joins its tenant's queue.
//! 2. **The tenant's own limits** (`account.rs`). The first in the queue waits for the tenant's caps and its limit in
//!    flight. That concerns no other tenant.
//! 3. **Paying** (`fluid.rs`). The fluid pays off the tenant's debt, and then pays for the request.
//! 4. **The grant** (`review.rs`, `dispatch.rs`). The request takes its tokens (`bucket.rs`) once it is paid for, or sooner *on
//!    credit*, which leaves a debt. Credit is given to the request that is next to be paid for, so that no token is
//!    idle; and to any that would be paid for within the credit T, since a timer is too coarse to wait for that.
//! 5. **A seat** (`seats.rs`). A permit that could be granted waits for one, and takes its tokens only with it.
//! 6. **Settling** (`corrections.rs`). An extra cost becomes a debt. A refund goes to the balance and to the buckets.
//!
//! A request that will not wait is told when to come back (`forecast.rs`), and the fluid pays for it meanwhile (`retry.rs`).
//!
//! Every call first replays what has come due, each event at its own time. So debts need no timer, and a timer that
//! is late by less than T changes no decision.

mod account;
mod admission;
mod amounts;
mod appointments;
mod bucket;
mod changes;
mod cohort;
mod corrections;
mod dispatch;
mod fluid;
mod forecast;
mod groups;
mod leases;
mod limits;
mod retry;
mod review;
mod seats;
mod settings;
mod shares;
mod tenant;
mod terms;
pub(crate) mod ticks;
mod unreported;
mod usage;
mod waiters;
mod wakeups;

use std::collections::BTreeSet;
use std::sync::Arc;

use slab::Slab;

pub(crate) use self::account::Account;
pub(crate) use self::admission::{Grant, Outcome, WaitMode};
pub(crate) use self::amounts::{Amounts, MAIN, ResourceId};
use self::appointments::Appointments;
pub(crate) use self::changes::Change;
use self::corrections::Permits;
use self::fluid::Fluid;
pub(crate) use self::groups::{Groups, ROOT};
use self::seats::Seats;
pub(crate) use self::settings::Settings;
pub(crate) use self::tenant::Address;
use self::tenant::Tenant;
pub(crate) use self::terms::{Terms, UNCLOCKED_GRANTS};
use self::ticks::{NEVER, Ticks};
use self::waiters::Waiters;
pub(crate) use self::waiters::{Ask, WaiterId};
use self::wakeups::Wakeups;
pub(crate) use self::wakeups::{Generation, Host};
use crate::Stats;
use crate::replica::data::{Limits, Part};

/// Names a tenant while it is *active*: while it waits, owes, holds a seat or is expected back.
pub(crate) type TenantId = usize;

pub(crate) type GroupId = usize;

/// No tenant owes or keeps more than this, so that sums of balances cannot overflow.
const LARGEST_BALANCE: Ticks = 4 * ticks::LONGEST;

pub(crate) struct State {
    pub settings: Arc<Settings>,
    pub groups: Groups,
    pub wakeups: Wakeups,
    tenants: Slab<Tenant>,
    /// Those that may have nothing left to do here.
    maybe_idle: Vec<TenantId>,
    waiters: Waiters,
    fluid: Fluid,
    seats: Seats,
    permits: Permits,
    /// How many refused requests are expected back.
    retries: usize,
    appointments: Appointments,
    /// When tenants are to be looked at again, for another reason than the end of their jobs.
    alarms: BTreeSet<(Ticks, TenantId)>,
    /// How many tenants have paid for a request and found the tokens taken.
    overdue: usize,
    /// Counts the passes of `dispatch`.
    pass: u64,
    credit: Ticks,
    /// The time of the event that is being replayed, or else the clock's.
    now: Ticks,
    clock_nanos: u64,
    next_event: Ticks,
    paused_until: Ticks,
    is_closed: bool,
    /// Among how many the limits are shared, while there is a lease.
    pub replicas: Option<usize>,
    /// Since a replica's last report a tenant has begun to wait.
    has_new_waiter: bool,
    /// How many were backlogged at that report.
    reported_backlogs: usize,
}

impl State {
    pub fn new(settings: Arc<Settings>) -> Self {
        let credit = ticks::from_duration(settings.credit).min(ticks::LONGEST);
        let totals = Limits::of_totals(settings.resources[MAIN].total, &settings);
        Self {
            groups: Groups::new(Arc::new(Terms::new(Arc::new(totals), ROOT, 0, 1, None)), credit),
            wakeups: Wakeups::default(),
            tenants: Slab::new(),
            maybe_idle: Vec::new(),
            waiters: Waiters::new(settings.resources.len()),
            fluid: Fluid::new(credit),
            seats: Seats::default(),
            permits: Permits::default(),
            retries: 0,
            appointments: Appointments::default(),
            alarms: BTreeSet::new(),
            overdue: 0,
            pass: 0,
            credit,
            now: 0,
            clock_nanos: 0,
            next_event: NEVER,
            paused_until: 0,
            is_closed: false,
            replicas: None,
            has_new_waiter: false,
            reported_backlogs: 0,
            settings,
        }
    }

    /// The terms that go with these limits, if a lease has no part for them.
    pub fn terms(&self, limits: Arc<Limits>, group: GroupId) -> Terms {
        let part = self.replicas.map(|replicas| Part::safe(&limits, replicas));
        Terms::new(
            limits,
            group,
            ticks::from_duration(self.settings.slack()),
            self.replicas.unwrap_or(1).max(1),
            part.as_ref(),
        )
    }

    pub fn now_nanos(&self) -> u64 {
        self.clock_nanos
    }

    /// Takes over an account. One with an address is handed back by [`take_idle`](Self::take_idle).
    pub fn activate(&mut self, account: Account, address: Option<Address>) -> TenantId {
        let id = self.tenants.insert(Tenant::new(account, address));
        self.maybe_idle.push(id);
        id
    }

    /// The id that the next tenant will get.
    pub fn next_tenant_id(&self) -> TenantId {
        self.tenants.vacant_key()
    }

    /// An account that has nothing left to do here, and where it belongs.
    pub fn take_idle(&mut self) -> Option<(Address, Account)> {
        while let Some(id) = self.maybe_idle.pop() {
            if let Some(tenant) = self.tenants.get(id)
                && let Some(address) = tenant.address
                && tenant.is_idle()
            {
                return Some((address, self.tenants.remove(id).account));
            }
        }
        None
    }

    pub fn account(&self, id: TenantId) -> &Account {
        &self.tenants[id].account
    }

    pub fn stats(&self, id: TenantId) -> Stats {
        let tenant = &self.tenants[id];
        Stats {
            waiting: tenant.queue.len as u64,
            in_flight: tenant.in_flight as u64,
            ..tenant.account.stats()
        }
    }

    /// When a timer is next needed, in nanoseconds. `None` means that it is to stop. The wakers are exchanged.
    pub fn set_alarm(&mut self, timer: Generation, waker: &mut Option<std::task::Waker>) -> Option<u64> {
        let alarm = ticks::to_nanos(self.next_event);
        self.wakeups.set_alarm(timer, alarm, waker).then_some(alarm)
    }

    /// If a timer ends while it is wanted, all waiters are woken, so that those that relied on it start another.
    pub fn lose_timer(&mut self, timer: Generation) {
        if self.wakeups.remove_timer(timer) {
            let wakers = self.waiters.all.iter_mut().filter_map(|(_, waiter)| waiter.waker.take());
            self.wakeups.wakers.extend(wakers);
        }
    }
}
