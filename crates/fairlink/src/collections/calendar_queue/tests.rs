//! The calendar queue, used as its owner would use it, against a `BTreeSet` of all the tags.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;

use super::{CalendarQueue, DISABLE_BELOW, ENABLE_AT, MAX_BUCKET_LEN, MAX_MEAN_BUCKET_LEN};
use crate::collections::table::INDEX_MASK;
use crate::collections::test_random::Random;

/// A priority queue made of a calendar and a sorted set, and what it should hold.
#[derive(Default)]
struct Model {
    calendar: CalendarQueue,
    /// The tags and classes that the calendar has refused or handed back.
    near: BTreeSet<(u128, u32)>,
    /// All tags and classes.
    expected: BTreeSet<(u128, u32)>,
    /// By class. Every insertion is of a new class.
    tags: Vec<u128>,
    /// The last tag that was popped.
    clock: u128,
}

impl Model {
    fn insert(&mut self, tag: u128) {
        let class = self.tags.len() as u32;
        self.tags.push(tag);
        self.expected.insert((tag, class));
        if !self.calendar.try_insert(class, tag) {
            self.near.insert((tag, class));
        }
    }

    fn take_drained(&mut self) -> Vec<u32> {
        let mut classes = Vec::new();
        while let Some(class) = self.calendar.pop_drained() {
            let entry = (self.tags[class as usize], class);
            assert!(self.expected.contains(&entry), "class {class} came back after it was popped");
            assert!(self.near.insert(entry), "class {class} came back twice");
            classes.push(class);
        }
        assert_eq!(self.calendar.len() + self.near.len(), self.expected.len());
        assert!(self.calendar.is_enabled() || self.calendar.len() == 0, "a disabled calendar holds classes");
        classes
    }

    /// Removes the least tag, trusting the calendar's horizon, and checks that it was the least.
    fn pop(&mut self) {
        while self.calendar.len() > 0
            && self.near.first().is_none_or(|&(tag, _)| tag >= self.calendar.horizon())
        {
            self.calendar.drain_first_bucket(self.clock, |_| {});
            self.take_drained();
        }
        let least = self.near.pop_first();
        assert_eq!(least, self.expected.pop_first());
        (self.clock, _) = least.unwrap();
    }

    /// Pops `steps` tags, and keeps `size` in the queue with new ones up to 2 to the power `spread_bits` ahead.
    /// It then resizes the calendar.
    fn run(&mut self, random: &mut Random, size: usize, spread_bits: u32, steps: usize) {
        let start = self.clock;
        for _ in 0..steps {
            while self.expected.len() <= size {
                self.insert(self.clock.saturating_add(random.bits(spread_bits)));
            }
            self.pop();
        }
        self.calendar.resize(self.expected.len(), self.clock, self.clock - start, steps);
        self.take_drained();
        self.check_buckets();
    }

    fn check_buckets(&self) {
        if self.calendar.is_enabled() {
            assert_eq!(self.calendar.horizon() & INDEX_MASK, 0);
        }
        for (class, bucket_start) in self.calendar.checked_entries() {
            assert!(bucket_start <= self.tags[class as usize], "class {class} would come back late");
        }
    }

    fn width_bits(&self) -> u32 {
        self.calendar.buckets.as_ref().unwrap().width_bits
    }

    fn bucket_count(&self) -> usize {
        self.calendar.buckets.as_ref().unwrap().ring.len()
    }
}

/// A queue of `size` tags, most of which are in its calendar.
fn steady(random: &mut Random, size: usize, spread_bits: u32) -> Model {
    let mut model = Model::default();
    for _ in 0..3 {
        model.run(random, size, spread_bits, size);
    }
    assert!(model.calendar.len() > size / 2, "the calendar holds only {}", model.calendar.len());
    model
}

