//! PDRR's priority queues, one for each *level*. The highest level is served first.
//!
//! A bitmap has a bit for each level whose queue is not empty, and a summary word has a bit for each
//! word of the bitmap that is not zero. So the highest such level is found in O(1), by two bit scans.

use alloc::vec::Vec;

use crate::MAX_LEVELS;

/// The length of the bitmap: one word for each bit of the summary.
const WORDS: usize = 64;

const _: () = assert!(MAX_LEVELS as usize <= WORDS * 64);

/// One level's FIFO queue, which holds a class's index once for each of its items at that level.
///
/// Entries before `head` have been served, and `classes` is cleared when all have. That is quicker than
/// a ring buffer.
#[derive(Default)]
struct Queue {
    classes: Vec<u32>,
    head: usize,
}

/// The priority queues of all levels.
pub(super) struct Levels {
    queues: Vec<Queue>,
    /// Bit `level % 64` of word `level / 64` is set if that level's queue is not empty.
    words: [u64; WORDS],
    /// Bit i is set if `words[i]` is not zero.
    summary: u64,
    /// The highest level whose queue is not empty, or 0 if all are.
    top: usize,
}

impl Levels {
    pub fn new(count: u32) -> Self {
        let mut levels = Self { queues: Vec::new(), words: [0; WORDS], summary: 0, top: 0 };
        levels.grow_to(count);
        levels
    }

    /// Adds levels until there are at least `count`. None is ever removed, since it may hold entries.
    pub fn grow_to(&mut self, count: u32) {
        self.queues.resize_with(self.queues.len().max(count as usize), Queue::default);
    }

    pub fn is_empty(&self) -> bool {
        self.summary == 0
    }

    #[inline(always)]
    pub fn push(&mut self, level: usize, class: u32) {
        let classes = &mut self.queues[level].classes;
        if !classes.is_empty() && classes.len() != classes.capacity() {
            classes.push(class);
        } else {
            self.push_slow(level, class);
        }
    }

    /// The entries of the highest level, in the order in which they will be served.
    #[inline]
    pub fn upcoming(&self) -> &[u32] {
        let queue = &self.queues[self.top];
        &queue.classes[queue.head..]
    }

    #[inline(always)]
    pub fn pop(&mut self) -> Option<u32> {
        let queue = &mut self.queues[self.top];
        let class = *queue.classes.get(queue.head)?;
        queue.head += 1;
        if queue.head == queue.classes.len() {
            self.mark_empty(self.top);
        }
        Some(class)
    }

    /// Takes all the [upcoming](Self::upcoming) entries but the last `left`.
    #[inline(always)]
    pub fn pop_all_but(&mut self, left: usize) {
        let queue = &mut self.queues[self.top];
        queue.head = queue.classes.len() - left;
        if left == 0 {
            self.mark_empty(self.top);
        }
    }

    /// Removes the entry of the class's newest item. `likely` is searched first: the entry is at that
    /// level unless the class's quantum has changed since it was admitted.
    pub fn remove_last(&mut self, class: u32, likely: usize) {
        for level in core::iter::once(likely).chain(0..self.queues.len()) {
            let Queue { classes, head } = &mut self.queues[level];
            let Some(at) = classes[*head..].iter().rposition(|&other| other == class) else { continue };
            classes.remove(*head + at);
            if *head == classes.len() {
                self.mark_empty(level);
            }
            return;
        }
    }

    /// The slow path of [`push`](Self::push), for a queue that is empty or has no spare capacity. If over
    /// half its entries have been served, it reclaims their space rather than grow.
    #[inline(never)]
    fn push_slow(&mut self, level: usize, class: u32) {
        let Queue { classes, head } = &mut self.queues[level];
        if *head > classes.len() / 2 {
            let served = core::mem::take(head);
            classes.drain(..served);
        }
        classes.push(class);
        self.words[level / 64] |= 1 << (level % 64);
        self.summary |= 1 << (level / 64);
        self.top = self.top.max(level);
    }

    /// Resets a queue whose entries have all been served, and finds the new highest level.
    #[inline]
    fn mark_empty(&mut self, level: usize) {
        let queue = &mut self.queues[level];
        queue.classes.clear();
        queue.head = 0;

        // `% WORDS` changes no value; it lets the compiler drop the bounds check.
        let word_index = level / 64 % WORDS;
        let word = &mut self.words[word_index];
        *word &= !(1 << (level % 64));
        // Clears the summary's bit only if the word is zero, without a branch.
        self.summary &= !(u64::from(*word == 0) << word_index);

        let top_word = highest_bit(self.summary);
        self.top = top_word * 64 + highest_bit(self.words[top_word]);
    }
}

/// The position of the highest set bit, or 0 if there is none.
#[inline]
fn highest_bit(bits: u64) -> usize {
    (bits | 1).ilog2() as usize
}
