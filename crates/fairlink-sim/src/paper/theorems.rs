//! WF²Q-M's Theorems 5 and 6, under the paper's discipline and under `wf2q-m+`.

use fairlink::Discipline::{self, Wf2qM, Wf2qMPlus};
use fairlink_text::Diagnostic;
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

use super::lab::{Arrival, Lab, Setup, Trial, class, greatest, key, link, list, source};
use super::sessions::{setup_16, setup_short_8};
use crate::chart::{Axis, Chart, Pen, Unit};
use crate::page::charts;
use fairlink_text::Table;
use fairlink_text::show::{self, number};

const BOTH: [Discipline; 2] = [Wf2qM, Wf2qMPlus];

/// The counterexamples' link, on which a byte takes `BYTE` nanoseconds.
const LINK: &str = "8Mbit";
const BYTE: u64 = 1000;

const INEQUALITIES: [&str; 4] = [
    "(30) No packet leaves more than L/C after it does in GPS-M.",
    "(31) No class is more than L behind GPS-M.",
    "(32) No class is more than (1 − r/C)·L ahead of GPS-M.",
    "(33) No packet waits longer than its class's backlog takes at r, and L/r.",
];

/// L/C.
fn packet_time(trial: &Trial<'_>) -> f64 {
    trial.policy.link.rate.time_for(trial.policy.link.max_packet.into()).as_nanos() as f64
}

/// The worst left side of each inequality, as a part of its right side.
fn measure(trial: &Trial<'_>) -> [f64; 4] {
    let late = trial
        .log
        .sent
        .iter()
        .zip(trial.fluid_finishes())
        .map(|(sent, finish)| sent.end as f64 - finish as f64);
    let mut worst = [greatest(late) / packet_time(trial), 0.0, 0.0, 0.0];
    for (class, samples) in trial.service().samples.iter().enumerate() {
        let (behind, ahead) = charts::fluid_bounds(&trial.as_run(), class);
        let found = &trial.outcome.findings.classes[class];
        let own_time = |rate: fairlink::Rate| rate.time_for(found.largest_packet.into()).as_nanos() as f64;
        let index =
            found.fairness.fair_index.zip(found.guaranteed).map(|(index, rate)| index.worst / own_time(rate));
        let leads = || samples.iter().map(|sample| sample.lead());
        let own = [
            0.0,
            greatest(leads().map(|it| it / behind)),
            greatest(leads().map(|it| it / ahead)),
            index.unwrap_or(0.0),
        ];
        worst = std::array::from_fn(|at| worst[at].max(own[at]));
    }
    worst
}

/// Times are whole nanoseconds, which can put a figure this much over.
fn holds(part: f64) -> bool {
    part <= 1.0001
}

/// m capped classes and m light ones each have a packet. When the link has sent half of them, a heavy
/// class arrives, and so the light ones finish late in GPS-M after all.
fn against_theorem_5(lab: &mut Lab, m: u64) -> Result<Setup, Diagnostic> {
    let (mut policy, mut arrivals) = (link(LINK, Wf2qM, 100, ""), Vec::<Arrival>::new());
    for (kind, weight, cap, size) in [
        ("capped", 1000.0, key("max", format!("{}bit", 4_000_000 / m)), 100),
        ("light", 1.0, String::new(), 99),
    ] {
        for name in (1..=m).map(|number| format!("{kind} {number}")) {
            policy += &class(&name, weight, &cap);
            arrivals.push((0, name, size));
        }
    }
    policy += &class("heavy", 990.0 * m as f64, "");
    arrivals.extend((0..m).map(|_| (99 * m * BYTE, "heavy".to_owned(), 100)));
    lab.setup(&format!("counterexample-{}-classes", 2 * m + 1), &policy, &arrivals)
}

