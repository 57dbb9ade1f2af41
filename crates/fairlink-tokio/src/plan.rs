//! A tenant's or a group's terms.

use std::sync::Arc;

use fairlink::{Buffer, Class, Priority, Rate, Weight};

/// The terms of a tenant, or of a group of them.
///
/// Among those that are busy side by side, each first gets its floor. The rest goes to the lowest priority number,
/// by weight, up to each cap.
#[derive(Clone, Debug)]
#[must_use]
pub struct Plan {
    pub(crate) class: Class,
    pub(crate) cap: Option<Rate>,
    pub(crate) burst: u64,
    pub(crate) group: Option<Arc<str>>,
    pub(crate) queue: usize,
}

impl Plan {
    /// Weight 1, in no group, with no floor, no cap and room for 1,000 waiting requests.
    pub fn new() -> Self {
        Self { class: Class::new().buffer(Buffer::Unlimited), cap: None, burst: 0, group: None, queue: 1000 }
    }

    /// Its claim on the rate, relative to the others of its group.
    pub fn weight(self, weight: Weight) -> Self {
        Self { class: self.class.weight(weight), ..self }
    }

    /// The rate that it gets before any is shared by priority and weight. Floors that cannot all be met shrink in
    /// proportion. In a group it is a claim on the group's rate, so give the group a floor too.
    pub fn floor(self, floor: impl Into<Option<Rate>>) -> Self {
        Self { class: self.class.floor(floor), ..self }
    }

    /// The rate that it never exceeds, but for [a stated amount](crate::Limiter#what-it-promises).
    pub fn cap(self, cap: impl Into<Option<Rate>>) -> Self {
        let cap = cap.into();
        Self { class: self.class.cap(cap), cap, ..self }
    }

    /// Makes its cap a token bucket of this depth: after a pause it may spend so much more at the limiter's full rate.
    pub fn burst(self, cost: impl Into<Option<u64>>) -> Self {
        let cost = cost.into();
        Self { class: self.class.burst(cost), burst: cost.unwrap_or(0), ..self }
    }

    /// Its place among the others of its group, for what their floors leave over. It is strict.
    pub fn priority(self, priority: Priority) -> Self {
        Self { class: self.class.priority(priority), ..self }
    }

    /// Puts it in a group that [`set_group`](crate::Limiter::set_group) has made.
    pub fn group(self, name: &str) -> Self {
        Self { group: Some(name.into()), ..self }
    }

    /// How many of a tenant's requests may wait. A paced reader, writer or stream has at most one, and is never
    /// refused. It means nothing for a group.
    pub fn max_waiting(self, requests: usize) -> Self {
        Self { queue: requests, ..self }
    }
}

impl Default for Plan {
    fn default() -> Self {
        Self::new()
    }
}
