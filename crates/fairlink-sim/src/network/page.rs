//! A network run as a page: its topology, and each flow's delay against its bound.

use fairlink_policy::network::Network;
use maud::html;

use super::report::{FlowRow, Report};
use super::topology::{MAX_DRAWN, topology};
use crate::chart::{Axis, Chart, Pen, Unit, shorten};
use crate::page::html;

/// The most flows in the chart.
const MAX_CHARTED: usize = 16;

/// The most rows in the table of flows, and in that of hops.
const MAX_LISTED: usize = 100;

/// The indices of the `count` flows that came closest to their bounds, in the order of the file.
fn closest_flows(report: &Report<'_>, count: usize) -> Vec<usize> {
    let closeness = |flow: usize| report.flows[flow].part_of_bound().unwrap_or(0.0);
    let mut flows: Vec<usize> = (0..report.flows.len()).collect();
    flows.sort_by(|&a, &b| closeness(b).total_cmp(&closeness(a)));
    flows.truncate(count);
    flows.sort_unstable();
    flows
}

/// A whole page, which needs no other file.
pub fn page(network: &Network, report: &Report<'_>) -> String {
    let body = html! {
        p { (report.headline()) }
        p { (html::verdict(report.is_ok(), &report.verdict())) }
        h2 { "Topology" }
        p.note {
            "An arrow joins two hops that some flow crosses in turn."
            @if network.hops.len() > MAX_DRAWN { " Only " (MAX_DRAWN) " hops are drawn, from the first flows' paths." }
        }
        div.charts { figure.wide { (topology(network, report)) } }
        h2 { "Delay against the bound" }
        @if report.flows.len() > MAX_CHARTED {
            p.note { "The flows that came closest to their bounds: " (MAX_CHARTED) " in the chart, and up to " (MAX_LISTED) " in the table. --json has them all." }
        }
        (html::charts(&[delays(report, &closest_flows(report, MAX_CHARTED))]))
        (html::table(&report.flow_table(closest_flows(report, MAX_LISTED).into_iter())))
        h2 { "Hops" }
        (html::table(&report.hop_table(MAX_LISTED)))
    };
    html::document(&format!("Fairlink: {}", network.file), &body)
}

/// A chart with a row for each of these flows, from the top down.
fn delays(report: &Report<'_>, rows: &[usize]) -> Chart {
    let flows = || (0..).zip(rows).map(|(row, &flow)| (f64::from(-row), &report.flows[flow]));
    let names = Unit::Names(flows().map(|(_, flow)| shorten(flow.name, 24)).collect());
    let mut chart = Chart::new(
        "From the edge to the far end",
        Axis::new("Delay", Unit::Seconds).log(),
        Axis::new("", names),
    )
    .wide();
    let spans = flows()
        .filter_map(|(row, flow)| Some([(flow.traffic.p50_delay_s?, row), (flow.traffic.max_delay_s?, row)]));
    chart.add("median to longest", Pen::Bars(5), spans.flatten());
    let dots = |seconds: fn(&FlowRow<'_>) -> Option<f64>| {
        flows().filter_map(move |(row, flow)| Some((seconds(flow)?, row)))
    };
    chart.add("longest", Pen::Dots(0), dots(|flow| flow.traffic.max_delay_s));
    chart.add("bound", Pen::Dots(1), dots(|flow| flow.delay_bound_s));
    chart.add("deadline", Pen::Dots(3), dots(|flow| flow.deadline_s));
    chart
}
