//! A run's results, in the units and under the names of the JSON.

pub(crate) mod text;

use fairlink::{Discipline, Rate};
use fairlink_policy::pipeline::{DropCause, DropCounts};
use fairlink_policy::{CongestionControl, Policy};
use serde::{Serialize, Serializer};

use crate::trace::Unplaced;
use crate::{Outcome, Tally};

const NANOSECONDS: f64 = 1e9;

/// Where a run's traffic came from.
#[derive(Clone, Copy, Default)]
pub struct Origin {
    /// The seed, if anything in the traffic is random.
    pub seed: Option<u64>,
    /// For a capture, how many of its packets the rules could not place.
    pub unplaced: Option<Unplaced>,
    /// How the TCP senders of a capture reacted, if they did.
    pub tcp: Option<CongestionControl>,
}

/// A run's results. `docs/commands.md` describes the keys of its JSON.
#[derive(Serialize)]
pub struct Report<'a> {
    pub(crate) discipline: &'a str,
    pub(crate) link_bps: f64,
    /// `None` for a trace that is replayed as it is.
    pub(crate) seed: Option<u64>,
    /// The congestion control of a capture's senders, if they react.
    pub(crate) tcp: Option<&'a str>,
    /// The start of the period that rates are measured over.
    pub(crate) start_s: f64,
    pub(crate) duration_s: f64,
    /// The packets that matched no rule. `None` unless the trace is a capture.
    pub(crate) unmatched_packets: Option<u64>,
    /// The packets whose IP header could not be reached. `None` unless the trace is a capture.
    pub(crate) unparsed_packets: Option<u64>,
    /// Every class, by its index. The JSON has the leaves under `classes` and the others under `groups`.
    #[serde(flatten, serialize_with = "by_kind")]
    pub(crate) classes: Vec<Class<'a>>,
    /// The sources that have names.
    pub(crate) sources: Vec<Source<'a>>,
    pub(crate) audit: Audit<'a>,
}

fn by_kind<S: Serializer>(classes: &[Class<'_>], serializer: S) -> Result<S::Ok, S::Error> {
    let (leaves, inner): (Vec<_>, Vec<_>) = classes.iter().partition(|class| class.leaf);
    serializer.collect_map([("classes", leaves), ("groups", inner)])
}

/// What a class or a source offered, got, lost and waited.
#[derive(Serialize)]
pub(crate) struct Traffic {
    pub offered_packets: u64,
    pub offered_bytes: u64,
    pub sent_packets: u64,
    pub sent_bytes: u64,
    pub dropped_packets: u64,
    pub dropped_bytes: u64,
    pub dropped_by: DropCounts,
    pub policed_packets: u64,
    pub late_packets: u64,
    pub marked_packets: u64,
    pub offered_bps: f64,
    pub throughput_bps: f64,
    /// The part of its packets that were dropped.
    pub loss: f64,
    pub mean_delay_s: Option<f64>,
    pub p50_delay_s: Option<f64>,
    pub p99_delay_s: Option<f64>,
    pub max_delay_s: Option<f64>,
}

impl Traffic {
    pub fn new(tally: &Tally, duration_s: f64) -> Self {
        let rate = |bytes: u64| if duration_s > 0.0 { 8.0 * bytes as f64 / duration_s } else { 0.0 };
        Self {
            offered_packets: tally.offered_packets,
            offered_bytes: tally.offered_bytes,
            sent_packets: tally.sent_packets,
            sent_bytes: tally.sent_bytes,
            dropped_packets: tally.dropped_packets(),
            dropped_bytes: tally.dropped_bytes,
            dropped_by: tally.dropped_by,
            policed_packets: tally.dropped_by[DropCause::Policer],
            late_packets: tally.dropped_by[DropCause::Codel],
            marked_packets: tally.marked_packets,
            offered_bps: rate(tally.offered_bytes),
            throughput_bps: rate(tally.period_bytes),
            loss: tally.dropped_packets() as f64 / tally.offered_packets.max(1) as f64,
            mean_delay_s: tally.delays.map(|delays| delays.mean / NANOSECONDS),
            p50_delay_s: tally.delays.map(|delays| delays.p50 as f64 / NANOSECONDS),
            p99_delay_s: tally.delays.map(|delays| delays.p99 as f64 / NANOSECONDS),
            max_delay_s: tally.delays.map(|delays| delays.max as f64 / NANOSECONDS),
        }
    }
}

#[derive(Serialize)]
pub(crate) struct Source<'a> {
    pub name: &'a str,
    pub class: &'a str,
    #[serde(flatten)]
    pub traffic: Traffic,
}

