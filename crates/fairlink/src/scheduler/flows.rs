//! The flow queues of all leaves that have them (RFC 8290), in one pool.
//!
//! After every change a leaf's lists are turned until the flow at their head is the one that sends next,
//! so that the discipline always knows the size of the next item.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use hashbrown::HashTable;

use super::Popped;
use super::codel::{Codel, Pace};
use super::pool::{List, Pool, Taken};
use crate::collections::table::{NONE, put};
use crate::{DropReason, Flow, FqCodel, Time};

/// An item costs its flow at most this many turns, which bounds the time that the lists take to turn.
const MOST_TURNS: i64 = 256;

struct Waiting<T> {
    item: T,
    since: Time,
    markable: bool,
}

struct Queue {
    /// Its leaf in the high half, and its bucket.
    key: u64,
    items: List,
    size: u64,
    credit: i64,
    /// The next in its leaf's list, or the next unused one.
    next: u32,
    listed: bool,
    /// It is among the [`Flows::resting`].
    resting: bool,
    codel: Codel,
}

/// A list of queues.
#[derive(Clone, Copy)]
struct Round {
    first: u32,
    last: u32,
}

impl Round {
    const EMPTY: Self = Self { first: NONE, last: NONE };

    fn push(&mut self, queues: &mut [Queue], queue: u32) {
        queues[queue as usize].next = NONE;
        match self.first {
            NONE => self.first = queue,
            _ => queues[self.last as usize].next = queue,
        }
        self.last = queue;
    }

    fn iter(self, queues: &[Queue]) -> impl Iterator<Item = u32> {
        let known = |queue: u32| Some(queue).filter(|&queue| queue != NONE);
        core::iter::successors(known(self.first), move |&queue| known(queues[queue as usize].next))
    }
}

struct Leaf {
    settings: FqCodel,
    /// What waited when the leaf's queues were changed. It goes first, so that no flow is reordered.
    carried: List,
    new: Round,
    old: Round,
    /// A long queue, and a size that none is above.
    long: u32,
    peak: u64,
    pace: Pace,
}

impl Leaf {
    fn new(settings: FqCodel) -> Self {
        let (new, old) = (Round::EMPTY, Round::EMPTY);
        Self { settings, carried: List::EMPTY, new, old, long: NONE, peak: 0, pace: Pace::default() }
    }

    fn head(&self) -> u32 {
        if self.new.first == NONE { self.old.first } else { self.new.first }
    }

    fn quantum(&self, largest: u32) -> i64 {
        self.settings.quantum.unwrap_or(largest).max(1).into()
    }
}

pub(super) struct Flows<T> {
    /// By class, as far as the last that has had flow queues.
    leaves: Vec<Leaf>,
    queues: Vec<Queue>,
    unused: u32,
    by_key: HashTable<u32>,
    /// Queues that ran empty and are kept for what CoDel knows of them, and until when.
    resting: VecDeque<(u64, u32)>,
    pool: Pool<Waiting<T>>,
    largest: u32,
}

/// Buckets are hashes already, so this need only spread them.
fn spread(key: u64) -> u64 {
    let product = u128::from(key) * 0x9E37_79B9_7F4A_7C15;
    product as u64 ^ (product >> 64) as u64
}

impl<T> Flows<T> {
    pub fn new(largest: u32) -> Self {
        let (leaves, queues, by_key, resting) = Default::default();
        Self { leaves, queues, unused: NONE, by_key, resting, pool: Pool::new(), largest }
    }

    pub fn set_largest(&mut self, largest: u32) {
        self.largest = largest;
    }

    pub fn configure(&mut self, class: u32, settings: FqCodel) {
        (self.leaves.len() as u32..=class)
            .for_each(|missing| put(&mut self.leaves, missing, Leaf::new(settings)));
        if self.leaves[class as usize].settings.flows != settings.flows {
            self.drain(class).into_iter().for_each(|(item, size)| self.carry(class, item, size));
        }
        self.leaves[class as usize].settings = settings;
    }

