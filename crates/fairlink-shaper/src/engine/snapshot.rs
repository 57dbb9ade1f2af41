//! A copy of an engine's counts. It is taken a slice at a time, so that packets need not wait for it.

use std::sync::Arc;
use std::time::Duration;

use fairlink::{Rate, Time};
use fairlink_policy::pipeline::Slot;

use super::addresses::AddressTable;
use super::stats::{COUNTED_HOSTS, COUNTED_UNMATCHED, Stats};
use super::{Counters, DelayHistogram, Engine, PolicyInfo, Totals, control_traffic};
use crate::status::Counts;

/// One slice copies the counts of so many classes or addresses, which takes about 50 µs.
const ENTRIES_PER_SLICE: usize = 256;

/// An address that has been quiet for this long is left out.
const ADDRESS_LIFETIME: Duration = Duration::from_secs(60);

/// One class in a [`Snapshot`]. An inner class has only totals.
pub(crate) struct ClassSnapshot {
    pub counts: Counts,
    /// For a class per host, how many hosts have classes of their own.
    pub hosts: Option<u32>,
}

/// One address in a [`Snapshot`].
pub(crate) struct AddressSnapshot {
    pub slot: Slot,
    pub host: u128,
    pub counts: Counts,
}

/// The addresses of one table, as far as they have been copied.
#[derive(Default)]
pub(crate) struct Addresses {
    pub copied: Vec<AddressSnapshot>,
    position: usize,
    is_complete: bool,
}

impl Addresses {
    fn copy_slice(&mut self, table: &AddressTable, stats: &Stats, now: Time) {
        let mut entries = table.entries_from(self.position).peekable();
        for (next, entry) in entries.by_ref().take(ENTRIES_PER_SLICE) {
            self.position = next;
            let counters = &entry.counters;
            let is_active =
                counters.queued_packets > 0 || now.since(counters.last_active()) < ADDRESS_LIFETIME;
            let is_of_present_class = entry.key == stats.key(entry.key.slot, entry.key.host);
            if is_active && is_of_present_class {
                let counts = Counts::new(counters, now);
                self.copied.push(AddressSnapshot { slot: entry.key.slot, host: entry.key.host, counts });
            }
        }
        self.is_complete = entries.peek().is_none();
    }

    /// Sets address space aside, so that the packet thread need not move what it has copied.
    fn with_room_for(capacity: u16) -> Self {
        Self { copied: Vec::with_capacity(capacity.into()), ..Self::default() }
    }
}

/// The counts of one direction. Each class's are of one instant, but not all of the same one.
pub struct Snapshot {
    pub(crate) info: Arc<PolicyInfo>,
    /// In the order of the policy, as far as they have been copied.
    pub(crate) classes: Vec<ClassSnapshot>,
    /// Those of the link and of the classes that have had packets. They are kept apart so that a status can take them
    /// over, since a copy would add a third to its memory.
    pub(crate) histograms: Vec<DelayHistogram>,
    pub(crate) hosts: Addresses,
    pub(crate) unmatched: Addresses,
    /// It has only totals.
    pub(crate) link: Counts,
    pub(crate) control_traffic: Counts,
    pub(crate) removed: Counts,
    pub(crate) unmatched_packets: u64,
    pub(crate) unmatched_bytes: u64,
    pub(crate) memory: u64,
}

impl Snapshot {
    /// An empty snapshot for the policy in force, which must stay in force until it [is complete](Self::is_complete).
    pub fn new(info: Arc<PolicyInfo>) -> Self {
        Self {
            classes: Vec::with_capacity(info.policy.classes.len()),
            histograms: Vec::with_capacity(info.policy.classes.len() + 1),
            info,
            hosts: Addresses::with_room_for(COUNTED_HOSTS),
            unmatched: Addresses::with_room_for(COUNTED_UNMATCHED),
            link: Counts::default(),
            control_traffic: Counts::default(),
            removed: Counts::default(),
            unmatched_packets: 0,
            unmatched_bytes: 0,
            memory: 0,
        }
    }

    /// Copies the next slice of the engine's counts.
    pub fn copy_slice(&mut self, engine: &Engine, now: Time) {
        let stats = &engine.stats;
        if !self.hosts.is_complete {
            self.hosts.copy_slice(&stats.hosts, stats, now);
        } else if !self.unmatched.is_complete {
            self.unmatched.copy_slice(&stats.unmatched, stats, now);
        } else {
            self.copy_classes(engine, now);
        }
    }

    fn copy_classes(&mut self, engine: &Engine, now: Time) {
        let stats = &engine.stats;
        let first = self.classes.len();
        for class in (first..self.info.policy.classes.len()).take(ENTRIES_PER_SLICE) {
            let slot = self.info.layout.slot(class);
            let counts =
                stats.class(slot).map(|counters| self.with_histogram(counters, now)).unwrap_or_default();
            let hosts = engine.pipeline.hosts(slot).map(|count| count as u32);
            self.classes.push(ClassSnapshot { counts, hosts });
        }
        if !self.is_complete() {
            return;
        }
        self.link = self.with_histogram(&stats.link, now);
        self.control_traffic = Counts::new(&stats.control_traffic, now);
        self.removed = Counts::new(&stats.removed, now);
        self.unmatched_packets = stats.unmatched_packets;
        self.unmatched_bytes = stats.unmatched_bytes;
        self.memory = engine.pipeline.memory();
    }

    fn with_histogram(&mut self, counters: &Counters, now: Time) -> Counts {
        let mut counts = Counts::new(counters, now);
        counts.histogram = Some(self.histograms.len() as u32);
        self.histograms.push(counters.totals.delay_histogram);
        counts
    }

    /// The totals of the class with this index.
    pub(crate) fn totals(&self, class: usize) -> Totals {
        self.classes[class].counts.totals(&self.histograms)
    }

    /// Whether all has been copied. The classes come last.
    pub fn is_complete(&self) -> bool {
        self.classes.len() == self.info.policy.classes.len()
    }

    pub(crate) fn control_traffic_cap(&self) -> Rate {
        control_traffic::cap(self.info.policy.link.rate)
    }
}
