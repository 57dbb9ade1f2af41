//! Requests come, hear their answers, and leave.

use std::mem::swap;
use std::task::Waker;
use std::time::Duration;

use super::bucket::Claim;
use super::review::Offer;
use super::tenant::Attempts;
use super::ticks::{self, Ticks};
use super::waiters::{Ask, WaiterId};
use super::{Amounts, MAIN, State, TenantId, Terms};
use crate::Error;

/// What a request does if it cannot be granted at once.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WaitMode {
    Never,
    /// It waits if the queue has room.
    Bounded,
    /// It waits if the queue has room, and its turn can come by this time, in nanoseconds.
    Until(u64),
    Unbounded,
}

/// A permit keeps its tenant active, so the id stays good until the permit is released.
#[derive(Clone, Copy)]
pub(crate) struct Grant {
    pub(super) tenant: TenantId,
    pub(super) at: Ticks,
    /// What it was charged in the main resource.
    pub(super) estimate: u64,
    pub waited: Duration,
}

pub(crate) enum Outcome<W> {
    Granted(Grant),
    Waiting(W),
}

impl State {
    pub fn request(&mut self, id: TenantId, ask: Ask, mode: WaitMode) -> Result<Outcome<WaiterId>, Error> {
        if self.is_closed {
            return Err(Error::Closed);
        }
        self.tenants[id].account.last_used = self.clock_nanos;
        if let Err(error) = self.check_cost(id, &ask.amounts) {
            // A paced stream's chunk is not refused, but asked for again in parts.
            self.tenants[id].account.details().refused += u64::from(mode != WaitMode::Unbounded);
            return Err(error);
        }
        if self.grant_from_spare(id, &ask) {
            return Ok(Outcome::Granted(Grant {
                tenant: id,
                at: self.now,
                estimate: ask.amounts.main,
                waited: Duration::ZERO,
            }));
        }

        let tenant = &mut self.tenants[id];
        let may_wait = match mode {
            WaitMode::Never => false,
            WaitMode::Bounded | WaitMode::Until(_) => {
                tenant.queue.len < tenant.account.terms.limits.max_waiting
            }
            WaitMode::Unbounded => true,
        };
        let earlier = tenant.queue.amounts();
        let waiter = self.waiters.join(&mut tenant.queue, self.now, id, ask.clone());
        tenant.unanswered += 1;
        if tenant.queue.len == 1 {
            self.start_first(id, &ask.amounts, may_wait);
        }
        if let Some(answer) = self.poll_answer(waiter, &mut None) {
            return answer.map(Outcome::Granted);
        }
        // A replica's part says little about a tenant until the others have heard that it waits.
        let is_news = self.note_wait(id);
        let is_too_late = match mode {
            _ if is_news || !self.has_part_for(id, &ask.amounts) => false,
            _ if self.terms_on_path(id).any(Terms::is_without_rate) => false,
            WaitMode::Until(deadline) => {
                self.earliest_grant(id, &earlier, &ask) > ticks::from_nanos(deadline)
            }
            _ => false,
        };
        if may_wait && !is_too_late {
            return Ok(Outcome::Waiting(waiter));
        }

        self.withdraw(waiter);
        let retry_after = self.refuse(id, &ask, !may_wait);
        Err(match mode {
            WaitMode::Never => Error::Busy { retry_after },
            _ if may_wait => Error::TimedOut { retry_after },
            _ => Error::QueueFull { retry_after },
        })
    }

    /// If the request has its answer, gives it and forgets the request. Otherwise it exchanges the wakers.
    pub fn poll_answer(&mut self, id: WaiterId, waker: &mut Option<Waker>) -> Option<Result<Grant, Error>> {
        let waiter = &mut self.waiters.all[id];
        let Some(answer) = waiter.answer.take() else {
            swap(&mut waiter.waker, waker);
            return None;
        };
        let waiter = self.waiters.all.remove(id);
        self.tenants[waiter.tenant].unanswered -= 1;
        self.maybe_idle.push(waiter.tenant);
        Some(answer.map(|at| Grant {
            tenant: waiter.tenant,
            at,
            estimate: waiter.ask.amounts.main,
            waited: ticks::to_duration(at - waiter.since),
        }))
    }

    /// Ends the wait of a request whose deadline has passed. Its turn may have come too. Its waker is given back.
    pub fn expire(&mut self, id: WaiterId, waker: &mut Option<Waker>) -> Result<Grant, Error> {
        if let Some(answer) = self.poll_answer(id, waker) {
            return answer;
        }
        let (tenant, ask) = self.withdraw(id);
        Err(Error::TimedOut { retry_after: self.refuse(tenant, &ask, false) })
    }

