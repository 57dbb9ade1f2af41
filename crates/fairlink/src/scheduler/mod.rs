//! The scheduler: all that the disciplines share.
//!
//! This file is the data path. An arrival is checked against its class's buffer, put in its [queue](queues)
//! and reported to the [algorithm](crate::discipline); if that overfills the total buffer, items are
//! [pushed out](push_out). A departure waits for the link's [`clock`], asks the algorithm for a class, and
//! [transmits](transmit) that class's next item. Changes of settings are in [`reconfigure`].
//!
//! # The life cycle of a class
//!
//! A class is an index into several tables: the queues' slots, the [`hierarchy`] and the algorithm's own.
//!
//! ```text
//!                       gains a child
//! add_class ──▶ Leaf ◀─────────────────▶ Inner
//!                │    loses its last child  │
//!                └────── remove_class ──────┘
//!                             ▼
//!                          Closed ── no items and no children left ──▶ retired
//! ```
//!
//! - A *leaf* takes items. It can gain a child only while it is empty.
//! - An *inner* class takes none. It can be removed once all its children have been.
//! - A *closed* class takes no items and no changes, but is served on its old settings until it has drained.
//!   Leaves and inner classes are *open*.
//! - A class is *retired* when the last item in or below it has left. Its slot's generation goes up, which
//!   makes its [`ClassId`] stale, and the index is free for the next class that is added.

mod burst;
mod checks;
mod clock;
mod codel;
mod direct;
mod flows;
mod growth;
mod hierarchy;
#[cfg(any(test, fuzzing))]
mod invariants;
mod leaf_queue;
mod own_limits;
mod pool;
mod push_out;
mod queues;
mod reconfigure;
mod settings;
mod transmit;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt;

use self::clock::LinkClock;
use self::hierarchy::Hierarchy;
pub use self::leaf_queue::{LeafQueue, Popped};
use self::push_out::PushOut;
use self::queues::{ClassState, Dequeued, QueueKind, Queues, Removal};
use self::settings::OptionalSettings;
use self::transmit::Outcome;
use crate::discipline::{Algorithm, AnyAlgorithm, ItemEvent, Queued, dispatch};
use crate::load::{Load, limit};
use crate::{Buffer, ClassId, Dequeue, DropReason, Dropped, Flow, Link, Sent, Time};

/// Queues items of type `T` in classes, and lets them out at the link's rate.
///
/// # Calling it
/// 1. [`enqueue`](Self::enqueue) each item as it arrives.
/// 2. Call [`dequeue`](Self::dequeue) until it answers `Wait` or `Empty`.
/// 3. Go back to 2 at the time that `Wait` gave, or sooner after an arrival or a change of settings.
///
/// [`enqueue_burst`](Self::enqueue_burst) and [`dequeue_burst`](Self::dequeue_burst) do the same for many items
/// at once.
///
/// Asking early costs nothing. Asking late wastes the link, except for what
/// [`Link::catch_up`] allows. A time earlier than one already given counts as that one, so
/// never pass a time that has not come: to empty the queues, use [`purge`](Self::purge).
///
/// Every item comes back exactly once: from `dequeue` as [`Sent`], or through either call's
/// `on_drop` as [`Dropped`]. Classes can be added, changed and removed at any time. No change drops
/// or reorders what waits, and none forgives what a class owes to its siblings, or to a cap that
/// it still has.
///
/// Memory grows with the most items and busy classes seen. After that nothing is allocated.
/// Under `wf2q-m` and `wf2q`, each class also keeps 4 bytes for each item of its longest queue.
pub struct Scheduler<T> {
    link: Link,
    clock: LinkClock,
    algorithm: AnyAlgorithm,
    queues: Queues<T>,
    hierarchy: Hierarchy,
    optional: OptionalSettings,
    /// `None` if the link has no total buffer.
    push_out: Option<Box<PushOut>>,
    /// The indices of retired classes, to be used again.
    free_slots: Vec<u32>,
}