#[derive(Serialize)]
pub(crate) struct Class<'a> {
    pub name: &'a str,
    pub parent: Option<&'a str>,
    #[serde(skip)]
    pub leaf: bool,
    #[serde(flatten)]
    pub traffic: Traffic,
    pub overflow_packets: u64,
    pub guaranteed_bps: Option<f64>,
    pub reserved_bps: Option<f64>,
    pub cap_bps: Option<f64>,
    pub host_cap_bps: Option<f64>,
    pub delay_bound_s: Option<f64>,
    pub cap_excess_bytes: Option<Check>,
    pub lateness_s: Option<Check>,
    pub backlog_latency_s: Option<Check>,
    pub unfairness_s: Option<Check>,
    pub fair_index_s: Option<Check>,
    pub behind_guarantee_bytes: Option<Check>,
    pub share: Option<Share>,
    /// `None` unless a capture's senders react, and some are in this leaf.
    pub transfers: Option<Transfers>,
}

impl Class<'_> {
    pub fn checks(&self) -> [Option<Check>; 5] {
        [self.cap_excess_bytes, self.lateness_s, self.backlog_latency_s, self.unfairness_s, self.fair_index_s]
    }

    pub fn is_ok(&self) -> bool {
        self.checks().iter().chain([&self.behind_guarantee_bytes]).flatten().all(|check| check.ok)
    }
}

/// How long a leaf's TCP transfers took, and how long they had taken in the capture.
#[derive(Clone, Copy, Serialize)]
pub(crate) struct Transfers {
    pub count: u64,
    pub failed: u64,
    pub mean_s: Option<f64>,
    pub p50_s: Option<f64>,
    pub p99_s: Option<f64>,
    pub max_s: Option<f64>,
    pub captured_p50_s: Option<f64>,
    pub captured_max_s: Option<f64>,
}

impl Transfers {
    fn new(transfers: &crate::Transfers) -> Option<Self> {
        let &crate::Transfers { count, failed, simulated, captured } = transfers;
        (count > 0).then(|| Self {
            count,
            failed,
            mean_s: simulated.map(|times| times.mean / NANOSECONDS),
            p50_s: simulated.map(|times| times.p50 as f64 / NANOSECONDS),
            p99_s: simulated.map(|times| times.p99 as f64 / NANOSECONDS),
            max_s: simulated.map(|times| times.max as f64 / NANOSECONDS),
            captured_p50_s: captured.map(|times| times.p50 as f64 / NANOSECONDS),
            captured_max_s: captured.map(|times| times.max as f64 / NANOSECONDS),
        })
    }
}

/// What a leaf got while it was busy, beside what `allocate` gives it.
#[derive(Clone, Copy, Serialize)]
pub(crate) struct Share {
    pub busy_s: f64,
    pub allocated_bps: f64,
    pub got_bps: f64,
    pub short: bool,
}

impl Share {
    fn new(share: crate::Share) -> Self {
        let busy_s = share.busy as f64 / NANOSECONDS;
        Self {
            busy_s,
            allocated_bps: 8.0 * share.allocated / busy_s,
            got_bps: 8.0 * share.got as f64 / busy_s,
            short: share.is_short,
        }
    }
}

#[derive(Clone, Copy, Serialize)]
pub(crate) struct Check {
    pub worst: f64,
    pub bound: Option<f64>,
    pub ok: bool,
}

