//! WF²Q-M's Theorems 5 and 6, under the paper's discipline and under `wf2q-m+`.

use fairlink::Discipline::{self, Wf2qM, Wf2qMPlus};
use fairlink_text::show::{self, number};
use fairlink_text::{Diagnostic, Table};
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

use super::lab::{Arrival, Lab, Setup, Trial};
use super::policy_text::{class, key, link, source};
use super::sessions::{setup_16, setup_short_8};
use super::statistics::{greatest, list};
use crate::chart::{Axis, Chart, Pen, Point, Unit};
use crate::page::charts;
use crate::record::fluid::Sample;

/// The rate of the counterexamples' link.
const LINK: &str = "8Mbit";
/// The time that a byte takes on that link.
const NANOS_PER_BYTE: u64 = 1000;

const INEQUALITIES: [&str; 4] = [
    "(30) No packet leaves more than L/C after it does in GPS-M.",
    "(31) No class is more than L behind GPS-M.",
    "(32) No class is more than (1 − r/C)·L ahead of GPS-M.",
    "(33) No packet waits longer than its class's backlog takes at r, and L/r.",
];

/// L/C: the nanoseconds that the largest packet takes on the link.
fn packet_time(trial: &Trial<'_>) -> f64 {
    trial.policy.link.rate.time_for(trial.policy.link.max_packet.into()).as_nanos() as f64
}

/// For each of the [`INEQUALITIES`], its worst left side over its right side. Above 1, it is broken.
type Ratios = [f64; 4];

/// The most that a packet leaves later than in GPS-M, in packet times.
fn lateness_against_fluid(trial: &Trial<'_>) -> f64 {
    let finishes = trial.log.sent.iter().zip(trial.fluid_finishes());
    greatest(finishes.map(|(sent, fluid_finish)| sent.end as f64 - fluid_finish as f64)) / packet_time(trial)
}

/// The most that a packet leaves later than from a private link of its guaranteed rate, in packet times.
fn lateness_against_guarantee(trial: &Trial<'_>) -> f64 {
    let checks = trial.outcome.findings.classes.iter().filter_map(|class| class.lateness);
    greatest(checks.map(|check| check.worst)) / packet_time(trial)
}

fn measure(trial: &Trial<'_>) -> Ratios {
    let mut behind: f64 = 0.0;
    let mut ahead: f64 = 0.0;
    let mut fair_index: f64 = 0.0;
    for (class, samples) in trial.service().samples.iter().enumerate() {
        let bounds = charts::lead_bounds(&trial.as_run(), class);
        for lead in samples.iter().map(Sample::lead) {
            behind = behind.max(lead / bounds.lower);
            ahead = ahead.max(lead / bounds.upper);
        }
        let findings = &trial.outcome.findings.classes[class];
        if let (Some(check), Some(rate)) = (findings.fairness.fair_index, findings.guaranteed) {
            let own_packet_time = rate.time_for(findings.largest_packet.into()).as_nanos() as f64;
            fair_index = fair_index.max(check.worst / own_packet_time);
        }
    }
    [lateness_against_fluid(trial), behind, ahead, fair_index]
}

/// The worst ratio of each inequality over several runs.
fn worst_of(runs: &[Ratios]) -> Ratios {
    std::array::from_fn(|inequality| greatest(runs.iter().map(|ratios| ratios[inequality])))
}

/// Whether a measurement with this ratio to its bound is within it. The margin is for rounding to whole nanoseconds.
fn holds(ratio: f64) -> bool {
    ratio <= 1.0001
}

/// The counterexample to Theorem 5.
///
/// m capped classes and m light ones each have a packet. When the link has sent half of them, a heavy
/// class arrives, and so the light ones finish late in GPS-M after all.
fn against_theorem_5(lab: &mut Lab, m: u64) -> Result<Setup, Diagnostic> {
    let mut policy = link(LINK, Wf2qM, 100, "");
    let mut arrivals = Vec::new();
    for number in 1..=m {
        let name = format!("capped {number}");
        policy += &class(&name, 1000.0, &key("max", format!("{}bit", 4_000_000 / m)));
        arrivals.push(Arrival { nanos: 0, class: name, size: 100 });
    }
    for number in 1..=m {
        let name = format!("light {number}");
        policy += &class(&name, 1.0, "");
        arrivals.push(Arrival { nanos: 0, class: name, size: 99 });
    }
    policy += &class("heavy", 990.0 * m as f64, "");
    for _ in 0..m {
        arrivals.push(Arrival { nanos: 99 * m * NANOS_PER_BYTE, class: "heavy".to_owned(), size: 100 });
    }
    lab.setup(&format!("counterexample-{}-classes", 2 * m + 1), &policy, &arrivals)
}