#[test]
fn it_grows_and_shrinks_with_the_set() {
    let mut random = Random::new(1);
    let mut model = Model::default();
    model.run(&mut random, ENABLE_AT - 1, 60, 3000);
    assert!(!model.calendar.is_enabled());
    model.run(&mut random, ENABLE_AT, 60, 3000);
    assert!(model.calendar.is_enabled());

    let few = model.bucket_count();
    model.run(&mut random, 20_000, 60, 20_000);
    let many = model.bucket_count();
    assert!(many > few);
    model.run(&mut random, 600, 60, 20_000);
    assert!(model.bucket_count() < many);
    assert!(model.calendar.len() > 0);

    model.run(&mut random, DISABLE_BELOW - 1, 60, 3000);
    assert!(!model.calendar.is_enabled());
    assert_eq!(model.calendar.len(), 0);
    model.run(&mut random, ENABLE_AT, 60, 3000);
    assert!(model.calendar.is_enabled());
}

#[test]
fn rebucketing_keeps_the_order_as_the_clock_changes_speed() {
    for seed in 0..3 {
        let mut random = Random::new(seed);
        let mut model = steady(&mut random, 2500, 60);
        let mut widened = 0;
        let mut narrowed = 0;
        for spread_bits in [63, 63, 66, 66, 63, 63, 60, 60, 57, 57, 62, 62] {
            let before = model.width_bits();
            model.run(&mut random, 2500, spread_bits, 2500);
            if model.calendar.len() > 0 {
                widened += u32::from(model.width_bits() > before);
                narrowed += u32::from(model.width_bits() < before);
            }
        }
        assert!(widened > 0, "seed {seed} never widened buckets that held classes");
        assert!(narrowed > 0, "seed {seed} never narrowed buckets that held classes");
    }
}

#[test]
fn a_crowd_with_one_tag_fills_one_bucket_and_no_more() {
    let mut random = Random::new(2);
    let mut model = steady(&mut random, 2500, 60);
    let before = model.calendar.len();
    // This is past all the other tags, so its bucket is empty.
    let tag = model.clock + (1 << 61);
    for _ in 0..1000 {
        model.insert(tag);
    }
    assert_eq!(model.calendar.len() - before, MAX_BUCKET_LEN as usize);
    while !model.expected.is_empty() {
        model.pop();
    }
}

#[test]
fn it_refuses_what_it_has_no_bucket_or_no_room_for() {
    let mut random = Random::new(3);
    let mut model = steady(&mut random, 2500, 60);
    let horizon = model.calendar.horizon();
    let span = (model.bucket_count() as u128) << model.width_bits();
    for (tag, taken) in [(horizon - 1, 0), (horizon, 1), (horizon + span - 1, 1), (horizon + span, 0)] {
        let before = model.calendar.len();
        model.insert(tag);
        assert_eq!(model.calendar.len() - before, taken, "at {tag:#x}");
    }
    for _ in 0..20 * model.bucket_count() {
        model.insert(horizon + random.bits(127) % span);
    }
    assert_eq!(model.calendar.len(), MAX_MEAN_BUCKET_LEN * model.bucket_count());
    model.check_buckets();
}

#[test]
fn each_drain_announces_the_classes_of_the_next() {
    let mut model = steady(&mut Random::new(4), 2500, 60);
    let mut announced = Vec::new();
    model.calendar.drain_first_bucket(0, |classes| announced.extend_from_slice(classes));
    model.take_drained();
    while model.calendar.len() > 0 {
        let mut expected = core::mem::take(&mut announced);
        model.calendar.drain_first_bucket(0, |classes| announced.extend_from_slice(classes));
        let mut drained = model.take_drained();
        expected.sort_unstable();
        drained.sort_unstable();
        assert_eq!(drained, expected);
    }

    // With nothing left, the horizon jumps.
    model.calendar.drain_first_bucket(1 << 100, |_| {});
    assert_eq!(model.calendar.horizon(), (1 << 100) + (1 << model.width_bits()));
}

#[test]
fn it_hands_everything_back_at_the_end_of_time() {
    let mut random = Random::new(5);
    let mut model = Model { clock: u128::MAX - (1 << 69), ..Model::default() };
    let mut most_held = 0;
    while model.clock < u128::MAX {
        model.run(&mut random, 2500, 66, 2500);
        most_held = most_held.max(model.calendar.len());
    }
    assert!(most_held > 1000);
    assert!(!model.calendar.is_enabled());
    assert_eq!(model.calendar.len(), 0);
}
