//! The regulators of all leaves, ordered by when they release a packet and by the memory that they hold.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use fairlink::policing::Regulator;
use fairlink::{Buffer, Rate, Time};

use super::{Packet, Route, Slot};

/// A leaf's `regulate` key, and the buffer that goes with it.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct RegulatorSettings {
    pub rate: Rate,
    pub buffer: Buffer,
}

/// A packet in a regulator.
pub(super) struct Held<P> {
    pub packet: P,
    pub route: Route,
}

/// What a regulator did with an arriving packet.
pub(super) enum Verdict<P> {
    /// It goes on at once.
    Pass(P),
    Hold,
    /// The regulator's buffer is full.
    Refuse(P),
}

struct Entry<P> {
    regulator: Regulator<Held<P>>,
    memory: u64,
    /// The leaf's regulator is being removed, so what it holds is on its way to the scheduler.
    closing: bool,
}

pub(super) struct Regulators<P> {
    /// By slot, as far as the last that has had a regulator.
    entries: Vec<Option<Box<Entry<P>>>>,
    /// When each regulator releases its first packet. After a change to a regulator its old time stays
    /// in here, and is skipped when it comes up.
    releases: BinaryHeap<Reverse<(Time, Slot)>>,
    /// The regulators that take memory, by its [`magnitude`]. Few packets change that, and so this set.
    by_memory: BTreeSet<(u32, Slot)>,
    packets: usize,
    memory: u64,
}

/// The number of binary digits, so that amounts within a factor of two rank about alike.
fn magnitude(memory: u64) -> u32 {
    u64::BITS - memory.leading_zeros()
}

impl<P: Packet> Regulators<P> {
    pub fn new() -> Self {
        Self {
            entries: Vec::new(),
            releases: BinaryHeap::new(),
            by_memory: BTreeSet::new(),
            packets: 0,
            memory: 0,
        }
    }

    /// How many packets they hold.
    pub fn len(&self) -> usize {
        self.packets
    }

    /// The memory that those packets take.
    pub fn memory(&self) -> u64 {
        self.memory
    }

    /// Gives a leaf a regulator, or changes the one that it has, which keeps its packets.
    pub fn set(&mut self, now: Time, leaf: Slot, settings: RegulatorSettings) {
        if self.entries.len() <= leaf.index() {
            self.entries.resize_with(leaf.index() + 1, || None);
        }
        match &mut self.entries[leaf.index()] {
            Some(entry) => entry.regulator.update(now, settings.rate, settings.buffer),
            vacant => {
                let regulator = Regulator::new(settings.rate, settings.buffer);
                *vacant = Some(Box::new(Entry { regulator, memory: 0, closing: false }));
            }
        }
        self.schedule(leaf);
    }

    /// Takes the first packet of a regulator that is to be removed, whether or not it is due. Once there
    /// is none, the regulator is gone.
    pub fn close(&mut self, leaf: Slot) -> Option<Held<P>> {
        let entry = self.entry(leaf)?;
        entry.closing = true;
        let Some(held) = entry.regulator.pop(Time::MAX) else {
            self.entries[leaf.index()] = None;
            return None;
        };
        Some(self.take_out(leaf, held))
    }

    /// Offers a packet to its leaf's regulator, if that has one.
    pub fn offer(&mut self, now: Time, route: Route, packet: P) -> Verdict<P> {
        let Some(entry) = self.entry(route.leaf) else { return Verdict::Pass(packet) };
        let was_empty = entry.regulator.next_release().is_none();
        let memory = packet.memory();
        if let Err(held) = entry.regulator.push(now, packet.size(), Held { packet, route }) {
            return Verdict::Refuse(held.packet);
        }
        if was_empty && let Some(held) = entry.regulator.pop(now) {
            return Verdict::Pass(held.packet);
        }
        self.packets += 1;
        self.change_memory(route.leaf, |held| held + memory);
        if was_empty {
            self.schedule(route.leaf);
        }
        Verdict::Hold
    }

    /// When a packet is next due. After a change of policy it may be a time at which none is.
    #[inline]
    pub fn next_release(&self) -> Option<Time> {
        self.releases.peek().map(|&Reverse((time, _))| time)
    }

    /// Takes the packet that has been due for longest, if any is.
    pub fn pop_due(&mut self, now: Time) -> Option<Held<P>> {
        while let Some(&Reverse((time, leaf))) = self.releases.peek().filter(|next| next.0.0 <= now) {
            self.releases.pop();
            let Some(entry) = self.entry(leaf) else { continue };
            if entry.closing || entry.regulator.next_release() != Some(time) {
                continue;
            }
            let held = entry.regulator.pop(time)?;
            self.schedule(leaf);
            return Some(self.take_out(leaf, held));
        }
        None
    }

    /// Takes the newest packet of a regulator that holds at least half as much memory as any other.
    /// `preferred` is chosen if it is one of those.
    pub fn evict(&mut self, preferred: Slot) -> Option<P> {
        let &(greatest, largest) = self.by_memory.last()?;
        let leaf = if self.by_memory.contains(&(greatest, preferred)) { preferred } else { largest };
        let held = self.entry(leaf)?.regulator.pop_newest()?;
        Some(self.take_out(leaf, held).packet)
    }

    /// All packets, with each leaf's in order.
    pub fn into_packets(self) -> impl Iterator<Item = P> {
        self.entries.into_iter().flatten().flat_map(|mut entry| {
            std::iter::from_fn(move || entry.regulator.pop(Time::MAX)).map(|held| held.packet)
        })
    }

    fn entry(&mut self, leaf: Slot) -> Option<&mut Entry<P>> {
        self.entries.get_mut(leaf.index())?.as_deref_mut()
    }

    fn schedule(&mut self, leaf: Slot) {
        if let Some(time) = self.entry(leaf).and_then(|entry| entry.regulator.next_release()) {
            self.releases.push(Reverse((time, leaf)));
        }
    }

    /// Counts a packet as no longer held.
    fn take_out(&mut self, leaf: Slot, held: Held<P>) -> Held<P> {
        self.packets -= 1;
        self.change_memory(leaf, |memory| memory - held.packet.memory());
        held
    }

    fn change_memory(&mut self, leaf: Slot, change: impl FnOnce(u64) -> u64) {
        let Some(entry) = self.entry(leaf) else { return };
        let before = entry.memory;
        let after = change(before);
        entry.memory = after;
        self.memory = self.memory - before + after;
        if magnitude(before) != magnitude(after) {
            self.by_memory.remove(&(magnitude(before), leaf));
            if after > 0 {
                self.by_memory.insert((magnitude(after), leaf));
            }
        }
    }
}
