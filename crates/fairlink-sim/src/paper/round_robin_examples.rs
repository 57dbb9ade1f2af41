//! The worked examples of the PDRR paper.

use fairlink::Discipline::{Drr, Pdrr};
use fairlink_text::Diagnostic;
use fairlink_text::show::number;

use super::lab::{Arrival, Lab, Setup};
use super::policy_text::{class, key, link, source};
use super::statistics::list;
use crate::chart::{Axis, Chart, Pen, Unit};
use crate::page::charts;

pub(super) fn table_1(lab: &mut Lab) -> Result<(), Diagnostic> {
    const MEGABITS: [f64; 4] = [12.8, 16.0, 64.0, 64.0];
    const MAX_PACKETS: [u32; 4] = [400, 640, 800, 100];
    lab.chosen.push("The link has the sum of the flows' rates, 156.8 Mbit/s, and not the paper's 160; the quanta are the same.");
    let mut policy = link("156.8Mbit", Pdrr, 800, "");
    for (number, (megabits, size)) in (1..).zip(MEGABITS.into_iter().zip(MAX_PACKETS)) {
        let name = format!("flow {number}");
        policy += &class(&name, megabits, &key("max_packet", size));
        policy += &source(&name, "greedy", &key("stop", "1s"));
    }
    let setup = lab.setup("table-1", &policy, &[])?;
    let trial = lab.run(&setup, Pdrr)?;
    let bounds = trial.compiled.bounds();
    let quanta: Vec<f64> = (0..MEGABITS.len()).filter_map(|flow| bounds.quantum(flow)).collect();
    let rates: Vec<f64> =
        trial.report.classes.iter().map(|class| class.traffic.throughput_bps / 1e6).collect();
    lab.claim(
        "Flows of 12.8, 16, 64 and 64 Mbit/s, with packets of up to 400, 640, 800 and 100 bytes, get quanta of 512, 640, 2560 and 2560.",
        list(quanta.clone(), number),
        quanta == [512.0, 640.0, 2560.0, 2560.0],
    );
    lab.claim(
        "These quanta give the flows their rates (within 0.1%).",
        list(rates.clone(), number) + " Mbit/s",
        rates.iter().zip(MEGABITS).all(|(rate, reserved)| (rate / reserved - 1.0).abs() <= 0.001),
    );

    let rows =
        Axis::new("", Unit::Names(trial.policy.classes.iter().map(|class| class.name.clone()).collect()));
    let mut chart = Chart::new("Table 1", Axis::new("Size", Unit::Bytes), rows);
    chart.add(
        "quantum",
        Pen::Bars(5),
        (0..).zip(quanta).flat_map(|(row, quantum)| [0.0, quantum].map(|x| (x, f64::from(-row)))),
    );
    chart.add(
        "largest packet",
        Pen::Dots(3),
        (0..).zip(MAX_PACKETS).map(|(row, size)| (size.into(), f64::from(-row))),
    );
    lab.charts.push(chart);
    Ok(())
}

/// Sets up flows with quanta of 400 bytes and four priority queues. Each has packets of the given sizes at time 0.
fn one_burst(lab: &mut Lab, name: &str, flows: &[&[u32]]) -> Result<Setup, Diagnostic> {
    let mut policy = link("8Mbit", Pdrr, 500, "levels = 4\n");
    let mut arrivals = Vec::new();
    for (number, sizes) in (1..).zip(flows) {
        policy += &class(&format!("flow {number}"), 1.0, "quantum = 400\n");
        arrivals.extend(sizes.iter().map(|&size| Arrival {
            nanos: 0,
            class: format!("flow {number}"),
            size,
        }));
    }
    lab.setup(name, &policy, &arrivals)
}

pub(super) fn section_3_3(lab: &mut Lab) -> Result<(), Diagnostic> {
    lab.chosen.push(
        "A queue's number cannot be seen from outside, so the packet has two rivals, which each send 400 bytes in the first \
         round. In the second, flow 1 sends 200 bytes from queue 2, and flow 2 sends 100 from queue 1.",
    );
    let setup = one_burst(lab, "section-3-3", &[&[400, 200], &[400, 100], &[500]])?;
    let trial = lab.run(&setup, Pdrr)?;
    let order = trial.order(5);
    lab.claim(
        "With a quantum of 400 and four priority queues, flow 3's packet of 500 bytes waits a round and then enters queue 1. \
         So the flows are served in the order 1 2 2 3 1.",
        order.clone(),
        order == "1 2 2 3 1",
    );
    lab.charts.push(charts::timeline(trial.policy, "pdrr", &trial.log));
    Ok(())
}

pub(super) fn figures_1_and_3(lab: &mut Lab) -> Result<(), Diagnostic> {
    lab.chosen.push(
        "The figures' sizes are not in the text, so this is a stand-in. With quanta of 400 and four priority queues, flow 1 \
         has 400 bytes, flow 2 has 300, flow 3 has four packets of 100, and flow 4 has 500.",
    );
    let setup = one_burst(lab, "stand-in", &[&[400], &[300], &[100; 4], &[500]])?;
    let cases = [
        (Drr, "DRR sends each flow's share of a round in one batch", "1 2 3 3 3 3 4"),
        (Pdrr, "PDRR sends a round in the order in which fair queueing would finish it", "3 3 2 3 1 3 4"),
    ];
    for (discipline, claim, expected) in cases {
        let trial = lab.run(&setup, discipline)?;
        lab.claim(format!("{claim}: {expected}."), trial.order(7), trial.order(7) == expected);
        lab.charts.push(charts::timeline(trial.policy, discipline.name(), &trial.log));
    }
    Ok(())
}
