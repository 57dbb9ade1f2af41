//! The words that some keys take as their value. The readers and the schema both go by these lists.

use crate::model::{CongestionControl, Framing};

/// The values of `framing`.
pub(super) const FRAMINGS: &[(&str, Framing)] =
    &[("none", Framing::None), ("atm", Framing::Atm), ("ptm", Framing::Ptm)];

/// The values of `queue`, each with whether it has flow queues.
pub(super) const QUEUE_KINDS: &[(&str, bool)] = &[("fifo", false), ("fq-codel", true)];

/// One of a packet's two ends.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum End {
    Source,
    Destination,
    /// The source of what goes up, and the destination of what comes down.
    Local,
    Remote,
}

/// The values of `per`.
pub(super) const ENDS: &[(&str, End)] =
    &[("src", End::Source), ("dst", End::Destination), ("local", End::Local), ("remote", End::Remote)];

/// The IP protocols that `proto` knows by name.
pub(super) const PROTOCOLS: &[(&str, u16)] = &[
    ("tcp", 6),
    ("udp", 17),
    ("icmp", 1),
    ("icmpv6", 58),
    ("igmp", 2),
    ("gre", 47),
    ("esp", 50),
    ("ospf", 89),
    ("sctp", 132),
];

/// The code points that `dscp` knows by name.
#[rustfmt::skip]
pub(super) const CODE_POINTS: &[(&str, u16)] = &[
    ("ef", 46), ("be", 0), ("le", 1), ("va", 44),
    ("cs0", 0), ("cs1", 8), ("cs2", 16), ("cs3", 24), ("cs4", 32), ("cs5", 40), ("cs6", 48), ("cs7", 56),
    ("af11", 10), ("af12", 12), ("af13", 14), ("af21", 18), ("af22", 20), ("af23", 22),
    ("af31", 26), ("af32", 28), ("af33", 30), ("af41", 34), ("af42", 36), ("af43", 38),
];

#[derive(Clone, Copy)]
pub(super) enum SourceKind {
    Cbr,
    Poisson,
    OnOff,
    Mmpp,
    Greedy,
    Tcp,
}

/// The values of a source's `kind`.
pub(super) const SOURCE_KINDS: &[(&str, SourceKind)] = &[
    ("cbr", SourceKind::Cbr),
    ("poisson", SourceKind::Poisson),
    ("on-off", SourceKind::OnOff),
    ("mmpp", SourceKind::Mmpp),
    ("greedy", SourceKind::Greedy),
    ("tcp", SourceKind::Tcp),
];

/// The values of a source's `congestion_control`.
pub(super) const CONGESTION_CONTROLS: &[(&str, CongestionControl)] = &[
    (CongestionControl::Reno.name(), CongestionControl::Reno),
    (CongestionControl::Cubic.name(), CongestionControl::Cubic),
];
