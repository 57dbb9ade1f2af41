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
use crate::units::time::{FixedNanos, NANOSECOND, times};
use crate::{Buffer, Rate, Time};

/// A private link. Clocks have whole nanoseconds, so an item may be up to one early.
#[derive(Clone, Debug)]
struct Meter {
    pace: FixedNanos,
    /// When all that has passed is paid for.
    paid: FixedNanos,
}

impl Meter {
    fn new(rate: Rate) -> Self {
        Self { pace: rate.time_per_unit(), paid: 0 }
    }

    fn paid_after(&self, now: Time, size: u32) -> FixedNanos {
        self.paid.max(now.fixed()).saturating_add(times(self.pace, size.into()))
    }
}

#[derive(Clone, Debug)]
struct Bucket {
    meter: Meter,
    /// `None` for a leaky bucket.
    depth: Option<u64>,
}

impl Bucket {
    fn conforms(&self, now: Time, size: u32) -> bool {
        let room = times(self.meter.pace, self.depth.unwrap_or(size.into()));
        self.meter.paid_after(now, size) < now.fixed().saturating_add(room).saturating_add(NANOSECOND)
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

    /// The two in series. An item must pass both, and one that either refuses costs neither.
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
        let passes = self.conforms(now, size);
        for bucket in self.buckets.iter_mut().filter(|_| passes) {
            bucket.meter.paid = bucket.meter.paid_after(now, size);
        }
        passes
    }
}

/// A leaky bucket with a buffer: it holds each item until the one before has drained at its rate.
///
/// The scheduler behind it may bunch the items up again, so what leaves the link is not so even.
pub struct Regulator<T> {
    meter: Meter,
    rate: Rate,
    buffer: Buffer,
    held: VecDeque<(Time, u32, T)>,
    held_size: u64,
}

impl<T> Regulator<T> {
    /// A regulator of this rate. A [`Buffer::Time`] is at that rate.
    pub fn new(rate: Rate, buffer: Buffer) -> Self {
        Self { meter: Meter::new(rate), rate, buffer, held: VecDeque::new(), held_size: 0 }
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
        let release = Time::ceil(self.meter.paid).max(now);
        self.meter.paid = self.meter.paid_after(now, size);
        self.held.push_back((release, size, item));
        self.held_size += u64::from(size);
        Ok(release)
    }

    /// When the first item is let out, if any is held.
    pub fn next_release(&self) -> Option<Time> {
        self.held.front().map(|&(release, ..)| release)
    }

    /// The first item, if its time has come.
    pub fn pop(&mut self, now: Time) -> Option<T> {
        self.next_release().filter(|&release| release <= now)?;
        let (_, size, item) = self.held.pop_front()?;
        self.held_size -= u64::from(size);
        Some(item)
    }
}

impl<T> fmt::Debug for Regulator<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Regulator").field("held", &self.held.len()).finish_non_exhaustive()
    }
}
