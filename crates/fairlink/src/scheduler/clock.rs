//! The link's clock: when the next item may start.
//!
//! The link is either *busy*, sending items back to back, or *idle*, because nothing is queued or all
//! that is queued is throttled. A late caller may make up for busy time that it missed, up to
//! [`Link::catch_up`]. Idle time is never made up for.

use crate::units::time::{FixedNanos, NANOSECOND, nanos, scale, times, whole_nanos};
use crate::{Link, Rate, Time};

/// An instant, both exact and as the caller sees it.
#[derive(Clone, Copy)]
pub(super) struct Instant {
    pub exact: FixedNanos,
    /// Rounded up to a whole nanosecond.
    pub time: Time,
}

impl Instant {
    /// An instant in the first half of the clock's range, which can be rounded up with no check.
    #[inline(always)]
    fn early(exact: FixedNanos) -> Self {
        Self { exact, time: Time::from_nanos(whole_nanos(exact + (NANOSECOND - 1))) }
    }
}

/// The link's clock during a run of items that go back to back. It has no checks for overflow, or for a late caller.
#[derive(Clone, Copy)]
pub(super) struct RunClock {
    time_per_unit: FixedNanos,
    next: FixedNanos,
    /// The latest time at which an item may start, in nanoseconds.
    until: u64,
    /// The size of the last item that was sent, if one was.
    last_size: Option<u32>,
}

impl RunClock {
    /// When the next item starts, unless that is too late.
    #[inline(always)]
    pub fn next_start(&self) -> Option<FixedNanos> {
        (self.next <= Time::from_nanos(self.until).fixed()).then_some(self.next)
    }

    /// Occupies the link with an item, and returns when that starts and when it ends.
    #[inline(always)]
    pub fn transmit(&mut self, size: u32) -> (Instant, Instant) {
        let start = self.next;
        self.next += self.time_per_unit * u128::from(size);
        self.last_size = Some(size);
        (Instant::early(start), Instant::early(self.next))
    }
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

    /// The latest time that the caller has given.
    #[inline]
    pub fn latest(&self) -> Time {
        self.latest
    }

    /// The earliest time at which a caller can get the next item.
    #[inline]
    pub fn next_time(&self) -> Time {
        self.next_time
    }

    /// When the next item starts, for a caller that is on time.
    #[inline]
    pub fn next_instant(&self) -> Instant {
        Instant { exact: self.next, time: self.next_time }
    }

    /// When the next item starts, for a caller that asks at `now`, which is not before [`next_time`](Self::next_time).
    #[inline]
    pub fn start_for(&mut self, now: Time) -> Instant {
        if now.as_nanos() - self.next_time.as_nanos() > self.catch_up {
            self.set_next(self.oldest_start(now.fixed()));
        }
        self.next_instant()
    }

    /// Occupies the link from the [next start](Self::start_for), and returns when it is free again.
    #[inline]
    pub fn transmit(&mut self, size: u32) -> Instant {
        self.idle_since = None;
        if self.cannot_overflow() {
            let end = Instant::early(self.next + self.time_per_unit * u128::from(size));
            self.next = end.exact;
            self.next_time = end.time;
        } else {
            self.transmit_saturating(size);
        }
        self.next_instant()
    }

    /// Whether an item's end can be worked out with plain arithmetic. It can while a unit takes under 2³⁰ ns (about a
    /// second) and the clock is in the first half of its range. One test covers both.
    #[inline]
    fn cannot_overflow(&self) -> bool {
        (self.time_per_unit >> 94 | self.next >> 127) == 0
    }

    /// The clock for items that go from the [next start](Self::start_for) on and start by `until`, unless it could overflow.
    #[inline]
    pub fn begin_run(&self, until: Time) -> Option<RunClock> {
        let Self { time_per_unit, next, .. } = *self;
        let until = until.as_nanos().min(1 << 63);
        self.cannot_overflow().then_some(RunClock { time_per_unit, next, until, last_size: None })
    }

    /// Takes in what a run has sent. The caller's time moves on to its last decision: that for its last item, or the
    /// one after that if it `has_picked` again.
    #[inline]
    pub fn end_run(&mut self, run: RunClock, has_picked: bool) {
        let Some(last_size) = run.last_size else { return };
        self.idle_since = None;
        self.set_next(run.next);
        let before_next = if has_picked { 0 } else { self.time_per_unit * u128::from(last_size) };
        self.observe(Time::ceil(run.next - before_next));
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
