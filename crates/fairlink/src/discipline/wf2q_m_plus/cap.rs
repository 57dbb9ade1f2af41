//! The real-time half of `wf2q-m+`: when a class's cap lets it send.

use crate::units::time::{FixedNanos, scale, times};
use crate::{Link, Rate, Time};

const PHASE_BITS: u32 = 24;

/// 2³² divided by the golden ratio. Its multiples spread evenly however many of them are taken.
const GOLDEN: u32 = 0x9E37_79B9;

/// `d + u`: how many largest items a class may be ahead of its cap and still send.
///
/// The depth `d` covers the wait at each level above. The phase `u` in [0, 1) differs from class
/// to class, so that the subscribers of one plan do not all come off their caps at one instant.
#[derive(Clone, Copy)]
pub(super) struct Lead(u32);

impl Lead {
    pub fn new(depth: u32, serial: u32) -> Self {
        Self(serial.wrapping_mul(GOLDEN) >> (32 - PHASE_BITS)).at_depth(depth)
    }

    pub fn at_depth(self, depth: u32) -> Self {
        Self(depth << PHASE_BITS | self.0 & ((1 << PHASE_BITS) - 1))
    }

    pub fn depth(self) -> u32 {
        self.0 >> PHASE_BITS
    }
}

/// The largest item: L, and L/C.
#[derive(Clone, Copy)]
pub(super) struct Largest {
    pub size: u32,
    pub time: FixedNanos,
    /// L/C, and the link's slack.
    pub early: FixedNanos,
}

impl Largest {
    pub fn of(link: &Link) -> Self {
        let time = times(link.rate.time_per_unit(), link.max_size.into());
        Self { size: link.max_size, time, early: time.saturating_add((Time::ZERO + link.slack).fixed()) }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Cap {
    /// 1/P, or zero for no cap.
    pace: FixedNanos,
    /// When what the class has sent is paid for, at the rate of its cap.
    paid: FixedNanos,
}

impl Cap {
    pub fn new(rate: Option<Rate>) -> Self {
        Self { pace: rate.map_or(0, Rate::time_per_unit), paid: 0 }
    }

    #[inline]
    pub fn applies(&self) -> bool {
        self.pace != 0
    }

    /// `paid − (d + u)·L/P − L/C`
    #[inline]
    pub fn release(&self, lead: Lead, largest: Largest) -> FixedNanos {
        let ahead = times((self.pace >> PHASE_BITS) + 1, u64::from(lead.0) * u64::from(largest.size));
        self.paid.saturating_sub(ahead).saturating_sub(largest.early)
    }

    /// Whether its release is after `at`.
    #[inline]
    pub fn holds(&self, at: FixedNanos, lead: Lead, largest: Largest) -> bool {
        self.paid > at && self.applies() && self.release(lead, largest) > at
    }

    pub fn is_unpaid(&self, now: FixedNanos) -> bool {
        self.applies() && self.paid > now
    }

    /// The same cap, paid `size/P` sooner.
    #[inline]
    pub fn sooner_by(self, size: u64) -> Self {
        Self { paid: self.paid.saturating_sub(times(self.pace, size)), ..self }
    }

    /// An idle class saves up nothing.
    #[inline]
    pub fn begin_backlog(&mut self, now: FixedNanos) {
        self.paid = self.paid.max(now);
    }

    /// `paid = max(paid, now − n·L/C − 2(d−1)·L/P) + size/P`
    ///
    /// A class that was kept waiting may catch up: by one item of each of the `n` busy leaves, and
    /// by two of its own for each level above, since a parent's turns come unevenly.
    #[inline]
    pub fn charge(&mut self, now: FixedNanos, size: u32, busy: u32, lead: Lead, largest: Largest) {
        let levels = times(self.pace, 2 * u64::from(lead.depth() - 1) * u64::from(largest.size));
        let oldest = now.saturating_sub(times(largest.time, busy.into())).saturating_sub(levels);
        self.paid = self.paid.max(oldest).saturating_add(times(self.pace, size.into()));
    }

    pub fn correct(&mut self, now: FixedNanos, extra: i64) {
        let time = times(self.pace, extra.unsigned_abs());
        self.paid =
            if extra > 0 { self.paid.max(now).saturating_add(time) } else { self.paid.saturating_sub(time) };
    }

    /// A debt stays the same amount of cost. A credit grows neither in cost nor in time.
    /// A class with no cap has neither.
    pub fn set_rate(&mut self, now: FixedNanos, rate: Option<Rate>) {
        let old = core::mem::replace(&mut self.pace, rate.map_or(0, Rate::time_per_unit));
        self.paid = if old == 0 || self.pace == 0 {
            now
        } else if self.paid > now {
            now.saturating_add(scale(self.paid - now, self.pace, old))
        } else {
            now - scale(now - self.paid, self.pace.min(old), old)
        };
    }
}
