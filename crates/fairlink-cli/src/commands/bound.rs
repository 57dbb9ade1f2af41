//! `fairlink bound`

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use fairlink::Buffer;
use fairlink_policy::ConfigFile;
use fairlink_policy::network::{Analysis, Network, NoBound};
use fairlink_text::{Diagnostic, Problem, quoted};
use fairlink_text::{Table, show};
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

#[derive(Serialize)]
struct Flow<'a> {
    name: &'a str,
    reserve_bps: f64,
    delay_bound_s: Option<f64>,
    terms: Option<Terms<'a>>,
    no_bound: Option<String>,
    deadline_s: Option<f64>,
    slack_s: Option<f64>,
    meets_deadline: Option<bool>,
    /// For one that does not.
    least_reserve_bps: Option<u64>,
}

/// The four times add up to the bound.
#[derive(Serialize)]
struct Terms<'a> {
    edge_lag_s: f64,
    increments_s: f64,
    propagation_s: f64,
    last_hop_s: f64,
    hops: Vec<Step<'a>>,
}

#[derive(Serialize)]
struct Step<'a> {
    name: &'a str,
    virtual_delay_s: f64,
    propagation_s: f64,
    /// What is added to the stamp, with the propagation. The last hop adds nothing.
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
    let network = match ConfigFile::load(&arguments.file)? {
        ConfigFile::Network(network) => network,
        ConfigFile::Policy(policy) => {
            return Err(Problem::new(
                "this is one link's policy, and has no [[hop]]",
                "`fairlink check` gives its bounds",
            )
            .at(&policy.file, None));
        }
    };
    let (analysis, file) = (Analysis::new(&network), &network.file);
    output::warn(&network.warnings);
    let hops =
        network.hops.iter().zip(&analysis.sums).zip(analysis.buffers()).map(|((hop, sums), buffer_bytes)| {
            let overloaded = sums.virtual_delay().is_none();
            let problem = if overloaded {
                let message = format!(
                    "hop {} is overloaded: {} of its rate is reserved",
                    quoted(&hop.name),
                    show::percent(sums.load())
                );
                Some(Problem::new(message, "raise its `rate`, or reserve less on it"))
            } else {
                let is_short = |&needed: &u64| matches!(hop.buffer, Buffer::Size(bytes) if bytes < needed);
                let message = || {
                    format!("hop {} may lose packets, and the bounds are for the others", quoted(&hop.name))
                };
                buffer_bytes
                    .filter(is_short)
                    .map(|needed| Problem::new(message(), format!("give it a `buffer` of {needed} B")))
            };
            output::warn(&problem.map(|problem| problem.at(file, hop.line)));
            let (name, discipline, rate_bps) = (&hop.name, hop.order.name(), hop.rate.as_bits_per_second());
            Hop { name, discipline, rate_bps, load: sums.load(), overloaded, buffer_bytes }
        });
    let hops: Vec<_> = hops.collect();
    let flows: Vec<_> = (0..network.flows.len()).map(|flow| describe(&network, &analysis, flow)).collect();
    let underreserved = network.flows.iter().any(|flow| flow.reservation.alpha() < flow.envelope.rate());
    let ok = !underreserved
        && hops.iter().all(|hop| !hop.overloaded)
        && flows.iter().all(|flow| flow.meets_deadline != Some(false));
    let report = Report { ok, flows, hops };
    if json { output::print_json(&report) } else { output::print(|out| write(out, &report)) }?;
    Ok(output::status(ok))
}

