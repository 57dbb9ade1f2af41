//! `fairlink sim`

mod packets;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use fairlink::Discipline;
use fairlink_policy::{Diagnostic, Fault, Plan, Policy, discipline_named};
use fairlink_sim::report::{Report, show};
use fairlink_sim::{Departure, Observer, Packet, Sources, TraceFile};
use indicatif::{ProgressBar, ProgressStyle};

use self::packets::PacketFile;
use crate::output;

/// A shorter run shows no progress.
const LONG_RUN: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Arguments {
    /// The policy
    file: PathBuf,

    /// Replay a pcap, pcapng or CSV (time,class,size) file in place of the sources; it may be
    /// gzipped, and - is standard input
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,

    /// Use this discipline in place of the policy's: wf2q-m+, wf2q-m, wf2q or fifo
    #[arg(long, value_name = "NAME")]
    discipline: Option<String>,

    /// Seed the random sources
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,

    /// Write what became of each packet
    #[arg(long, value_name = "OUT.csv")]
    packets: Option<PathBuf>,

    /// Hold the run to the promises of this discipline, in place of those of the one that ran
    #[arg(long, value_name = "NAME")]
    audit_as: Option<String>,
}

/// Writes the packets, and shows progress if standard error is a terminal.
struct Watcher {
    file: Option<PacketFile>,
    began: Instant,
    bar: Option<ProgressBar>,
}

impl Observer for Watcher {
    #[inline]
    fn sent(&mut self, departure: &Departure) {
        if let Some(file) = &mut self.file {
            file.write(&departure.packet, Some(departure));
        }
    }

    #[inline]
    fn dropped(&mut self, _: u64, packet: &Packet) {
        if let Some(file) = &mut self.file {
            file.write(packet, None);
        }
    }

    fn progress(&mut self, packets: u64, part: Option<f64>) -> Result<(), Diagnostic> {
        if self.began.elapsed() > LONG_RUN {
            let bar = self.bar.get_or_insert_with(|| {
                let template =
                    if part.is_some() { "{bar:40} {percent}%  {msg}, {eta} left" } else { "{msg}" };
                let style =
                    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
                ProgressBar::new(10_000).with_style(style)
            });
            bar.set_position((part.unwrap_or(0.0) * 10_000.0) as u64);
            bar.set_message(show::count(packets, "packet"));
        }
        self.file.as_ref().map_or(Ok(()), PacketFile::check)
    }
}

fn discipline(flag: &str, name: Option<&str>) -> Result<Option<Discipline>, Diagnostic> {
    name.map(discipline_named).transpose().map_err(|fault| fault.at(flag, None))
}

pub fn run(arguments: &Arguments, json: bool) -> Result<ExitCode, Diagnostic> {
    let chosen = discipline("--discipline", arguments.discipline.as_deref())?;
    let audit_as = discipline("--audit-as", arguments.audit_as.as_deref())?;
    let mut policy = Policy::load(&arguments.file)?;
    let trace = arguments.trace.as_deref().map(TraceFile::open).transpose()?;
    if trace.is_none() && policy.sources.is_empty() {
        return Err(Fault::new("there is no traffic to simulate", "add a [[source]], or give --trace")
            .at(&policy.file, None));
    }
    if trace.as_ref().is_some_and(TraceFile::is_capture) {
        policy.ensure_default();
    }
    let plan = Plan::new(&policy, chosen.unwrap_or(policy.link.discipline));
    let other = audit_as.map(|discipline| Plan::new(&policy, discipline));
    let promised = other.as_ref().unwrap_or(&plan);
    output::warn(policy.warnings.iter().chain(&plan.warnings));

    let inputs = [Some(arguments.file.as_path()), arguments.trace.as_deref()];
    let file = arguments
        .packets
        .as_deref()
        .map(|path| PacketFile::create(path, &policy, inputs.into_iter().flatten()));
    let mut watcher = Watcher { file: file.transpose()?, began: Instant::now(), bar: None };
    let mut trace = trace.map(|trace| trace.replay(&policy)).transpose()?;
    let outcome = match &mut trace {
        Some(trace) => fairlink_sim::run(&policy, &plan, promised, trace, &mut watcher),
        None => fairlink_sim::run(
            &policy,
            &plan,
            promised,
            &mut Sources::new(&policy, arguments.seed),
            &mut watcher,
        ),
    };
    watcher.bar.inspect(|bar| bar.finish_and_clear());
    let outcome = outcome?;
    watcher.file.map(PacketFile::finish).transpose()?;

    output::warn(&trace.as_ref().map(|trace| trace.warnings()).unwrap_or_default());
    let (largest, declared) = (outcome.findings.largest_packet, policy.link.max_packet);
    if largest > declared {
        let cause = format!(
            "a packet of {largest} B is larger than max_packet, {declared} B; the audit's bounds use its size"
        );
        let cure = "raise `max_packet`, or capture with segmentation and receive offloads off";
        output::warn([&Fault::new(cause, cure).at(&policy.file, None)]);
    }

    let seed = trace.is_none().then_some(arguments.seed);
    let report =
        Report::new(&policy, plan.discipline, seed, trace.and_then(|trace| trace.unmatched()), &outcome);
    if json {
        output::print_json(&report)
    } else {
        output::print(|out| report.write(out, &policy.outline()))
    }?;
    Ok(if report.is_ok() { ExitCode::SUCCESS } else { ExitCode::from(1) })
}
