//! Chooses the leaf that loses an item when the total buffer is full.
//!
//! [`Link::total_buffer`] makes two promises, and gives half of the buffer to each:
//!
//! 1. A leaf that holds no more of its half than its guaranteed rate is of the link is spared. A [`Ranking`]
//!    of any leaves that together hold over half of the buffer finds one that is not such a leaf.
//! 2. A leaf with a *short* queue is spared, unless short queues together hold over half. So there is a
//!    second ranking, of the long queues only, which is used whenever those hold over half.
//!
//! # Cost
//!
//! Ranking a leaf takes O(depth × log n), and is put off while the buffer has room: an arrival or a
//! departure only lists its leaf as *stale*. The list may be as long as the room that is left allows, so
//! it is worked off a few leaves at a time as the buffer fills, and is empty when a victim is needed.
//!
//! A class has a node in the rankings only while it has a ranked backlog, or children that have had one.

mod heap;
mod ranking;

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use self::ranking::{BUFFER, Claim, LINK, MAX_BACKLOG, PROTECTED, Ranking};
use super::hierarchy::Hierarchy;
use super::queues::Queues;
use crate::Link;
use crate::collections::table::{NONE, put, reserve};
use crate::load::{Load, Measure, limit};

/// A queue of at most this many items is short.
const SHORT_QUEUE: u64 = 8;

/// How many leaves may be stale for each largest item that still fits in the buffer. It is also the most
/// that one such arrival has to rank.
const STALE_PER_FREE_ITEM: u64 = 8;

/// How many leaves may be stale beyond two for each queued item. Without this limit a large buffer would
/// let the list take memory for every idle class.
const STALE_WHEN_EMPTY: u64 = 16;

/// A class's recency is averaged over about this many of its items. With the last item alone, a class that the
/// discipline serves promptly would win more ties than its equals. With more, a new class loses ties for longer.
const RECENCY_ITEMS: u32 = 16;

/// How many stale leaves are ranked for a victim that is asked for while the buffer has room.
const RANKED_ON_REQUEST: usize = 512;

/// What is kept for every class, busy or not.
#[derive(Clone, Copy)]
struct Row {
    /// Its id in the rankings, or [`NONE`].
    node: u32,
    /// The low bits of a moving average of [`PushOut::serial`] at its items' departures. It is later for a
    /// class that has sent more of late. A parent has the latest of its children's.
    recency: u32,
}

pub(super) struct PushOut {
    /// What the buffer counts, how much of that it holds, and how much of it a largest item is.
    measure: Measure,
    capacity: u64,
    largest_item: u64,
    /// The rankings' amounts for one unit of `measure`, and for a rate of one unit a second.
    amount_per_unit: f64,
    amount_per_rate: f64,
    /// Counts the items sent. It is the clock of [`Row::recency`], which breaks ties.
    serial: u64,
    /// By class.
    rows: Vec<Row>,
    is_stale: Vec<bool>,
    /// The leaves whose backlogs have changed since they were ranked, oldest first.
    stale: VecDeque<u32>,
    /// By id in the rankings.
    classes: Vec<u32>,
    free_nodes: Vec<u32>,
    all: Ranking,
    long: Ranking,
}

impl PushOut {
    /// Starts to follow the queues of a link with a total buffer. It takes time linear in the classes.
    pub fn new<T>(link: &Link, queues: &Queues<T>, hierarchy: &Hierarchy) -> Self {
        let mut push_out = Self {
            // These are set from the link below.
            measure: Measure::Size,
            capacity: 0,
            largest_item: 1,
            amount_per_unit: 0.0,
            amount_per_rate: 0.0,
            // From here, the age of any 32-bit `recency` can be subtracted.
            serial: 1 << 32,
            rows: Vec::new(),
            is_stale: Vec::new(),
            stale: VecDeque::new(),
            classes: alloc::vec![NONE],
            free_nodes: Vec::new(),
            all: Ranking::default(),
            long: Ranking::default(),
        };
        push_out.set_link(link, queues, hierarchy);
        push_out.all.reset(LINK);
        push_out.long.reset(LINK);
        let classes = 0..queues.slots.len() as u32;
        for class in classes.clone() {
            push_out.on_added(class);
        }
        for class in classes.filter(|&class| queues.slots[class as usize].load().items > 0) {
            push_out.on_backlog_changed(class, queues, hierarchy);
        }
        push_out
    }

