//! Every class's queue, of whichever [`Kind`], and how much waits in it.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use super::flows::Flows;
use super::pool::{List, Pool, Taken};
use super::{LeafQueue, Popped};
use crate::collections::prefetch::prefetch;
use crate::collections::table::NONE;
use crate::discipline::{ItemEvent, Queued};
use crate::load::{Load, Measure, limit};
use crate::{Buffer, ClassId, Flow, FqCodel, Time};

/// Handles are `u32`s, so this many items fill any buffer.
const MAX_ITEMS: u32 = u32::MAX - 1;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Leaf,
    Inner,
    /// Removed. It stays until it has neither items nor children.
    Closed,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// First in, first out.
    Plain,
    Flows,
    /// A [`LeafQueue`].
    Replaced,
}

pub(super) struct Slot {
    size: u64,
    limit: u64,
    /// Empty unless the queue is plain.
    list: List,
    items: u32,
    pub generation: u32,
    measure: Measure,
    pub state: State,
    pub kind: Kind,
}

impl Slot {
    pub fn new(generation: u32, buffer: Buffer) -> Self {
        let (limit, measure) = limit(buffer);
        Self {
            size: 0,
            limit,
            list: List::EMPTY,
            items: 0,
            generation,
            measure,
            state: State::Leaf,
            kind: Kind::Plain,
        }
    }

    #[inline]
    pub fn load(&self) -> Load {
        Load { items: self.items.into(), size: self.size }
    }

    #[inline]
    pub fn limit(&self) -> (u64, Measure) {
        (self.limit, self.measure)
    }

    pub fn set_limit(&mut self, buffer: Buffer) {
        (self.limit, self.measure) = limit(buffer);
    }
}

pub(super) struct Queues<T> {
    pub slots: Vec<Slot>,
    items: u32,
    size: u64,
    pool: Pool<T>,
    pub flows: Flows<T>,
    replacements: BTreeMap<u32, Box<dyn LeafQueue<T> + Send>>,
}

impl<T> Queues<T> {
    pub fn new(largest: u32) -> Self {
        let flows = Flows::new(largest);
        Self { slots: Vec::new(), items: 0, size: 0, pool: Pool::new(), flows, replacements: BTreeMap::new() }
    }

