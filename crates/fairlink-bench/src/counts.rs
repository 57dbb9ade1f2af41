//! The instructions and the mispredicted branches of a packet, as Valgrind's Cachegrind counts them. Unlike times, they do
//! not depend on what else the machine does.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use fairlink::Discipline::{self, Fifo, Pdrr, Wf2qMFast, Wf2qMPlus};

use crate::bursts::in_bursts;
use crate::load::{Load, Ours, PACKETS_PER_PASS};

/// The argument with which this program runs itself under Cachegrind.
pub const INSIDE: &str = "--counted";

const CLASSES: u64 = 1024;

/// `wf2q-m-fast` mispredicts about half a branch for a packet, and nearly two if its conditional moves become branches.
const MOST_MISPREDICTED: f64 = 1.0;

/// Sets up the load, and runs it if `arguments` has anything after the discipline's name.
pub fn inside(arguments: &[String]) -> Result<()> {
    let (name, rest) = arguments.split_first().context("no discipline was named")?;
    let &discipline = Discipline::ALL.iter().find(|it| it.name() == name).context("no such discipline")?;
    let load = Load::new(CLASSES, discipline.honours_caps());
    let mut ours = Ours::new(&load, discipline)?;
    if !rest.is_empty() {
        load.verify(name, &ours.pass(in_bursts)?)?;
    }
    Ok(())
}

/// The instructions and the mispredictions of one run of [`inside`].
fn count(arguments: &[&str]) -> Result<[f64; 2]> {
    let file = tempfile::NamedTempFile::new()?;
    let output = Command::new("valgrind")
        .args(["--tool=cachegrind", "--cache-sim=no", "--branch-sim=yes"])
        .arg(format!("--cachegrind-out-file={}", file.path().display()))
        .arg(std::env::current_exe()?)
        .arg(INSIDE)
        .args(arguments)
        .output()
        .context("install valgrind")?;
    ensure!(output.status.success(), "valgrind failed: {}", String::from_utf8_lossy(&output.stderr));
    let text = std::fs::read_to_string(file)?;
    let summary = text.lines().find_map(|line| line.strip_prefix("summary:")).context("no summary")?;
    let totals: Vec<f64> = summary.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
    let &[instructions, _, conditional, _, indirect] = totals.first_chunk().context("too few totals")?;
    Ok([instructions, conditional + indirect])
}

pub fn run() -> Result<()> {
    println!("| 1,024 classes, in bursts | Instructions | Mispredicted branches |\n|---|--:|--:|");
    for discipline in [Wf2qMFast, Wf2qMPlus, Pdrr, Fifo] {
        let set_up = count(&[discipline.name()])?;
        let whole = count(&[discipline.name(), "run"])?;
        let [instructions, mispredicted] =
            [0, 1].map(|at| (whole[at] - set_up[at]) / PACKETS_PER_PASS as f64);
        println!("| `{discipline}` | {instructions:.0} | {mispredicted:.2} |");
        ensure!(
            discipline != Wf2qMFast || mispredicted <= MOST_MISPREDICTED,
            "the compiler has made branches of {discipline}'s conditional moves"
        );
    }
    Ok(())
}
