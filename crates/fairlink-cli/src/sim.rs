//! `fairlink sim`

use std::path::PathBuf;
use std::process::ExitCode;

use fairlink_policy::{Diagnostic, Plan};
use fairlink_sim::Sources;

use crate::csv::PacketFile;
use crate::output;
use crate::progress::Progress;
use crate::simulation::{self, discipline, discipline_help};

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(long, value_name = "NAME", help = discipline_help("Use this discipline in place of the policy's"))]
    discipline: Option<String>,

    #[command(flatten)]
    simulation: simulation::Arguments,

    /// Write what became of each packet
    #[arg(long, value_name = "OUT.csv")]
    packets: Option<PathBuf>,

    /// Hold the run to the promises of this discipline, in place of those of the one that ran
    #[arg(long, value_name = "NAME")]
    audit_as: Option<String>,
}

pub fn run(arguments: &Arguments, json: bool) -> Result<ExitCode, Diagnostic> {
    let chosen = arguments.discipline.as_deref().map(|name| discipline("--discipline", name)).transpose()?;
    let audit_as = arguments.audit_as.as_deref().map(|name| discipline("--audit-as", name)).transpose()?;
    let (policy, trace, mut outputs) = arguments.simulation.load()?;
    let plan = Plan::new(&policy, chosen.unwrap_or(policy.link.discipline));
    let other = audit_as.map(|discipline| Plan::new(&policy, discipline));
    let promised = other.as_ref().unwrap_or(&plan);
    output::warn(policy.warnings.iter().chain(&plan.warnings));

    let packets = outputs.files.create("--packets", arguments.packets.as_deref())?;
    let packets = packets.map(|file| PacketFile::new(file, &policy));
    let mut observer = (Progress::new(), (packets, outputs.recording(&policy)));
    let mut trace = trace.map(|trace| trace.replay(&policy)).transpose()?;
    let outcome = match &mut trace {
        Some(trace) => fairlink_sim::run(&policy, &plan, promised, trace, &mut observer),
        None => {
            let mut sources = Sources::new(&policy, arguments.simulation.seed);
            fairlink_sim::run(&policy, &plan, promised, &mut sources, &mut observer)
        }
    }?;
    let (progress, (packets, recording)) = observer;
    drop(progress);
    packets.map(PacketFile::finish).transpose()?;

    let report = &outputs.finish(&policy, trace.as_ref(), &[plan], &[outcome], vec![recording])?[0];
    if json {
        output::print_json(report)
    } else {
        output::print(|out| report.write(out, &policy.outline()))
    }?;
    Ok(output::status(report.is_ok()))
}
