//! The priority queue behind every ordered set in the crate.
//!
//! It is a four-way winner tree. Keys sit in *slots* at the bottom, in no order, and each node above holds
//! the least of its four children, so the root holds the least key. A change recomputes the one path from
//! its slot to the root. Unlike a heap's, that path is known beforehand and has a fixed length, so the
//! processor loads all of it at once and mispredicts nothing. And a key never moves, so its slot serves as
//! a handle by which to remove it.
//!
//! The tree is one array, in which the children of node `i` are `4i` to `4i + 3`. A level of `n` nodes thus
//! lies from `n` to `2n`, and the gaps between levels are unused. With 16 slots:
//!
//! ```text
//! root                        1
//!              4         5         6         7
//! slots     16..=19   20..=23   24..=27   28..=31
//! ```
//!
//! The number of slots follows the keys that are held, not the number of classes: it quadruples when all
//! are taken, and falls when the owner calls [`WinnerTree::shrink`]. The slot that was freed last is the next
//! to be filled, while its path is still in the cache.

use alloc::vec::Vec;
use core::hint::select_unpredictable;

use ethnum::U256;

use crate::collections::prefetch::prefetch;
use crate::collections::table::NONE;

/// What a [`WinnerTree`] can hold.
pub(crate) trait Key: Copy + PartialOrd {
    /// The value of a free slot. It is greater than every real key.
    const EMPTY: Self;

    /// The form in which a key is stored and compared. Its size is a power of two, and at least 8 bytes.
    type Stored: Copy;

    fn store(self) -> Self::Stored;
    fn load(stored: Self::Stored) -> Self;
    /// The lesser of two keys, found without a branch.
    fn lesser(a: Self::Stored, b: Self::Stored) -> Self::Stored;
}

/// A wide number as its two halves.
///
/// Given a whole `u128`, the compiler picks the lesser with a branch, which is mispredicted at every other
/// level and doubles the cost of an item.
#[derive(Clone, Copy)]
pub(crate) struct Halves<T> {
    low: T,
    high: T,
}

impl Key for u128 {
    const EMPTY: Self = Self::MAX << 64;

    type Stored = Halves<u64>;

    #[inline]
    fn store(self) -> Self::Stored {
        Halves { low: self as u64, high: (self >> 64) as u64 }
    }

    #[inline]
    fn load(stored: Self::Stored) -> Self {
        (u128::from(stored.high) << 64) | u128::from(stored.low)
    }

    #[inline]
    fn lesser(a: Self::Stored, b: Self::Stored) -> Self::Stored {
        // Adding the borrow cannot overflow: only `EMPTY` has the greatest high half, and its low half is zero.
        let borrow = b.low < a.low;
        select(b.high < a.high.wrapping_add(borrow.into()), b, a)
    }
}

impl Key for U256 {
    const EMPTY: Self = Self::from_words(u128::MAX, 0);

    type Stored = Halves<Halves<u64>>;

    #[inline]
    fn store(self) -> Self::Stored {
        Halves { low: self.low().store(), high: self.high().store() }
    }

    #[inline]
    fn load(stored: Self::Stored) -> Self {
        Self::from_words(u128::load(stored.high), u128::load(stored.low))
    }

    #[inline]
    fn lesser(a: Self::Stored, b: Self::Stored) -> Self::Stored {
        let borrow = u128::load(b.low) < u128::load(a.low);
        let b_is_less = u128::load(b.high) < u128::load(a.high).wrapping_add(borrow.into());
        Halves { low: select(b_is_less, b.low, a.low), high: select(b_is_less, b.high, a.high) }
    }
}

/// `if condition { a } else { b }`, with conditional moves in place of a branch.
#[inline]
fn select(condition: bool, a: Halves<u64>, b: Halves<u64>) -> Halves<u64> {
    Halves {
        low: select_unpredictable(condition, a.low, b.low),
        high: select_unpredictable(condition, a.high, b.high),
    }
}

pub(crate) struct WinnerTree<K: Key> {
    /// Node 1, which is kept here so that reading the least key follows no pointer.
    root: K::Stored,
    /// The other nodes. The second half are the slots, whose number is zero or a power of four from 4 up.
    nodes: Vec<K::Stored>,
    /// The slots that hold no key. The last is filled first.
    free_slots: Vec<u32>,
}

impl<K: Key> Default for WinnerTree<K> {
    fn default() -> Self {
        Self { root: K::EMPTY.store(), nodes: Vec::new(), free_slots: Vec::new() }
    }
}

impl<K: Key> WinnerTree<K> {
    /// The least key, or [`Key::EMPTY`] if there is none.
    #[inline]
    pub fn least(&self) -> K {
        K::load(self.root)
    }

