//! Time in fixed point, and costs as the time that they take at a rate.

use std::time::Duration;

/// A span, or an instant since the limiter was made, in units of 2⁻⁴⁰ ns. At the highest rate a cost of one is 10⁸ ticks.
pub(crate) type Ticks = i128;

const FRACTION_BITS: u32 = 40;

pub(crate) const SECOND: Ticks = 1_000_000_000 << FRACTION_BITS;

/// No cost takes longer than this, which is 146 years. It leaves room to divide by the least weight, 2⁻²⁰.
pub(crate) const LONGEST: Ticks = 1 << 102;

pub(crate) const NEVER: Ticks = Ticks::MAX;

#[inline(always)]
pub(crate) fn from_nanos(nanos: u64) -> Ticks {
    Ticks::from(nanos) << FRACTION_BITS
}

pub(crate) fn from_duration(span: Duration) -> Ticks {
    from_nanos(u64::try_from(span.as_nanos()).unwrap_or(u64::MAX))
}

/// Whole nanoseconds, rounded up. A negative span is none.
pub(crate) fn to_nanos(ticks: Ticks) -> u64 {
    u64::try_from((ticks.max(0) as u128).div_ceil(1 << FRACTION_BITS)).unwrap_or(u64::MAX)
}

pub(crate) fn to_duration(ticks: Ticks) -> Duration {
    Duration::from_nanos(to_nanos(ticks))
}

/// `ticks × factor`, saturating.
pub(crate) fn scale(ticks: Ticks, factor: f64) -> Ticks {
    (ticks as f64 * factor) as Ticks
}

/// A rate, as the time that a cost of one takes.
#[derive(Clone, Copy)]
pub(crate) struct UnitTime {
    ticks: Ticks,
    /// The least cost that takes [`LONGEST`].
    largest_cost: u64,
}

impl UnitTime {
    pub fn per_second(rate: f64) -> Self {
        // Rounded down by more than floating point errs, so that a time which should be a whole number of
        // nanoseconds rounds up to just that.
        let ticks = scale(SECOND, (1.0 - 16.0 * f64::EPSILON) / rate).min(LONGEST);
        Self { ticks, largest_cost: u64::try_from(LONGEST / ticks).unwrap_or(u64::MAX) }
    }

    #[inline(always)]
    pub fn time_for(self, cost: u64) -> Ticks {
        Ticks::from(cost.min(self.largest_cost)) * self.ticks
    }

    /// The whole cost that fits in a span.
    pub fn cost_in(self, span: Ticks) -> u64 {
        u64::try_from(span.max(0) / self.ticks).unwrap_or(u64::MAX)
    }

    pub fn exact_cost_in(self, span: Ticks) -> f64 {
        span as f64 / self.ticks as f64
    }

    /// How many times longer a cost takes at this rate than at the other.
    pub fn ratio_to(self, other: Self) -> f64 {
        self.ticks as f64 / other.ticks as f64
    }
}
