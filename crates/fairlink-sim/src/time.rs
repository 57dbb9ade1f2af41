//! The sources' clock, which keeps fractions of a nanosecond.

use std::time::Duration;

use fairlink::Rate;

use crate::traffic::END_OF_TIME;

/// A time in units of 2⁻⁶⁴ ns, so that gaps that are not whole nanoseconds add up without drift.
///
/// The scheduler's clock has the same format, but that is private to the library.
pub(crate) type FixedNanos = u128;

const ONE_NANOSECOND: FixedNanos = 1 << 64;

#[inline]
pub(crate) fn from_nanos(nanos: u64) -> FixedNanos {
    FixedNanos::from(nanos) << 64
}

/// A duration, cut off at [`END_OF_TIME`].
#[inline]
pub(crate) fn from_duration(time: Duration) -> FixedNanos {
    time.as_nanos().min(END_OF_TIME.into()) << 64
}

#[inline]
pub(crate) fn nearest_nanosecond(time: FixedNanos) -> u64 {
    (time.saturating_add(ONE_NANOSECOND / 2) >> 64) as u64
}

pub(crate) fn time_per_byte(rate: Rate) -> FixedNanos {
    (1e9 / rate.as_per_second() * ONE_NANOSECOND as f64) as FixedNanos
}
