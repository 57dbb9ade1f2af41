//! The link's clock: when the next item may start.

use crate::units::time::{FixedNanos, NANOSECOND, nanos, scale, times};
use crate::{Link, Rate, Time};

pub(super) struct LinkClock {
    pace: FixedNanos,
    /// In nanoseconds.
    catch_up: u64,
    latest: Time,
    /// When the next item may start, and that on the caller's clock.
    next: FixedNanos,
    next_time: Time,
    /// While the link idles, since when. `next` is then when it goes on if nothing else happens.
    idle_since: Option<FixedNanos>,
}

impl LinkClock {
    pub fn new(link: &Link) -> Self {
        Self {
            pace: link.rate.time_per_unit(),
            catch_up: nanos(link.catch_up),
            latest: Time::ZERO,
            next: FixedNanos::MAX,
            next_time: Time::MAX,
            idle_since: Some(0),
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

    #[inline]
    pub fn idle(&mut self, until: FixedNanos) {
        self.idle_since.get_or_insert(self.next);
        self.set_next(until);
    }

    /// When the next item starts, for a caller that asks at `now`; or else when to ask again.
    #[inline]
    pub fn next_start(&mut self, now: Time) -> Result<(FixedNanos, Time), Time> {
        let late = now.as_nanos().checked_sub(self.next_time.as_nanos()).ok_or(self.next_time)?;
        if late > self.catch_up {
            self.set_next(self.oldest_start(now.fixed()));
        }
        Ok((self.next, self.next_time))
    }

    /// Occupies the link from the [next start](Self::next_start), and returns when it is free again.
    #[inline]
    pub fn transmit(&mut self, size: u32) -> (FixedNanos, Time) {
        self.idle_since = None;
        // Neither sum can overflow, unless a unit takes over a second or the clock is half spent.
        if (self.pace >> 94 | self.next >> 127) == 0 {
            self.next += self.pace * u128::from(size);
            self.next_time = Time::from_nanos(((self.next + (NANOSECOND - 1)) >> 64) as u64);
        } else {
            self.transmit_saturating(size);
        }
        (self.next, self.next_time)
    }

    /// When the item that was sent last ends.
    pub fn free(&self) -> FixedNanos {
        self.idle_since.unwrap_or(self.next)
    }

    /// Whether the link idles at `now`, and nothing has come due.
    #[inline]
    pub fn is_vacant(&self, now: Time) -> bool {
        self.idle_since.is_some_and(|since| since <= now.fixed()) && self.next_time > now
    }

    /// Occupies the link while it [is vacant](Self::is_vacant). It idles again afterwards, unless an item is due by then.
    #[inline]
    pub fn transmit_while_idle(&mut self, start: FixedNanos, size: u32) {
        let end = start.saturating_add(times(self.pace, size.into()));
        self.idle_since = Some(end);
        if self.next < end {
            self.set_next(end);
        }
    }

    #[inline(never)]
    fn transmit_saturating(&mut self, size: u32) {
        self.set_next(self.next.saturating_add(times(self.pace, size.into())));
    }

    /// Time that has passed is not given back.
    pub fn correct(&mut self, now: FixedNanos, extra: i64) {
        let time = times(self.pace, extra.unsigned_abs());
        let oldest = self.oldest_start(now);
        self.move_free(|free| match extra > 0 {
            true => free.max(oldest).saturating_add(time),
            false => free.saturating_sub(time).max(free.min(now)),
        });
    }

    /// What is left of the item in transmission goes at the new rate.
    pub fn set_rate(&mut self, now: FixedNanos, rate: Rate) {
        let (new, old) = (rate.time_per_unit(), self.pace);
        self.pace = new;
        self.move_free(|free| {
            free.checked_sub(now).map_or(free, |left| now.saturating_add(scale(left, new, old)))
        });
    }

    /// How far back a caller may catch up. Its clock has whole nanoseconds, so even a punctual one
    /// catches up by a fraction.
    #[inline]
    fn oldest_start(&self, now: FixedNanos) -> FixedNanos {
        now.saturating_sub(Time::from_nanos(self.catch_up).fixed() + (NANOSECOND - 1))
    }

    /// Changes when the item that was sent last ends. The link idles only if nothing waits.
    fn move_free(&mut self, change: impl FnOnce(FixedNanos) -> FixedNanos) {
        match &mut self.idle_since {
            Some(since) => *since = change(*since),
            None => self.set_next(change(self.next)),
        }
    }

    #[inline]
    fn set_next(&mut self, next: FixedNanos) {
        (self.next, self.next_time) = (next, Time::ceil(next));
    }
}