    /// The least key, if there is one.
    #[inline]
    pub fn first(&self) -> Option<K> {
        let least = self.least();
        (least < K::EMPTY).then_some(least)
    }

    pub fn len(&self) -> usize {
        self.slots() - self.free_slots.len()
    }

    /// The binary logarithm of the number of nodes: about the cost of reaching a slot.
    pub fn depth(&self) -> usize {
        self.nodes.len().max(1).ilog2() as usize
    }

    /// Adds a key, and returns its slot. That stays the same until the key is removed or the tree
    /// [shrinks](Self::shrink).
    #[inline(always)]
    pub fn insert(&mut self, key: K) -> u32 {
        let slot = self.free_slots.pop().unwrap_or_else(|| self.grow());
        let mut at = self.slots() + slot as usize;
        let key = key.store();
        let nodes = &mut self.nodes[..];
        nodes[at] = key;
        // The slot held nothing that could have won, so the new key need only meet each node above it.
        // Nodes below 16 are the root's children.
        while at >= 16 {
            at /= 4;
            nodes[at] = K::lesser(nodes[at], key);
        }
        self.root = K::lesser(self.root, key);
        slot
    }

    /// Removes the key in an occupied slot.
    #[inline(always)]
    pub fn remove(&mut self, slot: u32) {
        self.replace(slot, K::EMPTY);
        self.free_slots.push(slot);
    }

    /// Replaces the key in an occupied slot.
    ///
    /// Its loop goes without bounds checks, which would add 8% to the instructions of an item.
    #[inline(always)]
    #[allow(unsafe_code)]
    pub fn replace(&mut self, slot: u32, key: K) {
        // `at` counts 8-byte words, which the processor can scale for free; a node is `step` of them.
        let step = const {
            assert!(size_of::<K::Stored>().is_power_of_two());
            assert!(size_of::<K::Stored>() >= 8);
            size_of::<K::Stored>() / 8
        };
        let slots = self.slots();
        assert!((slot as usize) < slots);
        let nodes = self.nodes.as_mut_ptr();
        let mut at = (slots + slot as usize) * step;
        let mut winner = key.store();
        // SAFETY: `at` is always at the start of a node below `2 × slots`, which is at most the
        // length: it starts there, its siblings are there too since that limit is a multiple of
        // four, and dividing only lowers it.
        unsafe {
            loop {
                *nodes.byte_add(8 * at) = winner;
                // Four siblings are two pairs: this node with its neighbour, and the other pair. The three
                // others are compared first, since that need not wait for the level below.
                let neighbour = nodes.byte_add(8 * (at ^ step));
                let other_pair = nodes.byte_add(8 * ((at ^ (2 * step)) & !step));
                let least_sibling = K::lesser(K::lesser(*other_pair, *other_pair.add(1)), *neighbour);
                winner = K::lesser(winner, least_sibling);
                at = (at / 4) & !(step - 1);
                if at <= step {
                    break;
                }
            }
        }
        self.root = winner;
    }

    /// Inserts, replaces or removes a key, as needed. A `slot` of [`NONE`] stands for no key.
    pub fn update(&mut self, slot: &mut u32, key: Option<K>) {
        match (*slot, key) {
            (NONE, None) => {}
            (NONE, Some(key)) => *slot = self.insert(key),
            (occupied, Some(key)) => self.replace(occupied, key),
            (_, None) => self.remove(core::mem::replace(slot, NONE)),
        }
    }

    /// Visits every key that is at most `limit`, in no order. `limit` must be below [`Key::EMPTY`].
    pub fn visit_up_to(&self, limit: K, visit: &mut impl FnMut(K)) {
        self.visit_children(1, limit, visit);
    }

    /// Visits every key that is at most `limit`, except the one in `slot`. It is quick when there are none.
    pub fn visit_others_up_to(&self, slot: u32, limit: K, visit: &mut impl FnMut(K)) {
        let mut at = self.slots() + slot as usize;
        while at > 1 {
            for sibling in [at ^ 1, at ^ 2, at ^ 3] {
                if K::load(self.nodes[sibling]) <= limit {
                    self.visit_subtree(sibling, limit, visit);
                }
            }
            at /= 4;
        }
    }

    /// Fetches into the cache the top two levels, which are all of a small tree, and the next free slot.
    #[inline]
    pub fn prefetch(&self) {
        // Group 1 is the root's children, and groups 4 to 7 are theirs. Processors fetch cache lines in
        // pairs, so every other group is asked for.
        let (groups, _) = self.nodes.as_chunks::<4>();
        prefetch(groups, 1);
        prefetch(groups, 4);
        prefetch(groups, 6);
        prefetch(&self.free_slots, self.free_slots.len().wrapping_sub(1));
    }

