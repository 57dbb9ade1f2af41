//! A copy of an engine's counts. It is taken a slice at a time, so that packets need not wait for it.

use std::sync::Arc;

use fairlink::{Rate, Time};

use super::{Engine, PolicyInfo, control_traffic};
use crate::status::Counts;

/// One slice copies so many classes' counts, which takes about 50 µs.
const CLASSES_PER_SLICE: usize = 512;

/// One class in a [`Snapshot`]. An inner class has no counts of its own.
pub(crate) struct ClassSnapshot {
    pub counts: Counts,
    /// For a class per host, how many hosts have classes of their own.
    pub hosts: Option<usize>,
}

/// The counts of one direction. Each class's are of one instant, but not all of the same one.
pub struct Snapshot {
    pub(crate) info: Arc<PolicyInfo>,
    /// In the order of the policy, as far as they have been copied.
    pub(crate) classes: Vec<ClassSnapshot>,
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
            info,
            control_traffic: Counts::default(),
            removed: Counts::default(),
            unmatched_packets: 0,
            unmatched_bytes: 0,
            memory: 0,
        }
    }

    /// Copies the next slice of the engine's counts.
    pub fn copy_slice(&mut self, engine: &Engine, now: Time) {
        let first = self.classes.len();
        for class in (first..self.info.policy.classes.len()).take(CLASSES_PER_SLICE) {
            let slot = self.info.layout.slot(class);
            let counts =
                engine.stats.class(slot).map(|counters| Counts::new(counters, now)).unwrap_or_default();
            self.classes.push(ClassSnapshot { counts, hosts: engine.pipeline.hosts(slot) });
        }
        self.control_traffic = Counts::new(&engine.stats.control_traffic, now);
        self.removed = Counts::new(&engine.stats.removed, now);
        self.unmatched_packets = engine.stats.unmatched_packets;
        self.unmatched_bytes = engine.stats.unmatched_bytes;
        self.memory = engine.pipeline.memory();
    }

    /// Whether every class has been copied.
    pub fn is_complete(&self) -> bool {
        self.classes.len() == self.info.policy.classes.len()
    }

    pub(crate) fn control_traffic_cap(&self) -> Rate {
        control_traffic::cap(self.info.policy.link.rate)
    }
}
