//! What each tenant owes, and how much it may be lent.
//!
//! A request that is granted before its turn becomes a debt, which keeps the tenant busy in the scheduler. So one that
//! has a single request in flight, or is woken late, misses no turn. With the credit T, there are two ways to borrow:
//!
//! - Anyone may, while all loans together are worth less than T. So a limiter that has room makes nobody wait for a timer.
//! - A tenant may, up to what it was served in the last T, while all loans are worth less than 2T. So when there is no room,
//!   credit is shared as the rate is, whatever mix of weights, floors and caps decides that.
//!
//! The same limits hold under each cap. But a cap never stands in the way of a request that it would release now, if only
//! the total rate were free.

use std::ops::{Index, IndexMut};
use std::time::Duration;

use fairlink::{ClassId, Rate, Time};

use super::tickets::Ticket;
use super::waiters::Line;
use crate::{Plan, Stats};

/// A tenant's or a group's hold on its class. The numbers are the hashes of keys.
#[derive(Clone, Copy)]
pub(super) enum Tenure {
    /// It may be forgotten.
    Guest(u64),
    /// It has a plan of its own.
    Named(u64),
    /// A group, or the overflow.
    Fixed,
    /// It has been forgotten.
    Ended,
}

impl Tenure {
    pub fn hash(self) -> u64 {
        if let Self::Guest(hash) | Self::Named(hash) = self { hash } else { 0 }
    }
}

/// All that a request which need not wait changes. It is kept apart so that many fit the cache.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub granted: u64,
    pub cost: u64,
    pub last_used: Time,
}

pub(super) struct Account {
    pub class: ClassId,
    pub tenure: Tenure,
    parent: Option<ClassId>,
    /// What its cap is worth in T.
    cap: f64,
    burst: u64,
    pub queue: usize,
    /// Granted, and not yet served by the scheduler.
    pub owed: u64,
    /// The part of that, here and below, that was lent on credit.
    lent: u64,
    /// What it was served in the T before `served_at`, without `served_last`.
    served: f64,
    served_last: u32,
    served_at: Time,
    pub ticket: Option<Ticket>,
    pub line: Line,
    pub refused: u64,
    pub cancelled: u64,
    pub waited: Duration,
}

/// The tables are by class.
pub(super) struct Accounts {
    all: Vec<Account>,
    tallies: Vec<Tally>,
    /// T, in seconds.
    credit: f64,
    /// What the total rate is worth in T.
    total: f64,
    lent: u64,
}

