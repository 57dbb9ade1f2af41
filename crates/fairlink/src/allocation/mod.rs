//! Weighted max-min rates under caps, after "Bandwidth allocation algorithms for weighted maximum
//! rate constrained link sharing policy" by Lee, Chen, Ko and Liao.
//!
//! Each busy class gets `min(cap, weight × level)`, where the [`Level`] makes the rates add up to
//! the capacity. If all have caps and those add up to less, each gets its cap. The arithmetic is
//! exact; a rate is rounded down once, by less than 10⁻¹⁷ of a unit a second.
//!
//! ```
//! use fairlink::allocation::{Claim, Level};
//! use fairlink::{Rate, Weight};
//!
//! let mut claims = Vec::new();
//! for cap in [200, 260, 400, 500] {
//!     claims.push(Claim::new(Weight::ONE, Rate::per_second(cap)?));
//! }
//! let level = Level::find(Rate::per_second(1000)?, &claims);
//! let rates: Vec<f64> = claims.iter().map(|&claim| level.rate(claim).as_per_second()).collect();
//! assert_eq!(rates, [200.0, 260.0, 270.0, 270.0]);
//! # Ok::<(), fairlink::OutOfRange>(())
//! ```
//!
//! [`Incremental`] follows classes that come and go, and [`Tree`] allocates over a hierarchy, with
//! floors and priorities.

mod algorithms;
mod bands;
mod incremental;
mod promises;
mod tree;

use core::cmp::Ordering;
use core::ops::Add;

use ethnum::U256;

pub use self::algorithms::Algorithm;
pub use self::incremental::Incremental;
pub use self::tree::{Limit, Share, Tree};
use crate::units::time::scale;
use crate::{Rate, Weight};

/// What a class asks for: a share by weight, up to a cap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Claim {
    pub(crate) weight: Weight,
    pub(crate) cap: Option<Rate>,
}

impl Claim {
    /// A claim of this weight, with or without a cap.
    pub fn new(weight: Weight, cap: impl Into<Option<Rate>>) -> Self {
        Self { weight, cap: cap.into() }
    }

    /// The claim's weight.
    pub fn weight(self) -> Weight {
        self.weight
    }

    /// The claim's cap, if it has one.
    pub fn cap(self) -> Option<Rate> {
        self.cap
    }

    /// Whether its cap is below its share, when classes of this total `weight` divide `rate`, in ticks.
    #[inline]
    pub(crate) fn saturates(self, rate: u128, weight: u128) -> bool {
        self.cap.is_some_and(|cap| {
            U256::new(cap.ticks()) * weight < U256::new(rate) * u128::from(self.weight.units())
        })
    }

    /// Compares two capped claims by `cap/weight`, the order in which they saturate.
    #[inline]
    fn saturation_order(&self, other: &Self) -> Ordering {
        // Cross-multiplied, so that nothing is rounded.
        let cross = |a: &Self, b: &Self| U256::new(Sum::of(*a).caps) * u128::from(b.weight.units());
        cross(self, other).cmp(&cross(other, self))
    }
}

/// The caps and weights of some claims, added up.
#[derive(Clone, Copy, Debug, Default)]
struct Sum {
    caps: u128,
    weight: u128,
}

impl Sum {
    #[inline]
    fn of(claim: Claim) -> Self {
        Self { caps: claim.cap.map_or(0, Rate::ticks), weight: claim.weight.units().into() }
    }
}

impl Add for Sum {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self { caps: self.caps.saturating_add(other.caps), weight: self.weight + other.weight }
    }
}

/// The outcome of an allocation: the rate per unit of weight of the classes that are not at their caps.
#[derive(Clone, Copy, Debug)]
pub struct Level {
    /// The rate that the saturated classes leave, in ticks.
    rest: u128,
    /// The total weight of the classes that are not saturated.
    weight: u128,
}

impl Level {
    /// Shares `capacity` among `claims`, by the fastest algorithm for their number. O(n) expected.
    pub fn find(capacity: Rate, claims: &[Claim]) -> Self {
        Self::find_by(Algorithm::fastest(claims.len()), capacity, claims)
    }

    /// Shares `capacity` among `claims` by a given algorithm. All algorithms give the same rates.
    pub fn find_by(algorithm: Algorithm, capacity: Rate, claims: &[Claim]) -> Self {
        let weight = claims.iter().map(|&claim| Sum::of(claim).weight).sum();
        algorithm.run(Self { rest: capacity.ticks(), weight }, claims)
    }

    /// The rate of one of the claims that were allocated.
    pub fn rate(&self, claim: Claim) -> Rate {
        match claim.cap {
            Some(cap) if self.saturates(claim) => cap,
            _ => Rate::from_ticks(scale(self.rest, claim.weight.units().into(), self.weight.max(1))),
        }
    }

    /// Whether the claim would get more without its cap.
    #[inline]
    pub fn saturates(&self, claim: Claim) -> bool {
        claim.saturates(self.rest, self.weight)
    }

    /// The level once these claims are given their caps. If those use up the capacity, it saturates nobody.
    #[inline]
    fn without(self, sum: Sum) -> Self {
        Self { rest: self.rest.saturating_sub(sum.caps), weight: self.weight - sum.weight }
    }
}
