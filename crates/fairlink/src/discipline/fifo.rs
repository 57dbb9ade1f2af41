//! First come, first served. O(1) an item.

use alloc::vec;
use alloc::vec::Vec;

use super::{Algorithm, ItemEvent, Pick, Queued};
use crate::units::time::FixedNanos;

#[derive(Clone, Copy, Default)]
struct Place {
    class: u32,
    before: u32,
    after: u32,
}

/// A ring through all waiting items, linked both ways because any class's newest may be pushed
/// out. Place 0 joins its ends, and an item has the place after its handle.
pub(crate) struct Fifo {
    ring: Vec<Place>,
}

impl Fifo {
    pub fn new() -> Self {
        Self { ring: vec![Place::default()] }
    }

    fn unlink(&mut self, item: ItemEvent) {
        let Place { before, after, .. } = self.ring[item.handle as usize + 1];
        self.ring[before as usize].after = after;
        self.ring[after as usize].before = before;
    }
}

impl Algorithm for Fifo {
    fn on_enqueue(&mut self, _: FixedNanos, _: FixedNanos, item: ItemEvent) {
        let at = item.handle + 1;
        if self.ring.len() <= at as usize {
            self.ring.resize(at as usize + 1, Place::default());
        }
        let last = core::mem::replace(&mut self.ring[0].before, at);
        self.ring[last as usize].after = at;
        self.ring[at as usize] = Place { class: item.class, before: last, after: 0 };
    }

    fn on_drop(&mut self, _: FixedNanos, item: ItemEvent) {
        self.unlink(item);
    }

    fn pick(&mut self, _: FixedNanos, _: &impl Queued) -> Pick {
        Pick::Class(self.ring[self.ring[0].after as usize].class)
    }

    fn on_sent(&mut self, _: FixedNanos, _: FixedNanos, item: ItemEvent) {
        self.unlink(item);
    }
}