    /// Takes in an item of no known flow, which goes before all that have one.
    pub fn carry(&mut self, class: u32, item: T, size: u32) {
        let waiting = Waiting { item, since: Time::ZERO, markable: false };
        self.pool.push_back(&mut self.leaves[class as usize].carried, waiting, size);
    }

    /// Takes out all items, in the order in which they would have gone.
    pub fn drain(&mut self, class: u32) -> Vec<(T, u32)> {
        let mut items = Vec::new();
        while let Some(taken) =
            self.take_carried(class).or_else(|| self.take(class, self.leaves[class as usize].head()))
        {
            self.charge(class, taken.handle, taken.size);
            self.turn(class);
            items.push((taken.item.item, taken.size));
        }
        items
    }

    pub fn push(&mut self, now: Time, class: u32, flow: Flow, item: T, size: u32) {
        let bucket = flow.hash % self.leaves[class as usize].settings.flows;
        let index = self.queue_for(now, u64::from(class) << 32 | u64::from(bucket));
        let (leaf, queue) = (&mut self.leaves[class as usize], &mut self.queues[index as usize]);
        self.pool.push_back(&mut queue.items, Waiting { item, since: now, markable: flow.markable }, size);
        queue.size += u64::from(size);
        let size = queue.size;
        if !core::mem::replace(&mut queue.listed, true) {
            queue.credit = leaf.quantum(self.largest);
            leaf.new.push(&mut self.queues, index);
        }
        if self.queues.get(leaf.long as usize).is_none_or(|long| size >= long.size) {
            (leaf.long, leaf.peak) = (index, leaf.peak.max(size));
        }
    }

    pub fn head_size(&self, class: u32) -> Option<u32> {
        let leaf = &self.leaves[class as usize];
        leaf.carried.head_size().or_else(|| self.queues.get(leaf.head() as usize)?.items.head_size())
    }

    /// Takes the next item, to be sent or dropped.
    pub fn pop(&mut self, now: Time, class: u32) -> Option<Popped<T>> {
        if let Some(Taken { item, size, .. }) = self.take_carried(class) {
            return Some(Popped::send(item.item, size));
        }
        let Taken { item: Waiting { item, since, markable }, size, handle } =
            self.take(class, self.leaves[class as usize].head())?;
        let (leaf, queue) = (&mut self.leaves[class as usize], &mut self.queues[handle as usize]);
        let (now, terms) = (now.as_nanos(), leaf.pace.terms(&leaf.settings, self.largest));
        let late =
            queue.codel.condemns(now, now - since.as_nanos(), queue.size <= self.largest.into(), terms);
        let popped = if late && !(markable && leaf.settings.marking) {
            Popped::drop(item, size, DropReason::Late)
        } else {
            leaf.pace.sent(now, size);
            self.charge(class, handle, size);
            Popped { marked: late, ..Popped::send(item, size) }
        };
        self.turn(class);
        Some(popped)
    }

    /// Takes the oldest item of a queue that is at least half as long as the longest. That is what
    /// the RFC's way comes to, which is to search for the longest and drop half of it at once.
    pub fn evict(&mut self, class: u32) -> Option<Popped<T>> {
        let (leaf, queues) = (&mut self.leaves[class as usize], &self.queues);
        if queues.get(leaf.long as usize).is_none_or(|long| 2 * long.size <= leaf.peak) {
            let length =
                |&queue: &u32| (queues[queue as usize].size, queues[queue as usize].items.head_size());
            let longest = leaf.new.iter(queues).chain(leaf.old.iter(queues)).max_by_key(length);
            (leaf.long, leaf.peak) = longest.map_or((NONE, 0), |queue| (queue, length(&queue).0));
        }
        let long = leaf.long;
        let taken = self
            .take(class, long)
            .or_else(|| self.pool.pop_back(&mut self.leaves[class as usize].carried))?;
        self.turn(class);
        Some(Popped::send(taken.item.item, taken.size))
    }