    /// Takes a request out of its queue, or undoes its grant. Its waker is given back.
    pub fn cancel(&mut self, id: WaiterId, waker: &mut Option<Waker>) {
        let tenant = self.waiters.all[id].tenant;
        let ask = self.waiters.all[id].ask.clone();
        match self.poll_answer(id, waker) {
            None => _ = self.withdraw(id),
            Some(Ok(_)) => {
                self.tenants[tenant].account.granted -= 1;
                self.tenants[tenant].in_flight -= usize::from(ask.is_permit);
                self.permits.held -= usize::from(ask.is_permit);
                self.adjust(tenant, &ask.amounts, &Amounts::ZERO);
            }
            Some(Err(_)) => return,
        }
        self.tenants[tenant].account.details().cancelled += 1;
        self.reschedule(tenant);
    }

    /// How much a tenant's reader or writer should ask for at once.
    pub fn chunk(&mut self, id: TenantId) -> u64 {
        /// With so many chunks in the caps' slack, each is about a step of the timer.
        const CHUNKS: Ticks = 8;
        let time = ticks::from_duration(self.settings.slack()) / CHUNKS;
        let terms = &self.tenants[id].account.terms;
        let mut chunk = terms.cap.map_or(u64::MAX, |cap| cap.unit.cost_in(time));
        self.groups.for_each_bucket(self.now, terms.group, |_, bucket| {
            if bucket.resource == MAIN {
                chunk = chunk.min(bucket.unit.cost_in(time));
            }
        });
        chunk.max(self.settings.usual_cost.into()).min(self.largest_cost(id)).max(1)
    }

    /// The most that one of a tenant's requests may cost in the main resource.
    fn largest_cost(&self, id: TenantId) -> u64 {
        let terms = &self.tenants[id].account.terms;
        self.groups
            .path(terms.group)
            .map(|group| self.groups[group].terms.max_cost())
            .fold(terms.max_cost(), u64::min)
    }

    pub(super) fn check_cost(&self, id: TenantId, amounts: &Amounts) -> Result<(), Error> {
        let terms = &self.tenants[id].account.terms;
        terms.check_cost(amounts)?;
        self.groups.check_cost(terms.group, amounts)
    }

    /// Grants a request that meets no obstacle, without the queue and the fluid.
    fn grant_from_spare(&mut self, id: TenantId, ask: &Ask) -> bool {
        let tenant = &self.tenants[id];
        let is_granted = tenant.queue.len == 0
            && tenant.job.is_none()
            && tenant.alarm.is_none()
            && !self.must_wait_for_seat(id, ask)
            && self.own_obstacle(id, ask).is_none()
            && self.is_spare(id, &ask.amounts);
        if is_granted {
            self.charge(id, ask, self.now);
            if ask.is_permit {
                self.update_seats(id);
            }
        }
        is_granted
    }

    /// Schedules a request that has just become the first of its tenant.
    fn start_first(&mut self, id: TenantId, amounts: &Amounts, may_wait: bool) {
        let is_retry = self.forget_retry(id);
        let others_overdue = self.overdue > usize::from(self.tenants[id].is_overdue);
        let is_on_time = is_retry && (1..=self.now).contains(&self.tenants[id].appointment);
        let offer = if is_on_time && 2 * self.balance(id) >= self.groups.size(amounts) {
            // Its share has shrunk since it was told when to come back. The rest becomes a debt.
            Offer::Turn(Claim::Paid)
        } else if !may_wait && !others_overdue && self.fluid.is_contended() {
            // A request that will not wait would never find tokens while others queue for them.
            Offer::Turn(Claim::Credit)
        } else {
            Offer::Nothing
        };
        self.review(id, offer);
        let claim = if !may_wait && others_overdue {
            Claim::Last
        } else if is_retry {
            Claim::Next
        } else {
            Claim::Arriving
        };
        self.dispatch(Some((id, claim)));
    }

    /// Takes a request out of its queue, and forgets it. The tenant must then be rescheduled.
    fn withdraw(&mut self, id: WaiterId) -> (TenantId, Ask) {
        let tenant_id = self.waiters.all[id].tenant;
        let tenant = &mut self.tenants[tenant_id];
        self.waiters.leave(&mut tenant.queue, id);
        tenant.unanswered -= 1;
        tenant.attempts = Attempts::default();
        (tenant_id, self.waiters.all.remove(id).ask)
    }
}