    #[inline]
    pub fn total(&self) -> Load {
        Load { items: self.items.into(), size: self.size }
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

    /// The usual arrival: behind others in a leaf's built-in queue, which plainly has room.
    /// Gives any other back.
    #[inline(always)]
    pub fn push_behind(&mut self, class: ClassId, item: T, size: u32) -> Result<ItemEvent, T> {
        let usual = |slot: &&mut Slot| {
            slot.generation == class.generation
                && slot.state == State::Leaf
                && slot.list.head_size().is_some()
                // `Load::exceeds`, written out: calling it here costs a packet 7% more instructions.
                && match slot.measure {
                    Measure::Items => u64::from(slot.items) < slot.limit,
                    Measure::Size => slot.size + u64::from(size) <= slot.limit,
                    Measure::Nanoseconds => false,
                }
        };
        let room = !self.is_full();
        let Some(slot) = self.slots.get_mut(class.index()).filter(usual).filter(|_| room) else {
            return Err(item);
        };
        let (head, handle) = (slot.list.head_size(), self.pool.push_back(&mut slot.list, item, size));
        (slot.items, slot.size) = (slot.items + 1, slot.size + u64::from(size));
        (self.items, self.size) = (self.items + 1, self.size + u64::from(size));
        Ok(ItemEvent { class: class.index, size, handle, head, new_head: false })
    }

    #[inline]
    pub fn push(&mut self, now: Time, class: u32, flow: Flow, item: T, size: u32) -> ItemEvent {
        let slot = &mut self.slots[class as usize];
        slot.items += 1;
        slot.size += u64::from(size);
        (self.items, self.size) = (self.items + 1, self.size + u64::from(size));
        if slot.kind != Kind::Plain {
            return self.push_special(now, class, flow, item, size);
        }
        let handle = self.pool.push_back(&mut slot.list, item, size);
        ItemEvent { class, size, handle, head: slot.list.head_size(), new_head: slot.items == 1 }
    }

    /// Fetches one class's slot, and the first item of another whose slot was fetched earlier.
    #[inline]
    pub fn prefetch(&self, class: usize, earlier: usize) {
        self.prefetch_slot(class as u32);
        self.prefetch_first(earlier as u32);
    }

    /// Fetches the item behind which an arrival will go. Its slot was fetched earlier.
    #[inline]
    pub fn prefetch_last(&self, class: usize) {
        self.slots.get(class).inspect(|slot| self.pool.prefetch_back(&slot.list));
    }

    /// Takes the item whose turn it is. `None` means that a replaced queue has lost its items.
    pub fn pop(&mut self, now: Time, class: u32) -> (Option<Popped<T>>, ItemEvent) {
        match self.slots[class as usize].kind {
            Kind::Plain => self.take_built_in(class, Pool::pop_front),
            Kind::Flows => self.take_from_flows(class, |flows| flows.pop(now, class)),
            Kind::Replaced => self.take_replaced(class, |queue| queue.pop(now)),
        }
    }

    /// The same, for a plain queue; `None` for any other.
    #[inline(always)]
    pub fn pop_built_in(&mut self, class: u32) -> Option<((ClassId, T), ItemEvent)> {
        let slot = &mut self.slots[class as usize];
        let Taken { item, size, handle } = self.pool.pop_front(&mut slot.list)?;
        (slot.items, slot.size) = (slot.items - 1, slot.size - u64::from(size));
        (self.items, self.size) = (self.items - 1, self.size - u64::from(size));
        let id = ClassId { index: class, generation: slot.generation };
        Some(((id, item), ItemEvent { class, size, handle, head: slot.list.head_size(), new_head: true }))
    }

    /// Takes the item that will be missed least.
    pub fn evict(&mut self, class: u32) -> (Option<Popped<T>>, ItemEvent) {
        match self.slots[class as usize].kind {
            Kind::Plain => self.take_built_in(class, Pool::pop_back),
            Kind::Flows => self.take_from_flows(class, |flows| flows.evict(class)),
            Kind::Replaced => {
                self.take_replaced(class, |queue| queue.evict().map(|(item, size)| Popped::send(item, size)))
            }
        }
    }

    /// Gives a class flow queues, changes them or takes them away, unless its queue has been replaced.
    /// The waiting items keep their order, and so does the first.
    pub fn set_flow_queues(&mut self, class: u32, settings: Option<FqCodel>) {
        let slot = &mut self.slots[class as usize];
        match (slot.kind, settings) {
            (Kind::Replaced, _) | (Kind::Plain, None) => {}
            (Kind::Flows, Some(settings)) => self.flows.configure(class, settings),
            (Kind::Plain, Some(settings)) => {
                slot.kind = Kind::Flows;
                self.flows.configure(class, settings);
                while let Some(Taken { item, size, .. }) = self.pool.pop_front(&mut slot.list) {
                    self.flows.carry(class, item, size);
                }
            }
            (Kind::Flows, None) => {
                slot.kind = Kind::Plain;
                for (item, size) in self.flows.drain(class) {
                    self.pool.push_back(&mut slot.list, item, size);
                }
            }
        }
    }

    /// Moves the waiting items over, in the order in which they would have gone. Returns the new
    /// head, and the items that the old queue dropped on the way.
    pub fn replace(
        &mut self,
        now: Time,
        class: u32,
        queue: Box<dyn LeafQueue<T> + Send>,
    ) -> (Option<u32>, Vec<Popped<T>>) {
        let waiting = core::iter::from_fn(|| self.pop(now, class).0);
        let (kept, dropped): (Vec<_>, Vec<_>) = waiting.partition(|popped| popped.drop.is_none());
        self.slots[class as usize].kind = Kind::Replaced;
        self.replacements.insert(class, queue);
        (
            kept.into_iter()
                .fold(None, |_, popped| self.push(now, class, Flow::new(0), popped.item, popped.size).head),
            dropped,
        )
    }

    /// Makes every id of an empty class stale.
    pub fn retire(&mut self, class: u32) {
        let slot = &mut self.slots[class as usize];
        slot.generation = slot.generation.wrapping_add(1);
        self.replacements.remove(&class);
    }

    fn take_built_in(
        &mut self,
        class: u32,
        take: impl FnOnce(&mut Pool<T>, &mut List) -> Option<Taken<T>>,
    ) -> (Option<Popped<T>>, ItemEvent) {
        let list = &mut self.slots[class as usize].list;
        let (taken, head) = (take(&mut self.pool, list), list.head_size());
        let Some(Taken { item, size, handle }) = taken else {
            return (None, ItemEvent { class, size: 0, handle: NONE, head, new_head: true });
        };
        self.subtract(class, Load::default().with(size));
        (Some(Popped::send(item, size)), ItemEvent { class, size, handle, head, new_head: true })
    }

    #[inline(never)]
    fn push_special(&mut self, now: Time, class: u32, flow: Flow, item: T, size: u32) -> ItemEvent {
        let head = if self.slots[class as usize].kind == Kind::Flows {
            self.flows.push(now, class, flow, item, size);
            self.flows.head_size(class)
        } else {
            self.replacements.get_mut(&class).and_then(|queue| {
                queue.push(now, item, size);
                queue.head_size()
            })
        };
        ItemEvent { class, size, handle: NONE, head: Some(head.unwrap_or(size)), new_head: true }
    }

    fn take_from_flows(
        &mut self,
        class: u32,
        take: impl FnOnce(&mut Flows<T>) -> Option<Popped<T>>,
    ) -> (Option<Popped<T>>, ItemEvent) {
        let popped = take(&mut self.flows);
        let size = popped.as_ref().map_or(0, |popped| popped.size);
        self.subtract(class, Load { items: popped.is_some().into(), size: size.into() });
        (popped, ItemEvent { class, size, handle: NONE, head: self.flows.head_size(class), new_head: true })
    }

    /// The counts follow the queue, even one that breaks its contract, so no call can spin on it.
    #[inline(never)]
    fn take_replaced(
        &mut self,
        class: u32,
        take: impl FnOnce(&mut (dyn LeafQueue<T> + Send)) -> Option<Popped<T>>,
    ) -> (Option<Popped<T>>, ItemEvent) {
        let load = self.slots[class as usize].load();
        let queue = self.replacements.get_mut(&class).filter(|_| load.items > 0);
        let (popped, head) = queue.map_or((None, None), |queue| (take(queue.as_mut()), queue.head_size()));
        let size = popped.as_ref().map_or(0, |popped| popped.size);
        let head = head.filter(|_| popped.is_some() && load.items > 1);
        self.subtract(
            class,
            if head.is_some() { Load { items: 1, size: load.size.min(size.into()) } } else { load },
        );
        (popped, ItemEvent { class, size, handle: NONE, head, new_head: true })
    }

    #[inline]
    fn subtract(&mut self, class: u32, load: Load) {
        let slot = &mut self.slots[class as usize];
        slot.items -= load.items as u32;
        slot.size -= load.size;
        self.items -= load.items as u32;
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
    fn prefetch_slot(&self, class: u32) {
        prefetch(&self.slots, class as usize);
    }

    #[inline]
    fn prefetch_first(&self, class: u32) {
        self.slots.get(class as usize).inspect(|slot| self.pool.prefetch_front(&slot.list));
    }
}
