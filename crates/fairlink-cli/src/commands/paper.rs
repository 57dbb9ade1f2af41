//! `fairlink paper`: reruns the papers' experiments, and saves their charts and scenarios.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use fairlink_sim::paper::{self, EXPERIMENTS, Experiment, Rerun, Scenario};
use fairlink_text::{Diagnostic, Problem, Table};
use indicatif::ProgressBar;
use serde::Serialize;

use crate::atomic_file::AtomicFile;
use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    /// One experiment, or those of one paper: wf2qm, allocation or pdrr [default: all]
    name: Option<String>,

    /// The folder for index.html, the charts, and the scenarios, which you can edit and run with `sim`
    #[arg(long, value_name = "DIR", default_value = "fairlink-paper")]
    out: PathBuf,

    /// List the experiments, and run nothing
    #[arg(long)]
    list: bool,
}

#[derive(Serialize)]
struct Report<'a, T> {
    experiments: &'a [T],
}

fn create_folder(path: &Path) -> Result<(), Diagnostic> {
    std::fs::create_dir_all(path).map_err(|error| output::unwritable(&path.display().to_string(), &error))
}

/// Writes a scenario to `path`. A file that is there already may hold the user's edits, so it is left alone.
fn save_scenario(scenario: &Scenario, path: &Path) -> Result<(), Diagnostic> {
    if !path.exists() {
        return AtomicFile::create(path)?.commit_with(&scenario.text);
    }
    let is_unchanged = path.is_file() && std::fs::read(path).is_ok_and(|old| old == scenario.text.as_bytes());
    if !is_unchanged {
        let message =
            "it differs from the built-in scenario, which was run in its place; it was left as it is";
        let help = "run it with `fairlink sim`, or delete it to get the built-in one";
        output::warn([&Problem::new(message, help).at(&path.display().to_string(), None)]);
    }
    Ok(())
}

/// Writes an experiment's scenarios and charts to a folder of its own in `out`.
fn save(rerun: &Rerun, out: &Path) -> Result<(), Diagnostic> {
    let folder = out.join(rerun.experiment.name);
    create_folder(&folder)?;
    for scenario in rerun.scenarios() {
        save_scenario(scenario, &folder.join(&scenario.file))?;
    }
    for (number, svg) in (1..).zip(rerun.charts()) {
        AtomicFile::create(&folder.join(format!("chart-{number}.svg")))?.commit_with(&svg)?;
    }
    Ok(())
}

fn list(experiments: &[&Experiment], json: bool) -> Result<(), Diagnostic> {
    let mut table = Table::new(&["name", "experiment"]).ending_in_words();
    for experiment in experiments {
        table.row([experiment.name.to_owned(), experiment.title.to_owned()]);
    }
    output::print_report(json, &Report { experiments }, |out| table.write(out))
}

/// Runs the experiments in turn, with a progress bar.
fn rerun_all(experiments: &[&'static Experiment]) -> Result<Vec<Rerun>, Diagnostic> {
    let bar = ProgressBar::new(experiments.len() as u64);
    let reruns = bar.wrap_iter(experiments.iter()).map(|experiment| experiment.rerun()).collect();
    bar.finish_and_clear();
    reruns
}

pub fn run(arguments: &Arguments, json: bool) -> Result<ExitCode, Diagnostic> {
    let experiments = match &arguments.name {
        Some(name) => paper::named(name).map_err(|problem| problem.at("paper", None))?,
        None => EXPERIMENTS.iter().collect(),
    };
    if arguments.list {
        list(&experiments, json)?;
        return Ok(ExitCode::SUCCESS);
    }

    // The page is opened before the experiments run, so that a bad folder fails at once.
    create_folder(&arguments.out)?;
    let index = arguments.out.join("index.html");
    let page = AtomicFile::create(&index)?;
    let reruns = rerun_all(&experiments)?;
    for rerun in &reruns {
        save(rerun, &arguments.out)?;
    }
    page.commit_with(&paper::index(&reruns))?;
    output::print_report(json, &Report { experiments: &reruns }, |out| write(out, &reruns, &index))?;
    Ok(output::exit_code(reruns.iter().all(Rerun::audit_ok)))
}

fn write(out: &mut dyn Write, reruns: &[Rerun], index: &Path) -> io::Result<()> {
    for rerun in reruns {
        writeln!(out, "{}  {}", rerun.experiment.name, rerun.experiment.title)?;
        for claim in rerun.claims() {
            let verdict = if claim.reproduced { "reproduced" } else { "NOT reproduced" };
            writeln!(out, "  {verdict:14}  {}\n  {:14}  {}", claim.claim, "", claim.measured)?;
        }
        if !rerun.audit_ok() {
            writeln!(out, "  A run broke one of Fairlink's own promises.")?;
        }
        writeln!(out)?;
    }
    let claims = || reruns.iter().flat_map(Rerun::claims);
    let reproduced = claims().filter(|claim| claim.reproduced).count();
    writeln!(
        out,
        "Claims reproduced: {reproduced} of {}. The charts, and what we chose, are in {}",
        claims().count(),
        index.display()
    )
}
