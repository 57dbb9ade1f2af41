//! A network run's results, under the names of the JSON and as tables.

use std::io::{self, Write};

use fairlink_policy::network::Network;
use fairlink_text::{Table, show};
use serde::Serialize;

use super::outcome::Outcome;
use crate::report::Traffic;

/// The results of a run of a network. `docs/networks.md` describes its keys.
#[derive(Serialize)]
pub struct Report<'a> {
    seed: Option<u64>,
    duration_s: f64,
    pub(super) flows: Vec<FlowRow<'a>>,
    pub(super) hops: Vec<HopRow<'a>>,
    audit: AuditSummary,
}

#[derive(Serialize)]
pub(super) struct FlowRow<'a> {
    pub name: &'a str,
    #[serde(flatten)]
    pub traffic: Traffic,
    pub delay_bound_s: Option<f64>,
    pub deadline_s: Option<f64>,
    conforms: bool,
    pub packets_past_bound: u64,
}

#[derive(Serialize)]
pub(super) struct HopRow<'a> {
    name: &'a str,
    discipline: &'a str,
    pub utilization: f64,
    dropped_packets: u64,
    max_waiting_bytes: u64,
    buffer_bound_bytes: Option<u64>,
}

#[derive(Serialize)]
struct AuditSummary {
    ok: bool,
    broken: usize,
}

impl FlowRow<'_> {
    /// Its longest delay, as a part of its bound.
    pub(super) fn part_of_bound(&self) -> Option<f64> {
        Some(self.traffic.max_delay_s? / self.delay_bound_s?)
    }

    /// What went wrong for it, in words.
    fn remarks(&self) -> String {
        let mut remarks = Vec::new();
        if self.packets_past_bound > 0 {
            remarks.push("BROKEN");
        }
        if !self.conforms {
            remarks.push("sent more than it declared");
        }
        if let (Some(delay), Some(deadline)) = (self.traffic.max_delay_s, self.deadline_s)
            && delay > deadline
        {
            remarks.push("missed its deadline");
        }
        remarks.join("; ")
    }
}

impl<'a> Report<'a> {
    /// Puts an outcome in the JSON's terms. `seed` is that of the sources, unless a trace replaced them.
    pub fn new(network: &'a Network, seed: Option<u64>, outcome: &Outcome) -> Self {
        let duration_s = outcome.duration as f64 / 1e9;
        let flows = network.flows.iter().zip(&outcome.flows).map(|(flow, outcome)| FlowRow {
            name: &flow.name,
            traffic: Traffic::new(&outcome.tally, duration_s),
            delay_bound_s: outcome.bound.map(|bound| bound as f64 / 1e9),
            deadline_s: flow.deadline.map(|deadline| deadline.as_secs_f64()),
            conforms: outcome.conforms,
            packets_past_bound: outcome.packets_past_bound,
        });
        let hops = network.hops.iter().zip(&outcome.hops).map(|(hop, outcome)| HopRow {
            name: &hop.name,
            discipline: hop.discipline.name(),
            utilization: outcome.sent_bytes as f64 / (hop.rate.as_per_second() * duration_s).max(1.0),
            dropped_packets: outcome.dropped_packets,
            max_waiting_bytes: outcome.max_backlog,
            buffer_bound_bytes: outcome.buffer_bound,
        });
        let audit = AuditSummary { ok: outcome.broken() == 0, broken: outcome.broken() };
        Self { seed, duration_s, flows: flows.collect(), hops: hops.collect(), audit }
    }

    /// Whether every bound held.
    pub fn is_ok(&self) -> bool {
        self.audit.ok
    }

    pub(super) fn headline(&self) -> String {
        let packets = show::count(self.flows.iter().map(|flow| flow.traffic.offered_packets).sum(), "packet");
        let flows = show::count(self.flows.len() as u64, "flow");
        let hops = show::count(self.hops.len() as u64, "hop");
        let seed = self.seed.map(|seed| format!(", seed {seed}")).unwrap_or_default();
        format!("{flows} over {hops}: {packets} in {}{seed}.", show::time(self.duration_s))
    }

    pub(super) fn verdict(&self) -> String {
        match self.audit.broken {
            0 => "No packet passed its flow's bound, and no queue its hop's".to_owned(),
            broken => format!("{} BROKEN", show::count(broken as u64, "bound")),
        }
    }

    pub(super) fn flow_table(&self, rows: impl Iterator<Item = usize>) -> Table {
        let headings = [
            "flow",
            "offered",
            "got",
            "lost",
            "delay: mean",
            "p50",
            "p99",
            "max",
            "bound",
            "of bound",
            "deadline",
            "",
        ];
        let mut table = Table::new(&headings).ending_in_words();
        for flow in rows.map(|row| &self.flows[row]) {
            table.row([flow.name.to_owned()].into_iter().chain(flow.traffic.cells()).chain([
                show::or_nothing(flow.delay_bound_s, show::time),
                show::or_nothing(flow.part_of_bound(), show::percent),
                show::or_nothing(flow.deadline_s, show::time),
                flow.remarks(),
            ]));
        }
        table
    }

    pub(super) fn hop_table(&self, max_rows: usize) -> Table {
        let mut table = Table::new(&["hop", "discipline", "busy", "dropped", "most waiting", "bound"])
            .starting_with_words(2);
        for hop in self.hops.iter().take(max_rows) {
            table.row([
                hop.name.to_owned(),
                hop.discipline.to_owned(),
                show::percent(hop.utilization),
                show::grouped(hop.dropped_packets),
                show::bytes(hop.max_waiting_bytes as f64),
                show::or_nothing(hop.buffer_bound_bytes.map(|bytes| bytes as f64), show::bytes),
            ]);
        }
        table
    }

    /// Writes it for a terminal.
    pub fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "{}\n", self.headline())?;
        self.flow_table(0..self.flows.len()).write(out)?;
        writeln!(out)?;
        self.hop_table(usize::MAX).write(out)?;
        writeln!(out, "\nAudit: {}.", self.verdict())
    }
}