impl Accounts {
    pub fn new(total: Rate, credit: Duration) -> Self {
        // The limiter divides by it.
        let credit = credit.as_secs_f64().max(1e-15);
        Self { all: Vec::new(), tallies: Vec::new(), credit, total: total.as_per_second() * credit, lent: 0 }
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn at(&self, index: usize) -> (&Account, Tally) {
        (&self.all[index], self.tallies[index])
    }

    #[inline]
    pub fn tally(&mut self, tenant: ClassId) -> &mut Tally {
        &mut self.tallies[tenant.index()]
    }

    pub fn stats(&self, tenant: ClassId) -> Stats {
        let (&Account { refused, cancelled, waited, line, .. }, Tally { granted, cost, .. }) =
            self.at(tenant.index());
        Stats { granted, cost, refused, cancelled, waiting: line.len as u64, waited }
    }

    pub fn set_total(&mut self, total: Rate) {
        self.total = total.as_per_second() * self.credit;
    }

    /// The account must then be [revised](Self::revise).
    pub fn open(&mut self, now: Time, class: ClassId, tenure: Tenure) {
        let account = Account {
            class,
            tenure,
            parent: None,
            cap: f64::INFINITY,
            burst: 0,
            queue: 0,
            owed: 0,
            lent: 0,
            served: 0.0,
            served_last: 0,
            served_at: now,
            ticket: None,
            line: Line::default(),
            refused: 0,
            cancelled: 0,
            waited: Duration::ZERO,
        };
        let tally = Tally { last_used: now, ..Tally::default() };
        if class.index() < self.len() {
            (self[class], *self.tally(class)) = (account, tally);
        } else {
            self.all.push(account);
            self.tallies.push(tally);
        }
    }

    pub fn revise(&mut self, class: ClassId, plan: &Plan, parent: Option<ClassId>) {
        let (lent, cap) =
            (self[class].lent, plan.cap.map_or(f64::INFINITY, |cap| cap.as_per_second() * self.credit));
        self.change_loans(class, |sum| sum - lent);
        let account = &mut self[class];
        (account.parent, account.cap, account.burst, account.queue) = (parent, cap, plan.burst, plan.queue);
        self.change_loans(class, |sum| sum + lent);
    }

    /// The account, and the groups that it is in.
    pub fn path(&self, class: Option<ClassId>) -> impl Iterator<Item = &Account> {
        std::iter::successors(class.map(|class| &self[class]), |account| {
            account.parent.map(|parent| &self[parent])
        })
    }

    /// The most that a tenant, or else the whole limiter, can be served in T.
    pub fn ceiling(&self, tenant: Option<ClassId>) -> f64 {
        self.path(tenant).map(|account| account.cap).fold(self.total, f64::min)
    }

    /// The least time in which a tenant can be served all that it has asked for.
    pub fn backlog(&self, tenant: ClassId) -> Duration {
        self.time_for(Some(tenant), self[tenant].owed as f64 + self[tenant].line.cost as f64)
    }

    /// The least time in which a tenant, or else the whole limiter, can be served so much.
    pub fn time_for(&self, tenant: Option<ClassId>, cost: f64) -> Duration {
        Duration::try_from_secs_f64(cost * self.credit / self.ceiling(tenant)).unwrap_or(Duration::MAX)
    }

    /// Adds the cost to the tenant's debt, if its credit allows. `held_until` is the scheduler's.
    pub fn lend(
        &mut self,
        now: Time,
        tenant: ClassId,
        cost: u64,
        held_until: impl Fn(ClassId) -> Option<Time>,
    ) -> bool {
        let (account, wanted) = (&self[tenant], cost.max(1) as f64);
        let (debt, earned) = (account.owed as f64 + wanted, account.served * self.fading(now, account));
        let reach = if debt <= earned { 2.0 } else { 1.0 };
        let cap_allows = |level: &Account| {
            let (owed, reach) = if level.class == tenant { (level.owed, 1.0) } else { (level.lent, reach) };
            let saved =
                |since| (now.since(since).as_secs_f64() / self.credit * level.cap).min(level.burst as f64);
            owed as f64 + wanted <= reach * level.cap
                || held_until(level.class).is_some_and(|time| time <= now && owed as f64 <= saved(time))
        };
        let allowed = self.lent as f64 + wanted <= reach * self.total
            && debt <= self.total
            && self.path(Some(tenant)).all(cap_allows)
            && self.lent.checked_add(cost).is_some();
        if allowed {
            self.charge(tenant, cost);
            self.change_loans(tenant, |sum| sum + cost);
        }
        allowed
    }

    pub fn charge(&mut self, tenant: ClassId, cost: u64) {
        self[tenant].owed = self[tenant].owed.saturating_add(cost);
    }

    /// Takes up to `amount` off the tenant's debt, and returns how much that was.
    pub fn repay(&mut self, tenant: ClassId, amount: u64) -> u64 {
        let (repaid, of_loans) = (amount.min(self[tenant].owed), amount.min(self[tenant].lent));
        self[tenant].owed -= repaid;
        self.change_loans(tenant, |sum| sum - of_loans);
        repaid
    }

    /// The latest turn earns nothing: a tenant whose turns are over T apart has time enough between them.
    pub fn note_turn(&mut self, now: Time, tenant: ClassId, size: u32) {
        let fading = self.fading(now, &self[tenant]);
        let account = &mut self[tenant];
        account.served = (account.served + f64::from(account.served_last)) * fading;
        (account.served_last, account.served_at) = (size, now);
    }

    fn fading(&self, now: Time, account: &Account) -> f64 {
        (1.0 - now.since(account.served_at).as_secs_f64() / self.credit).max(0.0)
    }

    fn change_loans(&mut self, class: ClassId, change: impl Fn(u64) -> u64) {
        let mut next = Some(class);
        while let Some(class) = next {
            (self[class].lent, next) = (change(self[class].lent), self[class].parent);
        }
        self.lent = change(self.lent);
    }
}

impl Index<ClassId> for Accounts {
    type Output = Account;

    fn index(&self, class: ClassId) -> &Account {
        &self.all[class.index()]
    }
}

impl IndexMut<ClassId> for Accounts {
    fn index_mut(&mut self, class: ClassId) -> &mut Account {
        &mut self.all[class.index()]
    }
}
