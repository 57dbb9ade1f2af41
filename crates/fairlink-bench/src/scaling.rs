//! How a command's time and memory grow from 10,000 to 100,000 of something.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::timing::median;

const SIZES: [usize; 2] = [10_000, 100_000];

/// A `fairlink` command to measure.
pub struct Job {
    pub name: &'static str,
    pub arguments: &'static str,
    /// The file that takes its output.
    pub result: &'static str,
    /// Text that the output must have at least once for each subscriber or flow in the input.
    pub each: &'static str,
    /// The exit status that it must have.
    pub status: i32,
}

/// The CPU seconds and the peak megabytes of one run. It is repeated so that the clock, which counts
/// hundredths of a second, sees as much work for either size.
fn measure(folder: &Path, job: &Job, size: usize) -> Result<[f64; 2]> {
    let Job { name, arguments, result, each, status } = job;
    let repeats = SIZES[1] / size;
    let script = format!(
        "for _ in $(seq {repeats}); do \"$0\" {name} {arguments} > {result}; [ $? = {status} ] || exit; done"
    );
    let mut command = Command::new("time");
    command
        .args(["-f", "%U %S %M", "-o", "usage", "sh", "-c", &script])
        .arg(std::env::current_exe()?.with_file_name("fairlink"));
    let status = command
        .current_dir(folder)
        .stderr(File::create(folder.join("errors"))?)
        .status()
        .context("install GNU time")?;
    let read = |name| std::fs::read_to_string(folder.join(name));
    ensure!(status.success() && read("errors")?.is_empty(), "{name}: {}", read("errors")?);
    ensure!(read(result)?.matches(each).count() >= size, "{name} left some out");

    let usage: Vec<f64> = read("usage")?.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
    let &[user, system, kilobytes] = usage.first_chunk().context("GNU time printed no usage")?;
    Ok([(user + system) / repeats as f64, kilobytes / 1e3])
}

pub fn compare(generate: fn(&Path, usize) -> Result<()>, jobs: &[Job]) -> Result<()> {
    let folders = [tempfile::tempdir()?, tempfile::tempdir()?];
    for (folder, size) in folders.iter().zip(SIZES) {
        generate(folder.path(), size)?;
    }

    println!("| Command | Measure | 10,000 | 100,000 | Ratio |\n|---|---|--:|--:|--:|");
    for job @ Job { name, .. } in jobs {
        let mut runs = [Vec::new(), Vec::new()];
        for size in [0, 1].repeat(7) {
            runs[size].push(measure(folders[size].path(), job, SIZES[size])?);
        }
        for (at, measure, digits) in [(0, "CPU seconds", 3), (1, "Peak MB", 0)] {
            let [small, large] = runs.each_ref().map(|runs| median(runs.iter().map(|run| run[at]).collect()));
            let ratio = large / small;
            println!("| `{name}` | {measure} | {small:.digits$} | {large:.digits$} | {ratio:.1} |");
        }
    }
    Ok(())
}
