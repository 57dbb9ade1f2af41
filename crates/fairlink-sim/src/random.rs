//! Random numbers that are the same on every machine.
//!
//! The generator is a fixed algorithm, logarithms come from `libm` and not from the platform, and the
//! rest is integer or basic IEEE arithmetic.

use std::time::Duration;

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

use crate::time::{self, FixedNanos};

/// A stream of random numbers.
pub(crate) struct Random(Xoshiro256PlusPlus);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    /// A new stream, seeded from this one.
    pub fn fork(&mut self) -> Self {
        Self::new(self.0.next_u64())
    }

    /// A number drawn uniformly from `0..limit`.
    #[inline]
    pub fn below(&mut self, limit: u64) -> u64 {
        ((u128::from(self.0.next_u64()) * u128::from(limit)) >> 64) as u64
    }

    /// An exponentially distributed time. Its `mean` is in the units of [`FixedNanos`].
    #[inline]
    pub fn exponential(&mut self, mean: f64) -> FixedNanos {
        // 53 random bits, in (0, 1], since zero has no logarithm.
        let uniform = ((self.0.next_u64() >> 11) + 1) as f64 / (1_u64 << 53) as f64;
        (-libm::log(uniform) * mean) as FixedNanos
    }

    /// An exponentially distributed time to stay on, off or in a state.
    pub fn dwell(&mut self, mean: Duration) -> FixedNanos {
        self.exponential(time::from_duration(mean) as f64)
    }
}
