//! Core-stateless stamps: the definitions, and the inputs that refute the paper's theorems as printed.

use std::time::Duration;

use fairlink::stamps::{
    self, BurstFit, Encoder, Envelope, Hop, Label, Reservation, Stamped, delay_bound, least_beta,
};
use fairlink::{Buffer, Dequeue, Link, Time};

use crate::scenario::{Random, SECOND, at, no_drops, rate};

/// Packets from `(arrival, size, stamp)`, with the times in whole seconds.
fn stamped(packets: &[(u64, u32, u64)]) -> Vec<Stamped> {
    packets.iter().map(|&(arrival, size, stamp)| (at(arrival * SECOND), size, at(stamp * SECOND))).collect()
}

fn encode(reservation: Reservation, packets: &[(u64, u32)]) -> Vec<Stamped> {
    let mut encoder = Encoder::new(reservation);
    packets
        .iter()
        .map(|&(time, size)| (at(time * SECOND), size, encoder.label(at(time * SECOND), size).stamp()))
        .collect()
}

fn seconds(time: Time) -> f64 {
    time.as_nanos() as f64 / 1e9
}

/// When each packet has left a hop of this rate, in seconds.
fn serve(per_second: u64, packets: &[Stamped]) -> Vec<f64> {
    let (mut scheduler, class) =
        stamps::scheduler(Link::new(rate(per_second)), Buffer::Unlimited, |it: &(usize, Time)| it.1);
    let mut order: Vec<usize> = (0..packets.len()).collect();
    order.sort_by_key(|&packet| packets[packet].0);
    let mut order = order.into_iter().peekable();
    let mut ends = vec![0.0; packets.len()];
    let mut now = Time::ZERO;
    while order.peek().is_some() || !scheduler.is_empty() {
        while let Some(packet) = order.next_if(|&packet| packets[packet].0 <= now) {
            scheduler.enqueue(now, class, packets[packet].1, (packet, packets[packet].2), no_drops);
        }
        let upcoming = order.peek().map_or(Time::MAX, |&packet| packets[packet].0);
        match scheduler.dequeue(now, no_drops) {
            Dequeue::Send(sent) => ends[sent.item.0] = seconds(sent.end),
            Dequeue::Wait(until) => now = until.min(upcoming),
            Dequeue::Empty => now = upcoming,
        }
    }
    ends
}

fn virtual_delay(per_second: u64, packets: &[Stamped]) -> f64 {
    serve(per_second, packets)
        .into_iter()
        .zip(packets)
        .map(|(end, &(_, _, stamp))| end - seconds(stamp))
        .fold(f64::MIN, f64::max)
}

fn hop(per_second: u64, flows: &[Reservation]) -> Hop {
    let mut hop = Hop::new(rate(per_second), Duration::ZERO);
    for &flow in flows.iter() {
        hop.add(flow);
    }
    hop
}

fn flow(beta: u64, alpha: u64, largest: u32) -> Reservation {
    Reservation::new(rate(alpha), beta, largest)
}

fn random_packets(random: &mut Random) -> Vec<(u64, u32)> {
    let mut now = 0;
    let mut packets = Vec::new();
    for _ in 0..1 + random.below(8) {
        now += random.pick(&[0, 0, 1, 5]);
        packets.push((now, 1 + random.below(4) as u32));
    }
    packets
}

#[test]
fn the_worked_example_gets_its_stamps_and_gives_back_its_beta() {
    let packets = encode(flow(2, 1, 3), &[(0, 1), (0, 1), (0, 2), (1, 1), (9, 3)]);
    assert!(packets.iter().map(|packet| seconds(packet.2)).eq([0.0, 0.0, 2.0, 3.0, 10.0]));
    assert_eq!(least_beta(rate(1), &packets), 2);
}

#[test]
fn the_least_beta_and_burst_follow_their_definitions() {
    for seed in 0..5000 {
        let random = &mut Random::new(seed);
        let alpha = 1 + random.below(3) as i64;
        let arrivals = random_packets(random);
        let mut packets: Vec<_> =
            arrivals.iter().map(|&(time, size)| (time, size, random.below(20))).collect();
        let mut fit = BurstFit::new(rate(alpha as u64));
        for &(time, size) in arrivals.iter() {
            fit.push(at(time * SECOND), size);
        }
        let windows = || (0..arrivals.len()).flat_map(|k| (0..=k).map(move |m| (m, k)));
        let total = |window: &[(u64, u32, u64)]| window.iter().map(|packet| i64::from(packet.1)).sum::<i64>();
        let sigma = windows()
            .map(|(m, k)| total(&packets[m..=k]) - alpha * (packets[k].0 - packets[m].0) as i64)
            .max();
        assert_eq!(Some(fit.burst() as i64), sigma);

        let found = least_beta(rate(alpha as u64), &stamped(&packets));
        packets.sort_by_key(|packet| (packet.2, packet.0));
        let beta = windows().map(|(m, k)| {
            let opens =
                packets[m..=k].iter().map(|packet| packet.0).min().max(packets[..m].last().map(|it| it.2));
            total(&packets[m..=k]) - alpha * (packets[k].2 as i64 - opens.unwrap() as i64)
        });
        assert_eq!(found as i64, beta.fold(0, i64::max), "seed {seed}");
    }
}

