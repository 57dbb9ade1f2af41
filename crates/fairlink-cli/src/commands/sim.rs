//! `fairlink sim`

use std::path::PathBuf;
use std::process::ExitCode;

use fairlink_policy::network::Network;
use fairlink_policy::{CompiledPolicy, ConfigFile, Policy};
use fairlink_sim::{Sources, TraceFile, network};
use fairlink_text::{Diagnostic, Problem};

use crate::atomic_file::{AtomicFile, Files};
use crate::csv::PacketFile;
use crate::output;
use crate::progress::Progress;
use crate::sim_common::{self, discipline, discipline_help};

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(long, value_name = "NAME", help = discipline_help("Use this discipline in place of the policy's"))]
    discipline: Option<String>,

    #[command(flatten)]
    simulation: sim_common::Arguments,

    /// Write what became of each packet
    #[arg(long, value_name = "OUT.csv")]
    packets: Option<PathBuf>,

    /// Hold the run to the promises of this discipline, in place of those of the one that ran
    #[arg(long, value_name = "NAME")]
    audit_as: Option<String>,
}

pub fn run(arguments: &Arguments, json: bool) -> Result<ExitCode, Diagnostic> {
    match ConfigFile::load(&arguments.simulation.file)? {
        ConfigFile::Policy(policy) => on_a_link(arguments, *policy, json),
        ConfigFile::Network(network) => on_a_network(arguments, &network, json),
    }
}

fn on_a_link(arguments: &Arguments, policy: Policy, json: bool) -> Result<ExitCode, Diagnostic> {
    let chosen = arguments.discipline.as_deref().map(|name| discipline("--discipline", name)).transpose()?;
    let audit_as = arguments.audit_as.as_deref().map(|name| discipline("--audit-as", name)).transpose()?;
    let (policy, trace, mut outputs) = arguments.simulation.load(policy)?;
    let compiled = CompiledPolicy::new(&policy, chosen.unwrap_or(policy.link.discipline));
    let other = audit_as.map(|discipline| CompiledPolicy::new(&policy, discipline));
    let promised = other.as_ref().unwrap_or(&compiled);
    output::warn(policy.warnings.iter().chain(&compiled.warnings));

    let packets = outputs.files.create("--packets", arguments.packets.as_deref())?;
    let packets = packets.map(|file| PacketFile::new(file, &policy));
    let mut observer = (Progress::new(), (packets, outputs.recording(&policy)));
    let mut trace = trace.map(|trace| trace.replay(&policy)).transpose()?;
    let outcome = match &mut trace {
        Some(trace) => fairlink_sim::run(&policy, &compiled, promised, trace, &mut observer),
        None => {
            let mut sources = Sources::new(&policy, arguments.simulation.seed);
            fairlink_sim::run(&policy, &compiled, promised, &mut sources, &mut observer)
        }
    }?;
    let (progress, (packets, recording)) = observer;
    drop(progress);
    outputs.packets = packets.map(PacketFile::into_file);

    let report = &outputs.finish(&policy, trace.as_ref(), &[compiled], &[outcome], vec![recording])?[0];
    if json {
        output::print_json(report)
    } else {
        output::print(|out| report.write(out, &policy.outline()))
    }?;
    Ok(output::status(report.is_ok()))
}

fn on_a_network(arguments: &Arguments, network: &Network, json: bool) -> Result<ExitCode, Diagnostic> {
    let shared = &arguments.simulation;
    let for_one_link = [
        ("--discipline", arguments.discipline.is_some(), "give a [[hop]] its `discipline`"),
        ("--audit-as", arguments.audit_as.is_some(), "leave it out; each packet is held to its flow's bound"),
        ("--series", shared.series.is_some(), "use --packets"),
    ];
    if let Some((flag, _, help)) = for_one_link.into_iter().find(|&(_, is_given, _)| is_given) {
        return Err(Problem::new("it is for one link's policy, and this is a network", help).at(flag, None));
    }
    output::warn(&network.warnings);
    let traces = network.flows.iter().filter_map(|flow| flow.trace.as_deref()).chain(shared.trace.as_deref());
    let mut files = Files::reading(traces.chain([shared.file.as_path()]));
    let mut page = files.create("--report", shared.report.as_deref())?;
    let packets = files.create("--packets", arguments.packets.as_deref())?;

    let trace = shared.trace.as_deref().map(TraceFile::open).transpose()?;
    let mut feeds = network::Feeds::new(network, shared.seed, trace)?;
    let mut observer = (Progress::new(), packets.map(|file| PacketFile::new(file, network)));
    let outcome = network::run(network, &mut feeds, &mut observer)?;
    let (progress, packets) = observer;
    drop(progress);
    output::warn(&feeds.warnings());

    let report =
        network::report::Report::new(network, shared.trace.is_none().then_some(shared.seed), &outcome);
    page.iter_mut().for_each(|file| write!(file, "{}", network::page(network, &report)));
    AtomicFile::finish_all([packets.map(PacketFile::into_file), page])?;
    if json { output::print_json(&report) } else { output::print(|out| report.write(out)) }?;
    Ok(output::status(report.is_ok()))
}
