//! Weights, and the conversion of floors into weights.

use core::fmt;

use crate::{OutOfRange, Rate};

/// A class's claim on its parent's rate, relative to its siblings'.
///
/// It is kept in millionths, so sums of weights are exact.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Weight(u64);

impl Weight {
    /// The default weight, 1.
    pub const ONE: Self = Self(1_000_000);

    /// A weight of this value, rounded to the nearest millionth.
    ///
    /// # Errors
    /// Unless it lies between 0.000001 and 1,000,000.
    pub fn new(weight: f64) -> Result<Self, OutOfRange> {
        if (1e-6..=1e6).contains(&weight) {
            Ok(Self((weight * 1e6 + 0.5) as u64))
        } else {
            Err(OutOfRange::WEIGHT)
        }
    }

    /// The weight as a number.
    pub fn get(self) -> f64 {
        self.0 as f64 / 1e6
    }

    /// The weight in millionths. That is between 1 and 2⁴⁰, so the sum over
    /// [`MAX_CLASSES`](crate::MAX_CLASSES) fits a `u64`.
    pub(crate) fn units(self) -> u64 {
        self.0
    }
}

impl Default for Weight {
    fn default() -> Self {
        Self::ONE
    }
}

impl fmt::Debug for Weight {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Weight({})", self.get())
    }
}

/// Turns floors into the weights by which they shrink when they cannot all be met.
///
/// A unit of weight is a power of ten of bits a second, so that decimal floors are exact, and the link
/// is from 10⁹ to 10¹⁰ units. A floor of over a hundred times the link's rate may exceed the greatest
/// weight, and then counts for less than it is.
#[derive(Clone, Copy)]
pub(crate) struct FloorScale {
    /// The rate that one unit of weight stands for, in ticks.
    unit: u128,
}

impl FloorScale {
    pub fn new(link: Rate) -> Self {
        let mut unit = Rate::TICKS_PER_PICOBIT;
        while link.ticks() / unit > 10_000_000_000 {
            unit *= 10;
        }
        Self { unit }
    }

    /// Whether it is within a factor of ten of the scale for this link. Floors then keep eight digits of
    /// the link's rate, and those of up to ten times the link's rate keep their proportions.
    pub fn suits(self, link: Rate) -> bool {
        let ideal = Self::new(link).unit;
        self.unit <= 10 * ideal && ideal <= 10 * self.unit
    }

    /// The weight that stands for a floor: rounded up, and at most the greatest [`Weight`].
    pub fn weight(self, floor: Rate) -> Weight {
        Weight(floor.ticks().div_ceil(self.unit).min(1_000_000_000_000) as u64)
    }
}
