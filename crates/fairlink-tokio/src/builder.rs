//! The settings that stay as they are while a limiter runs.

use std::hash::Hash;
use std::marker::PhantomData;
use std::time::Duration;

use fairlink::Rate;

use crate::state::{MAIN, Settings};
use crate::{Limiter, Resource};

/// Makes a [`Limiter`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder<K> {
    settings: Settings,
    key: PhantomData<fn() -> K>,
}

impl<K: Hash + Eq + Send + 'static> Builder<K> {
    pub(crate) fn new(total: Rate) -> Self {
        let settings = Settings {
            name: "default".into(),
            resources: vec![Resource::new("", total)],
            max_in_flight: usize::MAX,
            usual_cost: 1,
            credit: Duration::from_millis(10),
            max_tenants: 100_000,
            keep_idle: Duration::from_secs(60),
        };
        Self { settings, key: PhantomData }
    }

    /// Makes the total a token bucket of exactly this size, full at first. What is not used is saved up in it, and
    /// refunds go back into it. A request that costs more is refused with [`Error::TooLarge`](crate::Error::TooLarge).
    ///
    /// By default the total is a steady pace, and saves nothing up.
    pub fn burst(mut self, cost: u64) -> Self {
        self.settings.resources[MAIN].burst = Some(cost);
        self
    }

    /// How many [permits](crate::Permit) may be held at once. These *seats* are shared by priority and weight, by the
    /// time for which they are held. By default there is no limit.
    pub fn max_in_flight(mut self, count: usize) -> Self {
        self.settings.max_in_flight = count;
        self
    }

    /// Adds a resource that every grant needs besides the main one, or replaces the one of that name.
    pub fn resource(mut self, resource: Resource) -> Self {
        match self.settings.resource_named(&resource.name) {
            Ok(id) => self.settings.resources[id] = resource,
            Err(_) => self.settings.resources.push(resource),
        }
        self
    }

    /// The label `limiter` of its metrics and its `tracing` events. The default is `default`.
    pub fn name(mut self, name: &str) -> Self {
        self.settings.name = name.into();
        self
    }

    /// The largest usual cost. The default, 1, suits requests; for bytes, try 1500.
    ///
    /// A cap that is not [exact](crate::Plan::exact_burst) lets a tenant run this much ahead of it, and one request.
    pub fn usual_cost(mut self, cost: u32) -> Self {
        self.settings.usual_cost = cost;
        self
    }

    /// How far [a tenant may run ahead](Limiter#what-it-promises) of its exact schedule. The default is 10 ms.
    ///
    /// If a task is woken more than this late, the rate that it missed is not made up. Tokio's timer alone is up to 2 ms
    /// late, and a busy virtual machine can stall for tens of milliseconds.
    pub fn credit(mut self, time: Duration) -> Self {
        self.settings.credit = time;
        self
    }

    /// How many tenants there may be, beside those with [plans of their own](Limiter::set_plan). The default is
    /// 100,000. If none can be forgotten, newcomers share an *overflow* tenant on their plan.
    ///
    /// A flood on one plan does not push out the others: a plan that a [rule](Limiter::set_rule) gives may have this
    /// many tenants of its own, up to twice this many in all.
    pub fn max_tenants(mut self, count: usize) -> Self {
        self.settings.max_tenants = count;
        self
    }

    /// How long an idle tenant, and so its counters, are kept while there is room. The default is a minute.
    ///
    /// A tenant is never forgotten before its debt is paid, so it gains nothing by going quiet.
    pub fn keep_idle(mut self, time: Duration) -> Self {
        self.settings.keep_idle = time;
        self
    }

    /// The limiter. Its default plan is [`Plan::new`](crate::Plan::new).
    pub fn build(self) -> Limiter<K> {
        Limiter::with(self.settings)
    }
}
