//! The core-stateless paper: its examples, and the inputs that refute its bounds.
//!
//! The letters are the paper's. A source has the burst σ and the rate ρ, and a flow reserves the rate α with
//! the burst β. A packet is a [`Stamped`]: its arrival, its size and its stamp. Times are in seconds.

use fairlink::stamps::{self, Encoder, Envelope, Hop, Label, Reservation, Stamped, least_beta};
use fairlink::{Buffer, Dequeue, Link, Rate, Time};
use fairlink_text::Diagnostic;
use fairlink_text::show::number;

use super::lab::Lab;
use super::statistics::greatest;
use crate::chart::{Axis, Chart, Pen, Unit};

fn rate(per_second: f64) -> Rate {
    Rate::new((per_second * 1000.0) as u64, std::time::Duration::from_secs(1000))
        .expect("the examples' rates are in range")
}

fn time(seconds: f64) -> Time {
    Time::from_nanos((seconds * 1e9).round() as u64)
}

fn seconds(time: Time) -> f64 {
    time.as_nanos() as f64 / 1e9
}

/// Packets from their arcross_traffic, sizes and stamps.
fn stamped(packets: &[(f64, u32, f64)]) -> Vec<Stamped> {
    packets.iter().map(|&(arrival, size, stamp)| (time(arrival), size, time(stamp))).collect()
}

/// Packets of one size, with the stamps that the edge's encoder gives them.
fn encode(
    reservation: Reservation,
    arcross_traffic: impl IntoIterator<Item = f64>,
    size: u32,
) -> Vec<Stamped> {
    let mut encoder = Encoder::new(reservation);
    let mut packets = Vec::new();
    for arrival in arcross_traffic.into_iter().map(time) {
        packets.push((arrival, size, encoder.label(arrival, size).stamp()));
    }
    packets
}

/// A packet in the scheduler of [`serve`].
#[derive(Clone, Copy)]
struct Queued {
    index: usize,
    arrival: Time,
    size: u32,
    stamp: Time,
}

/// When each packet has left a hop of the rate `link` that sends the earliest stamp first.
fn serve(link: f64, packets: &[Stamped]) -> Vec<f64> {
    let (mut scheduler, class) =
        stamps::scheduler(Link::new(rate(link)), Buffer::Unlimited, |packet: &Queued| packet.stamp);
    let mut arcross_traffic = Vec::new();
    for (index, &(arrival, size, stamp)) in packets.iter().enumerate() {
        arcross_traffic.push(Queued { index, arrival, size, stamp });
    }
    arcross_traffic.sort_by_key(|packet| packet.arrival);

    let mut arcross_traffic = arcross_traffic.into_iter().peekable();
    let mut ends = vec![0.0; packets.len()];
    let mut now = Time::ZERO;
    while arcross_traffic.peek().is_some() || !scheduler.is_empty() {
        while let Some(packet) = arcross_traffic.next_if(|packet| packet.arrival <= now) {
            scheduler.enqueue(now, class, packet.size, packet, drop);
        }
        let next_arrival = arcross_traffic.peek().map_or(Time::MAX, |packet| packet.arrival);
        match scheduler.dequeue(now, drop) {
            Dequeue::Send(sent) => ends[sent.item.index] = seconds(sent.end),
            Dequeue::Wait(until) => now = until.min(next_arrival),
            Dequeue::Empty => now = next_arrival,
        }
    }
    ends
}

/// The most that a packet leaves after its stamp, at a hop of the rate `link`.
fn virtual_delay(link: f64, packets: &[Stamped]) -> f64 {
    greatest(serve(link, packets).into_iter().zip(packets).map(|(end, &(_, _, stamp))| end - seconds(stamp)))
}

/// The most that a packet's stamp is later than its arrival.
fn lag(packets: &[Stamped]) -> f64 {
    greatest(packets.iter().map(|&(arrival, _, stamp)| stamp.since(arrival).as_secs_f64()))
}

