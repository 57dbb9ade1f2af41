//! A binary winner tree of one-word keys, in which each member keeps its *seat* whether or not it is ready.
//!
//! Node i holds the lesser of nodes 2i and 2i + 1, and the second half of the array are the seats.
//! A change *replays* the one path from its seat to the root. That path is known beforehand, so the processor loads all of
//! it at once, and mispredicts nothing.
//!
//! Keys are stored with the bits of `flip` inverted; [`tags`](super::tags#wrapping) says why. Every call that reads or
//! writes a key takes those bits.

use alloc::boxed::Box;
use alloc::vec;

use super::select::play_match;
use super::tags::VACANT;
use crate::collections::prefetch::prefetch_likely;
use crate::collections::rarely;

/// The keys that won in a replay.
pub(super) struct Replayed {
    pub winner: u64,
    /// The winner among the quarter of the seats in which the replay began.
    pub of_quarter: u64,
}

/// The default has no seats, and no call but [`seats`](Self::seats) may be made on it.
#[derive(Default)]
pub(super) struct Tournament {
    /// Its length is a power of two, from 8 up. Nodes 0 and 1 are unused, since the owner keeps the winner.
    nodes: Box<[u64]>,
}

impl Tournament {
    /// Four seats, which are vacant.
    pub fn new() -> Self {
        Self { nodes: Box::new([VACANT; 8]) }
    }

    #[inline(always)]
    pub fn seats(&self) -> usize {
        self.nodes.len() / 2
    }

    #[inline(always)]
    pub fn key(&self, seat: u32, flip: u64) -> u64 {
        self.nodes[self.seats() + seat as usize] ^ flip
    }

    pub fn winner(&self, flip: u64) -> u64 {
        (self.nodes[2] ^ flip).min(self.nodes[3] ^ flip)
    }

    /// The winner among the `1/parts` of all seats in which this one is. `parts` is a power of two, and at most the seats.
    #[inline(always)]
    pub fn winner_near(&self, seat: u32, parts: usize, flip: u64) -> u64 {
        self.nodes[parts + (seat as usize >> (self.seats().trailing_zeros() - parts.trailing_zeros()))] ^ flip
    }

    /// Puts a key in a seat.
    #[inline(always)]
    pub fn replay(&mut self, seat: u32, key: u64, flip: u64) -> Replayed {
        // Mostly nothing is flipped, and the copy of the loop for that has a third fewer instructions.
        if rarely(flip != 0) { self.climb(seat, key, flip) } else { self.climb(seat, key, 0) }
    }

    #[inline(always)]
    #[allow(unsafe_code)]
    fn climb(&mut self, seat: u32, key: u64, flip: u64) -> Replayed {
        let seated = self.seats() + seat as usize;
        assert!(seated < self.nodes.len());
        let nodes = &mut self.nodes[..];
        // SAFETY: `seated` is below the length, which is even.
        unsafe {
            // A test for each row would be a quarter of the instructions. This ends at one of nodes 4 to 7.
            let mut reached = (seated, key);
            while reached.0 >= 64 {
                reached = play::<4>(nodes, reached, flip);
            }
            if reached.0 >= 16 {
                reached = play::<2>(nodes, reached, flip);
            }
            if reached.0 >= 8 {
                reached = play::<1>(nodes, reached, flip);
            }
            Replayed { winner: play::<2>(nodes, reached, flip).1, of_quarter: reached.1 }
        }
    }

    /// Fetches into the cache the lowest `rows` nodes on a seat's path. Those above are on many paths, and so are there.
    #[inline(always)]
    pub fn prefetch_path(&self, seat: u32, rows: u32) {
        for row in 0..rows {
            prefetch_likely(&self.nodes, (self.seats() + seat as usize) >> row);
        }
    }

    /// Doubles the seats. The old ones keep their numbers and keys, as the left half of the new tree.
    pub fn double(&mut self, flip: u64) {
        let mut nodes = vec![VACANT; 2 * self.nodes.len()].into_boxed_slice();
        nodes[2] = self.winner(flip) ^ flip;
        let mut row = 2;
        while row < self.nodes.len() {
            nodes[2 * row..3 * row].copy_from_slice(&self.nodes[row..2 * row]);
            row *= 2;
        }
        self.nodes = nodes;
    }

    /// Panics unless each node is the lesser of its children. Among vacant keys, any may have won.
    #[cfg(any(test, fuzzing))]
    pub fn check(&self, flip: u64) {
        let key = |at: usize| (self.nodes[at] ^ flip).min(VACANT);
        for at in 2..self.seats() {
            assert_eq!(
                key(at),
                key(2 * at).min(key(2 * at + 1)),
                "node {at} is not the lesser of its children"
            );
        }
    }
}

/// Takes a node's index and its key so many rows up.
///
/// # Safety
/// `nodes` must have room for `at | 1`.
#[inline(always)]
#[allow(unsafe_code)]
unsafe fn play<const ROWS: u32>(
    nodes: &mut [u64],
    (mut at, mut key): (usize, u64),
    flip: u64,
) -> (usize, u64) {
    for _ in 0..ROWS {
        // SAFETY: `at` only falls.
        (at, key) = unsafe { play_match(nodes, at, key, flip) };
    }
    (at, key)
}
