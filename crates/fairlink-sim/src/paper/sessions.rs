//! The two WF²Q-M papers' runs of four sessions, one of which has a cap.

use std::ops::Range;

use fairlink::Discipline::{self, Wf2q, Wf2qM};
use fairlink_text::Diagnostic;
use fairlink_text::show::{self, number};

use super::lab::{Lab, Setup, Trial};
use super::policy_text::{class, key, link, source};
use super::statistics::{greatest, least, list};
use crate::chart::{Axis, Chart, Pen, Unit};
use crate::page::charts;
use crate::record::fluid::Sample;

const SECOND: u64 = 1_000_000_000;

/// The nanoseconds at which GPS-M finishes each packet of a class.
fn fluid_finishes_of(trial: &Trial<'_>, class: u32) -> Vec<f64> {
    let all = trial.log.sent.iter().zip(trial.fluid_finishes());
    all.filter(|(sent, _)| sent.packet.class == class).map(|(_, finish)| finish as f64).collect()
}

/// The nanoseconds at which GPS-M finishes the first packet of session 3, in the run of Figs. 4 to 7.
fn first_finish_of_session_3(trial: &Trial<'_>) -> f64 {
    fluid_finishes_of(trial, 2).first().copied().unwrap_or(f64::NAN)
}

/// The finish tags of a class's packets, in the run of Figs. 4 to 7.
///
/// Virtual time is what GPS-M has given a class with no cap, over its weight. Session 3 is such a class, of
/// weight 1/8, and is served at one rate from the start. So virtual time is in proportion to real time.
fn finish_tags(trial: &Trial<'_>, class: u32) -> Vec<f64> {
    let first_finish = first_finish_of_session_3(trial);
    fluid_finishes_of(trial, class).into_iter().map(|finish| finish / first_finish / 0.125).collect()
}

/// What Figs. 4 to 7 show for one discipline.
struct TagFigures {
    discipline: Discipline,
    /// The number of the figure of the tags. That of the service order is the next.
    figure: u32,
    first_tag_of_session_2: f64,
    first_finish_of_session_3_s: f64,
    order: &'static str,
}

const TAG_FIGURES: [TagFigures; 2] = [
    TagFigures {
        discipline: Wf2q,
        figure: 4,
        first_tag_of_session_2: 4.0,
        first_finish_of_session_3_s: 4.0,
        order: "2 3 2 4 2 3 2 4",
    },
    TagFigures {
        discipline: Wf2qM,
        figure: 6,
        first_tag_of_session_2: 6.0,
        first_finish_of_session_3_s: 10.0 / 3.0,
        order: "2 3 4 2 3 4 2 3 2 4",
    },
];

pub(super) fn figures_4_to_7(lab: &mut Lab) -> Result<(), Diagnostic> {
    lab.chosen.push(
        "The paper's unit of size is 1,000 bytes here. Equal tags go to the session that is declared first.",
    );
    let mut policy = link("8kbit", Wf2qM, 1000, "");
    for (session, weight) in [(1, 50.0), (2, 25.0), (3, 12.5), (4, 12.5)] {
        let cap = if session == 2 { key("max", "3.2kbit") } else { String::new() };
        policy += &class(&format!("session {session}"), weight, &cap);
    }
    for session in 2..=4 {
        policy +=
            &source(&format!("session {session}"), "cbr", &(key("rate", "8kbit") + &key("stop", "10s")));
    }
    let setup = lab.setup("four-sessions", &policy, &[])?;

    for expected in TAG_FIGURES {
        let TagFigures { discipline, figure, order, .. } = expected;
        let trial = lab.run(&setup, discipline)?;
        let tag = finish_tags(&trial, 1)[0];
        let finish_s = first_finish_of_session_3(&trial) / 1e9;
        lab.claim(
            format!(
                "Under {discipline}, session 2's first finish tag is {}, and session 3's, 8, is reached at {} s.",
                expected.first_tag_of_session_2,
                number(expected.first_finish_of_session_3_s)
            ),
            format!("{}, and {} s", number(tag), number(finish_s)),
            (tag - expected.first_tag_of_session_2).abs() < 1e-6 && (finish_s - expected.first_finish_of_session_3_s).abs() < 1e-6,
        );
        let sent = trial.order(order.split(' ').count());
        lab.claim(
            format!("Under {discipline}, the sessions are served in the order {order}."),
            sent.clone(),
            sent == order,
        );

        let rows = Axis::new(
            "",
            Unit::Names(trial.policy.classes[1..].iter().map(|class| class.name.clone()).collect()),
        );
        let title = format!("Fig. {figure}: start and finish tags under {discipline}");
        let mut chart = Chart::new(title, Axis::new("Virtual time (packet times)", Unit::Count), rows).wide();
        for class in 1..=3 {
            // The sessions are always busy, so each packet's start tag is the finish tag of the one before.
            let ends: Vec<f64> =
                [0.0].into_iter().chain(finish_tags(&trial, class)).take_while(|&tag| tag < 40.1).collect();
            chart.add("", Pen::Bars(0), ends.windows(2).flatten().map(|&tag| (tag, 1.0 - f64::from(class))));
        }
        let title = format!("Fig. {}: service order under {discipline}", figure + 1);
        lab.charts.extend([chart, charts::timeline(trial.policy, &title, &trial.log)]);
    }
    Ok(())
}