/// Rates divide a second, so that no stamp is rounded.
#[test]
fn encoded_flows_keep_every_corrected_bound() {
    for seed in 0..5000 {
        let random = &mut Random::new(seed);
        let flows: Vec<_> =
            (0..1 + random.below(4)).map(|_| flow(random.below(5), random.pick(&[1, 2, 4]), 4)).collect();
        let packets: Vec<_> = flows.iter().map(|&flow| encode(flow, &random_packets(random))).collect();
        let all = packets.concat();
        let sum = Reservation::aggregate(flows.clone()).unwrap();
        assert!(least_beta(sum.alpha(), &all) <= sum.beta(), "seed {seed}");
        let link = [1, 2, 4, 8, 16].into_iter().find(|&link| rate(link) >= sum.alpha()).unwrap();
        let transit = hop(link, &flows).transit().unwrap();
        assert!(virtual_delay(link, &all) <= transit.as_secs_f64(), "seed {seed}");

        let first = flows[0];
        let own = &packets[0];
        let mut fit = BurstFit::new(rate(1));
        for &(arrival, size, _) in own.iter() {
            fit.push(arrival, size);
        }
        let lag = first.lag(Envelope::new(rate(1), fit.burst())).unwrap();
        let own_beta = least_beta(first.alpha(), own);
        assert!(own_beta <= first.beta(), "seed {seed}: {own_beta} > {}", first.beta());
        for &(arrival, _, stamp) in own {
            assert!(stamp.since(arrival) <= lag, "seed {seed}: {stamp:?} is over {lag:?} after {arrival:?}");
        }
        for increment in [transit, transit + first.item_time() / 2, transit + first.item_time()] {
            let onward = own
                .iter()
                .zip(serve(link, &all))
                .map(|(&(_, size, stamp), end)| (at((end * 1e9).round() as u64), size, stamp + increment));
            let beta = first.after(transit, increment).unwrap().beta();
            assert!(least_beta(first.alpha(), &onward.collect::<Vec<_>>()) <= beta, "seed {seed}");
        }
        assert_eq!(
            [transit + first.item_time(), transit / 2].map(|it| first.after(transit, it)),
            [Some(first), None]
        );
    }
}

#[test]
fn theorem_1_is_false_since_betas_do_not_just_add() {
    let one = stamped(&[(0, 1, 1)]);
    assert_eq!([least_beta(rate(1), &one), least_beta(rate(2), &one.repeat(2))], [0, 1]);
    assert_eq!(Reservation::aggregate([flow(0, 1, 1); 2]), Some(flow(1, 2, 1)));
    assert_eq!(Reservation::aggregate([flow(1, 1, 5), flow(0, 1, 2), flow(0, 1, 7)]), Some(flow(13, 3, 7)));
}

/// With the credit for θ, the bounds would be −1 and −1/4.
#[test]
fn theorem_3_and_lemma_2_are_false_with_theta() {
    let delay = virtual_delay(2, &stamped(&[(0, 1, 3), (0, 1, 4), (0, 1, 1), (1, 1, 2)]));
    assert_eq!(
        (delay, hop(2, &[flow(0, 1, 1); 2]).virtual_delay()),
        (-0.5, Some(Duration::from_millis(500)))
    );
    let delay = virtual_delay(4, &stamped(&[(0, 1, 1); 4]));
    assert_eq!(
        (delay, hop(4, &[flow(1, 1, 1), flow(1, 2, 1)]).virtual_delay()),
        (0.0, Some(Duration::from_millis(750)))
    );
}

#[test]
fn theorem_3_needs_stamps_that_are_in_order_and_not_before_their_arrivals() {
    let early = stamped(&[(2, 1, 0)]);
    let unordered = stamped(&[(0, 1, 4), (2, 3, 9), (3, 3, 3), (3, 3, 4)]);
    assert_eq!([least_beta(rate(1), &early), least_beta(rate(1), &unordered)], [3, 3]);
    assert_eq!([virtual_delay(2, &early), virtual_delay(1, &unordered)], [2.5, 7.0]);
    assert_eq!(
        [hop(2, &[flow(3, 1, 1)]), hop(1, &[flow(3, 1, 3)])]
            .map(|hop| hop.virtual_delay().unwrap().as_secs()),
        [2, 6]
    );
}

