//! Answers requests. How they are then served is in [`tickets`](super::tickets).

use std::mem::swap;
use std::task::Waker;
use std::time::Duration;

use fairlink::{ClassId, Link, MAX_DEPTH, Rate, Scheduler, Time};

use super::accounts::{Accounts, Tenure};
use super::bell::{Bell, Term};
use super::tickets::Item;
use super::waiters::{Place, Waiters};
use crate::builder::Settings;
use crate::{Error, Plan};

/// What a request does if it cannot be granted at once.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Patience {
    None,
    /// It waits if the queue has room.
    Queue,
    Endless,
}

pub(crate) struct Desk {
    pub bell: Bell,
    pub(super) settings: Settings,
    pub(super) accounts: Accounts,
    pub(super) scheduler: Scheduler<Item>,
    pub(super) waiters: Waiters,
    pub(super) now: Time,
    /// When the scheduler is to be asked again.
    pub(super) due: Time,
    /// A larger cost is served in pieces.
    pub(super) piece: u32,
    /// How many tenants have a ticket.
    pub(super) tickets: usize,
    /// Who is in debt for a request that was granted with its first piece.
    pub(super) large_debtor: Option<ClassId>,
    pub(super) hasty_debt: Option<HastyDebt>,
}

/// The debt for a request that would not wait. It stands in the way of the next until it is paid, or until as much of
/// the total rate has gone unused: a tenant with a low cap may take very long to pay.
pub(super) struct HastyDebt {
    pub tenant: ClassId,
    /// How much longer the link must be idle, after `counted`.
    pub idle_time: Duration,
    pub counted: Time,
}

impl Desk {
    pub(super) fn new(total: Rate, settings: Settings) -> Self {
        let mut desk = Self {
            bell: Bell::default(),
            settings,
            accounts: Accounts::new(total, settings.credit),
            scheduler: Scheduler::new(Link::new(total).max_size(settings.usual_cost).slack(settings.slack())),
            waiters: Waiters::default(),
            now: Time::ZERO,
            due: Time::MAX,
            piece: 0,
            tickets: 0,
            large_debtor: None,
            hasty_debt: None,
        };
        desk.set_total(total);
        desk
    }

    /// Grants a request that meets no rival. A tenant that has a debt or a queue always meets one, or its cap.
    #[inline(always)]
    pub fn pass(&mut self, tenant: ClassId, cost: u64) -> bool {
        self.accounts.tally(tenant).last_used = self.now;
        let passed = cost <= self.piece.into() && self.scheduler.send_now(self.now, tenant, cost as u32);
        if passed {
            self.count_grant(tenant, cost);
        }
        passed
    }

    /// For a request that could not [pass](Self::pass). `None` means that it is granted.
    #[inline(never)]
    pub fn ask(&mut self, tenant: ClassId, cost: u64, patience: Patience) -> Result<Option<Place>, Error> {
        let (account, now) = (&self.accounts[tenant], self.now);
        let may_wait = match patience {
            Patience::None => false,
            Patience::Queue => account.line.len < account.queue,
            Patience::Endless => true,
        };
        if account.line.len == 0
            && (self.lend(now, tenant, cost) || (!may_wait && self.lend_in_haste(tenant, cost)))
        {
            self.count_grant(tenant, cost);
            self.attend(tenant);
            return Ok(None);
        }
        if !may_wait {
            let retry_after = self.refuse(tenant);
            return Err(if patience == Patience::None {
                Error::Busy { retry_after }
            } else {
                Error::QueueFull { retry_after }
            });
        }
        let place = self.waiters.join(&mut self.accounts[tenant].line, now, tenant, cost);
        self.attend(tenant);
        Ok((!self.collect(place, &mut None)).then_some(place))
    }

    /// Returns whether the request was granted, and then forgets it. Otherwise it exchanges the wakers.
    pub fn collect(&mut self, place: Place, waker: &mut Option<Waker>) -> bool {
        let waiter = &mut self.waiters.all[place];
        if !waiter.granted {
            swap(&mut waiter.waker, waker);
            return false;
        }
        self.waiters.all.remove(place);
        true
    }

    /// Here and in [`cancel`](Self::cancel), the request's waker is given back.
    pub fn expire(&mut self, place: Place, waker: &mut Option<Waker>) -> Result<(), Error> {
        if self.collect(place, waker) {
            return Ok(());
        }
        let tenant = self.withdraw(place);
        Err(Error::TimedOut { retry_after: self.refuse(tenant) })
    }

    pub fn cancel(&mut self, place: Place, waker: &mut Option<Waker>) {
        let (tenant, cost) = (self.waiters.all[place].tenant, self.waiters.all[place].cost);
        let account = &self.accounts[tenant];
        // One that lay about after its grant may have outlived its tenant.
        let is_known = account.class == tenant && !matches!(account.tenure, Tenure::Ended);
        if !self.collect(place, waker) {
            self.withdraw(place);
        } else if is_known {
            self.accounts.tally(tenant).granted -= 1;
            self.correct(tenant, cost, 0);
        }
        self.accounts[tenant].cancelled += u64::from(is_known);
    }