impl Check {
    fn new(check: crate::Check, unit: f64) -> Self {
        Self { worst: check.worst / unit, bound: check.bound.map(|bound| bound / unit), ok: !check.broken }
    }
}

#[derive(Serialize)]
pub(crate) struct Audit<'a> {
    pub ok: bool,
    pub promises_of: &'a str,
    pub broken: usize,
    pub idle_s: Check,
    pub impossible_packets: Check,
    /// `None` if there is no total buffer.
    pub wrongly_pushed_out_packets: Option<Check>,
    /// L and n in the bounds.
    pub max_packet: u32,
    pub busy_leaves: usize,
}

impl<'a> Report<'a> {
    /// Whether every promise was kept.
    pub fn is_ok(&self) -> bool {
        self.audit.ok
    }

    /// The report of a run of `discipline`.
    pub fn new(policy: &'a Policy, discipline: Discipline, origin: Origin, outcome: &Outcome) -> Self {
        let Outcome { tallies, named, period, findings, transfers, .. } = outcome;
        let duration_s = (period.end - period.start) as f64 / NANOSECONDS;
        let nothing = findings.discipline.honours_floors().then_some(0.0);
        let time = |check: Option<crate::Check>| check.map(|check| Check::new(check, NANOSECONDS));
        let classes = policy.classes.iter().zip(tallies).zip(&findings.classes).enumerate().map(
            |(index, ((class, tally), found))| Class {
                name: &class.name,
                parent: class.parent.map(|parent| policy.classes[parent].name.as_str()),
                leaf: class.is_leaf(),
                traffic: Traffic::new(tally, duration_s),
                overflow_packets: tally.overflow_packets,
                guaranteed_bps: found.guaranteed.map(Rate::as_bits_per_second).or(nothing),
                reserved_bps: found.reserved.map(Rate::as_bits_per_second),
                cap_bps: class.cap.map(Rate::as_bits_per_second),
                host_cap_bps: class.per_host.and_then(|each| each.cap).map(Rate::as_bits_per_second),
                delay_bound_s: found.delay_bound.map(|bound| bound.ceil() / NANOSECONDS),
                cap_excess_bytes: found.excess.map(|check| Check::new(check, 1.0)),
                lateness_s: time(found.lateness),
                backlog_latency_s: time(found.fairness.backlog_latency),
                unfairness_s: time(found.fairness.lead),
                fair_index_s: time(found.fairness.fair_index),
                behind_guarantee_bytes: found.behind.map(|check| Check::new(check, 1.0)),
                share: found.share.map(Share::new),
                transfers: transfers.as_ref().and_then(|transfers| Transfers::new(&transfers[index])),
            },
        );
        let sources = named.iter().map(|(first, tally)| Source {
            name: policy.sources[*first].name.as_deref().unwrap_or_default(),
            class: &policy.classes[policy.sources[*first].class].name,
            traffic: Traffic::new(tally, duration_s),
        });
        Self {
            discipline: discipline.name(),
            sources: sources.collect(),
            link_bps: policy.link.rate.as_bits_per_second(),
            seed: origin.seed,
            tcp: origin.tcp.map(CongestionControl::name),
            start_s: period.start as f64 / NANOSECONDS,
            duration_s,
            unmatched_packets: origin.unplaced.map(|packets| packets.unmatched),
            unparsed_packets: origin.unplaced.map(|packets| packets.unparsed),
            classes: classes.collect(),
            audit: Audit {
                ok: findings.broken() == 0,
                promises_of: findings.discipline.name(),
                broken: findings.broken(),
                idle_s: Check::new(findings.idle, NANOSECONDS),
                impossible_packets: Check::new(findings.impossible, 1.0),
                wrongly_pushed_out_packets: findings.wrongly_pushed_out.map(|check| Check::new(check, 1.0)),
                max_packet: findings.largest_packet,
                busy_leaves: findings.busy_leaves,
            },
        }
    }
}
