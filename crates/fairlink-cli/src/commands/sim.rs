//! `fairlink sim`: runs traffic through a policy or a network, and audits the result.

use std::path::PathBuf;
use std::process::ExitCode;

use fairlink_policy::network::Network;
use fairlink_policy::{CompiledPolicy, ConfigFile, Policy, discipline_named};
use fairlink_sim::{TraceFile, network};
use fairlink_text::{Diagnostic, Problem};

use crate::atomic_file::AtomicFile;
use crate::csv::PacketFile;
use crate::files_in_use::FilesInUse;
use crate::flags::{self, discipline_help};
use crate::output;
use crate::progress::Progress;
use crate::sim_common::{self, Setup};

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(long, value_name = "NAME", help = discipline_help("Use this discipline in place of the policy's"))]
    discipline: Option<String>,

    #[command(flatten)]
    common: sim_common::Arguments,

    /// Write what became of each packet
    #[arg(long, value_name = "OUT.csv")]
    packets: Option<PathBuf>,

    /// Audit against the bounds of this discipline, in place of those of the one that ran
    #[arg(long, value_name = "NAME")]
    audit_as: Option<String>,
}

pub fn run(arguments: &Arguments, json: bool) -> Result<ExitCode, Diagnostic> {
    match arguments.common.direction.load(&arguments.common.file)? {
        ConfigFile::Policy(policy) => on_a_link(arguments, *policy, json),
        ConfigFile::Network(network) => on_a_network(arguments, &network, json),
    }
}

fn on_a_link(arguments: &Arguments, policy: Policy, json: bool) -> Result<ExitCode, Diagnostic> {
    let discipline =
        flags::parse_optional("--discipline", arguments.discipline.as_deref(), discipline_named)?;
    let audit_as = flags::parse_optional("--audit-as", arguments.audit_as.as_deref(), discipline_named)?;
    let Setup { policy, input, mut outputs } = arguments.common.set_up(policy)?;
    let discipline = discipline.unwrap_or(policy.link.discipline);
    policy.check_range(discipline)?;
    let compiled = CompiledPolicy::new(&policy, discipline);
    let other = audit_as.map(|discipline| CompiledPolicy::new(&policy, discipline));
    let audited_as = other.as_ref().unwrap_or(&compiled);
    output::warn(policy.warnings.iter().chain(&compiled.warnings));

    let packets = outputs.files.create("--packets", arguments.packets.as_deref())?;
    let mut observers = outputs.observers(&policy);
    observers.packets = packets.map(|file| PacketFile::new(file, &policy));
    observers.progress = Some(Progress::new());
    let mut input = input.read(&policy)?;
    let outcome = input.run(&policy, &compiled, audited_as, &mut observers.combined())?;

    let reports = outputs.finish(&policy, &input, &[compiled], &[outcome], vec![observers])?;
    let report = &reports[0];
    output::print_report(json, report, |out| report.write(out, &policy.outline()))?;
    Ok(output::exit_code(report.is_ok()))
}

/// Fails if a flag was given that has no meaning for a network.
fn refuse_link_flags(arguments: &Arguments) -> Result<(), Diagnostic> {
    let refuse = |flag: &str, help: &str| {
        Err(Problem::new("it is for one link's policy, and this is a network", help).at(flag, None))
    };
    if arguments.discipline.is_some() {
        refuse("--discipline", "give a [[hop]] its `discipline`")
    } else if arguments.audit_as.is_some() {
        refuse("--audit-as", "leave it out; each packet is held to its flow's bound")
    } else if arguments.common.series.is_some() {
        refuse("--series", "use --packets")
    } else if let Some(flag) = arguments.common.input.capture_flag() {
        refuse(flag, "leave it out; a network replays a trace as it is")
    } else {
        Ok(())
    }
}

fn on_a_network(arguments: &Arguments, network: &Network, json: bool) -> Result<ExitCode, Diagnostic> {
    refuse_link_flags(arguments)?;
    let common = &arguments.common;
    output::warn(&network.warnings);
    let traces =
        network.flows.iter().filter_map(|flow| flow.trace.as_deref()).chain(common.input.trace.as_deref());
    let mut files = FilesInUse::reading(traces.chain([common.file.as_path()]));
    let mut page = files.create("--report", common.report.as_deref())?;
    let packets = files.create("--packets", arguments.packets.as_deref())?;

    let trace = common.input.trace.as_deref().map(TraceFile::open).transpose()?;
    let mut arrivals = network::Arrivals::new(network, common.input.seed, trace)?;
    let mut packets = packets.map(|file| PacketFile::new(file, network));
    let outcome = network::run(network, &mut arrivals, &mut (Progress::new(), packets.as_mut()))?;
    output::warn(&arrivals.warnings());

    let seed = common.input.trace.is_none().then_some(common.input.seed);
    let report = network::report::Report::new(network, seed, &outcome);
    if let Some(file) = &mut page {
        write!(file, "{}", network::page(network, &report));
    }
    AtomicFile::commit_all(packets.map(PacketFile::into_file).into_iter().chain(page))?;
    output::print_report(json, &report, |out| report.write(out))?;
    Ok(output::exit_code(report.is_ok()))
}
