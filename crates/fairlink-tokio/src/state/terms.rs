//! Limits as this process keeps to them: its part of them, with rates turned into times. Tenants on equal plans share one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::GroupId;
use super::amounts::{Amounts, MAIN, ResourceId};
use super::ticks::{Ticks, UnitTime};
use crate::Error;
use crate::plan::Burst;
use crate::replica::data::{self, Limits, Part};

/// Weights are kept in millionths, so that their sums are exact.
pub(super) const WEIGHT_OF_ONE: f64 = 1e6;

/// How many grants in a row a shard may make by one reading of the clock.
pub(crate) const UNCLOCKED_GRANTS: u8 = 31;

/// A rate cannot be zero. A replica that has none of a cap's rate pays off what it owes at this part.
const LEAST_FRACTION: f64 = 1e-4;

/// Replicas together save up so many seconds of a limit that is not exact. At a small part's steady pace, requests that
/// come at random would wait far longer than at one limiter.
const SAVED_SECONDS: f64 = 0.25;

pub(crate) struct Terms {
    pub group: GroupId,
    pub(super) weight: u64,
    pub(super) priority: u8,
    /// In the main resource, a second, for each millionth of weight.
    pub(super) floor_per_weight: f64,
    /// Of the main resource.
    pub(super) cap: Option<Cap>,
    pub(super) other_caps: Vec<Cap>,
    /// The most that a shard may grant at once.
    pub(super) largest_on_lease: u64,
    /// Lower costs may be granted by an old reading of the clock: all such grants together fit the cap's slack.
    pub(super) unclocked_below: u64,
    pub(super) max_in_flight: usize,
    /// No group above limits its requests, so a lease of the total is all that they need.
    may_use_leases: AtomicBool,
    pub limits: Arc<Limits>,
    slack: Ticks,
    replicas: usize,
    /// In a replica, the part that a lease names for it, and the terms that it would have otherwise.
    own: Option<(Part, Arc<Terms>)>,
}

#[derive(Clone, Copy)]
pub(super) struct Cap {
    pub resource: ResourceId,
    pub unit: UnitTime,
    /// A second.
    pub rate: f64,
    pub burst: Burst,
    /// How far a tenant may run ahead of the cap: GCRA's limit.
    pub tolerance: Ticks,
    /// A larger request needs all of its cost in the bucket.
    pub overdraft: u64,
    /// A larger request waits for a larger part of the cap.
    pub largest: u64,
}

impl Cap {
    fn new(
        resource: ResourceId,
        whole: data::Cap,
        part: Option<&Part>,
        slack: Ticks,
        replicas: usize,
    ) -> Self {
        let (fraction, size, overdraft) = match part {
            Some(part) => {
                let fraction = part.rates.get(resource).map_or(0.0, |fraction| fraction.min(1.0));
                (fraction, part.bursts.get(resource).copied().unwrap_or(0), whole.overdraft)
            }
            None => (1.0, whole.burst, u64::MAX),
        };
        let rate = whole.rate.as_per_second() * fraction.max(LEAST_FRACTION);
        let unit = UnitTime::per_second(rate);
        let is_exact = whole.is_exact || overdraft == 0;
        let largest = if fraction > 0.0 { size.max(overdraft) } else { size };
        let saved = whole.rate.as_per_second() * SAVED_SECONDS / replicas as f64;
        let size = if is_exact || part.is_none() { size } else { size.saturating_add(saved as u64) };
        Self {
            resource,
            unit,
            rate,
            burst: if is_exact { Burst::Exactly(size) } else { Burst::Extra(size) },
            tolerance: unit.time_for(size) + if is_exact { 0 } else { slack },
            overdraft,
            largest,
        }
    }

    /// When a cost may be granted to a tenant whose theoretical arrival time is `tat`.
    #[inline(always)]
    pub fn opens_at(&self, tat: Ticks, cost: u64) -> Ticks {
        match self.burst {
            Burst::Extra(_) if cost <= self.overdraft => tat - self.tolerance,
            Burst::Exactly(size) | Burst::Extra(size) => {
                tat.saturating_add(self.unit.time_for(cost.min(size))) - self.tolerance
            }
        }
    }
}

