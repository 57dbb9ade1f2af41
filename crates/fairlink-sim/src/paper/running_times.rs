//! The time that finding the saturated classes takes, on the machine at hand.

use std::hint::black_box;
use std::ops::RangeInclusive;
use std::time::Instant;

use fairlink::allocation::{Algorithm, Claim, Incremental, Level};
use fairlink::{Rate, Weight};
use fairlink_text::{Diagnostic, Table, show};
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

use super::lab::Lab;
use super::statistics::list;
use crate::chart::{Axis, Chart, Pen, Point, Unit};

const CHOSEN: [&str; 2] = [
    "Weights are uniform from 1 to 100, and caps from nothing to 2.5 times an equal share.",
    "A time is the mean over ten random sets or more, or one of a million; it is the best of three tries, and differs from run to run.",
];

/// The most classes that the intuitive algorithm is given.
const INTUITIVE_LIMIT: usize = 10_000;

/// Sets of `count` claims, end to end. Small sets are many, so that the processor cannot learn one.
struct Sets {
    count: usize,
    claims: Vec<Claim>,
    capacity: Rate,
}

/// The seconds for one operation, where `work` does `repeats` of them. It is the best of three tries.
fn time(repeats: usize, mut work: impl FnMut()) -> f64 {
    let mut once = || {
        let began = Instant::now();
        work();
        began.elapsed()
    };
    once().min(once()).min(once()).as_secs_f64() / repeats as f64
}

impl Sets {
    fn new(count: usize) -> Self {
        const IN_RANGE: &str = "weights and rates of a few digits are in range";
        let mut random = Xoshiro256PlusPlus::seed_from_u64(count as u64);
        let mut claim = |_| {
            let weight = Weight::new((1 + random.next_u64() % 100) as f64).expect(IN_RANGE);
            Claim::new(weight, Rate::per_second(1 + random.next_u64() % 2_500_000).expect(IN_RANGE))
        };
        let sets = (10_000 / count).max(10).min(1_000_000 / count);
        let capacity = Rate::per_second(1_000_000 * count as u64).expect(IN_RANGE);
        Self { count, claims: (0..sets * count).map(&mut claim).collect(), capacity }
    }

    /// The seconds that `algorithm` takes for one set, or NaN if it would be too slow to try.
    fn time(&self, algorithm: Algorithm) -> f64 {
        if algorithm == Algorithm::Intuitive && self.count > INTUITIVE_LIMIT {
            return f64::NAN;
        }
        let sets = || self.claims.chunks(self.count);
        time(sets().len(), || {
            for set in sets() {
                black_box(Level::find_by(algorithm, self.capacity, set));
            }
        })
    }

    /// The seconds that it takes for one class to leave and join again, and for the level to be found.
    fn time_incremental(&self) -> f64 {
        const CHANGES: usize = 10_000;
        let set = &self.claims[..self.count];
        let mut busy = Incremental::new();
        for &claim in set {
            busy.join(claim);
        }
        let mut turns = set.iter().cycle();
        time(CHANGES, || {
            for &claim in turns.by_ref().take(CHANGES) {
                busy.leave(claim);
                busy.join(claim);
                black_box(busy.level(self.capacity));
            }
        })
    }
}

const INCREMENTAL: &str = "incremental, for one change";

fn line(counts: &[usize], times: &[f64]) -> Vec<Point> {
    counts.iter().map(|&count| count as f64).zip(times.iter().copied()).collect()
}

pub(super) fn figure_18(lab: &mut Lab) -> Result<(), Diagnostic> {
    lab.chosen.extend(CHOSEN);
    let counts = [1, 100, 200, 300, 400, 500, 600, 700, 800, 900, 1000];
    let sets = counts.map(Sets::new);
    let sorting = sets.each_ref().map(|sets| sets.time(Algorithm::MergeSort));
    let incremental = sets.each_ref().map(Sets::time_incremental);
    let last = sorting[counts.len() - 1];
    lab.claim("With 1,000 capped classes it takes no more than 0.35 ms.", show::time(last), last <= 0.35e-3);
    lab.remarks.push(
        "The paper's machine was a 550 MHz Pentium III, and ours works in exact 256-bit arithmetic. Fairlink's wf2q-m \
         does not sort at each change of backlog: it keeps the order, as the incremental form does."
            .to_owned(),
    );
    let mut chart = Chart::new(
        "Fig. 18",
        Axis::new("Capped classes", Unit::Count),
        Axis::new("Running time", Unit::Seconds),
    );
    chart.add("by sorting", Pen::Line(0), line(&counts, &sorting));
    chart.add(INCREMENTAL, Pen::Line(1), line(&counts, &incremental));
    lab.charts.push(chart);
    Ok(())
}

/// The numbers of classes that are timed for Fig. 7.
const COUNTS: [usize; 13] = [1, 3, 10, 30, 100, 200, 300, 500, 700, 1000, 10_000, 100_000, 1_000_000];

