//! Counts of what waits, and of what has become of the packets. A GSO packet counts as its segments.

use std::time::Duration;

use fairlink::Time;
use fairlink_policy::pipeline::{self, DropCause, DropCounts, Events, Slot};

use super::Frame;
use super::conformance::ArrivalMeter;

/// What a packet takes beside its bytes: its place in a queue, and the allocator's header.
const PACKET_OVERHEAD: u64 = 128;

/// Rates and delays are shown over periods of 2²⁹ ns, about half a second.
const DISPLAY_PERIOD_BITS: u32 = 29;

/// Chunks are sized by the rate over periods of 2²⁴ ns, about 17 ms.
const CHUNK_PERIOD_BITS: u32 = 24;

/// Whose counters a packet counts in.
#[derive(Clone, Copy)]
pub(super) enum Owner {
    /// A leaf. A slot is reused once its class is gone, while packets of that class may still wait; the
    /// generation tells those from the packets of the new class.
    Leaf {
        slot: Slot,
        generation: u32,
    },
    ControlTraffic,
}

pub(super) struct Packet {
    pub frame: Frame,
    pub arrived: Time,
    pub owner: Owner,
    pub segments: u32,
    /// What it takes on the link.
    pub size: u32,
}

impl pipeline::Packet for Packet {
    #[inline]
    fn size(&self) -> u32 {
        self.size
    }

    #[inline]
    fn memory(&self) -> u64 {
        self.frame.bytes.capacity() as u64 + PACKET_OVERHEAD
    }
}

/// A figure for the present period of 2^`BITS` ns, and for the one before. It needs no timer, since it
/// moves on to a new period when it is next used.
#[derive(Clone, Copy, Default)]
struct Recent<const BITS: u32> {
    period: u64,
    present: u64,
    last: u64,
}

impl<const BITS: u32> Recent<BITS> {
    #[inline]
    fn at(self, now: Time) -> Self {
        let period = now.as_nanos() >> BITS;
        match period.saturating_sub(self.period) {
            0 => self,
            1 => Self { period, present: 0, last: self.present },
            _ => Self { period, present: 0, last: 0 },
        }
    }

    #[inline]
    fn change(&mut self, now: Time, change: impl FnOnce(u64) -> u64) {
        *self = self.at(now);
        self.present = change(self.present);
    }

    /// The greater of the two periods' figures.
    #[inline]
    fn peak(self, now: Time) -> u64 {
        let recent = self.at(now);
        recent.present.max(recent.last)
    }
}

/// A leaf's counts since it first had its name.
#[derive(Clone, Copy, Default)]
pub(crate) struct ClassCounters {
    pub sent_packets: u64,
    pub sent_bytes: u64,
    pub dropped_by: DropCounts,
    pub dropped_bytes: u64,
    pub marked_packets: u64,
    pub queued_packets: u64,
    pub queued_bytes: u64,
    /// The sum of the delays of the packets that were sent, in seconds.
    pub total_delay: f64,
    pub(super) arrivals: ArrivalMeter,
    display_bytes: Recent<DISPLAY_PERIOD_BITS>,
    longest_delay: Recent<DISPLAY_PERIOD_BITS>,
    chunk_bytes: Recent<CHUNK_PERIOD_BITS>,
}

impl ClassCounters {
    /// Its rate over the last whole period, in bits a second.
    pub fn rate(&self, now: Time) -> f64 {
        8e9 * self.display_bytes.at(now).last as f64 / (1_u64 << DISPLAY_PERIOD_BITS) as f64
    }

    /// Its longest delay in the last whole period and the present one, in seconds.
    pub fn longest_delay(&self, now: Time) -> f64 {
        self.longest_delay.peak(now) as f64 / 1e9
    }

    /// The bytes that it sends in this time, going by the last few milliseconds.
    #[inline]
    pub fn sends_in(&self, now: Time, time: Duration) -> u64 {
        self.chunk_bytes.peak(now).saturating_mul(time.as_nanos() as u64) >> CHUNK_PERIOD_BITS
    }
}

#[derive(Clone, Default)]
struct SlotCounters {
    /// How many times the slot has been given to another class, or has lost its class.
    generation: u32,
    /// Made for the first packet, so that idle and removed classes take next to no memory.
    counters: Option<Box<ClassCounters>>,
}

/// The packets that waited when the shaper was told to stop.
struct Draining {
    began: Time,
    left: u64,
}

