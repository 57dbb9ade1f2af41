//! PDRR's priority queues, with a two-level bitmap of those that are not empty.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use crate::MAX_LEVELS;

const WORDS: usize = 64;

const _: () = assert!(MAX_LEVELS as usize <= WORDS * 64);

/// A queue holds a class once for each of its items. Level 0 goes first.
pub(super) struct Levels {
    queues: Vec<VecDeque<u32>>,
    words: [u64; WORDS],
    summary: u64,
}

impl Levels {
    pub fn new(count: u32) -> Self {
        let mut levels = Self { queues: Vec::new(), words: [0; WORDS], summary: 0 };
        levels.provide(count);
        levels
    }

    /// Makes sure that there are this many.
    pub fn provide(&mut self, count: u32) {
        self.queues.resize_with(self.queues.len().max(count as usize), VecDeque::new);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.summary == 0
    }

    #[inline]
    pub fn push(&mut self, level: usize, class: u32) {
        self.queues[level].push_back(class);
        self.words[level / 64 % WORDS] |= 1 << (level % 64);
        self.summary |= 1 << (level / 64 % WORDS);
    }

    /// The first queue that is not empty.
    #[inline]
    pub fn first(&self) -> Option<&VecDeque<u32>> {
        self.queues.get(self.first_level()?)
    }

    #[inline]
    pub fn pop(&mut self) -> Option<u32> {
        let level = self.first_level()?;
        let class = self.queues[level].pop_front();
        self.unmark_if_empty(level);
        class
    }

    /// Takes out the class's last item. It is at `likely`, unless the class's quantum has changed.
    pub fn remove_last(&mut self, class: u32, likely: usize) {
        for level in core::iter::once(likely).chain((0..self.queues.len()).rev()) {
            if let Some(at) = self.queues[level].iter().rposition(|&other| other == class) {
                self.queues[level].remove(at);
                return self.unmark_if_empty(level);
            }
        }
    }

    #[inline]
    fn first_level(&self) -> Option<usize> {
        let word = self.summary.trailing_zeros() as usize;
        Some(word * 64 + self.words.get(word)?.trailing_zeros() as usize)
    }

    #[inline]
    fn unmark_if_empty(&mut self, level: usize) {
        if self.queues[level].is_empty() {
            let word = &mut self.words[level / 64 % WORDS];
            *word &= !(1 << (level % 64));
            self.summary &= !(u64::from(*word == 0) << (level / 64 % WORDS));
        }
    }
}
