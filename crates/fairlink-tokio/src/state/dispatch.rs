//! Moves the time on, and decides which tenant is looked at next.

use super::bucket::{Bucket, Claim};
use super::fluid::FEW_COHORTS;
use super::groups::ROOT;
use super::review::Offer;
use super::ticks::{self, NEVER, Ticks};
use super::{GroupId, State, TenantId};

/// While no request waits, the time since the last call is replayed in at most so many steps.
const IDLE_STEPS: Ticks = 16;

/// At one instant, so many requests that are not paid for may begin to wait for a seat. They take no tokens by that,
/// so with no limit all would, and all would go back when the tokens are gone.
const UNPAID_SEAT_WAITERS: u32 = 2;

impl State {
    /// Moves on to the clock's time, unless another thread has already gone further.
    pub fn advance(&mut self, now_nanos: u64) {
        self.clock_nanos = self.clock_nanos.max(now_nanos);
        let clock = ticks::from_nanos(self.clock_nanos);
        let idle_step = (clock - self.now) / IDLE_STEPS;
        while self.next_event <= clock {
            if self.waiters.waiting == 0 {
                self.now = self.next_event.max(self.now + idle_step).min(clock);
            } else {
                self.now = self.next_event;
                // After a stall, requests do not get all the turns that they missed at once.
                if self.now < clock - self.credit {
                    self.fluid.serve_until(self.now);
                    self.now = clock - self.credit;
                    self.fluid.stopped_until = self.fluid.stopped_until.max(self.now);
                }
            }
            self.fluid.serve_until(self.now);
            self.dispatch(None);
        }
        self.now = clock;
        self.fluid.serve_until(clock);
    }

    /// To be called when what a tenant owes or wants has changed.
    pub(super) fn reschedule(&mut self, id: TenantId) {
        self.review(id, Offer::Nothing);
        self.dispatch(None);
    }

    /// Grants all that can be granted now, and finds the next event. `arrival` is a request that has just come.
    pub(super) fn dispatch(&mut self, arrival: Option<(TenantId, Claim)>) {
        let mut may_wait_for_seat = UNPAID_SEAT_WAITERS;
        let mut due = Vec::new();
        loop {
            self.pass += 1;
            self.next_event = NEVER;
            self.fluid.allocate(&self.groups);
            self.fluid.list_finished(&mut due);
            due.extend(self.alarms.range(..=(self.now, TenantId::MAX)).map(|&(_, id)| id));
            if !due.is_empty() {
                due.drain(..).for_each(|id| self.review(id, Offer::Nothing));
            } else if let Some((id, claim)) = self.next_on_credit(arrival, may_wait_for_seat > 0) {
                self.review(id, Offer::Turn(claim));
                may_wait_for_seat -= u32::from(self.tenants[id].waits_for_seat && may_wait_for_seat > 0);
            } else if self.skip_covered_debts() {
                continue;
            } else if let Some(id) = self.seats.next(self.now, &self.groups) {
                self.review(id, Offer::Seat);
                may_wait_for_seat = UNPAID_SEAT_WAITERS;
            } else {
                break;
            }
        }
        if self.fluid.is_idle() {
            self.groups[ROOT].buckets.iter_mut().for_each(|bucket| bucket.headroom = 0);
        }
        let first_alarm = self.alarms.first().map_or(NEVER, |&(time, _)| time);
        self.next_event = self.next_event.min(first_alarm).min(self.fluid.next_event());
        self.wakeups.need_timers_at((self.waiters.waiting > 0).then(|| ticks::to_nanos(self.next_event)));
    }

    /// The request that is next to be paid for among those whose tokens are there. One that must wait for a group's
    /// tokens keeps them from later requests, unless those are paid for.
    fn next_on_credit(
        &mut self,
        arrival: Option<(TenantId, Claim)>,
        may_wait_for_seat: bool,
    ) -> Option<(TenantId, Claim)> {
        // In a crowd of groups that wait for their own caps, later requests get no credit but wait until they are paid for.
        for id in self.fluid.first_requests().take(FEW_COHORTS) {
            let tenant = &self.tenants[id];
            let group = tenant.account.terms.group;
            let ask = &self.waiters.all[tenant.queue.first?].ask;
            let claim = match arrival {
                _ if tenant.is_overdue => Claim::Paid,
                Some((newcomer, claim)) if newcomer == id => claim,
                _ => Claim::Next,
            };
            if claim != Claim::Paid && self.is_blocked(group) {
                continue;
            }
            let blocked = match self.groups.first_closed(self.now, group, &ask.amounts, claim) {
                Some((closed, wait)) => {
                    self.next_event =
                        self.next_event.min(self.now.max(self.paused_until).saturating_add(wait));
                    closed
                }
                None if may_wait_for_seat || !self.must_wait_for_seat(id, ask) => return Some((id, claim)),
                None => group,
            };
            self.groups[blocked].blocked_in_pass = self.pass;
            if blocked == ROOT && self.overdue == 0 {
                break;
            }
        }
        None
    }

    fn is_blocked(&self, group: GroupId) -> bool {
        self.groups.path(group).any(|group| self.groups[group].blocked_in_pass == self.pass)
    }

    /// Tokens that were saved up, refunded or paid for in vain cover debts sooner than the fluid pays them. If a
    /// request waits for such a debt, the fluid skips ahead. Returns whether it did.
    fn skip_covered_debts(&mut self) -> bool {
        let Some(next_skip) = self.fluid.next_skip().filter(|_| !self.is_blocked(ROOT)) else { return false };
        let soonest = self
            .now
            .saturating_add(self.groups.longest(self.now, ROOT, Bucket::time_to_cover_debts))
            .max(next_skip);
        if soonest > self.now {
            self.next_event = self.next_event.min(soonest);
            return false;
        }

        let mut covered = Vec::new();
        let mut is_wanted = false;
        for (group, has_blocking_debt) in self.fluid.groups() {
            if self.is_blocked(group) {
                continue;
            }
            let wait = self.groups.longest(self.now, group, Bucket::time_to_cover_debts);
            if wait == 0 {
                covered.push(group);
                is_wanted |= has_blocking_debt;
            } else if has_blocking_debt {
                self.next_event = self.next_event.min(self.now.saturating_add(wait));
            }
        }
        self.fluid.skip(if is_wanted { &covered } else { &[] })
    }
}
