//! Counters, and what is left of a limit.

use std::time::Duration;

use crate::state::ticks::{self, Ticks, UnitTime};

/// What a tenant has done since the limiter last made it, or a group since it was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Requests that were granted.
    pub granted: u64,
    /// Their cost in the main resource, with corrections.
    pub cost: u64,
    /// Requests that cost too much, found the queue full, would not wait, or passed their deadlines.
    pub refused: u64,
    /// Requests that were dropped before they heard the answer.
    pub cancelled: u64,
    /// Requests that wait now.
    pub waiting: u64,
    /// How long the granted requests waited, together.
    pub waited: Duration,
    /// Permits that are held now.
    pub in_flight: u64,
}

/// What a tenant has left of its tightest limit: the three numbers of the `RateLimit` headers.
///
/// That is its cap, or a group's cap or the total if that is an exact bucket and holds less. While other tenants wait
/// for the total, a request that fits may still have to wait for its turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Quota {
    /// The cost that may be spent at once after a long pause.
    pub limit: u64,
    /// The cost that may be spent now.
    pub remaining: u64,
    /// How long until all of `limit` may be spent again, if nothing is spent meanwhile.
    pub reset: Duration,
}

impl Quota {
    pub(crate) fn new(unit: UnitTime, capacity: Ticks, owed: Ticks) -> Self {
        Self {
            limit: unit.cost_in(capacity),
            remaining: unit.cost_in(capacity - owed),
            reset: ticks::to_duration(owed),
        }
    }
}
