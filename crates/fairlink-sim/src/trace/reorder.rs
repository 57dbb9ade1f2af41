//! Puts packets that are somewhat out of time order back in it, in bounded memory.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use crate::Packet;

/// How many packets a late one may be moved ahead of.
pub(super) const WINDOW: usize = 100_000;

/// Equal times keep the order of the file. Packets that are in order never touch the heap.
#[derive(Default)]
pub(super) struct Reorder {
    in_order: VecDeque<Packet>,
    /// Each with its time and its place in the file. They are all earlier than the last in order.
    stragglers: BinaryHeap<Reverse<(u64, u64, Packet)>>,
    /// The time of the packet that was given out last.
    given: u64,
    pub seen: u64,
    pub late: u64,
    pub latest_by: u64,
}

impl Reorder {
    pub fn is_full(&self) -> bool {
        self.in_order.len() + self.stragglers.len() > WINDOW
    }

    /// Returns false if the packet belongs before one that was given out already.
    pub fn push(&mut self, packet: Packet) -> bool {
        if packet.arrival < self.given {
            return false;
        }
        self.seen += 1;
        match self.in_order.back().filter(|last| last.arrival > packet.arrival) {
            Some(last) => {
                self.late += 1;
                self.latest_by = self.latest_by.max(last.arrival - packet.arrival);
                self.stragglers.push(Reverse((packet.arrival, self.seen, packet)));
            }
            None => self.in_order.push_back(packet),
        }
        true
    }

    pub fn first(&self) -> Option<u64> {
        let first = self.in_order.front()?.arrival;
        Some(self.stragglers.peek().map_or(first, |straggler| first.min(straggler.0.0)))
    }

    pub fn pop(&mut self) -> Option<Packet> {
        self.given = self.first()?;
        if self.in_order.front()?.arrival == self.given {
            self.in_order.pop_front()
        } else {
            self.stragglers.pop().map(|straggler| straggler.0.2)
        }
    }
}
