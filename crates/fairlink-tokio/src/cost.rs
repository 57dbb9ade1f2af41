//! A request's cost in several resources.

use crate::Error;
use crate::state::{Amounts, MAIN, ResourceId, Settings};

/// A request's cost in the main resource, and in any others. A plain number converts to one.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Cost {
    main: u64,
    others: Vec<(&'static str, u64)>,
}

impl Cost {
    /// A cost in the resource of the limiter's total.
    pub fn new(main: u64) -> Self {
        Self { main, others: Vec::new() }
    }

    /// Sets the cost in the [`Resource`](crate::Resource) of this name.
    pub fn with(mut self, resource: &'static str, amount: u64) -> Self {
        self.others.push((resource, amount));
        self
    }

    /// The amounts of a request that gives only its main cost.
    pub(crate) fn plain(main: u64, settings: &Settings) -> Amounts {
        let amount = |id: ResourceId| if id == MAIN { main } else { settings.resources[id].per_request };
        Amounts::from_fn(settings.resources.len(), amount)
    }

    /// Its amounts, with those of `unnamed` for the resources that it does not name.
    pub(crate) fn amounts(&self, unnamed: &Amounts, settings: &Settings) -> Result<Amounts, Error> {
        if self.others.is_empty() {
            return Ok(Amounts { main: self.main, ..unnamed.clone() });
        }
        let mut amounts: Vec<u64> = (0..settings.resources.len()).map(|id| unnamed.get(id)).collect();
        amounts[MAIN] = self.main;
        for &(name, amount) in &self.others {
            amounts[settings.resource_named(name)?] = amount;
        }
        Ok(Amounts::from_fn(amounts.len(), |id| amounts[id]))
    }
}

impl From<u64> for Cost {
    fn from(main: u64) -> Self {
        Self::new(main)
    }
}
