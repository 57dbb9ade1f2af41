//! The flow queues of all leaves that have them (RFC 8290), in one pool.
//!
//! A leaf hashes each flow to a queue, and serves its queues by deficit round robin from two lists: the *new*
//! flows, which have just become active, before the *old*. Each queue runs [CoDel](super::codel).
//!
//! A queue exists only while it is in a list, or *lingers*: it is empty, but CoDel would resume dropping at
//! a raised rate if the flow came back soon.
//!
//! After every change a leaf's lists are rotated until the flow at their head is the one that sends next,
//! so that the discipline always knows the size of the next item.

mod prefetching;

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use hashbrown::HashTable;

pub(super) use self::prefetching::ARRIVALS;
use super::Popped;
use super::codel::{Codel, ServiceRate};
use super::pool::{List, Pool, Unlinked};
use crate::collections::table::{NONE, extend_to, extend_towards, put, reserve};
use crate::{DropReason, Flow, FqCodel, Time};

/// An item costs its flow at most this many quanta, which bounds the rotations that repay it.
const MAX_QUANTA: i64 = 256;

struct Timestamped<T> {
    item: T,
    since: Time,
    markable: bool,
}

struct FlowQueue {
    /// Its leaf's index in the high 32 bits, and its hash bucket in the low.
    key: u64,
    items: List,
    size: u64,
    /// The deficit counter of round robin: what it may still send in this round.
    credit: i64,
    /// The next in its leaf's list, or the next unused one.
    next: u32,
    /// Whether it is in its leaf's list of new or of old flows.
    listed: bool,
    /// Whether it is among the [`FlowQueues::lingering`].
    lingering: bool,
    codel: Codel,
}

/// An entry of [`FlowQueues::lingering`].
#[derive(Clone, Copy)]
struct Lingering {
    queue: u32,
    /// When its CoDel state expires, in nanoseconds.
    until: u64,
}

/// A list of flow queues, linked by [`FlowQueue::next`].
#[derive(Clone, Copy)]
struct FlowList {
    first: u32,
    last: u32,
}

impl FlowList {
    const EMPTY: Self = Self { first: NONE, last: NONE };

    fn push(&mut self, queues: &mut [FlowQueue], queue: u32) {
        queues[queue as usize].next = NONE;
        match self.first {
            NONE => self.first = queue,
            _ => queues[self.last as usize].next = queue,
        }
        self.last = queue;
    }

    fn iter(self, queues: &[FlowQueue]) -> impl Iterator<Item = u32> {
        let known = |queue: u32| (queue != NONE).then_some(queue);
        core::iter::successors(known(self.first), move |&queue| known(queues[queue as usize].next))
    }
}

struct Leaf {
    settings: FqCodel,
    /// What waited when the leaf's queues were changed. It goes first, so that no flow is reordered.
    carried: List,
    new: FlowList,
    old: FlowList,
    /// The queue to evict from, as long as it holds more than half of `peak`; or [`NONE`].
    long: u32,
    /// An upper bound on the size of the leaf's longest queue.
    peak: u64,
    service_rate: ServiceRate,
}

impl Leaf {
    fn new(settings: FqCodel) -> Self {
        Self {
            settings,
            carried: List::EMPTY,
            new: FlowList::EMPTY,
            old: FlowList::EMPTY,
            long: NONE,
            peak: 0,
            service_rate: ServiceRate::default(),
        }
    }

    /// The queue that sends next, or [`NONE`].
    fn head(&self) -> u32 {
        if self.new.first == NONE { self.old.first } else { self.new.first }
    }

    /// The [key](FlowQueue::key) of a flow's queue in this leaf, whose index is `class`.
    fn key(&self, class: u32, flow: Flow) -> u64 {
        u64::from(class) << 32 | u64::from(flow.hash % self.settings.flows)
    }

    fn quantum(&self, max_size: u32) -> i64 {
        self.settings.quantum.unwrap_or(max_size).max(1).into()
    }
}

pub(super) struct FlowQueues<T> {
    /// By class, as far as the last that has had flow queues.
    leaves: Vec<Leaf>,
    queues: Vec<FlowQueue>,
    /// The first queue of the free list.
    unused: u32,
    by_key: HashTable<u32>,
    /// Empty queues that are kept for their CoDel state, oldest first.
    lingering: VecDeque<Lingering>,
    pool: Pool<Timestamped<T>>,
    max_size: u32,
}

/// The hash of a queue's key. Its bucket is a hash already, so this need only spread the bits.
fn spread(key: u64) -> u64 {
    let product = u128::from(key) * 0x9E37_79B9_7F4A_7C15;
    product as u64 ^ (product >> 64) as u64
}

