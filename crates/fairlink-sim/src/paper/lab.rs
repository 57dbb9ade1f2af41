//! Where an experiment runs its scenarios and writes down what it finds.

use std::io::Cursor;

use fairlink::Discipline;
use fairlink_policy::{CompiledPolicy, Policy};
use fairlink_text::{Diagnostic, Table};
use serde::Serialize;

use crate::chart::Chart;
use crate::page::Run;
use crate::record::fluid::{Service, finishes};
use crate::record::{Log, Series};
use crate::report::Report;
use crate::{Outcome, Sources, TraceFile, run};

/// Something that a paper says, and what we found.
#[derive(Serialize)]
pub struct Claim {
    /// The claim in our words, with how it is judged where the paper is vague.
    pub claim: String,
    /// What we measured.
    pub measured: String,
    /// Whether the measurement bears the claim out.
    pub reproduced: bool,
}

/// A policy or a trace, as a user could have written it.
#[derive(Serialize)]
pub struct Scenario {
    /// The file's name, which is unique in the experiment.
    pub file: String,
    /// The file's contents.
    #[serde(skip)]
    pub text: String,
}

/// Runs an experiment's scenarios, and collects its results. The names of the fields are keys of the JSON.
#[derive(Default, Serialize)]
pub(super) struct Lab {
    pub claims: Vec<Claim>,
    /// What we chose where the paper does not say.
    pub chosen: Vec<&'static str>,
    pub remarks: Vec<String>,
    pub scenarios: Vec<Scenario>,
    /// How many checks of the audit failed, over all runs.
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

/// A row of a trace.
pub(super) struct Arrival {
    pub nanos: u64,
    pub class: String,
    pub size: u32,
}

/// One run of a [`Setup`] under one discipline. It owns what a page's [`Run`] borrows.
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

    /// Parses a policy, and keeps it as the scenario `name`. Its traffic is `arrivals`, or its own sources if there are none.
    pub fn setup(&mut self, name: &str, policy: &str, arrivals: &[Arrival]) -> Result<Setup, Diagnostic> {
        let flag = if arrivals.is_empty() { String::new() } else { format!(" --trace {name}.csv") };
        let file = format!("{name}.toml");
        let text = format!("# fairlink sim {file}{flag} --report {name}.html\n\n{policy}");
        let policy = Policy::parse(&file, &text)?;
        self.scenarios.push(Scenario { file, text });
        if arrivals.is_empty() {
            return Ok(Setup { policy, trace: None });
        }

        let mut trace = "time,class,size\n".to_owned();
        for Arrival { nanos, class, size } in arrivals {
            trace += &format!("{},{class},{size}\n", *nanos as f64 / 1e9);
        }
        self.scenarios.push(Scenario { file: format!("{name}.csv"), text: trace.clone() });
        Ok(Setup { policy, trace: Some(trace) })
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
        let policy = &setup.policy;
        let compiled = CompiledPolicy::new(policy, discipline);
        let mut series = Series::new(policy, None);
        let mut log = Log::default();
        let mut observer = (&mut series, &mut log);
        let outcome = match setup.trace.clone() {
            Some(text) => {
                let mut trace =
                    TraceFile::from_reader("the trace", Cursor::new(text), None)?.replay(policy)?;
                run(policy, &compiled, &compiled, &mut trace, &mut observer)
            }
            None => run(policy, &compiled, &compiled, &mut Sources::new(policy, seed), &mut observer),
        }?;
        self.broken_promises += outcome.findings.broken();
        let report = Report::new(policy, discipline, crate::report::Origin::default(), &outcome);
        Ok(Trial { policy, compiled, outcome, report, series, log })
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

    /// Every class's service, beside the fluid model's.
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
            self.policy.classes[class as usize]
                .name
                .trim_start_matches(|letter: char| !letter.is_ascii_digit())
        };
        self.log.sent.iter().take(count).map(|sent| name(sent.packet.class)).collect::<Vec<_>>().join(" ")
    }
}
