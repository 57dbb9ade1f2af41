//! `fairlink paper`

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use fairlink_sim::paper::{self, EXPERIMENTS, Rerun};
use fairlink_text::Table;
use fairlink_text::{Diagnostic, Problem};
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

/// A scenario that is there already and differs is the user's work, and is left alone.
fn save(rerun: &Rerun, out: &Path) -> Result<(), Diagnostic> {
    let folder = out.join(rerun.experiment.name);
    create_folder(&folder)?;
    for scenario in rerun.scenarios() {
        let path = folder.join(&scenario.file);
        if !path.exists() {
            AtomicFile::create(&path)?.finish_with(&scenario.text)?;
        } else if !path.is_file() || !std::fs::read(&path).is_ok_and(|old| old == scenario.text.as_bytes()) {
            let message =
                "it differs from the built-in scenario, which was run in its place; it was left as it is";
            let problem =
                Problem::new(message, "run it with `fairlink sim`, or delete it to get the built-in one");
            output::warn([&problem.at(&path.display().to_string(), None)]);
        }
    }
    (1..).zip(rerun.charts()).try_for_each(|(number, svg)| {
        AtomicFile::create(&folder.join(format!("chart-{number}.svg")))?.finish_with(&svg)
    })
}

pub fn run(arguments: &Arguments, json: bool) -> Result<ExitCode, Diagnostic> {
    let experiments = match &arguments.name {
        Some(name) => paper::named(name).map_err(|problem| problem.at("paper", None))?,
        None => EXPERIMENTS.iter().collect(),
    };
    if arguments.list {
        let mut table = Table::new(&["name", "experiment"]).ending_in_words();
        experiments.iter().for_each(|it| table.row([it.name, it.title].map(str::to_owned)));
        if json {
            output::print_json(&Report { experiments: &experiments })
        } else {
            output::print(|out| table.write(out))
        }?;
        return Ok(ExitCode::SUCCESS);
    }

    create_folder(&arguments.out)?;
    let index = arguments.out.join("index.html");
    let (page, bar) = (AtomicFile::create(&index)?, ProgressBar::new(experiments.len() as u64));
    let reruns = bar.wrap_iter(experiments.iter()).map(|it| it.rerun()).collect::<Result<Vec<_>, _>>();
    bar.finish_and_clear();
    let reruns = reruns?;
    reruns.iter().try_for_each(|rerun| save(rerun, &arguments.out))?;
    page.finish_with(&paper::index(&reruns))?;
    if json {
        output::print_json(&Report { experiments: &reruns })
    } else {
        output::print(|out| write(out, &reruns, &index))
    }?;
    Ok(output::status(reruns.iter().all(Rerun::audit_ok)))
}

fn write(out: &mut dyn Write, reruns: &[Rerun], index: &Path) -> io::Result<()> {
    for rerun in reruns {
        writeln!(out, "{}  {}", rerun.experiment.name, rerun.experiment.title)?;
        for claim in rerun.claims() {
            let verdict = if claim.reproduced { "reproduced" } else { "NOT reproduced" };
            writeln!(out, "  {verdict:14}  {}\n  {:14}  {}", claim.claim, "", claim.measured)?;
        }
        writeln!(
            out,
            "{}",
            if rerun.audit_ok() { "" } else { "  A run broke one of Fairlink's own promises.\n" }
        )?;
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
