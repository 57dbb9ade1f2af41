//! A private link of one rate, which is what a cap, a guarantee and the link itself are held against.

use fairlink::Rate;

/// It counts bytes from the start of its busy period, so no rounding piles up.
#[derive(Clone, Copy)]
pub(crate) struct Meter {
    /// Nanoseconds a byte.
    pub pace: f64,
    since: u64,
    bytes: u64,
}

impl Meter {
    pub fn new(rate: Rate) -> Self {
        Self { pace: 1e9 / rate.as_per_second(), since: 0, bytes: 0 }
    }

    /// How long after `time` it will have sent all that it was given. Negative if it already has.
    #[inline]
    pub fn ahead(&self, time: u64) -> f64 {
        self.bytes as i64 as f64 * self.pace - time.wrapping_sub(self.since) as i64 as f64
    }

    #[inline]
    pub fn add(&mut self, time: u64, size: u32) {
        if self.ahead(time) <= 0.0 {
            (self.since, self.bytes) = (time, 0);
        }
        self.bytes += u64::from(size);
    }

    /// A time by which it has surely sent all that it was given.
    pub fn idle_from(&self) -> u64 {
        self.since.saturating_add(self.ahead(self.since).ceil() as u64)
    }
}
