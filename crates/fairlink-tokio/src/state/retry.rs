//! Refuses a request, and keeps its turn until it is due back.
//!
//! A hint is a forecast at the present shares. To make it come true beside busy rivals, the fluid pays for a request
//! that would not wait as if it did. That takes no tokens, so one that never comes back wastes none.

use std::time::Duration;

use super::review::Offer;
use super::tenant::Retry;
use super::ticks::{self, NEVER, SECOND, Ticks};
use super::waiters::Ask;
use super::{Amounts, MAIN, ROOT, State, TenantId, Terms};

/// How long after its hint a retry is still expected, and how long a refund is kept for the next request. It is over
/// a second, since `Retry-After` is rounded up to whole ones.
const GRACE: Ticks = SECOND * 5 / 4;

/// By then a replica has a lease that allows for a tenant which has begun to wait.
const NEXT_LEASE: Duration = Duration::from_millis(1500);

impl State {
    /// Counts the refusal of a request that has left its queue, reschedules the tenant, and says when to retry.
    pub(super) fn refuse(&mut self, id: TenantId, ask: &Ask, keeps_place: bool) -> Duration {
        let has_rivals = self.has_rivals(id);
        let size = self.groups.size(&ask.amounts);
        let tenant = &mut self.tenants[id];
        tenant.account.details().refused += 1;
        let earlier = tenant.queue.amounts();
        let lacks_seat = tenant.waits_for_seat
            || (ask.is_permit && tenant.in_flight >= tenant.account.terms.max_in_flight);
        tenant.account.details().unreported.note_refusal(ask, self.settings.resources.len(), lacks_seat);
        self.note_wait(id);
        let account = &mut self.tenants[id].account;
        let granted = account.granted;
        let refused_for = account.details().unreported.time_refused(self.now, granted);
        let is_news = self.replicas.is_some() && refused_for < 2 * ticks::from_duration(NEXT_LEASE);
        if !self.has_part_for(id, &ask.amounts) {
            self.reschedule(id);
            return if is_news { NEXT_LEASE } else { self.time_to_larger_part(id, ask) };
        }
        let own_time = self.own_time(id, &earlier, ask);
        let is_expected = keeps_place
            && self.tenants[id].queue.len == 0
            && !lacks_seat
            && (has_rivals || own_time == self.now);

        if is_expected {
            self.expect_retry(id, ask.amounts.clone(), size);
        }
        self.review(id, Offer::Nothing);
        let mut time = own_time.max(self.turn(id, &earlier, ask, has_rivals));
        if ask.is_permit && (self.tenants[id].in_flight > 0 || self.tenants[id].queue.len > 0) {
            let start = self.now.max(self.paused_until);
            time = start + self.permits.wait_after_refunds(time - start, self.seats.time_to_vacancy(1));
        }
        if lacks_seat {
            time = time.max(self.now + self.time_to_vacancy(id));
        }
        if is_news || self.terms_on_path(id).any(Terms::is_without_rate) {
            let guess = if is_news { NEXT_LEASE } else { self.time_to_larger_part(id, ask) };
            time = time.min(self.now.max(self.paused_until) + ticks::from_duration(guess));
        }
        if let Some(retry) = &mut self.tenants[id].retry {
            retry.expires = time.min(self.now + longest_retry(size)) + GRACE;
            self.review(id, Offer::Nothing);
        }
        self.dispatch(None);
        ticks::to_duration((time - self.now).max(1))
    }

    /// The balance that the fluid is to bring a tenant with no request to, and when to look at it again.
    pub(super) fn plan_for_empty_queue(&mut self, id: TenantId) -> (Ticks, Ticks) {
        if self.tenants[id].retry.as_ref().is_some_and(|retry| retry.expires <= self.now) {
            self.forget_retry(id);
        }
        let tenant = &mut self.tenants[id];
        if let Some(retry) = &tenant.retry {
            tenant.is_overdue = retry.is_overdue;
            self.overdue += usize::from(retry.is_overdue);
            return (retry.target, retry.expires);
        }
        tenant.caps_open_since = None;
        if tenant.balance > 0 && tenant.balance_expires > self.now {
            // Others would take a refund's tokens on credit, and the tenant would have to pay for them again.
            let expires = tenant.balance_expires;
            let amounts = Amounts::main_only(self.groups[ROOT].buckets[MAIN].unit.cost_in(tenant.balance));
            self.expect(id, Retry { amounts, target: 0, expires, is_overdue: false });
            return (0, expires);
        }
        tenant.balance = tenant.balance.min(0);
        (0, NEVER)
    }

    /// Lets a tenant keep a positive balance for its next request, if others compete with it.
    pub(super) fn keep_balance(&mut self, id: TenantId) {
        if self.fluid.is_contended() {
            self.tenants[id].balance_expires = self.now + GRACE;
        }
    }

    /// Returns whether a retry was expected. The tenant must then be reviewed.
    pub(super) fn forget_retry(&mut self, id: TenantId) -> bool {
        self.promise_tokens(id, false);
        let was_expected = self.tenants[id].retry.take().is_some();
        self.retries -= usize::from(was_expected);
        was_expected
    }

    /// Makes room for a new tenant, if this one is active only because it is expected back.
    pub fn give_up_on_retry(&mut self, id: TenantId) {
        if self.forget_retry(id) {
            self.reschedule(id);
        }
    }

    /// Tells the buckets on a tenant's path that its retry is expected, or is no longer.
    pub(super) fn promise_tokens(&mut self, id: TenantId, is_promised: bool) {
        let tenant = &self.tenants[id];
        let Some(retry) = &tenant.retry else { return };
        self.groups.for_each_bucket(self.now, tenant.account.terms.group, |_, bucket| {
            let cost = u128::from(retry.amounts.get(bucket.resource));
            bucket.promised = if is_promised { bucket.promised + cost } else { bucket.promised - cost };
        });
    }

    /// A guess, since the tokens are with other replicas. If two leases have not brought them, they must come in first.
    fn time_to_larger_part(&self, id: TenantId, ask: &Ask) -> Duration {
        let caps = self.terms_on_path(id).flat_map(|terms| terms.limits.caps.iter().enumerate());
        let times =
            caps.filter_map(|(resource, cap)| Some(cap.as_ref()?.rate.time_for(ask.amounts.get(resource))));
        times.fold(NEXT_LEASE, Duration::max)
    }

    /// Whether other tenants wait for tokens, or are expected to.
    fn has_rivals(&self, id: TenantId) -> bool {
        self.retries > 0 || self.fluid.waiting_jobs_beside(self.tenants[id].job.as_ref()) > 0
    }

    fn expect_retry(&mut self, id: TenantId, amounts: Amounts, size: Ticks) {
        let tenant = &self.tenants[id];
        let is_overdue = tenant.is_overdue;
        // An overdue request's job is to pay for the tokens that were taken from it.
        let target = match &tenant.job {
            Some(job) if is_overdue => tenant.balance + job.work(),
            _ => size,
        };
        self.expect(id, Retry { amounts, target, expires: NEVER, is_overdue });
    }

    fn expect(&mut self, id: TenantId, retry: Retry) {
        self.tenants[id].retry = Some(retry);
        self.retries += 1;
        self.promise_tokens(id, true);
    }
}

/// How long a retry is expected at most. Under a flood of callers that never come back, each would otherwise be told a
/// later time than the last.
pub(super) fn longest_retry(size: Ticks) -> Ticks {
    60 * SECOND + 1000 * size
}
