//! The priority queue behind every ordered set in the crate.
//!
//! It is a winner tree: keys sit in seats at the bottom, and each node above holds the least of
//! its four children. Any change replays the matches on one path to the root. Unlike a heap's, that
//! path is known beforehand and has a fixed length, so the processor loads all of it at once and
//! mispredicts nothing. The seat that was vacated last is the next to be filled, while its path is
//! still in the cache. The depth follows the keys that are held, not the number of classes.

use alloc::vec::Vec;
use core::hint::select_unpredictable;

use ethnum::U256;

use crate::collections::prefetch::prefetch;
use crate::collections::table::NONE;

pub(crate) trait Key: Copy + PartialOrd {
    /// Fills empty seats; greater than every real key.
    const EMPTY: Self;

    /// The form in which it is stored and matched. Its size is a power of two.
    type Stored: Copy;

    fn store(self) -> Self::Stored;
    fn load(stored: Self::Stored) -> Self;
    fn lesser(a: Self::Stored, b: Self::Stored) -> Self::Stored;
}

/// Stored as its low and high words. Given a `u128`, the compiler picks the lesser with a branch,
/// which is mispredicted at every other level and doubles the cost of an item.
impl Key for u128 {
    const EMPTY: Self = Self::MAX << 64;

    type Stored = (u64, u64);

    #[inline]
    fn store(self) -> (u64, u64) {
        (self as u64, (self >> 64) as u64)
    }

    #[inline]
    fn load((low, high): (u64, u64)) -> Self {
        u128::from(high) << 64 | u128::from(low)
    }

    #[inline]
    fn lesser(a: (u64, u64), b: (u64, u64)) -> (u64, u64) {
        // The carry cannot overflow: only `EMPTY` has such a high word, and its low word is zero.
        select(b.1 < a.1.wrapping_add((b.0 < a.0).into()), b, a)
    }
}

/// Likewise, as its low and high halves.
impl Key for U256 {
    const EMPTY: Self = Self::from_words(u128::MAX, 0);

    type Stored = [(u64, u64); 2];

    #[inline]
    fn store(self) -> Self::Stored {
        [self.low().store(), self.high().store()]
    }

    #[inline]
    fn load([low, high]: Self::Stored) -> Self {
        Self::from_words(u128::load(high), u128::load(low))
    }

    #[inline]
    fn lesser(a: Self::Stored, b: Self::Stored) -> Self::Stored {
        let carry = u128::load(b[0]) < u128::load(a[0]);
        let less = u128::load(b[1]) < u128::load(a[1]).wrapping_add(carry.into());
        [select(less, b[0], a[0]), select(less, b[1], a[1])]
    }
}

#[inline]
fn select(first: bool, a: (u64, u64), b: (u64, u64)) -> (u64, u64) {
    (select_unpredictable(first, a.0, b.0), select_unpredictable(first, a.1, b.1))
}

pub(crate) struct WinnerTree<K: Key> {
    /// Node 1.
    root: K::Stored,
    /// The children of node `i` are `4i` to `4i + 3`, so a level of `n` nodes lies from `n` to `2n`
    /// and the second half are the seats. There are none of those, or a power of four from 4 up.
    nodes: Vec<K::Stored>,
    vacant: Vec<u32>,
}

impl<K: Key> Default for WinnerTree<K> {
    fn default() -> Self {
        Self { root: K::EMPTY.store(), nodes: Vec::new(), vacant: Vec::new() }
    }
}

impl<K: Key> WinnerTree<K> {
    /// The least key, or [`Key::EMPTY`].
    #[inline]
    pub fn least(&self) -> K {
        K::load(self.root)
    }

    /// The least key.
    #[inline]
    pub fn first(&self) -> Option<K> {
        Some(self.least()).filter(|&key| key < K::EMPTY)
    }

    pub fn len(&self) -> usize {
        self.nodes.len() / 2 - self.vacant.len()
    }

    /// The binary logarithm of the number of nodes: about the cost of reaching a seat.
    pub fn depth(&self) -> usize {
        self.nodes.len().max(1).ilog2() as usize
    }

    /// Returns the key's seat, which stays the same until it is removed or the seats [shrink](Self::shrink).
    #[inline(always)]
    pub fn insert(&mut self, key: K) -> u32 {
        let seat = self.vacant.pop().unwrap_or_else(|| self.grow());
        // The seat held nothing that could have won, so the new key need only meet each node above it.
        let (mut at, key, nodes) = (self.nodes.len() / 2 + seat as usize, key.store(), &mut self.nodes[..]);
        nodes[at] = key;
        while at >= 16 {
            at /= 4;
            nodes[at] = K::lesser(nodes[at], key);
        }
        self.root = K::lesser(self.root, key);
        seat
    }

    #[inline(always)]
    pub fn remove(&mut self, seat: u32) {
        self.replace(seat, K::EMPTY);
        self.vacant.push(seat);
    }

