//! A tenant's or a group's terms.

use std::collections::BTreeMap;
use std::sync::Arc;

use fairlink::{Priority, Rate, Weight};

use crate::Error;

/// How much a token bucket gives at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Burst {
    /// This much, and a little more: a request is granted as long as the bucket is not empty.
    Extra(u64),
    /// This much: a request is granted only if the bucket holds all of its cost.
    Exactly(u64),
}

/// The terms of a tenant, or of a group of them.
///
/// Among those that are busy side by side, each first gets its floor. The rest goes to the lowest priority number,
/// by weight, up to each cap.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct Plan {
    pub(crate) weight: Weight,
    pub(crate) priority: Priority,
    pub(crate) floor: Option<Rate>,
    pub(crate) cap: Option<Rate>,
    pub(crate) burst: Burst,
    /// The rate and the exact burst, by resource.
    pub(crate) other_caps: BTreeMap<Arc<str>, (Rate, u64)>,
    pub(crate) group: Option<Arc<str>>,
    pub(crate) max_cost: u64,
    pub(crate) max_waiting: usize,
    pub(crate) max_in_flight: usize,
}

impl Plan {
    /// Weight 1, in no group, with no floor, no cap and room for 1,000 waiting requests.
    pub fn new() -> Self {
        Self {
            weight: Weight::ONE,
            priority: Priority::NORMAL,
            floor: None,
            cap: None,
            burst: Burst::Extra(0),
            other_caps: BTreeMap::new(),
            group: None,
            max_cost: u64::MAX,
            max_waiting: 1000,
            max_in_flight: usize::MAX,
        }
    }

    /// Its claim on the rate and on the seats, relative to the others of its group.
    pub fn weight(self, weight: Weight) -> Self {
        Self { weight, ..self }
    }

    /// The rate that it gets before any is shared by priority and weight. Floors that cannot all be met shrink in
    /// proportion. In a group it is a claim on the group's rate, so give the group a floor too.
    pub fn floor(self, floor: impl Into<Option<Rate>>) -> Self {
        Self { floor: floor.into(), ..self }
    }

    /// The rate that it never exceeds, but for [a stated amount](crate::Limiter#what-it-promises).
    pub fn cap(self, cap: impl Into<Option<Rate>>) -> Self {
        Self { cap: cap.into(), ..self }
    }

    /// After a pause it may spend so much more than its cap lets go at once anyway. A request of any cost can be
    /// granted, and is paid off afterwards. This replaces an [`exact_burst`](Self::exact_burst).
    pub fn burst(self, cost: impl Into<Option<u64>>) -> Self {
        Self { burst: Burst::Extra(cost.into().unwrap_or(0)), ..self }
    }

    /// Makes its cap a token bucket of exactly this size, full at first, as governor's `Quota` is. A request that
    /// costs more is refused with [`Error::TooLarge`]. This replaces a [`burst`](Self::burst).
    /// A plan that has it and no cap is refused.
    pub fn exact_burst(self, cost: u64) -> Self {
        Self { burst: Burst::Exactly(cost), ..self }
    }

    /// Caps its use of another [`Resource`](crate::Resource), by a token bucket of exactly `burst`.
    pub fn cap_of(mut self, resource: &str, cap: Rate, burst: u64) -> Self {
        self.other_caps.insert(resource.into(), (cap, burst));
        self
    }

    /// Its place among the others of its group, for the seats and for what their floors leave over. It is strict.
    pub fn priority(self, priority: Priority) -> Self {
        Self { priority, ..self }
    }

    /// Puts it in a group that [`set_group`](crate::Limiter::set_group) has made.
    pub fn group(self, name: &str) -> Self {
        Self { group: Some(name.into()), ..self }
    }

    /// Refuses a request that costs more with [`Error::TooLarge`]. A cost that is corrected
    /// afterwards is charged in full.
    pub fn max_cost(self, cost: u64) -> Self {
        Self { max_cost: cost, ..self }
    }

    /// How many of a tenant's requests may wait. A paced reader, writer or stream has at most one, and is never
    /// refused. It means nothing for a group.
    pub fn max_waiting(self, requests: usize) -> Self {
        Self { max_waiting: requests, ..self }
    }

    /// How many [permits](crate::Permit) a tenant, or all tenants of a group together, may hold at once. With 0, all wait.
    pub fn max_in_flight(self, count: usize) -> Self {
        Self { max_in_flight: count, ..self }
    }

    /// Whether its settings agree with each other.
    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.cap.is_none() && matches!(self.burst, Burst::Exactly(_)) {
            return Err(Error::InvalidPlans("an `exact_burst` is that of a cap; add `cap`".into()));
        }
        Ok(())
    }
}

impl Default for Plan {
    fn default() -> Self {
        Self::new()
    }
}
