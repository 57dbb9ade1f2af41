//! For callers that hold items outside the scheduler too, or that have a limit of their own, such as on memory.

use super::Scheduler;
use super::queues::ClassState;
use crate::load::limit;
use crate::{Buffer, ClassId, DropReason, Dropped, Flow, Time};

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
        mut on_drop: impl FnMut(Dropped<T>),
    ) {
        let is_leaf = self.queues.get(class).is_some_and(|slot| slot.state == ClassState::Leaf);
        if !is_leaf || self.queues.is_full() {
            return self.enqueue_flow(now, class, flow, size, item, on_drop);
        }
        let now = self.clock.observe(now);
        self.push(now, class.index, flow, size, item);
        if self.link.total_buffer != Buffer::Unlimited {
            // Trimming to the present load drops nothing, but ranks the class for later push-outs.
            self.trim_total(now, class.index, self.queues.total(), &mut on_drop);
        }
    }

    /// Takes out the item that a full [total buffer](crate::Link::total_buffer) would lose, whether or not
    /// that is full. `None` if nothing waits, or if there is no total buffer.
    pub fn push_out(&mut self, now: Time) -> Option<Dropped<T>> {
        if self.link.total_buffer == Buffer::Unlimited {
            return None;
        }
        let now = self.clock.observe(now);
        let measure = limit(self.link.total_buffer).measure;
        let backlog = |class| self.queues.slots[class as usize].load().by(measure);
        let victim = self.push_out.victim(backlog, &self.hierarchy)?;
        let removal = self.queues.evict(victim);
        let mut dropped = None;
        self.discard(now, removal, DropReason::TotalFull, &mut |item| dropped = Some(item));
        dropped
    }
}
