//! CoDel (RFC 8289): which of a queue's items to drop, so that its wait comes down to a target.
//! Times are in nanoseconds.

use crate::FqCodel;

/// How fast a leaf has been served since it was last empty, mostly over its last eight items.
#[derive(Clone, Copy, Default)]
pub(super) struct ServiceRate {
    last: Option<LastSent>,
    /// Moving sums of the times between items, and of the sizes sent in those times.
    time: f32,
    size: f32,
}

#[derive(Clone, Copy)]
struct LastSent {
    at: u64,
    size: u32,
}

/// The part of the moving sums that is kept at each item.
const DECAY: f32 = 7.0 / 8.0;

impl ServiceRate {
    pub fn sent(&mut self, now: u64, size: u32) {
        if let Some(last) = self.last.replace(LastSent { at: now, size }) {
            self.time = DECAY * self.time + (now - last.at) as f32;
            self.size = DECAY * self.size + last.size as f32;
        }
    }

    /// The target and the interval to use at this rate. On a slow leaf both are raised, so that the target
    /// is at least the time of one and a half largest items: below that CoDel would drop from an idle queue.
    pub fn params(&self, settings: &FqCodel, max_size: u32) -> Params {
        let least_target = (1.5 * max_size as f32 * self.time / self.size.max(1.0)) as u64;
        let target = settings.target.max(least_target);
        let mut interval = settings.interval.saturating_add(target - settings.target);
        if target == least_target {
            interval = interval.max(target.saturating_mul(2));
        }
        Params { target, interval }
    }
}

/// CoDel's two parameters.
#[derive(Clone, Copy)]
pub(super) struct Params {
    pub target: u64,
    pub interval: u64,
}

/// CoDel's state for one queue.
#[derive(Default)]
pub(super) struct Codel {
    /// When the wait will have been above the target for an interval.
    deadline: Option<u64>,
    next_drop: u64,
    /// The drop rate is √count in an interval.
    count: u32,
    /// What `count` was when the dropping state was last entered.
    last_count: u32,
    dropping: bool,
}

/// If the dropping state is entered again within this many intervals, it resumes near its last drop rate.
const MEMORY_INTERVALS: u64 = 16;

impl Codel {
    /// Whether to drop the item that has just been taken out. `short` is whether it left no more than
    /// a largest item behind.
    pub fn should_drop(&mut self, now: u64, waited: u64, short: bool, params: Params) -> bool {
        if waited < params.target || short {
            self.stop_dropping();
            return false;
        }
        if now < *self.deadline.get_or_insert(now.saturating_add(params.interval)) {
            return false;
        }
        if !self.dropping {
            let resumes = self.remembers_until(params.interval).is_some_and(|until| now < until);
            self.count = if resumes { self.count - self.last_count } else { 1 };
            self.last_count = self.count;
            self.next_drop = now;
            self.dropping = true;
        } else if now >= self.next_drop {
            self.count = self.count.saturating_add(1);
        } else {
            return false;
        }
        // The control law, interval/√count, with 16 bits of fraction in the root.
        let gap = (u128::from(params.interval) << 16) / u128::from((u64::from(self.count) << 32).isqrt());
        self.next_drop = self.next_drop.saturating_add(gap as u64);
        true
    }

    /// Until when an empty queue's state is worth keeping, because dropping would resume at a raised rate.
    /// `None` if it is as good as new.
    pub fn remembers_until(&self, interval: u64) -> Option<u64> {
        if self.count - self.last_count <= 1 {
            return None;
        }
        Some(self.next_drop.saturating_add(interval.saturating_mul(MEMORY_INTERVALS)))
    }

    /// Leaves the dropping state, because the queue is empty or its wait is below the target.
    pub fn stop_dropping(&mut self) {
        self.deadline = None;
        self.dropping = false;
    }
}
