//! Charts of throughput over time.

use std::cmp::Reverse;

use fairlink::Rate;
use fairlink_policy::Policy;
use fairlink_text::show;

use super::common::{MAX_POINTS, TimeOrigin, class_title, run_pen};
use crate::chart::{Axis, Chart, Pen, Point, Unit};
use crate::page::run::Run;
use crate::record::Bin;

/// The most leaves that have lines of their own in one chart: one for each colour.
const MAX_LINES: usize = 8;

/// For each interval, the sum of the bins of these classes and of all below them.
fn summed_bins(policy: &Policy, run: &Run<'_>, mut classes: Vec<usize>) -> Vec<Bin> {
    let mut sums = vec![Bin::default(); run.series.starts().count()];
    while let Some(class) = classes.pop() {
        classes.extend(&policy.classes[class].children);
        for (interval, sum) in sums.iter_mut().enumerate() {
            sum.merge(&run.series.bin(class, interval));
        }
    }
    sums
}

/// How many of a line's `intervals` make one step of it: the least of 1, 2, 5, 10, 20 and so on that gives each
/// step about 40 of its `packets`, so that the line is smooth.
fn intervals_per_step(intervals: usize, packets: u64) -> usize {
    let max_steps = (packets as usize / 40).clamp(30, MAX_POINTS);
    let mut sizes = (0..8).flat_map(|power| [1, 2, 5].map(|digit| digit * 10_usize.pow(power)));
    sizes.find(|&size| intervals <= max_steps * size).unwrap_or(intervals)
}

/// A step line of the rate of the `bytes` in each bin. The fewer `packets` it stands for, the longer its steps.
fn rate_line(run: &Run<'_>, bins: &[Bin], packets: u64, bytes: fn(&Bin) -> u64) -> Vec<Point> {
    let span = run.series.span();
    let width = run.series.width();
    // A slow class may go on draining for far longer than the traffic lasted. Only the start of that is shown.
    let period = &run.outcome.period;
    let longest_drain = ((period.end - period.start) / 4).max(20 * width.min(1 << 56));
    let end = span.end.min(period.end.saturating_add(longest_drain));
    let starts: Vec<u64> = run.series.starts().take_while(|&start| start < end).collect();
    let per_step = intervals_per_step(starts.len(), packets);
    let step_width = width.saturating_mul(per_step as u64);
    let origin = TimeOrigin::for_run(run);

    let mut points = Vec::new();
    for (step, bins) in starts.chunks(per_step).zip(bins[..starts.len()].chunks(per_step)) {
        let from = step[0].max(span.start);
        let to = step[step.len() - 1].saturating_add(width).min(span.end);
        // A sliver of a step at either end would show one packet as a great rate.
        if to - from >= step_width / 2 || starts.len() <= 2 {
            let rate = 8e9 * bins.iter().map(bytes).sum::<u64>() as f64 / (to - from) as f64;
            points.extend([(origin.seconds_to(from), rate), (origin.seconds_to(to), rate)]);
        }
    }
    points
}

fn empty_chart(title: impl Into<String>, run: &Run<'_>) -> Chart {
    Chart::new(title, TimeOrigin::for_run(run).axis(), Axis::new("Throughput", Unit::BitsPerSecond))
}

/// One run's `leaves` in one chart. Those that sent most have a line each, and all other leaves share one.
pub fn throughputs(policy: &Policy, run: &Run<'_>, leaves: &[usize]) -> Chart {
    let classes = &run.report.classes;
    let line = |classes, packets| rate_line(run, &summed_bins(policy, run, classes), packets, |bin| bin.sent);
    let mut chart = empty_chart("All leaves", run);

    let mut busiest = leaves.to_vec();
    busiest.sort_by_key(|&leaf| Reverse(classes[leaf].traffic.sent_bytes));
    busiest.truncate(MAX_LINES);
    let others: Vec<_> =
        (0..classes.len()).filter(|leaf| classes[*leaf].leaf && !busiest.contains(leaf)).collect();
    let other_bytes: u64 = others.iter().map(|&leaf| classes[leaf].traffic.sent_bytes).sum();
    if other_bytes > 4 * classes[busiest[0]].traffic.sent_bytes {
        // Beside the sum of so many leaves, the line of any one would be flat.
        chart.add("all together", Pen::Plain(0), line(policy.top(), u64::MAX));
        return chart;
    }

    // All lines have the same steps, which suit the median leaf.
    let packets = classes[busiest[busiest.len() / 2]].traffic.sent_packets;
    if other_bytes > 0 {
        chart.add("all the others together", Pen::Backdrop, line(others, packets));
    }
    for (number, &leaf) in leaves.iter().filter(|leaf| busiest.contains(leaf)).enumerate() {
        chart.add(classes[leaf].name, Pen::Line(number), line(vec![leaf], packets));
    }
    chart
}

/// One class under each discipline, with its guaranteed rate and its limits.
pub fn throughput(policy: &Policy, runs: &[Run<'_>], index: usize) -> Chart {
    let class = &runs[0].report.classes[index];
    let mut chart = empty_chart(class_title(class), &runs[0]);
    let line = |run: &Run<'_>, bytes| {
        rate_line(run, &summed_bins(policy, run, vec![index]), class.traffic.sent_packets, bytes)
    };
    // An offered load far above the throughput would flatten the other lines.
    if class.traffic.offered_bytes <= 4 * class.traffic.sent_bytes {
        chart.add("offered", Pen::Backdrop, line(&runs[0], |bin| bin.offered));
    }
    for (number, run) in runs.iter().enumerate() {
        let name = if runs.len() > 1 { run.report.discipline } else { "sent" };
        chart.add(name, run_pen(runs, number), line(run, |bin| bin.sent));
    }
    let guaranteed_bps = runs.iter().find_map(|run| run.report.classes[index].guaranteed_bps);
    add_levels(&mut chart, &policy.classes[index], guaranteed_bps, runs[0].report.link_bps);
    chart
}

/// Draws a class's guaranteed rate, and each of its limits that is within the link's rate.
fn add_levels(chart: &mut Chart, class: &fairlink_policy::Class, guaranteed_bps: Option<f64>, link_bps: f64) {
    let host_cap = class.per_host.and_then(|per_host| per_host.cap);
    let token_bucket = class.police.and_then(|police| police.average).map(|bucket| bucket.rate);
    let leaky_bucket = class.police.and_then(|police| police.peak);

    // Hosts with caps reach the guaranteed rate only if there are enough of them, so it is not drawn for those.
    if let Some(guaranteed_bps) = guaranteed_bps
        && host_cap.is_none()
    {
        // The guarantee allows for the cap, but not for what limits the traffic before the scheduler.
        let upstream = [token_bucket, leaky_bucket, class.regulate].into_iter().flatten();
        let bps = upstream.map(Rate::as_bits_per_second).fold(guaranteed_bps, f64::min);
        chart.level(&format!("guaranteed {}", show::rate(bps)), Pen::Dotted, bps);
    }
    let limits = [
        ("cap", class.cap),
        ("cap of each host", host_cap),
        ("token bucket", token_bucket),
        ("leaky bucket", leaky_bucket),
        ("regulator", class.regulate),
    ];
    for (name, rate) in limits {
        if let Some(bps) = rate.map(Rate::as_bits_per_second)
            && bps <= link_bps
        {
            chart.level(&format!("{name} {}", show::rate(bps)), Pen::Dashed, bps);
        }
    }
}
