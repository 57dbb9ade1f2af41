//! What a replica's report says of a tenant or a group.

use std::mem::{replace, take};
use std::sync::Arc;
use std::time::Duration;

use super::ticks;
use super::waiters::Ask;
use super::{Account, GroupId, MAIN, State, TenantId};
use crate::replica::data::{Limits, Usage};

impl Usage {
    fn idle(limits: &Arc<Limits>) -> Self {
        Self {
            limits: limits.clone(),
            owed: vec![0.0; limits.caps.len()],
            in_flight: 0,
            used: vec![0.0; limits.caps.len()],
            next: None,
            refused: vec![0.0; limits.caps.len()],
            waiting: 0.0,
            is_busy: false,
            lacks_seat: false,
        }
    }

    fn set_next(&mut self, ask: &Ask, lacks_seat: bool) {
        self.next = Some((0..self.used.len()).map(|resource| ask.amounts.get(resource)).collect());
        self.lacks_seat = lacks_seat;
    }
}

impl Account {
    /// Its usage in the time since the last call.
    pub fn take_usage(&mut self, now_nanos: u64, interval: Duration) -> Usage {
        let mut usage = Usage::idle(&self.terms.limits);
        for cap in self.terms.caps() {
            let time = (self.tat(cap.resource) - ticks::from_nanos(now_nanos)).max(0);
            usage.owed[cap.resource] = cap.unit.exact_cost_in(time);
        }
        let cost = self.cost;
        let details = self.details();
        let unreported = &mut details.unreported;
        usage.used.iter_mut().zip(take(&mut unreported.other_costs)).for_each(|(used, cost)| *used = cost);
        usage.used[MAIN] = (i128::from(cost) - i128::from(replace(&mut unreported.cost, cost))) as f64;
        if let Some((ask, lacks_seat)) = unreported.refused.take() {
            usage.set_next(&ask, lacks_seat);
            usage.refused = take(&mut unreported.refused_costs);
        }
        let waited = details.waited.saturating_sub(replace(&mut unreported.waited, details.waited));
        usage.waiting = part_of(waited, interval);
        unreported.is_known_to_wait = usage.next.is_some() || usage.waiting > 0.0;
        usage
    }
}

fn part_of(time: Duration, interval: Duration) -> f64 {
    time.div_duration_f64(interval.max(Duration::from_millis(1)))
}

impl State {
    pub fn take_usage(&mut self, id: TenantId, interval: Duration) -> Usage {
        let debt = -self.balance(id);
        let tenant = &mut self.tenants[id];
        let mut usage = tenant.account.take_usage(self.clock_nanos, interval);
        usage.in_flight = tenant.in_flight;
        if let Some(first) = tenant.queue.first.map(|first| &self.waiters.all[first]) {
            let lacks_own_seat =
                first.ask.is_permit && tenant.in_flight >= tenant.account.terms.max_in_flight;
            usage.set_next(&first.ask, tenant.waits_for_seat || lacks_own_seat);
            let waited = ticks::to_duration(self.now - first.since).min(interval);
            usage.waiting += part_of(waited, interval) * tenant.queue.len as f64;
        }
        usage.waiting += if debt > ticks::SECOND { 1.0 } else { 0.0 };
        usage.is_busy = tenant.queue.len > 0 || debt > 0;
        tenant.account.details().unreported.is_known_to_wait |= usage.waiting > 0.0;
        usage
    }

    /// It leaves `in_flight` for the caller to sum.
    pub fn group_usage(&mut self, group: GroupId) -> Usage {
        let mut usage = Usage::idle(&self.groups[group].terms.limits);
        for bucket in &mut self.groups[group].buckets {
            bucket.refill(self.now);
            usage.owed[bucket.resource] = bucket.unit.exact_cost_in(bucket.owed());
        }
        usage
    }

    /// To be called with each report.
    pub fn clear_news(&mut self) {
        self.has_new_waiter = false;
        self.reported_backlogs = self.known_backlogs();
    }

    pub fn has_news(&self) -> bool {
        self.has_new_waiter || self.known_backlogs() < self.reported_backlogs
    }

    /// Notes that a tenant's request is not granted at once. Returns whether that is news to a replica's lease.
    pub(super) fn note_wait(&mut self, id: TenantId) -> bool {
        let is_news = self.replicas.is_some() && !self.tenants[id].account.is_known_to_wait();
        self.has_new_waiter |= is_news;
        is_news
    }

    /// How many of the tenants that waited by the last report still wait or owe.
    fn known_backlogs(&self) -> usize {
        let busy = self.tenants.iter().filter(|(_, tenant)| tenant.queue.len > 0 || tenant.job.is_some());
        busy.filter(|(_, tenant)| tenant.account.is_known_to_wait()).count()
    }
}
