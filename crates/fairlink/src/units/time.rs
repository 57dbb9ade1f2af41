//! Time: whole nanoseconds on the caller's clock, and fixed-point nanoseconds inside the library.

use core::ops::Add;
use core::time::Duration;

/// An instant on the caller's clock, in nanoseconds from any origin.
///
/// The clock lasts 584 years, so nanoseconds since the Unix epoch will do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(u64);

impl Time {
    /// The clock's origin.
    pub const ZERO: Self = Self(0);
    /// The end of the clock. Anything that would be due later is due then.
    pub const MAX: Self = Self(u64::MAX);

    /// The instant `nanos` nanoseconds after the origin.
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// Nanoseconds since the origin.
    pub const fn as_nanos(self) -> u64 {
        self.0
    }

    /// The time that has passed since `earlier`, or zero if that is later.
    pub const fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    /// This instant in fixed point.
    pub(crate) const fn fixed(self) -> FixedNanos {
        (self.0 as FixedNanos) << 64
    }

    /// The first instant that is not before `fixed`.
    pub(crate) const fn ceil(fixed: FixedNanos) -> Self {
        Self((fixed.saturating_add(NANOSECOND - 1) >> 64) as u64)
    }
}

/// Adds a duration, saturating at [`Time::MAX`].
impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(nanos(span)))
    }
}

/// An instant or a span in units of 2⁻⁶⁴ ns. A 64-byte packet lasts 0.32 ns at 1.6 Tbit/s, so
/// clocks must carry fractions from one packet to the next. All arithmetic on it saturates.
pub(crate) type FixedNanos = u128;

/// One nanosecond in fixed point.
pub(crate) const NANOSECOND: FixedNanos = 1 << 64;

/// The whole nanoseconds of an instant or a span, rounded down.
#[inline(always)]
pub(crate) fn whole_nanos(time: FixedNanos) -> u64 {
    (time >> 64) as u64
}

/// A duration in whole nanoseconds, saturating.
pub(crate) fn nanos(span: Duration) -> u64 {
    u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)
}

/// `span × count`, saturating; cheaper than a full 128-bit product.
#[inline]
pub(crate) fn times(span: FixedNanos, count: u64) -> FixedNanos {
    let low = (span as u64 as u128) * u128::from(count);
    let high = (span >> 64) * u128::from(count) + (low >> 64);
    if high >> 64 == 0 { (high << 64) | (low as u64 as u128) } else { FixedNanos::MAX }
}

/// `value × numerator / denominator`, rounded down and saturating.
pub(crate) fn scale(value: u128, numerator: u128, denominator: u128) -> u128 {
    u128::try_from(ethnum::U256::new(value) * numerator / denominator).unwrap_or(u128::MAX)
}
