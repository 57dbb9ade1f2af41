//! What a shaper says of itself, under the names of the JSON. `docs/shaping.md` describes the keys.

#![expect(missing_docs, reason = "the fields are the keys of the JSON, which the manual describes")]

use fairlink::{Rate, Time};
use fairlink_policy::pipeline::{DropCause, DropCounts};
use serde::{Deserialize, Serialize};

use crate::engine::ClassCounters;
use crate::{Direction, Method, Scheduling, Snapshot};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Shaping,
    /// The interface is down.
    Down,
    /// The interface is not there, or cannot be hooked on to.
    Waiting,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub device: String,
    pub state: State,
    pub attach: Option<Method>,
    pub pid: u32,
    pub uptime_s: f64,
    pub directions: Vec<Side>,
}

/// The status of one direction.
#[derive(Debug, Serialize, Deserialize)]
pub struct Side {
    pub direction: Direction,
    pub policy: String,
    pub discipline: String,
    pub link_bps: f64,
    pub rate_bps: f64,
    pub unmatched_packets: u64,
    pub unmatched_bytes: u64,
    pub overrun_packets: u64,
    pub refused_packets: u64,
    /// A shaper that was started before an upgrade sends neither this nor `scheduling`.
    #[serde(default)]
    pub lost_link_time_s: f64,
    #[serde(default)]
    pub scheduling: Scheduling,
    pub memory_bytes: u64,
    pub memory_limit_bytes: u64,
    pub upkeep_cap_bps: f64,
    pub upkeep: Counts,
    /// The packets that waited in leaves when reloads removed those. A shaper that was started before an
    /// upgrade does not send it.
    #[serde(default)]
    pub removed: Counts,
    /// The classes, each followed by its descendants.
    pub classes: Vec<Class>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Class {
    pub name: String,
    pub parent: Option<String>,
    pub depth: usize,
    pub leaf: bool,
    pub floor_bps: Option<f64>,
    pub guaranteed_bps: Option<f64>,
    pub cap_bps: Option<f64>,
    pub host_cap_bps: Option<f64>,
    pub hosts: Option<usize>,
    #[serde(flatten)]
    pub counts: Counts,
}

/// What has become of a class's packets. An inner class has the sums of its leaves', and their longest delay.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Counts {
    pub rate_bps: f64,
    pub max_delay_s: f64,
    pub sent_packets: u64,
    pub sent_bytes: u64,
    pub dropped_packets: u64,
    pub dropped_bytes: u64,
    /// A shaper that was started before an upgrade does not send it.
    #[serde(default)]
    pub dropped_by: DropCounts,
    pub late_packets: u64,
    pub marked_packets: u64,
    pub queued_packets: u64,
    pub queued_bytes: u64,
    pub total_delay_s: f64,
}

impl Counts {
    pub(crate) fn new(counters: &ClassCounters, now: Time) -> Self {
        Self {
            rate_bps: counters.rate(now),
            max_delay_s: counters.longest_delay(now),
            sent_packets: counters.sent_packets,
            sent_bytes: counters.sent_bytes,
            dropped_packets: counters.dropped_by.total(),
            dropped_bytes: counters.dropped_bytes,
            dropped_by: counters.dropped_by,
            late_packets: counters.dropped_by[DropCause::Codel],
            marked_packets: counters.marked_packets,
            queued_packets: counters.queued_packets,
            queued_bytes: counters.queued_bytes,
            total_delay_s: counters.total_delay,
        }
    }

    fn include(&mut self, child: &Self) {
        self.rate_bps += child.rate_bps;
        self.max_delay_s = self.max_delay_s.max(child.max_delay_s);
        self.sent_packets += child.sent_packets;
        self.sent_bytes += child.sent_bytes;
        self.dropped_packets += child.dropped_packets;
        self.dropped_bytes += child.dropped_bytes;
        self.dropped_by += child.dropped_by;
        self.late_packets += child.late_packets;
        self.marked_packets += child.marked_packets;
        self.queued_packets += child.queued_packets;
        self.queued_bytes += child.queued_bytes;
        self.total_delay_s += child.total_delay_s;
    }
}

impl Class {
    fn new(snapshot: &Snapshot, index: usize, depth: usize) -> Self {
        let policy = &snapshot.info.policy;
        let class = &policy.classes[index];
        let discipline = policy.link.discipline;
        let hosts = snapshot.classes[index].hosts;
        let mut guaranteed_bps = snapshot.info.guaranteed[index].map(Rate::as_bits_per_second);
        let mut floor = None;
        if discipline.honours_floors() {
            floor = class.floor;
            // Its siblings' floors and priorities may leave it nothing.
            guaranteed_bps.get_or_insert(0.0);
        }
        let cap = if discipline.honours_caps() { class.cap } else { None };
        let host_cap = hosts.and(class.per_host.as_ref()).and_then(|per_host| per_host.cap);
        Self {
            name: class.name.to_string(),
            parent: class.parent.map(|parent| policy.classes[parent].name.to_string()),
            depth,
            leaf: class.is_leaf(),
            floor_bps: floor.map(Rate::as_bits_per_second),
            guaranteed_bps,
            cap_bps: cap.map(Rate::as_bits_per_second),
            host_cap_bps: host_cap.map(Rate::as_bits_per_second),
            hosts,
            counts: snapshot.classes[index].counts,
        }
    }
}

impl Side {
    /// The counts of a complete snapshot. What tells how well its worker keeps up is left at zero.
    pub fn new(direction: Direction, mut snapshot: Snapshot) -> Self {
        let info = snapshot.info.clone();
        let policy = &info.policy;
        let outline = policy.outline();
        let mut rate_bps = snapshot.control_traffic.rate_bps + snapshot.removed.rate_bps;
        for &(class, _) in outline.iter().rev() {
            let counts = snapshot.classes[class].counts;
            match policy.classes[class].parent {
                Some(parent) => snapshot.classes[parent].counts.include(&counts),
                None => rate_bps += counts.rate_bps,
            }
        }
        Self {
            direction,
            policy: policy.file.clone(),
            discipline: policy.link.discipline.name().to_owned(),
            link_bps: policy.link.rate.as_bits_per_second(),
            rate_bps,
            unmatched_packets: snapshot.unmatched_packets,
            unmatched_bytes: snapshot.unmatched_bytes,
            overrun_packets: 0,
            refused_packets: 0,
            lost_link_time_s: 0.0,
            scheduling: Scheduling::Normal,
            memory_bytes: snapshot.memory,
            memory_limit_bytes: info.memory_limit,
            upkeep_cap_bps: snapshot.control_traffic_cap().as_bits_per_second(),
            upkeep: snapshot.control_traffic,
            removed: snapshot.removed,
            classes: outline.into_iter().map(|(class, depth)| Class::new(&snapshot, class, depth)).collect(),
        }
    }
}
