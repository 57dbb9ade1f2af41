//! A further resource that every grant needs.

use fairlink::Rate;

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
    pub(crate) per_request: u64,
}

impl Resource {
    /// A resource that a request uses only if its [`Cost`](crate::Cost) names it.
    pub fn new(name: &str, total: Rate) -> Self {
        Self { name: name.into(), total, burst: None, per_request: 0 }
    }

    /// Makes its total a token bucket of exactly this size, as [`Builder::burst`](crate::Builder::burst) does.
    pub fn burst(self, amount: u64) -> Self {
        Self { burst: Some(amount), ..self }
    }

    /// How much of it a request uses whose [`Cost`](crate::Cost) does not name it. Paced readers, writers and streams use none.
    pub fn per_request(self, amount: u64) -> Self {
        Self { per_request: amount, ..self }
    }
}
