//! The link's clock: when the next item may start.

use crate::time::{Fine, NANOSECOND, nanos, scale, times};
use crate::{Link, Rate, Time};

pub(super) struct LinkClock {
    pace: Fine,
    /// How far before the caller's time an item may start. The caller's clock has whole
    /// nanoseconds, so even a punctual one is late by a fraction.
    grace: Fine,
    latest: Time,
    /// When the item that was sent last ends.
    free: Fine,
    /// While the link idles, when it may go on if nothing else happens; otherwise zero.
    idle_until: Fine,
}

impl LinkClock {
    pub fn new(link: &Link) -> Self {
        Self {
            pace: link.rate.pace(),
            grace: Time::from_nanos(nanos(link.catch_up)).fine() + (NANOSECOND - 1),
            latest: Time::ZERO,
            free: 0,
            idle_until: Fine::MAX,
        }
    }

    /// The caller's time, which is not allowed to go back.
    #[inline]
    pub fn observe(&mut self, now: Time) -> Time {
        self.latest = self.latest.max(now);
        self.latest
    }

    /// Something has happened at `now` that may let an item go. The idle time before it is lost.
    /// Returns the earliest that an item arriving now can start.
    #[inline]
    pub fn wake(&mut self, now: Fine) -> Fine {
        self.free = self.free.max(now.min(core::mem::take(&mut self.idle_until)));
        self.free.max(now)
    }

    #[inline]
    pub fn idle(&mut self, until: Fine) {
        self.idle_until = until;
    }

    /// When the next item would start, for a caller that asks at `now`.
    #[inline]
    pub fn next_start(&self, now: Fine) -> Fine {
        self.free.max(self.idle_until).max(now.saturating_sub(self.grace))
    }

    /// Occupies the link, and returns when it is free again.
    #[inline]
    pub fn transmit(&mut self, start: Fine, size: u32) -> Fine {
        self.idle_until = 0;
        self.free = start.saturating_add(times(self.pace, size.into()));
        self.free
    }

    /// Time that has passed is not given back.
    pub fn correct(&mut self, now: Fine, extra: i64) {
        let time = times(self.pace, extra.unsigned_abs());
        self.free = if extra > 0 {
            self.free.max(now.saturating_sub(self.grace)).saturating_add(time)
        } else {
            self.free.saturating_sub(time).max(self.free.min(now))
        };
    }

    /// What is left of the item in transmission goes at the new rate.
    pub fn set_rate(&mut self, now: Fine, rate: Rate) {
        let old = core::mem::replace(&mut self.pace, rate.pace());
        if self.free > now {
            self.free = now.saturating_add(scale(self.free - now, self.pace, old));
        }
    }
}
