//! The promises about backlogs: latency from the start of one, fairness between two, and the
//! worst-case fair index. Service is counted as the time that it takes at the guaranteed rate.

use std::collections::VecDeque;

use fairlink::Bounds;
use fairlink_policy::CompiledPolicy;

use super::Check;
use crate::Departure;

/// Fairness is between pairs, and all pairs would cost O(n) a packet. So leaves are taken in groups
/// of this many, and each is compared with the others of its group.
const GROUP: usize = 16;

/// One leaf's present backlog, and its worst cases so far.
#[derive(Default)]
struct Backlog {
    /// The time of a byte at the guaranteed rate.
    nanos_per_byte: f64,
    waiting_bytes: u64,
    /// When its last packet has left.
    until: u64,
    /// When the backlog began, and what it has sent since.
    began: u64,
    sent_bytes: u64,
    latency: Option<f64>,
    /// For each packet that waits, the time that the backlog which it joined takes.
    allowed: VecDeque<f64>,
    fair_index: Option<f64>,
}

/// How far one class's service is ahead of another's, in nanoseconds.
#[derive(Clone, Copy, Default)]
struct Lead {
    /// Counted from the instant in their common backlog that makes it greatest.
    now: f64,
    worst: f64,
}

/// What was found for one leaf. Each is there only if the discipline has such a bound.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fairness {
    /// The most nanoseconds that it fell behind its guaranteed rate from the start of a backlog.
    pub backlog_latency: Option<Check>,
    /// The nanoseconds by which it drew ahead of another leaf, for the one nearest to the bound.
    pub lead: Option<Check>,
    /// The most nanoseconds that a packet took beyond the backlog that it joined.
    pub fair_index: Option<Check>,
}

/// The backlogs of all leaves, by their numbers in the compiled policy.
pub(super) struct Backlogs {
    /// Bytes a nanosecond.
    link_rate: f64,
    backlogs: Vec<Backlog>,
    /// Each leaf's lead over each leaf of its group. Empty if the discipline has no such bound.
    leads: Vec<[Lead; GROUP]>,
    /// Whether the discipline has a fair index. Then it has neither of the other two bounds.
    has_index: bool,
}

fn keep_worst(worst: &mut Option<f64>, seen: f64) {
    *worst = Some(worst.map_or(seen, |worst| worst.max(seen)));
}

impl Backlogs {
    pub fn new(compiled: &CompiledPolicy, bounds: &Bounds, link_nanos_per_byte: f64) -> Self {
        let nanos_per_byte = |node| bounds.reserved_rate(node).map_or(0.0, |rate| 1e9 / rate.as_per_second());
        let backlogs: Vec<_> = (0..compiled.nodes())
            .map(|node| Backlog { nanos_per_byte: nanos_per_byte(node), ..Backlog::default() })
            .collect();
        let leads = vec![[Lead::default(); GROUP]; bounds.backlog_latency(0).map_or(0, |_| backlogs.len())];
        let has_index = (0..compiled.nodes()).any(|node| bounds.fair_index(node).is_some());
        Self { link_rate: 1.0 / link_nanos_per_byte, backlogs, leads, has_index }
    }

    /// The others of the class's group.
    fn peers(&self, node: usize) -> impl Iterator<Item = usize> + use<> {
        let first = node / GROUP * GROUP;
        (first..self.leads.len().min(first + GROUP)).filter(move |&other| other != node)
    }

    #[inline(always)]
    pub fn arrived(&mut self, now: u64, node: usize, size: u32) {
        let backlog = &mut self.backlogs[node];
        let begins = backlog.waiting_bytes == 0 && now >= backlog.until;
        backlog.waiting_bytes += u64::from(size);
        if self.has_index {
            let on_link = backlog.until.saturating_sub(now) as i64 as f64 * self.link_rate;
            backlog
                .allowed
                .push_back((backlog.waiting_bytes as i64 as f64 + on_link) * backlog.nanos_per_byte);
        } else if begins {
            backlog.began = now;
            backlog.sent_bytes = 0;
            for other in self.peers(node) {
                self.leads[node][other % GROUP].now = 0.0;
                self.leads[other][node % GROUP].now = 0.0;
            }
        }
    }

    /// Records a drop, as that of the leaf's newest packet. It can be another only with flow queues or
    /// hosts, which have none of these promises.
    #[inline]
    pub fn dropped(&mut self, node: usize, size: u32) {
        let backlog = &mut self.backlogs[node];
        backlog.waiting_bytes = backlog.waiting_bytes.saturating_sub(size.into());
        backlog.allowed.pop_back();
    }

    /// Records a departure. A peer whose backlog begins while this packet is on the link is not charged for its rest.
    #[inline]
    pub fn sent(&mut self, node: usize, &Departure { packet, ready, end, .. }: &Departure) {
        let backlog = &mut self.backlogs[node];
        backlog.waiting_bytes = backlog.waiting_bytes.saturating_sub(packet.size.into());
        backlog.until = end;
        if let Some(allowed) = backlog.allowed.pop_front() {
            keep_worst(&mut backlog.fair_index, end.wrapping_sub(ready) as i64 as f64 - allowed);
            return;
        }
        let served = backlog.sent_bytes as f64 * backlog.nanos_per_byte;
        keep_worst(&mut backlog.latency, end.saturating_sub(backlog.began) as f64 - served);
        backlog.sent_bytes += u64::from(packet.size);

        let service = f64::from(packet.size) * backlog.nanos_per_byte;
        for other in self.peers(node).filter(|&other| self.backlogs[other].waiting_bytes > 0) {
            let ahead = &mut self.leads[node][other % GROUP];
            ahead.now += service;
            ahead.worst = ahead.worst.max(ahead.now);
            let behind = &mut self.leads[other][node % GROUP];
            behind.now = (behind.now - service).max(0.0);
        }
    }

    /// A leaf's worst cases beside their bounds.
    ///
    /// Those of most disciplines say nothing of runs in which packets are pushed out, so then they are not `binding`.
    pub fn findings(&self, node: usize, bounds: &Bounds, binding: bool, rounding: f64) -> Fairness {
        let backlog = &self.backlogs[node];
        let check = |worst: Option<f64>, bound: Option<std::time::Duration>, rounding: f64| {
            let bound = bound?.as_nanos() as f64;
            Some(Check::new(worst?, binding.then_some(bound), rounding + bound * 1e-9))
        };
        let lead = |other: usize| {
            let worst = self.leads[node][other % GROUP].worst;
            check((worst > 0.0).then_some(worst), bounds.fairness(node, other), rounding)
        };
        // A nanosecond's doubt about what is left on the link counts for more at a lower rate.
        let index_rounding = rounding + backlog.nanos_per_byte * self.link_rate;
        Fairness {
            backlog_latency: check(backlog.latency, bounds.backlog_latency(node), rounding),
            lead: self.peers(node).filter_map(lead).max_by(|a, b| a.part().total_cmp(&b.part())),
            fair_index: check(backlog.fair_index, bounds.fair_index(node), index_rounding),
        }
    }
}
