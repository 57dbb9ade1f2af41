//! The page of `sim --report` and `compare --report`.
//!
//! Its size is bounded: charts and rows are for a choice of the classes, and lines have a few
//! hundred points at most.

pub(crate) mod charts;
pub(crate) mod html;

use std::cmp::Reverse;

use fairlink_policy::{CompiledPolicy, Policy};
use maud::{Markup, html};

use crate::chart::Chart;
use crate::record::fluid::Service;
use crate::record::{Log, Series};
use crate::report::text::{LATENESS_NOTE, PROMISED_NOTE, drops_table, side_by_side, sources_table};
use crate::report::{Class, Report};
use crate::{Outcome, merged_warnings};
use fairlink_text::show;

/// The most classes that have charts of their own, and that have rows.
const CHARTED: usize = 12;
const LISTED: usize = 100;

/// A run, with all that was kept of it.
pub struct Run<'a> {
    /// What ran.
    pub compiled: &'a CompiledPolicy,
    /// What it gave.
    pub outcome: &'a Outcome,
    /// The same, in the units of the page.
    pub report: &'a Report<'a>,
    /// With those of the other runs [aligned](Series::align).
    pub series: &'a Series,
    /// Its beginning.
    pub log: &'a Log,
}

/// All classes, those most worth a look first: any with a broken promise, and then in turn those
/// that sent most, waited longest and lost most.
fn by_interest(policy: &Policy, runs: &[Run<'_>]) -> Vec<usize> {
    let ranked = |measure: fn(&Class<'_>) -> u64| {
        let worst = |class: usize| runs.iter().map(|run| measure(&run.report.classes[class])).max();
        let mut classes: Vec<usize> =
            (0..policy.classes.len()).filter(|&class| worst(class) > Some(0)).collect();
        classes.sort_by_cached_key(|&class| Reverse(worst(class)));
        classes
    };
    let broken = ranked(|class| (!class.is_ok()).into());
    let lists = [
        ranked(|class| class.traffic.sent_bytes),
        ranked(|class| class.traffic.max_delay_s.unwrap_or(0.0).to_bits()),
        ranked(|class| class.traffic.loss.to_bits()),
    ];
    let all = 0..policy.classes.len();
    let in_turn = all.clone().flat_map(|rank| lists.iter().filter_map(move |list| list.get(rank).copied()));
    let mut seen = vec![false; policy.classes.len()];
    broken
        .into_iter()
        .chain(in_turn)
        .chain(all)
        .filter(|&class| !std::mem::replace(&mut seen[class], true))
        .collect()
}

struct Page<'a> {
    policy: &'a Policy,
    runs: &'a [Run<'a>],
    /// In the order of the outline, like the next two.
    rows: Vec<(usize, usize)>,
    charted: Vec<usize>,
    leaves: Vec<usize>,
}

