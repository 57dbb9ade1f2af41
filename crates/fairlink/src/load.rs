//! What waits, and whether that fits a [`Buffer`].

use crate::Buffer;
use crate::units::time::nanos;

/// An amount of waiting work.
#[derive(Clone, Copy, Default)]
pub(crate) struct Load {
    pub items: u64,
    pub size: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Measure {
    Size,
    Items,
    Nanoseconds,
}

/// A [`Buffer`] as a number and what it counts, which packs more tightly.
pub(crate) fn limit(buffer: Buffer) -> (u64, Measure) {
    match buffer {
        Buffer::Unlimited => (u64::MAX, Measure::Size),
        Buffer::Size(size) => (size, Measure::Size),
        Buffer::Items(items) => (items, Measure::Items),
        Buffer::Time(time) => (nanos(time), Measure::Nanoseconds),
    }
}

impl Load {
    #[inline]
    pub fn with(self, size: u32) -> Self {
        Self { items: self.items + 1, size: self.size + u64::from(size) }
    }

    /// What a limit of this kind counts.
    #[inline]
    pub fn by(self, measure: Measure) -> u64 {
        if measure == Measure::Items { self.items } else { self.size }
    }

    /// `rate`, in units a second, turns a time into a size.
    #[inline]
    pub fn exceeds(self, (limit, measure): (u64, Measure), rate: impl FnOnce() -> f64) -> bool {
        match measure {
            Measure::Nanoseconds => self.items > 1 && self.size as f64 > limit as f64 * 1e-9 * rate() + 0.5,
            _ => self.by(measure) > limit,
        }
    }
}
