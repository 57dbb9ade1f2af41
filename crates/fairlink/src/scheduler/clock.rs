//! The link's clock: when the next item may start.
//!
//! The link is either *busy*, sending items back to back, or *idle*, because nothing is queued or all
//! that is queued is throttled. A late caller may make up for busy time that it missed, up to
//! [`Link::catch_up`]. Idle time is never made up for.

use crate::units::time::{FixedNanos, NANOSECOND, nanos, scale, times};
use crate::{Link, Rate, Time};

/// An instant, both exact and as the caller sees it.
#[derive(Clone, Copy)]
pub(super) struct Instant {
    pub exact: FixedNanos,
    /// Rounded up to a whole nanosecond.
    pub time: Time,
}

pub(super) struct LinkClock {
    time_per_unit: FixedNanos,
    /// [`Link::catch_up`], in nanoseconds.
    catch_up: u64,
    /// The latest time that the caller has given.
    latest: Time,
    /// When the next item may start. On an idle link, that is when a throttled class is released, if ever.
    next: FixedNanos,
    /// `next`, rounded up to the caller's whole nanoseconds.
    next_time: Time,
    /// When the idle period began, or `None` if the link is busy.
    idle_since: Option<FixedNanos>,
}

impl LinkClock {
    pub fn new(link: &Link) -> Self {
        Self {
            time_per_unit: link.rate.time_per_unit(),
            catch_up: nanos(link.catch_up),
            latest: Time::ZERO,
            next: FixedNanos::MAX,
            next_time: Time::MAX,
            idle_since: Some(0),
        }
    }

    /// Records the caller's time, and returns it. A time that goes back counts as the latest one given.
    #[inline]
    pub fn observe(&mut self, now: Time) -> Time {
        self.latest = self.latest.max(now);
        self.latest
    }

    /// Ends the idle period, if any, because something has happened at `now` that may let an item go.
    /// Returns the earliest that an item arriving now can start.
    #[inline]
    pub fn wake(&mut self, now: FixedNanos) -> FixedNanos {
        if let Some(since) = self.idle_since.take() {
            self.set_next(since.max(now.min(self.next)));
        }
        self.next.max(now)
    }

    /// Whether the link was idle before `now`.
    #[inline]
    pub fn has_idled(&self, now: Time) -> bool {
        self.idle_since.is_some_and(|since| Time::ceil(since) < now)
    }

    /// Leaves the link idle from the end of the last item until this time, unless it is woken sooner.
    #[inline]
    pub fn idle(&mut self, until: FixedNanos) {
        self.idle_since.get_or_insert(self.next);
        self.set_next(until);
    }

    /// When the next item starts, for a caller that asks at `now`; or else when to ask again.
    #[inline]
    pub fn next_start(&mut self, now: Time) -> Result<Instant, Time> {
        let Some(late) = now.as_nanos().checked_sub(self.next_time.as_nanos()) else {
            return Err(self.next_time);
        };
        if late > self.catch_up {
            self.set_next(self.oldest_start(now.fixed()));
        }
        Ok(Instant { exact: self.next, time: self.next_time })
    }

    /// Occupies the link from the [next start](Self::next_start), and returns when it is free again.
    #[inline]
    pub fn transmit(&mut self, size: u32) -> Instant {
        self.idle_since = None;
        // Plain arithmetic cannot overflow while a unit takes under 2³⁰ ns (about a second) and the clock is
        // in the first half of its range. One test covers both.
        if (self.time_per_unit >> 94 | self.next >> 127) == 0 {
            self.next += self.time_per_unit * u128::from(size);
            self.next_time = Time::from_nanos(((self.next + (NANOSECOND - 1)) >> 64) as u64);
        } else {
            self.transmit_saturating(size);
        }
        Instant { exact: self.next, time: self.next_time }
    }

    /// When the item that was sent last ends.
    pub fn free(&self) -> FixedNanos {
        self.idle_since.unwrap_or(self.next)
    }

    /// Whether the link idles at `now`, and nothing has come due.
    #[inline]
    pub fn is_idle(&self, now: Time) -> bool {
        self.idle_since.is_some_and(|since| since <= now.fixed()) && self.next_time > now
    }

    /// Occupies the link while it [is idle](Self::is_idle). It idles again afterwards, unless an item is due
    /// by then.
    #[inline]
    pub fn transmit_while_idle(&mut self, start: FixedNanos, size: u32) {
        let end = start.saturating_add(times(self.time_per_unit, size.into()));
        self.idle_since = Some(end);
        if self.next < end {
            self.set_next(end);
        }
    }

    #[inline(never)]
    fn transmit_saturating(&mut self, size: u32) {
        self.set_next(self.next.saturating_add(times(self.time_per_unit, size.into())));
    }

    /// Charges the link `extra` more units, or refunds it if that is negative. A refund never moves the
    /// end of the last item into the past.
    pub fn correct(&mut self, now: FixedNanos, extra: i64) {
        let time = times(self.time_per_unit, extra.unsigned_abs());
        let oldest = self.oldest_start(now);
        if extra > 0 {
            self.move_free(|free| free.max(oldest).saturating_add(time));
        } else {
            self.move_free(|free| free.saturating_sub(time).max(free.min(now)));
        }
    }

    /// Changes the link's rate. What is left of the item in transmission goes at the new rate.
    pub fn set_rate(&mut self, now: FixedNanos, rate: Rate) {
        let old = self.time_per_unit;
        let new = rate.time_per_unit();
        self.time_per_unit = new;
        self.move_free(|free| match free.checked_sub(now) {
            Some(left) => now.saturating_add(scale(left, new, old)),
            None => free,
        });
    }

    /// The earliest start that a caller who asks at `now` may catch up to. Its clock has whole nanoseconds,
    /// so even a punctual one catches up by a fraction.
    #[inline]
    fn oldest_start(&self, now: FixedNanos) -> FixedNanos {
        now.saturating_sub(Time::from_nanos(self.catch_up).fixed() + (NANOSECOND - 1))
    }

    /// Changes when the item that was sent last ends. If items wait, the caller must have woken the link.
    fn move_free(&mut self, change: impl FnOnce(FixedNanos) -> FixedNanos) {
        match &mut self.idle_since {
            Some(since) => *since = change(*since),
            None => self.set_next(change(self.next)),
        }
    }

    #[inline]
    fn set_next(&mut self, next: FixedNanos) {
        self.next = next;
        self.next_time = Time::ceil(next);
    }
}
