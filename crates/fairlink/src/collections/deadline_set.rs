//! Classes that wait for a clock to reach their tags.
//!
//! Such a set is mostly asked whether any class is due, so it need not order them exactly. It is a
//! [`WinnerTree`] of *approximate keys*: a tag's distance from a *base*, as an `f64` whose lowest bits are
//! replaced by the class. Picking the lesser of two such keys is one instruction, where two 128-bit tags
//! take six. Positive floats are in the same order as their bit patterns, so keys are also compared as
//! integers.
//!
//! ```text
//! key:  | exponent | high bits of the mantissa | class |
//!       '------ about (tag − base) / 4 -------'
//! ```
//!
//! # Why the answers are exact
//! Apart from the class bits, keys never contradict the tags; but they may fail to tell two tags apart, or
//! a tag from the clock. Only then does the set *probe*: it asks its owner for the real tags of the classes
//! in doubt. That is why some methods take a function from a class to its tag. The set stores no tags.
//!
//! # Rebasing
//! A float is coarser the larger it is, so probes grow more frequent as the clock leaves the base behind.
//! The work that they waste is counted. Once it exceeds the cost of recomputing every key, the base is moved
//! up to the clock. The base of an empty set follows the clock for free.

use crate::collections::winner_tree::{Key, WinnerTree};

/// The set is rebased when probes have cost this many steps for each node of its tree.
const REBASE_THRESHOLD: usize = 4;

impl Key for f64 {
    const EMPTY: Self = Self::INFINITY;

    type Stored = Self;

    #[inline]
    fn store(self) -> Self {
        self
    }

    #[inline]
    fn load(stored: Self) -> Self {
        stored
    }

    #[inline]
    fn lesser(a: Self, b: Self) -> Self {
        if a < b { a } else { b }
    }
}

#[derive(Default)]
pub(crate) struct DeadlineSet {
    keys: WinnerTree<f64>,
    /// The tag from which keys are measured. Tags below it all get the least key.
    base: u128,
    clock: u128,
    /// The [`approx_key`] of the clock.
    approx_clock: u64,
    /// The bits of a key that hold its class: as few as the classes seen so far need.
    class_mask: u64,
    /// The cost of the probes since the last rebase, in steps through the tree.
    wasted_probes: usize,
}

/// The bits of the float `(tag − base) / 4`. They rise with `tag`, though not strictly.
#[inline]
fn approx_key(tag: u128, base: u128) -> u64 {
    // Processors convert only signed 64-bit integers quickly. Dropping two bits leaves two 63-bit halves.
    let distance = tag.saturating_sub(base);
    let high = (distance >> 65) as i64;
    let low = (distance >> 2) as i64 & i64::MAX;
    // Setting the lowest bit keeps the float at 1 or more. Zero with class bits would be subnormal.
    (high as f64 * (1_u64 << 63) as f64 + (low | 1) as f64).to_bits()
}

/// An approximate key with `class` in the bits of `class_mask`.
#[inline]
fn with_class(approx: u64, class: u32, class_mask: u64) -> f64 {
    f64::from_bits((approx & !class_mask) | u64::from(class))
}

#[inline]
fn class_of(key: f64, class_mask: u64) -> u32 {
    (key.to_bits() & class_mask) as u32
}

impl DeadlineSet {
    /// Adds a class, and returns its slot.
    #[inline(always)]
    pub fn insert(&mut self, class: u32, tag: u128) -> u32 {
        let key = self.make_key(class, tag);
        self.keys.insert(key)
    }

    /// Puts a class in an occupied slot, in place of the one that is there.
    #[inline(always)]
    pub fn replace(&mut self, slot: u32, class: u32, tag: u128) {
        let key = self.make_key(class, tag);
        self.keys.replace(slot, key);
    }

    #[inline(always)]
    pub fn remove(&mut self, slot: u32) {
        self.keys.remove(slot);
    }

    /// One of its classes, unless it is empty. That class's tag is the earliest, or close to it.
    #[inline]
    pub fn any(&self) -> Option<u32> {
        self.keys.first().map(|key| class_of(key, self.class_mask))
    }

    /// Sets the clock that [`due`](Self::due) compares tags with. It may go back.
    #[inline(always)]
    pub fn advance(&mut self, clock: u128) {
        self.clock = clock;
        if self.keys.first().is_none() {
            self.base = clock;
            self.approx_clock = approx_key(0, 0);
        } else {
            self.approx_clock = approx_key(clock, self.base);
        }
    }

    /// Any class whose tag the clock has reached. It stays in the set.
    #[inline(always)]
    pub fn due(&mut self, tag_of: impl Fn(u32) -> u128) -> Option<u32> {
        // Setting the class bits of the lesser side makes each comparison ignore the class.
        let least = self.keys.least();
        if least.to_bits() > (self.approx_clock | self.class_mask) {
            None
        } else if (least.to_bits() | self.class_mask) < self.approx_clock {
            Some(class_of(least, self.class_mask))
        } else {
            self.probe_for_due(tag_of)
        }
    }

