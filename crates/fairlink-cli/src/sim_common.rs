//! What `sim` and `compare` share: their common flags, and the files coming out.

use std::path::PathBuf;

use fairlink_policy::{CompiledPolicy, Policy};
use fairlink_sim::page::{Run, page};
use fairlink_sim::record::{Log, Series};
use fairlink_sim::report::Report;
use fairlink_sim::{Observer, Outcome};
use fairlink_text::{Diagnostic, Problem, quoted, units};

use crate::atomic_file::AtomicFile;
use crate::csv::{self, PacketFile};
use crate::files_in_use::FilesInUse;
use crate::progress::Progress;
use crate::sim_input::{self, Input, Opened};
use crate::{flags, output, policy_file};

#[derive(clap::Args)]
#[group(id = "simulation")]
pub struct Arguments {
    /// The policy; for `sim`, it may be a network
    pub file: PathBuf,

    #[command(flatten)]
    pub direction: policy_file::Direction,

    #[command(flatten)]
    pub input: sim_input::Arguments,

    /// Write a page of charts, which works offline
    #[arg(long, value_name = "OUT.html")]
    pub report: Option<PathBuf>,

    /// Write each leaf's traffic, interval by interval
    #[arg(long, value_name = "OUT.csv")]
    pub series: Option<PathBuf>,

    /// The length of those intervals, such as 100ms [default: one that suits the run]
    #[arg(long, value_name = "TIME", requires = "series")]
    interval: Option<String>,
}

/// All that a run on one link needs, checked and opened.
pub struct Setup {
    pub policy: Policy,
    pub input: Opened,
    pub outputs: Outputs,
}

/// The result files that were asked for. They are opened before the run, so that a bad path fails at once.
pub struct Outputs {
    pub files: FilesInUse,
    page: Option<AtomicFile>,
    series: Option<AtomicFile>,
    /// The width of the series' intervals in nanoseconds, if `--interval` gives one.
    interval: Option<u64>,
}

/// The observers of one run. Each is there only if its output is wanted.
#[derive(Default)]
pub struct Observers {
    pub progress: Option<Progress>,
    pub packets: Option<PacketFile>,
    page_series: Option<Series>,
    page_log: Option<Log>,
    /// Kept apart from the page's series, since `--interval` applies only to the CSV file.
    csv_series: Option<Series>,
}

impl Observers {
    /// One observer that passes each event to all of these.
    pub fn combined(&mut self) -> impl Observer + Send {
        let page = self.page_series.as_mut().zip(self.page_log.as_mut());
        // Most runs record nothing, and then take one test for each event.
        let records = page.is_some() || self.csv_series.is_some() || self.packets.is_some();
        let recordings = (self.packets.as_mut(), (page, self.csv_series.as_mut()));
        (self.progress.as_mut(), records.then_some(recordings))
    }
}

fn parse_interval(text: &str) -> Result<u64, Problem> {
    match units::duration(text)?.as_nanos() {
        0 => Err(Problem::new(format!("{} is too short", quoted(text)), "give at least 1ns")),
        nanos => Ok(nanos.min(i64::MAX as u128) as u64),
    }
}

impl Arguments {
    /// Checks that there is traffic for `policy`, and opens the trace and the result files.
    pub fn set_up(&self, mut policy: Policy) -> Result<Setup, Diagnostic> {
        let interval = flags::parse_optional("--interval", self.interval.as_deref(), parse_interval)?;
        let input = self.input.open(&mut policy)?;
        let mut files =
            FilesInUse::reading([self.file.as_path()].into_iter().chain(self.input.trace.as_deref()));
        let page = files.create("--report", self.report.as_deref())?;
        let series = files.create("--series", self.series.as_deref())?;
        let outputs = Outputs { files, page, series, interval };
        Ok(Setup { policy, input, outputs })
    }
}

impl Outputs {
    /// The observers that one run needs for the page and the series.
    pub fn observers(&self, policy: &Policy) -> Observers {
        let mut observers = Observers::default();
        if self.page.is_some() {
            observers.page_series = Some(Series::new(policy, None));
            observers.page_log = Some(Log::default());
        }
        if self.series.is_some() {
            observers.csv_series = Some(Series::new(policy, self.interval));
        }
        observers
    }

    /// Prints the warnings about the traffic, writes and commits the files, and returns each run's report.
    ///
    /// `variants`, `outcomes` and `observers` each have one entry for each run, in the same order.
    pub fn finish<'a>(
        mut self,
        policy: &'a Policy,
        input: &Input<'_>,
        variants: &[CompiledPolicy],
        outcomes: &[Outcome],
        mut observers: Vec<Observers>,
    ) -> Result<Vec<Report<'a>>, Diagnostic> {
        // Clears the progress bar, so that no warning is printed over it.
        for run in &mut observers {
            run.progress = None;
        }
        output::warn(&input.warnings(policy, outcomes));

        let mut reports = Vec::new();
        for (compiled, outcome) in variants.iter().zip(outcomes) {
            reports.push(Report::new(policy, compiled.discipline, input.origin(), outcome));
        }

        if let Some(file) = &mut self.series {
            let mut all: Vec<_> = observers.iter_mut().filter_map(|run| run.csv_series.as_mut()).collect();
            for series in &all {
                series.check()?;
            }
            Series::align(&mut all);
            csv::write_series_header(file);
            for (compiled, series) in variants.iter().zip(all) {
                csv::write_series(file, policy, compiled.discipline, series);
            }
        }
        if let Some(file) = &mut self.page {
            let mut all: Vec<_> = observers.iter_mut().filter_map(|run| run.page_series.as_mut()).collect();
            Series::align(&mut all);
            let mut runs = Vec::new();
            for (index, run) in observers.iter().enumerate() {
                if let Observers { page_series: Some(series), page_log: Some(log), .. } = run {
                    runs.push(Run {
                        compiled: &variants[index],
                        outcome: &outcomes[index],
                        report: &reports[index],
                        series,
                        log,
                    });
                }
            }
            write!(file, "{}", page(policy, &runs));
        }

        let packets = observers.into_iter().filter_map(|run| run.packets).map(PacketFile::into_file);
        AtomicFile::commit_all(packets.chain(self.series).chain(self.page))?;
        Ok(reports)
    }
}
