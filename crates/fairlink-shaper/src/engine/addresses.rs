//! Counters for the busiest addresses, in bounded memory and constant time.
//!
//! The table is a set-associative cache. A new address takes the place of the least busy one in its set, so a
//! flood of forged addresses displaces mostly its own, and the hosts that carry the traffic stay.

use std::hash::BuildHasher;

use fairlink::Time;
use fairlink_policy::pipeline::Slot;
use hashbrown::DefaultHashBuilder;

use super::counters::Counters;

/// The places in a set. With eight, a table that is a quarter full has room for all but 1 in 10,000 addresses.
const WAYS: usize = 8;

/// An address, and the class that it is counted in.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Key {
    pub slot: Slot,
    /// Tells the slot's present class from its earlier ones.
    pub generation: u32,
    /// From [`PerHost::host`](fairlink_policy::PerHost::host).
    pub host: u128,
}

/// The place of an address's counters. It keeps that for as long as any of its packets wait.
#[derive(Clone, Copy)]
pub(super) struct Place(u16);

pub(super) struct Entry {
    pub key: Key,
    pub counters: Counters,
}

pub(super) struct AddressTable {
    /// Each set fills from its start, and a place is never emptied.
    entries: Vec<Option<Box<Entry>>>,
    hasher: DefaultHashBuilder,
}

impl AddressTable {
    /// A table for so many addresses, which must be a multiple of [`WAYS`].
    pub fn new(capacity: u16) -> Self {
        Self { entries: (0..capacity).map(|_| None).collect(), hasher: DefaultHashBuilder::default() }
    }

    /// Finds or makes a place for an address. There is none if all others in its set have packets waiting.
    #[inline]
    pub fn place_of(&mut self, now: Time, key: Key) -> Option<Place> {
        let sets = self.entries.len() / WAYS;
        let first = self.hasher.hash_one(key) as usize % sets * WAYS;
        let set = &mut self.entries[first..first + WAYS];
        let way = match set.iter().position(|entry| entry.as_ref().is_none_or(|entry| entry.key == key)) {
            Some(way) => way,
            None => evict(set, now, key)?,
        };
        set[way].get_or_insert_with(|| Box::new(Entry { key, counters: Counters::default() }));
        Some(Place((first + way) as u16))
    }

    #[inline]
    pub fn counters(&mut self, place: Option<Place>) -> Option<&mut Counters> {
        Some(&mut self.entries[usize::from(place?.0)].as_mut()?.counters)
    }

    /// The entries from this position on, each with the position after it.
    pub fn entries_from(&self, position: usize) -> impl Iterator<Item = (usize, &Entry)> {
        let places = (position + 1..).zip(&self.entries[position..]);
        places.filter_map(|(next, entry)| Some((next, entry.as_deref()?)))
    }
}

/// Gives `key` the place of the least busy address in a full set, and returns that.
#[cold]
fn evict(set: &mut [Option<Box<Entry>>], now: Time, key: Key) -> Option<usize> {
    let entries = set.iter_mut().flatten().enumerate();
    let idle = entries.filter(|(_, entry)| entry.counters.queued_packets == 0);
    let (way, entry) = idle.min_by_key(|(_, entry)| {
        let recent = entry.counters.recent.at(now);
        (recent.present.sent_bytes + recent.last.sent_bytes, entry.counters.last_active())
    })?;
    **entry = Entry { key, counters: Counters::default() };
    Some(way)
}
