//! The two WF²Q-M papers' runs of four sessions, one of which has a cap.

use fairlink::Discipline::{self, Wf2q, Wf2qM};
use fairlink_text::Diagnostic;

use super::lab::{Lab, Setup, Trial, class, greatest, key, least, link, list, source};
use crate::chart::{Axis, Chart, Pen, Unit};
use crate::page::charts;
use crate::record::fluid::Sample;
use fairlink_text::show::{self, number};

const SECOND: u64 = 1_000_000_000;

/// Each packet's finish tag, class by class. Virtual time is what GPS-M has given a class with no cap,
/// over its weight; such a class is busy from the start here, at one rate.
fn tags(trial: &Trial<'_>, class: u32) -> Vec<f64> {
    let finishes = trial.fluid_finishes();
    let of =
        |class: u32| trial.log.sent.iter().zip(&finishes).filter(move |(sent, _)| sent.packet.class == class);
    let first_of_session_3 = of(2).next().map_or(f64::NAN, |(_, &finish)| finish as f64);
    of(class).map(|(_, &finish)| finish as f64 / first_of_session_3 / 0.125).collect()
}

pub(super) fn figures_4_to_7(lab: &mut Lab) -> Result<(), Diagnostic> {
    lab.chosen.push(
        "The paper's unit of size is 1,000 bytes here. Equal tags go to the session that is declared first.",
    );
    let mut policy = link("8kbit", Wf2qM, 1000, "");
    for (session, weight) in [(1, 50.0), (2, 25.0), (3, 12.5), (4, 12.5)] {
        policy += &class(
            &format!("session {session}"),
            weight,
            &if session == 2 { key("max", "3.2kbit") } else { String::new() },
        );
    }
    policy.extend((2..=4).map(|session| {
        source(&format!("session {session}"), "cbr", &(key("rate", "8kbit") + &key("stop", "10s")))
    }));
    let setup = lab.setup("four-sessions", &policy, &[])?;

    let papers = [(Wf2q, 4, 4.0, 4.0, "2 3 2 4 2 3 2 4"), (Wf2qM, 6, 6.0, 10.0 / 3.0, "2 3 4 2 3 4 2 3 2 4")];
    for (discipline, figure, tag, real_time, order) in papers {
        let trial = lab.run(&setup, discipline)?;
        let first_of_3 =
            trial.log.sent.iter().zip(trial.fluid_finishes()).find(|(sent, _)| sent.packet.class == 2);
        let found = [tags(&trial, 1)[0], first_of_3.map_or(f64::NAN, |(_, finish)| finish as f64 / 1e9)];
        lab.claim(
            format!("Under {discipline}, session 2's first finish tag is {tag}, and session 3's, 8, is reached at {} s.", number(real_time)),
            format!("{}, and {} s", number(found[0]), number(found[1])),
            (found[0] - tag).abs() < 1e-6 && (found[1] - real_time).abs() < 1e-6,
        );
        let sent = trial.order(order.split(' ').count());
        lab.claim(
            format!("Under {discipline}, the sessions are served in the order {order}."),
            sent.clone(),
            sent == order,
        );

        let rows =
            Axis::new("", Unit::Names(trial.policy.classes[1..].iter().map(|it| it.name.clone()).collect()));
        let title = format!("Fig. {figure}: start and finish tags under {discipline}");
        let mut chart = Chart::new(title, Axis::new("Virtual time (packet times)", Unit::Count), rows).wide();
        for class in 1..=3 {
            let ends: Vec<f64> =
                [0.0].into_iter().chain(tags(&trial, class)).take_while(|&tag| tag < 40.1).collect();
            chart.add("", Pen::Bars(0), ends.windows(2).flatten().map(|&tag| (tag, 1.0 - f64::from(class))));
        }
        let title = format!("Fig. {}: service order under {discipline}", figure + 1);
        lab.charts.extend([chart, charts::timeline(trial.policy, &title, &trial.log)]);
    }
    Ok(())
}

/// Each is a weight, and the seconds at which it starts and stops. The third has the cap.
fn four_senders(
    lab: &mut Lab,
    name: &str,
    rate: &str,
    cap: &str,
    sessions: [(f64, u32, u32); 4],
) -> Result<Setup, Diagnostic> {
    let mut policy = link("10Mbit", Wf2qM, 1500, &key("buffer", "20 packets"));
    for (number, (weight, start, stop)) in (1..).zip(sessions) {
        let name = format!("S{number}");
        policy += &class(&name, weight, &if number == 3 { key("max", cap) } else { String::new() });
        let keys = [
            key("rate", rate),
            key("size", "100..1500"),
            key("start", format!("{start}s")),
            key("stop", format!("{stop}s")),
        ];
        policy.extend((start < stop).then(|| source(&name, "cbr", &keys.concat())));
    }
    lab.setup(name, &policy, &[])
}

pub(super) fn setup_16(lab: &mut Lab) -> Result<Setup, Diagnostic> {
    four_senders(
        lab,
        "figure-16",
        "5Mbit",
        "3Mbit",
        [(10.0, 1, 10), (15.0, 1, 12), (25.0, 1, 14), (50.0, 1, 5)],
    )
}

