//! The page that shows what the experiments gave.

use maud::{Markup, html};

use super::Rerun;
use crate::page::html;

/// How many of an experiment's claims were reproduced.
fn tally(rerun: &Rerun) -> Markup {
    let claims = rerun.claims();
    let reproduced = claims.iter().filter(|claim| claim.reproduced).count();
    html::verdict(reproduced == claims.len(), &format!("{reproduced} of {}", claims.len()))
}

fn section(rerun: &Rerun) -> Markup {
    let name = rerun.experiment.name;
    let lab = &rerun.lab;
    html! {
        h3 id=(name) { (rerun.experiment.title) }
        div.table {
            table.prose {
                thead { tr { th { "Claim" } th { "Our figure" } th { "Verdict" } } }
                tbody {
                    @for claim in &lab.claims {
                        tr {
                            td { (claim.claim) }
                            td { (claim.measured) }
                            td { (html::verdict(claim.reproduced, if claim.reproduced { "reproduced" } else { "not reproduced" })) }
                        }
                    }
                }
            }
        }
        @if !rerun.audit_ok() { p { (html::verdict(false, "A run broke one of Fairlink's own promises")) } }
        @for remark in &lab.remarks { p { (remark) } }
        @if !lab.chosen.is_empty() { p.note { "What we chose: " (lab.chosen.join(" ")) } }
        (html::charts(&lab.charts))
        @for table in &lab.tables { (html::table(table)) }
        details.note {
            summary { "fairlink paper " (name) @if !lab.scenarios.is_empty() { ", and its scenarios" } }
            @for scenario in &lab.scenarios { a href={ (name) "/" (scenario.file) } { (scenario.file) } " " }
            @if lab.scenarios.is_empty() { "It times the library, and has no scenario." }
        }
    }
}

/// The HTML page of all these results. It links to each scenario in a folder that is named after its experiment.
pub fn index(reruns: &[Rerun]) -> String {
    let papers = || reruns.chunk_by(|a, b| a.experiment.paper == b.experiment.paper);
    let body = html! {
        p {
            "Each claim is in our words, and each verdict is computed from this run. Where a paper leaves a parameter "
            "out we say what we chose, so a claim that is not reproduced may hold for other choices. The scenarios are "
            "ordinary policies: edit them, and run them with fairlink sim or fairlink compare."
        }
        div.table {
            table.prose {
                thead { tr { th { "Name" } th { "Experiment" } th { "Claims reproduced" } } }
                tbody {
                    @for rerun in reruns {
                        tr {
                            td { a href={ "#" (rerun.experiment.name) } { (rerun.experiment.name) } }
                            td { (rerun.experiment.title) }
                            td { (tally(rerun)) }
                        }
                    }
                }
            }
        }
        @for paper in papers() {
            h2 { (paper[0].experiment.paper) }
            @for rerun in paper { (section(rerun)) }
        }
    };
    html::document("Fairlink: the papers, rerun", &body)
}
