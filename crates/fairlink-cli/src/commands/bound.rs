//! `fairlink bound`: each flow's end-to-end delay bound in a network, and each hop's load and buffer.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use fairlink::Buffer;
use fairlink_policy::network::{Analysis, DelayBound, HopDelay, Network, NoBound};
use fairlink_policy::{ConfigFile, Stream};
use fairlink_text::{Diagnostic, Problem, Table, quoted, show};
use serde::Serialize;

use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    /// The network
    file: PathBuf,
}

#[derive(Serialize)]
struct Report<'a> {
    ok: bool,
    flows: Vec<Flow<'a>>,
    hops: Vec<Hop<'a>>,
}

#[derive(Default, Serialize)]
struct Flow<'a> {
    name: &'a str,
    reserve_bps: f64,
    delay_bound_s: Option<f64>,
    terms: Option<BoundTerms<'a>>,
    no_bound: Option<String>,
    deadline_s: Option<f64>,
    slack_s: Option<f64>,
    meets_deadline: Option<bool>,
    /// For a flow that can miss its deadline: the least reservation that meets it, if any does.
    least_reserve_bps: Option<u64>,
}

/// The terms of a flow's delay bound. The four times add up to it.
#[derive(Serialize)]
struct BoundTerms<'a> {
    edge_lag_s: f64,
    increments_s: f64,
    propagation_s: f64,
    last_hop_s: f64,
    hops: Vec<HopTerms<'a>>,
}

/// What one hop of a flow's path adds to its bound.
#[derive(Serialize)]
struct HopTerms<'a> {
    name: &'a str,
    virtual_delay_s: f64,
    propagation_s: f64,
    /// What the hop adds to a packet's stamp, including the propagation delay. The last hop adds nothing.
    increment_s: Option<f64>,
}

#[derive(Serialize)]
struct Hop<'a> {
    name: &'a str,
    discipline: &'a str,
    rate_bps: f64,
    load: f64,
    overloaded: bool,
    buffer_bytes: Option<u64>,
}

pub fn run(arguments: &Arguments, json: bool) -> Result<ExitCode, Diagnostic> {
    let network = match ConfigFile::load(&arguments.file, Stream::Down)? {
        ConfigFile::Network(network) => network,
        ConfigFile::Policy(policy) => {
            return Err(Problem::new(
                "this is one link's policy, and has no [[hop]]",
                "`fairlink check` gives its bounds",
            )
            .at(&policy.file, None));
        }
    };
    let analysis = Analysis::new(&network);
    output::warn(&network.warnings);
    let hops = describe_hops(&network, &analysis);
    for (hop, described) in network.hops.iter().zip(&hops) {
        if let Some(problem) = hop_problem(described, hop.buffer) {
            output::warn([&problem.at(&network.file, hop.line)]);
        }
    }
    let flows: Vec<_> =
        (0..network.flows.len()).map(|flow| describe_flow(&network, &analysis, flow)).collect();

    let is_underreserved = network.flows.iter().any(|flow| flow.reservation.alpha() < flow.envelope.rate());
    let is_overloaded = hops.iter().any(|hop| hop.overloaded);
    let misses_a_deadline = flows.iter().any(|flow| flow.meets_deadline == Some(false));
    let ok = !(is_underreserved || is_overloaded || misses_a_deadline);
    let report = Report { ok, flows, hops };
    output::print_report(json, &report, |out| write(out, &report))?;
    Ok(output::exit_code(ok))
}

fn describe_hops<'a>(network: &'a Network, analysis: &Analysis<'_>) -> Vec<Hop<'a>> {
    let mut hops = Vec::new();
    for (index, buffer_bytes) in analysis.buffers().into_iter().enumerate() {
        let hop = &network.hops[index];
        let reserved = &analysis.reserved[index];
        hops.push(Hop {
            name: &hop.name,
            discipline: hop.discipline.name(),
            rate_bps: hop.rate.as_bits_per_second(),
            load: reserved.load(),
            overloaded: reserved.virtual_delay().is_none(),
            buffer_bytes,
        });
    }
    hops
}

/// What to warn of, if the hop is overloaded or its `buffer` is smaller than it needs.
fn hop_problem(hop: &Hop<'_>, buffer: Buffer) -> Option<Problem> {
    let name = quoted(hop.name);
    if hop.overloaded {
        let message =
            format!("hop {name} is overloaded: {} of its rate is reserved", show::percent(hop.load));
        return Some(Problem::new(message, "raise its `rate`, or reserve less on it"));
    }
    let needed = hop.buffer_bytes?;
    match buffer {
        Buffer::Size(bytes) if bytes < needed => {
            let message = format!("hop {name} may lose packets, and the bounds are for the others");
            Some(Problem::new(message, format!("give it a `buffer` of {needed} B")))
        }
        _ => None,
    }
}

fn describe_flow<'a>(network: &'a Network, analysis: &Analysis<'_>, index: usize) -> Flow<'a> {
    let flow = &network.flows[index];
    let mut described = Flow {
        name: &flow.name,
        reserve_bps: flow.reservation.alpha().as_bits_per_second(),
        deadline_s: flow.deadline.map(|deadline| deadline.as_secs_f64()),
        ..Flow::default()
    };
    let bound = match analysis.delay_bound(index) {
        Ok(terms) => {
            described.terms = describe_terms(network, &flow.path, &terms);
            Some(terms.total())
        }
        Err(reason) => {
            described.no_bound = Some(explain_no_bound(network, &reason));
            None
        }
    };
    described.delay_bound_s = bound.map(|bound| bound.as_secs_f64());
    if let Some(deadline) = flow.deadline {
        described.slack_s = bound.map(|bound| (deadline.as_nanos() as f64 - bound.as_nanos() as f64) / 1e9);
        let meets_deadline = bound.is_some_and(|bound| bound <= deadline);
        described.meets_deadline = Some(meets_deadline);
        if !meets_deadline {
            described.least_reserve_bps = analysis.least_reservation(index);
        }
    }
    described
}

