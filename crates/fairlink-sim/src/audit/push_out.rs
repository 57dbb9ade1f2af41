//! The promises of a total buffer: that no packet is pushed out of a leaf that is inside its guarantee.

use fairlink::{Buffer, Rate};

/// A queue of at most this many packets is short.
const SHORT_QUEUE: u64 = 8;

/// The scheduler keeps shares to about seven digits, so a backlog this near to its limit counts as over it.
/// It is a part of the whole buffer.
const TOLERANCE: f64 = 1e-7;

/// What one leaf or host has in the total buffer.
#[derive(Clone, Copy, Default)]
pub(super) struct Occupancy {
    packets: u64,
    /// In the buffer's unit, which is packets or bytes.
    held: u64,
    /// Its guaranteed rate as a part of the link's, or 0 if it has none.
    part_of_link: f64,
}

impl Occupancy {
    pub fn new(guaranteed: Option<Rate>, link: Rate) -> Self {
        let part_of_link = guaranteed.map_or(0.0, |rate| rate.as_per_second() / link.as_per_second());
        Self { packets: 0, held: 0, part_of_link }
    }

    /// What it adds to the total of the short queues.
    fn held_if_short(&self) -> u64 {
        if self.packets <= SHORT_QUEUE { self.held } else { 0 }
    }
}

/// What all leaves together hold, in the buffer's unit.
pub(super) struct TotalBuffer {
    counts_packets: bool,
    capacity: f64,
    held: u64,
    held_by_short_queues: u64,
    /// How many packets were pushed out against a promise.
    pub wrongly_pushed_out: u64,
}

impl TotalBuffer {
    /// `None` if the link has no total buffer.
    pub fn new(buffer: Buffer, link: Rate) -> Option<Self> {
        let capacity = match buffer {
            Buffer::Size(amount) | Buffer::Items(amount) => amount as f64,
            Buffer::Time(time) => time.as_secs_f64() * link.as_per_second(),
            _ => return None,
        };
        Some(Self {
            counts_packets: matches!(buffer, Buffer::Items(_)),
            capacity,
            held: 0,
            held_by_short_queues: 0,
            wrongly_pushed_out: 0,
        })
    }

    pub fn arrived(&mut self, leaf: &mut Occupancy, size: u32) {
        let amount = self.amount(size);
        self.held_by_short_queues -= leaf.held_if_short();
        leaf.packets += 1;
        leaf.held += amount;
        self.held += amount;
        self.held_by_short_queues += leaf.held_if_short();
    }

    /// A packet was sent or dropped. One that never arrived is reported by another check.
    pub fn left(&mut self, leaf: &mut Occupancy, size: u32) {
        let amount = self.amount(size).min(leaf.held);
        self.held_by_short_queues -= leaf.held_if_short();
        leaf.packets = leaf.packets.saturating_sub(1);
        leaf.held -= amount;
        self.held -= amount;
        self.held_by_short_queues += leaf.held_if_short();
    }

    /// Judges the pushing out of one of a leaf's packets, before that has [left](Self::left).
    pub fn pushed_out(&mut self, leaf: &Occupancy) {
        let half = self.capacity / 2.0;
        let tolerance = self.capacity * TOLERANCE;
        let has_room = self.held as f64 <= self.capacity;
        let within_share = leaf.held as f64 <= half * leaf.part_of_link - tolerance;
        let spared_as_short = leaf.packets <= SHORT_QUEUE && self.held_by_short_queues as f64 <= half;
        if has_room || within_share || spared_as_short {
            self.wrongly_pushed_out += 1;
        }
    }

    fn amount(&self, size: u32) -> u64 {
        if self.counts_packets { 1 } else { size.into() }
    }
}