impl<T> FlowQueues<T> {
    pub fn new(max_size: u32) -> Self {
        Self {
            leaves: Vec::new(),
            queues: Vec::new(),
            unused: NONE,
            by_key: HashTable::new(),
            lingering: VecDeque::new(),
            pool: Pool::new(),
            max_size,
        }
    }

    pub fn set_max_size(&mut self, max_size: u32) {
        self.max_size = max_size;
    }

    /// The settings of a leaf that has flow queues.
    pub fn settings(&self, class: u32) -> FqCodel {
        self.leaves[class as usize].settings
    }

    /// Gives a leaf flow queues, or changes their settings.
    pub fn configure(&mut self, class: u32, settings: FqCodel) {
        extend_to(&mut self.leaves, class as usize + 1, || Leaf::new(settings));
        if self.leaves[class as usize].settings.flows != settings.flows {
            for (item, size) in self.drain(class) {
                self.carry(class, item, size);
            }
        }
        self.leaves[class as usize].settings = settings;
    }

    /// Sets aside address space for so many classes.
    pub fn reserve(&mut self, classes: usize) {
        reserve(&mut self.leaves, classes);
    }

    /// Extends the table of leaves towards `classes` rows, by a step. Returns whether it is that long.
    pub fn extend_towards(&mut self, classes: usize) -> bool {
        extend_towards(&mut self.leaves, classes, || Leaf::new(FqCodel::new()))
    }

    /// Takes in an item of no known flow, which goes before all that have one.
    pub fn carry(&mut self, class: u32, item: T, size: u32) {
        let waiting = Timestamped { item, since: Time::ZERO, markable: false };
        self.pool.push_back(&mut self.leaves[class as usize].carried, waiting, size);
    }

    /// Takes out all items, in the order in which they would have gone.
    pub fn drain(&mut self, class: u32) -> Vec<(T, u32)> {
        let mut items = Vec::new();
        while let Some(taken) =
            self.take_carried(class).or_else(|| self.take(class, self.leaves[class as usize].head()))
        {
            self.charge(class, taken.handle, taken.size);
            self.rotate(class);
            items.push((taken.item.item, taken.size));
        }
        items
    }

    /// Returns whether another item may now be the leaf's first.
    pub fn push(&mut self, now: Time, class: u32, flow: Flow, item: T, size: u32) -> bool {
        let index = self.queue_for(now, self.leaves[class as usize].key(class, flow));
        let leaf = &mut self.leaves[class as usize];
        let queue = &mut self.queues[index as usize];
        let was_empty = queue.items.head_size().is_none();
        self.pool.push_back(
            &mut queue.items,
            Timestamped { item, since: now, markable: flow.markable },
            size,
        );
        queue.size += u64::from(size);
        let size = queue.size;
        if !queue.listed {
            queue.listed = true;
            queue.credit = leaf.quantum(self.max_size);
            leaf.new.push(&mut self.queues, index);
        }
        if self.queues.get(leaf.long as usize).is_none_or(|long| size >= long.size) {
            leaf.long = index;
            leaf.peak = leaf.peak.max(size);
        }
        was_empty
    }

    pub fn head_size(&self, class: u32) -> Option<u32> {
        let leaf = &self.leaves[class as usize];
        leaf.carried.head_size().or_else(|| self.queues.get(leaf.head() as usize)?.items.head_size())
    }

    /// Takes the next item, to be sent or dropped.
    pub fn pop(&mut self, now: Time, class: u32) -> Option<Popped<T>> {
        if let Some(Unlinked { item, size, .. }) = self.take_carried(class) {
            return Some(Popped::send(item.item, size));
        }
        let Unlinked { item: Timestamped { item, since, markable }, size, handle, .. } =
            self.take(class, self.leaves[class as usize].head())?;
        let leaf = &mut self.leaves[class as usize];
        let queue = &mut self.queues[handle as usize];
        let now = now.as_nanos();
        let params = leaf.service_rate.params(&leaf.settings, self.max_size);
        let late =
            queue.codel.should_drop(now, now - since.as_nanos(), queue.size <= self.max_size.into(), params);
        let popped = if late && !(markable && leaf.settings.marking) {
            Popped::drop(item, size, DropReason::Late)
        } else {
            leaf.service_rate.sent(now, size);
            self.charge(class, handle, size);
            Popped { marked: late, ..Popped::send(item, size) }
        };
        self.rotate(class);
        Some(popped)
    }