    /// Gives every key a new value, in linear time. Each keeps its slot.
    pub fn rekey(&mut self, mut new_key: impl FnMut(K) -> K) {
        let slots = self.slots();
        for stored in &mut self.nodes[slots..] {
            let key = K::load(*stored);
            if key < K::EMPTY {
                *stored = new_key(key).store();
            }
        }
        self.recompute_winners();
    }

    /// Keeps the fewest slots that leave half of them free. If that is fewer than before, it calls `moved`
    /// with every key and its new slot.
    pub fn shrink(&mut self, mut moved: impl FnMut(K, u32)) {
        let old_slots = self.slots();
        let len = self.len();
        let mut new_slots = 4;
        while new_slots < 2 * len {
            new_slots *= 4;
        }
        if new_slots >= old_slots {
            return;
        }
        // A level above the old slots becomes the new ones.
        let (upper_levels, old) = self.nodes.split_at_mut(old_slots);
        let new = &mut upper_levels[new_slots..2 * new_slots];
        new.fill(K::EMPTY.store());
        let occupied = old.iter().filter(|&&stored| K::load(stored) < K::EMPTY);
        for (slot, &stored) in occupied.enumerate() {
            new[slot] = stored;
            moved(K::load(stored), slot as u32);
        }
        self.nodes.truncate(2 * new_slots);
        self.recompute_winners();
        self.free_slots.clear();
        self.free_slots.extend((len as u32..new_slots as u32).rev());
    }

    /// The number of slots, which is also the index of the first one's node.
    #[inline(always)]
    fn slots(&self) -> usize {
        self.nodes.len() / 2
    }

    /// Recomputes every node above the slots, from the bottom up.
    fn recompute_winners(&mut self) {
        let mut level = self.slots() / 4;
        while level > 0 {
            for at in level..2 * level {
                let (groups, _) = self.nodes.as_chunks::<4>();
                let [a, b, c, d] = groups[at];
                self.nodes[at] = K::lesser(K::lesser(a, b), K::lesser(c, d));
            }
            // The last level is node 1 alone.
            self.root = self.nodes[level];
            level /= 4;
        }
    }

    fn visit_children(&self, parent: usize, limit: K, visit: &mut impl FnMut(K)) {
        for child in 4 * parent..4 * parent + 4 {
            self.visit_subtree(child, limit, visit);
        }
    }

    fn visit_subtree(&self, at: usize, limit: K, visit: &mut impl FnMut(K)) {
        let Some(&stored) = self.nodes.get(at) else { return };
        let least = K::load(stored);
        if least <= limit {
            if at >= self.slots() {
                visit(least);
            } else {
                self.visit_children(at, limit, visit);
            }
        }
    }

    /// Quadruples the slots, and returns one of the new ones. The keys keep their slots' numbers.
    #[cold]
    fn grow(&mut self) -> u32 {
        let old_slots = self.slots();
        let new_slots = (4 * old_slots).max(4);
        self.nodes.resize(2 * new_slots, K::EMPTY.store());
        self.nodes.copy_within(old_slots..2 * old_slots, new_slots);
        self.recompute_winners();
        // Room for all, so that no removal allocates.
        self.free_slots.reserve_exact(new_slots);
        self.free_slots.extend((old_slots as u32 + 1..new_slots as u32).rev());
        old_slots as u32
    }
}

#[cfg(any(test, fuzzing))]
impl<K: Key> WinnerTree<K> {
    /// Every slot that is in use, with its key. It panics if the tree is inconsistent.
    pub fn checked_entries(&self) -> Vec<(u32, K)> {
        let key_at = |at: usize| K::load(if at == 1 { self.root } else { self.nodes[at] });
        let mut level = self.slots() / 4;
        while level > 0 {
            for at in level..2 * level {
                let least_child = (4 * at..4 * at + 4).map(key_at).reduce(|a, b| if b < a { b } else { a });
                assert!(Some(key_at(at)) == least_child, "node {at} is not the least of its children");
            }
            level /= 4;
        }

        let mut entries = Vec::new();
        let mut empty_slots = Vec::new();
        for slot in 0..self.slots() {
            let key = key_at(self.slots() + slot);
            if key < K::EMPTY {
                entries.push((slot as u32, key));
            } else {
                empty_slots.push(slot as u32);
            }
        }
        let mut free_slots = self.free_slots.clone();
        free_slots.sort_unstable();
        assert_eq!(free_slots, empty_slots, "the free slots are not the empty ones");
        entries
    }
}

#[cfg(test)]
mod tests;
