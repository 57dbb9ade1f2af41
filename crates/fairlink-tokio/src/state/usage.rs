//! What a replica's report says of a tenant or a group.

use std::mem::{replace, take};
use std::sync::Arc;
use std::time::Duration;

use super::ticks;
use super::waiters::Ask;
use super::{Account, GroupId, MAIN, State, TenantId};
use crate::replica::{Limits, Usage};

/// What a tenant has done since a replica's last report.
#[derive(Default)]
pub(super) struct Unreported {
    /// Its counters at that report.
    cost: u64,
    waited: Duration,
    /// The cost in the other resources since then, by resource.
    other_costs: Vec<f64>,
    /// The last request that was refused, and whether it lacked a seat.
    refused: Option<(Ask, bool)>,
    /// That report said that it had a request which was not granted, so the lease allows for that.
    pub is_known_to_wait: bool,
}

impl Unreported {
    pub fn add_other_cost(&mut self, resource: usize, cost: f64) {
        self.other_costs.resize(self.other_costs.len().max(resource + 1), 0.0);
        self.other_costs[resource] += cost;
    }

    pub fn note_refusal(&mut self, ask: &Ask, lacks_seat: bool) {
        self.refused = Some((ask.clone(), lacks_seat));
    }
}

impl Usage {
    fn idle(limits: &Arc<Limits>) -> Self {
        Self {
            limits: limits.clone(),
            owed: vec![0.0; limits.caps.len()],
            in_flight: 0,
            used: vec![0.0; limits.caps.len()],
            next: None,
            is_backlogged: false,
            lacks_seat: false,
        }
    }

    fn set_next(&mut self, ask: &Ask, lacks_seat: bool) {
        self.next = Some((0..self.used.len()).map(|resource| ask.amounts.get(resource)).collect());
        self.lacks_seat = lacks_seat;
    }
}

impl Account {
    /// Its usage since the last call, and how long its granted requests waited in that time.
    pub fn take_usage(&mut self, now_nanos: u64) -> (Usage, Duration) {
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
            usage.is_backlogged = true;
        }
        unreported.is_known_to_wait = usage.is_backlogged;
        (usage, details.waited.saturating_sub(replace(&mut unreported.waited, details.waited)))
    }
}

impl State {
    pub fn take_usage(&mut self, id: TenantId, interval: Duration) -> Usage {
        let owes = self.balance(id) < 0;
        let tenant = &mut self.tenants[id];
        let (mut usage, mut waited) = tenant.account.take_usage(self.clock_nanos);
        usage.in_flight = tenant.in_flight;
        if let Some(first) = tenant.queue.first.map(|first| &self.waiters.all[first]) {
            let lacks_own_seat =
                first.ask.is_permit && tenant.in_flight >= tenant.account.terms.max_in_flight;
            usage.set_next(&first.ask, tenant.waits_for_seat || lacks_own_seat);
            waited += ticks::to_duration(self.now - first.since);
        }
        let is_busy = tenant.queue.len > 0 || owes;
        usage.is_backlogged |= is_busy && waited >= interval / 2;
        // A large debt takes the total for a long time, although no request waits for it.
        usage.is_backlogged |= -self.balance(id) > ticks::SECOND;
        self.tenants[id].account.details().unreported.is_known_to_wait = usage.is_backlogged;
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

    /// How many of the tenants that the last report called backlogged still wait or owe.
    fn known_backlogs(&self) -> usize {
        let busy = self.tenants.iter().filter(|(_, tenant)| tenant.queue.len > 0 || tenant.job.is_some());
        busy.filter(|(_, tenant)| tenant.account.is_known_to_wait()).count()
    }
}