impl<T> Scheduler<T> {
    /// A scheduler with no classes.
    pub fn new(link: Link) -> Self {
        let mut hierarchy = Hierarchy::default();
        hierarchy.set_capacity(link.rate);
        let queues = Queues::new(link.max_size);
        let mut scheduler = Self {
            clock: LinkClock::new(&link),
            algorithm: AnyAlgorithm::new(&link),
            link,
            queues,
            hierarchy,
            optional: OptionalSettings::default(),
            push_out: None,
            free_slots: Vec::new(),
        };
        scheduler.update_push_out();
        scheduler
    }

    /// Offers an item that costs `size` to a leaf.
    ///
    /// `on_drop` gets the item if it is refused, and any others that are pushed out to make room.
    /// An item of size 0 waits for its turn and costs nothing; only [`Buffer::Items`] limits those.
    #[inline]
    pub fn enqueue(
        &mut self,
        now: Time,
        class: ClassId,
        size: u32,
        item: T,
        on_drop: impl FnMut(Dropped<T>),
    ) {
        self.enqueue_flow(now, class, Flow::new(0), size, item, on_drop);
    }

    /// Offers an item of a flow to a leaf, as [`enqueue`](Self::enqueue) does. The flow matters only in a leaf with
    /// [flow queues](crate::Class::flow_queues) or a [`LeafQueue`].
    #[inline(always)]
    pub fn enqueue_flow(
        &mut self,
        now: Time,
        class: ClassId,
        flow: Flow,
        size: u32,
        item: T,
        mut on_drop: impl FnMut(Dropped<T>),
    ) {
        let unlimited = self.push_out.is_none();
        let appended = if unlimited { self.queues.try_append(class, item, size) } else { Err(item) };
        match appended {
            // An item behind others lets nothing go sooner, so the link need not be woken.
            Ok(arrival) => {
                let now = self.clock.observe(now).fixed();
                // The event is rebuilt inside each arm of the dispatch. Otherwise one algorithm that needs it
                // in memory would make all of them store it.
                dispatch!(self.algorithm, on_enqueue(now, now, ItemEvent { new_head: false, ..arrival }));
            }
            Err(item) => self.admit_or_refuse(now, class, flow, size, item, &mut on_drop),
        }
    }

    /// A hint that items for these classes are about to be enqueued. With many thousands of classes, giving it a batch of
    /// a few dozen first lets their cache misses overlap. It changes nothing else.
    #[inline]
    pub fn prefetch(&self, classes: impl Iterator<Item = ClassId> + Clone) {
        if self.queues.has_many_classes() {
            for class in classes.clone() {
                self.queues.prefetch_slot(class.index);
            }
            for class in classes {
                self.queues.prefetch_last(class.index());
            }
        }
    }

    /// Asks for the next item.
    ///
    /// `on_drop` gets the items that flow queues or a [`LeafQueue`] drop on their turn.
    #[inline(always)]
    pub fn dequeue(&mut self, now: Time, mut on_drop: impl FnMut(Dropped<T>)) -> Dequeue<T> {
        let now = self.clock.observe(now);
        while !self.is_empty() {
            if now < self.clock.next_time() {
                return Dequeue::Wait(self.clock.next_time());
            }
            let start = self.clock.start_for(now);
            let outcome = dispatch!(self.algorithm, |algorithm| {
                let pick = algorithm.pick(start.exact, &self.queues);
                transmit::send_picked(algorithm, &mut self.queues, &mut self.clock, start, pick)
            });
            if let Some(sent) = self.conclude(outcome, &mut on_drop) {
                return Dequeue::Send(sent);
            }
        }
        Dequeue::Empty
    }

    /// How many items wait, in all classes.
    pub fn len(&self) -> usize {
        self.queues.total().items as usize
    }

    /// Whether nothing waits.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How many items wait in this leaf.
    pub fn waiting_items(&self, class: ClassId) -> usize {
        self.queues.get(class).map_or(0, |slot| slot.load().items as usize)
    }

    /// The sum of the sizes of the items that wait in this leaf.
    pub fn waiting_size(&self, class: ClassId) -> u64 {
        self.queues.get(class).map_or(0, |slot| slot.load().size)
    }

