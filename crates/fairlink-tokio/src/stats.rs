//! Counters.

use std::time::Duration;

/// What a tenant has done since the limiter last made it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Requests that were granted.
    pub granted: u64,
    /// Their cost, with corrections.
    pub cost: u64,
    /// Requests that found the queue full, would not wait, or passed their deadlines.
    pub refused: u64,
    /// Requests that were dropped before they heard the answer.
    pub cancelled: u64,
    /// Requests that wait now.
    pub waiting: u64,
    /// How long the granted requests waited, together.
    pub waited: Duration,
}
