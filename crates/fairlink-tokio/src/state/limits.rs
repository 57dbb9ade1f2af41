//! A plan, or the builder's totals, with the resources looked up.

use fairlink::Rate;

use super::amounts::MAIN;
use super::settings::Settings;
use crate::plan::Burst;
use crate::replica::data::{Cap, Limits};
use crate::{Error, Plan};

impl Limits {
    pub(crate) fn of_plan(plan: &Plan, settings: &Settings) -> Result<Self, Error> {
        plan.check()?;
        let mut caps = vec![None; settings.resources.len()];
        let burst = match plan.burst {
            Burst::Extra(cost) => Burst::Extra(cost.saturating_add(settings.usual_cost.into())),
            exact => exact,
        };
        caps[MAIN] = plan.cap.map(|rate| Cap::new(rate, burst));
        for (name, &(rate, burst)) in &plan.other_caps {
            caps[settings.resource_named(name)?] = Some(Cap::new(rate, Burst::Exactly(burst)));
        }
        Ok(Self {
            group: plan.group.as_deref().map(Into::into),
            weight: plan.weight,
            priority: plan.priority,
            floor: plan.floor,
            caps,
            max_in_flight: Some(plan.max_in_flight).filter(|&count| count < usize::MAX),
            max_cost: plan.max_cost,
            max_waiting: plan.max_waiting,
        })
    }

    /// The totals, with this rate for the main one.
    pub(super) fn of_totals(total: Rate, settings: &Settings) -> Self {
        let caps = settings.resources.iter().enumerate().map(|(id, resource)| {
            let rate = if id == MAIN { total } else { resource.total };
            Some(Cap::new(rate, resource.burst.map_or(Burst::Extra(0), Burst::Exactly)))
        });
        let plan = Plan::new().max_in_flight(settings.max_in_flight);
        let limits = Self::of_plan(&plan, settings).expect("the plan names no resource");
        Self { caps: caps.collect(), ..limits }.shared_by_tenants()
    }

    /// The limits of a group or of the totals. A bucket that may be overdrawn paces the tenants in it by any number of
    /// replicas, unless even the least request takes over a second.
    pub(crate) fn shared_by_tenants(mut self) -> Self {
        for cap in self.caps.iter_mut().flatten().filter(|cap| !cap.is_exact && cap.overdraft > 0) {
            cap.overdraft = u64::MAX;
        }
        self
    }
}

impl Cap {
    /// A replica may overdraw by what the cap gives in a second, which is about as often as it reports.
    fn new(rate: Rate, burst: Burst) -> Self {
        let (Burst::Exactly(size) | Burst::Extra(size)) = burst;
        let is_exact = matches!(burst, Burst::Exactly(_));
        Self { rate, burst: size, is_exact, overdraft: rate.as_per_second() as u64 }
    }
}