    /// The slow path of an arrival.
    #[inline(always)]
    fn admit_or_refuse(
        &mut self,
        now: Time,
        class: ClassId,
        flow: Flow,
        size: u32,
        item: T,
        on_drop: &mut impl FnMut(Dropped<T>),
    ) {
        match self.reason_to_refuse(class, size) {
            Some(reason) => on_drop(Dropped { item, class, size, reason }),
            None => self.admit(now, class.index, flow, size, item, on_drop),
        }
    }

    /// Queues an item, and then drops what no longer fits.
    ///
    /// Flow queues, custom queues and the total buffer may all prefer to lose another item than the new one.
    #[inline(never)]
    fn admit(
        &mut self,
        now: Time,
        class: u32,
        flow: Flow,
        size: u32,
        item: T,
        on_drop: &mut impl FnMut(Dropped<T>),
    ) {
        let now = self.clock.observe(now);
        let class_before = self.queues.slots[class as usize].load();
        let total_before = self.queues.total();
        self.push(now, class, flow, size, item);
        if self.queues.slots[class as usize].kind != QueueKind::Fifo {
            self.trim_class(now, class, class_before, on_drop);
        }
        if let Some(push_out) = &mut self.push_out
            && push_out.on_enqueue(class, &self.queues, &self.hierarchy)
        {
            self.trim_total(now, total_before, on_drop);
        }
    }

    /// Queues an item in an open leaf, whether or not it fits.
    #[inline(always)]
    fn push(&mut self, now: Time, class: u32, flow: Flow, size: u32, item: T) {
        if self.is_empty() && self.clock.has_idled(now) {
            dispatch!(self.algorithm, idled());
        }
        let arrival = self.queues.push(now, class, flow, item, size);
        let free = if arrival.new_head { self.clock.wake(now.fixed()) } else { now.fixed() };
        dispatch!(self.algorithm, on_enqueue(now.fixed(), free, arrival));
    }

    /// Does the rest of a decision, and returns the item if one is sent.
    #[inline(always)]
    fn conclude(&mut self, outcome: Outcome<T>, on_drop: &mut impl FnMut(Dropped<T>)) -> Option<Sent<T>> {
        match outcome {
            Outcome::Sent { sent, emptied } => Some(self.after_sending(sent, emptied)),
            Outcome::Until(later) => {
                self.clock.idle(later);
                None
            }
            Outcome::NonFifo(class) => self.serve_non_fifo(class, on_drop),
        }
    }

    #[inline(always)]
    fn after_sending(&mut self, sent: Sent<T>, emptied: bool) -> Sent<T> {
        if emptied || self.push_out.is_some() {
            self.follow_up_departure(sent.class.index, emptied);
        }
        sent
    }

    /// The rarer work after a departure. It is out of line so that the usual departure keeps its registers.
    #[inline(never)]
    fn follow_up_departure(&mut self, class: u32, emptied: bool) {
        if let Some(push_out) = &mut self.push_out {
            push_out.on_sent(class, &self.queues, &self.hierarchy);
        }
        if emptied {
            self.after_emptying(class);
        }
    }

    /// Serves a class that has flow queues or a custom queue. `None` if the queue dropped an item, or had none.
    #[inline(never)]
    fn serve_non_fifo(&mut self, class: u32, on_drop: &mut impl FnMut(Dropped<T>)) -> Option<Sent<T>> {
        let now = self.clock.latest();
        let start = self.clock.next_instant();
        let removal = self.queues.pop(now, class);
        let Removal { popped: Some(Popped { item, drop: None, marked, .. }), mut event } = removal else {
            self.discard(now, removal, DropReason::Late, on_drop);
            return None;
        };
        event.head = dispatch!(self.algorithm, assumed_head_size(class, event.size, event.head));
        let dequeued = Dequeued { item, class: self.queues.id(class), event };
        let queues = &self.queues;
        let clock = &mut self.clock;
        let sent =
            dispatch!(self.algorithm, |algorithm| transmit::send(algorithm, queues, clock, start, dequeued));
        Some(self.after_sending(Sent { marked, ..sent }, event.head.is_none()))
    }