/// A policy of 3 to 16 on-off classes, each of which is as likely to have a cap as not.
fn random_policy(lab: &mut Lab, seed: u64) -> Result<Setup, Diagnostic> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut one_to = |max: u64| 1 + random.next_u64() % max;
    let mut policy = link("10Mbit", Wf2qM, 1500, &key("buffer", "20 packets"));
    let count = 2 + one_to(14);
    for number in 1..=count {
        let name = format!("class {number}");
        let cap = if one_to(2) == 1 {
            key("max", format!("{}kbit", 100 + one_to(15_000 / count)))
        } else {
            String::new()
        };
        let rate = key("rate", format!("{}kbit", 200 + one_to(50_000 / count)));
        let keys =
            [rate, key("size", "100..1500"), key("on", "50ms"), key("off", "50ms"), key("stop", "10s")];
        policy += &class(&name, one_to(20) as f64, &cap);
        policy += &source(&name, "on-off", &keys.concat());
    }
    lab.setup(&format!("random-{seed}"), &policy, &[])
}

/// The runs of one group of scenarios under one discipline.
struct GroupResult {
    name: &'static str,
    runs: Vec<Ratios>,
}

/// Judges each inequality by the results under `wf2q-m`. The last group is the counterexample.
fn judge_inequalities(lab: &mut Lab, results: &[GroupResult]) {
    let worst: Vec<Ratios> = results.iter().map(|group| worst_of(&group.runs)).collect();
    let (simulations, counterexample) = worst.split_at(worst.len() - 1);
    for (index, inequality) in INEQUALITIES.into_iter().enumerate() {
        let usual = worst_of(simulations)[index];
        let contrived = worst_of(counterexample)[index];
        let measured =
            format!("{usual:.2} times the bound in the simulations, {contrived:.2} in the counterexample");
        lab.claim(inequality, measured, holds(usual.max(contrived)));
    }
}

/// A row for each inequality, with a dot for each run under `wf2q-m`.
fn chart_inequalities(results: &[GroupResult]) -> Chart {
    let rows = Axis::new("", Unit::Names((30..=33).map(|number| format!("inequality {number}")).collect()));
    let x = Axis::new("Worst, as a part of the bound", Unit::Percent);
    let mut chart = Chart::new(Wf2qM.name(), x, rows).wide();
    for (number, group) in results.iter().enumerate() {
        // Each group has its own height within a row, so that it hides no other.
        let offset = 0.3 - 0.2 * number as f64;
        let mut dots = Vec::new();
        for ratios in &group.runs {
            dots.extend(ratios.iter().enumerate().map(|(row, &ratio)| (ratio, offset - row as f64)));
        }
        chart.add(group.name, Pen::Dots(number), dots);
    }
    chart.add("the bound", Pen::Dashed, [(1.0, 0.5), (1.0, -3.5)]);
    chart
}

pub(super) fn inequalities(lab: &mut Lab) -> Result<(), Diagnostic> {
    lab.chosen.extend([
        "L is the link's largest packet, and r a class's guaranteed rate.",
        "Beside the papers' two simulations, there are 20 random policies of 3 to 16 on-off classes, half of them capped, and the counterexample to Theorem 5.",
    ]);
    let groups = [
        ("Fig. 16", vec![setup_16(lab)?]),
        ("the short paper's Fig. 8", vec![setup_short_8(lab)?]),
        ("random policies", (1..=20).map(|seed| random_policy(lab, seed)).collect::<Result<_, _>>()?),
        ("the counterexample", vec![against_theorem_5(lab, 8)?]),
    ];
    let mut table =
        Table::new(&["worst, over the bound", "discipline", "30", "31", "32", "33"]).starting_with_words(2);
    for discipline in [Wf2qM, Wf2qMPlus] {
        let mut results = Vec::new();
        for (name, setups) in &groups {
            let mut runs = Vec::new();
            for setup in setups {
                runs.push(measure(&lab.run(setup, discipline)?));
            }
            let mut row = vec![name.to_string(), discipline.name().to_owned()];
            row.extend(worst_of(&runs).map(|ratio| format!("{ratio:.2}")));
            table.row(row);
            results.push(GroupResult { name, runs });
        }
        if discipline == Wf2qM {
            lab.charts.push(chart_inequalities(&results));
            judge_inequalities(lab, &results);
        }
    }
    lab.tables.push(table);
    lab.remarks.push(
        "wf2q-m+ keeps no fluid system, and claims none of the four. As classes come and go it can drift many packets \
         from GPS-M, either way. What it promises is against the guaranteed rate and the cap."
            .to_owned(),
    );
    Ok(())
}

/// One discipline's worst lateness in packet times, against the number of classes.
#[derive(Default)]
struct Lateness {
    against_fluid: Vec<Point>,
    against_guarantee: Vec<Point>,
}

