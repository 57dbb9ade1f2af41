//! `fairlink fit`

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use fairlink::stamps::BurstFit;
use fairlink::{Rate, Time};
use fairlink_policy::Policy;
use fairlink_sim::{Grouping, Trace, TraceFile, Traffic};
use fairlink_text::show;
use fairlink_text::{Diagnostic, Problem, units};
use serde::Serialize;

use crate::output;

/// A curve needs its packets in memory, at 16 bytes each.
const MOST_KEPT: u64 = 100_000_000;

/// A curve's rates, as multiples of the mean. It ends sooner if the burst stops falling.
const MULTIPLES: [f64; 16] =
    [1.0, 1.1, 1.25, 1.5, 2.0, 3.0, 4.0, 6.0, 10.0, 20.0, 50.0, 100.0, 300.0, 1e3, 1e4, 1e6];

#[derive(Clone, Copy, clap::ValueEnum)]
enum By {
    Class,
    Flow,
    All,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// A pcap, pcapng or CSV (time,class,size) file; it may be gzipped, and - is standard input
    trace: PathBuf,

    /// Give the least burst for this rate [default: the whole curve, from the mean rate up]
    #[arg(long)]
    rate: Option<String>,

    /// Which packets belong together; a capture with no --policy is all one class
    #[arg(long, value_name = "GROUP", default_value = "class", conflicts_with = "policy")]
    by: By,

    /// Classify the packets by this policy, and charge its overhead
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
}

#[derive(Serialize)]
struct Report {
    flows: Vec<Flow>,
}

#[derive(Serialize)]
struct Flow {
    name: String,
    packets: u64,
    bytes: u64,
    /// Over the whole trace. None if that is one instant.
    mean_bps: Option<f64>,
    max_packet: u32,
    /// For the rate that was asked for, or else the curve's first.
    #[serde(flatten)]
    point: Point,
    curve: Vec<Point>,
}

#[derive(Clone, Copy, Serialize)]
struct Point {
    rate_bps: f64,
    burst_bytes: u64,
}

#[derive(Default)]
struct Group {
    packets: u64,
    bytes: u64,
    largest: u32,
    fit: Option<BurstFit>,
    kept: Vec<(Time, u32)>,
}

/// Each class's packets, and the seconds from the first of all to the last.
fn read(trace: &mut Trace<'_>, rate: Option<Rate>) -> Result<(Vec<Group>, f64), Diagnostic> {
    let (mut groups, first, mut last, mut kept) =
        (Vec::<Group>::new(), trace.next_arrival().unwrap_or(0), 0, 0);
    while let Some(packet) = trace.take()? {
        groups.resize_with(groups.len().max(packet.class as usize + 1), Group::default);
        let (group, arrival) = (&mut groups[packet.class as usize], Time::from_nanos(packet.arrival));
        (group.packets, group.bytes) = (group.packets + 1, group.bytes + u64::from(packet.size));
        (group.largest, last, kept) = (group.largest.max(packet.size), packet.arrival, kept + 1);
        match rate {
            Some(rate) => group.fit.get_or_insert_with(|| BurstFit::new(rate)).push(arrival, packet.size),
            None if kept <= MOST_KEPT => group.kept.push((arrival, packet.size)),
            None => {
                let message = format!("a curve is for at most {MOST_KEPT} packets");
                return Err(Problem::new(message, "give --rate, which has no limit").at("fit", None));
            }
        }
    }
    output::warn(&trace.warnings());
    Ok((groups, last.saturating_sub(first) as f64 / 1e9))
}

/// Rates are rounded up to three digits.
fn curve(group: &Group, mean: f64) -> Vec<Point> {
    let mut points: Vec<Point> = Vec::new();
    for bits in MULTIPLES.map(|multiple| (mean * multiple).ceil().clamp(1.0, 8e13) as u64) {
        let bits = bits.next_multiple_of(10_u64.pow(bits.ilog10().saturating_sub(2)));
        let Ok(mut fit) = Rate::bits_per_second(bits).map(BurstFit::new) else { break };
        group.kept.iter().for_each(|&(arrival, size)| fit.push(arrival, size));
        let point = Point { rate_bps: bits as f64, burst_bytes: fit.burst() };
        points.extend(points.last().is_none_or(|last| point.burst_bytes < last.burst_bytes).then_some(point));
        if point.burst_bytes == u64::from(group.largest) {
            break;
        }
    }
    points
}

pub fn run(arguments: &Arguments, json: bool) -> Result<ExitCode, Diagnostic> {
    let rate = arguments
        .rate
        .as_deref()
        .map(units::rate)
        .transpose()
        .map_err(|problem| problem.at("--rate", None))?;
    let file = TraceFile::open(&arguments.trace)?;
    let (names, (groups, seconds)) = match arguments.policy.as_deref().map(Policy::load).transpose()? {
        Some(mut policy) => {
            policy.ensure_default();
            let read = read(&mut file.replay(&policy)?, rate)?;
            (policy.classes.into_iter().map(|class| class.name).collect(), read)
        }
        None => {
            let (mut trace, groups) = file.replay_grouped(match arguments.by {
                By::Class => Grouping::Class,
                By::Flow => Grouping::Flow,
                By::All => Grouping::All,
            })?;
            let read = read(&mut trace, rate)?;
            (groups.names(), read)
        }
    };
    let flows = names.into_iter().zip(groups).filter_map(|(name, group): (String, Group)| {
        let mean_bps = (seconds > 0.0).then(|| 8.0 * group.bytes as f64 / seconds);
        let curve = match rate.zip(group.fit.as_ref()) {
            Some((rate, fit)) => {
                vec![Point { rate_bps: rate.as_bits_per_second(), burst_bytes: fit.burst() }]
            }
            None => curve(&group, mean_bps.unwrap_or(0.0)),
        };
        let (Group { packets, bytes, largest, .. }, point) = (group, *curve.first()?);
        (packets > 0).then_some(Flow { name, packets, bytes, mean_bps, max_packet: largest, point, curve })
    });
    let report = Report { flows: flows.collect() };
    if json { output::print_json(&report) } else { output::print(|out| write(out, &report)) }?;
    Ok(ExitCode::SUCCESS)
}

/// As tables of a network file.
fn write(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    for flow in &report.flows {
        let mean =
            flow.mean_bps.map(|mean| format!(", at a mean of {}", show::rate(mean))).unwrap_or_default();
        writeln!(
            out,
            "# {} of {}{mean}",
            show::count(flow.packets, "packet"),
            show::bytes(flow.bytes as f64)
        )?;
        if flow.mean_bps.is_some_and(|mean| mean > flow.point.rate_bps) {
            writeln!(out, "# The rate is below that mean, so the burst grows with the length of the trace.")?;
        }
        // A JSON string is a TOML one too, once it has no controls.
        let name = serde_json::Value::from(flow.name.replace(char::is_control, " "));
        writeln!(
            out,
            "[[flow]]\nname = {name}\npath = []   # the hops that it crosses\nmax_packet = {}",
            flow.max_packet
        )?;
        writeln!(out, "rate = \"{}bit\"\nburst = {}", flow.point.rate_bps, flow.point.burst_bytes)?;
        for Point { rate_bps, burst_bytes } in &flow.curve[1..] {
            writeln!(out, "# or rate = \"{rate_bps}bit\" and burst = {burst_bytes}")?;
        }
        writeln!(out)?;
    }
    Ok(())
}
