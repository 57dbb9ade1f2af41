//! For callers that act on an item at once if they may, and queue it only if they must.

use super::Scheduler;
use super::queues::QueueKind;
use crate::load::limit;
use crate::{ClassId, Time};

impl<T> Scheduler<T> {
    /// Charges a leaf for an item that goes now without being queued, if the link is idle and the caps allow.
    /// The schedule is then that of [`enqueue`](Self::enqueue) and then [`dequeue`](Self::dequeue), in a fraction of the time.
    ///
    /// `false` means that nothing was charged, and that the item must be enqueued for an answer. That is
    /// always so under any discipline but `wf2q-m+`, for a leaf with a [`LeafQueue`](crate::LeafQueue), which must
    /// see each item, and if a buffer has no room for the item.
    #[inline]
    #[must_use]
    pub fn send_now(&mut self, now: Time, class: ClassId, size: u32) -> bool {
        let now = self.clock.observe(now);
        let Some(algorithm) = self.algorithm.as_wf2q_m_plus() else { return false };
        algorithm.prefetch(class.index());
        if !self.clock.is_idle(now) || !self.would_only_queue(class, size) {
            return false;
        }
        let algorithm = self.algorithm.as_wf2q_m_plus_mut();
        if !algorithm.is_some_and(|algorithm| algorithm.try_bypass(now.fixed(), class.index, size)) {
            return false;
        }
        self.clock.transmit_while_idle(now.fixed(), size);
        if let Some(push_out) = &mut self.push_out {
            push_out.on_sent(class.index, &self.queues, &self.hierarchy);
        }
        true
    }

    /// Whether an arrival would just be queued: not refused, not shown to a custom queue, and pushing nothing out.
    #[inline]
    fn would_only_queue(&self, class: ClassId, size: u32) -> bool {
        if self.reason_to_refuse(class, size).is_some()
            || self.queues.slots[class.index()].kind == QueueKind::Custom
        {
            return false;
        }
        self.push_out.is_none()
            || !self
                .queues
                .total()
                .with(size)
                .exceeds(limit(self.link.total_buffer), || self.hierarchy.capacity())
    }

    /// When the link is free of all that has been sent. It may be in the past.
    pub fn busy_until(&self) -> Time {
        Time::ceil(self.clock.free())
    }

    /// When a class's cap, and those of its ancestors, next let it send: exactly then under `wf2q-m+`, and by then under
    /// `wf2q-m-fast`. It may be in the past. `None` if there is no such class, or under any other discipline.
    pub fn held_until(&self, class: ClassId) -> Option<Time> {
        let algorithm = self.algorithm.as_tree()?;
        self.queues.get(class)?;
        Some(Time::ceil(algorithm.path_release_time(class.index)))
    }

    /// Whether nothing waits in a class, and it owes nothing to its cap, its floor or its siblings. It can then
    /// be removed and made again at no gain. `None` if there is no such class.
    pub fn is_at_rest(&self, now: Time, class: ClassId) -> Option<bool> {
        let index = self.open_index(class).ok()?;
        let in_debt =
            self.algorithm.as_tree().is_some_and(|algorithm| algorithm.is_in_debt(now.fixed(), index));
        Some(self.waiting_items(class) == 0 && !in_debt)
    }
}
