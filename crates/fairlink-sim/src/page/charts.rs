//! The charts of a run.

use fairlink_policy::Policy;

use super::Run;
use crate::Departure;
use crate::chart::{Axis, Chart, Pen, Point, Unit, shorten};
use crate::record::fluid::Sample;
use crate::record::{Cell, Log};
use crate::report::Class;
use fairlink_text::show;

/// The most points in a line over time.
const POINTS: usize = 150;

/// A timeline shows all of a run of up to this many packets, and half as many of a longer one.
pub(super) const SHORT_RUN: usize = 300;
const TIMELINE_ROWS: usize = 16;

const UPPER: &str = "WF²Q's upper bound";
const LOWER: &str = "lower";

/// Times as they are, unless the run begins so late that they would all read alike.
struct Clock(u64);

impl Clock {
    fn new(start: u64, end: u64) -> Self {
        let length = end.saturating_sub(start).max(1);
        Self(if start / 100 > length { start - start % 10_u64.pow(length.ilog10()) } else { 0 })
    }

    fn of(run: &Run<'_>) -> Self {
        Self::new(run.series.span().start, run.series.span().end)
    }

    fn at(&self, time: u64) -> f64 {
        (i128::from(time) - i128::from(self.0)) as f64 / 1e9
    }

    fn axis(&self) -> Axis {
        let exact = show::Seconds(self.0).to_string();
        let since = format!("Time since {} s", exact.trim_end_matches('0').trim_end_matches('.'));
        Axis::new(if self.0 == 0 { "Time" } else { &since }, Unit::Seconds).tight()
    }
}

fn title(class: &Class<'_>) -> String {
    shorten(class.name, 80)
}

