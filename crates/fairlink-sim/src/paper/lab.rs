//! Where an experiment runs its scenarios and writes down what it finds.

use std::io::Cursor;

use fairlink::Discipline;
use fairlink_policy::{CompiledPolicy, Policy};
use fairlink_text::Diagnostic;
use serde::Serialize;

use crate::chart::Chart;
use crate::page::Run;
use crate::record::fluid::{Service, finishes};
use crate::record::{Log, Series};
use crate::report::Report;
use crate::{Outcome, Sources, TraceFile, run};
use fairlink_text::Table;

/// Something that a paper says, and what we found.
#[derive(Serialize)]
pub struct Claim {
    /// In our words, with how it is judged where the paper is vague.
    pub claim: String,
    /// Our figure.
    pub measured: String,
    /// The verdict.
    pub reproduced: bool,
}

/// A policy or a trace, as a user could have written it.
#[derive(Serialize)]
pub struct Scenario {
    /// Its file's name, which is unique in the experiment.
    pub file: String,
    /// Its contents.
    #[serde(skip)]
    pub text: String,
}

#[derive(Default, Serialize)]
pub(super) struct Lab {
    pub claims: Vec<Claim>,
    /// What the paper leaves out.
    pub chosen: Vec<&'static str>,
    pub remarks: Vec<String>,
    pub scenarios: Vec<Scenario>,
    pub broken_promises: usize,
    #[serde(skip)]
    pub charts: Vec<Chart>,
    #[serde(skip)]
    pub tables: Vec<Table>,
}

/// A policy, and perhaps a trace for it.
pub(super) struct Setup {
    pub policy: Policy,
    trace: Option<String>,
}

/// Nanoseconds, a class's name, and a size.
pub(super) type Arrival = (u64, String, u32);

/// A run, with all that was kept of it.
pub(super) struct Trial<'a> {
    pub policy: &'a Policy,
    pub compiled: CompiledPolicy,
    pub outcome: Outcome,
    pub report: Report<'a>,
    pub series: Series,
    pub log: Log,
}

impl Lab {
    pub fn claim(&mut self, claim: impl Into<String>, measured: String, reproduced: bool) {
        self.claims.push(Claim { claim: claim.into(), measured, reproduced });
    }

    /// With no `arrivals`, the policy has sources.
    pub fn setup(&mut self, name: &str, policy: &str, arrivals: &[Arrival]) -> Result<Setup, Diagnostic> {
        let row = |(time, class, size): &Arrival| format!("{},{class},{size}\n", *time as f64 / 1e9);
        let trace = (!arrivals.is_empty())
            .then(|| "time,class,size\n".to_owned() + &arrivals.iter().map(row).collect::<String>());
        let flag = if trace.is_some() { format!(" --trace {name}.csv") } else { String::new() };
        let (file, text) = (
            format!("{name}.toml"),
            format!("# fairlink sim {name}.toml{flag} --report {name}.html\n\n{policy}"),
        );
        let policy = Policy::parse(&file, &text)?;
        self.scenarios.push(Scenario { file, text });
        self.scenarios.extend(trace.clone().map(|text| Scenario { file: format!("{name}.csv"), text }));
        Ok(Setup { policy, trace })
    }

    pub fn run<'a>(&mut self, setup: &'a Setup, discipline: Discipline) -> Result<Trial<'a>, Diagnostic> {
        self.run_seeded(setup, discipline, 1)
    }

    pub fn run_seeded<'a>(
        &mut self,
        setup: &'a Setup,
        discipline: Discipline,
        seed: u64,
    ) -> Result<Trial<'a>, Diagnostic> {
        let (policy, compiled) = (&setup.policy, CompiledPolicy::new(&setup.policy, discipline));
        let mut kept = (Series::new(policy, None), Log::default());
        let outcome = match setup.trace.clone() {
            Some(text) => {
                let mut trace =
                    TraceFile::from_reader("the trace", Cursor::new(text), None)?.replay(policy)?;
                run(policy, &compiled, &compiled, &mut trace, &mut kept)
            }
            None => run(policy, &compiled, &compiled, &mut Sources::new(policy, seed), &mut kept),
        }?;
        self.broken_promises += outcome.findings.broken();
        let report = Report::new(policy, discipline, None, None, &outcome);
        Ok(Trial { policy, compiled, outcome, report, series: kept.0, log: kept.1 })
    }
}

impl Trial<'_> {
    pub fn as_run(&self) -> Run<'_> {
        Run {
            compiled: &self.compiled,
            outcome: &self.outcome,
            report: &self.report,
            series: &self.series,
            log: &self.log,
        }
    }

    pub fn all_classes(&self) -> Vec<usize> {
        (0..self.policy.classes.len()).collect()
    }

    /// Of every class.
    pub fn service(&self) -> Service {
        Service::new(self.policy, &self.compiled, &self.log, &self.all_classes())
    }

    /// When the fluid model finishes each packet of the log.
    pub fn fluid_finishes(&self) -> Vec<u64> {
        finishes(self.policy, &self.compiled, &self.log).unwrap_or_default()
    }

    /// The first packets' classes, as the numbers that end their names.
    pub fn order(&self, count: usize) -> String {
        let name = |class: u32| {
            self.policy.classes[class as usize].name.trim_start_matches(|it: char| !it.is_ascii_digit())
        };
        self.log.sent.iter().take(count).map(|sent| name(sent.packet.class)).collect::<Vec<_>>().join(" ")
    }
}

/// A `[link]` table. `more` is further lines, here and below.
pub(super) fn link(rate: &str, discipline: Discipline, max_packet: u32, more: &str) -> String {
    format!("[link]\nrate = \"{rate}\"\ndiscipline = \"{discipline}\"\nmax_packet = {max_packet}\n{more}")
}

pub(super) fn class(name: &str, weight: f64, more: &str) -> String {
    format!("\n[[class]]\nname = \"{name}\"\nweight = {weight}\n{more}")
}

pub(super) fn source(class: &str, kind: &str, more: &str) -> String {
    format!("\n[[source]]\nclass = \"{class}\"\nkind = \"{kind}\"\n{more}")
}

/// A line with a value in quotes.
pub(super) fn key(key: &str, value: impl std::fmt::Display) -> String {
    format!("{key} = \"{value}\"\n")
}

pub(super) fn greatest(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(f64::NEG_INFINITY, f64::max)
}

pub(super) fn least(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(f64::INFINITY, f64::min)
}

pub(super) fn list(values: impl IntoIterator<Item = f64>, show: impl Fn(f64) -> String) -> String {
    values.into_iter().map(show).collect::<Vec<_>>().join(", ")
}