/// One file, for one run or for several on the same traffic.
pub fn page(policy: &Policy, runs: &[Run<'_>]) -> String {
    let (ranked, outline) = (by_interest(policy, runs), policy.outline());
    let choose = |most: usize, fits: &dyn Fn(usize) -> bool| -> Vec<(usize, usize)> {
        let chosen: Vec<usize> = ranked.iter().copied().filter(|&class| fits(class)).take(most).collect();
        outline.iter().copied().filter(|(class, _)| chosen.contains(class)).collect()
    };
    let is_busy = |class: usize| runs[0].report.classes[class].traffic.offered_packets > 0;
    let [charted, leaves] =
        [choose(CHARTED, &is_busy), choose(CHARTED, &|it| is_busy(it) && policy.classes[it].is_leaf())]
            .map(|rows| rows.into_iter().map(|(class, _)| class).collect());
    let page = Page { policy, runs, rows: choose(LISTED, &|_| true), charted, leaves };

    let sections = [
        ("results", "Results", page.results()),
        ("throughput", "Throughput", page.throughput()),
        ("delay", "Delay", page.delay()),
        ("fluid", "Service against the fluid model", page.service()),
        ("packets", "Packet timeline", page.timeline()),
        ("audit", "Audit", page.audit()),
    ];
    let names: Vec<_> = runs.iter().map(|run| run.report.discipline).collect();
    let is_ok = runs.iter().all(|run| run.report.is_ok());
    let body = html! {
        p { (names.join(", ")) " on " (runs[0].report.describe_traffic()) }
        p { (html::verdict(is_ok, if is_ok { "Every promise was kept" } else { "A promise was broken: see the audit" })) }
        nav { @for (id, title, _) in &sections { a href={ "#" (id) } { (title) } " " } }
        @for (id, title, content) in &sections { h2 id=(id) { (title) } (content) }
    };
    html::document(&format!("Fairlink: {}", policy.file), &body)
}

impl Page<'_> {
    fn results(&self) -> Markup {
        let reports: Vec<_> = self.runs.iter().map(|run| run.report).collect();
        let table = match reports[..] {
            [report] => report.traffic_table(&self.rows),
            _ => side_by_side(&reports, &self.rows),
        };
        let is_many = self.policy.classes.len() > CHARTED;
        html! {
            @if is_many {
                p {
                    "There are " (show::grouped(self.policy.classes.len() as u64)) " classes. Up to " (CHARTED)
                    " have charts of their own, and up to " (LISTED) " have rows: any with a broken promise, and those"
                    " that sent most, waited longest and lost most. --json and --series have them all."
                }
                (html::charts(&charts::rankings(self.runs)))
            }
            details open[table.rows().len() <= 81] {
                summary { "Rates, loss and delay" }
                (html::table(&table))
                p.note { (PROMISED_NOTE) }
                @if let Some(table) = drops_table(&reports, &self.rows) { (html::table(&table)) }
                @if let Some(table) = sources_table(&reports) { (html::table(&table)) }
                @for line in reports.iter().flat_map(|report| report.queue_notes(&self.rows, reports.len() > 1)) { p.note { (line) } }
            }
            @for warning in merged_warnings(self.runs.iter().map(|run| run.compiled)) { p.note { (warning.problem.message) "." } }
        }
    }

    fn throughput(&self) -> Markup {
        let together = match self.runs {
            [run] if self.leaves.len() > 1 => {
                Some(charts::throughputs(self.policy, run, &self.leaves).wide())
            }
            _ => None,
        };
        let each = self.charted.iter().map(|&class| charts::throughput(self.policy, self.runs, class));
        html! {
            p.note { "A class is guaranteed its floor, and its part of what the others must leave, whenever it has packets." }
            (html::charts(&together.into_iter().chain(each).collect::<Vec<_>>()))
        }
    }

    fn delay(&self) -> Markup {
        let each: Vec<_> = self.leaves.iter().map(|&leaf| charts::delays(self.runs, leaf)).collect();
        html! { p.note { "From a packet's arrival until its last bit has left." } (html::charts(&each)) }
    }

    fn service(&self) -> Markup {
        if self.policy.classes.iter().any(|class| class.per_host.is_some_and(|each| each.cap.is_some())) {
            return html! { p.note { "The fluid model knows nothing of hosts' caps, so it is left out for this policy." } };
        }
        let services: Vec<_> = self
            .runs
            .iter()
            .map(|run| Service::new(self.policy, run.compiled, run.log, &self.leaves))
            .collect();
        let of_leaf = |(place, &leaf): (usize, &usize)| {
            let samples: Vec<_> = services.iter().map(|service| &service.samples[place][..]).collect();
            let close_up =
                (self.runs.len() == 1).then(|| charts::close_up(&self.runs[0], leaf, samples[0], None));
            [Some(charts::leads(self.runs, leaf, &samples)), close_up].into_iter().flatten()
        };
        let each: Vec<Chart> = self.leaves.iter().enumerate().flat_map(of_leaf).collect();
        let until = services.iter().filter_map(|service| service.until).min();
        html! {
            p.note {
                "The fluid model serves all busy classes at once, each at its exact share, under the caps that the "
                "discipline honours. It is given the packets that were sent. WF²Q keeps a class at most the largest packet "
                "behind it, and less than one of its own packets ahead. wfq promises only the first of those bounds, and "
                "wf2q-m the second. For the other disciplines they are a yardstick, and crossing them breaks no promise."
                " In a long run, two lines show the least and the greatest lead."
                @if self.runs.len() == 1 { " What this discipline promises is drawn as dots, where it is near enough to show." }
            }
            @if let Some(until) = until {
                p.note { "This covers the first " (show::time(until.saturating_sub(self.runs[0].series.span().start) as f64 / 1e9)) " of the run." }
            }
            (html::charts(&each))
        }
    }

    fn timeline(&self) -> Markup {
        let each: Vec<_> = self
            .runs
            .iter()
            .map(|run| charts::timeline(self.policy, run.report.discipline, run.log))
            .collect();
        html! {
            @if self.runs.iter().any(|run| run.log.sent.len() > charts::SHORT_RUN) {
                p.note { "Only the run's first packets fit here. --packets lists them all." }
            }
            (html::charts(&each))
        }
    }

    fn audit(&self) -> Markup {
        html! {
            @for Run { report, .. } in self.runs {
                details open[!report.is_ok() || (self.runs.len() == 1 && self.rows.len() < 40)] {
                    summary {
                        (report.discipline) ", held to the promises of " (report.audit.promises_of) ": "
                        (html::verdict(report.is_ok(), &report.verdict()))
                    }
                    (html::table(&report.audit_table(&self.rows)))
                    @for line in report.link_checks() { p { (line) } }
                }
            }
            p.note { (LATENESS_NOTE) " fairlink check explains the other bounds." }
        }
    }
}
