//! A network run as a page: its topology, and each flow's delay against its bound.

use std::collections::{BTreeSet, HashMap};

use fairlink_policy::network::Network;
use maud::{Markup, html};

use super::report::Report;
use crate::chart::{Axis, Chart, Pen, Unit, shorten};
use crate::page::html;
use fairlink_text::show;

/// So many hops are drawn, so many flows are charted, and so many of each have rows.
const DRAWN: usize = 36;
const CHARTED: usize = 16;
const LISTED: usize = 100;

/// A hop's box, the grid that the boxes are on, and its columns.
const BOX: (usize, usize) = (140, 62);
const CELL: (usize, usize) = (186, 100);
const COLUMNS: usize = 6;

/// A whole page, which needs no other file.
pub fn page(network: &Network, report: &Report<'_>) -> String {
    let mut rows: Vec<usize> = (0..report.flows.len()).collect();
    rows.sort_by(|&a, &b| {
        report.flows[b].closeness().unwrap_or(0.0).total_cmp(&report.flows[a].closeness().unwrap_or(0.0))
    });
    let shown = |most: usize| rows.iter().copied().take(most).collect::<BTreeSet<_>>();
    let body = html! {
        p { (report.headline()) }
        p { (html::verdict(report.is_ok(), &report.verdict())) }
        h2 { "Topology" }
        p.note {
            "An arrow joins two hops that some flow crosses in turn."
            @if network.hops.len() > DRAWN { " Only " (DRAWN) " hops are drawn, from the first flows' paths." }
        }
        div.charts { figure.wide { (topology(network, report)) } }
        h2 { "Delay against the bound" }
        @if rows.len() > CHARTED {
            p.note { "The flows that came closest to their bounds: " (CHARTED) " in the chart, and up to " (LISTED) " in the table. --json has them all." }
        }
        (html::charts(&[delays(report, &shown(CHARTED))]))
        (html::table(&report.flow_table(shown(LISTED).into_iter())))
        h2 { "Hops" }
        (html::table(&report.hop_table(LISTED)))
    };
    html::document(&format!("Fairlink: {}", network.file), &body)
}

fn delays(report: &Report<'_>, rows: &BTreeSet<usize>) -> Chart {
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
    chart.add(
        "longest",
        Pen::Dots(0),
        flows().filter_map(|(row, flow)| Some((flow.traffic.max_delay_s?, row))),
    );
    chart.add("bound", Pen::Dots(1), flows().filter_map(|(row, flow)| Some((flow.delay_bound_s?, row))));
    chart.add("deadline", Pen::Dots(3), flows().filter_map(|(row, flow)| Some((flow.deadline_s?, row))));
    chart
}

/// A hop lies one column past the hop that first led to it, in the first row that is free there.
fn topology(network: &Network, report: &Report<'_>) -> Markup {
    let (mut places, mut heights, mut drawn) = (HashMap::new(), [0; COLUMNS], Vec::new());
    for flow in &network.flows {
        let mut column = COLUMNS - 1;
        for &hop in &flow.path {
            if !places.contains_key(&hop) && drawn.len() < DRAWN {
                let next = (column + 1) % COLUMNS;
                places.insert(hop, (next, heights[next]));
                heights[next] += 1;
                drawn.push(hop);
            }
            column = places.get(&hop).map_or(column, |place| place.0);
        }
    }
    let corner =
        |hop: &usize| places.get(hop).map(|&(column, row)| (20 + column * CELL.0, 20 + row * CELL.1));
    let turns = network.flows.iter().flat_map(|flow| flow.path.windows(2));
    let arrows: BTreeSet<_> = turns.filter_map(|pair| corner(&pair[0]).zip(corner(&pair[1]))).collect();
    // One that does not go to the next column runs in the gaps between the boxes.
    let route = |&((x, y), (to_x, to_y)): &((usize, usize), (usize, usize))| {
        let (from, y, to_middle) = (x + BOX.0, y + BOX.1 / 2, to_y + BOX.1 / 2);
        match to_x == x + CELL.0 {
            true => format!("M{from} {y} L{} {to_middle}", to_x - 2),
            false => {
                format!("M{from} {y} h12 V{} H{} V{to_middle} H{}", to_y + BOX.1 + 16, to_x - 16, to_x - 2)
            }
        }
    };
    let height = 20 + CELL.1 * heights.into_iter().max().unwrap_or(0);
    html! {
        svg viewBox={ "0 0 " (COLUMNS * CELL.0 + 4) " " (height) } role="img" aria-label="Topology" font-size="12" text-anchor="middle" {
            marker id="head" viewBox="0 0 8 8" refX="7" refY="4" markerWidth="7" markerHeight="7" orient="auto" {
                path d="M0 0L8 4L0 8z" fill="#555" {}
            }
            @for arrow in &arrows { path d=(route(arrow)) fill="none" stroke="#555" marker-end="url(#head)" {} }
            @for (index, (x, y)) in drawn.iter().filter_map(|hop| Some((*hop, corner(hop)?))) {
                @let (hop, middle) = (&network.hops[index], x + BOX.0 / 2);
                rect x=(x) y=(y) width=(BOX.0) height=(BOX.1) rx="6" fill="#dcedf7" stroke="#005a8e" {}
                text x=(middle) y=(y + 18) font-weight="600" { (shorten(&hop.name, 16)) }
                text x=(middle) y=(y + 35) { (show::rate(hop.rate.as_bits_per_second())) ", " (show::time(hop.delay.as_secs_f64())) }
                text x=(middle) y=(y + 52) { (hop.order.name()) ", " ((100.0 * report.hops[index].utilization).round()) "% busy" }
            }
        }
    }
}
