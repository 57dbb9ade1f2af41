//! The scheduler's data path. Changes to its settings are in [`reconfigure`].

mod clock;
mod codel;
mod direct;
mod flows;
mod hierarchy;
mod leaf_queue;
mod pool;
mod push_out;
mod queues;
mod reconfigure;
mod turn;

use alloc::vec::Vec;
use core::fmt;

use self::clock::LinkClock;
use self::hierarchy::Hierarchy;
pub use self::leaf_queue::{LeafQueue, Popped};
use self::push_out::PushOut;
use self::queues::{Kind, Queues, State};
use self::turn::Turn;
use crate::collections::prefetch::FEW_CLASSES;
use crate::discipline::{AnyAlgorithm, ItemEvent, Queued, dispatch};
use crate::load::{Load, limit};
use crate::units::time::FixedNanos;
use crate::{Buffer, ClassId, Dequeue, DropReason, Dropped, Flow, Link, Sent, Time};

/// Queues items of type `T` in classes, and lets them out at the link's rate.
///
/// # Calling it
/// 1. [`enqueue`](Self::enqueue) each item as it arrives.
/// 2. Call [`dequeue`](Self::dequeue) until it answers `Wait` or `Empty`.
/// 3. Go back to 2 at the time that `Wait` gave, or sooner after an arrival or a change of settings.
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
    push_out: PushOut,
    spare_slots: Vec<u32>,
}