    /// A lower bound on the top 64 bits of the earliest tag, found without a probe. For tags that are real
    /// times, that is in whole nanoseconds. The set must not be empty.
    #[inline]
    pub fn earliest_lower_bound(&self) -> u64 {
        // A key counts in fours, so 2⁶² of it is one unit of the top 64 bits. The factor is a little less, in
        // case the key was rounded up.
        const SCALE: f64 = (1.0 - 1e-15) / (1_u64 << 62) as f64;
        let approx = f64::from_bits(self.keys.least().to_bits() & !self.class_mask);
        let distance = (approx * SCALE) as i64;
        // The least key may stand for a tag that is anywhere below the base.
        if distance == 0 { 0 } else { ((self.base >> 64) as u64).saturating_add(distance as u64) }
    }

    /// The least tag, exactly. `slot_of` gives a class's slot.
    pub fn earliest(&mut self, tag_of: impl Fn(u32) -> u128, slot_of: impl Fn(u32) -> u32) -> Option<u128> {
        let first = self.keys.first()?;
        let class = class_of(first, self.class_mask);
        // A key that differs from the first only in its class may have an earlier tag.
        let last_in_doubt = f64::from_bits(first.to_bits() | self.class_mask);
        let mut earliest = tag_of(class);
        let mut cost = 0;
        self.keys.visit_others_up_to(slot_of(class), last_in_doubt, &mut |key| {
            earliest = earliest.min(tag_of(class_of(key, self.class_mask)));
            cost += self.keys.depth();
        });
        self.count_probes(cost, earliest, tag_of);
        Some(earliest)
    }

    /// Recomputes every key from a new base, which should be close to the clock. It must be called when tags
    /// have changed, and calls `tag_of` once for each class.
    pub fn rebase(&mut self, base: u128, mut tag_of: impl FnMut(u32) -> u128) {
        self.base = base;
        self.approx_clock = approx_key(self.clock, base);
        self.wasted_probes = 0;
        let class_mask = self.class_mask;
        self.keys.rekey(|key| {
            let class = class_of(key, class_mask);
            with_class(approx_key(tag_of(class), base), class, class_mask)
        });
    }

    /// Gives up slots that are not needed. If it does, it calls `moved` with each class and its new slot.
    pub fn shrink(&mut self, mut moved: impl FnMut(u32, u32)) {
        let class_mask = self.class_mask;
        self.keys.shrink(|key, slot| moved(class_of(key, class_mask), slot));
    }

    /// Fetches the top of its tree into the cache.
    #[inline]
    pub fn prefetch(&self) {
        self.keys.prefetch();
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    #[inline]
    pub fn clock(&self) -> u128 {
        self.clock
    }

    #[inline]
    fn make_key(&mut self, class: u32, tag: u128) -> f64 {
        if u64::from(class) > self.class_mask {
            self.widen_class_mask(class);
        }
        with_class(approx_key(tag, self.base), class, self.class_mask)
    }

    /// Takes enough bits from every key's mantissa to make room for `class`.
    #[cold]
    fn widen_class_mask(&mut self, class: u32) {
        let old_mask = self.class_mask;
        let new_mask = u64::MAX >> u64::from(class).leading_zeros();
        self.class_mask = new_mask;
        self.keys.rekey(|key| with_class(key.to_bits(), class_of(key, old_mask), new_mask));
    }

    /// Looks for a due class by the real tags, when the least key cannot be told from the clock's.
    #[inline(never)]
    fn probe_for_due(&mut self, tag_of: impl Fn(u32) -> u128) -> Option<u32> {
        if let Some(class) = self.any()
            && tag_of(class) <= self.clock
        {
            return Some(class);
        }
        let last_in_doubt = f64::from_bits(self.approx_clock | self.class_mask);
        let mut due = None;
        let mut cost = 0;
        self.keys.visit_up_to(last_in_doubt, &mut |key| {
            let class = class_of(key, self.class_mask);
            if due.is_none() && tag_of(class) <= self.clock {
                due = Some(class);
            }
            cost += self.keys.depth();
        });
        self.count_probes(cost, self.clock, tag_of);
        due
    }

    /// Adds to the cost of probes, and rebases at `new_base` once that has become the cheaper course.
    fn count_probes(&mut self, cost: usize, new_base: u128, tag_of: impl Fn(u32) -> u128) {
        self.wasted_probes += cost;
        if self.wasted_probes > REBASE_THRESHOLD << self.keys.depth() {
            self.rebase(new_base, tag_of);
        }
    }
}

#[cfg(any(test, fuzzing))]
impl DeadlineSet {
    /// Every slot that is in use, with its class. It panics if the set could miss a class that is due.
    ///
    /// A key may be earlier than its tag, since an owner may raise a tag that is due already.
    pub fn checked_entries(&self, tag_of: impl Fn(u32) -> u128) -> alloc::vec::Vec<(u32, u32)> {
        let mut entries = alloc::vec::Vec::new();
        for (slot, key) in self.keys.checked_entries() {
            let class = class_of(key, self.class_mask);
            let fresh_key = with_class(approx_key(tag_of(class), self.base), class, self.class_mask);
            assert!(key <= fresh_key, "class {class} has a key later than its tag");
            entries.push((slot, class));
        }
        entries
    }
}

#[cfg(test)]
mod tests;
