//! The priority queue behind every ordered set in the crate.
//!
//! It is a winner tree: keys sit in seats at the bottom, and each node above holds the lesser of
//! its two children. Any change replays the matches on one path to the root. Unlike a heap's, that
//! path is known beforehand and has a fixed length, so the processor loads all of it at once and
//! mispredicts nothing. The seat that was vacated last is the next to be filled, while its path is
//! still in the cache. The depth follows the most keys ever held, not the number of classes.

use alloc::vec::Vec;

use crate::table::NONE;

pub(crate) trait Key: Copy + Ord {
    /// Fills empty seats; greater than every real key.
    const VACANT: Self;
}

impl Key for u128 {
    const VACANT: Self = Self::MAX;
}

impl Key for ethnum::U256 {
    const VACANT: Self = Self::MAX;
}

#[derive(Debug, Default)]
pub(crate) struct Tournament<K> {
    /// Node 1 is the root, the children of node `i` are `2i` and `2i + 1`, and the second half are seats.
    nodes: Vec<K>,
    vacant: Vec<u32>,
}

impl<K: Key> Tournament<K> {
    /// The least key, or [`Key::VACANT`].
    #[inline]
    pub fn least(&self) -> K {
        self.nodes.get(1).copied().unwrap_or(K::VACANT)
    }

    #[inline]
    pub fn first(&self) -> Option<K> {
        Some(self.least()).filter(|&key| key != K::VACANT)
    }

    /// Returns the key's seat, which stays the same until it is removed.
    #[inline]
    pub fn insert(&mut self, key: K) -> u32 {
        let seat = self.vacant.pop().unwrap_or_else(|| self.grow());
        self.replace(seat, key);
        seat
    }

    #[inline]
    pub fn remove(&mut self, seat: u32) {
        self.replace(seat, K::VACANT);
        self.vacant.push(seat);
    }

    #[inline]
    pub fn replace(&mut self, seat: u32, key: K) {
        let nodes = self.nodes.as_mut_slice();
        let mut at = nodes.len() / 2 + seat as usize;
        let mut winner = key;
        nodes[at] = winner;
        while at > 1 {
            let rival = nodes[at ^ 1];
            winner = core::hint::select_unpredictable(rival < winner, rival, winner);
            at /= 2;
            nodes[at] = winner;
        }
    }

    /// Inserts, replaces or removes a key, as needed. A `seat` of [`NONE`] stands for no key.
    #[inline]
    pub fn update(&mut self, seat: &mut u32, key: Option<K>) {
        match (*seat, key) {
            (NONE, None) => {}
            (NONE, Some(key)) => *seat = self.insert(key),
            (taken, Some(key)) => self.replace(taken, key),
            (_, None) => self.remove(core::mem::replace(seat, NONE)),
        }
    }

    /// Gives every key a new value, in linear time.
    pub fn rekey(&mut self, mut new_key: impl FnMut(K) -> K) {
        let seats = self.nodes.len() / 2;
        for key in self.nodes[seats..].iter_mut().filter(|key| **key != K::VACANT) {
            *key = new_key(*key);
        }
        for at in (1..seats).rev() {
            self.nodes[at] = self.nodes[2 * at].min(self.nodes[2 * at + 1]);
        }
    }

    /// Doubles the seats, and returns one of the new ones.
    #[cold]
    fn grow(&mut self) -> u32 {
        let old = self.nodes.len() / 2;
        let new = (2 * old).max(1);
        self.nodes.resize(2 * new, K::VACANT);
        self.nodes.copy_within(old..2 * old, new);
        self.rekey(|key| key);
        self.vacant.reserve_exact(new);
        self.vacant.extend((old as u32 + 1..new as u32).rev());
        old as u32
    }
}
