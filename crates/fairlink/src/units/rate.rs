//! Rates, held exactly as whole numbers of *ticks*.
//!
//! A tick is 1/(604,800 × 10¹²) of a unit a second. Decimal rates, in bits or bytes, and rates per minute,
//! hour, day or week are all whole numbers of ticks. The highest rate is below 2¹⁰³ ticks.

use core::fmt;
use core::time::Duration;

use crate::OutOfRange;
use crate::units::time::{FixedNanos, NANOSECOND, Time, scale, times};

const SECONDS_PER_WEEK: u128 = 7 * 24 * 3600;

/// The ticks in a rate of one unit a second.
const TICKS_PER_SECOND: u128 = SECONDS_PER_WEEK * 1_000_000_000_000;

/// The ticks in a rate of one unit a nanosecond.
pub(crate) const TICKS_PER_NANOSECOND: u128 = TICKS_PER_SECOND * 1_000_000_000;

/// Units of cost (bytes, requests, tokens) per unit of time. Never zero.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rate(u128);

impl Rate {
    /// The ticks in a rate of 10⁻¹² bits a second, where units are bytes.
    pub(crate) const TICKS_PER_PICOBIT: u128 = SECONDS_PER_WEEK / 8;

    /// A rate of `amount` units in each `period`.
    ///
    /// # Errors
    /// If that is less than one a week or more than 10¹³ a second.
    pub fn new(amount: u64, period: Duration) -> Result<Self, OutOfRange> {
        if period.is_zero() {
            return Err(OutOfRange::RATE);
        }
        let ticks = scale(amount.into(), TICKS_PER_NANOSECOND, period.as_nanos());
        let allowed = TICKS_PER_SECOND / SECONDS_PER_WEEK..=TICKS_PER_SECOND * 10_000_000_000_000;
        if allowed.contains(&ticks) { Ok(Self(ticks)) } else { Err(OutOfRange::RATE) }
    }

    /// A rate of `amount` units a second.
    ///
    /// # Errors
    /// As for [`Rate::new`].
    pub fn per_second(amount: u64) -> Result<Self, OutOfRange> {
        Self::new(amount, Duration::from_secs(1))
    }

    /// A rate of `amount` units a minute.
    ///
    /// # Errors
    /// As for [`Rate::new`].
    pub fn per_minute(amount: u64) -> Result<Self, OutOfRange> {
        Self::new(amount, Duration::from_secs(60))
    }

    /// A rate of `bits` a second, where sizes are bytes.
    ///
    /// # Errors
    /// As for [`Rate::new`].
    pub fn bits_per_second(bits: u64) -> Result<Self, OutOfRange> {
        Self::new(bits, Duration::from_secs(8))
    }

    /// The rate in units a second.
    pub fn as_per_second(self) -> f64 {
        (self.0 / TICKS_PER_SECOND) as f64 + (self.0 % TICKS_PER_SECOND) as f64 / TICKS_PER_SECOND as f64
    }

    /// The rate in bits a second, where sizes are bytes.
    pub fn as_bits_per_second(self) -> f64 {
        self.as_per_second() * 8.0
    }

    /// How long `size` units take, rounded up to a nanosecond.
    pub fn time_for(self, size: u64) -> Duration {
        Time::ceil(times(self.time_per_unit(), size)).since(Time::ZERO)
    }

    /// The rate of so many ticks. A rate is never zero, so a share that rounds to nothing gets one tick.
    pub(crate) fn from_ticks(ticks: u128) -> Self {
        Self(ticks.max(1))
    }

    pub(crate) fn ticks(self) -> u128 {
        self.0
    }

    /// The time that one unit takes. It is rounded down, by less than 2⁻⁵⁰ of itself, so that a sum
    /// of such times that should be a whole number of nanoseconds rounds up to just that.
    pub(crate) fn time_per_unit(self) -> FixedNanos {
        scale(TICKS_PER_NANOSECOND, NANOSECOND, self.0)
    }
}

impl fmt::Debug for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Rate({}/s)", self.as_per_second())
    }
}