fn describe<'a>(network: &'a Network, analysis: &Analysis<'_>, index: usize) -> Flow<'a> {
    let (flow, found, hop) =
        (&network.flows[index], analysis.terms(index), |hop: usize| quoted(&network.hops[hop].name));
    let bound = found.as_ref().ok().map(|terms| terms.total());
    let no_bound = found.as_ref().err().map(|message| match *message {
        NoBound::Underreserved => "it reserves less than its rate".to_owned(),
        NoBound::Overloaded(at) => format!("hop {} is overloaded", hop(at)),
        NoBound::Fifo(at) => format!("hop {} is fifo", hop(at)),
        NoBound::Disturbed { hop: at, by, origin } => {
            format!(
                "at hop {} it meets flow {}, which hop {} can make late",
                hop(at),
                quoted(&network.flows[by].name),
                hop(origin)
            )
        }
    });
    let terms = found.ok().and_then(|terms| {
        let (&[last_hop, ..], before) = terms.hops.split_last()?;
        let sum = |times: &mut dyn Iterator<Item = Duration>| {
            times.fold(Duration::ZERO, Duration::saturating_add).as_secs_f64()
        };
        let steps = flow.path.iter().zip(&terms.hops).enumerate().map(|(place, (&hop, times))| Step {
            name: &network.hops[hop].name,
            virtual_delay_s: times[0].as_secs_f64(),
            propagation_s: times[1].as_secs_f64(),
            increment_s: (place < before.len()).then(|| sum(&mut times.iter().copied())),
        });
        Some(Terms {
            edge_lag_s: terms.lag.as_secs_f64(),
            increments_s: sum(&mut before.iter().flat_map(|times| [times[0], times[2]])),
            propagation_s: sum(&mut terms.hops.iter().map(|times| times[1])),
            last_hop_s: last_hop.as_secs_f64(),
            hops: steps.collect(),
        })
    });
    let meets_deadline = flow.deadline.map(|deadline| bound.is_some_and(|bound| bound <= deadline));
    Flow {
        name: &flow.name,
        reserve_bps: flow.reservation.alpha().as_bits_per_second(),
        delay_bound_s: bound.map(|bound| bound.as_secs_f64()),
        terms,
        no_bound,
        deadline_s: flow.deadline.map(|deadline| deadline.as_secs_f64()),
        slack_s: flow
            .deadline
            .zip(bound)
            .map(|(deadline, bound)| (deadline.as_nanos() as f64 - bound.as_nanos() as f64) / 1e9),
        meets_deadline,
        least_reserve_bps: (meets_deadline == Some(false))
            .then(|| analysis.least_reservation(index))
            .flatten(),
    }
}

fn write(out: &mut dyn Write, report: &Report<'_>) -> io::Result<()> {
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
    let mut steps = Table::new(&["flow", "increments, with propagation"]).ending_in_words();
    let mut remarks = Vec::new();
    for flow in &report.flows {
        let times =
            flow.terms.as_ref().map(|it| [it.edge_lag_s, it.increments_s, it.propagation_s, it.last_hop_s]);
        let times = (0..4).map(|at| show::or_nothing(times.map(|times| times[at]), show::time));
        table.row([flow.name.to_owned(), show::rate(flow.reserve_bps)].into_iter().chain(times).chain([
            flow.delay_bound_s.map_or("no bound".to_owned(), show::time),
            show::or_nothing(flow.deadline_s, show::time),
            show::or_nothing(flow.slack_s, show::time),
        ]));
        let each = flow.terms.iter().flat_map(|terms| &terms.hops);
        let each: Vec<_> = each
            .filter_map(|step| Some(format!("{} {}", step.name, show::time(step.increment_s?))))
            .collect();
        steps.row([
            flow.name.to_owned(),
            if each.is_empty() { show::NOTHING.to_owned() } else { each.join(", ") },
        ]);

        remarks.extend(flow.no_bound.iter().map(|why| format!("{} has no bound: {why}.", flow.name)));
        remarks.extend((flow.meets_deadline == Some(false)).then(|| match flow.least_reserve_bps {
            Some(bits) => format!(
                "{} can miss its deadline. The least that meets it is reserve = \"{bits}bit\".",
                flow.name
            ),
            None => format!(
                "{} can miss its deadline, and no reservation that its path has room for meets it.",
                flow.name
            ),
        }));
    }
    let mut hops =
        Table::new(&["hop", "discipline", "rate", "reserved", "buffer needed"]).starting_with_words(2);
    for hop in &report.hops {
        let buffer = show::or_nothing(hop.buffer_bytes.map(|bytes| bytes as f64), show::bytes);
        hops.row([
            hop.name.to_owned(),
            hop.discipline.to_owned(),
            show::rate(hop.rate_bps),
            show::percent(hop.load),
            buffer,
        ]);
    }
    [table, steps, hops].iter().try_for_each(|table| table.write(out).and_then(|()| writeln!(out)))?;
    remarks.iter().try_for_each(|remark| writeln!(out, "{remark}"))?;
    writeln!(out, "A bound holds while its flow keeps to its own rate and burst, whatever the others send.")
}