/// The right side of inequality 31, with β = 0.
fn printed_lag(sigma: f64, rho: f64, peak: f64, alpha: f64, size: f64) -> f64 {
    size.max((peak - alpha) * sigma / (peak - rho)) / alpha
}

/// Judges the claim that what was `measured` is at most the paper's `printed` bound.
fn claim_at_most(lab: &mut Lab, claim: &str, measured: f64, printed: f64) {
    lab.claim(claim, format!("{} against {}", number(measured), number(printed)), measured <= printed + 1e-8);
}

/// The packets of flow 1 in Fig. 2. Flow 2 has twice as many, in the same time.
const FLOW_1_PACKETS: u32 = 20;

/// Serves the packets of Fig. 2, flow 1's first, and charts their delays. Returns each flow's worst.
fn run_figure_2(lab: &mut Lab, stamping: &str, packets: &[Stamped]) -> [f64; 2] {
    let mut delays = Vec::new();
    for (&(arrival, _, _), end) in packets.iter().zip(serve(1.0, packets)) {
        delays.push((seconds(arrival), end - seconds(arrival)));
    }
    let (flow_1, flow_2) = delays.split_at(FLOW_1_PACKETS as usize);
    let title = format!("Fig. 2, with {stamping}");
    let mut chart = Chart::new(title, Axis::new("Arrival", Unit::Seconds), Axis::new("Delay", Unit::Seconds));
    chart.add("flow 1", Pen::Line(0), flow_1.to_vec());
    chart.add("flow 2", Pen::Line(1), flow_2.to_vec());
    lab.charts.push(chart);
    [flow_1, flow_2].map(|flow| greatest(flow.iter().map(|&(_, delay)| delay)))
}

pub(super) fn figure_2(lab: &mut Lab) -> Result<(), Diagnostic> {
    lab.chosen.push("L is 1 and c is 2 s. Flow 1 sends 20 packets and flow 2 sends 40; a delay that is half the run or more counts as unbounded.");
    let reservation = Reservation::new(rate(0.5), 0, 1);
    let flow_1 = || (0..FLOW_1_PACKETS).map(|k| 2.0 * f64::from(k));
    let flow_2 = || (0..2 * FLOW_1_PACKETS).map(f64::from);
    let is_unbounded = |delay: f64| delay >= f64::from(FLOW_1_PACKETS);

    let stamping = "stamps of k·c";
    let packets = [encode(reservation, flow_1(), 1), encode(reservation, flow_2(), 1)].concat();
    let [first, second] = run_figure_2(lab, stamping, &packets);
    lab.claim(
        format!("With {stamping}, flow 1's worst delay is c, and flow 2's is unbounded."),
        format!("{} s and {} s", number(first), number(second)),
        first == 2.0 && is_unbounded(second),
    );
    claim_at_most(lab, "The virtual delay is then at most c/2.", virtual_delay(1.0, &packets), 1.0);
    let beta = least_beta(rate(1.0), &packets);
    lab.claim("The two flows together are then (0, 2L/c).", format!("β = {beta}"), beta == 0);

    let stamping = "stamps of arrival + c";
    let arcross_traffic = flow_1().chain(flow_2()).map(time);
    let packets: Vec<_> =
        arcross_traffic.map(|arrival| (arrival, 1, Label::detf(reservation, arrival).stamp())).collect();
    let [first, second] = run_figure_2(lab, stamping, &packets);
    lab.claim(
        format!("With {stamping}, both are unbounded."),
        format!("{} s and {} s", number(first), number(second)),
        is_unbounded(first) && is_unbounded(second),
    );
    Ok(())
}