    /// Takes on the link's rate and its total buffer. It takes time linear in the leaves that have a backlog.
    pub fn set_link<T>(&mut self, link: &Link, queues: &Queues<T>, hierarchy: &Hierarchy) {
        let limit = limit(link.total_buffer);
        self.measure = limit.measure;
        self.capacity = limit.at_rate(hierarchy.capacity());
        self.amount_per_unit = BUFFER as f64 / self.capacity.max(1) as f64;
        self.amount_per_rate = PROTECTED as f64 / hierarchy.capacity();
        self.set_max_size(link.max_size);
        for node in LINK + 1..self.classes.len() as u32 {
            let class = self.classes[node as usize];
            // Ranking a leaf ranks its ancestors too.
            if self.rows[class as usize].node == node && !hierarchy.has_children(class) {
                self.rerank(class, queues, hierarchy);
            }
        }
        self.catch_up(queues, hierarchy);
    }

    /// Sets aside address space for so many classes.
    pub fn reserve(&mut self, classes: usize) {
        reserve(&mut self.rows, classes);
        reserve(&mut self.is_stale, classes);
    }

    pub fn set_max_size(&mut self, size: u32) {
        self.largest_item = Load::default().with(size).by(self.measure).max(1);
    }

    /// A class was added. It counts as having just sent, so that a flood of new classes loses ties to the old.
    pub fn on_added(&mut self, class: u32) {
        put(&mut self.rows, class, Row { node: NONE, recency: self.serial as u32 });
        // A reused index may still be in the list, and then keeps its flag.
        if class as usize == self.is_stale.len() {
            put(&mut self.is_stale, class, false);
        }
    }

    /// An item has arrived in a leaf. Returns whether the buffer may be overfull; if so, nothing is stale.
    #[inline]
    pub fn on_enqueue<T>(&mut self, class: u32, queues: &Queues<T>, hierarchy: &Hierarchy) -> bool {
        self.on_backlog_changed(class, queues, hierarchy);
        if self.has_too_many_stale(queues.total()) {
            self.catch_up(queues, hierarchy);
        }
        queues.total().by(self.measure) > self.capacity
    }

    /// A leaf has sent an item.
    #[inline]
    pub fn on_sent<T>(&mut self, class: u32, queues: &Queues<T>, hierarchy: &Hierarchy) {
        self.serial += 1;
        let recency = &mut self.rows[class as usize].recency;
        let age = (self.serial as u32).wrapping_sub(*recency);
        *recency = recency.wrapping_add(age.div_ceil(RECENCY_ITEMS));
        self.on_backlog_changed(class, queues, hierarchy);
    }

    /// A leaf has gained or lost items.
    #[inline]
    pub fn on_backlog_changed<T>(&mut self, class: u32, queues: &Queues<T>, hierarchy: &Hierarchy) {
        if !self.is_stale[class as usize] {
            self.list_as_stale(class, queues, hierarchy);
        }
    }

    /// The leaf that should lose an item, of those that are ranked. While the buffer is overfull, all are.
    pub fn victim(&self) -> Option<u32> {
        // A buffer that has room is shared out as if it were only as large as its contents.
        let half = PROTECTED.min(self.all.total() / 2);
        let ranking = if self.long.total() > half { &self.long } else { &self.all };
        Some(self.classes[ranking.victim(half)? as usize])
    }

    /// A leaf that should lose an item although the buffer may have room, and so many leaves may be stale.
    pub fn victim_with_room<T>(&mut self, queues: &Queues<T>, hierarchy: &Hierarchy) -> Option<u32> {
        loop {
            for _ in 0..self.stale.len().min(RANKED_ON_REQUEST) {
                self.rerank_oldest(queues, hierarchy);
            }
            let victim = self.victim();
            let has_items = victim.is_some_and(|class| queues.slots[class as usize].load().items > 0);
            if has_items || self.stale.is_empty() {
                return victim;
            }
        }
    }

