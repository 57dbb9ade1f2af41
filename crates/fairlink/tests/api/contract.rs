//! Each promise, on seeded random trees and traffic.

use fairlink::{Buffer, Discipline};

use crate::measure::{
    burst_over_bound, fair_shares, lateness, lateness_over_bound, reserved_rate, shares,
    unfairness_over_bound, wasted,
};
use crate::scenario::{Departure, Random, SECOND, Scenario, Spec, WITH_TREES, with_trees};

/// Disciplines, each with the depth of its trees: flat and deep under those that have trees, and flat under
/// the others that honour weights.
const KINDS: [(Discipline, usize); 12] = [
    (Discipline::Wf2qMPlus, 1),
    (Discipline::Wf2qMPlus, 2),
    (Discipline::Wf2qMFast, 1),
    (Discipline::Wf2qMFast, 2),
    (Discipline::Wf2qMPlus, 6),
    (Discipline::Wf2qMFast, 6),
    (Discipline::Wf2qM, 1),
    (Discipline::Wf2q, 1),
    (Discipline::Wfq, 1),
    (Discipline::Scfq, 1),
    (Discipline::Drr, 1),
    (Discipline::Pdrr, 1),
];

#[track_caller]
fn for_random_runs(seeds: u64, total_buffer: Buffer, check: impl Fn(&Scenario, &[Departure]) -> bool) {
    for (discipline, depth) in KINDS {
        for seed in 0..seeds {
            let mut scenario = Scenario::random(&mut Random::new(seed), 15, depth, 160).under(discipline);
            scenario.total_buffer = total_buffer;
            assert!(check(&scenario, &scenario.run()), "{discipline}, depth {depth}, seed {seed}");
        }
    }
}

#[test]
fn no_window_exceeds_a_cap_by_more_than_the_bound() {
    for_random_runs(400, Buffer::Unlimited, |scenario, sent| burst_over_bound(scenario, sent) <= 1.0);
}

#[test]
fn no_packet_is_later_than_the_bound() {
    for_random_runs(2000, Buffer::Unlimited, |scenario, sent| lateness_over_bound(scenario, sent) <= 1.0);
}

#[test]
fn no_packet_is_later_than_the_bound_while_others_are_pushed_out() {
    for_random_runs(1000, Buffer::Size(9000), |scenario, sent| lateness_over_bound(scenario, sent) <= 1.0);
}

#[test]
fn no_class_is_treated_less_fairly_than_the_bounds_say() {
    for_random_runs(100, Buffer::Unlimited, |scenario, sent| unfairness_over_bound(scenario, sent) <= 1.0);
}

#[test]
fn the_bounds_hold_for_any_quanta_levels_and_sizes() {
    for seed in 0..1500 {
        let scenario = Scenario::random_quanta(&mut Random::new(seed));
        for (discipline, _) in KINDS.into_iter().skip(4) {
            let scenario = scenario.clone().under(discipline);
            let sent = scenario.run();
            assert!(lateness_over_bound(&scenario, &sent) <= 1.0, "{discipline}, seed {seed}");
            assert!(unfairness_over_bound(&scenario, &sent) <= 1.0, "{discipline}, seed {seed}");

            let scenario = Scenario { total_buffer: Buffer::Items(5), ..scenario };
            assert!(lateness_over_bound(&scenario, &scenario.run()) <= 1.0, "{discipline}, seed {seed}");
        }
    }
}

/// `proof.rs` checks more of `wf2q-m+`: nor does it idle while a capped class is within its cap.
#[test]
fn the_link_is_never_idle_while_a_class_with_no_cap_waits() {
    for_random_runs(400, Buffer::Unlimited, |scenario, sent| {
        scenario.discipline == Discipline::Wf2qM || wasted(scenario, sent) == 0
    });
}

#[test]
fn packets_do_not_overlap_and_each_class_keeps_its_order() {
    let buffer = Buffer::Items(20);
    for_random_runs(400, buffer, |_, sent| sent.windows(2).all(|pair| pair[0].end <= pair[1].start));
    for_random_runs(400, buffer, |_, sent| sent.iter().all(|packet| packet.arrival <= packet.start));
    for_random_runs(400, buffer, |scenario, sent| {
        (0..scenario.classes.len()).all(|class| {
            sent.iter().filter(|packet| packet.class == class).is_sorted_by_key(|packet| packet.serial)
        })
    });
}

