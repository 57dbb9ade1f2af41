//! WF²Q-M's Fig. 3: what the other ways of keeping to a rate lose, and let through.

use fairlink::policing::Policer;
use fairlink::{Discipline, Time};
use fairlink_text::show::{number, percent};
use fairlink_text::{Diagnostic, units};

use super::lab::Lab;
use super::policy_text::{class, key, link, source};
use super::statistics::{greatest, least};
use crate::chart::{Axis, Chart, Pen, Unit};

const CAP: &str = "4Mbit";
const PACKET: u32 = 1500;

/// The sizes of buffer, or the depths of bucket, that are tried.
const BUFFER_KILOBITS: [u32; 7] = [50, 100, 200, 400, 600, 800, 1000];

/// The packets that a method failed to deliver within the cap.
#[derive(Clone, Copy)]
struct Waste {
    /// The fraction of those offered that it dropped.
    lost: f64,
    /// The fraction of those sent that were over the cap.
    over: f64,
}

impl Waste {
    fn total(&self) -> f64 {
        self.lost + self.over
    }
}

/// The greatest difference in loss between two methods, at any one size of buffer.
fn loss_gap(a: &[Waste], b: &[Waste]) -> f64 {
    greatest(a.iter().zip(b).map(|(a, b)| (a.lost - b.lost).abs()))
}

/// Runs one method of keeping to the cap with each size of buffer.
/// `method` gives the class's keys for a buffer of so many bytes.
fn sweep(
    lab: &mut Lab,
    name: &str,
    discipline: Discipline,
    method: impl Fn(u32) -> String,
) -> Result<Vec<Waste>, Diagnostic> {
    let cap = units::rate(CAP).map_err(|problem| problem.at(name, None))?;
    let traffic = [key("rate", "4.25Mbit"), key("on", "312ms"), key("off", "325ms"), key("stop", "2000s")];
    let mut wastes = Vec::new();
    for kilobits in BUFFER_KILOBITS {
        let policy = link("10Mbit", discipline, PACKET, "")
            + &class("session", 1.0, &method(kilobits * 125))
            + &source("session", "on-off", &traffic.concat());
        let setup = lab.setup(&format!("{name}-{kilobits}kbit"), &policy, &[])?;
        let trial = lab.run(&setup, discipline)?;
        let mut receiver = Policer::token_bucket(cap, (2 * PACKET).into());
        let mut over = 0_u64;
        for sent in &trial.log.sent {
            if !receiver.admit(Time::from_nanos(sent.end), PACKET) {
                over += 1;
            }
        }
        wastes.push(Waste {
            lost: trial.report.classes[0].traffic.loss,
            over: over as f64 / trial.log.sent.len() as f64,
        });
    }
    Ok(wastes)
}

pub(super) fn figure_3(lab: &mut Lab) -> Result<(), Diagnostic> {
    lab.chosen.extend([
        "The link has 10 Mbit/s and no other traffic, and each run lasts 2,000 s.",
        "A packet is over the cap if a token bucket at the receiver, of the cap's rate and two packets deep, would refuse it.",
        "The leaky bucket passes a packet only when the one before has drained.",
    ]);
    let police = |keys: String| format!("police = {{ {keys} }}\n");
    let tokens = |bytes| format!("rate = \"{CAP}\", burst = {bytes}");
    let leak = format!("peak = \"{CAP}\"");
    let capped =
        sweep(lab, "cap", Discipline::Wf2qM, |bytes| key("max", CAP) + &key("buffer", format!("{bytes}B")))?;
    let token = sweep(lab, "token-bucket", Discipline::Wf2q, |bytes| police(tokens(bytes)))?;
    let leaky = sweep(lab, "leaky-bucket", Discipline::Wf2q, |_| police(leak.clone()))?;
    let in_series =
        sweep(lab, "in-series", Discipline::Wf2q, |bytes| police(format!("{}, {leak}", tokens(bytes))))?;
    let regulated = sweep(lab, "regulator", Discipline::Wf2q, |bytes| {
        key("regulate", CAP) + &key("buffer", format!("{bytes}B"))
    })?;

    let over = greatest(capped.iter().map(|waste| waste.over));
    lab.claim(
        "WF²Q-M sends nothing over its cap.",
        format!("{}% of its packets, at worst", number(over * 100.0)),
        over == 0.0,
    );
    let gap = loss_gap(&capped, &token);
    lab.claim(
        "It loses almost the same as a token bucket as deep as its buffer (within half a percentage point).",
        format!("At most {} points apart", number(gap * 100.0)),
        gap <= 0.005,
    );
    let ratio = least(token.iter().zip(&capped).map(|(token, capped)| token.total() / capped.total()));
    lab.claim(
        "Loss and traffic over the cap together are much higher for the token bucket (by half or more).",
        format!("At least {} times as high", number(ratio)),
        ratio >= 1.5,
    );
    let gap = loss_gap(&leaky, &in_series);
    let worst = greatest(leaky.iter().map(|waste| waste.lost));
    lab.claim(
        "A leaky bucket loses the same alone as behind a token bucket, and more than either other method.",
        format!(
            "{} points apart; {} against at most {}",
            number(gap * 100.0),
            percent(worst),
            percent(token[0].lost.max(capped[0].lost))
        ),
        gap == 0.0 && capped.iter().chain(&token).all(|waste| waste.lost < worst),
    );
    lab.claim(
        "The leaky bucket's figure is up to 33% (within 5 points).",
        percent(worst),
        (worst - 0.33).abs() <= 0.05,
    );
    lab.remarks.push(format!(
        "A strict leaky bucket refuses every second packet of a source that is only a little too fast. The regulator \
         is not in the paper's figure; alone on the link, its loss is within {} points of the cap's.",
        number(loss_gap(&regulated, &capped) * 100.0)
    ));

    let methods = [
        ("wf2q-m", &capped),
        ("token bucket", &token),
        ("regulator", &regulated),
        ("leaky bucket", &leaky),
        ("both buckets", &in_series),
    ];
    let chart = |title: &str, methods: &[(&str, &Vec<Waste>)], measure: fn(&Waste) -> f64| {
        let mut chart = Chart::new(
            title,
            Axis::new("Buffer or depth (Mbit)", Unit::Count),
            Axis::new("Packets", Unit::Percent),
        );
        for (number, (name, wastes)) in methods.iter().enumerate() {
            chart.add(
                name,
                Pen::Line(number),
                BUFFER_KILOBITS.iter().map(|&size| f64::from(size) / 1e3).zip(wastes.iter().map(measure)),
            );
        }
        chart
    };
    // The leaky buckets lose so much that they would flatten the other lines.
    let without_leaky = &methods[..3];
    lab.charts.extend([
        chart("Lost", without_leaky, |waste| waste.lost),
        chart("Over the cap", &methods, |waste| waste.over),
        chart("Lost and over the cap", without_leaky, Waste::total),
        chart("Lost, with the leaky buckets", &methods, |waste| waste.lost),
    ]);
    Ok(())
}
