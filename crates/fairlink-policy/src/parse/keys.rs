//! Every key of a policy and of a network. The reader refuses any other, and the [schema](crate::schema) is made from these.

use fairlink::Discipline;

use super::choices;
use crate::model::overhead::PRESETS;
use crate::model::prefix::Field;
use crate::network::HopDiscipline;

#[derive(Clone, Copy)]
pub(crate) struct Key {
    pub name: &'static str,
    pub shape: Shape,
    pub about: &'static str,
    pub is_required: bool,
}

/// What a value looks like. The reader judges its unit and its range.
#[derive(Clone, Copy)]
pub(crate) enum Shape {
    Boolean,
    Whole,
    Number,
    Text,
    /// Text, or a whole number that needs no unit.
    Amount,
    Choice(fn() -> Vec<&'static str>),
    /// One of these names, or an amount.
    ChoiceOrAmount(fn() -> Vec<&'static str>),
    /// A table with the keys of all these lists.
    Table(&'static [&'static [Key]]),
    /// A table with these keys, of which all but the [`COMMON_KEYS`] may be given as `{ up, down }`.
    Directed(&'static [Key]),
    /// A list of these, or just one.
    List(&'static Shape),
}

use Shape::{Amount, Boolean, Choice, ChoiceOrAmount, Directed, List, Number, Table, Text, Whole};

const fn key(name: &'static str, shape: Shape, about: &'static str) -> Key {
    Key { name, shape, about, is_required: false }
}

const fn required(name: &'static str, shape: Shape, about: &'static str) -> Key {
    Key { name, shape, about, is_required: true }
}

fn names<T>(choices: &[(&'static str, T)]) -> Vec<&'static str> {
    choices.iter().map(|&(name, _)| name).collect()
}

/// The keys that cannot differ between the two directions, since those share one tree of classes.
pub(crate) const COMMON_KEYS: [&str; 3] = ["name", "label", "parent"];

const VERSION: Key = key("version", Whole, "The version of the file's format. Default: 1.");

const QUEUE: Key = key(
    "queue",
    Choice(|| names(choices::QUEUE_KINDS)),
    "How a leaf queues: in order of arrival, or with a short queue for each flow. Inherited. Default: fifo.",
);

const CODEL_SETTINGS: Key = key("codel", Table(&[CODEL]), "The settings of fq-codel queues. Inherited.");

#[rustfmt::skip]
pub(crate) const POLICY: &[Key] = &[
    VERSION,
    required("link", Directed(LINK), "The link that is shared."),
    required("class", List(&Directed(CLASS)), "The users of the link. Only leaves queue packets."),
    key("source", List(&Table(CLASS_SOURCE)), "Modelled traffic, for sim and compare."),
];

#[rustfmt::skip]
pub(super) const LINK: &[Key] = &[
    required("rate", Text, r#"The line's rate, such as "100Mbit" or "12.5MB/s". With { up, down } the file is for both directions, and other keys can be given so too."#),
    key("discipline", Choice(|| Discipline::ALL.iter().map(|it| it.name()).collect()), "The algorithm that picks the next packet. Default: wf2q-m+."),
    key("max_packet", Amount, "The largest usual packet, in bytes: L in the bounds. Default: 1514."),
    key("overhead", ChoiceOrAmount(|| names(PRESETS)), "Bytes added to each packet, or a preset for a kind of line. Default: 0."),
    key("min_packet", Amount, "The least that a packet is charged, with its overhead. Default: the preset's, or 0."),
    key("framing", Choice(|| names(choices::FRAMINGS)), "How the line cuts packets into cells. Default: the preset's, or none."),
    key("buffer", Text, r#"What may wait in each leaf that has no buffer of its own: "256kB", "100 packets", "50ms" or "unlimited". Default: "1000 packets"."#),
    key("total_buffer", Text, r#"What may wait in all leaves together. Default: "unlimited"."#),
    QUEUE,
    CODEL_SETTINGS,
    key("levels", Whole, "The number of pdrr's priority queues. Default: from the quanta."),
    key("nat", Boolean, "Whether a shaper's rules, hosts and flows see the addresses and ports on the private side of this machine's NAT. Default: false."),
];

#[rustfmt::skip]
pub(super) const CLASS: &[Key] = &[
    required("name", Text, "Its name. The leaf named default takes the packets that match nothing."),
    key("label", Text, "More to know it by, such as a customer's name. It can change without the class losing its counts."),
    key("parent", Text, "The class whose rate it shares. Default: the link."),
    key("weight", Number, "Its claim on the parent's rate, relative to its siblings'. Default: 1."),
    key("max", Text, r#"Its hard cap, such as "60Mbit"; with per, each host's. Default: none."#),
    key("buffer", Text, r#"What may wait in each leaf here: "256kB", "100 packets", "50ms" or "unlimited". Inherited."#),
    key("match", List(&Table(&[MATCH])), "Its packets: those that match all keys of any entry."),
    key("arrival_burst", Amount, "The most that it is offered at once, for its delay bound. Default: max_packet."),
    key("min", Text, r#"Its floor, such as "5Mbit", which it gets before any sharing. Default: the sum of its children's."#),
    key("priority", Whole, "From 0 to 7. What floors leave over goes to the lowest number first. Default: 4."),
    key("burst", Amount, r#"Makes its cap a token bucket of this depth, such as "2MB". By default it saves up nothing."#),
    QUEUE,
    CODEL_SETTINGS,
    key("per", Choice(|| names(choices::ENDS)), "Gives each source, destination, local or remote address a class of its own."),
    key("max_hosts", Whole, "With per: how many hosts get a class. Newcomers then share one more. Default: 1000."),
    key("ipv4_prefix", Whole, "With per: how many bits of an IPv4 address name a host. Default: 32."),
    key("ipv6_prefix", Whole, "With per: how many bits of an IPv6 address name a host. Default: 64."),
    key("quantum", Amount, "The bytes that a leaf earns in a round of drr or pdrr. Default: from the weights."),
    key("max_packet", Amount, "Its largest usual packet, in bytes. Inherited."),
    key("police", Table(&[POLICE]), "Drops what exceeds a token bucket, a peak rate, or both, before it is queued."),
    key("regulate", Text, "Holds each packet of a leaf until the one before has drained at this rate."),
    key("suspended", Boolean, "Whether its packets, and those of the classes below it, are dropped and counted. Default: false."),
];

#[rustfmt::skip]
pub(super) const CODEL: &[Key] = &[
    key("target", Text, r#"The wait that is tolerated. Default: "5ms"."#),
    key("interval", Text, r#"How long a sender is given to react. Default: "100ms"."#),
    key("ecn", Boolean, "Whether late packets are marked, where their senders allow it, and not dropped. Default: true."),
    key("flows", Whole, "How many queues the flows are hashed into. Default: 1024."),
    key("quantum", Amount, "The bytes that a flow may send in a turn. Default: the link's max_packet."),
];

pub(super) const POLICE: &[Key] = &[
    key("rate", Text, "The token bucket's rate. It needs a burst."),
    key("burst", Amount, "The token bucket's depth, at least one largest packet."),
    key("peak", Text, "A packet passes only when the one before has drained at this rate."),
];

#[rustfmt::skip]
pub(super) const MATCH: &[Key] = &[
    key(Field::Src.key(), List(&Text), r#"Source addresses or prefixes, such as "10.0.1.0/24" or "2001:db8::/48"."#),
    key(Field::Dst.key(), List(&Text), r#"Destination addresses or prefixes, such as "10.0.1.0/24" or "2001:db8::/48"."#),
    key(Field::SrcPort.key(), List(&Amount), r#"Source ports, such as 443 or "8000-8099"."#),
    key(Field::DstPort.key(), List(&Amount), r#"Destination ports, such as 443 or "8000-8099"."#),
    key(Field::Proto.key(), List(&ChoiceOrAmount(|| names(choices::PROTOCOLS))), "IP protocols, by name or number."),
    key(Field::Dscp.key(), List(&ChoiceOrAmount(|| names(choices::CODE_POINTS))), "DSCP code points, by name or number."),
    key(Field::Vlan.key(), List(&Amount), "Ids of the outermost VLAN tag."),
    key(Field::Length.key(), List(&Amount), r#"Lengths of the IP packet with its header, in bytes, such as 40 or "0-128"."#),
    key(Field::Mark.key(), List(&Amount), r#"Firewall marks, each with any mask, such as 7 or "0x2/0xff"."#),
    key(Field::InDev.key(), List(&Text), r#"Interfaces that the packet came in by, such as "guest0". There are no wildcards."#),
    key(Field::Cgroup.key(), List(&Text), r#"The local sender's cgroup or one above it, such as "system.slice/backup.service"."#),
    key("local", List(&Text), "In a file for both directions: addresses or prefixes that send what goes up, and receive what comes down."),
    key("remote", List(&Text), "In a file for both directions: addresses or prefixes at the other end from local."),
    key("local_port", List(&Amount), "In a file for both directions: ports at the local end."),
    key("remote_port", List(&Amount), "In a file for both directions: ports at the remote end."),
    key("order", Whole, "Entries with an order are tried before all others, lowest first."),
];

#[rustfmt::skip]
pub(super) const CLASS_SOURCE: &[&[Key]] = &[
    &[required("class", Text, "The leaf that it feeds.")],
    SOURCE,
    &[
        key("name", Text, "Sources of one name get a row of their own in the results."),
        key("host", Text, "Its address, in a class per host. By default it is a host of its own."),
    ],
];

pub(super) const FLOW_SOURCE: &[&[Key]] = &[&[required("flow", Text, "The flow that it feeds.")], SOURCE];

#[rustfmt::skip]
const SOURCE: &[Key] = &[
    key("kind", Choice(|| names(choices::SOURCE_KINDS)), "How it sends. Default: cbr."),
    key("rate", Text, "Its rate: the mean for poisson and mmpp, and that while on for on-off."),
    key("size", Amount, r#"Its packets' bytes, such as 200 or "100..1500". Default: max_packet."#),
    key("start", Amount, r#"When it starts, such as "1s". Default: 0."#),
    key("stop", Text, "When it stops. Default: with the last that has a stop, or 10 s after the latest start."),
    key("on", Text, r#"For on-off: the mean time on. Default: "500ms"."#),
    key("off", Text, r#"For on-off: the mean time off. Default: "500ms"."#),
    key("states", List(&Table(&[STATE])), "For mmpp: two states or more. It begins in the first."),
    key("bucket", Table(&[BUCKET]), "Holds its packets back until they conform to a token bucket."),
    key("congestion_control", Choice(|| names(choices::CONGESTION_CONTROLS)), "For tcp: how it moves its window. Default: reno."),
    key("rtt", Text, r#"For tcp: its round trip with nothing queued. Default: "40ms"."#),
    key("ecn", Boolean, "For tcp: whether it slows down for a mark. Default: false."),
    key("window", Amount, "For tcp: the receiver's window, in bytes. Default: no limit."),
    key("count", Whole, "So many sources like it. Default: 1."),
];

pub(super) const STATE: &[Key] = &[
    required("rate", Amount, "The mean rate in this state, which may be 0."),
    required("dwell", Text, "The mean time in this state."),
];

pub(super) const BUCKET: &[Key] = &[
    required("rate", Text, "The bucket's rate."),
    key("burst", Amount, "The bucket's depth. Default: one largest packet."),
];

#[rustfmt::skip]
pub(crate) const NETWORK: &[Key] = &[
    VERSION,
    required("hop", List(&Table(&[HOP])), "The links, each in one direction."),
    required("flow", List(&Table(&[FLOW])), "The flows that cross them."),
    key("source", List(&Table(FLOW_SOURCE)), "Modelled traffic, for sim. A flow with none sends as hard as it may."),
];

#[rustfmt::skip]
pub(super) const HOP: &[Key] = &[
    required("name", Text, "Its name."),
    required("rate", Text, r#"Its rate, such as "10Mbit"."#),
    key("delay", Amount, r#"Its propagation delay, such as "1ms". Default: 0."#),
    key("discipline", Choice(|| HopDiscipline::ALL.map(HopDiscipline::name).to_vec()), "Which packet it sends next. Default: stamp."),
    key("buffer", Text, r#"What may wait in it: "256kB", "100 packets" or "50ms". Default: "unlimited"."#),
];

#[rustfmt::skip]
pub(super) const FLOW: &[Key] = &[
    required("name", Text, "Its name."),
    required("path", List(&Text), "The hops that it crosses, in order."),
    required("rate", Text, "Its long-run rate: in any time t it sends at most burst + rate × t."),
    key("burst", Amount, "The most that it sends at once. Default: one packet."),
    key("max_packet", Amount, "Its largest packet, in bytes. Default: 1514."),
    key("deadline", Amount, r#"The longest delay that it can bear, such as "150ms". Default: none."#),
    key("reserve", Text, "The rate reserved for it on each hop. More shortens its bound. Default: its rate."),
    key("beta", Amount, "This much of a burst is stamped as due at once. Default: 0."),
    key("peak", Text, "The rate of the line that feeds the edge. Default: none."),
    key("trace", Text, "For sim: a capture or CSV of its packets. The path is from this file's folder."),
];
