//! A hop's queue, which sends the earliest stamp first and drops the latest when it is full.
//!
//! Both ends are needed, so it is a min-max heap, from "Min-Max Heaps and Generalized Priority Queues" by
//! Atkinson, Sack, Santoro and Strothotte. The heap is a binary tree in an array: entry i has its children from
//! 2i + 1, and its four grandchildren from 4i + 3.
//!
//! # Invariants
//! - An entry at an even depth is the least of its subtree, and one at an odd depth is the greatest. So the
//!   least of all is the root, and the greatest is among the first three entries.
//! - No two keys are equal, since each includes the number of its arrival.
//!
//! # Cost
//! O(log n) to add an item or to take one from either end, for n waiting items.

use alloc::vec::Vec;
use core::hint::select_unpredictable;

use crate::{Buffer, Class, ClassId, Discipline, LeafQueue, Link, Popped, Scheduler, Time};

/// Makes a scheduler that sends the earliest stamp first, and equal stamps in order of arrival. Returns it
/// with its one class, to which all items go. The link's discipline is ignored.
///
/// It keeps nothing for a flow, and takes O(log n) for n waiting items. A full `buffer` loses the latest stamp,
/// so a flow that exceeds its rate pays for that itself.
pub fn scheduler<T: Send + 'static>(
    link: Link,
    buffer: Buffer,
    stamp_of: impl Fn(&T) -> Time + Send + 'static,
) -> (Scheduler<T>, ClassId) {
    const ALLOWED: &str = "a new wf2q-m+ scheduler takes a class, and a queue for it";
    let mut scheduler = Scheduler::new(link.discipline(Discipline::Wf2qMPlus));
    let class = scheduler.add_class(Class::new().buffer(buffer)).expect(ALLOWED);
    let queue = StampQueue { heap: Vec::new(), arrivals: 0, stamp_of };
    scheduler.set_queue(Time::ZERO, class, queue, drop).expect(ALLOWED);
    (scheduler, class)
}

struct Entry<T> {
    /// The stamp in the high half, and the number of the arrival in the low half to break ties.
    key: u128,
    size: u32,
    item: T,
}

/// The waiting items, in a min-max heap by stamp.
struct StampQueue<T, F> {
    heap: Vec<Entry<T>>,
    /// How many items have been pushed.
    arrivals: u64,
    stamp_of: F,
}

/// What to XOR keys with at this position. It inverts them at odd depths, so that at any depth the entry
/// that belongs on top has the least masked key.
fn mask(at: usize) -> u128 {
    if (at + 1).ilog2().is_multiple_of(2) { 0 } else { u128::MAX }
}

fn parent(at: usize) -> usize {
    (at - 1) / 2
}

fn grandparent(at: usize) -> usize {
    (at - 3) / 4
}

impl<T, F> StampQueue<T, F> {
    /// Swaps the entry at `upper` with its descendant at `lower` if they are out of order, and returns whether
    /// it did.
    #[inline]
    fn swap_if_out_of_order(&mut self, upper: usize, lower: usize) -> bool {
        let belongs_above = (self.heap[lower].key ^ mask(upper)) < (self.heap[upper].key ^ mask(upper));
        if belongs_above {
            self.heap.swap(upper, lower);
        }
        belongs_above
    }

    /// Removes the least or the greatest entry, which is at `at`, and returns its item and size. The last entry
    /// takes its position and trickles down.
    fn take(&mut self, mut at: usize) -> Option<(T, u32)> {
        if at >= self.heap.len() {
            return None;
        }
        let Entry { item, size, .. } = self.heap.swap_remove(at);
        let length = self.heap.len();
        let mask = mask(at);
        loop {
            let first_child = 2 * at + 1;
            let first_grandchild = 4 * at + 3;
            let best = if let Some([a, b, c, d]) = self.heap.get(first_grandchild..first_grandchild + 4) {
                // The usual case, with no branch to mispredict: one of four grandchildren.
                let keys = [a, b, c, d].map(|entry| entry.key ^ mask);
                let left = usize::from(keys[1] < keys[0]);
                let right = 2 + usize::from(keys[3] < keys[2]);
                first_grandchild + select_unpredictable(keys[right] < keys[left], right, left)
            } else {
                let below = (first_child..length.min(first_child + 2)).chain(first_grandchild..length);
                let Some(best) = below.min_by_key(|&other| self.heap[other].key ^ mask) else { break };
                best
            };
            if !self.swap_if_out_of_order(at, best) || best < first_grandchild {
                break;
            }
            // The entry has passed over its new parent, whose depth has the opposite order.
            self.swap_if_out_of_order(parent(best), best);
            at = best;
        }
        Some((item, size))
    }
}

impl<T, F: Fn(&T) -> Time> LeafQueue<T> for StampQueue<T, F> {
    fn push(&mut self, _: Time, item: T, size: u32) {
        let key = (self.stamp_of)(&item).fixed() | u128::from(self.arrivals);
        let mut at = self.heap.len();
        self.arrivals += 1;
        self.heap.push(Entry { key, size, item });
        // The parent decides whether the entry rises through the even depths or the odd ones.
        if at > 0 && self.swap_if_out_of_order(parent(at), at) {
            at = parent(at);
        }
        while at > 2 && self.swap_if_out_of_order(grandparent(at), at) {
            at = grandparent(at);
        }
    }

    fn head_size(&self) -> Option<u32> {
        self.heap.first().map(|first| first.size)
    }

    fn pop(&mut self, _: Time) -> Option<Popped<T>> {
        self.take(0).map(|(item, size)| Popped::send(item, size))
    }

    fn evict(&mut self) -> Option<(T, u32)> {
        let latest = (0..self.heap.len().min(3)).max_by_key(|&at| self.heap[at].key)?;
        self.take(latest)
    }
}