    /// Ranks a class and its ancestors by their present backlogs and settings.
    ///
    /// Call it when a class's settings have changed, and before it is retired. When a class has moved, call
    /// it for the class and then for its old parent.
    pub fn rerank<T>(&mut self, class: u32, queues: &Queues<T>, hierarchy: &Hierarchy) {
        let load = queues.slots[class as usize].load();
        // Items of size 0 take no room, but may take the caller's memory, so their leaf is ranked too.
        let queued = if load.items == 0 { 0 } else { self.amount(load.by(self.measure)) };
        if queued == 0 && self.rows[class as usize].node == NONE {
            return;
        }
        let first = self.node_for(class);
        self.all.set_queued(first, queued);
        self.long.set_queued(first, if load.items > SHORT_QUEUE { queued } else { 0 });

        let item = self.amount(self.largest_item);
        let mut node = first;
        let mut recency = 0;
        for member in hierarchy.path(Some(class)) {
            recency = self.recency(member).max(recency);
            self.rows[member as usize].recency = recency as u32;
            let claim = Claim {
                parent: hierarchy.parent(member).map_or(LINK, |parent| self.node_for(parent)),
                weight: hierarchy.weight(member).units(),
                priority: hierarchy.priority(member).get(),
                floor: hierarchy.floor(member).map_or(0, |floor| self.worth(floor)),
                cap: hierarchy.cap(member).map_or(u64::MAX, |cap| self.worth(cap)),
                recency,
            };
            self.all.update(node, &claim, item);
            // No queue in this ranking is short, so it needs no tiers.
            self.long.update(node, &claim, 0);
            node = claim.parent;
        }

        // A parent keeps its node, so that its heaps are not allocated again for each backlog.
        if queued == 0 && !hierarchy.has_children(class) {
            self.rows[class as usize].node = NONE;
            self.free_nodes.push(first);
        }
    }

    #[inline(never)]
    fn list_as_stale<T>(&mut self, class: u32, queues: &Queues<T>, hierarchy: &Hierarchy) {
        self.is_stale[class as usize] = true;
        self.stale.push_back(class);
        if self.stale.len() as u64 > STALE_WHEN_EMPTY + 2 * queues.total().items {
            // Two for one, so that the list shrinks, but no call has to catch up with a drained buffer.
            self.rerank_oldest(queues, hierarchy);
            self.rerank_oldest(queues, hierarchy);
        }
        self.catch_up(queues, hierarchy);
    }

    #[inline]
    fn has_too_many_stale(&self, total: Load) -> bool {
        let room = self.capacity.saturating_sub(total.by(self.measure));
        // Under 2²⁴ leaves times a 32-bit size cannot overflow.
        (self.stale.len() as u64 * self.largest_item).div_ceil(STALE_PER_FREE_ITEM) > room
    }

    /// Ranks stale leaves until there are no more than the room in the buffer allows.
    #[inline]
    fn catch_up<T>(&mut self, queues: &Queues<T>, hierarchy: &Hierarchy) {
        while self.has_too_many_stale(queues.total()) {
            self.rerank_oldest(queues, hierarchy);
        }
    }

    #[inline(never)]
    fn rerank_oldest<T>(&mut self, queues: &Queues<T>, hierarchy: &Hierarchy) {
        if let Some(class) = self.stale.pop_front() {
            self.is_stale[class as usize] = false;
            self.rerank(class, queues, hierarchy);
        }
    }

    /// A class's id in the rankings, which it is given if it has none.
    #[inline]
    fn node_for(&mut self, class: u32) -> u32 {
        if self.rows[class as usize].node == NONE {
            let node = self.free_nodes.pop().unwrap_or(self.classes.len() as u32);
            put(&mut self.classes, node, class);
            self.all.reset(node);
            self.long.reset(node);
            self.rows[class as usize].node = node;
        }
        self.rows[class as usize].node
    }

    /// A class's [`Row::recency`], with its high bits restored. After 2³² items without one of its own, a
    /// class seems to have sent more recently than it has, which can only cost it a tie.
    fn recency(&self, class: u32) -> u64 {
        let age = (self.serial as u32).wrapping_sub(self.rows[class as usize].recency);
        self.serial - u64::from(age)
    }

    /// A backlog as an amount in the rankings. It is rounded up, so it is never 0.
    fn amount(&self, backlog: u64) -> u64 {
        (backlog as f64 * self.amount_per_unit + 1.0).min(MAX_BACKLOG as f64) as u64
    }

    /// What a rate, in units a second, is worth in the rankings. It is rounded up, so it is never 0.
    fn worth(&self, rate: f64) -> u64 {
        (rate * self.amount_per_rate + 1.0) as u64
    }
}