    /// Why an arrival must be dropped without being queued, if it must.
    #[inline]
    fn reason_to_refuse(&self, class: ClassId, size: u32) -> Option<DropReason> {
        let Some(slot) = self.queues.get(class) else { return Some(DropReason::NoSuchClass) };
        match slot.state {
            ClassState::Leaf => {}
            ClassState::Inner => return Some(DropReason::NotALeaf),
            ClassState::Closed => return Some(DropReason::NoSuchClass),
        }
        // A queue that is not a FIFO chooses for itself what to lose, so it refuses only an item that
        // would not fit even if it were empty.
        let kept = if slot.kind == QueueKind::Fifo { slot.load() } else { Load::default() };
        if kept.with(size).exceeds(self.queues.limit(class.index), || self.hierarchy.buffer_rate(class.index))
        {
            return Some(DropReason::ClassFull);
        }
        let never_fits = match self.link.total_buffer {
            Buffer::Size(total) => u64::from(size) > total,
            _ => false,
        };
        (never_fits || self.queues.is_full()).then_some(DropReason::TotalFull)
    }

    /// Evicts items from a class until it fits its buffer, or is back at its load from `before` the arrival.
    ///
    /// The second condition is for a buffer that was made smaller than its contents: that is not cut down,
    /// but may not grow.
    fn trim_class(&mut self, now: Time, class: u32, before: Load, on_drop: &mut impl FnMut(Dropped<T>)) {
        loop {
            let slot = &self.queues.slots[class as usize];
            let load = slot.load();
            let limit = self.queues.limit(class);
            if load.by(limit.measure) <= before.by(limit.measure)
                || !load.exceeds(limit, || self.hierarchy.buffer_rate(class))
            {
                return;
            }
            let removal = self.queues.evict(class);
            self.discard(now, removal, DropReason::ClassFull, on_drop);
        }
    }

    /// Pushes items out until the total fits its buffer, or is back at its load from `before` the arrival.
    #[inline(never)]
    fn trim_total(&mut self, now: Time, before: Load, on_drop: &mut impl FnMut(Dropped<T>)) {
        let limit = limit(self.link.total_buffer);
        let measure = limit.measure;
        while self.queues.total().by(measure) > before.by(measure)
            && self.queues.total().exceeds(limit, || self.hierarchy.capacity())
        {
            let Some(victim) = self.push_out.as_deref().and_then(PushOut::victim) else { return };
            let removal = self.queues.evict(victim);
            self.discard(now, removal, DropReason::TotalFull, on_drop);
        }
    }

    /// Hands back an item that left its queue unsent, for `reason` unless the queue gave its own.
    fn discard(
        &mut self,
        now: Time,
        removal: Removal<T>,
        reason: DropReason,
        on_drop: &mut impl FnMut(Dropped<T>),
    ) {
        let Removal { popped, event } = removal;
        dispatch!(self.algorithm, on_drop(now.fixed(), event));
        if let Some(push_out) = &mut self.push_out {
            push_out.on_backlog_changed(event.class, &self.queues, &self.hierarchy);
        }
        let class = self.queues.id(event.class);
        if event.head.is_none() {
            self.after_emptying(event.class);
        }
        if let Some(Popped { item, size, drop, .. }) = popped {
            on_drop(Dropped { item, class, size, reason: drop.unwrap_or(reason) });
        }
    }

    /// Follows up a class's loss of its last item: the link may fall idle, and a closed class is retired.
    #[inline]
    fn after_emptying(&mut self, class: u32) {
        if self.is_empty() {
            self.clock.idle(u128::MAX);
        }
        if self.queues.slots[class as usize].state == ClassState::Closed {
            self.retire_if_drained(class);
        }
    }
}

impl<T> fmt::Debug for Scheduler<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scheduler")
            .field("link", &self.link)
            .field("classes", &(self.queues.slots.len() - self.free_slots.len()))
            .field("waiting", &self.len())
            .finish_non_exhaustive()
    }
}