    /// It goes without bounds checks, which would add 8% to the instructions of an item.
    #[inline(always)]
    #[allow(unsafe_code)]
    pub fn replace(&mut self, seat: u32, key: K) {
        // `at` counts 8-byte words, which the processor can scale for free; a node is `step` of them.
        let step = const {
            assert!(size_of::<K::Stored>().is_power_of_two() && size_of::<K::Stored>() >= 8);
            size_of::<K::Stored>() / 8
        };
        let seats = self.nodes.len() / 2;
        assert!((seat as usize) < seats);
        let (nodes, mut at, mut winner) =
            (self.nodes.as_mut_ptr(), (seats + seat as usize) * step, key.store());
        // SAFETY: `at` is always at the start of a node below `2 × seats`, which is at most the
        // length: it starts there, its siblings are there too since that limit is a multiple of
        // four, and dividing only lowers it.
        unsafe {
            loop {
                *nodes.byte_add(8 * at) = winner;
                let (twin, pair) = (at ^ step, nodes.byte_add(8 * ((at ^ (2 * step)) & !step)));
                let (a, b, c) = (*pair, *pair.add(1), *nodes.byte_add(8 * twin));
                winner = K::lesser(winner, K::lesser(K::lesser(a, b), c));
                at = (at / 4) & !(step - 1);
                if at <= step {
                    break;
                }
            }
        }
        self.root = winner;
    }

    /// Inserts, replaces or removes a key, as needed. A `seat` of [`NONE`] stands for no key.
    pub fn update(&mut self, seat: &mut u32, key: Option<K>) {
        match (*seat, key) {
            (NONE, None) => {}
            (NONE, Some(key)) => *seat = self.insert(key),
            (taken, Some(key)) => self.replace(taken, key),
            (_, None) => self.remove(core::mem::replace(seat, NONE)),
        }
    }

    /// Visits every key that is at most `limit`, which is below [`Key::EMPTY`].
    pub fn visit_up_to(&self, limit: K, visit: &mut impl FnMut(K)) {
        (4..8).for_each(|child| self.visit_below(child, limit, visit));
    }

    /// The same, but for the key in `seat`. It is quick when there are none.
    pub fn visit_others_up_to(&self, seat: u32, limit: K, visit: &mut impl FnMut(K)) {
        let mut at = self.nodes.len() / 2 + seat as usize;
        while at > 1 {
            for sibling in [at ^ 1, at ^ 2, at ^ 3] {
                if K::load(self.nodes[sibling]) <= limit {
                    self.visit_below(sibling, limit, visit);
                }
            }
            at /= 4;
        }
    }

    /// Fetches the nodes above the seats, and the list of vacant ones, if they are few.
    #[inline]
    pub fn prefetch(&self) {
        let lines = self.nodes.as_chunks::<4>().0;
        [1, 4, 6].into_iter().for_each(|line| prefetch(lines, line));
        prefetch(&self.vacant, self.vacant.len().wrapping_sub(1));
    }

    /// Gives every key a new value, in linear time.
    pub fn rekey(&mut self, mut new_key: impl FnMut(K) -> K) {
        let seats = self.nodes.len() / 2;
        for key in self.nodes[seats..].iter_mut().filter(|key| K::load(**key) < K::EMPTY) {
            *key = new_key(K::load(*key)).store();
        }
        let mut level = seats / 4;
        while level > 0 {
            for at in level..2 * level {
                let [a, b, c, d] = self.nodes.as_chunks().0[at];
                self.nodes[at] = K::lesser(K::lesser(a, b), K::lesser(c, d));
            }
            (self.root, level) = (self.nodes[level], level / 4);
        }
    }

    /// Keeps as few seats as leave half vacant, and tells `moved` of every key's new seat.
    pub fn shrink(&mut self, mut moved: impl FnMut(K, u32)) {
        let (old, taken, mut new) = (self.nodes.len() / 2, self.len(), 4);
        while new < 2 * taken {
            new *= 4;
        }
        if new < old {
            self.nodes[new..2 * new].fill(K::EMPTY.store());
            let (inner, seats) = self.nodes.split_at_mut(old);
            for (seat, &key) in seats.iter().filter(|&&key| K::load(key) < K::EMPTY).enumerate() {
                inner[new + seat] = key;
                moved(K::load(key), seat as u32);
            }
            self.nodes.truncate(2 * new);
            self.rekey(|key| key);
            self.vacant.clear();
            self.vacant.extend((taken as u32..new as u32).rev());
        }
    }

    fn visit_below(&self, at: usize, limit: K, visit: &mut impl FnMut(K)) {
        match self.nodes.get(at).map(|&key| K::load(key)).filter(|&key| key <= limit) {
            Some(key) if 2 * at >= self.nodes.len() => visit(key),
            Some(_) => (4 * at..4 * at + 4).for_each(|child| self.visit_below(child, limit, visit)),
            None => {}
        }
    }

    /// Quadruples the seats, and returns one of the new ones.
    #[cold]
    fn grow(&mut self) -> u32 {
        let old = self.nodes.len() / 2;
        let new = (4 * old).max(4);
        self.nodes.resize(2 * new, K::EMPTY.store());
        self.nodes.copy_within(old..2 * old, new);
        self.rekey(|key| key);
        self.vacant.reserve_exact(new);
        self.vacant.extend((old as u32 + 1..new as u32).rev());
        old as u32
    }
}
