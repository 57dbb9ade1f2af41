//! For callers that hold items outside the scheduler too, or that have a limit of their own, such as on memory.

use super::Scheduler;
use super::queues::ClassState;
use crate::{ClassId, DropReason, Dropped, Flow, Time};

impl<T> Scheduler<T> {
    /// Queues an item even if its class's buffer, or the total buffer, has no room for it.
    ///
    /// It is for an item that was accepted earlier and has waited elsewhere. A buffer that is then over its
    /// limit just may not grow. `on_drop` gets the item only if the class is not a leaf.
    pub fn enqueue_past_limits(
        &mut self,
        now: Time,
        class: ClassId,
        flow: Flow,
        size: u32,
        item: T,
        on_drop: impl FnMut(Dropped<T>),
    ) {
        let is_leaf = self.queues.get(class).is_some_and(|slot| slot.state == ClassState::Leaf);
        if !is_leaf || self.queues.is_full() {
            return self.enqueue_flow(now, class, flow, size, item, on_drop);
        }
        let now = self.clock.observe(now);
        self.push(now, class.index, flow, size, item);
        if let Some(push_out) = &mut self.push_out {
            push_out.on_enqueue(class.index, &self.queues, &self.hierarchy);
        }
    }

    /// Takes out the item that a full [total buffer](crate::Link::total_buffer) would lose, whether or not
    /// that is full. `None` if nothing waits, or if there is no total buffer.
    ///
    /// So that no call stalls, the first few calls on a buffer that has much room and many hundreds of busy
    /// leaves choose among only some of those.
    pub fn push_out(&mut self, now: Time) -> Option<Dropped<T>> {
        let victim = self.push_out.as_mut()?.victim_with_room(&self.queues, &self.hierarchy)?;
        let now = self.clock.observe(now);
        let removal = self.queues.evict(victim);
        let mut dropped = None;
        self.discard(now, removal, DropReason::TotalFull, &mut |item| dropped = Some(item));
        dropped
    }
}
