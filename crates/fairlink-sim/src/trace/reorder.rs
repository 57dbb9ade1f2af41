//! Puts packets that are somewhat out of time order back in it, in bounded memory.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use crate::Packet;

/// How many packets a late one may be moved ahead of.
pub(super) const WINDOW: usize = 100_000;

/// A packet that was read after a later one. It is ordered by time, and then by its place in the file.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Straggler {
    arrival: u64,
    sequence: u64,
    packet: Packet,
}

/// A queue of packets by time, in which equal times keep the order of the file.
///
/// Packets that are in order never touch the heap.
#[derive(Default)]
pub(super) struct ReorderBuffer {
    in_order: VecDeque<Packet>,
    /// All are earlier than the last of `in_order`, which therefore never runs out before them.
    stragglers: BinaryHeap<Reverse<Straggler>>,
    /// The time of the packet that was popped last.
    last_popped: u64,
    /// How many packets have been pushed.
    pub seen: u64,
    /// How many of them were stragglers.
    pub out_of_order: u64,
    /// The most by which one was earlier than a packet before it, in nanoseconds.
    pub max_lateness: u64,
}

impl ReorderBuffer {
    pub fn is_full(&self) -> bool {
        self.in_order.len() + self.stragglers.len() > WINDOW
    }

    /// Adds a packet, or returns false if it belongs before one that was popped already.
    pub fn push(&mut self, packet: Packet) -> bool {
        if packet.arrival < self.last_popped {
            return false;
        }
        self.seen += 1;
        match self.in_order.back() {
            Some(last) if last.arrival > packet.arrival => {
                self.out_of_order += 1;
                self.max_lateness = self.max_lateness.max(last.arrival - packet.arrival);
                self.stragglers.push(Reverse(Straggler {
                    arrival: packet.arrival,
                    sequence: self.seen,
                    packet,
                }));
            }
            _ => self.in_order.push_back(packet),
        }
        true
    }

    /// The time of the earliest packet.
    pub fn first_time(&self) -> Option<u64> {
        let first = self.in_order.front()?.arrival;
        Some(self.stragglers.peek().map_or(first, |Reverse(straggler)| first.min(straggler.arrival)))
    }

    /// Removes the earliest packet.
    pub fn pop(&mut self) -> Option<Packet> {
        self.last_popped = self.first_time()?;
        if self.in_order.front()?.arrival == self.last_popped {
            self.in_order.pop_front()
        } else {
            self.stragglers.pop().map(|Reverse(straggler)| straggler.packet)
        }
    }
}
