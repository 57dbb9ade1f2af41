//! The papers' experiments, rerun.
//!
//! Each is a function that writes its scenarios as ordinary policies and traces, runs them as `sim`
//! would, and judges the paper's claims from what came out. What we choose where a paper is silent is
//! stated, and is not to be adjusted so that a claim comes true.

mod index;
mod lab;
mod policers;
mod policy_text;
mod round_robin_delays;
mod round_robin_examples;
mod running_times;
mod sessions;
mod stamps;
mod statistics;
mod theorems;

use fairlink_text::{Diagnostic, Problem};
use serde::Serialize;

pub use self::index::index;
use self::lab::Lab;
pub use self::lab::{Claim, Scenario};

const WF2Q_M: &str =
    "“WF²Q-M: Worst-case fair weighted fair queueing with maximum rate control”, by Lee, Chen and Sun";
const WF2Q_M_SHORT: &str =
    "“On maximum rate control of worst-case weighted fair queueing”, by Lee, Sun and Chen";
const ALLOCATION: &str = "“Bandwidth allocation algorithms for weighted maximum rate constrained link sharing policy”, by Lee, Chen, Ko and Liao";
const PDRR: &str = "“Pre-order Deficit Round Robin”, by Tsao and Lin";
const STAMPS: &str =
    "“A New Deterministic Traffic Model for Core-Stateless Scheduling”, by Cheng, Zhu and Ansari";

/// One figure, table or theorem of a paper.
#[derive(Serialize)]
pub struct Experiment {
    /// Its name on the command line.
    pub name: &'static str,
    /// The paper's title and authors.
    pub paper: &'static str,
    /// Where it is in the paper, and what it is about.
    pub title: &'static str,
    #[serde(skip)]
    run: fn(&mut Lab) -> Result<(), Diagnostic>,
}

const fn experiment(
    name: &'static str,
    paper: &'static str,
    title: &'static str,
    run: fn(&mut Lab) -> Result<(), Diagnostic>,
) -> Experiment {
    Experiment { name, paper, title, run }
}

/// All the experiments, paper by paper.
pub const EXPERIMENTS: &[Experiment] = &[
    experiment("wf2qm-fig3", WF2Q_M, "Fig. 3: policers against a cap", policers::figure_3),
    experiment("wf2qm-fig4-7", WF2Q_M, "Figs. 4 to 7: tags and service order", sessions::figures_4_to_7),
    experiment("wf2qm-fig16", WF2Q_M, "Fig. 16: throughput without and with a cap", sessions::figure_16),
    experiment("wf2qm-fig17", WF2Q_M, "Fig. 17: service against the fluid model", sessions::figure_17),
    experiment(
        "wf2qm-fig18",
        WF2Q_M,
        "Fig. 18: the time to find the saturated classes",
        running_times::figure_18,
    ),
    experiment("wf2qm-inequalities", WF2Q_M, "Inequalities 30 to 33, as measured", theorems::inequalities),
    experiment("wf2qm-theorem5", WF2Q_M, "Theorem 5: a counterexample", theorems::theorem_5),
    experiment("wf2qm-theorem6", WF2Q_M, "Theorem 6: a counterexample", theorems::theorem_6),
    experiment(
        "wf2qm-short-fig8",
        WF2Q_M_SHORT,
        "Fig. 8: throughput without and with a cap",
        sessions::short_figure_8,
    ),
    experiment(
        "allocation-fig7",
        ALLOCATION,
        "Fig. 7: running times, on to a million classes",
        running_times::figure_7,
    ),
    experiment("pdrr-table1", PDRR, "Table 1: quanta from rates and sizes", round_robin_examples::table_1),
    experiment(
        "pdrr-example",
        PDRR,
        "Section 3.3: a packet above its quantum",
        round_robin_examples::section_3_3,
    ),
    experiment(
        "pdrr-fig1-3",
        PDRR,
        "Figs. 1 and 3: the order within a round",
        round_robin_examples::figures_1_and_3,
    ),
    experiment(
        "pdrr-fig4",
        PDRR,
        "Fig. 4: the delays of a flow of small packets",
        round_robin_delays::figure_4,
    ),
    experiment(
        "pdrr-fig5-6",
        PDRR,
        "Figs. 5 and 6: delay against packet size",
        round_robin_delays::figures_5_and_6,
    ),
    experiment("pdrr-fig7", PDRR, "Fig. 7: delay against bit rate", round_robin_delays::figure_7),
    experiment(
        "pdrr-fig8",
        PDRR,
        "Fig. 8: delay against the number of priority queues",
        round_robin_delays::figure_8,
    ),
    experiment("stamps-fig2", STAMPS, "Fig. 2: two flows under both stampings", stamps::figure_2),
    experiment("stamps-detf", STAMPS, "Dynamic earliest time first: the delay at each router", stamps::detf),
    experiment("stamps-lag", STAMPS, "Theorem 4: the encoder's lag against its bound", stamps::encoder_lag),
    experiment("stamps-bounds", STAMPS, "The printed bounds: counterexamples", stamps::counterexamples),
];

/// The experiment with this name, or those whose names begin with it and a hyphen.
///
/// # Errors
/// If there is none.
pub fn named(name: &str) -> Result<Vec<&'static Experiment>, Problem> {
    let prefix = format!("{name}-");
    let matches = |experiment: &&Experiment| experiment.name == name || experiment.name.starts_with(&prefix);
    let found: Vec<_> = EXPERIMENTS.iter().filter(matches).collect();
    if found.is_empty() {
        let names: Vec<_> = EXPERIMENTS.iter().map(|experiment| experiment.name).collect();
        let mut problem = Problem::unknown("experiment", name, names.iter().copied());
        problem.help = format!("use wf2qm, allocation, pdrr, stamps, or one of {}", names.join(", "));
        return Err(problem);
    }
    Ok(found)
}

/// What an experiment gave.
#[derive(Serialize)]
pub struct Rerun {
    /// The experiment that was run.
    #[serde(flatten)]
    pub experiment: &'static Experiment,
    #[serde(flatten)]
    lab: Lab,
}

impl Experiment {
    /// Runs the experiment.
    ///
    /// # Errors
    /// If a built-in scenario is not valid.
    pub fn rerun(&'static self) -> Result<Rerun, Diagnostic> {
        let mut lab = Lab::default();
        (self.run)(&mut lab)?;
        Ok(Rerun { experiment: self, lab })
    }
}

impl Rerun {
    /// The paper's claims, with their verdicts.
    pub fn claims(&self) -> &[Claim] {
        &self.lab.claims
    }

    /// The policies and traces that were run.
    pub fn scenarios(&self) -> &[Scenario] {
        &self.lab.scenarios
    }

    /// Each chart as an SVG file.
    pub fn charts(&self) -> impl Iterator<Item = String> {
        self.lab.charts.iter().map(crate::chart::Chart::svg)
    }

    /// Whether every run passed the audit of its discipline's own bounds, whatever the paper says of it.
    pub fn audit_ok(&self) -> bool {
        self.lab.broken_promises == 0
    }
}
