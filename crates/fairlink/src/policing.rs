//! Ways to hold traffic to a rate *before* it reaches a [`Scheduler`](crate::Scheduler).
//!
//! A [cap](crate::Class::cap) usually does better: it loses nothing that fits the buffer, and needs no
//! second queue. Use these with a discipline that has no caps, or to limit a class's average rate
//! while its cap limits the peak.
//!
//! ```
//! use fairlink::{Rate, Time, policing::Policer};
//!
//! let mut policer = Policer::token_bucket(Rate::per_second(1000)?, 3000);
//! let passed = (0..5).filter(|_| policer.admit(Time::ZERO, 1000)).count();
//! assert_eq!(passed, 3);
//! assert!(policer.admit(Time::from_nanos(1_000_000_000), 1000));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::fmt;

use crate::load::{Load, limit};
use crate::units::time::{FixedNanos, NANOSECOND, scale, times};
use crate::{Buffer, Rate, Time};

/// The state of the generic cell rate algorithm (GCRA): a clock that each item moves on by the time that it
/// takes at a rate.
#[derive(Clone, Debug)]
struct Meter {
    time_per_unit: FixedNanos,
    /// The theoretical arrival time: when all that has passed would have drained at the rate.
    tat: FixedNanos,
}

impl Meter {
    fn new(rate: Rate) -> Self {
        Self { time_per_unit: rate.time_per_unit(), tat: 0 }
    }

    fn time_for(&self, size: u64) -> FixedNanos {
        times(self.time_per_unit, size)
    }

    /// What the theoretical arrival time would be after an item that comes at `now`.
    fn tat_after(&self, now: Time, size: u32) -> FixedNanos {
        self.tat.max(now.fixed()).saturating_add(self.time_for(size.into()))
    }

    fn charge(&mut self, now: Time, size: u32) {
        self.tat = self.tat_after(now, size);
    }

    /// When an item that came at `arrival` may go, once all before it have been charged.
    fn release_time(&self, arrival: Time) -> Time {
        Time::ceil(self.tat).max(arrival)
    }
}

#[derive(Clone, Debug)]
struct Bucket {
    meter: Meter,
    /// `None` for a leaky bucket.
    depth: Option<u64>,
}

impl Bucket {
    /// Callers' clocks have whole nanoseconds, so an item may be up to one early.
    fn conforms(&self, now: Time, size: u32) -> bool {
        let room = self.meter.time_for(self.depth.unwrap_or(size.into()));
        self.meter.tat_after(now, size) < now.fixed().saturating_add(room).saturating_add(NANOSECOND)
    }
}

/// Passes or refuses each item at once, and holds none.
#[derive(Clone, Debug)]
#[must_use]
pub struct Policer {
    buckets: Vec<Bucket>,
}

impl Policer {
    /// Passes at most `depth + rate·t` in any time `t`. It starts full, and never passes an item
    /// that is larger than `depth`.
    pub fn token_bucket(rate: Rate, depth: u64) -> Self {
        Self { buckets: alloc::vec![Bucket { meter: Meter::new(rate), depth: Some(depth) }] }
    }

    /// Allows no burst at all: it passes an item only when the one before has drained at `rate`.
    pub fn leaky_bucket(rate: Rate) -> Self {
        Self { buckets: alloc::vec![Bucket { meter: Meter::new(rate), depth: None }] }
    }

    /// This policer and another, in series. An item must pass both, and one that either refuses costs neither.
    pub fn then(mut self, next: Self) -> Self {
        self.buckets.extend(next.buckets);
        self
    }

    /// Whether [`admit`](Self::admit) would pass this item.
    pub fn conforms(&self, now: Time, size: u32) -> bool {
        self.buckets.iter().all(|bucket| bucket.conforms(now, size))
    }

    /// Whether this item passes. If so, it is charged.
    #[must_use = "an item that is refused is to be dropped"]
    pub fn admit(&mut self, now: Time, size: u32) -> bool {
        if !self.conforms(now, size) {
            return false;
        }
        for bucket in &mut self.buckets {
            bucket.meter.charge(now, size);
        }
        true
    }
}

/// An item in a [`Regulator`].
struct Held<T> {
    arrival: Time,
    size: u32,
    item: T,
}

/// A leaky bucket with a buffer: it holds each item until the one before has drained at its rate.
///
/// The scheduler behind it may bunch the items up again, so what leaves the link is not so even.
pub struct Regulator<T> {
    /// Charged for each item as it is let out. It gives the first item's release.
    released: Meter,
    /// Charged for each item as it is taken in. It gives the release of the next to arrive.
    accepted: Meter,
    rate: Rate,
    buffer: Buffer,
    held: VecDeque<Held<T>>,
    held_size: u64,
}

impl<T> Regulator<T> {
    /// A regulator of this rate. A [`Buffer::Time`] is at that rate.
    pub fn new(rate: Rate, buffer: Buffer) -> Self {
        let meter = Meter::new(rate);
        Self { released: meter.clone(), accepted: meter, rate, buffer, held: VecDeque::new(), held_size: 0 }
    }

    /// Takes an item in, and returns when it will be let out.
    ///
    /// # Errors
    /// Gives the item back if the buffer is full.
    pub fn push(&mut self, now: Time, size: u32, item: T) -> Result<Time, T> {
        let load = Load { items: self.held.len() as u64, size: self.held_size };
        if load.with(size).exceeds(limit(self.buffer), || self.rate.as_per_second()) {
            return Err(item);
        }
        let release = self.accepted.release_time(now);
        self.accepted.charge(now, size);
        self.held.push_back(Held { arrival: now, size, item });
        self.held_size += u64::from(size);
        Ok(release)
    }

    /// When the first item is let out, if any is held.
    pub fn next_release(&self) -> Option<Time> {
        self.held.front().map(|first| self.released.release_time(first.arrival))
    }

    /// The first item, if its time has come.
    pub fn pop(&mut self, now: Time) -> Option<T> {
        if self.next_release()? > now {
            return None;
        }
        let first = self.held.pop_front()?;
        self.released.charge(first.arrival, first.size);
        self.held_size -= u64::from(first.size);
        Some(first.item)
    }

    /// Takes back the item that came last, at no charge.
    pub fn pop_newest(&mut self) -> Option<T> {
        let newest = self.held.pop_back()?;
        self.accepted.tat = self.accepted.tat.saturating_sub(self.accepted.time_for(newest.size.into()));
        self.held_size -= u64::from(newest.size);
        Some(newest.item)
    }

    /// Changes its rate and its buffer. The items that it holds are kept, even if the new buffer has no
    /// room for them, and go at the new rate.
    pub fn update(&mut self, now: Time, rate: Rate, buffer: Buffer) {
        self.buffer = buffer;
        if rate == self.rate {
            return;
        }
        self.rate = rate;
        // What is left of the item that was let out last drains at the new rate.
        let left = self.released.tat.saturating_sub(now.fixed());
        let left = scale(left, rate.time_per_unit(), self.released.time_per_unit);
        self.released = Meter { tat: now.fixed().saturating_add(left), ..Meter::new(rate) };
        let tat = self.released.tat.saturating_add(self.released.time_for(self.held_size));
        self.accepted = Meter { tat, ..Meter::new(rate) };
    }
}

impl<T> fmt::Debug for Regulator<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Regulator").field("held", &self.held.len()).finish_non_exhaustive()
    }
}