pub(super) fn detf(lab: &mut Lab) -> Result<(), Diagnostic> {
    lab.chosen.push(
        "Links send 5 a second, every flow reserves 1, and L is 2. A packet of size 1 crosses an idle router, and at the next meets \
         four flows that each have a packet of size 2 at time 0.",
    );
    let own = Reservation::new(rate(1.0), 0, 1);
    let other = Reservation::new(rate(1.0), 0, 2);
    let mut hop = Hop::new(rate(5.0), std::time::Duration::ZERO);
    for flow in [own, other, other, other, other] {
        hop.add(flow);
    }
    let label = Label::detf(own, Time::ZERO);
    let transit = hop.transit().unwrap_or_default();
    let first = serve(5.0, &[(Time::ZERO, 1, label.stamp())])[0];
    let cross_traffic = vec![(Time::ZERO, 2, Label::detf(other, Time::ZERO).stamp()); 4];
    let second =
        serve(5.0, &[vec![(time(first), 1, label.advanced(transit).stamp())], cross_traffic].concat())[0];
    let per_hop = (transit + own.item_time()).as_secs_f64();
    claim_at_most(
        lab,
        "Under DETF, a packet's delay at the first router is at most L/c + Lᵢ/αᵢ.",
        first,
        per_hop,
    );
    claim_at_most(lab, "So is its delay at any router.", second - first, per_hop);
    lab.remarks.push(format!(
        "Over h routers it is at most h times that: here {} against {}.",
        number(second),
        number(2.0 * per_hop)
    ));
    let mut chart = Chart::new(
        "DETF",
        Axis::new("Routers crossed", Unit::Count),
        Axis::new("Delay so far", Unit::Seconds),
    );
    chart.add("the packet", Pen::Line(0), [(0.0, 0.0), (1.0, first), (2.0, second)]);
    chart.add("corrected bound", Pen::Dashed, [(0.0, 0.0), (2.0, 2.0 * per_hop)]);
    lab.charts.push(chart);
    Ok(())
}

/// The encoder's lag at one reserved rate, with the paper's bound on it and ours.
struct LagAtRate {
    alpha: f64,
    measured: f64,
    printed: f64,
    corrected: f64,
}

pub(super) fn encoder_lag(lab: &mut Lab) -> Result<(), Diagnostic> {
    lab.chosen.push("The source has σ = 5, ρ = 1, a line of 3 and packets of size 3, and sends as hard as it may. β is 0, and α runs from 1 to 3.");
    let envelope = Envelope::new(rate(1.0), 5).with_peak(rate(3.0));
    let greedy = || (0..20).map(|k| f64::from(k).max(3.0 * f64::from(k) - 2.0));
    let lag_at = |alpha: f64| {
        let reservation = Reservation::new(rate(alpha), 0, 3);
        LagAtRate {
            alpha,
            measured: lag(&encode(reservation, greedy(), 3)),
            printed: printed_lag(5.0, 1.0, 3.0, alpha, 3.0),
            corrected: reservation.lag(envelope).unwrap_or_default().as_secs_f64(),
        }
    };
    let LagAtRate { measured, printed, .. } = lag_at(2.0);
    claim_at_most(lab, "Theorem 4: a stamp's lag keeps within inequality 31 (at α = 2).", measured, printed);
    let lags: Vec<_> = (10..=30).map(|tenths| lag_at(f64::from(tenths) / 10.0)).collect();
    let error = greatest(lags.iter().map(|lag| (lag.measured - lag.corrected).abs()));
    lab.remarks.push(format!(
        "The measured lag is within {} ns of the corrected bound at every α.",
        (error * 1e9).round()
    ));

    let small = encode(
        Reservation::new(rate(2.0), 0, 1),
        (0..20).map(|k| (f64::from(k) / 8.0).max(f64::from(k) - 2.0)),
        1,
    );
    let measured = lag(&small);
    let printed = printed_lag(3.0, 1.0, 8.0, 2.0, 1.0);
    let claim =
        "Inequality 38: a greedy source reaches that bound (σ = 3, ρ = 1, a line of 8, α = 2, size 1).";
    lab.claim(claim, format!("{} against {}", number(measured), number(printed)), measured >= printed);
    let beta = least_beta(rate(2.0), &small);
    lab.claim(
        "The encoder's stamps make the flow (β, α).",
        format!("β = {beta}, where 0 was asked for"),
        beta == 0,
    );

    let mut chart =
        Chart::new("The encoder's lag", Axis::new("α", Unit::Count).tight(), Axis::new("Lag", Unit::Seconds));
    chart.add("measured", Pen::Dots(0), lags.iter().map(|lag| (lag.alpha, lag.measured)));
    chart.add("printed bound", Pen::Dotted, lags.iter().map(|lag| (lag.alpha, lag.printed)));
    chart.add("corrected bound", Pen::Dashed, lags.iter().map(|lag| (lag.alpha, lag.corrected)));
    lab.charts.push(chart);
    Ok(())
}

