//! When a request will be granted, and what a tenant has left, if all goes on at the present shares.

use super::bucket::{Bucket, Claim};
use super::retry::longest_retry;
use super::ticks::{self, Ticks};
use super::waiters::Ask;
use super::{Amounts, MAIN, ROOT, ResourceId, State, TenantId};
use crate::Quota;

/// Beside rivals a hint is longer by this part, since shares vary.
const MARGIN: f64 = 1.0 / 16.0;

impl State {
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

    /// When the tenant's caps and a pause allow a request behind `earlier` ones.
    pub(super) fn own_time(&self, id: TenantId, earlier: &Amounts, ask: &Ask) -> Ticks {
        self.tenants[id].account.caps_open_at(self.now, earlier, &ask.amounts).max(self.paused_until)
    }

    /// When the tokens and the fluid will allow a request behind `earlier` ones.
    pub(super) fn turn(&mut self, id: TenantId, earlier: &Amounts, ask: &Ask, has_rivals: bool) -> Ticks {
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
        let total = self.groups[ROOT].buckets[MAIN].unit;
        let cap = self.tenants[id].account.terms.cap.map_or(1.0, |cap| total.ratio_to(cap.unit));
        cap.min(1.0 / self.tenants.len() as f64)
    }

    pub(super) fn time_to_vacancy(&self, id: TenantId) -> Ticks {
        let terms = &self.tenants[id].account.terms;
        let limits = self.groups.path(terms.group).map(|group| self.groups[group].terms.max_in_flight);
        self.seats.time_to_vacancy(limits.fold(terms.max_in_flight, usize::min))
    }
}