pub(super) struct Stats {
    /// By slot.
    classes: Vec<SlotCounters>,
    pub control_traffic: ClassCounters,
    /// What becomes of the packets that still wait when their leaf is removed.
    pub removed: ClassCounters,
    /// The packets that matched no rule, and their bytes.
    pub unmatched_packets: u64,
    pub unmatched_bytes: u64,
    waiting: u64,
    draining: Option<Draining>,
}

impl Stats {
    /// Counts for so many `slots`, with address space for as many as `room`.
    pub fn new(slots: usize, room: usize) -> Self {
        let mut classes = Vec::with_capacity(room);
        classes.resize(slots, SlotCounters::default());
        Self {
            classes,
            control_traffic: ClassCounters::default(),
            removed: ClassCounters::default(),
            unmatched_packets: 0,
            unmatched_bytes: 0,
            waiting: 0,
            draining: None,
        }
    }

    /// A leaf's counters, if it has had a packet.
    #[inline]
    pub fn class(&self, slot: Slot) -> Option<&ClassCounters> {
        self.classes[slot.index()].counters.as_deref()
    }

    /// The owner of a packet that arrives now for this leaf.
    #[inline]
    pub fn owner(&self, slot: Slot) -> Owner {
        Owner::Leaf { slot, generation: self.classes[slot.index()].generation }
    }

    /// Forgets the counts of a slot that has got a new class, or has lost its class. Packets that wait there
    /// count as [`removed`](Self::removed) from now on.
    pub fn reset(&mut self, slot: Slot) {
        if self.classes.len() <= slot.index() {
            self.classes.resize(slot.index() + 1, SlotCounters::default());
        }
        let class = &mut self.classes[slot.index()];
        if let Some(counters) = &class.counters {
            self.removed.queued_packets += counters.queued_packets;
            self.removed.queued_bytes += counters.queued_bytes;
        }
        *class = SlotCounters { generation: class.generation.wrapping_add(1), counters: None };
    }

    #[inline]
    pub fn arrived(&mut self, packet: &Packet) {
        self.waiting += 1;
        let counters = self.counters(packet.owner);
        counters.queued_packets += u64::from(packet.segments);
        counters.queued_bytes += u64::from(packet.size);
    }

    #[inline]
    pub fn sent(&mut self, now: Time, packet: &Packet, marked: bool) {
        let counters = self.leave(packet);
        let delay = now.as_nanos().saturating_sub(packet.arrived.as_nanos());
        let size = u64::from(packet.size);
        counters.sent_packets += u64::from(packet.segments);
        counters.sent_bytes += size;
        if marked {
            counters.marked_packets += u64::from(packet.segments);
        }
        counters.total_delay += delay as f64 * 1e-9 * f64::from(packet.segments);
        counters.display_bytes.change(now, |bytes| bytes + size);
        counters.chunk_bytes.change(now, |bytes| bytes + size);
        counters.longest_delay.change(now, |longest| longest.max(delay));
    }

    /// Whether all packets that waited at the first call of this have left.
    pub fn has_drained(&mut self, now: Time) -> bool {
        self.draining.get_or_insert(Draining { began: now, left: self.waiting }).left == 0
    }

    #[inline]
    pub fn counters(&mut self, owner: Owner) -> &mut ClassCounters {
        match owner {
            Owner::ControlTraffic => &mut self.control_traffic,
            Owner::Leaf { slot, generation } => {
                let class = &mut self.classes[slot.index()];
                if class.generation == generation {
                    class.counters.get_or_insert_default()
                } else {
                    &mut self.removed
                }
            }
        }
    }

    /// Counts a packet as no longer waiting, and returns its counters.
    #[inline]
    fn leave(&mut self, packet: &Packet) -> &mut ClassCounters {
        self.waiting -= 1;
        if let Some(draining) = &mut self.draining
            && packet.arrived <= draining.began
        {
            draining.left = draining.left.saturating_sub(1);
        }
        let counters = self.counters(packet.owner);
        counters.queued_packets -= u64::from(packet.segments);
        counters.queued_bytes -= u64::from(packet.size);
        counters
    }
}

impl Events<Packet> for Stats {
    fn dropped(&mut self, _now: Time, packet: Packet, cause: DropCause) {
        let counters = self.leave(&packet);
        counters.dropped_by[cause] += u64::from(packet.segments);
        counters.dropped_bytes += u64::from(packet.size);
    }
}