/// One sender of a throughput experiment.
struct Session {
    weight: f64,
    /// The seconds during which it sends. An empty range is for one that never does.
    active: Range<u32>,
}

/// Sets up four sessions that each send at `rate`. The third has the `cap`.
fn four_senders(
    lab: &mut Lab,
    name: &str,
    rate: &str,
    cap: &str,
    sessions: [Session; 4],
) -> Result<Setup, Diagnostic> {
    let mut policy = link("10Mbit", Wf2qM, 1500, &key("buffer", "20 packets"));
    for (number, Session { weight, active }) in (1..).zip(sessions) {
        let name = format!("S{number}");
        policy += &class(&name, weight, &if number == 3 { key("max", cap) } else { String::new() });
        let keys = [
            key("rate", rate),
            key("size", "100..1500"),
            key("start", format!("{}s", active.start)),
            key("stop", format!("{}s", active.end)),
        ];
        if !active.is_empty() {
            policy += &source(&name, "cbr", &keys.concat());
        }
    }
    lab.setup(name, &policy, &[])
}

/// The scenario of Fig. 16.
pub(super) fn setup_16(lab: &mut Lab) -> Result<Setup, Diagnostic> {
    four_senders(
        lab,
        "figure-16",
        "5Mbit",
        "3Mbit",
        [
            Session { weight: 10.0, active: 1..10 },
            Session { weight: 15.0, active: 1..12 },
            Session { weight: 25.0, active: 1..14 },
            Session { weight: 50.0, active: 1..5 },
        ],
    )
}

/// The scenario of the short paper's Fig. 8.
pub(super) fn setup_short_8(lab: &mut Lab) -> Result<Setup, Diagnostic> {
    four_senders(
        lab,
        "short-figure-8",
        "8Mbit",
        "4Mbit",
        [
            Session { weight: 5.0, active: 1..9 },
            Session { weight: 15.0, active: 3..12 },
            Session { weight: 30.0, active: 5..14 },
            Session { weight: 50.0, active: 0..0 },
        ],
    )
}

const CHOSEN: &str =
    "The link has 10 Mbit/s, as the rates in the text imply, and each session has room for 20 packets.";

/// A stretch of a figure in which the same sessions are busy.
struct Phase {
    seconds: Range<u64>,
    /// The Mbit/s that the paper shows for each session.
    megabits: [f64; 4],
}

/// A figure of the sessions' throughput under one discipline.
struct ThroughputFigure<'a> {
    discipline: Discipline,
    number: &'a str,
    phases: &'a [Phase],
}

/// Each session's Mbit/s in the seconds `from..to`. The first 0.2 s are left out, as queues fill and drain then.
fn megabits(trial: &Trial<'_>, from: u64, to: u64) -> [f64; 4] {
    let span = from * SECOND + SECOND / 5..to * SECOND;
    let mut rates = [0.0; 4];
    for sent in trial.log.sent.iter().filter(|sent| span.contains(&sent.end)) {
        rates[sent.packet.class as usize] +=
            8e3 * f64::from(sent.packet.size) / (span.end - span.start) as f64;
    }
    rates
}