/// As printed, the bounds are 3/2 and 9/7.
#[test]
fn theorem_4_is_false_for_packets_and_its_bound_is_not_reached() {
    let lag = |packets: &[Stamped]| packets.iter().map(|&(arrival, _, stamp)| stamp.since(arrival)).max();
    let reservation = flow(0, 2, 3);
    let envelope = Envelope::new(rate(1), 5).with_peak(rate(3));
    assert_eq!(
        [lag(&encode(reservation, &[(0, 3), (1, 3)])), reservation.lag(envelope)],
        [Some(Duration::from_secs(2)); 2]
    );

    let mut encoder = Encoder::new(flow(0, 2, 1));
    let greedy = [0, 125, 250, 1000, 2000]
        .map(|time| at(time * 1_000_000))
        .map(|time| (time, 1, encoder.label(time, 1).stamp()));
    assert_eq!(lag(&greedy), Some(Duration::from_millis(1250)));
    assert_eq!(flow(0, 2, 1).lag(Envelope::new(rate(3), 3)), None);
}

#[test]
fn bound_37_is_false() {
    let own = flow(0, 6, 36);
    let other = flow(0, 1, 36);
    let packets = [encode(own, &[(1, 36), (4, 36)]), encode(other, &[(0, 36)])].concat();
    let delay = serve(7, &packets)[1] - 4.0;
    let envelope = Envelope::new(rate(1), 69).with_peak(rate(12));
    let bound = delay_bound(envelope, own, [&hop(7, &[own, other])]).unwrap().as_secs_f64();
    assert!((delay - 80.0 / 7.0).abs() < 1e-8, "{delay}");
    assert!(delay > 879.0 / 77.0, "{delay:?}");
    assert!(delay <= bound, "{delay:?}, {bound:?}");
    assert_eq!(delay_bound(envelope, own, [&hop(6, &[own, other])]), None);
}

#[test]
fn under_detf_a_packet_that_is_early_at_one_hop_can_wait_longer_at_the_next() {
    let transit = hop(5, &[flow(0, 1, 2)]).transit().unwrap();
    let label = Label::detf(flow(0, 1, 1), Time::ZERO).advanced(transit);
    assert_eq!(label.stamp(), at(2_400_000_000));
    let left = serve(5, &[stamped(&[(0, 2, 2); 4]), vec![(at(SECOND / 5), 1, label.stamp())]].concat())[4];
    assert!((left - 0.2 - 1.6).abs() < 1e-9, "{left}");
    assert!(left <= 2.0 * 1.4, "{left}");
}

#[test]
fn the_earliest_stamp_goes_first_and_the_latest_is_lost() {
    for seed in 0..300 {
        let random = &mut Random::new(seed);
        let room = 1 + random.below(70);
        let (mut scheduler, class) =
            stamps::scheduler(Link::new(rate(1)), Buffer::Items(room), |it: &(u64, u64)| at(it.0));
        let mut model = std::collections::BTreeSet::new();
        for step in 0..600 {
            if random.one_in(3) {
                let sent = if let Dequeue::Send(sent) = scheduler.dequeue(at(step * SECOND), no_drops) {
                    Some(sent.item)
                } else {
                    None
                };
                assert_eq!(sent, model.pop_first(), "seed {seed}");
            } else {
                let item = (random.below(50), step);
                model.insert(item);
                scheduler.enqueue(at(step * SECOND), class, 1, item, |lost| {
                    assert_eq!(Some(lost.item), model.pop_last())
                });
                assert!(model.len() as u64 <= room);
            }
        }
    }
}

#[test]
fn a_label_crosses_the_wire_wherever_the_clock_stands_unless_it_could_wrap() {
    let label = |time| Label::detf(flow(0, 1_000_000, 258), at(time));
    assert_eq!(label(0).to_bytes(Time::ZERO), Some([0, 0, 0, 3, 0xef, 0xd0, 0, 0, 0, 3, 0xef, 0xd0]));
    let hours = |count: u64| count * 3600 * SECOND;
    for now in [hours(20), (1 << 48) - 1, 1 << 48, 1_798_000_000 * SECOND] {
        for stamp in [now - hours(19), now, now + hours(19)] {
            let bytes = label(stamp).to_bytes(at(now)).unwrap();
            assert_eq!(
                [now - hours(19), now + hours(19)].map(|later| Label::from_bytes(bytes, at(later))),
                [label(stamp); 2]
            );
        }
        assert_eq!(label(now + hours(20)).to_bytes(at(now)), None);
    }
}

#[test]
fn envelopes_add_and_grow_with_jitter() {
    let sum = Envelope::new(rate(10), 5).and(Envelope::new(rate(20), 7)).after(Duration::from_millis(110));
    assert_eq!((sum.rate(), sum.burst()), (rate(30), 16));
}
