//! The timeline of a run's first packets, with a row for each class.

use std::collections::BTreeSet;

use fairlink_policy::Policy;

use super::common::TimeOrigin;
use crate::chart::{Axis, Chart, Pen, Unit, shorten};
use crate::record::Log;

/// A timeline shows all of a run of up to this many packets, and half as many of a longer one.
pub const SHORT_RUN: usize = 300;

const MAX_ROWS: usize = 16;

/// Gives `class` a row if there is room, and returns whether it has one.
fn try_add_row(rows: &mut BTreeSet<u32>, class: u32) -> bool {
    if rows.len() < MAX_ROWS {
        rows.insert(class);
    }
    rows.contains(&class)
}

/// When the run's first packets waited, were sent and were lost.
pub fn timeline(policy: &Policy, title: &str, log: &Log) -> Chart {
    let mut rows = BTreeSet::new();
    let max_sent = if log.sent.len() > SHORT_RUN { SHORT_RUN / 2 } else { SHORT_RUN };
    let mut sent = Vec::new();
    for departure in log.sent.iter().take(max_sent) {
        // The timeline ends at a packet that has no row. To skip it would show the link as idle.
        if !try_add_row(&mut rows, departure.packet.class) {
            break;
        }
        sent.push(departure);
    }
    let start = sent.first().map_or(0, |departure| departure.ready);
    let end = sent.last().map_or(0, |departure| departure.end);
    let is_whole_run = sent.len() == log.sent.len();
    let mut lost = Vec::new();
    for packet in log.dropped.iter().take(SHORT_RUN) {
        if (packet.arrival <= end || is_whole_run) && try_add_row(&mut rows, packet.class) {
            lost.push(packet);
        }
    }

    let origin = TimeOrigin::for_span(start, end);
    let point = |class: u32, time: u64| {
        let row = rows.range(..class).count();
        (origin.seconds_to(time), -(row as f64))
    };
    let mut waiting = Vec::new();
    let mut on_link = Vec::new();
    for departure in sent {
        let class = departure.packet.class;
        waiting.extend([point(class, departure.packet.arrival), point(class, departure.start)]);
        on_link.extend([point(class, departure.start), point(class, departure.end)]);
    }
    let names = rows.iter().map(|&class| shorten(&policy.classes[class as usize].name, 24)).collect();
    let mut chart = Chart::new(title, origin.axis(), Axis::new("", Unit::Names(names))).wide();
    chart.add("waiting", Pen::Spans, waiting);
    chart.add("on the link", Pen::Bars(0), on_link);
    chart.add(
        "arrived and was lost",
        Pen::Dots(1),
        lost.iter().map(|packet| point(packet.class, packet.arrival)),
    );
    chart
}