/// Judges and charts the figures of one scenario.
fn throughputs(lab: &mut Lab, setup: &Setup, figures: [ThroughputFigure<'_>; 2]) -> Result<(), Diagnostic> {
    lab.chosen.extend([
        CHOSEN,
        "Rates are measured from 0.2 s into each interval, and must be within 0.05 Mbit/s.",
    ]);
    let rounded = |rate: f64| number((rate * 100.0).round() / 100.0);
    for ThroughputFigure { discipline, number: figure, phases } in figures {
        let trial = lab.run(setup, discipline)?;
        for phase in phases {
            let Range { start: from, end: to } = phase.seconds;
            let expected = phase.megabits;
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
        if let Some(cap) = trial.report.classes[2].cap_bps {
            chart.level("S3's cap", Pen::Dashed, cap);
        }
        lab.charts.push(chart);
    }
    Ok(())
}

pub(super) fn figure_16(lab: &mut Lab) -> Result<(), Diagnostic> {
    let setup = setup_16(lab)?;
    let plain = [
        Phase { seconds: 1..5, megabits: [1.0, 1.5, 2.5, 5.0] },
        Phase { seconds: 5..10, megabits: [2.0, 3.0, 5.0, 0.0] },
        Phase { seconds: 10..12, megabits: [0.0, 5.0, 5.0, 0.0] },
    ];
    let capped = [
        Phase { seconds: 1..5, megabits: [1.0, 1.5, 2.5, 5.0] },
        Phase { seconds: 5..10, megabits: [2.8, 4.2, 3.0, 0.0] },
        Phase { seconds: 10..12, megabits: [0.0, 5.0, 3.0, 0.0] },
    ];
    throughputs(
        lab,
        &setup,
        [
            ThroughputFigure { discipline: Wf2q, number: "16a", phases: &plain },
            ThroughputFigure { discipline: Wf2qM, number: "16b", phases: &capped },
        ],
    )
}

pub(super) fn short_figure_8(lab: &mut Lab) -> Result<(), Diagnostic> {
    let setup = setup_short_8(lab)?;
    let plain = [
        Phase { seconds: 3..5, megabits: [2.5, 7.5, 0.0, 0.0] },
        Phase { seconds: 5..9, megabits: [1.0, 3.0, 6.0, 0.0] },
        Phase { seconds: 9..12, megabits: [0.0, 10.0 / 3.0, 20.0 / 3.0, 0.0] },
    ];
    let capped = [
        Phase { seconds: 3..5, megabits: [2.5, 7.5, 0.0, 0.0] },
        Phase { seconds: 5..9, megabits: [1.5, 4.5, 4.0, 0.0] },
        Phase { seconds: 9..12, megabits: [0.0, 6.0, 4.0, 0.0] },
    ];
    throughputs(
        lab,
        &setup,
        [
            ThroughputFigure { discipline: Wf2q, number: "8a", phases: &plain },
            ThroughputFigure { discipline: Wf2qM, number: "8b", phases: &capped },
        ],
    )?;
    let s3_without_cap = megabits(&lab.run(&setup, Wf2q)?, 5, 9)[2];
    let s3_with_cap = megabits(&lab.run(&setup, Wf2qM)?, 5, 9)[2];
    let freed = s3_without_cap - s3_with_cap;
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
    let run = trial.as_run();
    let service = trial.service();
    for (leaf, kind) in [(0, "has no cap"), (2, "is at its cap")] {
        let bounds = charts::lead_bounds(&run, leaf);
        let samples = &service.samples[leaf][..];
        let low = least(samples.iter().map(Sample::lead));
        let high = greatest(samples.iter().map(Sample::lead));
        lab.claim(
            format!(
                "S{}, which {kind}, stays from {} behind GPS-M to {} ahead.",
                leaf + 1,
                show::bytes(-bounds.lower),
                show::bytes(bounds.upper)
            ),
            format!("From {} behind to {} ahead, over the whole run", show::bytes(-low), show::bytes(high)),
            low >= bounds.lower && high <= bounds.upper,
        );
        lab.charts.push(charts::close_up(&run, leaf, samples, Some(5 * SECOND)));
        lab.charts.push(charts::leads(&[trial.as_run()], leaf, &[samples]));
    }
    Ok(())
}
