//! Amounts of queued work, and the test of whether one fits a [`Buffer`].

use core::time::Duration;

use crate::Buffer;
use crate::units::time::nanos;

/// An amount of queued work: a number of items, and the sum of their sizes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Load {
    pub items: u64,
    pub size: u64,
}

/// What a [`Limit`] counts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Measure {
    Size,
    Items,
    Nanoseconds,
}

/// A [`Buffer`] as a number and its unit. It is packed, since each class has one.
#[derive(Clone, Copy)]
#[repr(C, packed)]
pub(crate) struct Limit {
    pub amount: u64,
    pub measure: Measure,
}

/// The limit that a buffer sets.
pub(crate) fn limit(buffer: Buffer) -> Limit {
    match buffer {
        Buffer::Unlimited => Limit { amount: u64::MAX, measure: Measure::Size },
        Buffer::Size(size) => Limit { amount: size, measure: Measure::Size },
        Buffer::Items(items) => Limit { amount: items, measure: Measure::Items },
        Buffer::Time(time) => Limit { amount: nanos(time), measure: Measure::Nanoseconds },
    }
}

impl Limit {
    /// The buffer that sets this limit.
    pub fn buffer(self) -> Buffer {
        match self.measure {
            Measure::Size if self.amount == u64::MAX => Buffer::Unlimited,
            Measure::Size => Buffer::Size(self.amount),
            Measure::Items => Buffer::Items(self.amount),
            Measure::Nanoseconds => Buffer::Time(Duration::from_nanos(self.amount)),
        }
    }

    /// The most that fits, in items or in size. `rate`, in units a second, turns a time into a size.
    pub fn at_rate(self, rate: f64) -> u64 {
        match self.measure {
            Measure::Nanoseconds => (self.amount as f64 * 1e-9 * rate + 0.5) as u64,
            Measure::Size | Measure::Items => self.amount,
        }
    }
}

impl Load {
    /// This load with one more item, of this size.
    #[inline]
    pub fn with(self, size: u32) -> Self {
        Self { items: self.items + 1, size: self.size + u64::from(size) }
    }

    /// The part of the load that a limit of this measure counts. A limit in time counts size.
    #[inline]
    pub fn by(self, measure: Measure) -> u64 {
        if measure == Measure::Items { self.items } else { self.size }
    }

    /// Whether the load is over the limit.
    ///
    /// `rate`, in units a second, turns a limit in time into a size. Such a limit always has room for one item.
    #[inline]
    pub fn exceeds(self, limit: Limit, rate: impl FnOnce() -> f64) -> bool {
        match limit.measure {
            Measure::Nanoseconds => {
                self.items > 1 && self.size as f64 > limit.amount as f64 * 1e-9 * rate() + 0.5
            }
            Measure::Size | Measure::Items => self.by(limit.measure) > limit.amount,
        }
    }
}
