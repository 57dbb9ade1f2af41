//! Every class's queue, of whichever [`QueueKind`], and how much waits in it.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use super::flows::FlowQueues;
use super::pool::{List, Pool, Unlinked};
use super::{LeafQueue, Popped};
use crate::collections::prefetch::{FEW_CLASSES, prefetch};
use crate::collections::table::{NONE, put, reserve};
use crate::discipline::{ItemEvent, Queued};
use crate::load::{Limit, Load, Measure, limit};
use crate::{Buffer, ClassId, Flow, FqCodel, Time};

/// Handles are `u32`s, so this many items fill any buffer.
const MAX_ITEMS: u64 = u32::MAX as u64 - 1;

/// Where a class is in its [life cycle](super#the-life-cycle-of-a-class).
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ClassState {
    /// It has no children, and takes items.
    Leaf,
    /// It has children, and takes no items.
    Inner,
    /// Removed. It stays until it has neither items nor children.
    Closed,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum QueueKind {
    /// First in, first out.
    Fifo,
    /// Flow queues with CoDel.
    Flows,
    /// The caller's own [`LeafQueue`].
    Custom,
}

/// A class's limit in two bytes, for the fast path of an arrival. It is never more than the limit itself.
///
/// A positive number counts items, and a negative one kibi-units of size. Zero has no room, as for a limit in time.
#[derive(Clone, Copy)]
struct QuickLimit(i16);

impl QuickLimit {
    const NO_ROOM: Self = Self(0);

    fn of(limit: Limit) -> Self {
        let at_most = |amount: u64| i16::try_from(amount).unwrap_or(i16::MAX);
        match limit.measure {
            Measure::Items => Self(at_most(limit.amount)),
            Measure::Size => Self(-at_most(limit.amount / 1024)),
            Measure::Nanoseconds => Self::NO_ROOM,
        }
    }
}

/// The header of one class's queue. It takes half of a cache line.
#[repr(align(32))]
pub(super) struct Slot {
    size: u64,
    /// The items, if the queue is a FIFO. Otherwise it is empty.
    list: List,
    items: u32,
    /// How often the slot has been retired. A [`ClassId`] of another generation is stale.
    pub generation: u32,
    quick_limit: QuickLimit,
    pub state: ClassState,
    pub kind: QueueKind,
}

impl Slot {
    #[inline]
    pub fn load(&self) -> Load {
        Load { items: self.items.into(), size: self.size }
    }

    /// Makes the class take no more items.
    pub fn close(&mut self) {
        self.state = ClassState::Closed;
        self.quick_limit = QuickLimit::NO_ROOM;
    }

    /// Whether the class is open, and an item of this size fits its [`QuickLimit`].
    #[inline(always)]
    fn plainly_fits(&self, size: u32) -> bool {
        let QuickLimit(limit) = self.quick_limit;
        i64::from(self.items) < limit.into()
            || (((self.size + u64::from(size)) / 1024) as i64) < -i64::from(limit)
    }
}

/// An item that has left its queue to be sent.
pub(super) struct Dequeued<T> {
    pub item: T,
    pub class: ClassId,
    pub event: ItemEvent,
}

/// The result of taking an item from a queue of any kind.
pub(super) struct Removal<T> {
    /// `None` if the queue had no item to give, as when a custom queue has lost its items.
    pub popped: Option<Popped<T>>,
    /// What the algorithm must be told, even if there was no item.
    pub event: ItemEvent,
}

/// The result of giving a leaf a custom queue.
pub(super) struct Replacement<T> {
    /// The size of the new queue's first item.
    pub head: Option<u32>,
    /// The items that the old queue dropped as it was emptied.
    pub dropped: Vec<Popped<T>>,
}

/// The two totals are kept apart, or the compiler would update them with seven vector instructions in place of two plain ones.
#[repr(C)]
pub(super) struct Queues<T> {
    items: u64,
    pub slots: Vec<Slot>,
    /// By class.
    limits: Vec<Limit>,
    size: u64,
    pool: Pool<T>,
    pub flows: FlowQueues<T>,
    custom: BTreeMap<u32, Box<dyn LeafQueue<T> + Send>>,
}

impl<T> Queues<T> {
    pub fn new(max_size: u32) -> Self {
        let flows = FlowQueues::new(max_size);
        Self {
            slots: Vec::new(),
            limits: Vec::new(),
            items: 0,
            size: 0,
            pool: Pool::new(),
            flows,
            custom: BTreeMap::new(),
        }
    }

    /// Sets aside address space for so many classes.
    pub fn reserve(&mut self, classes: usize) {
        reserve(&mut self.slots, classes);
        reserve(&mut self.limits, classes);
        self.flows.reserve(classes);
    }

    /// Makes an empty leaf at an index that is free, or one past the last.
    pub fn add(&mut self, index: u32, buffer: Buffer) -> ClassId {
        let generation = self.slots.get(index as usize).map_or(0, |slot| slot.generation);
        let slot = Slot {
            size: 0,
            list: List::EMPTY,
            items: 0,
            generation,
            quick_limit: QuickLimit::NO_ROOM,
            state: ClassState::Leaf,
            kind: QueueKind::Fifo,
        };
        put(&mut self.slots, index, slot);
        self.set_limit(index, buffer);
        ClassId { index, generation }
    }

    #[inline]
    pub fn limit(&self, class: u32) -> Limit {
        self.limits[class as usize]
    }

    /// Changes the limit of a class that is open.
    pub fn set_limit(&mut self, class: u32, buffer: Buffer) {
        put(&mut self.limits, class, limit(buffer));
        self.slots[class as usize].quick_limit = QuickLimit::of(limit(buffer));
    }

    #[inline]
    pub fn total(&self) -> Load {
        Load { items: self.items, size: self.size }
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.items >= MAX_ITEMS
    }

    /// The class's slot, until it has been removed and has drained.
    #[inline]
    pub fn get(&self, class: ClassId) -> Option<&Slot> {
        self.slots.get(class.index()).filter(|slot| slot.generation == class.generation)
    }

    #[inline]
    pub fn id(&self, index: u32) -> ClassId {
        ClassId { index, generation: self.slots[index as usize].generation }
    }

    /// The fast path of an arrival: appends the item to a leaf's FIFO that is not empty and plainly has room.
    /// In any other case it gives the item back.
    #[inline(always)]
    pub fn try_append(&mut self, class: ClassId, item: T, size: u32) -> Result<ItemEvent, T> {
        let Some(slot) = self.slots.get_mut(class.index()) else { return Err(item) };
        if slot.generation != class.generation || !slot.plainly_fits(size) {
            return Err(item);
        }
        let handle = self.pool.try_append(&mut slot.list, item, size)?;
        let head = slot.list.head_size();
        slot.items += 1;
        slot.size += u64::from(size);
        self.items += 1;
        self.size += u64::from(size);
        Ok(ItemEvent { class: class.index, size, handle, head, new_head: false })
    }

    /// Adds an item to a queue of any kind, whatever its limit.
    #[inline(always)]
    pub fn push(&mut self, now: Time, class: u32, flow: Flow, item: T, size: u32) -> ItemEvent {
        let slot = &mut self.slots[class as usize];
        slot.items += 1;
        slot.size += u64::from(size);
        self.items += 1;
        self.size += u64::from(size);
        if slot.kind != QueueKind::Fifo {
            return self.push_non_fifo(now, class, flow, item, size);
        }
        let handle = self.pool.push_back_for_eviction(&mut slot.list, item, size);
        ItemEvent { class, size, handle, head: slot.list.head_size(), new_head: slot.items == 1 }
    }

    /// Fetches the item behind which an arrival will go. Its slot was fetched earlier.
    #[inline]
    pub fn prefetch_last(&self, class: usize) {
        if let Some(slot) = self.slots.get(class) {
            self.pool.prefetch_back(&slot.list);
        }
    }

    /// Takes the next item from a queue of any kind. The queue may have chosen to drop it.
    pub fn pop(&mut self, now: Time, class: u32) -> Removal<T> {
        match self.slots[class as usize].kind {
            QueueKind::Fifo => self.take_from_fifo(class, Pool::pop_front),
            QueueKind::Flows => self.take_from_flows(class, |flows| flows.pop(now, class)),
            QueueKind::Custom => self.take_from_custom(class, |queue| queue.pop(now)),
        }
    }

    /// The fast path of a departure: takes the first item of a FIFO. `None` for a queue of another kind.
    #[inline(always)]
    pub fn pop_fifo(&mut self, class: u32) -> Option<Dequeued<T>> {
        self.pop_fifo_by(class, Pool::pop_front)
    }

    /// [`pop_fifo`](Self::pop_fifo), which is `None` too unless another item waits behind that one.
    #[inline(always)]
    pub fn pop_fifo_unless_last(&mut self, class: u32) -> Option<Dequeued<T>> {
        self.pop_fifo_by(class, Pool::pop_front_unless_last)
    }

    #[inline(always)]
    fn pop_fifo_by(
        &mut self,
        class: u32,
        pop: impl FnOnce(&mut Pool<T>, &mut List) -> Option<Unlinked<T>>,
    ) -> Option<Dequeued<T>> {
        let slot = &mut self.slots[class as usize];
        let Unlinked { item, size, handle, next_size } = pop(&mut self.pool, &mut slot.list)?;
        slot.items -= 1;
        slot.size -= u64::from(size);
        self.items -= 1;
        self.size -= u64::from(size);
        Some(Dequeued {
            item,
            class: ClassId { index: class, generation: slot.generation },
            event: ItemEvent { class, size, handle, head: next_size, new_head: true },
        })
    }

    /// Takes an item to make room: a FIFO's newest, or the one that another kind of queue chooses.
    pub fn evict(&mut self, class: u32) -> Removal<T> {
        match self.slots[class as usize].kind {
            QueueKind::Fifo => self.take_from_fifo(class, Pool::pop_back),
            QueueKind::Flows => self.take_from_flows(class, |flows| flows.evict(class)),
            QueueKind::Custom => self
                .take_from_custom(class, |queue| queue.evict().map(|(item, size)| Popped::send(item, size))),
        }
    }

    /// Gives a class flow queues, changes them or takes them away, unless it has a custom queue.
    /// The waiting items keep their order, and so does the first.
    pub fn set_flow_queues(&mut self, class: u32, settings: Option<FqCodel>) {
        let slot = &mut self.slots[class as usize];
        match (slot.kind, settings) {
            (QueueKind::Custom, _) | (QueueKind::Fifo, None) => {}
            (QueueKind::Flows, Some(settings)) => self.flows.configure(class, settings),
            (QueueKind::Fifo, Some(settings)) => {
                slot.kind = QueueKind::Flows;
                self.flows.configure(class, settings);
                while let Some(Unlinked { item, size, .. }) = self.pool.pop_front(&mut slot.list) {
                    self.flows.carry(class, item, size);
                }
            }
            (QueueKind::Flows, None) => {
                slot.kind = QueueKind::Fifo;
                for (item, size) in self.flows.drain(class) {
                    self.pool.push_back(&mut slot.list, item, size);
                }
            }
        }
    }

    /// Gives a leaf a custom queue, and moves the waiting items over in the order in which they would have gone.
    pub fn replace(&mut self, now: Time, class: u32, queue: Box<dyn LeafQueue<T> + Send>) -> Replacement<T> {
        let waiting = core::iter::from_fn(|| self.pop(now, class).popped);
        let (kept, dropped): (Vec<_>, Vec<_>) = waiting.partition(|popped| popped.drop.is_none());
        self.slots[class as usize].kind = QueueKind::Custom;
        self.custom.insert(class, queue);
        let mut head = None;
        for popped in kept {
            head = self.push(now, class, Flow::new(0), popped.item, popped.size).head;
        }
        Replacement { head, dropped }
    }

    /// Makes every id of an empty class stale.
    pub fn retire(&mut self, class: u32) {
        let slot = &mut self.slots[class as usize];
        slot.generation = slot.generation.wrapping_add(1);
        self.custom.remove(&class);
    }

    fn take_from_fifo(
        &mut self,
        class: u32,
        take: impl FnOnce(&mut Pool<T>, &mut List) -> Option<Unlinked<T>>,
    ) -> Removal<T> {
        let list = &mut self.slots[class as usize].list;
        let taken = take(&mut self.pool, list);
        let head = list.head_size();
        let Some(Unlinked { item, size, handle, .. }) = taken else {
            let event = ItemEvent { class, size: 0, handle: NONE, head, new_head: true };
            return Removal { popped: None, event };
        };
        self.subtract(class, Load::default().with(size));
        let event = ItemEvent { class, size, handle, head, new_head: true };
        Removal { popped: Some(Popped::send(item, size)), event }
    }

    #[inline(never)]
    fn push_non_fifo(&mut self, now: Time, class: u32, flow: Flow, item: T, size: u32) -> ItemEvent {
        let head = if self.slots[class as usize].kind == QueueKind::Flows {
            if !self.flows.push(now, class, flow, item, size) {
                return ItemEvent { class, size, handle: NONE, head: None, new_head: false };
            }
            self.flows.head_size(class)
        } else if let Some(queue) = self.custom.get_mut(&class) {
            queue.push_flow(now, flow, item, size);
            queue.head_size()
        } else {
            None
        };
        ItemEvent { class, size, handle: NONE, head: Some(head.unwrap_or(size)), new_head: true }
    }

    fn take_from_flows(
        &mut self,
        class: u32,
        take: impl FnOnce(&mut FlowQueues<T>) -> Option<Popped<T>>,
    ) -> Removal<T> {
        let popped = take(&mut self.flows);
        let size = popped.as_ref().map_or(0, |popped| popped.size);
        self.subtract(class, Load { items: popped.is_some().into(), size: size.into() });
        let head = self.flows.head_size(class);
        Removal { popped, event: ItemEvent { class, size, handle: NONE, head, new_head: true } }
    }

    /// Takes an item from a custom queue.
    ///
    /// The queue is the caller's code, and may lose or invent items. The class counts as empty as soon as
    /// either the queue or our own count says so, so that no loop can spin on a queue that breaks its contract.
    #[inline(never)]
    fn take_from_custom(
        &mut self,
        class: u32,
        take: impl FnOnce(&mut (dyn LeafQueue<T> + Send)) -> Option<Popped<T>>,
    ) -> Removal<T> {
        let load = self.slots[class as usize].load();
        let mut popped = None;
        let mut head = None;
        if load.items > 0
            && let Some(queue) = self.custom.get_mut(&class)
        {
            popped = take(queue.as_mut());
            head = queue.head_size();
        }
        if popped.is_none() || load.items == 1 {
            head = None;
        }
        let size = popped.as_ref().map_or(0, |popped| popped.size);
        let removed = if head.is_some() { Load { items: 1, size: load.size.min(size.into()) } } else { load };
        self.subtract(class, removed);
        Removal { popped, event: ItemEvent { class, size, handle: NONE, head, new_head: true } }
    }

    #[inline]
    fn subtract(&mut self, class: u32, load: Load) {
        let slot = &mut self.slots[class as usize];
        slot.items -= load.items as u32;
        slot.size -= load.size;
        self.items -= load.items;
        self.size -= load.size;
    }
}

impl<T> Queued for Queues<T> {
    #[inline]
    fn behind(&self, handle: u32) -> (u32, u32) {
        self.pool.behind(handle)
    }

    fn warm(&self, handles: impl Iterator<Item = u32>) {
        self.pool.warm(handles);
    }

    #[inline]
    fn has_many_classes(&self) -> bool {
        self.slots.len() > FEW_CLASSES
    }

    #[inline]
    fn prefetch_slot(&self, class: u32) {
        prefetch(&self.slots, class as usize);
    }

    #[inline]
    fn prefetch_first(&self, class: u32) {
        if let Some(slot) = self.slots.get(class as usize) {
            self.pool.prefetch_front(&slot.list);
        }
    }

    #[inline]
    fn prefetch_second(&self, class: u32) {
        if let Some(slot) = self.slots.get(class as usize) {
            self.pool.prefetch_second(&slot.list);
        }
    }

    #[inline]
    fn prefetch_flows(&self, stages: [&[u32]; 3]) {
        if self.flows.is_in_use() {
            self.flows.prefetch_departures(stages);
        }
    }
}