    /// Takes the oldest item of a queue that is at least half as long as the longest. That is what
    /// the RFC's way comes to, which is to search for the longest and drop half of it at once.
    pub fn evict(&mut self, class: u32) -> Option<Popped<T>> {
        let leaf = &mut self.leaves[class as usize];
        let queues = &self.queues;
        if queues.get(leaf.long as usize).is_none_or(|long| 2 * long.size <= leaf.peak) {
            let length =
                |&queue: &u32| (queues[queue as usize].size, queues[queue as usize].items.head_size());
            let longest = leaf.new.iter(queues).chain(leaf.old.iter(queues)).max_by_key(length);
            leaf.long = longest.unwrap_or(NONE);
            leaf.peak = longest.map_or(0, |queue| queues[queue as usize].size);
        }
        let long = leaf.long;
        let taken = self
            .take(class, long)
            .or_else(|| self.pool.pop_back(&mut self.leaves[class as usize].carried))?;
        self.rotate(class);
        Some(Popped::send(taken.item.item, taken.size))
    }

    /// Takes the first of a leaf's carried items. It has no flow queue, so its `handle` is [`NONE`].
    fn take_carried(&mut self, class: u32) -> Option<Unlinked<Timestamped<T>>> {
        Some(Unlinked { handle: NONE, ..self.pool.pop_front(&mut self.leaves[class as usize].carried)? })
    }

    /// Takes the first item of the flow queue `index`, and gives that index as its `handle`.
    fn take(&mut self, class: u32, index: u32) -> Option<Unlinked<Timestamped<T>>> {
        let queue = self.queues.get_mut(index as usize)?;
        debug_assert_eq!(queue.key >> 32, class.into());
        let taken = self.pool.pop_front(&mut queue.items)?;
        queue.size -= u64::from(taken.size);
        Some(Unlinked { handle: index, ..taken })
    }

    /// Takes the size of a sent item from its queue's credit, if it had a queue.
    fn charge(&mut self, class: u32, index: u32, size: u32) {
        if let Some(queue) = self.queues.get_mut(index as usize) {
            queue.credit -=
                i64::from(size).min(MAX_QUANTA * self.leaves[class as usize].quantum(self.max_size));
        }
    }

    /// Rotates a leaf's lists until their head has both credit and an item.
    fn rotate(&mut self, class: u32) {
        loop {
            let leaf = &mut self.leaves[class as usize];
            let index = leaf.head();
            let is_new = leaf.new.first != NONE;
            let Some(queue) = self.queues.get_mut(index as usize) else {
                leaf.peak = 0;
                leaf.service_rate = ServiceRate::default();
                return;
            };
            let spent = queue.credit <= 0;
            if !spent && queue.items.head_size().is_some() {
                return;
            }
            let list = if is_new { &mut leaf.new } else { &mut leaf.old };
            list.first = queue.next;
            if spent {
                queue.credit += leaf.quantum(self.max_size);
            }
            // A new flow that is empty goes round once more, or it could be new again and starve the old.
            if spent || (is_new && leaf.old.first != NONE) {
                leaf.old.push(&mut self.queues, index);
                continue;
            }
            queue.listed = false;
            queue.codel.stop_dropping();
            if leaf.long == index {
                leaf.long = NONE;
            }
            self.linger_or_free(index, 0);
        }
    }

    /// The index of the queue with this key, which is made if there is none.
    fn queue_for(&mut self, now: Time, key: u64) -> u32 {
        if let Some(&known) = self.by_key.find(spread(key), |&queue| self.queues[queue as usize].key == key) {
            return known;
        }
        // Expire up to two lingering queues for each new one, so that they are freed faster than they come.
        for _ in 0..2 {
            if let Some(&Lingering { queue: expired, until }) = self.lingering.front()
                && until <= now.as_nanos()
            {
                self.lingering.pop_front();
                self.queues[expired as usize].lingering = false;
                self.linger_or_free(expired, now.as_nanos());
            }
        }
        let index = match self.queues.get(self.unused as usize) {
            Some(unused) => core::mem::replace(&mut self.unused, unused.next),
            None => self.queues.len() as u32,
        };
        let queue = FlowQueue {
            key,
            items: List::EMPTY,
            size: 0,
            credit: 0,
            next: NONE,
            listed: false,
            lingering: false,
            codel: Codel::default(),
        };
        put(&mut self.queues, index, queue);
        self.by_key.insert_unique(spread(key), index, |&queue| spread(self.queues[queue as usize].key));
        index
    }

    /// Frees a queue that is in no list, or lets it linger if its CoDel state outlasts `now`.
    ///
    /// A caller that does not know the time passes 0, which only keeps the queue for longer.
    fn linger_or_free(&mut self, index: u32, now: u64) {
        let queue = &mut self.queues[index as usize];
        if queue.listed || queue.lingering {
            return;
        }
        let interval = self.leaves[(queue.key >> 32) as usize].settings.interval;
        if let Some(until) = queue.codel.remembers_until(interval)
            && until > now
        {
            queue.lingering = true;
            self.lingering.push_back(Lingering { queue: index, until });
        } else if let Ok(entry) = self.by_key.find_entry(spread(queue.key), |&other| other == index) {
            entry.remove();
            queue.next = core::mem::replace(&mut self.unused, index);
        }
    }
}
