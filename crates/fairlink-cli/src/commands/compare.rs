//! `fairlink compare`: runs several disciplines on the same traffic.

use std::process::ExitCode;

use fairlink::Discipline;
use fairlink_policy::{CompiledPolicy, Pattern, Policy, discipline_named};
use fairlink_sim::report::Report;
use fairlink_text::{Diagnostic, Problem, quoted};
use serde::Serialize;

use crate::flags::discipline_help;
use crate::output;
use crate::progress::Progress;
use crate::sim_common::{self, Observers, Setup};

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(
        long,
        value_name = "NAMES",
        value_delimiter = ',',
        help = discipline_help("The disciplines, separated by commas; by default all")
    )]
    discipline: Vec<String>,

    #[command(flatten)]
    common: sim_common::Arguments,
}

#[derive(Serialize)]
struct Comparison<'a> {
    disciplines: &'a [Report<'a>],
}

/// The disciplines with these names, or all of them if there are no names.
fn parse_disciplines(names: &[String]) -> Result<Vec<Discipline>, Problem> {
    if names.is_empty() {
        return Ok(Discipline::ALL.to_vec());
    }
    let mut disciplines = Vec::new();
    for name in names {
        let discipline = discipline_named(name.trim())?;
        if disciplines.contains(&discipline) {
            return Err(Problem::new(format!("{discipline} is named twice"), "name each once"));
        }
        disciplines.push(discipline);
    }
    Ok(disciplines)
}

/// A warning about the first closed-loop source, whose arrivals depend on how it is served.
fn feedback_warning(policy: &Policy) -> Option<Diagnostic> {
    policy.sources.iter().find_map(|source| {
        let (kind, remedy) = match source.pattern {
            Pattern::Greedy if source.bucket.is_none() => ("greedy", "a `bucket` or another `kind`"),
            Pattern::Tcp { .. } => ("tcp", "another `kind`"),
            _ => return None,
        };
        let message = format!(
            "a {kind} source (class {}) sends as it is served, so its arrivals differ from one discipline to the next",
            quoted(&policy.classes[source.class].name)
        );
        Some(Problem::new(message, format!("for identical arrivals, give it {remedy}")).at(&policy.file, None))
    })
}

pub fn run(arguments: &Arguments, json: bool) -> Result<ExitCode, Diagnostic> {
    let disciplines =
        parse_disciplines(&arguments.discipline).map_err(|problem| problem.at("--discipline", None))?;
    let common = &arguments.common;
    let Setup { policy, input, outputs } = common.set_up(common.direction.load_policy(&common.file)?)?;
    let mut variants = Vec::new();
    for discipline in disciplines {
        match policy.check_range(discipline) {
            Ok(()) => variants.push(CompiledPolicy::new(&policy, discipline)),
            // One that was not asked for by name must not stop the others.
            Err(mut out_of_range) if arguments.discipline.is_empty() => {
                out_of_range.problem.message += ", so it is left out";
                output::warn([&out_of_range]);
            }
            Err(out_of_range) => return Err(out_of_range),
        }
    }
    output::warn(&policy.warnings);
    output::warn(&CompiledPolicy::merged_warnings(variants.iter()));
    if !input.has_trace() {
        output::warn(&feedback_warning(&policy));
    }

    let mut observers: Vec<_> = variants.iter().map(|_| outputs.observers(&policy)).collect();
    // The runs go in parallel, so one bar is enough: that of the first.
    observers[0].progress = Some(Progress::new());
    let mut input = input.read(&policy)?;
    let outcomes = {
        let mut combined: Vec<_> = observers.iter_mut().map(Observers::combined).collect();
        input.compare(&policy, &variants, &mut combined)?
    };

    let reports = outputs.finish(&policy, &input, &variants, &outcomes, observers)?;
    output::print_report(json, &Comparison { disciplines: &reports }, |out| {
        Report::write_comparison(out, &reports, &policy.outline())
    })?;
    Ok(output::exit_code(reports.iter().all(Report::is_ok)))
}