/// A chart of one kind of lateness under both disciplines.
fn chart_lateness(against: &str, wf2q_m: Vec<Point>, wf2q_m_plus: Vec<Point>) -> Chart {
    let y = Axis::new("Late by (packet times, L/C)", Unit::Count);
    let mut chart =
        Chart::new(format!("The latest packet, against {against}"), Axis::new("Classes", Unit::Count), y);
    chart.add(Wf2qM.name(), Pen::Line(0), wf2q_m);
    chart.add(Wf2qMPlus.name(), Pen::Line(1), wf2q_m_plus);
    chart
}

pub(super) fn theorem_5(lab: &mut Lab) -> Result<(), Diagnostic> {
    let mut wf2q_m = Lateness::default();
    let mut wf2q_m_plus = Lateness::default();
    let mut timelines = Vec::new();
    for m in [4, 8, 16, 32] {
        let setup = against_theorem_5(lab, m)?;
        let classes = 2.0 * m as f64 + 1.0;
        for (discipline, lateness) in [(Wf2qM, &mut wf2q_m), (Wf2qMPlus, &mut wf2q_m_plus)] {
            let trial = lab.run(&setup, discipline)?;
            lateness.against_fluid.push((classes, lateness_against_fluid(&trial)));
            lateness.against_guarantee.push((classes, lateness_against_guarantee(&trial)));
            if m == 4 {
                timelines.push(charts::timeline(
                    trial.policy,
                    &format!("9 classes under {discipline}"),
                    &trial.log,
                ));
            }
        }
    }
    let figures = |points: &[Point]| list(points.iter().map(|&(_, late)| late), |late| format!("{late:.2}"));
    lab.claim(
        "Under wf2q-m, no packet leaves more than L/C after it does in GPS-M.",
        format!("{} times L/C, with 9, 17, 33 and 65 classes", figures(&wf2q_m.against_fluid)),
        wf2q_m.against_fluid.iter().all(|&(_, late)| holds(late)),
    );
    lab.remarks.push(format!(
        "An arrival slows the classes that are not at their caps and no others, so it can reorder GPS-M's finishes after \
         the link has followed the old order. Against a private link of the guaranteed rate, wf2q-m is late by {} times \
         L/C, and wf2q-m+, which promises at most 2, by {}; below zero is early.",
        figures(&wf2q_m.against_guarantee),
        figures(&wf2q_m_plus.against_guarantee),
    ));
    let mut fluid = chart_lateness("GPS-M", wf2q_m.against_fluid, wf2q_m_plus.against_fluid);
    fluid.level("Theorem 5", Pen::Dashed, 1.0);
    let mut guarantee =
        chart_lateness("the guaranteed rate", wf2q_m.against_guarantee, wf2q_m_plus.against_guarantee);
    guarantee.level("wf2q-m+ promises", Pen::Dashed, 2.0);
    lab.charts.extend([fluid, guarantee]);
    lab.charts.extend(timelines);
    Ok(())
}

pub(super) fn theorem_6(lab: &mut Lab) -> Result<(), Diagnostic> {
    let policy = link(LINK, Wf2qM, 1500, "")
        + &class("capped", 1.0, &key("max", "2Mbit"))
        + &class("uncapped", 1.0, "");
    let packet_nanos = 1500 * NANOS_PER_BYTE;
    let arrival = |nanos, class: &str| Arrival { nanos, class: class.to_owned(), size: 1500 };
    let arrivals =
        [arrival(0, "capped"), arrival(packet_nanos, "uncapped"), arrival(packet_nanos, "uncapped")];
    let setup = lab.setup("counterexample", &policy, &arrivals)?;
    let mut idle_nanos = |discipline: Discipline| -> Result<f64, Diagnostic> {
        let trial = lab.run(&setup, discipline)?;
        lab.charts.push(charts::timeline(trial.policy, discipline.name(), &trial.log));
        Ok(trial.outcome.findings.idle.worst)
    };
    let idle = idle_nanos(Wf2qM)?;
    let idle_under_plus = idle_nanos(Wf2qMPlus)?;
    let figure = format!(
        "It idles for {}, or {} of a packet's time",
        show::time(idle / 1e9),
        number(idle / packet_nanos as f64)
    );
    lab.claim(
        "Under wf2q-m, the link never idles while a class with no cap has a packet.",
        figure,
        idle == 0.0,
    );
    lab.remarks.push(format!(
        "The link has sent the capped packet whole while GPS-M still serves it, so the last packet has not started in \
         GPS-M when the link is free. On the same input, wf2q-m+ idles for {}.",
        show::time(idle_under_plus / 1e9)
    ));
    Ok(())
}
