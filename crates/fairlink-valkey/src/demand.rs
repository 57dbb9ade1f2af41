//! Turns a limiter's reports into steady estimates of its tenants' demand.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use fairlink_tokio::replica::{Owner, Report, Usage};

use crate::record::{Claim, Demand, Entry, Line, Plan};

struct Estimate {
    demand: Demand,
    plan: Arc<Plan>,
    idle: Duration,
    /// Its rates are of a time in which it was backlogged, and it is no longer.
    is_outdated: bool,
}

pub(crate) struct Demands {
    refresh: Duration,
    estimates: HashMap<Owner, Estimate>,
}

impl Demands {
    pub fn new(refresh: Duration) -> Self {
        Self { refresh, estimates: HashMap::new() }
    }

    /// The entries of a record, with no claims yet. `now` is about the store's time.
    pub fn update(&mut self, report: &Report, replicas: usize, now: u64) -> BTreeMap<Owner, Entry> {
        let mut old = std::mem::take(&mut self.estimates);
        let mut plans = HashMap::new();
        let mut entries = BTreeMap::new();
        for (owner, usage) in &report.usages {
            let plan = plans
                .entry(Arc::as_ptr(&usage.limits))
                .or_insert_with(|| Arc::new(Plan::new(&usage.limits, replicas)));
            let estimate = self.estimate(old.remove(owner), Some(usage), plan, report.interval, now);
            let demand = self.keep(owner, estimate);
            entries.insert(
                owner.clone(),
                Entry { plan: plan.clone(), demand, in_use: in_use(usage), held: None, claimed: None },
            );
        }
        for (owner, estimate) in old {
            let plan = estimate.plan.clone();
            let estimate = self.estimate(Some(estimate), None, &plan, report.interval, now);
            if let demand @ Some(_) = self.keep(&owner, estimate) {
                entries.insert(owner, Entry { plan, demand, in_use: None, held: None, claimed: None });
            }
        }
        entries
    }

    /// Whether another report is needed to tell what a tenant wants.
    pub fn any_outdated(&self) -> bool {
        self.estimates.values().any(|estimate| estimate.is_outdated)
    }

    /// A tenant that does not wait is forgotten once it has used nothing for a refresh.
    fn keep(&mut self, owner: &Owner, estimate: Estimate) -> Option<Demand> {
        let demand = &estimate.demand;
        let is_in_use = estimate.idle < self.refresh && demand.rates.iter().any(|&rate| rate > 0.0);
        let demand = (is_in_use || demand.is_backlogged || demand.next.is_some()).then(|| demand.clone())?;
        self.estimates.insert(owner.clone(), estimate);
        Some(demand)
    }

    /// The rates are averaged over a refresh, since reports may come sooner. What a tenant used while it was backlogged
    /// says nothing once it is not.
    fn estimate(
        &self,
        old: Option<Estimate>,
        usage: Option<&Usage>,
        plan: &Arc<Plan>,
        interval: Duration,
        now: u64,
    ) -> Estimate {
        let interval = interval.max(Duration::from_millis(1));
        let is_backlogged = usage.is_some_and(|usage| usage.is_backlogged);
        let used = |resource: usize| usage.map_or(0.0, |usage| usage.used[resource]);
        let has_used = (0..plan.caps.len()).any(|resource| used(resource) != 0.0);
        let steady =
            old.as_ref().filter(|old| is_backlogged || !(old.demand.is_backlogged || old.is_outdated));
        let is_outdated = !is_backlogged && old.as_ref().is_some_and(|old| old.demand.is_backlogged);
        let rates = (0..plan.caps.len()).map(|resource| {
            let rate = used(resource) / interval.as_secs_f64();
            let average = steady.map_or(rate, |old| old.demand.rates[resource].into());
            (average + (rate - average) * interval.div_duration_f64(self.refresh).min(1.0)).max(0.0) as f32
        });
        let waiting_since = old
            .as_ref()
            .and_then(|old| old.demand.next.as_ref())
            .filter(|_| !has_used)
            .map_or(now, |&(_, since)| since);
        let demand = Demand {
            rates: rates.collect(),
            is_backlogged,
            lacks_seat: usage.is_some_and(|usage| usage.lacks_seat),
            next: usage.and_then(|usage| usage.next.clone()).map(|cost| (cost, waiting_since)),
        };
        let idle =
            if has_used { Duration::ZERO } else { old.map_or(Duration::ZERO, |old| old.idle) + interval };
        Estimate { demand, plan: plan.clone(), idle, is_outdated }
    }
}

fn in_use(usage: &Usage) -> Option<Claim> {
    let nothing = Claim::nothing(usage.owed.len());
    let mut claim = nothing.clone();
    for (resource, owed) in usage.owed.iter().enumerate() {
        // Floating point must not make a sixth token of five.
        claim[Line::Burst(resource)] = (owed * (1.0 - 1e-9)).ceil() as u64;
    }
    claim[Line::Seats] = usage.in_flight as u64;
    (claim != nothing).then_some(claim)
}