/// An input on which one of the paper's bounds is put to the test.
struct Counterexample {
    name: &'static str,
    claim: &'static str,
    measured: f64,
    printed: f64,
}

pub(super) fn counterexamples(lab: &mut Lab) -> Result<(), Diagnostic> {
    lab.chosen.push("Each input is in the claim, with packets as (arrival, size, stamp). The printed bounds are the paper's formulas on those inputs.");
    let own = Reservation::new(rate(6.0), 0, 36);
    let other = Reservation::new(rate(1.0), 0, 36);
    let shared = [encode(own, [1.0, 4.0], 36), encode(other, [0.0], 36)].concat();
    let cases = [
        Counterexample {
            name: "Theorem 1",
            claim: "two (0, 1) flows of one packet (0, 1, 1) are (0, 2) together; β is",
            measured: least_beta(rate(2.0), &stamped(&[(0.0, 1, 1.0); 2])) as f64,
            printed: 0.0,
        },
        Counterexample {
            name: "Theorem 3",
            claim: "at rate 2, the (0, 1) flows (0, 1, 3) (0, 1, 4) and (0, 1, 1) (1, 1, 2) keep to eq. 9; the virtual delay is",
            measured: virtual_delay(
                2.0,
                &stamped(&[(0.0, 1, 3.0), (0.0, 1, 4.0), (0.0, 1, 1.0), (1.0, 1, 2.0)]),
            ),
            printed: -1.0,
        },
        Counterexample {
            name: "Lemma 2",
            claim: "at rate 4, a (1, 1) and a (1, 2) flow with (0, 1, 1) twice keep to eq. 19; it is",
            measured: virtual_delay(4.0, &stamped(&[(0.0, 1, 1.0); 4])),
            printed: -0.25,
        },
        Counterexample {
            name: "Theorem 3, unordered",
            claim: "at rate 1, the (3, 1) flow (0, 1, 4) (2, 3, 9) (3, 3, 3) (3, 3, 4) keeps to eq. 9 with no θ; it is",
            measured: virtual_delay(
                1.0,
                &stamped(&[(0.0, 1, 4.0), (2.0, 3, 9.0), (3.0, 3, 3.0), (3.0, 3, 4.0)]),
            ),
            printed: 6.0,
        },
        Counterexample {
            name: "Bound 37",
            claim: "at rate 7, beside the (0, 1) flow (0, 36, 36), a flow of σ = 69, ρ = 1, a line of 12 and α = 6 with size 36 at times 1 and 4 keeps to it; its delay is",
            measured: serve(7.0, &shared)[1] - 4.0,
            printed: printed_lag(69.0, 1.0, 12.0, 6.0, 36.0) + 36.0 / 7.0,
        },
    ];
    let names = Unit::Names(cases.iter().map(|case| case.name.to_owned()).collect());
    let mut chart = Chart::new(
        "Beyond the printed bounds",
        Axis::new("Measured less printed", Unit::Count),
        Axis::new("", names),
    );
    let excesses = (0..)
        .zip(&cases)
        .flat_map(|(row, case)| [0.0, case.measured - case.printed].map(|excess| (excess, f64::from(-row))));
    chart.add("excess", Pen::Bars(1), excesses);
    lab.charts.push(chart);
    for Counterexample { name, claim, measured, printed } in cases {
        claim_at_most(lab, &format!("{name}: {claim} at most the second figure."), measured, printed);
    }
    Ok(())
}
