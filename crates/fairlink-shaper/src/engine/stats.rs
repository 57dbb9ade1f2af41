//! Counts of what waits, and of what has become of the packets. A GSO packet counts as its segments.

use fairlink::Time;
use fairlink_policy::Policy;
use fairlink_policy::pipeline::{self, DropCause, Events, Slot};

use super::Frame;
use super::addresses::{AddressTable, Key, Place};
use super::counters::Counters;
use super::totals::{Departure, Totals};

/// What a packet takes beside its bytes: its place in a queue, and the allocator's header.
const PACKET_OVERHEAD: u64 = 128;

/// How many hosts of classes per host have counters at once. Each takes about 400 bytes.
pub(super) const COUNTED_HOSTS: u16 = 16_384;

/// How many addresses that match no rule have counters at once.
pub(super) const COUNTED_UNMATCHED: u16 = 1024;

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
    /// Its place in [`Stats::hosts`], if it is counted there.
    pub host: Option<Place>,
    /// Its place in [`Stats::unmatched`], if it is counted there.
    pub unmatched: Option<Place>,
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

#[derive(Clone, Default)]
struct SlotCounters {
    /// How many times the slot has been given to another class, or has lost its class.
    generation: u32,
    parent: Option<Slot>,
    /// Made for the first packet, so that idle and removed classes take next to no memory.
    counters: Option<Box<Counters>>,
}

/// The packets that waited when the shaper was told to stop.
struct Draining {
    began: Time,
    left: u64,
}

/// An inner class has totals of its own. A sum over its leaves would fall when a reload moved or removed one,
/// which monitoring takes for a restart.
pub(super) struct Stats {
    /// By slot.
    classes: Vec<SlotCounters>,
    /// The totals of all packets.
    pub link: Counters,
    pub control_traffic: Counters,
    /// What becomes of the packets that still wait when their leaf is removed.
    pub removed: Counters,
    /// The hosts of classes per host.
    pub hosts: AddressTable,
    /// The addresses of packets that matched no rule.
    pub unmatched: AddressTable,
    /// The packets that matched no rule, and their bytes.
    pub unmatched_packets: u64,
    pub unmatched_bytes: u64,
    waiting: u64,
    draining: Option<Draining>,
}

impl Stats {
    /// Counts for an engine's first policy, with address space for as many classes as `room`.
    pub fn new(policy: &Policy, room: usize) -> Self {
        let mut classes = Vec::with_capacity(room);
        for class in &policy.classes {
            classes.push(SlotCounters { parent: class.parent.map(Slot::initial), ..SlotCounters::default() });
        }
        Self {
            classes,
            link: Counters::default(),
            control_traffic: Counters::default(),
            removed: Counters::default(),
            hosts: AddressTable::new(COUNTED_HOSTS),
            unmatched: AddressTable::new(COUNTED_UNMATCHED),
            unmatched_packets: 0,
            unmatched_bytes: 0,
            waiting: 0,
            draining: None,
        }
    }

    /// A class's counters, if it has had a packet.
    #[inline]
    pub fn class(&self, slot: Slot) -> Option<&Counters> {
        self.classes[slot.index()].counters.as_deref()
    }

    pub fn totals_of(&mut self, slot: Slot) -> &mut Totals {
        &mut self.classes[slot.index()].counters.get_or_insert_default().totals
    }

    /// The owner of a packet that arrives now for this leaf.
    #[inline]
    pub fn owner(&self, slot: Slot) -> Owner {
        Owner::Leaf { slot, generation: self.classes[slot.index()].generation }
    }

    /// The key under which a host of this leaf is counted now.
    #[inline]
    pub fn key(&self, slot: Slot, host: u128) -> Key {
        Key { slot, generation: self.classes[slot.index()].generation, host }
    }

    /// Forgets the counts of a slot that has got a new class, or has lost its class. Packets that wait there
    /// count as [`removed`](Self::removed) from now on.
    pub fn reset(&mut self, slot: Slot) {
        let class = &mut self.classes[slot.index()];
        class.generation = class.generation.wrapping_add(1);
        if let Some(counters) = class.counters.take() {
            self.removed.count_arrival(counters.queued_packets, counters.queued_bytes);
        }
    }

    #[inline]
    pub fn arrived(&mut self, packet: &Packet) {
        self.waiting += 1;
        self.count_in_own(packet, |counters| {
            counters.count_arrival(packet.segments.into(), packet.size.into());
        });
    }

    #[inline]
    pub fn sent(&mut self, now: Time, packet: &Packet, is_marked: bool) {
        let departure = Departure {
            segments: packet.segments.into(),
            bytes: packet.size.into(),
            delay_nanos: now.as_nanos().saturating_sub(packet.arrived.as_nanos()),
            is_marked,
        };
        self.leave(packet);
        self.count_in_own(packet, |counters| counters.count_sent(now, departure));
        self.count_above(packet.owner, |totals| totals.count_sent(departure));
    }

    /// Whether all packets that waited at the first call of this have left.
    pub fn has_drained(&mut self, now: Time) -> bool {
        self.draining.get_or_insert(Draining { began: now, left: self.waiting }).left == 0
    }

    #[inline]
    pub fn counters(&mut self, owner: Owner) -> &mut Counters {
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

    /// Counts a packet for its owner and its address.
    #[inline]
    fn count_in_own(&mut self, packet: &Packet, count: impl Fn(&mut Counters)) {
        count(self.counters(packet.owner));
        if let Some(host) = self.hosts.counters(packet.host) {
            count(host);
        }
        if let Some(address) = self.unmatched.counters(packet.unmatched) {
            count(address);
        }
    }

    /// Counts a packet for the link, and for the classes above its leaf unless that has been removed.
    #[inline]
    fn count_above(&mut self, owner: Owner, count: impl Fn(&mut Totals)) {
        count(&mut self.link.totals);
        let Owner::Leaf { slot, generation } = owner else { return };
        let leaf = &self.classes[slot.index()];
        let mut next = if leaf.generation == generation { leaf.parent } else { None };
        while let Some(above) = next {
            count(self.totals_of(above));
            next = self.classes[above.index()].parent;
        }
    }

    /// Counts a packet as no longer waiting.
    #[inline]
    fn leave(&mut self, packet: &Packet) {
        self.waiting -= 1;
        if let Some(draining) = &mut self.draining
            && packet.arrived <= draining.began
        {
            draining.left = draining.left.saturating_sub(1);
        }
    }
}

impl Events<Packet> for Stats {
    fn class_placed(&mut self, class: Slot, parent: Option<Slot>) {
        if self.classes.len() <= class.index() {
            self.classes.resize(class.index() + 1, SlotCounters::default());
        }
        self.classes[class.index()].parent = parent;
    }

    fn dropped(&mut self, now: Time, packet: Packet, cause: DropCause) {
        let segments = packet.segments.into();
        let bytes = packet.size.into();
        self.leave(&packet);
        self.count_in_own(&packet, |counters| counters.count_dropped(now, segments, bytes, cause));
        self.count_above(packet.owner, |totals| totals.count_dropped(segments, bytes, cause));
    }
}
