//! Charts of a leaf's service against the fluid model's. Its *lead* is the bytes by which it is ahead.

use super::common::{MAX_POINTS, TimeOrigin, class_title, run_pen};
use crate::chart::{Axis, Chart, Pen, Point, Unit};
use crate::page::run::Run;
use crate::record::fluid::Sample;

const UPPER_LEGEND: &str = "WF²Q's upper bound";
const LOWER_LEGEND: &str = "lower";

/// The samples in a close-up.
const CLOSE_UP_SAMPLES: usize = 36;

/// The range within which WF²Q keeps a leaf's lead, in bytes.
pub struct LeadBounds {
    /// −L, for the link's largest packet L.
    pub lower: f64,
    /// (1 − r/C) times the leaf's largest packet, for its guaranteed rate r and the link's rate C.
    pub upper: f64,
}

pub fn lead_bounds(run: &Run<'_>, leaf: usize) -> LeadBounds {
    let share = run.report.classes[leaf].guaranteed_bps.unwrap_or(0.0) / run.report.link_bps;
    let findings = &run.outcome.findings;
    LeadBounds {
        lower: -f64::from(findings.largest_packet),
        upper: (1.0 - share) * f64::from(findings.classes[leaf].largest_packet),
    }
}

/// Thins samples to at most [`MAX_POINTS`]. Each point has the lead that `pick` prefers among those it stands for.
fn envelope(samples: &[Sample], origin: &TimeOrigin, pick: fn(f64, f64) -> f64) -> Vec<Point> {
    let chunks = samples.chunks(samples.len().div_ceil(MAX_POINTS).max(1));
    let point = |chunk: &[Sample]| {
        let lead = chunk.iter().map(Sample::lead).reduce(pick)?;
        Some((origin.seconds_to(chunk[chunk.len() / 2].time), lead))
    };
    chunks.filter_map(point).collect()
}

/// A leaf's lead over time, from each run's `samples`. If they are many, two lines show its least and greatest.
pub fn leads(runs: &[Run<'_>], leaf: usize, samples: &[&[Sample]]) -> Chart {
    let title = format!("{}: lead over the fluid model", class_title(&runs[0].report.classes[leaf]));
    let origin = TimeOrigin::for_run(&runs[0]);
    let mut chart = Chart::new(title, origin.axis(), Axis::new("Ahead of the fluid model", Unit::Bytes));
    for (number, (run, samples)) in runs.iter().zip(samples).enumerate() {
        let pen = run_pen(runs, number);
        chart.add(run.report.discipline, pen, envelope(samples, &origin, f64::max));
        if samples.len() > MAX_POINTS {
            chart.add("", pen, envelope(samples, &origin, f64::min));
        }
    }
    let bounds = lead_bounds(&runs[0], leaf);
    chart.level(UPPER_LEGEND, Pen::Dashed, bounds.upper);
    chart.level(LOWER_LEGEND, Pen::Dotted, bounds.lower);
    chart
}

/// The samples of a close-up: those around a time, or else around the one that is furthest from the fluid model.
fn close_up_window(samples: &[Sample], around: Option<u64>) -> &[Sample] {
    let distance = |index: usize| samples[index].lead().abs();
    let middle = match around {
        Some(time) => samples.partition_point(|sample| sample.time < time),
        None => (0..samples.len()).max_by(|&a, &b| distance(a).total_cmp(&distance(b))).unwrap_or(0),
    };
    let first =
        middle.saturating_sub(CLOSE_UP_SAMPLES / 2).min(samples.len().saturating_sub(CLOSE_UP_SAMPLES));
    &samples[first..samples.len().min(first + CLOSE_UP_SAMPLES)]
}

/// A leaf's service, packet by packet: around a time, or else where it is furthest from the fluid model.
pub fn close_up(run: &Run<'_>, leaf: usize, samples: &[Sample], around: Option<u64>) -> Chart {
    let shown = close_up_window(samples, around);
    let start = shown.first().map_or(0, |sample| sample.time);
    let end = shown.last().map_or(0, |sample| sample.time);
    let sent_before = shown.first().map_or(0.0, |sample| sample.sent);
    let origin = match around {
        Some(nanos) => TimeOrigin { nanos },
        None => TimeOrigin::for_span(start, end),
    };
    let point = |time: u64, bytes: f64| (origin.seconds_to(time), bytes - sent_before);
    let fluid = |offset: f64| shown.iter().map(move |sample| point(sample.time, sample.fluid + offset));

    let place = if around.is_some() { "" } else { " where it is furthest off" };
    let title = format!("{}: service{place}", class_title(&run.report.classes[leaf]));
    let mut chart = Chart::new(title, origin.axis(), Axis::new("Served", Unit::Bytes));
    let bounds = lead_bounds(run, leaf);
    chart.add(
        run.report.discipline,
        Pen::Plain(0),
        shown.iter().map(|sample| point(sample.time, sample.sent)),
    );
    chart.add("fluid", Pen::Plain(1), fluid(0.0));
    chart.add(UPPER_LEGEND, Pen::Dashed, fluid(bounds.upper));
    chart.add(LOWER_LEGEND, Pen::Dotted, fluid(bounds.lower));
    if !shown.is_empty() {
        let in_view =
            |deadline: &Deadline| (start..=end).contains(&deadline.time) && deadline.bytes >= sent_before;
        let deadlines = deadlines(run, leaf).into_iter().filter(in_view);
        chart.add(
            "promised by then",
            Pen::Dots(2),
            deadlines.map(|deadline| point(deadline.time, deadline.bytes)),
        );
    }
    chart
}

/// A time by which the discipline guarantees that a leaf has sent so many bytes in all.
struct Deadline {
    time: u64,
    bytes: f64,
}

/// The deadline of each of a leaf's packets: its finish on a private link of the reserved rate, plus the bound on
/// lateness. There are none for a leaf with no delay bound, such as one with flow queues.
fn deadlines(run: &Run<'_>, leaf: usize) -> Vec<Deadline> {
    let findings = &run.outcome.findings.classes[leaf];
    let lateness = findings.lateness.and_then(|check| check.bound);
    let (Some(_), Some(rate), Some(lateness)) = (findings.delay_bound, findings.reserved, lateness) else {
        return Vec::new();
    };
    let mut deadlines = Vec::new();
    let mut finish = 0;
    let mut bytes = 0.0;
    for sent in run.log.sent.iter().filter(|sent| sent.packet.class as usize == leaf) {
        let transmission = rate.time_for(sent.packet.size.into()).as_nanos() as u64;
        finish = sent.ready.max(finish).saturating_add(transmission);
        bytes += f64::from(sent.packet.size);
        deadlines.push(Deadline { time: finish.saturating_add(lateness as u64), bytes });
    }
    deadlines
}