/// The index of a number in [`COUNTS`].
fn index_of(count: usize) -> usize {
    COUNTS.partition_point(|&other| other < count)
}

/// The `times` over the `others`, for each of the [`COUNTS`] in `counts`.
fn ratios(times: &[f64], others: &[f64], counts: RangeInclusive<usize>) -> Vec<f64> {
    (index_of(*counts.start())..=index_of(*counts.end())).map(|index| times[index] / others[index]).collect()
}

pub(super) fn figure_7(lab: &mut Lab) -> Result<(), Diagnostic> {
    lab.chosen.extend(CHOSEN);
    let mut intuitive = Vec::new();
    let mut sorting = Vec::new();
    let mut partition = Vec::new();
    let mut incremental = Vec::new();
    for sets in COUNTS.map(Sets::new) {
        intuitive.push(sets.time(Algorithm::Intuitive));
        sorting.push(sets.time(Algorithm::MergeSort));
        partition.push(sets.time(Algorithm::Partition));
        incremental.push(sets.time_incremental());
    }
    judge_figure_7(lab, &intuitive, &sorting, &partition);
    show_figure_7(
        lab,
        [
            ("intuitive", &intuitive),
            ("merge sort", &sorting),
            ("partition", &partition),
            (INCREMENTAL, &incremental),
        ],
    );
    Ok(())
}

/// Judges the paper's claims from each algorithm's times for the [`COUNTS`].
fn judge_figure_7(lab: &mut Lab, intuitive: &[f64], sorting: &[f64], partition: &[f64]) {
    let times = |ratios: &[f64]| list(ratios.iter().copied(), |ratio| format!("{ratio:.1}"));

    let best_other: Vec<f64> = sorting.iter().zip(partition).map(|(a, b)| a.min(*b)).collect();
    let small = ratios(intuitive, &best_other, 10..=200);
    lab.claim(
        "The intuitive algorithm is the fastest below 300 classes.",
        format!("It takes {} times as long as the best other, at 10, 30, 100 and 200", times(&small)),
        small.iter().all(|&ratio| ratio <= 1.0),
    );
    let growth = [intuitive, sorting, partition].map(|times| times[index_of(1000)] / times[index_of(100)]);
    lab.claim(
        "From 100 to 1,000 classes it grows quickly, and the others about linearly (more, and less, than 20 times).",
        format!("{} times for intuitive, merge sort and partition", times(&growth)),
        growth[0] > 20.0 && growth[1].max(growth[2]) < 20.0,
    );
    for (name, own, from) in [("Merge sort", sorting, 700), ("Partition", partition, 300)] {
        let speedups = ratios(intuitive, own, from..=INTUITIVE_LIMIT);
        lab.claim(
            format!("{name} beats the intuitive algorithm from {from} classes on."),
            format!(
                "{:.1} times as fast at {from}, and {:.0} times at 10,000",
                speedups[0],
                speedups[speedups.len() - 1]
            ),
            speedups.iter().all(|&ratio| ratio > 1.0),
        );
    }
    let speedups = ratios(sorting, partition, 300..=1_000_000);
    lab.claim(
        "Partition is the best in practice (faster than merge sort from 300 classes on).",
        format!(
            "{:.1} times as fast at 300, and {:.1} times at a million",
            speedups[0],
            speedups[speedups.len() - 1]
        ),
        speedups.iter().all(|&ratio| ratio > 1.0),
    );
}

/// Charts and tabulates each named algorithm's times for the [`COUNTS`].
fn show_figure_7(lab: &mut Lab, algorithms: [(&str, &[f64]); 4]) {
    let x = Axis::new("Capped classes", Unit::Count);
    let y = Axis::new("Running time", Unit::Seconds);
    let mut as_printed = Chart::new("Fig. 7", x.clone(), y.clone());
    let mut continued = Chart::new("Continued", x.log(), y.log());
    let mut headings = vec!["classes"];
    for (number, (name, times)) in algorithms.into_iter().enumerate() {
        let points = line(&COUNTS, times);
        as_printed.add(name, Pen::Line(number), points[..=index_of(1000)].to_vec());
        continued.add(name, Pen::Line(number), points);
        headings.push(name);
    }
    lab.charts.extend([as_printed, continued]);

    let mut table = Table::new(&headings);
    for (index, count) in COUNTS.into_iter().enumerate() {
        let is_power_of_ten = count == 10_usize.pow(count.ilog10());
        if is_power_of_ten {
            let mut row = vec![show::grouped(count as u64)];
            for (_, times) in algorithms {
                let time = times[index];
                row.push(if time.is_finite() { show::time(time) } else { show::NOTHING.to_owned() });
            }
            table.row(row);
        }
    }
    lab.tables.push(table);
}
