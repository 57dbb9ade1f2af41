//! The core-stateless paper: its examples, and the inputs that refute its bounds.

use fairlink::stamps::{self, Encoder, Envelope, Hop, Label, Reservation, Stamped, least_beta};
use fairlink::{Buffer, Dequeue, Link, Rate, Time};
use fairlink_text::Diagnostic;

use super::lab::{Lab, greatest};
use crate::chart::{Axis, Chart, Pen, Unit};
use fairlink_text::show::number;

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

fn stamped(packets: &[(f64, u32, f64)]) -> Vec<Stamped> {
    packets.iter().map(|&(arrival, size, stamp)| (time(arrival), size, time(stamp))).collect()
}

fn encode(reservation: Reservation, arrivals: impl IntoIterator<Item = f64>, size: u32) -> Vec<Stamped> {
    let mut encoder = Encoder::new(reservation);
    arrivals
        .into_iter()
        .map(time)
        .map(|arrival| (arrival, size, encoder.label(arrival, size).stamp()))
        .collect()
}

/// When each has left a hop of this rate.
fn serve(link: f64, packets: &[Stamped]) -> Vec<f64> {
    let (mut scheduler, class) =
        stamps::scheduler(Link::new(rate(link)), Buffer::Unlimited, |it: &(usize, Time)| it.1);
    let mut order: Vec<usize> = (0..packets.len()).collect();
    order.sort_by_key(|&packet| packets[packet].0);
    let (mut order, mut ends, mut now) = (order.into_iter().peekable(), vec![0.0; packets.len()], Time::ZERO);
    while order.peek().is_some() || !scheduler.is_empty() {
        while let Some(packet) = order.next_if(|&packet| packets[packet].0 <= now) {
            scheduler.enqueue(now, class, packets[packet].1, (packet, packets[packet].2), drop);
        }
        let upcoming = order.peek().map_or(Time::MAX, |&packet| packets[packet].0);
        match scheduler.dequeue(now, drop) {
            Dequeue::Send(sent) => ends[sent.item.0] = seconds(sent.end),
            Dequeue::Wait(until) => now = until.min(upcoming),
            Dequeue::Empty => now = upcoming,
        }
    }
    ends
}

fn virtual_delay(link: f64, packets: &[Stamped]) -> f64 {
    greatest(serve(link, packets).into_iter().zip(packets).map(|(end, packet)| end - seconds(packet.2)))
}

fn lag(packets: &[Stamped]) -> f64 {
    greatest(packets.iter().map(|packet| packet.2.since(packet.0).as_secs_f64()))
}

/// The right side of inequality 31, with β = 0.
fn printed_lag(sigma: f64, rho: f64, peak: f64, alpha: f64, size: f64) -> f64 {
    size.max((peak - alpha) * sigma / (peak - rho)) / alpha
}

fn bounded(lab: &mut Lab, claim: &str, measured: f64, printed: f64) {
    lab.claim(claim, format!("{} against {}", number(measured), number(printed)), measured <= printed + 1e-8);
}

