//! A plan with its names looked up and its rates turned into times. Tenants on equal plans share one.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::GroupId;
use super::amounts::{Amounts, MAIN, ResourceId};
use super::settings::Settings;
use super::ticks::{self, Ticks, UnitTime};
use crate::plan::Burst;
use crate::{Error, Plan};

/// Weights are kept in millionths, so that their sums are exact.
pub(super) const WEIGHT_OF_ONE: f64 = 1e6;

/// How many grants in a row a shard may make by one reading of the clock.
pub(crate) const UNCLOCKED_GRANTS: u8 = 31;

pub(crate) struct Terms {
    pub group: GroupId,
    pub(super) weight: u64,
    pub(super) priority: u8,
    /// In the main resource, a second. Zero for none.
    pub(super) floor: f64,
    /// Of the main resource.
    pub(super) cap: Option<Cap>,
    pub(super) other_caps: Vec<Cap>,
    /// In the main resource, by `max_cost` and by an exact burst.
    pub(super) max_cost: u64,
    /// Lower costs may be granted by an old reading of the clock: all such grants together fit the cap's slack.
    pub(super) unclocked_below: u64,
    pub(super) max_waiting: usize,
    pub(super) max_in_flight: usize,
    /// No group above limits its requests, so a lease of the total is all that they need.
    may_use_leases: AtomicBool,
}

#[derive(Clone, Copy)]
pub(super) struct Cap {
    pub resource: ResourceId,
    pub unit: UnitTime,
    pub burst: Burst,
    /// How far a tenant may run ahead of the cap: GCRA's limit.
    pub tolerance: Ticks,
}

impl Cap {
    fn new(resource: ResourceId, unit: UnitTime, burst: Burst, settings: &Settings) -> Self {
        let tolerance = match burst {
            Burst::Exactly(cost) => unit.time_for(cost),
            Burst::Extra(cost) => {
                unit.time_for(cost.saturating_add(settings.usual_cost.into()))
                    + ticks::from_duration(settings.slack())
            }
        };
        Self { resource, unit, burst, tolerance }
    }

    /// When a cost may be granted to a tenant whose theoretical arrival time is `tat`.
    #[inline(always)]
    pub fn opens_at(&self, tat: Ticks, cost: u64) -> Ticks {
        match self.burst {
            Burst::Exactly(_) => tat.saturating_add(self.unit.time_for(cost)) - self.tolerance,
            Burst::Extra(_) => tat - self.tolerance,
        }
    }
}

impl Terms {
    pub fn new(plan: &Plan, group: GroupId, settings: &Settings) -> Result<Self, Error> {
        plan.check()?;
        let cap = plan.cap.map(|rate| Cap::new(MAIN, UnitTime::of(rate), plan.burst, settings));
        let mut other_caps = Vec::new();
        for (name, &(rate, burst)) in &plan.other_caps {
            let resource = settings.resource_named(name)?;
            other_caps.push(Cap::new(resource, UnitTime::of(rate), Burst::Exactly(burst), settings));
        }
        let unclocked_below = match cap {
            None => u64::MAX,
            Some(Cap { burst: Burst::Exactly(_), .. }) => 0,
            Some(cap) => {
                cap.unit.cost_in(ticks::from_duration(settings.slack()) / Ticks::from(UNCLOCKED_GRANTS))
            }
        };
        Ok(Self {
            group,
            weight: (plan.weight.get() * WEIGHT_OF_ONE).round() as u64,
            priority: plan.priority.get(),
            floor: plan.floor.map_or(0.0, |floor| floor.as_per_second()),
            cap,
            other_caps,
            max_cost: plan.max_cost.min(cap.map_or(u64::MAX, |cap| cap.burst.largest_cost())),
            unclocked_below,
            max_waiting: plan.max_waiting,
            max_in_flight: plan.max_in_flight,
            may_use_leases: AtomicBool::new(false),
        })
    }

    pub(super) fn caps(&self) -> impl Iterator<Item = &Cap> {
        self.cap.iter().chain(&self.other_caps)
    }

    /// Refuses a request that these terms can never grant.
    pub(super) fn check_cost(&self, amounts: &Amounts) -> Result<(), Error> {
        Error::check_cost(amounts.main, self.max_cost)?;
        let mut others = self.other_caps.iter();
        others.try_for_each(|cap| Error::check_cost(amounts.get(cap.resource), cap.burst.largest_cost()))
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
