//! `fairlink fit`: the least token bucket (rate and burst) that each flow of a trace conforms to.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use fairlink::stamps::BurstFit;
use fairlink::{Rate, Time};
use fairlink_sim::{Grouping, Trace, TraceFile, Traffic};
use fairlink_text::{Diagnostic, Problem, show, units};
use serde::Serialize;

use crate::{flags, output};

/// The most packets that a curve is fitted to. They are all kept in memory, at 16 bytes each.
const MAX_CURVE_PACKETS: u64 = 100_000_000;

/// The rates at which a curve is fitted, as multiples of the flow's mean rate.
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

    #[command(flatten)]
    direction: crate::policy_file::Direction,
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
    /// The mean rate over the whole trace. `None` if all its packets have one time.
    mean_bps: Option<f64>,
    max_packet: u32,
    /// The fit at `--rate`, or else the curve's first point.
    #[serde(flatten)]
    point: Point,
    curve: Vec<Point>,
}

#[derive(Clone, Copy, Serialize)]
struct Point {
    rate_bps: f64,
    burst_bytes: u64,
}

/// What was read of one group of packets: a class, a flow, or the whole trace.
#[derive(Default)]
struct Group {
    packets: u64,
    bytes: u64,
    max_packet: u32,
    /// With `--rate`: the fit so far, which needs no packet to be kept.
    fit: Option<BurstFit>,
    /// Without `--rate`: each packet's arrival and size, to be fitted at each rate of the curve.
    arrivals: Vec<(Time, u32)>,
}

/// What was read of a trace.
struct Summary {
    /// Indexed by the packets' `class`.
    groups: Vec<Group>,
    /// From the trace's first packet to its last.
    seconds: f64,
}

fn read(trace: &mut Trace<'_>, rate: Option<Rate>) -> Result<Summary, Diagnostic> {
    let mut groups: Vec<Group> = Vec::new();
    let first_arrival = trace.next_arrival().unwrap_or(0);
    let mut last_arrival = 0;
    let mut total_packets = 0;
    while let Some(packet) = trace.take()? {
        last_arrival = packet.arrival;
        total_packets += 1;

        let index = packet.class as usize;
        if groups.len() <= index {
            groups.resize_with(index + 1, Group::default);
        }
        let group = &mut groups[index];
        group.packets += 1;
        group.bytes += u64::from(packet.size);
        group.max_packet = group.max_packet.max(packet.size);

        let arrival = Time::from_nanos(packet.arrival);
        if let Some(rate) = rate {
            group.fit.get_or_insert_with(|| BurstFit::new(rate)).push(arrival, packet.size);
        } else if total_packets <= MAX_CURVE_PACKETS {
            group.arrivals.push((arrival, packet.size));
        } else {
            let message = format!("a curve is for at most {MAX_CURVE_PACKETS} packets");
            return Err(Problem::new(message, "give --rate, which has no limit").at("fit", None));
        }
    }
    output::warn(&trace.warnings());
    Ok(Summary { groups, seconds: last_arrival.saturating_sub(first_arrival) as f64 / 1e9 })
}

/// Rounds a rate up to a whole number of three significant digits, within the range of a `Rate`.
fn round_up(bps: f64) -> u64 {
    let bps = bps.ceil().clamp(1.0, 8e13) as u64;
    bps.next_multiple_of(10_u64.pow(bps.ilog10().saturating_sub(2)))
}

/// The least burst at each of a range of rates. A rate that does not lower the burst is left out.
fn curve(group: &Group, mean_bps: f64) -> Vec<Point> {
    let mut points: Vec<Point> = Vec::new();
    for multiple in MULTIPLES {
        let bps = round_up(mean_bps * multiple);
        let Ok(rate) = Rate::bits_per_second(bps) else { break };
        let mut fit = BurstFit::new(rate);
        for &(arrival, size) in &group.arrivals {
            fit.push(arrival, size);
        }
        let burst_bytes = fit.burst();
        if points.last().is_none_or(|last| burst_bytes < last.burst_bytes) {
            points.push(Point { rate_bps: bps as f64, burst_bytes });
        }
        // No rate brings the burst below one packet.
        if burst_bytes == u64::from(group.max_packet) {
            break;
        }
    }
    points
}

/// Fits a group of a trace that lasts `seconds`. `None` if the group has no packets.
fn fit_group(name: String, group: &Group, seconds: f64, rate: Option<Rate>) -> Option<Flow> {
    if group.packets == 0 {
        return None;
    }
    let mean_bps = (seconds > 0.0).then(|| 8.0 * group.bytes as f64 / seconds);
    let curve = match (rate, &group.fit) {
        (Some(rate), Some(fit)) => {
            vec![Point { rate_bps: rate.as_bits_per_second(), burst_bytes: fit.burst() }]
        }
        _ => curve(group, mean_bps.unwrap_or(0.0)),
    };
    Some(Flow {
        name,
        packets: group.packets,
        bytes: group.bytes,
        mean_bps,
        max_packet: group.max_packet,
        point: *curve.first()?,
        curve,
    })
}

pub fn run(arguments: &Arguments, json: bool) -> Result<ExitCode, Diagnostic> {
    let rate = flags::parse_optional("--rate", arguments.rate.as_deref(), units::rate)?;
    let file = TraceFile::open(&arguments.trace)?;
    let summary;
    let names: Vec<String>;
    if let Some(path) = &arguments.policy {
        let mut policy = arguments.direction.load_policy(path)?;
        policy.ensure_default();
        summary = read(&mut file.replay(&policy)?, rate)?;
        names = policy.classes.into_iter().map(|class| class.name).collect();
    } else {
        let grouping = match arguments.by {
            By::Class => Grouping::Class,
            By::Flow => Grouping::Flow,
            By::All => Grouping::All,
        };
        let (mut trace, groups) = file.replay_grouped(grouping)?;
        summary = read(&mut trace, rate)?;
        // The groups are found as the trace is read, so their names are known only afterwards.
        names = groups.names();
    }

    let groups = names.into_iter().zip(summary.groups);
    let flows = groups.filter_map(|(name, group)| fit_group(name, &group, summary.seconds, rate)).collect();
    let report = Report { flows };
    output::print_report(json, &report, |out| write(out, &report))?;
    Ok(ExitCode::SUCCESS)
}

/// Writes each flow as a `[[flow]]` table, to be pasted into a network file.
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
        // JSON's quoting is valid TOML too, for a string with no control characters.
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
