//! What `sim` and `compare` share: the traffic going in, and the page and the series coming out.

use std::path::PathBuf;

use fairlink::Discipline;
use fairlink_policy::{CompiledPolicy, Policy, discipline_named};
use fairlink_sim::page::{Run, page};
use fairlink_sim::record::{Log, Series};
use fairlink_sim::report::Report;
use fairlink_sim::{Outcome, Trace, TraceFile};
use fairlink_text::{Diagnostic, Problem, quoted, units};

use crate::atomic_file::{AtomicFile, Files};
use crate::{csv, output};

#[derive(clap::Args)]
#[group(id = "simulation")]
pub struct Arguments {
    /// The policy; for `sim`, it may be a network
    pub file: PathBuf,

    /// Replay a pcap, pcapng or CSV (time,class,size) file in place of the sources; it may be
    /// gzipped, and - is standard input
    #[arg(long, value_name = "FILE")]
    pub trace: Option<PathBuf>,

    /// Seed the random sources
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,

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

/// The names of the disciplines, for a flag's help.
pub fn discipline_help(text: &str) -> String {
    let names: Vec<_> = Discipline::ALL.iter().map(|discipline| discipline.name()).collect();
    format!("{text}: {}", names.join(", "))
}

pub fn discipline(flag: &str, name: &str) -> Result<Discipline, Diagnostic> {
    discipline_named(name).map_err(|problem| problem.at(flag, None))
}

/// What one run keeps: the page's series and log, and the series of the CSV file.
pub type Recording = (Option<(Series, Log)>, Option<Series>);

/// The files that have been asked for, begun before the run so that a bad path costs no time.
pub struct Outputs {
    pub files: Files,
    /// Once the run has written it.
    pub packets: Option<AtomicFile>,
    page: Option<AtomicFile>,
    series: Option<AtomicFile>,
    interval: Option<u64>,
    seed: u64,
}

impl Arguments {
    pub fn load(&self, mut policy: Policy) -> Result<(Policy, Option<TraceFile>, Outputs), Diagnostic> {
        let interval = |text: &str| match units::duration(text)?.as_nanos() {
            0 => Err(Problem::new(format!("{} is too short", quoted(text)), "give at least 1ns")),
            nanos => Ok(nanos.min(i64::MAX as u128) as u64),
        };
        let interval =
            self.interval.as_deref().map(interval).transpose().map_err(|it| it.at("--interval", None))?;
        let trace = self.trace.as_deref().map(TraceFile::open).transpose()?;
        if trace.is_none() && policy.sources.is_empty() {
            return Err(Problem::new("there is no traffic to simulate", "add a [[source]], or give --trace")
                .at(&policy.file, None));
        }
        if trace.is_none() {
            fairlink_sim::check_limits(&policy)?;
        }
        if trace.as_ref().is_some_and(TraceFile::is_capture) {
            policy.ensure_default();
        }
        let mut files = Files::reading([self.file.as_path()].into_iter().chain(self.trace.as_deref()));
        let page = files.create("--report", self.report.as_deref())?;
        let series = files.create("--series", self.series.as_deref())?;
        Ok((policy, trace, Outputs { files, packets: None, page, series, interval, seed: self.seed }))
    }
}

impl Outputs {
    pub fn recording(&self, policy: &Policy) -> Recording {
        let for_page = self.page.as_ref().map(|_| (Series::new(policy, None), Log::default()));
        (for_page, self.series.as_ref().map(|_| Series::new(policy, self.interval)))
    }

    /// Writes the files, says what was odd about the traffic, and gives each run's report.
    pub fn finish<'a>(
        mut self,
        policy: &'a Policy,
        trace: Option<&Trace<'_>>,
        all_compiled: &[CompiledPolicy],
        outcomes: &[Outcome],
        recordings: Vec<Recording>,
    ) -> Result<Vec<Report<'a>>, Diagnostic> {
        output::warn(&trace.map(Trace::warnings).unwrap_or_default());
        output::warn(&outcomes.iter().find_map(|outcome| oversize(policy, outcome)));
        let (seed, unmatched) = (trace.is_none().then_some(self.seed), trace.and_then(Trace::unmatched));
        let report = |(compiled, outcome): (&CompiledPolicy, _)| {
            Report::new(policy, compiled.discipline, seed, unmatched, outcome)
        };
        let reports: Vec<_> = all_compiled.iter().zip(outcomes).map(report).collect();

        let (mut for_page, mut series): (Vec<_>, Vec<_>) = recordings.into_iter().unzip();
        if let Some(file) = &mut self.series {
            series.iter().flatten().try_for_each(Series::check)?;
            Series::align(&mut series.iter_mut().flatten().collect::<Vec<_>>());
            csv::write_series(
                file,
                policy,
                all_compiled.iter().map(|compiled| compiled.discipline).zip(series.iter().flatten()),
            );
        }
        if let Some(file) = &mut self.page {
            Series::align(&mut for_page.iter_mut().flatten().map(|(series, _)| series).collect::<Vec<_>>());
            let runs = all_compiled.iter().zip(outcomes).zip(&reports).zip(for_page.iter().flatten());
            let runs = runs.map(|(((compiled, outcome), report), (series, log))| Run {
                compiled,
                outcome,
                report,
                series,
                log,
            });
            write!(file, "{}", page(policy, &runs.collect::<Vec<_>>()));
        }
        AtomicFile::finish_all([self.packets, self.series, self.page])?;
        Ok(reports)
    }
}

/// A warning of the largest packet that was above its class's `max_packet`.
fn oversize(policy: &Policy, outcome: &Outcome) -> Option<Diagnostic> {
    let sizes = policy
        .classes
        .iter()
        .zip(&outcome.findings.classes)
        .map(|(class, found)| (found.largest_packet, class));
    let (largest, class) =
        sizes.filter(|(seen, class)| *seen > class.max_packet).max_by_key(|&(seen, _)| seen)?;
    let message = format!(
        "a packet of {largest} B is larger than max_packet, {} B (class {}); the audit's bounds use its size",
        class.max_packet,
        quoted(&class.name)
    );
    let help = "raise `max_packet`, or capture with segmentation and receive offloads off";
    Some(Problem::new(message, help).at(&policy.file, None))
}