    /// The `handle` of what these two give is its queue, if it has one.
    fn take_carried(&mut self, class: u32) -> Option<Taken<Waiting<T>>> {
        Some(Taken { handle: NONE, ..self.pool.pop_front(&mut self.leaves[class as usize].carried)? })
    }

    fn take(&mut self, class: u32, index: u32) -> Option<Taken<Waiting<T>>> {
        let queue = self.queues.get_mut(index as usize)?;
        debug_assert_eq!(queue.key >> 32, class.into());
        let taken = self.pool.pop_front(&mut queue.items)?;
        queue.size -= u64::from(taken.size);
        Some(Taken { handle: index, ..taken })
    }

    fn charge(&mut self, class: u32, index: u32, size: u32) {
        if let Some(queue) = self.queues.get_mut(index as usize) {
            queue.credit -=
                i64::from(size).min(MOST_TURNS * self.leaves[class as usize].quantum(self.largest));
        }
    }

    /// Turns the lists until their head has both credit and an item.
    fn turn(&mut self, class: u32) {
        loop {
            let leaf = &mut self.leaves[class as usize];
            let (index, is_new) = (leaf.head(), leaf.new.first != NONE);
            let Some(queue) = self.queues.get_mut(index as usize) else {
                (leaf.peak, leaf.pace) = (0, Pace::default());
                return;
            };
            let spent = queue.credit <= 0;
            if !spent && queue.items.head_size().is_some() {
                return;
            }
            (if is_new { &mut leaf.new } else { &mut leaf.old }).first = queue.next;
            if spent {
                queue.credit += leaf.quantum(self.largest);
            }
            // A new flow that is empty goes round once more, or it could be new again and starve the old.
            if spent || is_new && leaf.old.first != NONE {
                leaf.old.push(&mut self.queues, index);
                continue;
            }
            queue.listed = false;
            queue.codel.rest();
            if leaf.long == index {
                leaf.long = NONE;
            }
            self.rest_or_forget(index, 0);
        }
    }

    fn queue_for(&mut self, now: Time, key: u64) -> u32 {
        if let Some(&known) = self.by_key.find(spread(key), |&queue| self.queues[queue as usize].key == key) {
            return known;
        }
        // Two for each new queue, so that they are forgotten faster than they come.
        for _ in 0..2 {
            if let Some(&(_, rested)) = self.resting.front().filter(|&&(until, _)| until <= now.as_nanos()) {
                self.resting.pop_front();
                self.queues[rested as usize].resting = false;
                self.rest_or_forget(rested, now.as_nanos());
            }
        }
        let index = match self.queues.get(self.unused as usize) {
            Some(unused) => core::mem::replace(&mut self.unused, unused.next),
            None => self.queues.len() as u32,
        };
        let (items, codel) = (List::EMPTY, Codel::default());
        let queue =
            Queue { key, items, size: 0, credit: 0, next: NONE, listed: false, resting: false, codel };
        put(&mut self.queues, index, queue);
        self.by_key.insert_unique(spread(key), index, |&queue| spread(self.queues[queue as usize].key));
        index
    }

    /// It is `now` or later.
    fn rest_or_forget(&mut self, index: u32, now: u64) {
        let queue = &mut self.queues[index as usize];
        if queue.listed || queue.resting {
            return;
        }
        let interval = self.leaves[(queue.key >> 32) as usize].settings.interval;
        if let Some(until) = queue.codel.remembers_until(interval).filter(|&until| until > now) {
            queue.resting = true;
            self.resting.push_back((until, index));
        } else if let Ok(entry) = self.by_key.find_entry(spread(queue.key), |&other| other == index) {
            entry.remove();
            queue.next = core::mem::replace(&mut self.unused, index);
        }
    }
}
