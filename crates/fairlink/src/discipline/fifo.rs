//! First in, first out (FIFO), across all classes.
//!
//! The items themselves wait in their classes' queues. This module records only the order in which they
//! arrived, as a circular list. It is doubly linked because push-out may drop an item from the middle.
//!
//! # Invariants
//! The list has one node for each waiting item, oldest first, and a sentinel.
//!
//! # Cost
//! O(1) an item.

use alloc::vec;
use alloc::vec::Vec;

use super::{Algorithm, ItemEvent, Pick, Queued};
use crate::units::time::FixedNanos;

/// The node that joins the ends of the list: its `next` is the oldest item, and its `prev` the newest.
const SENTINEL: u32 = 0;

#[derive(Clone, Copy, Default)]
struct Node {
    class: u32,
    prev: u32,
    next: u32,
}

pub(crate) struct Fifo {
    /// The sentinel, and then a node for each item handle: the item with handle h has node h + 1.
    nodes: Vec<Node>,
}

impl Fifo {
    pub fn new() -> Self {
        Self { nodes: vec![Node::default()] }
    }

    #[cold]
    fn grow_to(&mut self, len: usize) {
        self.nodes.resize(len, Node::default());
    }

    #[inline(always)]
    fn unlink(&mut self, item: ItemEvent) {
        let Node { prev, next, .. } = self.nodes[item.handle as usize + 1];
        self.nodes[prev as usize].next = next;
        self.nodes[next as usize].prev = prev;
    }
}

impl Algorithm for Fifo {
    #[inline(always)]
    fn on_enqueue(&mut self, _: FixedNanos, _: FixedNanos, item: ItemEvent) {
        let node = item.handle + 1;
        if self.nodes.len() <= node as usize {
            self.grow_to(node as usize + 1);
        }
        let newest = core::mem::replace(&mut self.nodes[SENTINEL as usize].prev, node);
        self.nodes[newest as usize].next = node;
        self.nodes[node as usize] = Node { class: item.class, prev: newest, next: SENTINEL };
    }

    fn on_drop(&mut self, _: FixedNanos, item: ItemEvent) {
        self.unlink(item);
    }

    #[inline(always)]
    fn pick(&mut self, _: FixedNanos, _: &impl Queued) -> Pick {
        let oldest = self.nodes[SENTINEL as usize].next;
        Pick::Class(self.nodes[oldest as usize].class)
    }

    #[inline(always)]
    fn on_sent(&mut self, _: FixedNanos, _: FixedNanos, item: ItemEvent) {
        self.unlink(item);
    }
}