/// A chart's only run needs no markers.
fn pen(runs: &[Run<'_>], number: usize) -> Pen {
    if runs.len() > 1 { Pen::Line(number) } else { Pen::Plain(0) }
}

/// The sums of the cells of these classes, and of all below them.
fn cells(policy: &Policy, run: &Run<'_>, mut pending: Vec<usize>) -> Vec<Cell> {
    let mut sums = vec![Cell::default(); run.series.starts().count()];
    while let Some(class) = pending.pop() {
        pending.extend(&policy.classes[class].children);
        sums.iter_mut().enumerate().for_each(|(at, sum)| sum.include(&run.series.cell(class, at)));
    }
    sums
}

/// Rates over time. `packets` decides how many intervals are taken together, so that lines are smooth.
fn rates(run: &Run<'_>, cells: &[Cell], packets: u64, bytes: fn(&Cell) -> u64) -> Vec<Point> {
    let (span, width, period) = (run.series.span(), run.series.width(), &run.outcome.period);
    // A slow class may go on draining for far longer than the traffic lasted.
    let end = span
        .end
        .min(period.end.saturating_add(((period.end - period.start) / 4).max(20 * width.min(1 << 56))));
    let starts: Vec<u64> = run.series.starts().take_while(|&start| start < end).collect();
    let most = (packets as usize / 40).clamp(30, POINTS);
    let steps = (0..8).flat_map(|power| [1, 2, 5].map(|digit| digit * 10_usize.pow(power)));
    let together = steps.into_iter().find(|&step| starts.len() <= most * step).unwrap_or(starts.len());
    let (clock, whole) = (Clock::of(run), width.saturating_mul(together as u64));

    let mut points = Vec::new();
    for (group, cells) in starts.chunks(together).zip(cells[..starts.len()].chunks(together)) {
        let (from, to) =
            (group[0].max(span.start), group[group.len() - 1].saturating_add(width).min(span.end));
        // A sliver at either end would show one packet as a great rate.
        if to - from >= whole / 2 || starts.len() <= 2 {
            let rate = 8e9 * cells.iter().map(bytes).sum::<u64>() as f64 / (to - from) as f64;
            points.extend([(clock.at(from), rate), (clock.at(to), rate)]);
        }
    }
    points
}

fn over_time(title: String, run: &Run<'_>, y: Axis) -> Chart {
    Chart::new(title, Clock::of(run).axis(), y)
}

/// The leaves in one chart. If there are more than there are colours, those that sent least are summed.
pub(crate) fn throughputs(policy: &Policy, run: &Run<'_>, leaves: &[usize]) -> Chart {
    let classes = &run.report.classes;
    let mut chart = over_time("All leaves".to_owned(), run, Axis::new("Throughput", Unit::BitsPerSecond));
    let mut named = leaves.to_vec();
    named.sort_by_key(|&leaf| std::cmp::Reverse(classes[leaf].traffic.sent_bytes));
    named.truncate(8);
    let packets = classes[named[named.len() / 2]].traffic.sent_packets;
    let line = |classes, packets| rates(run, &cells(policy, run, classes), packets, |cell| cell.sent);
    let others: Vec<_> =
        (0..classes.len()).filter(|leaf| classes[*leaf].leaf && !named.contains(leaf)).collect();
    let rest: u64 = others.iter().map(|&leaf| classes[leaf].traffic.sent_bytes).sum();
    if rest > 4 * classes[named[0]].traffic.sent_bytes {
        // Beside so many, no one leaf would show.
        chart.add("all together", Pen::Plain(0), line(policy.top(), u64::MAX));
        return chart;
    }
    if rest > 0 {
        chart.add("all the others together", Pen::Backdrop, line(others, packets));
    }
    for (number, &leaf) in leaves.iter().filter(|leaf| named.contains(leaf)).enumerate() {
        chart.add(classes[leaf].name, Pen::Line(number), line(vec![leaf], packets));
    }
    chart
}

/// One class under each discipline, with its floor and its cap.
pub(super) fn throughput(policy: &Policy, runs: &[Run<'_>], index: usize) -> Chart {
    let class = &runs[0].report.classes[index];
    let mut chart = over_time(title(class), &runs[0], Axis::new("Throughput", Unit::BitsPerSecond));
    let line = |run: &Run<'_>, bytes| {
        rates(run, &cells(policy, run, vec![index]), class.traffic.sent_packets, bytes)
    };
    // Far above the rest, it would flatten them.
    if class.traffic.offered_bytes <= 4 * class.traffic.sent_bytes {
        chart.add("offered", Pen::Backdrop, line(&runs[0], |cell| cell.offered));
    }
    for (number, run) in runs.iter().enumerate() {
        let name = if runs.len() > 1 { run.report.discipline } else { "sent" };
        chart.add(name, pen(runs, number), line(run, |cell| cell.sent));
    }
    let own = &policy.classes[index];
    let limits = [
        ("cap", own.cap),
        ("cap of each host", own.per_host.and_then(|each| each.cap)),
        ("token bucket", own.police.and_then(|police| Some(police.average?.rate))),
        ("leaky bucket", own.police.and_then(|police| police.peak)),
        ("regulator", own.regulate),
    ];
    let limits = limits.into_iter().filter_map(|(name, rate)| Some((name, rate?.as_bits_per_second())));
    if let Some(guaranteed) = runs.iter().find_map(|run| run.report.classes[index].guaranteed_bps) {
        let floor = limits
            .clone()
            .filter(|&(name, _)| name != "cap")
            .fold(guaranteed, |floor, (_, rate)| floor.min(rate));
        // Hosts with caps get it only if there are enough of them.
        if own.per_host.is_none_or(|each| each.cap.is_none()) {
            chart.level(&format!("guaranteed {}", show::rate(floor)), Pen::Dotted, floor);
        }
    }
    for (name, rate) in limits.filter(|&(_, rate)| rate <= runs[0].report.link_bps) {
        chart.level(&format!("{name} {}", show::rate(rate)), Pen::Dashed, rate);
    }
    chart
}

/// The distribution of a leaf's delays.
pub(super) fn delays(runs: &[Run<'_>], leaf: usize) -> Chart {
    let y = Axis::new("Packets with at most this delay", Unit::Percent).with([1.0]);
    let mut chart =
        Chart::new(title(&runs[0].report.classes[leaf]), Axis::new("Delay", Unit::Seconds).log(), y);
    for (number, run) in runs.iter().enumerate() {
        let point = |permille| {
            Some((run.outcome.delay_permille(leaf, permille)? as f64 / 1e9, permille as f64 / 1e3))
        };
        let points = (0..990).step_by(10).chain(990..=1000).filter_map(point);
        chart.add(run.report.discipline, pen(runs, number), points);
    }
    if let ([_], Some(bound)) = (runs, runs[0].report.classes[leaf].promised_delay()) {
        chart.add(&format!("promised {}", show::time(bound)), Pen::Dashed, [(bound, 0.0), (bound, 1.0)]);
    }
    chart
}

/// Every leaf's throughput and delay, each in order.
pub(super) fn rankings(runs: &[Run<'_>]) -> [Chart; 2] {
    let ranking = |title: &str, y: Axis, measure: fn(&Class<'_>) -> Option<f64>| {
        let mut chart = Chart::new(title, Axis::new("Leaves, from the greatest down", Unit::Count), y);
        for (number, run) in runs.iter().enumerate() {
            let mut values: Vec<f64> =
                run.report.classes.iter().filter(|class| class.leaf).filter_map(measure).collect();
            values.sort_by(|a, b| b.total_cmp(a));
            let ranks = (0..values.len())
                .filter(|&rank| rank % values.len().div_ceil(400) == 0 || rank + 1 == values.len());
            chart.add(
                run.report.discipline,
                Pen::Line(number),
                ranks.map(|rank| (rank as f64 + 1.0, values[rank])),
            );
        }
        chart
    };
    [
        ranking("Throughput of every leaf", Axis::new("Throughput", Unit::BitsPerSecond), |it| {
            Some(it.traffic.throughput_bps)
        }),
        ranking("Delay of every leaf", Axis::new("99th percentile", Unit::Seconds).log(), |it| {
            it.traffic.p99_delay_s
        }),
    ]
}

/// How far WF²Q lets a leaf be ahead of the fluid model: below zero, and above.
pub(crate) fn fluid_bounds(run: &Run<'_>, leaf: usize) -> (f64, f64) {
    let share = run.report.classes[leaf].guaranteed_bps.unwrap_or(0.0) / run.report.link_bps;
    let findings = &run.outcome.findings;
    (-f64::from(findings.largest_packet), (1.0 - share) * f64::from(findings.classes[leaf].largest_packet))
}

/// The lead over the fluid model, with each run's `samples`. If they are many, its least and greatest.
pub(crate) fn leads(runs: &[Run<'_>], leaf: usize, samples: &[&[Sample]]) -> Chart {
    let title = format!("{}: lead over the fluid model", title(&runs[0].report.classes[leaf]));
    let mut chart = over_time(title, &runs[0], Axis::new("Ahead of the fluid model", Unit::Bytes));
    let clock = Clock::of(&runs[0]);
    for (number, (run, samples)) in runs.iter().zip(samples).enumerate() {
        let chunks = || samples.chunks(samples.len().div_ceil(POINTS).max(1));
        let at = |chunk: &[Sample]| clock.at(chunk[chunk.len() / 2].time);
        let edge = |pick: fn(f64, f64) -> f64| {
            chunks().filter_map(move |chunk| Some((at(chunk), chunk.iter().map(Sample::lead).reduce(pick)?)))
        };
        let pen = pen(runs, number);
        chart.add(run.report.discipline, pen, edge(f64::max));
        chart.add("", pen, edge(f64::min).filter(|_| samples.len() > POINTS));
    }
    let (behind, ahead) = fluid_bounds(&runs[0], leaf);
    chart.level(UPPER, Pen::Dashed, ahead);
    chart.level(LOWER, Pen::Dotted, behind);
    chart
}

/// A leaf's service, packet by packet: around a time, or else where it is furthest from the fluid model.
pub(crate) fn close_up(run: &Run<'_>, leaf: usize, samples: &[Sample], around: Option<u64>) -> Chart {
    const SAMPLES: usize = 36;
    let furthest =
        || (0..samples.len()).max_by(|&a, &b| samples[a].lead().abs().total_cmp(&samples[b].lead().abs()));
    let middle = around
        .map(|time| samples.partition_point(|sample| sample.time < time))
        .or_else(furthest)
        .unwrap_or(0);
    let first = middle.saturating_sub(SAMPLES / 2).min(samples.len().saturating_sub(SAMPLES));
    let shown = &samples[first..samples.len().min(first + SAMPLES)];
    let (start, base) = shown.first().map_or((0, 0.0), |sample| (sample.time, sample.sent));
    let clock = Clock::new(start, shown.last().map_or(0, |sample| sample.time));
    let clock = around.map_or(clock, Clock);

    let place = if around.is_some() { "" } else { " where it is furthest off" };
    let title = format!("{}: service{place}", title(&run.report.classes[leaf]));
    let mut chart = Chart::new(title, clock.axis(), Axis::new("Served", Unit::Bytes));
    let fluid = |offset: f64| {
        shown.iter().map(|at| (clock.at(at.time), at.fluid + offset - base)).collect::<Vec<_>>()
    };
    let (behind, ahead) = fluid_bounds(run, leaf);
    chart.add(
        run.report.discipline,
        Pen::Plain(0),
        shown.iter().map(|at| (clock.at(at.time), at.sent - base)),
    );
    chart.add("fluid", Pen::Plain(1), fluid(0.0));
    chart.add(UPPER, Pen::Dashed, fluid(ahead));
    chart.add(LOWER, Pen::Dotted, fluid(behind));
    let in_view = |&(time, bytes): &(u64, f64)| {
        time >= start && bytes >= base && shown.last().is_some_and(|it| time <= it.time)
    };
    let promised = deadlines(run, leaf).filter(in_view).map(|(time, bytes)| (clock.at(time), bytes - base));
    chart.add("promised by then", Pen::Dots(2), promised);
    chart
}

/// For each packet of a leaf: when the discipline promises that it has left, and the bytes sent with it.
fn deadlines<'a>(run: &'a Run<'_>, leaf: usize) -> impl Iterator<Item = (u64, f64)> + 'a {
    let found = &run.outcome.findings.classes[leaf];
    // With flow queues, there is no promise to any one packet.
    let promise = found.delay_bound.and(found.reserved).zip(found.lateness.and_then(|check| check.bound));
    let own = run.log.sent.iter().filter(move |sent| sent.packet.class as usize == leaf);
    own.scan((0, 0.0), move |(clock, bytes), sent| {
        let (rate, lateness) = promise?;
        *clock =
            sent.ready.max(*clock).saturating_add(rate.time_for(sent.packet.size.into()).as_nanos() as u64);
        *bytes += f64::from(sent.packet.size);
        Some((clock.saturating_add(lateness as u64), *bytes))
    })
}

/// When the run's first packets waited, were sent and were lost.
pub(crate) fn timeline(policy: &Policy, title: &str, log: &Log) -> Chart {
    let mut rows: Vec<u32> = Vec::new();
    let mut has_row = |class: u32| {
        rows.extend((rows.len() < TIMELINE_ROWS && !rows.contains(&class)).then_some(class));
        rows.contains(&class)
    };
    let most = if log.sent.len() > SHORT_RUN { SHORT_RUN / 2 } else { SHORT_RUN };
    let sent: Vec<&Departure> =
        log.sent.iter().take(most).take_while(|it| has_row(it.packet.class)).collect();
    let (start, end) = (sent.first().map_or(0, |it| it.ready), sent.last().map_or(0, |it| it.end));
    let in_time = |arrival: u64| arrival <= end || sent.len() == log.sent.len();
    let lost: Vec<_> =
        log.dropped.iter().take(SHORT_RUN).filter(|it| in_time(it.arrival) && has_row(it.class)).collect();
    rows.sort_unstable();

    let clock = Clock::new(start, end);
    let at = |class: u32, time: u64| (clock.at(time), -(rows.partition_point(|&row| row < class) as f64));
    let names = rows.iter().map(|&class| shorten(&policy.classes[class as usize].name, 24)).collect();
    let mut chart = Chart::new(title, clock.axis(), Axis::new("", Unit::Names(names))).wide();
    let spans = |span: fn(&Departure) -> [u64; 2]| {
        sent.iter().flat_map(move |it| span(it).map(|time| at(it.packet.class, time)))
    };
    chart.add("waiting", Pen::Spans, spans(|it| [it.packet.arrival, it.start]));
    chart.add("on the link", Pen::Bars(0), spans(|it| [it.start, it.end]));
    chart.add("arrived and was lost", Pen::Dots(1), lost.iter().map(|it| at(it.class, it.arrival)));
    chart
}
