//! Rates, held exactly.

use core::fmt;
use core::time::Duration;

use crate::OutOfRange;
use crate::units::time::{FixedNanos, NANOSECOND, Time, scale, times};

const SECONDS_PER_WEEK: u128 = 7 * 24 * 3600;

/// One unit a second. Decimal rates, in bits or bytes, and rates per minute, hour, day or week are
/// all whole numbers of ticks. The highest rate is below 2¹⁰³ ticks.
const TICKS: u128 = SECONDS_PER_WEEK * 1_000_000_000_000;

/// One unit a nanosecond.
pub(crate) const TICKS_PER_NANOSECOND: u128 = TICKS * 1_000_000_000;

/// Units of cost (bytes, requests, tokens) per unit of time. Never zero.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rate(u128);

impl Rate {
    /// 10⁻¹² bits a second.
    pub(crate) const TICKS_PER_PICOBIT: u128 = SECONDS_PER_WEEK / 8;

    /// `amount` units in each `period`.
    ///
    /// # Errors
    /// If that is less than one a week or more than 10¹³ a second.
    pub fn new(amount: u64, period: Duration) -> Result<Self, OutOfRange> {
        if period.is_zero() {
            return Err(OutOfRange::RATE);
        }
        let ticks = scale(amount.into(), TICKS_PER_NANOSECOND, period.as_nanos());
        let allowed = TICKS / SECONDS_PER_WEEK..=TICKS * 10_000_000_000_000;
        if allowed.contains(&ticks) { Ok(Self(ticks)) } else { Err(OutOfRange::RATE) }
    }

    /// `amount` units a second.
    ///
    /// # Errors
    /// As for [`Rate::new`].
    pub fn per_second(amount: u64) -> Result<Self, OutOfRange> {
        Self::new(amount, Duration::from_secs(1))
    }

    /// `bits` a second, where sizes are bytes.
    ///
    /// # Errors
    /// As for [`Rate::new`].
    pub fn bits_per_second(bits: u64) -> Result<Self, OutOfRange> {
        Self::new(bits, Duration::from_secs(8))
    }

    /// The rate in units a second.
    pub fn as_per_second(self) -> f64 {
        (self.0 / TICKS) as f64 + (self.0 % TICKS) as f64 / TICKS as f64
    }

    /// The rate in bits a second, where sizes are bytes.
    pub fn as_bits_per_second(self) -> f64 {
        self.as_per_second() * 8.0
    }

    /// How long `size` units take, rounded up to a nanosecond.
    pub fn time_for(self, size: u64) -> Duration {
        Time::ceil(times(self.time_per_unit(), size)).since(Time::ZERO)
    }

    /// A share that rounds to nothing is given the least rate there is.
    pub(crate) fn from_ticks(ticks: u128) -> Self {
        Self(ticks.max(1))
    }

    pub(crate) fn ticks(self) -> u128 {
        self.0
    }

    /// The time that one unit takes. It is rounded down, by less than 2⁻⁵⁰ of itself, so that a sum
    /// of paces that should be a whole number of nanoseconds rounds up to just that.
    pub(crate) fn time_per_unit(self) -> FixedNanos {
        scale(TICKS_PER_NANOSECOND, NANOSECOND, self.0)
    }
}

impl fmt::Debug for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Rate({}/s)", self.as_per_second())
    }
}
