//! `fairlink check`: validates a policy, and reports each class's guarantee, cap and bounds.

mod report;
mod text;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use fairlink_policy::{CompiledPolicy, discipline_named, likely_mistakes, merge_warnings};
use fairlink_text::Diagnostic;
use serde::Serialize;

use self::report::Report;
use crate::flags::{self, discipline_help};
use crate::{output, policy_file};

#[derive(clap::Args)]
pub struct Arguments {
    /// The policy
    file: PathBuf,

    #[command(flatten)]
    direction: policy_file::Direction,

    #[arg(long, value_name = "NAME", help = discipline_help("Use this discipline in place of the policy's"))]
    discipline: Option<String>,
}

/// The JSON for a policy that has both directions.
#[derive(Serialize)]
struct Both<'a> {
    directions: &'a [Report<'a>],
}

pub fn run(arguments: &Arguments, json: bool) -> Result<ExitCode, Diagnostic> {
    let discipline =
        flags::parse_optional("--discipline", arguments.discipline.as_deref(), discipline_named)?;
    let policies = arguments.direction.load_all(&arguments.file)?;
    let mut reports = Vec::new();
    let mut warnings = Vec::new();
    for policy in &policies {
        let discipline = discipline.unwrap_or(policy.link.discipline);
        policy.check_range(discipline)?;
        let compiled = CompiledPolicy::new(policy, discipline);
        let mistakes = likely_mistakes(policy, &compiled);
        warnings.push((policy.link.stream, [&policy.warnings[..], &compiled.warnings, &mistakes].concat()));
        reports.push(Report::new(policy, &compiled));
    }
    output::warn(&merge_warnings(&warnings));

    let write_text = |out: &mut dyn Write| {
        for (index, (policy, report)) in policies.iter().zip(&reports).enumerate() {
            if index > 0 {
                writeln!(out)?;
            }
            text::write(out, policy, report)?;
        }
        Ok(())
    };
    match &reports[..] {
        [only] => output::print_report(json, only, write_text)?,
        directions => output::print_report(json, &Both { directions }, write_text)?,
    }
    Ok(ExitCode::SUCCESS)
}