pub(super) fn figure_2(lab: &mut Lab) -> Result<(), Diagnostic> {
    const PACKETS: u32 = 20;
    lab.chosen.push("L is 1 and c is 2 s. Flow 1 sends 20 packets and flow 2 sends 40; a delay that is half the run or more counts as unbounded.");
    let reservation = Reservation::new(rate(0.5), 0, 1);
    let arrivals = || {
        [
            (0..PACKETS).map(|k| 2.0 * f64::from(k)).collect::<Vec<_>>(),
            (0..2 * PACKETS).map(f64::from).collect(),
        ]
    };
    let detf = |arrival: f64| (time(arrival), 1, Label::detf(reservation, time(arrival)).stamp());
    let stampings: [(&str, [Vec<Stamped>; 2]); 2] = [
        ("stamps of k·c", arrivals().map(|flow| encode(reservation, flow, 1))),
        ("stamps of arrival + c", arrivals().map(|flow| flow.into_iter().map(detf).collect())),
    ];
    for (isolates, (name, flows)) in [true, false].into_iter().zip(stampings) {
        let all = flows.concat();
        let delays: Vec<_> =
            all.iter().zip(serve(1.0, &all)).map(|(it, end)| (seconds(it.0), end - seconds(it.0))).collect();
        let delays = <[_; 2]>::from(delays.split_at(PACKETS as usize));
        let [first, second] = delays.map(|flow| greatest(flow.iter().map(|point| point.1)));
        let (measured, endless) =
            (format!("{} s and {} s", number(first), number(second)), |delay| delay >= f64::from(PACKETS));
        if isolates {
            lab.claim(
                format!("With {name}, flow 1's worst delay is c, and flow 2's is unbounded."),
                measured,
                first == 2.0 && endless(second),
            );
            bounded(lab, "The virtual delay is then at most c/2.", virtual_delay(1.0, &all), 1.0);
            let beta = least_beta(rate(1.0), &all);
            lab.claim("The two flows together are then (0, 2L/c).", format!("β = {beta}"), beta == 0);
        } else {
            lab.claim(
                format!("With {name}, both are unbounded."),
                measured,
                endless(first) && endless(second),
            );
        }
        let mut chart = Chart::new(
            format!("Fig. 2, with {name}"),
            Axis::new("Arrival", Unit::Seconds),
            Axis::new("Delay", Unit::Seconds),
        );
        (0..2).for_each(|flow| {
            chart.add(&format!("flow {}", flow + 1), Pen::Line(flow), delays[flow].to_vec())
        });
        lab.charts.push(chart);
    }
    Ok(())
}

pub(super) fn detf(lab: &mut Lab) -> Result<(), Diagnostic> {
    lab.chosen.push(
        "Links send 5 a second, every flow reserves 1, and L is 2. A packet of size 1 crosses an idle router, and at the next meets \
         four flows that each have a packet of size 2 at time 0.",
    );
    let (own, other) = (Reservation::new(rate(1.0), 0, 1), Reservation::new(rate(1.0), 0, 2));
    let mut hop = Hop::new(rate(5.0), std::time::Duration::ZERO);
    [own, other, other, other, other].into_iter().for_each(|flow| hop.add(flow));
    let (label, transit) = (Label::detf(own, Time::ZERO), hop.transit().unwrap_or_default());
    let first = serve(5.0, &[(Time::ZERO, 1, label.stamp())])[0];
    let rivals = vec![(Time::ZERO, 2, Label::detf(other, Time::ZERO).stamp()); 4];
    let second = serve(5.0, &[vec![(time(first), 1, label.advanced(transit).stamp())], rivals].concat())[0];
    let each = (transit + own.item_time()).as_secs_f64();
    bounded(lab, "Under DETF, a packet's delay at the first router is at most L/c + Lᵢ/αᵢ.", first, each);
    bounded(lab, "So is its delay at any router.", second - first, each);
    lab.remarks.push(format!(
        "Over h routers it is at most h times that: here {} against {}.",
        number(second),
        number(2.0 * each)
    ));
    let mut chart = Chart::new(
        "DETF",
        Axis::new("Routers crossed", Unit::Count),
        Axis::new("Delay so far", Unit::Seconds),
    );
    chart.add("the packet", Pen::Line(0), [(0.0, 0.0), (1.0, first), (2.0, second)]);
    chart.add("corrected bound", Pen::Dashed, [(0.0, 0.0), (2.0, 2.0 * each)]);
    lab.charts.push(chart);
    Ok(())
}

