//! Earliest stamp first.

use alloc::vec::Vec;
use core::hint::select_unpredictable;

use crate::{Buffer, Class, ClassId, Discipline, LeafQueue, Link, Popped, Scheduler, Time};

/// A scheduler that sends the earliest stamp first, and equal ones in order of arrival; and its one class, to
/// which all items go. The link's discipline is not looked at.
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
    scheduler
        .set_queue(Time::ZERO, class, ByStamp { heap: Vec::new(), arrivals: 0, stamp_of }, drop)
        .expect(ALLOWED);
    (scheduler, class)
}

struct Entry<T> {
    /// The stamp in the high half, and the place among the arrivals in the low.
    key: u128,
    size: u32,
    item: T,
}

/// A min-max heap (Atkinson, Sack, Santoro and Strothotte), since both ends are needed. An entry on an even
/// level is the least of its subtree, and one on an odd level the greatest.
struct ByStamp<T, F> {
    heap: Vec<Entry<T>>,
    arrivals: u64,
    stamp_of: F,
}

/// Flips the keys on odd levels, so that both kinds look for the least.
fn mask(at: usize) -> u128 {
    if (at + 1).ilog2().is_multiple_of(2) { 0 } else { u128::MAX }
}

impl<T, F> ByStamp<T, F> {
    /// Swaps the two if `lower` belongs above `upper`, and returns whether it did.
    #[inline]
    fn settle(&mut self, upper: usize, lower: usize) -> bool {
        let belongs_above = self.heap[lower].key ^ mask(upper) < self.heap[upper].key ^ mask(upper);
        if belongs_above {
            self.heap.swap(upper, lower);
        }
        belongs_above
    }

    fn take(&mut self, mut at: usize) -> Option<(T, u32)> {
        let Entry { item, size, .. } = (at < self.heap.len()).then(|| self.heap.swap_remove(at))?;
        let (length, mask) = (self.heap.len(), mask(at));
        loop {
            let best = if let Some([a, b, c, d]) = self.heap.get(4 * at + 3..4 * at + 7) {
                // The usual case, with no branch to mispredict: one of four grandchildren.
                let keys = [a, b, c, d].map(|entry| entry.key ^ mask);
                let (left, right) = (usize::from(keys[1] < keys[0]), 2 + usize::from(keys[3] < keys[2]));
                4 * at + 3 + select_unpredictable(keys[right] < keys[left], right, left)
            } else {
                let below = (2 * at + 1..length.min(2 * at + 3)).chain(4 * at + 3..length);
                let Some(best) = below.min_by_key(|&other| self.heap[other].key ^ mask) else { break };
                best
            };
            if !self.settle(at, best) || best <= 2 * at + 2 {
                break;
            }
            self.settle((best - 1) / 2, best);
            at = best;
        }
        Some((item, size))
    }
}

impl<T, F: Fn(&T) -> Time> LeafQueue<T> for ByStamp<T, F> {
    fn push(&mut self, _: Time, item: T, size: u32) {
        let (key, mut at) = ((self.stamp_of)(&item).fixed() | u128::from(self.arrivals), self.heap.len());
        self.arrivals += 1;
        self.heap.push(Entry { key, size, item });
        if at > 0 && self.settle((at - 1) / 2, at) {
            at = (at - 1) / 2;
        }
        while at > 2 && self.settle((at - 3) / 4, at) {
            at = (at - 3) / 4;
        }
    }

    fn head_size(&self) -> Option<u32> {
        self.heap.first().map(|first| first.size)
    }

    fn pop(&mut self, _: Time) -> Option<Popped<T>> {
        self.take(0).map(|(item, size)| Popped::send(item, size))
    }

    fn evict(&mut self) -> Option<(T, u32)> {
        self.take((0..self.heap.len().min(3)).max_by_key(|&at| self.heap[at].key)?)
    }
}
