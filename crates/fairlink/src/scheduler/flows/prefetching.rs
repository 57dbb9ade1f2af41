//! Brings flow queues into the cache before they are needed. [`prefetch`](mod@crate::collections::prefetch) says why.
//!
//! Any index may be given, also that of a class with another kind of queue.

use super::{FlowQueue, FlowQueues, spread};
use crate::Flow;
use crate::collections::prefetch::prefetch;
use crate::collections::table::NONE;

/// How many arrivals are fetched side by side.
pub(in crate::scheduler) const ARRIVALS: usize = 32;

impl<T> FlowQueues<T> {
    /// Whether any class has had flow queues.
    #[inline]
    pub fn is_in_use(&self) -> bool {
        !self.leaves.is_empty()
    }

    /// [`Queued::prefetch_flows`](crate::discipline::Queued::prefetch_flows).
    #[inline(never)]
    pub fn prefetch_departures(&self, [first, second, third]: [&[u32]; 3]) {
        for &class in first {
            prefetch(&self.leaves, class as usize);
        }
        for &class in second {
            prefetch(&self.queues, self.head_of(class) as usize);
        }
        for queue in third.iter().filter_map(|&class| self.queue(self.head_of(class))) {
            self.pool.prefetch_front(&queue.items);
            prefetch(&self.queues, queue.next as usize);
        }
    }

    /// Fetches what the first [`ARRIVALS`] of these will need, each given by its class and its flow.
    pub fn prefetch_arrivals(&self, arrivals: impl Iterator<Item = (u32, Flow)> + Clone) {
        for (class, _) in arrivals.clone() {
            prefetch(&self.leaves, class as usize);
        }
        let mut queues = [NONE; ARRIVALS];
        for (queue, (class, flow)) in queues.iter_mut().zip(arrivals) {
            let Some(leaf) = self.leaves.get(class as usize) else { continue };
            // Comparing keys would wait for the queue, and the first with a like hash is nearly always the one.
            *queue = *self.by_key.find(spread(leaf.key(class, flow)), |_| true).unwrap_or(&NONE);
            prefetch(&self.queues, *queue as usize);
            prefetch(&self.queues, leaf.long as usize);
        }
        for queue in queues.into_iter().filter_map(|index| self.queue(index)) {
            self.pool.prefetch_back(&queue.items);
        }
    }

    fn head_of(&self, class: u32) -> u32 {
        self.leaves.get(class as usize).map_or(NONE, |leaf| leaf.head())
    }

    fn queue(&self, index: u32) -> Option<&FlowQueue> {
        self.queues.get(index as usize)
    }
}
