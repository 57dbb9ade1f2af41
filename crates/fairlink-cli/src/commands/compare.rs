//! `fairlink compare`

use std::process::ExitCode;

use fairlink::Discipline;
use fairlink_policy::{CompiledPolicy, Pattern, Policy};
use fairlink_sim::report::Report;
use fairlink_text::{Diagnostic, Problem, quoted};
use serde::Serialize;

use crate::output;
use crate::progress::Progress;
use crate::sim_common::{self, discipline, discipline_help};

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
    simulation: sim_common::Arguments,
}

#[derive(Serialize)]
struct Comparison<'a> {
    disciplines: &'a [Report<'a>],
}

fn disciplines(names: &[String]) -> Result<Vec<Discipline>, Diagnostic> {
    let mut chosen = Vec::new();
    for name in names {
        let next = discipline("--discipline", name.trim())?;
        if chosen.contains(&next) {
            return Err(
                Problem::new(format!("{next} is named twice"), "name each once").at("--discipline", None)
            );
        }
        chosen.push(next);
    }
    Ok(if chosen.is_empty() { Discipline::ALL.to_vec() } else { chosen })
}

/// Some sources send as they are served.
fn feedback_warning(policy: &Policy) -> Option<Diagnostic> {
    let (source, kind, help) = policy.sources.iter().find_map(|source| match source.pattern {
        Pattern::Greedy if source.bucket.is_none() => {
            Some((source, "greedy", "a `bucket` or another `kind`"))
        }
        Pattern::Tcp { .. } => Some((source, "tcp", "another `kind`")),
        _ => None,
    })?;
    let message = format!(
        "a {kind} source (class {}) sends as it is served, so its arrivals differ from one discipline to the next",
        quoted(&policy.classes[source.class].name)
    );
    Some(Problem::new(message, format!("for identical arrivals, give it {help}")).at(&policy.file, None))
}

pub fn run(arguments: &Arguments, json: bool) -> Result<ExitCode, Diagnostic> {
    let disciplines = disciplines(&arguments.discipline)?;
    let (policy, trace, outputs) =
        arguments.simulation.load(fairlink_policy::Policy::load(&arguments.simulation.file)?)?;
    let all_compiled: Vec<_> =
        disciplines.into_iter().map(|discipline| CompiledPolicy::new(&policy, discipline)).collect();
    output::warn(policy.warnings.iter().chain(&fairlink_sim::merged_warnings(all_compiled.iter())));
    output::warn(&feedback_warning(&policy).filter(|_| trace.is_none()));

    // The first run's progress stands for all.
    let observer = |number| ((number == 0).then(Progress::new), outputs.recording(&policy));
    let mut observers: Vec<_> = (0..all_compiled.len()).map(observer).collect();
    let mut trace = trace.map(|trace| trace.replay(&policy)).transpose()?;
    let outcomes = fairlink_sim::compare(
        &policy,
        &all_compiled,
        trace.as_mut(),
        arguments.simulation.seed,
        &mut observers,
    )?;
    let recordings = observers.into_iter().map(|(_, recording)| recording).collect();

    let reports = outputs.finish(&policy, trace.as_ref(), &all_compiled, &outcomes, recordings)?;
    match json {
        true => output::print_json(&Comparison { disciplines: &reports }),
        false => output::print(|out| Report::write_comparison(out, &reports, &policy.outline())),
    }?;
    Ok(output::status(reports.iter().all(Report::is_ok)))
}