#[test]
fn guaranteed_rates_follow_their_definition() {
    for_random_runs(100, Buffer::Unlimited, |scenario, _| {
        let bounds = scenario.bounds();
        (0..scenario.classes.len()).all(|class| {
            let stated = bounds.guaranteed_rate(class).unwrap().as_per_second() / SECOND as f64;
            (stated / reserved_rate(scenario, class) - 1.0).abs() < 1e-5
        })
    });
}

/// How far the worst class is from its max-min rate, as a part of that rate. The bytes that a class
/// may be ahead or behind at the two ends of the run are not counted.
pub fn share_error(discipline: Discipline, seed: u64, packets: usize) -> f64 {
    let mut random = Random::new(seed);
    let most = random.pick(&[5, 15, 15, 15, 120]);
    let depth = random.pick(&[1, 2, 3, 5]);
    let scenario = Scenario::random_tree(&mut random, most, depth).under(discipline);
    let mut busy = scenario.leaves();
    let kept = busy[0];
    busy.retain(|&leaf| leaf == kept || !random.one_in(5));
    let sizes: Vec<_> = busy.iter().map(|&leaf| (leaf, random.pick(&[64, 576, 1500, 1500]))).collect();

    let sent = scenario.run_busy(&sizes, packets);
    let sent = &sent[packets / 10..];
    let link_bytes = (sent[sent.len() - 1].end - sent[0].start) as f64 / crate::scenario::BYTE as f64;
    let shares = shares(&scenario, sent);
    let mut worst = 0.0_f64;
    for (class, fair) in fair_shares(&scenario, &busy).into_iter().enumerate() {
        if fair > 0.0 {
            let ends = 3.0 * (scenario.path(class).count() as f64) * f64::from(scenario.largest) / link_bytes;
            worst = worst.max(((shares[class] - fair).abs() - ends) / fair);
        }
    }
    worst
}

#[test]
fn busy_classes_get_their_max_min_rates() {
    for (discipline, seed) in with_trees(0..200) {
        let error = share_error(discipline, seed, 100_000);
        assert!(error <= 0.005, "{discipline}, seed {seed}: {error}");
    }
}

#[test]
fn fifo_sends_in_order_of_arrival_without_a_pause() {
    for seed in 0..200 {
        let mut scenario = Scenario::random(&mut Random::new(seed), 8, 1, 200).under(Discipline::Fifo);
        scenario.total_buffer = if seed % 2 == 0 { Buffer::Unlimited } else { Buffer::Items(12) };
        let sent = scenario.run();
        assert!(sent.is_sorted_by_key(|packet| packet.serial), "seed {seed}");
        assert_eq!(wasted(&scenario, &sent), 0, "seed {seed}");
    }
}

/// Enough classes for the sets to grow, shrink and be fetched ahead.
#[test]
fn a_crowd_that_comes_and_goes_is_served_in_time_and_in_full() {
    let random = &mut Random::new(7);
    let classes = (0..6000).map(|class| Spec {
        cap: (class % 2 == 1).then(|| 100 + class / 50),
        ..Spec::new(1.0 + class as f64 % 5.0)
    });
    let mut scenario = Scenario::new(classes.collect());
    for wave in 0..2 {
        for class in 0..6000 {
            scenario.offer(wave * 1000 * SECOND, class, random.size(1500), 4);
        }
        for class in 0..8 {
            scenario.offer(wave * 1000 * SECOND, class * 2, 64, 30_000);
        }
    }
    for discipline in WITH_TREES {
        scenario.discipline = discipline;
        let mut sent = scenario.run();
        assert_eq!(sent.len(), scenario.arrivals.len());
        sent.sort_by_key(|packet| packet.class);
        let bound = scenario.bounds().lateness(0).unwrap().as_nanos() as f64;
        let mut by_class = sent.chunk_by(|a, b| a.class == b.class);
        assert!(by_class.all(|own| lateness(&scenario, own, own[0].class) <= bound), "{discipline}");
    }
}