fn random_policy(lab: &mut Lab, seed: u64) -> Result<Setup, Diagnostic> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut up_to = |most: u64| 1 + random.next_u64() % most;
    let (mut policy, count) = (link("10Mbit", Wf2qM, 1500, &key("buffer", "20 packets")), 2 + up_to(14));
    for name in (1..=count).map(|number| format!("class {number}")) {
        let cap = if up_to(2) == 1 {
            key("max", format!("{}kbit", 100 + up_to(15_000 / count)))
        } else {
            String::new()
        };
        let rate = key("rate", format!("{}kbit", 200 + up_to(50_000 / count)));
        let keys =
            [rate, key("size", "100..1500"), key("on", "50ms"), key("off", "50ms"), key("stop", "10s")];
        policy += &(class(&name, up_to(20) as f64, &cap) + &source(&name, "on-off", &keys.concat()));
    }
    lab.setup(&format!("random-{seed}"), &policy, &[])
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
    for discipline in BOTH {
        let rows =
            Axis::new("", Unit::Names((30..=33).map(|number| format!("inequality {number}")).collect()));
        let mut chart =
            Chart::new(discipline.name(), Axis::new("Worst, as a part of the bound", Unit::Percent), rows)
                .wide();
        let mut worst = Vec::new();
        for (place, (name, setups)) in groups.iter().enumerate() {
            let runs = setups
                .iter()
                .map(|setup| Ok(measure(&lab.run(setup, discipline)?)))
                .collect::<Result<Vec<_>, Diagnostic>>()?;
            let dots = runs
                .iter()
                .flat_map(|parts| (0..4).map(move |at| (parts[at], 0.3 - 0.2 * place as f64 - at as f64)));
            chart.add(name, Pen::Dots(place), dots);
            worst.push([0, 1, 2, 3].map(|at| greatest(runs.iter().map(|parts| parts[at]))));
            table.row(
                [*name, discipline.name()]
                    .map(str::to_owned)
                    .into_iter()
                    .chain(worst[place].map(|part| format!("{part:.2}"))),
            );
        }
        chart.add("the bound", Pen::Dashed, [(1.0, 0.5), (1.0, -3.5)]);
        lab.charts.extend((discipline == Wf2qM).then_some(chart));
        for (at, inequality) in INEQUALITIES.iter().enumerate().filter(|_| discipline == Wf2qM) {
            let (usual, contrived) = (greatest(worst[..3].iter().map(|parts| parts[at])), worst[3][at]);
            let figure = format!(
                "{usual:.2} times the bound in the simulations, {contrived:.2} in the counterexample"
            );
            lab.claim(*inequality, figure, holds(usual.max(contrived)));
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

pub(super) fn theorem_5(lab: &mut Lab) -> Result<(), Diagnostic> {
    let (mut after_fluid, mut after_clock, mut timelines) = ([vec![], vec![]], [vec![], vec![]], Vec::new());
    for m in [4, 8, 16, 32] {
        let setup = against_theorem_5(lab, m)?;
        for (at, discipline) in BOTH.into_iter().enumerate() {
            let (trial, classes) = (lab.run(&setup, discipline)?, 2.0 * m as f64 + 1.0);
            let late = greatest(
                trial.outcome.findings.classes.iter().filter_map(|class| Some(class.lateness?.worst)),
            );
            after_fluid[at].push((classes, measure(&trial)[0]));
            after_clock[at].push((classes, late / packet_time(&trial)));
            timelines.extend((m == 4).then(|| {
                charts::timeline(trial.policy, &format!("9 classes under {discipline}"), &trial.log)
            }));
        }
    }
    let figures =
        |points: &[(f64, f64)]| list(points.iter().map(|point| point.1), |part| format!("{part:.2}"));
    lab.claim(
        "Under wf2q-m, no packet leaves more than L/C after it does in GPS-M.",
        format!("{} times L/C, with 9, 17, 33 and 65 classes", figures(&after_fluid[0])),
        after_fluid[0].iter().all(|point| holds(point.1)),
    );
    lab.remarks.push(format!(
        "An arrival slows the classes that are not at their caps and no others, so it can reorder GPS-M's finishes after \
         the link has followed the old order. Against a private link of the guaranteed rate, wf2q-m is late by {} times \
         L/C, and wf2q-m+, which promises at most 2, by {}; below zero is early.",
        figures(&after_clock[0]),
        figures(&after_clock[1]),
    ));
    let charted = [
        ("GPS-M", after_fluid, "Theorem 5", 1.0),
        ("the guaranteed rate", after_clock, "wf2q-m+ promises", 2.0),
    ];
    for (against, lines, name, bound) in charted {
        let y = Axis::new("Late by (packet times, L/C)", Unit::Count);
        let mut chart =
            Chart::new(format!("The latest packet, against {against}"), Axis::new("Classes", Unit::Count), y);
        lines
            .into_iter()
            .enumerate()
            .for_each(|(at, points)| chart.add(BOTH[at].name(), Pen::Line(at), points));
        chart.level(name, Pen::Dashed, bound);
        lab.charts.push(chart);
    }
    lab.charts.extend(timelines);
    Ok(())
}

pub(super) fn theorem_6(lab: &mut Lab) -> Result<(), Diagnostic> {
    let policy = link(LINK, Wf2qM, 1500, "")
        + &class("capped", 1.0, &key("max", "2Mbit"))
        + &class("uncapped", 1.0, "");
    let arrivals = [(0, "capped"), (1500 * BYTE, "uncapped"), (1500 * BYTE, "uncapped")];
    let setup =
        lab.setup("counterexample", &policy, &arrivals.map(|(time, class)| (time, class.to_owned(), 1500)))?;
    let mut idle = Vec::new();
    for discipline in BOTH {
        let trial = lab.run(&setup, discipline)?;
        idle.push(trial.outcome.findings.idle.worst);
        lab.charts.push(charts::timeline(trial.policy, discipline.name(), &trial.log));
    }
    let figure = format!(
        "It idles for {}, or {} of a packet's time",
        show::time(idle[0] / 1e9),
        number(idle[0] / (1500 * BYTE) as f64)
    );
    lab.claim(
        "Under wf2q-m, the link never idles while a class with no cap has a packet.",
        figure,
        idle[0] == 0.0,
    );
    lab.remarks.push(format!(
        "The link has sent the capped packet whole while GPS-M still serves it, so the last packet has not started in \
         GPS-M when the link is free. On the same input, wf2q-m+ idles for {}.",
        show::time(idle[1] / 1e9)
    ));
    Ok(())
}
