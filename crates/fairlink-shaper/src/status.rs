//! What a shaper says of itself, under the names of the JSON. `docs/shaping.md` describes the keys.

#![expect(missing_docs, reason = "the fields are the keys of the JSON, which the manual describes")]

use fairlink::{Rate, Time};
use serde::{Deserialize, Serialize};

use crate::engine::ClassCounters;
use crate::{Direction, Method, Snapshot};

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

/// One direction.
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
    pub memory_bytes: u64,
    pub memory_limit_bytes: u64,
    pub upkeep_cap_bps: f64,
    pub upkeep: Counts,
    /// Each followed by its descendants.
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

/// An inner class has the sums of its leaves', and their longest delay.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Counts {
    pub rate_bps: f64,
    pub max_delay_s: f64,
    pub sent_packets: u64,
    pub sent_bytes: u64,
    pub dropped_packets: u64,
    pub dropped_bytes: u64,
    pub late_packets: u64,
    pub marked_packets: u64,
    pub queued_packets: u64,
    pub queued_bytes: u64,
    pub total_delay_s: f64,
}

impl Counts {
    fn include(&mut self, account: &ClassCounters, now: Time) {
        self.rate_bps += account.rate(now);
        self.max_delay_s = self.max_delay_s.max(account.longest_wait(now));
        self.sent_packets += account.sent_packets;
        self.sent_bytes += account.sent_bytes;
        self.dropped_packets += account.dropped_packets;
        self.dropped_bytes += account.dropped_bytes;
        self.late_packets += account.late_packets;
        self.marked_packets += account.marked_packets;
        self.queued_packets += account.queued_packets;
        self.queued_bytes += account.queued_bytes;
        self.total_delay_s += account.waited;
    }
}

impl Side {
    /// All that an engine knows. The packets that the kernel overran or refused are left at zero.
    pub fn new(direction: Direction, snapshot: &Snapshot) -> Self {
        let Snapshot { now, info, .. } = snapshot;
        let (policy, mut upkeep) = (&info.policy, Counts::default());
        upkeep.include(&snapshot.upkeep.0, *now);
        let mut counts = vec![Counts::default(); policy.classes.len()];
        for (leaf, (account, _)) in snapshot.classes.iter().enumerate() {
            policy.path(leaf).for_each(|class| counts[class].include(account, *now));
        }
        let (discipline, bits) =
            (policy.link.discipline, |rate: Option<Rate>| rate.map(Rate::as_bits_per_second));
        let classes = policy.outline().into_iter().map(|(index, depth)| {
            let (class, hosts) = (&policy.classes[index], snapshot.classes[index].1);
            Class {
                name: class.name.clone(),
                parent: class.parent.map(|parent| policy.classes[parent].name.clone()),
                depth,
                leaf: class.is_leaf(),
                floor_bps: bits(class.floor.filter(|_| discipline.honours_floors())),
                guaranteed_bps: bits(info.guaranteed[index]).or(discipline.honours_floors().then_some(0.0)),
                cap_bps: bits(class.cap.filter(|_| discipline.honours_caps())),
                host_cap_bps: bits(hosts.and(class.per_host).and_then(|each| each.cap)),
                hosts,
                counts: counts[index],
            }
        });
        Self {
            direction,
            policy: policy.file.clone(),
            discipline: discipline.name().to_owned(),
            link_bps: policy.link.rate.as_bits_per_second(),
            rate_bps: policy.top().into_iter().map(|class| counts[class].rate_bps).sum::<f64>()
                + upkeep.rate_bps,
            unmatched_packets: snapshot.unmatched.0,
            unmatched_bytes: snapshot.unmatched.1,
            overrun_packets: 0,
            refused_packets: 0,
            memory_bytes: snapshot.memory,
            memory_limit_bytes: info.memory_limit,
            upkeep_cap_bps: snapshot.upkeep.1.as_bits_per_second(),
            upkeep,
            classes: classes.collect(),
        }
    }
}
