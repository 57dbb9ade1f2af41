//! When a refused request should come back, and what is kept for it until then.
//!
//! A hint is a forecast at the present shares. To make it come true beside busy rivals, the fluid pays for a request
//! that would not wait as if it did. That takes no tokens, so one that never comes back wastes none.

use std::time::Duration;

use super::bucket::{Bucket, Claim};
use super::dispatch::Offer;
use super::ticks::{self, NEVER, SECOND, Ticks};
use super::waiters::Ask;
use super::{Amounts, ResourceId, State, TenantId};
use crate::Quota;

/// How long after its hint a retry is still expected, and how long a refund is kept for the next request. It is over
/// a second, since `Retry-After` is rounded up to whole ones.
const GRACE: Ticks = SECOND * 5 / 4;

/// Beside rivals a hint is longer by this part, since shares vary.
const MARGIN: f64 = 1.0 / 16.0;

/// A refused request that is expected back.
pub(super) struct Retry {
    pub amounts: Amounts,
    /// The balance at which it is paid for.
    pub target: Ticks,
    expires: Ticks,
    /// It was refused although it was paid for.
    is_overdue: bool,
}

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
        if lacks_seat {
            time = time.max(self.now + self.time_to_vacancy(id));
        }
        if let Some(retry) = &mut self.tenants[id].retry {
            retry.expires = time.min(self.now + longest_retry(size)) + GRACE;
            self.review(id, Offer::Nothing);
        }
        self.dispatch(None);
        ticks::to_duration((time - self.now).max(1))
    }

    /// The soonest that a request behind `earlier` ones can be granted, unless rivals leave, or more is refunded than usual.
    pub(super) fn earliest_grant(&mut self, id: TenantId, earlier: &Amounts, ask: &Ask) -> Ticks {
        let for_tokens = self.groups.longest(self.now, self.group_of(id), |bucket| {
            bucket.wait_behind(earlier.get(bucket.resource), ask.amounts.get(bucket.resource), Claim::Paid)
        });
        let backlog = self.groups.size(earlier) - self.balance(id);
        let for_backlog = match self.tenants[id].job.as_ref().map(|job| self.fluid.rates(&self.groups, job)) {
            Some(rates) => {
                ticks::scale(backlog, 1.0 / rates.present.max(rates.average)).saturating_sub(self.credit)
            }
            None => 0,
        };
        let tenant = &self.tenants[id];
        let for_caps = tenant.account.caps_open_at(self.now, earlier, &ask.amounts) - self.now;
        let after_refunds = |wait: Ticks, permits: usize| {
            let part = if permits > 0 || tenant.queue.len > 1 { self.permits.part_kept() } else { 1.0 };
            ticks::scale(wait, part)
        };
        let for_total = after_refunds(for_tokens.max(for_backlog), self.permits.held);
        let resumed = self.now.max(self.paused_until);
        resumed
            .saturating_add(for_total)
            .max(self.now.saturating_add(after_refunds(for_caps, tenant.in_flight)))
    }

    /// The tightest of the limits on a tenant's use of a resource.
    pub fn quota(&mut self, id: TenantId, resource: ResourceId) -> Quota {
        let tenant = &self.tenants[id];
        let own = tenant.account.terms.caps().find(|cap| cap.resource == resource).map(|cap| {
            // A cap that is not exact grants a request as long as it is not passed, and so one more than it holds.
            let one_more = cap.opens_at(0, 1) == cap.opens_at(0, 0);
            let capacity = cap.tolerance + cap.unit.time_for(one_more.into());
            Quota::new(cap.unit, capacity, (tenant.account.tat(resource) - self.now).max(0))
        });
        let mut tightest = own;
        self.groups.for_each_bucket(self.now, tenant.account.terms.group, |_, bucket| {
            // What a bucket holds only as credit says nothing about a tenant that has a limit of its own.
            let counts = bucket.resource == resource && (bucket.is_exact() || tightest.is_none());
            if counts && tightest.is_none_or(|quota| bucket.quota().remaining < quota.remaining) {
                tightest = Some(bucket.quota());
            }
        });
        let mut quota = tightest.expect("the root has a bucket for each resource");
        if self.is_closed || self.paused_until > self.now || tenant.queue.len > 0 {
            quota.remaining = 0;
            quota.reset = quota.reset.saturating_add(ticks::to_duration(self.paused_until - self.now));
        }
        quota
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
            return (0, tenant.balance_expires);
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
        self.tenants[id].retry = Some(Retry { amounts, target, expires: NEVER, is_overdue });
        self.retries += 1;
        self.promise_tokens(id, true);
    }

    /// When the tenant's caps and a pause allow a request behind `earlier` ones.
    fn own_time(&self, id: TenantId, earlier: &Amounts, ask: &Ask) -> Ticks {
        self.tenants[id].account.caps_open_at(self.now, earlier, &ask.amounts).max(self.paused_until)
    }

    /// When the tokens and the fluid will allow a request behind `earlier` ones.
    fn turn(&mut self, id: TenantId, earlier: &Amounts, ask: &Ask, has_rivals: bool) -> Ticks {
        let group = self.group_of(id);
        let start = self.now.max(self.paused_until);
        let mut wait = |claim| {
            self.groups.longest(self.now, group, |bucket| {
                bucket.wait_behind(earlier.get(bucket.resource), ask.amounts.get(bucket.resource), claim)
            })
        };
        let for_credit = wait(Claim::Arriving);
        let once_paid = wait(Claim::Paid);
        let size = self.groups.size(&ask.amounts);
        let backlog = self.groups.size(earlier) - self.balance(id);
        let target = self.tenants[id].retry.as_ref().map_or(size, |retry| retry.target);
        let rate = self.forecast_rate(id);
        let caps = self.fluid.caps_on_path(&self.groups, group);
        let time_to_pay = |work: Ticks| {
            let at_caps = caps.iter().map(|cap| cap.time_for(work));
            at_caps.fold(ticks::scale(work.max(0), 1.0 / rate), Ticks::max)
        };

        if !has_rivals {
            // It has credit as soon as the tenant owes nothing, and tokens that are spare cover a debt.
            self.promise_tokens(id, false);
            let to_cover = self.groups.longest(self.now, group, Bucket::time_to_cover_debts);
            self.promise_tokens(id, true);
            let for_debt =
                time_to_pay(backlog).min(to_cover.saturating_add(time_to_pay(self.groups.size(earlier))));
            let paid = time_to_pay(backlog + target).max(once_paid);
            return start.saturating_add(for_credit.max(for_debt).min(paid));
        }
        let paid = ticks::scale(time_to_pay(backlog + target), 1.0 + MARGIN).max(once_paid);
        let time = start.max(self.fluid.stopped_until).saturating_add(paid);
        let tenant = &mut self.tenants[id];
        if tenant.retry.is_none() || time - self.now > longest_retry(size) {
            return time;
        }
        // One that asks again before its time keeps that time.
        if tenant.appointment < time || tenant.appointment - time > time_to_pay(size) {
            tenant.appointment = self.appointments.book(self.now, time, size, time_to_pay(size));
        }
        tenant.appointment
    }

    /// The part of the total that a tenant can count on.
    fn forecast_rate(&mut self, id: TenantId) -> f64 {
        let rates = match &self.tenants[id].job {
            Some(job) => self.fluid.rates(&self.groups, job),
            None => self.fluid.rates_on_joining(&self.groups, self.share_of(id, false)),
        };
        let rate = if rates.present > 0.0 { rates.present.min(rates.average) } else { rates.average };
        if rate > 0.0 {
            return rate;
        }
        // Others take all, and nothing says for how long. An equal share is a guess, and a cap's rate for outsized work.
        let total = self.groups[super::ROOT].buckets[super::MAIN].unit;
        let cap = self.tenants[id].account.terms.cap.map_or(1.0, |cap| total.ratio_to(cap.unit));
        cap.min(1.0 / self.tenants.len() as f64)
    }

    fn time_to_vacancy(&self, id: TenantId) -> Ticks {
        let terms = &self.tenants[id].account.terms;
        let limits = self.groups.path(terms.group).map(|group| self.groups[group].terms.max_in_flight);
        self.seats.time_to_vacancy(limits.fold(terms.max_in_flight, usize::min))
    }
}

/// How long a retry is expected at most. Under a flood of callers that never come back, each would otherwise be told a
/// later time than the last.
fn longest_retry(size: Ticks) -> Ticks {
    60 * SECOND + 1000 * size
}
