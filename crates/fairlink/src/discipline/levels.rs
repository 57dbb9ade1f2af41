//! PDRR's priority queues, with a two-level bitmap of those that are not empty.

use alloc::vec::Vec;

use crate::MAX_LEVELS;

const WORDS: usize = 64;

const _: () = assert!(MAX_LEVELS as usize <= WORDS * 64);

/// It holds a class once for each of its items. Those before `head` have gone, and `classes` is
/// cleared when all have. That is quicker than a ring.
#[derive(Default)]
struct Queue {
    classes: Vec<u32>,
    head: usize,
}

/// The highest level goes first.
pub(super) struct Levels {
    queues: Vec<Queue>,
    words: [u64; WORDS],
    summary: u64,
    /// The highest that is not empty, or 0.
    top: usize,
}

impl Levels {
    pub fn new(count: u32) -> Self {
        let mut levels = Self { queues: Vec::new(), words: [0; WORDS], summary: 0, top: 0 };
        levels.provide(count);
        levels
    }

    /// Makes sure that there are this many.
    pub fn provide(&mut self, count: u32) {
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
            self.open_and_push(level, class);
        }
    }

    /// What is left of the first queue.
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
            self.close(self.top);
        }
        Some(class)
    }

    /// Takes out the class's last item. It is at `likely`, unless the class's quantum has changed.
    pub fn remove_last(&mut self, class: u32, likely: usize) {
        for level in core::iter::once(likely).chain(0..self.queues.len()) {
            let Queue { classes, head } = &mut self.queues[level];
            let Some(at) = classes[*head..].iter().rposition(|&other| other == class) else { continue };
            classes.remove(*head + at);
            if *head == classes.len() {
                self.close(level);
            }
            return;
        }
    }

    /// For a queue that is empty or full. A full one first gives up what has gone, if that is half.
    #[inline(never)]
    fn open_and_push(&mut self, level: usize, class: u32) {
        let Queue { classes, head } = &mut self.queues[level];
        if *head > classes.len() / 2 {
            classes.drain(..core::mem::take(head));
        }
        classes.push(class);
        self.words[level / 64] |= 1 << (level % 64);
        self.summary |= 1 << (level / 64);
        self.top = self.top.max(level);
    }

    #[inline]
    fn close(&mut self, level: usize) {
        let (queue, word) = (&mut self.queues[level], &mut self.words[level / 64 % WORDS]);
        queue.classes.clear();
        queue.head = 0;
        *word &= !(1 << (level % 64));
        self.summary &= !(u64::from(*word == 0) << (level / 64 % WORDS));
        let highest = |bits: u64| (bits | 1).ilog2() as usize;
        self.top = highest(self.summary) * 64 + highest(self.words[highest(self.summary)]);
    }
}
