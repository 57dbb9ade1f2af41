//! The list of metrics: the name, type, help text and value of each.

use crate::Scheduling;
use crate::status::{Class, Counts, Side, State, Status};

/// A metric family: all the samples that have one name.
pub(super) struct Family {
    /// The name, without the prefix `fairlink_` and a counter's suffix `_total`.
    pub name: &'static str,
    pub kind: Kind,
    pub help: &'static str,
    pub samples: Samples,
}

/// A metric's type.
#[derive(Clone, Copy)]
pub(super) enum Kind {
    Counter,
    Gauge,
    /// The delays of the packets that were sent.
    Histogram,
}

/// What a family has a sample for, and how to get that sample's value.
#[derive(Clone, Copy)]
pub(super) enum Samples {
    /// One sample, labelled by `device`.
    Device(fn(&Status) -> f64),
    /// One for each direction, labelled also by `direction`.
    Direction(fn(&Side) -> f64),
    /// One for each class that has a value, labelled also by `class` and `parent`.
    Class(fn(&Class) -> Option<f64>),
    /// One for each of these classes and each cause of drops, labelled also by `cause`.
    DropCause(Classes),
    /// The histogram of each of these classes.
    ClassDelays(Classes),
    /// The histogram of each direction.
    DirectionDelays,
    /// One for each direction and each cause of drops.
    DirectionDropCause,
    /// One for each direction and each cause of drops in the leaves that reloads have removed.
    RemovedDropCause,
}

/// The two kinds of class. Their counts are in different families, so that a sum over one counts nothing twice.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Classes {
    Leaves,
    /// The classes that have children, such as sites and access points.
    Groups,
}

/// A figure as a sample, for the classes that have children.
fn of_group(class: &Class, figure: fn(&Counts) -> f64) -> Option<f64> {
    (!class.leaf).then(|| figure(&class.counts))
}

/// A count as a sample, for leaves only, so that a sum over all classes counts nothing twice.
fn leaf_count(class: &Class, count: u64) -> Option<f64> {
    class.leaf.then_some(count as f64)
}

