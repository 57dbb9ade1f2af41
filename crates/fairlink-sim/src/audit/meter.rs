//! A private link of one rate, against which a cap, a guarantee or the link itself is measured.

use fairlink::Rate;

/// A fluid queue that drains at a fixed rate. It counts bytes from the start of its busy period, so no
/// rounding piles up.
#[derive(Clone, Copy)]
pub(crate) struct Meter {
    pub nanos_per_byte: f64,
    /// When its busy period began, and what it has been given since.
    since: u64,
    bytes: u64,
}

impl Meter {
    pub fn new(rate: Rate) -> Self {
        Self::of_part(rate, 1.0)
    }

    /// One that drains at this part of a rate.
    pub fn of_part(rate: Rate, part: f64) -> Self {
        Self { nanos_per_byte: 1e9 / (rate.as_per_second() * part), since: 0, bytes: 0 }
    }

    /// How long after `time` it will have sent all that it was given. Negative if it already has.
    #[inline]
    pub fn ahead(&self, time: u64) -> f64 {
        // By way of `i64`, which converts to a float in one instruction, and lets `time` lie before `since`.
        self.bytes as i64 as f64 * self.nanos_per_byte - time.wrapping_sub(self.since) as i64 as f64
    }

    /// Gives it a packet at `time`.
    #[inline]
    pub fn add(&mut self, time: u64, size: u32) {
        if self.ahead(time) <= 0.0 {
            self.since = time;
            self.bytes = 0;
        }
        self.bytes += u64::from(size);
    }

    /// A time by which it has surely sent all that it was given.
    pub fn idle_from(&self) -> u64 {
        self.since.saturating_add(self.ahead(self.since).ceil() as u64)
    }
}