pub(super) fn setup_short_8(lab: &mut Lab) -> Result<Setup, Diagnostic> {
    four_senders(
        lab,
        "short-figure-8",
        "8Mbit",
        "4Mbit",
        [(5.0, 1, 9), (15.0, 3, 12), (30.0, 5, 14), (50.0, 0, 0)],
    )
}

const CHOSEN: &str =
    "The link has 10 Mbit/s, as the rates in the text imply, and each session has room for 20 packets.";

/// The seconds at which an interval starts and ends, and the Mbit/s that the sessions get in it.
type Interval = (u64, u64, [f64; 4]);

/// The first fifth of a second is left out, as queues fill and drain in it.
fn megabits(trial: &Trial<'_>, from: u64, to: u64) -> [f64; 4] {
    let span = from * SECOND + SECOND / 5..to * SECOND;
    let mut rates = [0.0; 4];
    for sent in trial.log.sent.iter().filter(|sent| span.contains(&sent.end)) {
        rates[sent.packet.class as usize] +=
            8e3 * f64::from(sent.packet.size) / (span.end - span.start) as f64;
    }
    rates
}

fn throughputs(
    lab: &mut Lab,
    setup: &Setup,
    papers: [(Discipline, &str, &[Interval]); 2],
) -> Result<(), Diagnostic> {
    lab.chosen.extend([
        CHOSEN,
        "Rates are measured from 0.2 s into each interval, and must be within 0.05 Mbit/s.",
    ]);
    let rounded = |rate: f64| number((rate * 100.0).round() / 100.0);
    for (discipline, figure, intervals) in papers {
        let trial = lab.run(setup, discipline)?;
        for &(from, to, expected) in intervals {
            let rates = megabits(&trial, from, to);
            lab.claim(
                format!(
                    "Under {discipline}, from {from} to {to} s, S1 to S4 get {} Mbit/s.",
                    list(expected, rounded)
                ),
                list(rates, rounded),
                rates.iter().zip(expected).all(|(rate, expected)| (rate - expected).abs() <= 0.05),
            );
        }
        let mut chart = charts::throughputs(trial.policy, &trial.as_run(), &trial.all_classes());
        chart.title = format!("Fig. {figure}: {discipline}");
        trial.report.classes[2].cap_bps.inspect(|&cap| chart.level("S3's cap", Pen::Dashed, cap));
        lab.charts.push(chart);
    }
    Ok(())
}

pub(super) fn figure_16(lab: &mut Lab) -> Result<(), Diagnostic> {
    let (setup, all_busy) = (setup_16(lab)?, (1, 5, [1.0, 1.5, 2.5, 5.0]));
    let plain = [all_busy, (5, 10, [2.0, 3.0, 5.0, 0.0]), (10, 12, [0.0, 5.0, 5.0, 0.0])];
    let capped = [all_busy, (5, 10, [2.8, 4.2, 3.0, 0.0]), (10, 12, [0.0, 5.0, 3.0, 0.0])];
    throughputs(lab, &setup, [(Wf2q, "16a", &plain), (Wf2qM, "16b", &capped)])
}

pub(super) fn short_figure_8(lab: &mut Lab) -> Result<(), Diagnostic> {
    let (setup, two_busy) = (setup_short_8(lab)?, (3, 5, [2.5, 7.5, 0.0, 0.0]));
    let plain = [two_busy, (5, 9, [1.0, 3.0, 6.0, 0.0]), (9, 12, [0.0, 10.0 / 3.0, 20.0 / 3.0, 0.0])];
    let capped = [two_busy, (5, 9, [1.5, 4.5, 4.0, 0.0]), (9, 12, [0.0, 6.0, 4.0, 0.0])];
    throughputs(lab, &setup, [(Wf2q, "8a", &plain), (Wf2qM, "8b", &capped)])?;
    let [plain, capped] =
        [lab.run(&setup, Wf2q)?, lab.run(&setup, Wf2qM)?].map(|trial| megabits(&trial, 5, 9)[2]);
    let freed = plain - capped;
    lab.claim(
        "From 5 s, the cap frees 1 Mbit/s for S1 and S2.",
        format!("{freed:.2} Mbit/s"),
        (freed - 1.0).abs() <= 0.05,
    );
    Ok(())
}

pub(super) fn figure_17(lab: &mut Lab) -> Result<(), Diagnostic> {
    lab.chosen.push(CHOSEN);
    let setup = setup_16(lab)?;
    let trial = lab.run(&setup, Wf2qM)?;
    let (run, service) = (trial.as_run(), trial.service());
    for (leaf, kind) in [(0, "has no cap"), (2, "is at its cap")] {
        let ((behind, ahead), samples) = (charts::fluid_bounds(&run, leaf), &service.samples[leaf][..]);
        let (low, high) =
            (least(samples.iter().map(Sample::lead)), greatest(samples.iter().map(Sample::lead)));
        lab.claim(
            format!(
                "S{}, which {kind}, stays from {} behind GPS-M to {} ahead.",
                leaf + 1,
                show::bytes(-behind),
                show::bytes(ahead)
            ),
            format!("From {} behind to {} ahead, over the whole run", show::bytes(-low), show::bytes(high)),
            low >= behind && high <= ahead,
        );
        lab.charts.push(charts::close_up(&run, leaf, samples, Some(5 * SECOND)));
        lab.charts.push(charts::leads(&[trial.as_run()], leaf, &[samples]));
    }
    Ok(())
}