/// Every family, in the order of a scrape.
pub(super) const FAMILIES: &[Family] = &[
    Family {
        name: "shaping",
        kind: Kind::Gauge,
        help: "1 while the interface is up and hooked on to.",
        samples: Samples::Device(|status| f64::from(status.state == State::Shaping)),
    },
    Family {
        name: "state_file_trouble",
        kind: Kind::Gauge,
        help: "1 if the state file was damaged at the start, or cannot be saved now.",
        samples: Samples::Device(|status| f64::from(status.state_file_trouble.is_some())),
    },
    Family {
        name: "link_bits_per_second",
        kind: Kind::Gauge,
        help: "The policy's rate.",
        samples: Samples::Direction(|side| side.link_bps),
    },
    Family {
        name: "sent_packets",
        kind: Kind::Counter,
        help: "All packets sent.",
        samples: Samples::Direction(|side| side.total.sent_packets as f64),
    },
    Family {
        name: "sent_bytes",
        kind: Kind::Counter,
        help: "All bytes sent, with the link's overhead.",
        samples: Samples::Direction(|side| side.total.sent_bytes as f64),
    },
    Family {
        name: "drops",
        kind: Kind::Counter,
        help: "All packets dropped, by cause.",
        samples: Samples::DirectionDropCause,
    },
    Family {
        name: "queue_delay_seconds",
        kind: Kind::Histogram,
        help: "The waits of all packets sent.",
        samples: Samples::DirectionDelays,
    },
    Family {
        name: "live_changes",
        kind: Kind::Gauge,
        help: "The keys that `fairlink set` has changed.",
        samples: Samples::Direction(|side| side.changes.len() as f64),
    },
    Family {
        name: "classes",
        kind: Kind::Gauge,
        help: "The classes of the policy, at any depth.",
        samples: Samples::Direction(|side| side.classes.len() as f64),
    },
    Family {
        name: "unmatched_packets",
        kind: Kind::Counter,
        help: "Packets that matched no rule.",
        samples: Samples::Direction(|side| side.unmatched_packets as f64),
    },
    Family {
        name: "unmatched_bytes",
        kind: Kind::Counter,
        help: "Their bytes.",
        samples: Samples::Direction(|side| side.unmatched_bytes as f64),
    },
    Family {
        name: "overrun_packets",
        kind: Kind::Counter,
        help: "Packets lost because the shaper could not read fast enough.",
        samples: Samples::Direction(|side| side.overrun_packets as f64),
    },
    Family {
        name: "unparsed_packets",
        kind: Kind::Counter,
        help: "Frames whose IP header could not be reached, so that they matched no address or port.",
        samples: Samples::Direction(|side| side.unparsed_packets as f64),
    },
    Family {
        name: "refused_packets",
        kind: Kind::Counter,
        help: "Packets that were due and that the kernel would not take back.",
        samples: Samples::Direction(|side| side.refused_packets as f64),
    },
    Family {
        name: "lost_link_seconds",
        kind: Kind::Counter,
        help: "The time in which packets were due and the shaper was too late to send them.",
        samples: Samples::Direction(|side| side.lost_link_time_s),
    },
    Family {
        name: "real_time",
        kind: Kind::Gauge,
        help: "1 if the shaper runs ahead of ordinary processes.",
        samples: Samples::Direction(|side| f64::from(side.scheduling == Scheduling::RealTime)),
    },
    Family {
        name: "upkeep_sent_packets",
        kind: Kind::Counter,
        help: "Packets of control traffic (ARP, DHCP and the like) that were sent.",
        samples: Samples::Direction(|side| side.upkeep.sent_packets as f64),
    },
    Family {
        name: "upkeep_dropped_packets",
        kind: Kind::Counter,
        help: "Packets of control traffic that were dropped.",
        samples: Samples::Direction(|side| side.upkeep.dropped_packets as f64),
    },
    Family {
        name: "removed_class_drops",
        kind: Kind::Counter,
        help: "Packets dropped after a reload had removed their class, by cause.",
        samples: Samples::RemovedDropCause,
    },
    Family {
        name: "memory_bytes",
        kind: Kind::Gauge,
        help: "What waiting packets take.",
        samples: Samples::Direction(|side| side.memory_bytes as f64),
    },
    Family {
        name: "memory_limit_bytes",
        kind: Kind::Gauge,
        help: "What they may take.",
        samples: Samples::Direction(|side| side.memory_limit_bytes as f64),
    },
    Family {
        name: "class_sent_packets",
        kind: Kind::Counter,
        help: "Packets sent.",
        samples: Samples::Class(|class| leaf_count(class, class.counts.sent_packets)),
    },
    Family {
        name: "class_sent_bytes",
        kind: Kind::Counter,
        help: "Bytes sent, with the link's overhead.",
        samples: Samples::Class(|class| leaf_count(class, class.counts.sent_bytes)),
    },
    Family {
        name: "class_dropped_packets",
        kind: Kind::Counter,
        help: "Packets dropped.",
        samples: Samples::Class(|class| leaf_count(class, class.counts.dropped_packets)),
    },
    Family {
        name: "class_dropped_bytes",
        kind: Kind::Counter,
        help: "Bytes dropped.",
        samples: Samples::Class(|class| leaf_count(class, class.counts.dropped_bytes)),
    },
    Family {
        name: "class_drops",
        kind: Kind::Counter,
        help: "Packets dropped, by cause.",
        samples: Samples::DropCause(Classes::Leaves),
    },
    Family {
        name: "class_late_packets",
        kind: Kind::Counter,
        help: "The dropped packets that CoDel chose.",
        samples: Samples::Class(|class| leaf_count(class, class.counts.late_packets)),
    },
    Family {
        name: "class_marked_packets",
        kind: Kind::Counter,
        help: "Packets that CoDel marked.",
        samples: Samples::Class(|class| leaf_count(class, class.counts.marked_packets)),
    },
    Family {
        name: "class_delay_seconds",
        kind: Kind::Counter,
        help: "The sum of the waits of the packets sent.",
        samples: Samples::Class(|class| class.leaf.then_some(class.counts.total_delay_s)),
    },
    Family {
        name: "class_max_delay_seconds",
        kind: Kind::Gauge,
        help: "The longest wait in about the last second.",
        samples: Samples::Class(|class| class.leaf.then_some(class.counts.max_delay_s)),
    },
    Family {
        name: "class_queued_bytes",
        kind: Kind::Gauge,
        help: "Bytes that wait.",
        samples: Samples::Class(|class| leaf_count(class, class.counts.queued_bytes)),
    },
    Family {
        name: "class_hosts",
        kind: Kind::Gauge,
        help: "Hosts that have classes of their own.",
        samples: Samples::Class(|class| class.hosts.map(|hosts| hosts as f64)),
    },
    Family {
        name: "class_floor_bits_per_second",
        kind: Kind::Gauge,
        help: "The class's floor.",
        samples: Samples::Class(|class| class.floor_bps),
    },
    Family {
        name: "class_guaranteed_bits_per_second",
        kind: Kind::Gauge,
        help: "What it gets whatever the others do.",
        samples: Samples::Class(|class| class.guaranteed_bps),
    },
    Family {
        name: "class_cap_bits_per_second",
        kind: Kind::Gauge,
        help: "Its cap.",
        samples: Samples::Class(|class| class.cap_bps),
    },
    Family {
        name: "class_suspended",
        kind: Kind::Gauge,
        help: "1 for a class whose packets are dropped since it is suspended. Others have no sample.",
        samples: Samples::Class(|class| class.suspended.then_some(1.0)),
    },
    Family {
        name: "class_queue_delay_seconds",
        kind: Kind::Histogram,
        help: "The waits of the packets sent. Leaves have it only in a scrape with leaf_histograms=true.",
        samples: Samples::ClassDelays(Classes::Leaves),
    },
    Family {
        name: "group_sent_packets",
        kind: Kind::Counter,
        help: "Packets sent below a class that has children.",
        samples: Samples::Class(|class| of_group(class, |counts| counts.sent_packets as f64)),
    },
    Family {
        name: "group_sent_bytes",
        kind: Kind::Counter,
        help: "Bytes sent below a class that has children, with the link's overhead.",
        samples: Samples::Class(|class| of_group(class, |counts| counts.sent_bytes as f64)),
    },
    Family {
        name: "group_dropped_bytes",
        kind: Kind::Counter,
        help: "Bytes dropped below a class that has children.",
        samples: Samples::Class(|class| of_group(class, |counts| counts.dropped_bytes as f64)),
    },
    Family {
        name: "group_drops",
        kind: Kind::Counter,
        help: "Packets dropped below a class that has children, by cause.",
        samples: Samples::DropCause(Classes::Groups),
    },
    Family {
        name: "group_marked_packets",
        kind: Kind::Counter,
        help: "Packets that CoDel marked below a class that has children.",
        samples: Samples::Class(|class| of_group(class, |counts| counts.marked_packets as f64)),
    },
    Family {
        name: "group_queued_bytes",
        kind: Kind::Gauge,
        help: "Bytes that wait below a class that has children.",
        samples: Samples::Class(|class| of_group(class, |counts| counts.queued_bytes as f64)),
    },
    Family {
        name: "group_queue_delay_seconds",
        kind: Kind::Histogram,
        help: "The waits of the packets sent below a class that has children.",
        samples: Samples::ClassDelays(Classes::Groups),
    },
];