impl Terms {
    /// With no part, it has the whole of the limits.
    pub fn new(
        limits: Arc<Limits>,
        group: GroupId,
        slack: Ticks,
        replicas: usize,
        part: Option<&Part>,
    ) -> Self {
        let cap_of = |resource: ResourceId| {
            limits.caps[resource].map(|cap| Cap::new(resource, cap, part, slack, replicas))
        };
        let cap = cap_of(MAIN);
        let unclocked_below = match cap {
            None => u64::MAX,
            Some(Cap { burst: Burst::Exactly(_), .. }) => 0,
            Some(cap) => cap.unit.cost_in(slack / Ticks::from(UNCLOCKED_GRANTS)),
        };
        let weight = (limits.weight.get() * WEIGHT_OF_ONE).round();
        let seats = |whole: usize| part.map_or(whole, |part| part.seats.min(whole));
        Self {
            group,
            weight: ((weight * part.map_or(1.0, |part| part.weight.min(1.0))) as u64).max(1),
            priority: limits.priority.get(),
            floor_per_weight: limits.floor.map_or(0.0, |floor| floor.as_per_second() / weight),
            cap,
            other_caps: (1..limits.caps.len()).filter_map(cap_of).collect(),
            largest_on_lease: largest_cost(&limits, MAIN).min(cap.map_or(u64::MAX, |cap| cap.largest)),
            unclocked_below,
            max_in_flight: limits.max_in_flight.map_or(usize::MAX, seats),
            may_use_leases: AtomicBool::new(false),
            limits,
            slack,
            replicas,
            own: None,
        }
    }

    /// These terms with a part of their own, or with none.
    pub fn with_part(self: &Arc<Self>, part: Option<&Part>) -> Arc<Self> {
        let shared = self.shared();
        let Some(part) = part else { return shared.clone() };
        let mut terms =
            Self::new(shared.limits.clone(), shared.group, shared.slack, shared.replicas, Some(part));
        terms.allow_leases(shared.may_use_leases());
        terms.own = Some((part.clone(), shared.clone()));
        Arc::new(terms)
    }

    /// These terms in place of `old`, whose part they keep until the next lease.
    pub(super) fn replacing(self: &Arc<Self>, old: &Self) -> Arc<Self> {
        self.with_part(old.own.as_ref().map(|(part, _)| part))
    }

    /// The terms that it shares with all on its plan.
    pub fn shared(self: &Arc<Self>) -> &Arc<Self> {
        self.own.as_ref().map_or(self, |(_, shared)| shared)
    }

    pub(super) fn caps(&self) -> impl Iterator<Item = &Cap> {
        self.cap.iter().chain(&self.other_caps)
    }

    /// The most that a request may ever cost in the main resource.
    pub(super) fn max_cost(&self) -> u64 {
        largest_cost(&self.limits, MAIN)
    }

    /// Refuses a request that these terms can never grant.
    pub(super) fn check_cost(&self, amounts: &Amounts) -> Result<(), Error> {
        let mut resources = 0..self.limits.caps.len();
        resources.try_for_each(|id| Error::check_cost(amounts.get(id), largest_cost(&self.limits, id)))
    }

    /// Whether a replica has next to none of a cap's rate for now, so that the rate says nothing of when it will grant.
    pub(super) fn is_without_rate(&self) -> bool {
        let whole =
            |cap: &Cap| self.limits.caps[cap.resource].map_or(0.0, |whole| whole.rate.as_per_second());
        self.caps().any(|cap| cap.rate * self.replicas as f64 <= whole(cap) / 10.0)
    }

    /// Whether this replica's part is large enough for a request.
    pub(super) fn has_part_for(&self, amounts: &Amounts) -> bool {
        self.caps().all(|cap| amounts.get(cap.resource) <= cap.largest)
    }

    #[inline(always)]
    pub(super) fn may_use_leases(&self) -> bool {
        self.may_use_leases.load(Relaxed)
    }

    /// To be called while no lease is out. The shard's lock then orders it before the next lease is used.
    pub fn allow_leases(&self, allowed: bool) {
        self.may_use_leases.store(allowed, Relaxed);
    }
}

fn largest_cost(limits: &Limits, resource: ResourceId) -> u64 {
    let of_bucket = limits.caps[resource].filter(|cap| cap.is_exact).map_or(u64::MAX, |cap| cap.burst);
    if resource == MAIN { of_bucket.min(limits.max_cost) } else { of_bucket }
}