impl<T> Scheduler<T> {
    /// A scheduler with no classes.
    pub fn new(link: Link) -> Self {
        let mut hierarchy = Hierarchy::default();
        hierarchy.set_capacity(link.rate);
        let queues = Queues::new(link.max_size);
        Self {
            clock: LinkClock::new(&link),
            algorithm: AnyAlgorithm::new(&link),
            link,
            queues,
            hierarchy,
            push_out: PushOut::default(),
            spare_slots: Vec::new(),
        }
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

    /// The same, for an item of a flow. That matters only in a leaf with
    /// [flow queues](crate::Class::flow_queues).
    #[inline]
    pub fn enqueue_flow(
        &mut self,
        now: Time,
        class: ClassId,
        flow: Flow,
        size: u32,
        item: T,
        mut on_drop: impl FnMut(Dropped<T>),
    ) {
        let unlimited = matches!(self.link.total_buffer, Buffer::Unlimited);
        let joined = if unlimited { self.queues.push_behind(class, item, size) } else { Err(item) };
        match joined {
            // An item that joins the back of a queue lets nothing go sooner.
            Ok(arrival) => {
                let now = self.clock.observe(now).fixed();
                // Each arm builds its own copy, so that one which needs it in memory costs the others nothing.
                dispatch!(self.algorithm, on_enqueue(now, now, ItemEvent { new_head: false, ..arrival }));
            }
            Err(item) => match self.refusal(class, size) {
                Some(reason) => on_drop(Dropped { item, class, size, reason }),
                None => self.admit(now, class.index, flow, size, item, &mut on_drop),
            },
        }
    }

    /// A hint that items for these classes are about to be enqueued. With many thousands of classes, giving it a batch of
    /// a few dozen first lets their cache misses overlap. It changes nothing else.
    #[inline]
    pub fn prefetch(&self, classes: impl Iterator<Item = ClassId> + Clone) {
        if self.queues.slots.len() > FEW_CLASSES {
            classes.clone().for_each(|class| self.queues.prefetch_slot(class.index));
            classes.for_each(|class| self.queues.prefetch_last(class.index()));
        }
    }

    /// Asks for the next item.
    ///
    /// `on_drop` gets the items that flow queues or a [`LeafQueue`] drop on their turn.
    #[inline(always)]
    pub fn dequeue(&mut self, now: Time, mut on_drop: impl FnMut(Dropped<T>)) -> Dequeue<T> {
        let now = self.clock.observe(now);
        while !self.is_empty() {
            let start = match self.clock.next_start(now) {
                Ok(start) => start,
                Err(later) => return Dequeue::Wait(later),
            };
            match dispatch!(self.algorithm, |algorithm| turn::take(
                algorithm,
                &mut self.queues,
                &mut self.clock,
                start
            )) {
                Turn::Sent(sent, emptied) => return Dequeue::Send(self.after_sending(sent, emptied)),
                Turn::Until(later) => self.clock.idle(later),
                Turn::Special(class) => {
                    if let Some(sent) = self.serve_special(now, start, class, &mut on_drop) {
                        return Dequeue::Send(sent);
                    }
                }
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

    /// All but the usual arrival. Some buffers take an item in first, and then choose what to lose.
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
        if self.is_empty() && self.clock.has_idled(now) {
            dispatch!(self.algorithm, idled());
        }
        let (own, total) = (self.queues.slots[class as usize].load(), self.queues.total());
        let arrival = self.queues.push(now, class, flow, item, size);
        let free = if arrival.new_head { self.clock.wake(now.fixed()) } else { now.fixed() };
        dispatch!(self.algorithm, on_enqueue(now.fixed(), free, arrival));
        if self.queues.slots[class as usize].kind != Kind::Plain {
            self.trim_class(now, class, own, on_drop);
        }
        if self.link.total_buffer != Buffer::Unlimited {
            self.trim_total(now, class, total, on_drop);
        }
    }

    #[inline(always)]
    fn after_sending(&mut self, sent: Sent<T>, emptied: bool) -> Sent<T> {
        if emptied {
            self.after_emptying(sent.class.index);
        }
        sent
    }

    /// `None` if the queue dropped an item, or had none.
    #[inline(never)]
    fn serve_special(
        &mut self,
        now: Time,
        start: (FixedNanos, Time),
        class: u32,
        on_drop: &mut impl FnMut(Dropped<T>),
    ) -> Option<Sent<T>> {
        match self.queues.pop(now, class) {
            (Some(Popped { item, drop: None, marked, .. }), mut departure) => {
                if let AnyAlgorithm::Wf2qMPlus(algorithm) = &self.algorithm {
                    departure.head =
                        departure.head.map(|head| algorithm.steady_head(class, departure.size, head));
                }
                let (id, queues, clock) = (self.queues.id(class), &self.queues, &mut self.clock);
                let sent = dispatch!(self.algorithm, |algorithm| turn::send(
                    algorithm,
                    queues,
                    clock,
                    start,
                    (id, item),
                    departure
                ));
                Some(self.after_sending(Sent { marked, ..sent }, departure.head.is_none()))
            }
            taken => {
                self.discard(now, taken, DropReason::Late, on_drop);
                None
            }
        }
    }

    #[inline]
    fn refusal(&self, class: ClassId, size: u32) -> Option<DropReason> {
        let Some(slot) = self.queues.get(class) else { return Some(DropReason::NoSuchClass) };
        match slot.state {
            State::Leaf => {}
            State::Inner => return Some(DropReason::NotALeaf),
            State::Closed => return Some(DropReason::NoSuchClass),
        }
        // Any other queue takes the item in, and chooses for itself what to lose.
        let kept = if slot.kind == Kind::Plain { slot.load() } else { Load::default() };
        if kept.with(size).exceeds(slot.limit(), || self.hierarchy.guaranteed(class.index)) {
            return Some(DropReason::ClassFull);
        }
        let never_fits = match self.link.total_buffer {
            Buffer::Size(total) => u64::from(size) > total,
            _ => false,
        };
        (never_fits || self.queues.is_full()).then_some(DropReason::TotalFull)
    }

    /// A buffer that was made smaller than its contents is not cut down; it just may not grow.
    /// So this, like `trim_total`, stops at the load from `before` the arrival.
    fn trim_class(&mut self, now: Time, class: u32, before: Load, on_drop: &mut impl FnMut(Dropped<T>)) {
        loop {
            let slot = &self.queues.slots[class as usize];
            let (load, limit) = (slot.load(), slot.limit());
            if load.by(limit.1) <= before.by(limit.1)
                || !load.exceeds(limit, || self.hierarchy.guaranteed(class))
            {
                return;
            }
            let taken = self.queues.evict(class);
            self.discard(now, taken, DropReason::ClassFull, on_drop);
        }
    }

    fn trim_total(&mut self, now: Time, class: u32, before: Load, on_drop: &mut impl FnMut(Dropped<T>)) {
        let (amount, measure) = limit(self.link.total_buffer);
        self.push_out.note(class, self.queues.slots[class as usize].load().by(measure), &self.hierarchy);
        while self.queues.total().by(measure) > before.by(measure)
            && self.queues.total().exceeds((amount, measure), || self.hierarchy.capacity())
        {
            let backlog = |class| self.queues.slots[class as usize].load().by(measure);
            let Some(loser) = self.push_out.loser(backlog, &self.hierarchy) else { return };
            let taken = self.queues.evict(loser);
            self.discard(now, taken, DropReason::TotalFull, on_drop);
        }
    }

    /// Hands back an item that left its queue unsent, for `reason` unless the queue gave its own.
    fn discard(
        &mut self,
        now: Time,
        (popped, withdrawal): (Option<Popped<T>>, ItemEvent),
        reason: DropReason,
        on_drop: &mut impl FnMut(Dropped<T>),
    ) {
        dispatch!(self.algorithm, on_drop(now.fixed(), withdrawal));
        let class = self.queues.id(withdrawal.class);
        if withdrawal.head.is_none() {
            self.after_emptying(withdrawal.class);
        }
        if let Some(Popped { item, size, drop, .. }) = popped {
            on_drop(Dropped { item, class, size, reason: drop.unwrap_or(reason) });
        }
    }

    fn after_emptying(&mut self, class: u32) {
        self.push_out.forget(class);
        if self.is_empty() {
            self.clock.idle(u128::MAX);
        }
        if self.queues.slots[class as usize].state == State::Closed {
            self.retire_if_drained(class);
        }
    }
}

impl<T> fmt::Debug for Scheduler<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scheduler")
            .field("link", &self.link)
            .field("classes", &(self.queues.slots.len() - self.spare_slots.len()))
            .field("waiting", &self.len())
            .finish_non_exhaustive()
    }
}
