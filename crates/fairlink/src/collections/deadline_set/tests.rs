//! The deadline set against a `BTreeSet` of exact tags.

use alloc::collections::{BTreeMap, BTreeSet};

use super::DeadlineSet;
use crate::collections::test_random::Random;

/// A set, and what it should hold.
#[derive(Default)]
struct Model {
    set: DeadlineSet,
    /// Each tag with its class.
    expected: BTreeSet<(u128, u32)>,
    tags: BTreeMap<u32, u128>,
    slots: BTreeMap<u32, u32>,
    /// How often the set has moved its base of its own accord.
    rebases: u32,
    shrinks: u32,
}

impl Model {
    fn record(&mut self, class: u32, tag: u128, slot: u32) {
        self.expected.insert((tag, class));
        self.tags.insert(class, tag);
        self.slots.insert(class, slot);
    }

    /// Takes a class out of the model alone, and returns its slot.
    fn forget(&mut self, class: u32) -> u32 {
        let tag = self.tags.remove(&class).unwrap();
        self.expected.remove(&(tag, class));
        self.slots.remove(&class).unwrap()
    }

    /// Asks every question, checks the answers, and returns the class that the set says is due.
    fn query(&mut self) -> Option<u32> {
        let base = self.set.base;
        let clock = self.set.clock();
        let earliest = self.expected.first().map(|&(tag, _)| tag);

        let due = self.set.due(|class| self.tags[&class]);
        match due {
            Some(class) => assert!(self.tags[&class] <= clock, "class {class} is not due"),
            None => assert!(earliest.is_none_or(|tag| tag > clock), "a due class was missed"),
        }
        assert_eq!(self.set.earliest(|class| self.tags[&class], |class| self.slots[&class]), earliest);
        assert_eq!(self.set.len(), self.expected.len());
        assert_eq!(self.set.any().is_some(), earliest.is_some());
        if let Some(tag) = earliest {
            assert!(u128::from(self.set.earliest_lower_bound()) <= tag >> 64, "the lower bound is too high");
        }
        self.rebases += u32::from(self.set.base != base);
        due
    }

    fn shrink(&mut self) {
        let mut moved = false;
        self.set.shrink(|class, slot| {
            moved = true;
            self.slots.insert(class, slot);
        });
        self.shrinks += u32::from(moved);
    }

    fn check_slots(&self) {
        let entries = self.set.checked_entries(|class| self.tags[&class]);
        let slots: BTreeMap<u32, u32> = entries.into_iter().map(|(slot, class)| (class, slot)).collect();
        assert_eq!(slots, self.slots);
    }
}

/// Runs a clock through tags that lie up to 2 to the power `spread_bits` from it, mostly ahead.
///
/// At the start of each phase the clock leaps by 2 to the power `leap_bits`, which leaves the base behind.
fn run(seed: u64, spread_bits: u32, leap_bits: u32) -> Model {
    let mut random = Random::new(seed);
    let mut model = Model::default();
    let mut clock = 1_u128 << 120;
    model.set.advance(clock);
    // A class that is never due keeps the set from being empty, which would move the base for free.
    let slot = model.set.insert(0, u128::MAX);
    model.record(0, u128::MAX, slot);

    // Each phase has greater class numbers, which take more bits from the keys that the set holds.
    for (phase, target) in [5, 200, 3, 70, 2].into_iter().enumerate() {
        clock += 1 << leap_bits;
        model.set.advance(clock);
        for _ in 0..1500 {
            let class = 1 + random.bits(7 + 4 * phase as u32) as u32;
            let is_new = !model.tags.contains_key(&class);
            let offset = random.bits(spread_bits);
            let tag = if random.below(16) == 0 { clock - offset } else { clock + offset };
            if model.expected.len() < target && is_new && random.below(4) > 0 {
                let slot = model.set.insert(class, tag);
                model.record(class, tag, slot);
            } else if let Some(due) = model.query() {
                let slot = model.forget(due);
                if is_new && random.below(2) == 0 {
                    model.set.replace(slot, class, tag);
                    model.record(class, tag, slot);
                } else {
                    model.set.remove(slot);
                }
            } else {
                // Stop just short of the next tag, on it or just past it; or go back, as a refund makes V do.
                let &(next, _) = model.expected.first().unwrap();
                let next = next.min(clock + (1 << spread_bits));
                clock = random.pick(&[next - 1, next, next + 1, clock - offset / 256]);
                model.set.advance(clock);
            }
        }
        model.shrink();
        model.check_slots();
    }
    model
}

#[test]
fn answers_are_exact_at_every_scale() {
    for spread_bits in [8, 40, 64, 70, 100] {
        let model = run(spread_bits.into(), spread_bits, 0);
        assert!(model.shrinks > 0, "the set never shrank with tags of {spread_bits} bits");
    }
}

#[test]
fn answers_are_exact_when_most_tags_tie() {
    for spread_bits in 0..4 {
        run(spread_bits.into(), spread_bits, 0);
    }
}

#[test]
fn a_clock_that_leaves_the_base_behind_makes_the_set_rebase() {
    for spread_bits in [8, 40, 66] {
        let model = run(spread_bits.into(), spread_bits, 118);
        assert!(model.rebases >= 2, "{} rebases with tags of {spread_bits} bits", model.rebases);
    }
}

#[test]
fn rebasing_takes_up_changed_tags() {
    let mut random = Random::new(0);
    let mut model = Model::default();
    for class in 0..100 {
        let slot = model.set.insert(class, random.bits(80));
        model.record(class, random.bits(80), slot);
    }
    // About half of the new tags lie below the new base.
    model.set.advance(1 << 79);
    model.set.rebase(1 << 79, |class| model.tags[&class]);
    model.check_slots();
    while let Some(&(_, earliest)) = model.expected.first() {
        let class = model.query().unwrap_or(earliest);
        let slot = model.forget(class);
        model.set.remove(slot);
    }
    assert_eq!(model.query(), None);
}
