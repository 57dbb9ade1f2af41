//! Classes that wait for a clock to pass their tags.
//!
//! Such a set is asked only which classes are due, so it need not order them exactly. It sorts by a
//! *rough* key: the tag's distance from a base as a float, with the class in the low bits. A match
//! between two of those is one instruction, where two 128-bit tags take six. Rough keys never
//! contradict the tags, but may fail to tell them apart. Where that could change an answer, the
//! tags themselves are asked for, so every answer is exact.
//!
//! Rough keys blur as the clock leaves the base behind. The work that this causes is counted, and
//! the base is moved up when that has cost more than moving it does.

use crate::collections::winner_tree::{Key, WinnerTree};

/// The base is moved after this many needless looks for each seat.
const PATIENCE: usize = 4;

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
    base: u128,
    clock: u128,
    rough_clock: u64,
    /// The bits of a key that hold its class: as few as the classes seen so far need.
    class_mask: u64,
    needless_looks: usize,
}

/// Rises with `tag`, though not strictly. It is at least 1, so that no key is subnormal.
#[inline]
fn rough(tag: u128, base: u128) -> u64 {
    let distance = tag.saturating_sub(base);
    let (high, low) = ((distance >> 65) as i64, (distance >> 2) as i64 & i64::MAX);
    (high as f64 * (1_u64 << 63) as f64 + (low | 1) as f64).to_bits()
}

impl DeadlineSet {
    #[inline(always)]
    pub fn insert(&mut self, class: u32, tag: u128) -> u32 {
        let key = self.key(class, tag);
        self.keys.insert(key)
    }

    /// Gives a seat to another class.
    #[inline(always)]
    pub fn replace(&mut self, seat: u32, class: u32, tag: u128) {
        let key = self.key(class, tag);
        self.keys.replace(seat, key);
    }

    #[inline(always)]
    pub fn remove(&mut self, seat: u32) {
        self.keys.remove(seat);
    }

    /// Any of its classes.
    #[inline]
    pub fn any(&self) -> Option<u32> {
        self.keys.first().map(|key| self.class(key))
    }

    /// To be called whenever the clock has moved, before asking what is [`due`](Self::due).
    #[inline(always)]
    pub fn advance(&mut self, clock: u128) {
        self.clock = clock;
        if self.keys.first().is_none() {
            (self.base, self.rough_clock) = (clock, rough(0, 0));
        } else {
            self.rough_clock = rough(clock, self.base);
        }
    }

    /// Any class whose tag the clock has reached.
    #[inline(always)]
    pub fn due(&mut self, tag: impl Fn(u32) -> u128) -> Option<u32> {
        let first = self.keys.least();
        if first.to_bits() > self.rough_clock | self.class_mask {
            None
        } else if first.to_bits() | self.class_mask < self.rough_clock {
            Some(self.class(first))
        } else {
            self.due_in_doubt(tag)
        }
    }

    /// A number that the high word of no tag is below.
    #[inline]
    pub fn floor(&self) -> u64 {
        let rough = f64::from_bits(self.keys.least().to_bits() & !self.class_mask);
        // The factor undoes the scale of a rough key, and a little more for its rounding.
        let distance = (rough * ((1.0 - 1e-15) / (1_u64 << 62) as f64)) as i64;
        if distance == 0 { 0 } else { ((self.base >> 64) as u64).saturating_add(distance as u64) }
    }

    /// The least tag. `seat` gives a class's seat.
    pub fn earliest(&mut self, tag: impl Fn(u32) -> u128, seat: impl Fn(u32) -> u32) -> Option<u128> {
        let first = self.keys.first()?;
        let (class, last_in_doubt) = (self.class(first), f64::from_bits(first.to_bits() | self.class_mask));
        let mut earliest = tag(class);
        let mut looks = 0;
        self.keys.visit_others_up_to(seat(class), last_in_doubt, &mut |key| {
            earliest = earliest.min(tag(self.class(key)));
            looks += self.keys.depth();
        });
        self.count_looks(looks, earliest, tag);
        Some(earliest)
    }

    /// To be called when tags have changed. `base` should be close to the clock.
    pub fn rebuild(&mut self, base: u128, mut tag: impl FnMut(u32) -> u128) {
        (self.base, self.rough_clock, self.needless_looks) = (base, rough(self.clock, base), 0);
        let mask = self.class_mask;
        self.keys.rekey(|key| {
            let class = key.to_bits() & mask;
            f64::from_bits(rough(tag(class as u32), base) & !mask | class)
        });
    }

    /// See [`WinnerTree::shrink`]; `moved` is given a class and its seat.
    pub fn shrink(&mut self, mut moved: impl FnMut(u32, u32)) {
        let mask = self.class_mask;
        self.keys.shrink(|key, seat| moved((key.to_bits() & mask) as u32, seat));
    }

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
    fn class(&self, key: f64) -> u32 {
        (key.to_bits() & self.class_mask) as u32
    }

    #[inline]
    fn key(&mut self, class: u32, tag: u128) -> f64 {
        if u64::from(class) > self.class_mask {
            self.widen(class);
        }
        f64::from_bits(rough(tag, self.base) & !self.class_mask | u64::from(class))
    }

    #[cold]
    fn widen(&mut self, class: u32) {
        let (old, new) = (self.class_mask, u64::MAX >> u64::from(class).leading_zeros());
        self.class_mask = new;
        self.keys.rekey(|key| f64::from_bits(key.to_bits() & !new | key.to_bits() & old));
    }

    #[inline(never)]
    fn due_in_doubt(&mut self, tag: impl Fn(u32) -> u128) -> Option<u32> {
        let is_due = |class: &u32| tag(*class) <= self.clock;
        let (mut due, mut looks) = (self.any().filter(is_due), 0);
        if due.is_none() {
            self.keys.visit_up_to(f64::from_bits(self.rough_clock | self.class_mask), &mut |key| {
                due = due.or(Some(self.class(key)).filter(is_due));
                looks += self.keys.depth();
            });
            self.count_looks(looks, self.clock, tag);
        }
        due
    }

    fn count_looks(&mut self, looks: usize, clock: u128, tag: impl Fn(u32) -> u128) {
        self.needless_looks += looks;
        if self.needless_looks > PATIENCE << self.keys.depth() {
            self.rebuild(clock, tag);
        }
    }
}
