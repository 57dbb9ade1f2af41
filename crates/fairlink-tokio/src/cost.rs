//! Several resources in one grant.

use fairlink::Rate;

use crate::Error;
use crate::builder::Settings;
use crate::state::{Amounts, MAIN, ResourceId};

/// A further limit that every grant must keep, such as requests a minute beside tokens a minute.
///
/// A request is granted when all resources allow it, and takes from all at that instant. Tenants share by *dominant
/// resource*: a request counts for the largest part that it takes of any total.
///
/// ```
/// use fairlink_tokio::{Limiter, Rate, Resource};
///
/// let limiter = Limiter::<String>::builder(Rate::per_minute(600_000)?)
///     .burst(100_000)
///     .resource(Resource::new("requests", Rate::per_minute(600)?).burst(2).per_request(1))
///     .build();
/// assert!(limiter.try_acquire("acme", 4000).is_ok());
/// assert!(limiter.try_acquire("acme", 4000).is_ok());
/// assert!(limiter.try_acquire("acme", 4000).is_err());
/// # Ok::<(), fairlink_tokio::OutOfRange>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Resource {
    pub(crate) name: String,
    pub(crate) total: Rate,
    pub(crate) burst: Option<u64>,
    per_request: u64,
}

impl Resource {
    /// A resource that a request uses only if its [`Cost`] names it.
    pub fn new(name: &str, total: Rate) -> Self {
        Self { name: name.into(), total, burst: None, per_request: 0 }
    }

    /// Makes its total a token bucket of exactly this size, as [`Builder::burst`](crate::Builder::burst) does.
    pub fn burst(self, amount: u64) -> Self {
        Self { burst: Some(amount), ..self }
    }

    /// How much of it a request uses whose [`Cost`] does not name it. Paced readers, writers and streams use none.
    pub fn per_request(self, amount: u64) -> Self {
        Self { per_request: amount, ..self }
    }
}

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

    /// Sets the cost in the [`Resource`] of this name.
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