fn explain_no_bound(network: &Network, reason: &NoBound) -> String {
    let hop_name = |hop: usize| quoted(&network.hops[hop].name);
    match *reason {
        NoBound::Underreserved => "it reserves less than its rate".to_owned(),
        NoBound::Overloaded(hop) => format!("hop {} is overloaded", hop_name(hop)),
        NoBound::Fifo(hop) => format!("hop {} is fifo", hop_name(hop)),
        NoBound::Disturbed { hop, by, origin } => format!(
            "at hop {} it meets flow {}, which hop {} can make late",
            hop_name(hop),
            quoted(&network.flows[by].name),
            hop_name(origin)
        ),
    }
}

/// Breaks down the bound of the flow that takes `path`. `None` if the path is empty.
fn describe_terms<'a>(network: &'a Network, path: &[usize], terms: &DelayBound) -> Option<BoundTerms<'a>> {
    let mut increments = Duration::ZERO;
    let mut total_propagation = Duration::ZERO;
    let mut hops = Vec::new();
    for (position, &HopDelay { virtual_delay, propagation, packet_time }) in terms.hops.iter().enumerate() {
        total_propagation = total_propagation.saturating_add(propagation);
        let mut increment_s = None;
        if position + 1 < terms.hops.len() {
            let increment = virtual_delay.saturating_add(packet_time);
            increments = increments.saturating_add(increment);
            increment_s = Some(increment.saturating_add(propagation).as_secs_f64());
        }
        hops.push(HopTerms {
            name: &network.hops[path[position]].name,
            virtual_delay_s: virtual_delay.as_secs_f64(),
            propagation_s: propagation.as_secs_f64(),
            increment_s,
        });
    }
    Some(BoundTerms {
        edge_lag_s: terms.edge_lag.as_secs_f64(),
        increments_s: increments.as_secs_f64(),
        propagation_s: total_propagation.as_secs_f64(),
        last_hop_s: hops.last()?.virtual_delay_s,
        hops,
    })
}

fn write(out: &mut dyn Write, report: &Report<'_>) -> io::Result<()> {
    for table in [bounds_table(&report.flows), increments_table(&report.flows), hops_table(&report.hops)] {
        table.write(out)?;
        writeln!(out)?;
    }
    for flow in &report.flows {
        write_remarks(out, flow)?;
    }
    writeln!(out, "A bound holds while its flow keeps to its own rate and burst, whatever the others send.")
}

fn bounds_table(flows: &[Flow<'_>]) -> Table {
    let mut table = Table::new(&[
        "flow",
        "reserved",
        "edge lag",
        "+ increments",
        "+ propagation",
        "+ last hop",
        "= bound",
        "deadline",
        "slack",
    ]);
    let time = |seconds: Option<f64>| show::or_nothing(seconds, show::time);
    for flow in flows {
        let terms = flow.terms.as_ref();
        table.row([
            flow.name.to_owned(),
            show::rate(flow.reserve_bps),
            time(terms.map(|terms| terms.edge_lag_s)),
            time(terms.map(|terms| terms.increments_s)),
            time(terms.map(|terms| terms.propagation_s)),
            time(terms.map(|terms| terms.last_hop_s)),
            flow.delay_bound_s.map_or("no bound".to_owned(), show::time),
            time(flow.deadline_s),
            time(flow.slack_s),
        ]);
    }
    table
}

fn increments_table(flows: &[Flow<'_>]) -> Table {
    let mut table = Table::new(&["flow", "increments, with propagation"]).ending_in_words();
    for flow in flows {
        let mut increments = Vec::new();
        for hop in flow.terms.iter().flat_map(|terms| &terms.hops) {
            if let Some(increment) = hop.increment_s {
                increments.push(format!("{} {}", hop.name, show::time(increment)));
            }
        }
        let text = if increments.is_empty() { show::NOTHING.to_owned() } else { increments.join(", ") };
        table.row([flow.name.to_owned(), text]);
    }
    table
}

fn hops_table(hops: &[Hop<'_>]) -> Table {
    let mut table =
        Table::new(&["hop", "discipline", "rate", "reserved", "buffer needed"]).starting_with_words(2);
    for hop in hops {
        table.row([
            hop.name.to_owned(),
            hop.discipline.to_owned(),
            show::rate(hop.rate_bps),
            show::percent(hop.load),
            show::or_nothing(hop.buffer_bytes.map(|bytes| bytes as f64), show::bytes),
        ]);
    }
    table
}

/// Says why a flow has no bound, and what to reserve if it can miss its deadline.
fn write_remarks(out: &mut dyn Write, flow: &Flow<'_>) -> io::Result<()> {
    let name = flow.name;
    if let Some(reason) = &flow.no_bound {
        writeln!(out, "{name} has no bound: {reason}.")?;
    }
    if flow.meets_deadline != Some(false) {
        return Ok(());
    }
    match flow.least_reserve_bps {
        Some(bps) => {
            writeln!(out, "{name} can miss its deadline. The least that meets it is reserve = \"{bps}bit\".")
        }
        None => writeln!(
            out,
            "{name} can miss its deadline, and no reservation that its path has room for meets it."
        ),
    }
}