pub(super) fn encoder_lag(lab: &mut Lab) -> Result<(), Diagnostic> {
    lab.chosen.push("The source has σ = 5, ρ = 1, a line of 3 and packets of size 3, and sends as hard as it may. β is 0, and α runs from 1 to 3.");
    let envelope = Envelope::new(rate(1.0), 5).with_peak(rate(3.0));
    let greedy = || (0..20).map(|k| f64::from(k).max(3.0 * f64::from(k) - 2.0));
    let points: Vec<[f64; 4]> = (10..=30)
        .map(|tenths| f64::from(tenths) / 10.0)
        .map(|alpha| {
            let reservation = Reservation::new(rate(alpha), 0, 3);
            let corrected = reservation.lag(envelope).unwrap_or_default().as_secs_f64();
            [alpha, lag(&encode(reservation, greedy(), 3)), printed_lag(5.0, 1.0, 3.0, alpha, 3.0), corrected]
        })
        .collect();
    bounded(
        lab,
        "Theorem 4: a stamp's lag keeps within inequality 31 (at α = 2).",
        points[10][1],
        points[10][2],
    );
    let off = greatest(points.iter().map(|point| (point[1] - point[3]).abs()));
    lab.remarks.push(format!(
        "The measured lag is within {} ns of the corrected bound at every α.",
        (off * 1e9).round()
    ));

    let small = encode(
        Reservation::new(rate(2.0), 0, 1),
        (0..20).map(|k| (f64::from(k) / 8.0).max(f64::from(k) - 2.0)),
        1,
    );
    let (measured, printed) = (lag(&small), printed_lag(3.0, 1.0, 8.0, 2.0, 1.0));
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
    for (at, name, pen) in [
        (1, "measured", Pen::Dots(0)),
        (2, "printed bound", Pen::Dotted),
        (3, "corrected bound", Pen::Dashed),
    ] {
        chart.add(name, pen, points.iter().map(|point| (point[0], point[at])));
    }
    lab.charts.push(chart);
    Ok(())
}

pub(super) fn counterexamples(lab: &mut Lab) -> Result<(), Diagnostic> {
    lab.chosen.push("Each input is in the claim, with packets as (arrival, size, stamp). The printed bounds are the paper's formulas on those inputs.");
    let (own, other) = (Reservation::new(rate(6.0), 0, 36), Reservation::new(rate(1.0), 0, 36));
    let shared = [encode(own, [1.0, 4.0], 36), encode(other, [0.0], 36)].concat();
    let cases = [
        (
            "Theorem 1",
            "two (0, 1) flows of one packet (0, 1, 1) are (0, 2) together; β is",
            least_beta(rate(2.0), &stamped(&[(0.0, 1, 1.0); 2])) as f64,
            0.0,
        ),
        (
            "Theorem 3",
            "at rate 2, the (0, 1) flows (0, 1, 3) (0, 1, 4) and (0, 1, 1) (1, 1, 2) keep to eq. 9; the virtual delay is",
            virtual_delay(2.0, &stamped(&[(0.0, 1, 3.0), (0.0, 1, 4.0), (0.0, 1, 1.0), (1.0, 1, 2.0)])),
            -1.0,
        ),
        (
            "Lemma 2",
            "at rate 4, a (1, 1) and a (1, 2) flow with (0, 1, 1) twice keep to eq. 19; it is",
            virtual_delay(4.0, &stamped(&[(0.0, 1, 1.0); 4])),
            -0.25,
        ),
        (
            "Theorem 3, unordered",
            "at rate 1, the (3, 1) flow (0, 1, 4) (2, 3, 9) (3, 3, 3) (3, 3, 4) keeps to eq. 9 with no θ; it is",
            virtual_delay(1.0, &stamped(&[(0.0, 1, 4.0), (2.0, 3, 9.0), (3.0, 3, 3.0), (3.0, 3, 4.0)])),
            6.0,
        ),
        (
            "Bound 37",
            "at rate 7, beside the (0, 1) flow (0, 36, 36), a flow of σ = 69, ρ = 1, a line of 12 and α = 6 with size 36 at times 1 and 4 keeps to it; its delay is",
            serve(7.0, &shared)[1] - 4.0,
            printed_lag(69.0, 1.0, 12.0, 6.0, 36.0) + 36.0 / 7.0,
        ),
    ];
    let names = Unit::Names(cases.iter().map(|case| case.0.to_owned()).collect());
    let mut chart = Chart::new(
        "Beyond the printed bounds",
        Axis::new("Measured less printed", Unit::Count),
        Axis::new("", names),
    );
    let excesses = (0..)
        .zip(&cases)
        .flat_map(|(row, case)| [0.0, case.2 - case.3].map(|excess| (excess, f64::from(-row))));
    chart.add("excess", Pen::Bars(1), excesses);
    lab.charts.push(chart);
    for (name, claim, measured, printed) in cases {
        bounded(lab, &format!("{name}: {claim} at most the second figure."), measured, printed);
    }
    Ok(())
}
