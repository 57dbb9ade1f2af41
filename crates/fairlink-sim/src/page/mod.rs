//! The page of `sim --report` and `compare --report`.
//!
//! Its size is bounded: charts and rows are for a choice of the classes, and lines have a few
//! hundred points at most.

pub(crate) mod charts;
pub(crate) mod html;
mod run;

use std::cmp::Reverse;
use std::collections::HashSet;

use fairlink_policy::{CompiledPolicy, Policy};
use fairlink_text::show;
use maud::{Markup, html};

pub use self::run::Run;
use crate::record::fluid::Service;
use crate::report::Class;
use crate::report::text::{
    LATENESS_NOTE, PROMISED_NOTE, SHORT_HEADING, SHORT_NOTE, detail_tables, side_by_side,
};

/// The most classes that have charts of their own.
const CHARTED: usize = 12;

/// The most classes that have rows in the tables.
const LISTED: usize = 100;

/// The classes whose `measure` is above zero in some run, from the greatest down.
fn ranked_by(policy: &Policy, runs: &[Run<'_>], measure: fn(&Class<'_>) -> u64) -> Vec<usize> {
    let greatest =
        |class: usize| runs.iter().map(|run| measure(&run.report.classes[class])).max().unwrap_or(0);
    let mut classes: Vec<usize> = (0..policy.classes.len()).filter(|&class| greatest(class) > 0).collect();
    classes.sort_by_cached_key(|&class| Reverse(greatest(class)));
    classes
}

/// All classes, those most worth a look first: any that failed the audit, and then in turn those
/// that sent most, waited longest and lost most.
fn by_interest(policy: &Policy, runs: &[Run<'_>]) -> Vec<usize> {
    let count = policy.classes.len();
    let mut classes = ranked_by(policy, runs, |class| (!class.is_ok()).into());
    // Floats that are not negative sort as their bits do.
    let rankings = [
        ranked_by(policy, runs, |class| class.traffic.sent_bytes),
        ranked_by(policy, runs, |class| class.traffic.max_delay_s.unwrap_or(0.0).to_bits()),
        ranked_by(policy, runs, |class| class.traffic.loss.to_bits()),
    ];
    for rank in 0..count {
        classes.extend(rankings.iter().filter_map(|ranking| ranking.get(rank)));
    }
    classes.extend(0..count);
    let mut seen = HashSet::new();
    classes.retain(|&class| seen.insert(class));
    classes
}

/// A page's runs, and the classes chosen for it. Each list is in the order of the policy's outline.
struct Page<'a> {
    policy: &'a Policy,
    runs: &'a [Run<'a>],
    /// The classes that have rows, each with its depth in the tree.
    rows: Vec<(usize, usize)>,
    /// The classes whose throughput is charted.
    charted: Vec<usize>,
    /// The leaves whose delay and service are charted.
    leaves: Vec<usize>,
}

/// A whole HTML page, for one run or for several on the same traffic.
pub fn page(policy: &Policy, runs: &[Run<'_>]) -> String {
    let page = Page::new(policy, runs);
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

impl<'a> Page<'a> {
    fn new(policy: &'a Policy, runs: &'a [Run<'a>]) -> Self {
        let ranked = by_interest(policy, runs);
        let has_traffic = |&class: &usize| runs[0].report.classes[class].traffic.offered_packets > 0;
        let is_leaf = |&class: &usize| policy.classes[class].is_leaf();
        let listed = &ranked[..ranked.len().min(LISTED)];
        let charted: Vec<_> = ranked.iter().copied().filter(has_traffic).take(CHARTED).collect();
        let leaves: Vec<_> =
            ranked.iter().copied().filter(has_traffic).filter(is_leaf).take(CHARTED).collect();

        let mut page = Self { policy, runs, rows: Vec::new(), charted: Vec::new(), leaves: Vec::new() };
        for (class, depth) in policy.outline() {
            if listed.contains(&class) {
                page.rows.push((class, depth));
            }
            if charted.contains(&class) {
                page.charted.push(class);
            }
            if leaves.contains(&class) {
                page.leaves.push(class);
            }
        }
        page
    }

    fn results(&self) -> Markup {
        let reports: Vec<_> = self.runs.iter().map(|run| run.report).collect();
        let table = match reports[..] {
            [report] => report.traffic_table(&self.rows),
            _ => side_by_side(&reports, &self.rows),
        };
        let has_many_classes = self.policy.classes.len() > CHARTED;
        html! {
            @if has_many_classes {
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
                @for table in detail_tables(&reports, &self.rows) { (html::table(&table)) }
                @for line in reports.iter().flat_map(|report| report.queue_notes(&self.rows, reports.len() > 1)) {
                    p.note { (line) }
                }
            }
            @for warning in CompiledPolicy::merged_warnings(self.runs.iter().map(|run| run.compiled)) {
                p.note { (warning.problem.message) "." }
            }
        }
    }

    fn throughput(&self) -> Markup {
        let mut each = Vec::new();
        if let [run] = self.runs
            && self.leaves.len() > 1
        {
            each.push(charts::throughputs(self.policy, run, &self.leaves).wide());
        }
        each.extend(self.charted.iter().map(|&class| charts::throughput(self.policy, self.runs, class)));
        html! {
            p.note { "A class is guaranteed its floor, and its part of what the others must leave, whenever it has packets." }
            (html::charts(&each))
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
        let mut each = Vec::new();
        for (index, &leaf) in self.leaves.iter().enumerate() {
            let samples: Vec<_> = services.iter().map(|service| &service.samples[index][..]).collect();
            each.push(charts::leads(self.runs, leaf, &samples));
            if let [run] = self.runs {
                each.push(charts::close_up(run, leaf, samples[0], None));
            }
        }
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
                @let nanos = until.saturating_sub(self.runs[0].series.span().start);
                p.note { "This covers the first " (show::time(nanos as f64 / 1e9)) " of the run." }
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
                    @if let Some(table) = report.shares_table(&self.rows) {
                        p { (SHORT_HEADING) }
                        (html::table(&table))
                        p.note { (SHORT_NOTE) }
                    }
                }
            }
            p.note { (LATENESS_NOTE) " fairlink check explains the other bounds." }
        }
    }
}