    pub fn correct(&mut self, tenant: ClassId, charged: u64, actual: u64) {
        let tally = self.accounts.tally(tenant);
        tally.cost = tally.cost.saturating_add(actual).saturating_sub(charged);
        self.accounts.charge(tenant, actual.saturating_sub(charged));
        let refund = charged.saturating_sub(actual);
        let served = refund - self.accounts.repay(tenant, refund);
        if served > 0 {
            self.correct_turn(self.now, tenant, u32::try_from(served).unwrap_or(u32::MAX), 0);
        }
        self.attend(tenant);
    }

    /// How much a tenant's reader or writer should ask for at once.
    pub fn chunk(&self, tenant: ClassId) -> u64 {
        self.piece_of(Some(tenant)).into()
    }

    /// When the keeper is next needed. `None` means that it has been dismissed. The wakers are exchanged.
    pub fn set_alarm(&mut self, term: Term, waker: &mut Option<Waker>) -> Option<Time> {
        self.bell.employs(term).then(|| {
            self.bell.set_alarm(self.due, waker);
            self.due
        })
    }

    pub fn lose_keeper(&mut self, term: Term) {
        if !self.bell.employs(term) {
            return;
        }
        self.bell.dismiss_keeper();
        self.bell.wakers.extend(self.waiters.all.iter_mut().filter_map(|(_, waiter)| waiter.waker.take()));
    }

    pub fn set_total(&mut self, total: Rate) {
        self.scheduler.set_rate(self.now, total);
        self.accounts.set_total(total);
        self.piece = self.piece_of(None);
        self.serve_now();
    }

    pub(super) fn open(
        &mut self,
        plan: &Plan,
        parent: Option<ClassId>,
        tenure: Tenure,
    ) -> Result<ClassId, Error> {
        let class =
            self.scheduler.add_class(plan.class.clone().parent(parent)).map_err(Error::of_scheduler)?;
        self.accounts.open(self.now, class, tenure);
        self.accounts.revise(class, plan, parent);
        Ok(class)
    }

    pub(super) fn revise(
        &mut self,
        class: ClassId,
        plan: &Plan,
        parent: Option<ClassId>,
    ) -> Result<(), Error> {
        self.scheduler
            .update_class(self.now, class, &plan.class.clone().parent(parent))
            .map_err(Error::of_scheduler)?;
        self.accounts.revise(class, plan, parent);
        self.serve_now();
        Ok(())
    }

    /// Whether a tenant can go under this group.
    pub(super) fn check_parent(&self, parent: Option<ClassId>) -> Result<(), Error> {
        if self.accounts.path(parent).count() < MAX_DEPTH { Ok(()) } else { Err(Error::TooDeep) }
    }

    /// Forgets the tenant at this index if it is a guest that owes nothing, and gives its key's hash.
    pub(super) fn close_if_idle(&mut self, index: usize, room_is_short: bool) -> Option<(u64, ClassId)> {
        let (account, tally) = self.accounts.at(index);
        let (Tenure::Guest(hash), tenant) = (account.tenure, account.class) else { return None };
        let is_idle = room_is_short || self.now.since(tally.last_used) >= self.settings.keep_idle;
        (is_idle && self.scheduler.is_at_rest(self.now, tenant)?)
            .then(|| self.scheduler.remove_class(tenant))?
            .ok()?;
        self.accounts[tenant].tenure = Tenure::Ended;
        Some((hash, tenant))
    }

    #[inline(always)]
    pub(super) fn count_grant(&mut self, tenant: ClassId, cost: u64) {
        let (now, tally) = (self.now, self.accounts.tally(tenant));
        (tally.granted, tally.cost, tally.last_used) =
            (tally.granted + 1, tally.cost.saturating_add(cost), now);
    }

    pub(super) fn next_alarm(&self) -> Option<Time> {
        (self.waiters.waiting > 0).then_some(self.due)
    }

    pub(super) fn lend(&mut self, at: Time, tenant: ClassId, cost: u64) -> bool {
        self.accounts.lend(at, tenant, cost, |class| self.scheduler.held_until(class))
    }

    /// A request that will not wait would never find the link free while others queue for it. So one at a time is let in.
    fn lend_in_haste(&mut self, tenant: ClassId, cost: u64) -> bool {
        let allowed = self.hasty_debt.is_none()
            && self.accounts[tenant].ticket.is_none()
            && self.scheduler.held_until(tenant).is_some_and(|time| time <= self.now)
            && (self.tickets > 0 || self.scheduler.busy_until() <= self.now);
        if allowed {
            self.accounts.charge(tenant, cost);
            let idle_time = self.accounts.time_for(None, cost as f64);
            self.hasty_debt = Some(HastyDebt { tenant, idle_time, counted: self.now });
        }
        allowed
    }

    /// Counts a refusal, and says when to retry.
    fn refuse(&mut self, tenant: ClassId) -> Duration {
        self.accounts[tenant].refused += 1;
        let free = self.scheduler.busy_until().max(self.scheduler.held_until(tenant).unwrap_or_default());
        let time = free.since(self.now).saturating_add(self.accounts.backlog(tenant));
        // Only another's debt is in the way, and its end is not known.
        if time.is_zero() { Duration::from_millis(1) } else { time }
    }

    /// Takes a request out of its line, and forgets it.
    fn withdraw(&mut self, place: Place) -> ClassId {
        let tenant = self.waiters.all[place].tenant;
        self.waiters.leave(&mut self.accounts[tenant].line, place);
        self.waiters.all.remove(place);
        self.attend(tenant);
        tenant
    }
}
