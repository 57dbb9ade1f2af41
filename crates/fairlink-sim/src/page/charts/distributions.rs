//! Charts of distributions: of one leaf's delays, and of throughput and delay among all leaves.

use fairlink_text::show;

use super::common::{class_title, run_pen};
use crate::chart::{Axis, Chart, Pen, Unit};
use crate::page::run::Run;
use crate::report::Class;

/// A ranking of more leaves than this is thinned out.
const MAX_RANKS: usize = 400;

/// The cumulative distribution of a leaf's delays.
pub fn delays(runs: &[Run<'_>], leaf: usize) -> Chart {
    let class = &runs[0].report.classes[leaf];
    let y = Axis::new("Packets with at most this delay", Unit::Percent).with([1.0]);
    let mut chart = Chart::new(class_title(class), Axis::new("Delay", Unit::Seconds).log(), y);
    for (number, run) in runs.iter().enumerate() {
        // A point for each percent, and for each thousandth in the tail.
        let points = (0..990).step_by(10).chain(990..=1000).filter_map(|permille| {
            let nanos = run.outcome.delay_permille(leaf, permille)?;
            Some((nanos as f64 / 1e9, permille as f64 / 1e3))
        });
        chart.add(run.report.discipline, run_pen(runs, number), points);
    }
    if runs.len() == 1
        && let Some(bound) = class.promised_delay()
    {
        chart.add(&format!("promised {}", show::time(bound)), Pen::Dashed, [(bound, 0.0), (bound, 1.0)]);
    }
    chart
}

/// Every leaf's `measure`, from the greatest down.
fn ranking(runs: &[Run<'_>], title: &str, y: Axis, measure: fn(&Class<'_>) -> Option<f64>) -> Chart {
    let mut chart = Chart::new(title, Axis::new("Leaves, from the greatest down", Unit::Count), y);
    for (number, run) in runs.iter().enumerate() {
        let leaves = run.report.classes.iter().filter(|class| class.leaf);
        let mut values: Vec<f64> = leaves.filter_map(measure).collect();
        values.sort_by(|a, b| b.total_cmp(a));
        let spacing = values.len().div_ceil(MAX_RANKS);
        let ranks = (0..values.len()).filter(|&rank| rank % spacing == 0 || rank + 1 == values.len());
        chart.add(
            run.report.discipline,
            Pen::Line(number),
            ranks.map(|rank| (rank as f64 + 1.0, values[rank])),
        );
    }
    chart
}

/// The leaves ranked by throughput, and by delay.
pub fn rankings(runs: &[Run<'_>]) -> [Chart; 2] {
    let throughput = Axis::new("Throughput", Unit::BitsPerSecond);
    let delay = Axis::new("99th percentile", Unit::Seconds).log();
    [
        ranking(runs, "Throughput of every leaf", throughput, |leaf| Some(leaf.traffic.throughput_bps)),
        ranking(runs, "Delay of every leaf", delay, |leaf| leaf.traffic.p99_delay_s),
    ]
}
