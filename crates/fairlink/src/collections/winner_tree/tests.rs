//! The winner tree against a `BTreeSet`.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::fmt::Debug;

use ethnum::U256;

use super::{Key, WinnerTree};
use crate::collections::table::NONE;
use crate::collections::test_random::Random;

/// A tree, and what it should hold: each key with its slot, which tells equal keys apart.
struct Model<K: Key> {
    tree: WinnerTree<K>,
    expected: BTreeSet<(K, u32)>,
}

impl<K: Key + Ord + Debug> Model<K> {
    /// Inserts, replaces or removes a key, so that their number drifts towards `target`.
    fn change(&mut self, random: &mut Random, key: K, target: usize) {
        let insertions_in_8 = if self.expected.len() < target { 5 } else { 1 };
        let mut slot = NONE;
        let mut new_key = Some(key);
        if !self.expected.is_empty() && random.below(8) >= insertions_in_8 {
            // Taking the least key changes every node on its path, so half the changes do.
            let rank = if random.below(2) == 0 { 0 } else { random.below(self.expected.len()) };
            let old = *self.expected.iter().nth(rank).unwrap();
            self.expected.remove(&old);
            (_, slot) = old;
            if random.below(3) > 0 {
                new_key = None;
            }
        }
        self.tree.update(&mut slot, new_key);
        match new_key {
            Some(key) => assert!(self.expected.insert((key, slot)), "slot {slot} was given out twice"),
            None => assert_eq!(slot, NONE),
        }
    }

    /// Shrinks the tree, and returns whether it gave up slots.
    fn shrink(&mut self) -> bool {
        let slots_before = self.tree.slots();
        let mut moved = BTreeSet::new();
        self.tree.shrink(|key, slot| _ = moved.insert((key, slot)));
        assert!(self.tree.slots() < (8 * self.expected.len()).max(5), "too many slots were kept");
        if self.tree.slots() == slots_before {
            assert!(moved.is_empty());
            return false;
        }
        assert!(moved.iter().map(|(key, _)| key).eq(self.expected.iter().map(|(key, _)| key)));
        self.expected = moved;
        true
    }

    fn check_least(&self) {
        let least = self.expected.first().map(|&(key, _)| key);
        assert_eq!(self.tree.first(), least);
        assert_eq!(self.tree.least(), least.unwrap_or(K::EMPTY));
        assert_eq!(self.tree.len(), self.expected.len());
    }

    fn check_contents(&self, limit: K) {
        let entries: BTreeSet<_> =
            self.tree.checked_entries().into_iter().map(|(slot, key)| (key, slot)).collect();
        assert_eq!(entries, self.expected);

        let up_to_limit: Vec<K> =
            self.expected.iter().map(|&(key, _)| key).filter(|&key| key <= limit).collect();
        let mut visited = Vec::new();
        self.tree.visit_up_to(limit, &mut |key| visited.push(key));
        visited.sort();
        assert_eq!(visited, up_to_limit);

        if let Some(&(_, slot_of_least)) = self.expected.first() {
            let mut others = Vec::new();
            self.tree.visit_others_up_to(slot_of_least, limit, &mut |key| others.push(key));
            others.sort();
            assert_eq!(others, up_to_limit.get(1..).unwrap_or_default());
        }
    }
}

/// Grows and shrinks a tree several times. `rekey` must put keys in another order.
fn run<K: Key + Ord + Debug>(random_key: impl Fn(&mut Random) -> K, rekey: impl Fn(K) -> K) {
    for seed in 0..4 {
        let mut random = Random::new(seed);
        let mut model = Model { tree: WinnerTree::default(), expected: BTreeSet::new() };
        model.check_least();
        let mut most_slots = 0;
        let mut shrinks = 0;
        for target in [3, 70, 0, 400, 20, 300, 0] {
            for step in 0..1500 {
                let key = random_key(&mut random);
                model.change(&mut random, key, target);
                model.check_least();
                if step % 50 == 0 {
                    model.check_contents(key);
                }
            }
            most_slots = most_slots.max(model.tree.slots());
            shrinks += u32::from(model.shrink());
            model.check_contents(random_key(&mut random));

            model.tree.rekey(&rekey);
            model.expected = model.expected.iter().map(|&(key, slot)| (rekey(key), slot)).collect();
            model.check_contents(random_key(&mut random));
        }
        assert!(most_slots >= 1024, "seed {seed} grew to only {most_slots} slots");
        assert!(shrinks >= 3, "seed {seed} shrank only {shrinks} times");
    }
}

/// A key whose 64-bit words are often equal, or at their limits, so that ties and borrows are common.
fn extreme_u128(random: &mut Random) -> u128 {
    let high = random.pick(&[0, 1, 1 << 63, u64::MAX - 1]);
    let low = random.pick(&[0, 1, 1 << 63, u64::MAX]);
    (u128::from(high) << 64) | u128::from(low)
}

#[test]
fn distinct_keys_come_out_in_order() {
    run(|random| random.bits(127), |key| key.reverse_bits() >> 1);
}

#[test]
fn ties_and_extreme_words_come_out_in_order() {
    run(extreme_u128, |key| u128::EMPTY - 1 - key);
}

#[test]
fn keys_of_256_bits_come_out_in_order() {
    run(|random| U256::from_words(extreme_u128(random), extreme_u128(random)), |key| U256::EMPTY - 1 - key);
}
