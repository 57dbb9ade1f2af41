//! A request's cost in each resource.

use std::sync::Arc;

/// A resource's position in the order in which the builder was given them.
pub(crate) type ResourceId = usize;

/// The resource of the limiter's total, in which a plain cost is given.
pub(crate) const MAIN: ResourceId = 0;

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Amounts {
    pub main: u64,
    /// From the second resource on. `None` if all are zero.
    pub others: Option<Arc<[u64]>>,
}

impl Amounts {
    pub const ZERO: Self = Self::main_only(0);

    pub const fn main_only(main: u64) -> Self {
        Self { main, others: None }
    }

    pub fn from_fn(resources: usize, amount: impl Fn(ResourceId) -> u64) -> Self {
        let others = (resources > 1).then(|| (1..resources).map(&amount).collect());
        Self { main: amount(MAIN), others }
    }

    pub fn get(&self, resource: ResourceId) -> u64 {
        match resource {
            MAIN => self.main,
            _ => self.others.as_ref().map_or(0, |others| others[resource - 1]),
        }
    }
}
