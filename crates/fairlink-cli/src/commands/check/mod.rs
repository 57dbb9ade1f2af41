//! `fairlink check`: validates a policy, and reports each class's guarantee, cap and bounds.

mod report;
mod text;

use std::path::PathBuf;
use std::process::ExitCode;

use fairlink_policy::{CompiledPolicy, Policy, discipline_named};
use fairlink_text::Diagnostic;

use self::report::Report;
use crate::flags::{self, discipline_help};
use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    /// The policy
    file: PathBuf,

    #[arg(long, value_name = "NAME", help = discipline_help("Use this discipline in place of the policy's"))]
    discipline: Option<String>,
}

pub fn run(arguments: &Arguments, json: bool) -> Result<ExitCode, Diagnostic> {
    let discipline =
        flags::parse_optional("--discipline", arguments.discipline.as_deref(), discipline_named)?;
    let policy = Policy::load(&arguments.file)?;
    let discipline = discipline.unwrap_or(policy.link.discipline);
    policy.check_range(discipline)?;
    let compiled = CompiledPolicy::new(&policy, discipline);
    output::warn(policy.warnings.iter().chain(&compiled.warnings));
    let report = Report::new(&policy, &compiled);
    output::print_report(json, &report, |out| text::write(out, &policy, &report))?;
    Ok(ExitCode::SUCCESS)
}
