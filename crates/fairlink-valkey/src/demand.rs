//! Turns a limiter's reports into steady estimates of its tenants' demand.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use fairlink_tokio::replica::{Owner, Report, Usage};

use crate::record::{Claim, Demand, Entry, Line, Plan};

/// In refreshes: the time over which a tenant's use is averaged, and that over which its queue is.
const USE_TIME: f64 = 2.0;
const QUEUE_TIME: f64 = 0.5;

/// In refreshes: how long an idle tenant is remembered, and the tokens for a refused request are kept for its retry.
const MEMORY: u32 = 4;

/// A tenant with so long a queue on average is backlogged. Longer queues than the second count as that.
const BACKLOG: f64 = 0.7;
const LONGEST_QUEUE: f64 = 4.0;

/// For each request in its queue, a tenant that is not backlogged is taken to want so much more than it uses.
const GROWTH: f64 = 2.0;

/// What is known of a tenant at this replica. One that spreads its requests comes to each replica only now and then, so
/// its past counts; but one that stops after a long backlog has gone.
struct Estimate {
    plan: Arc<Plan>,
    /// What it has asked for, a second.
    rates: Vec<f64>,
    /// The time of which those are an average, in refreshes.
    age: f64,
    queue: f64,
    /// For how long it has been backlogged, if it is.
    backlogged: Option<Duration>,
    lacks_seat: bool,
    /// As in a [`Demand`].
    next: Option<(Vec<u64>, u64)>,
    /// For how long it has asked for nothing.
    idle: Duration,
    /// A long backlog has just ended, so its rates say nothing.
    is_outdated: bool,
}

impl Estimate {
    fn new(plan: &Arc<Plan>) -> Self {
        Self {
            plan: plan.clone(),
            rates: vec![0.0; plan.caps.len()],
            // One request in a short report is no rate.
            age: 0.5,
            queue: 0.0,
            backlogged: None,
            lacks_seat: false,
            next: None,
            idle: Duration::ZERO,
            is_outdated: false,
        }
    }

    /// With no usage, the tenant has done nothing. `now` is about the store's time.
    fn update(&mut self, usage: Option<&Usage>, interval: Duration, refresh: Duration, now: u64) {
        let interval = interval.max(Duration::from_millis(1));
        let refreshes = interval.div_duration_f64(refresh);
        if self.is_outdated {
            self.age = 0.0;
            self.queue = 0.0;
        }
        self.age += refreshes;
        let use_gain = (refreshes / self.age.min(USE_TIME)).min(1.0);
        let queue_gain = (refreshes / QUEUE_TIME).min(1.0);
        for (resource, rate) in self.rates.iter_mut().enumerate() {
            let asked = usage.map_or(0.0, |usage| usage.used[resource] + usage.refused[resource]);
            *rate += (asked / interval.as_secs_f64() - *rate) * use_gain;
        }
        self.queue += (usage.map_or(0.0, |usage| usage.waiting.min(LONGEST_QUEUE)) - self.queue) * queue_gain;
        let is_backlogged = self.queue >= BACKLOG && usage.is_some_and(|usage| usage.is_busy);
        self.is_outdated =
            !is_backlogged && self.backlogged.is_some_and(|time| time + interval >= refresh * 3 / 2);
        self.backlogged =
            is_backlogged.then(|| self.backlogged.map_or(Duration::ZERO, |time| time + interval));

        let has_used = usage.is_some_and(|usage| usage.used.iter().any(|&used| used != 0.0));
        let next = usage.and_then(|usage| usage.next.clone());
        self.idle = if has_used || next.is_some() { Duration::ZERO } else { self.idle + interval };
        self.next.take_if(|_| has_used || self.is_outdated || self.idle >= MEMORY * refresh);
        if let Some(cost) = next {
            self.next = Some((cost, self.next.as_ref().map_or(now, |&(_, since)| since)));
        }
        self.lacks_seat = usage.is_some_and(|usage| usage.lacks_seat);
    }

    /// A backlog of a tenant that has been light may be chance, so that one is taken to want any rate only after a refresh.
    fn demand(&self, refresh: Duration) -> Option<Demand> {
        let waited = self.backlogged.map(|time| time.div_duration_f64(refresh));
        let is_in_use = self.idle < MEMORY * refresh && self.rates.iter().any(|&rate| rate != 0.0);
        let growth = 1.0 + GROWTH * self.queue.min(LONGEST_QUEUE / 2.0);
        (is_in_use || self.backlogged.is_some() || self.next.is_some()).then(|| Demand {
            rates: self.rates.iter().map(|rate| (rate * growth).max(0.0) as f32).collect(),
            is_backlogged: waited.is_some_and(|waited| waited >= 1.0 || self.age - waited < USE_TIME),
            lacks_seat: self.lacks_seat,
            next: self.next.clone(),
        })
    }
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
            let mut estimate = old.remove(owner).unwrap_or_else(|| Estimate::new(plan));
            estimate.plan = plan.clone();
            estimate.update(Some(usage), report.interval, self.refresh, now);
            let demand = self.keep(owner, estimate);
            entries.insert(
                owner.clone(),
                Entry { plan: plan.clone(), demand, in_use: in_use(usage), held: None, claimed: None },
            );
        }
        for (owner, mut estimate) in old {
            let plan = estimate.plan.clone();
            estimate.update(None, report.interval, self.refresh, now);
            if let demand @ Some(_) = self.keep(&owner, estimate) {
                entries.insert(owner, Entry { plan, demand, in_use: None, held: None, claimed: None });
            }
        }
        entries
    }

    /// Whether another report is needed to tell what a tenant wants.
    pub fn any_unsure(&self) -> bool {
        let may_be_backlogged =
            |estimate: &Estimate| estimate.backlogged.is_none() && estimate.queue >= BACKLOG / 4.0;
        self.estimates.values().any(|estimate| estimate.is_outdated || may_be_backlogged(estimate))
    }

    /// An estimate that comes to no demand is forgotten.
    fn keep(&mut self, owner: &Owner, estimate: Estimate) -> Option<Demand> {
        let demand = estimate.demand(self.refresh)?;
        self.estimates.insert(owner.clone(), estimate);
        Some(demand)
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
