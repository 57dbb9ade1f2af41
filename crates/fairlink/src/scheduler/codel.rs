//! CoDel (RFC 8289): which of a queue's items to drop, so that its wait comes down to a target.
//! Times are in nanoseconds.

use crate::FqCodel;

/// How fast a leaf has been served since it was last empty, mostly over its last eight items.
#[derive(Clone, Copy, Default)]
pub(super) struct Pace {
    last: Option<(u64, u32)>,
    time: f32,
    size: f32,
}

impl Pace {
    pub fn sent(&mut self, now: u64, size: u32) {
        if let Some((then, size)) = self.last.replace((now, size)) {
            self.time = 0.875 * self.time + (now - then) as f32;
            self.size = 0.875 * self.size + size as f32;
        }
    }

    /// The target and the interval, raised to suit this pace.
    pub fn terms(&self, settings: &FqCodel, largest: u32) -> Terms {
        let slow = (1.5 * largest as f32 * self.time / self.size.max(1.0)) as u64;
        let target = settings.target.max(slow);
        let interval = settings.interval.saturating_add(target - settings.target);
        Terms {
            target,
            interval: if target == slow { interval.max(target.saturating_mul(2)) } else { interval },
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub target: u64,
    pub interval: u64,
}

#[derive(Default)]
pub(super) struct Codel {
    /// When the wait will have been above the target for an interval.
    deadline: Option<u64>,
    next_drop: u64,
    count: u32,
    first_count: u32,
    dropping: bool,
}

/// A spell of dropping that begins within this many intervals of the last takes up its rate.
const MEMORY: u64 = 16;

impl Codel {
    /// Whether to drop the item that has just been taken out. `short` is whether it left no more than
    /// a largest item behind.
    pub fn condemns(&mut self, now: u64, waited: u64, short: bool, terms: Terms) -> bool {
        if waited < terms.target || short {
            (self.deadline, self.dropping) = (None, false);
            return false;
        }
        if now < *self.deadline.get_or_insert(now.saturating_add(terms.interval)) {
            return false;
        }
        if !self.dropping {
            let resumes = self.remembers_until(terms.interval).is_some_and(|until| now < until);
            self.count = if resumes { self.count - self.first_count } else { 1 };
            (self.first_count, self.next_drop, self.dropping) = (self.count, now, true);
        } else if now >= self.next_drop {
            self.count = self.count.saturating_add(1);
        } else {
            return false;
        }
        // interval/√count
        let gap = (u128::from(terms.interval) << 16) / u128::from((u64::from(self.count) << 32).isqrt());
        self.next_drop = self.next_drop.saturating_add(gap as u64);
        true
    }

    /// Until when it differs from a new one, once its queue is empty.
    pub fn remembers_until(&self, interval: u64) -> Option<u64> {
        (self.count - self.first_count > 1)
            .then(|| self.next_drop.saturating_add(interval.saturating_mul(MEMORY)))
    }

    /// Its queue has run empty.
    pub fn rest(&mut self) {
        (self.deadline, self.dropping) = (None, false);
    }
}
