//! A long search for inputs that break the promises which are not proved, by hill climbing from random ones.
//! `docs/guarantees.md` gives the command and what it finds.

use std::ops::RangeInclusive;

use fairlink::{Buffer, Discipline};

use crate::contract::share_error;
use crate::measure::{burst_over_bound, lateness_over_bound, unfairness_over_bound};
use crate::scenario::{Arrival, BYTE, Random, Scenario, Spec, WITH_TREES};

fn mutate(scenario: &mut Scenario, random: &mut Random) {
    let class = random.index(scenario.classes.len());
    let packet = random.index(scenario.arrivals.len());
    let shift = (random.magnitude(0.001, 20_000.0) * BYTE as f64) as u64;
    let nudge = |time: u64, later: bool| if later { time + shift } else { time.saturating_sub(shift) };
    let later = random.one_in(2);
    let leaf = random.pick(&scenario.leaves());
    let size = random.size(scenario.largest);
    let banded = scenario.is_banded();
    let spec = &mut scenario.classes[class];
    let arrivals = &mut scenario.arrivals;
    match random.below(10) {
        0 if banded && random.one_in(2) => *spec = random.banded(*spec),
        0 if banded => {
            spec.floor =
                spec.floor.map(|floor| (floor as f64 * random.magnitude(0.7, 1.4)).clamp(1e3, 2e6) as u64)
        }
        0 => *spec = Spec { flow_queues: spec.flow_queues, ..random.spec(spec.parent) },
        1 => spec.weight = ((spec.weight * random.magnitude(0.3, 3.0)).clamp(0.01, 1e4) * 1e6).round() / 1e6,
        2 => spec.cap = spec.cap.map(|cap| (cap as f64 * random.magnitude(0.7, 1.4)).clamp(1e3, 2e6) as u64),
        3 => arrivals[packet].size = size,
        4 => arrivals[packet].class = leaf,
        5 => arrivals[packet].time = nudge(arrivals[packet].time, later),
        6 => {
            for arrival in &mut arrivals[packet..] {
                arrival.time = nudge(arrival.time, later);
            }
        }
        7 if arrivals.len() < 200 => arrivals.push(Arrival { class: leaf, size, ..arrivals[packet] }),
        8 if arrivals.len() < 200 => arrivals.extend([arrivals[packet]; 3]),
        _ if arrivals.len() > 1 => _ = arrivals.remove(packet),
        _ => {}
    }
    scenario.arrivals.sort_by_key(|arrival| arrival.time);
}

/// Hill-climbs from `climbs` random trees of up to `most` classes and this `depth`. A score above 1 is a
/// broken promise.
fn search(name: &str, climbs: u64, (most, depth): (usize, usize), score: impl Fn(&Scenario) -> f64) {
    search_from(name, climbs, |random| Scenario::random(random, most, depth, 40), score);
}

/// Hill-climbs from `climbs` inputs that `start` draws, and fails if any reaches a score above 1. It does so under each
/// discipline that has trees, or under the one that `FAIRLINK_SEARCH` names.
fn search_from(
    name: &str,
    climbs: u64,
    start: impl Fn(&mut Random) -> Scenario,
    score: impl Fn(&Scenario) -> f64,
) {
    let climb = |discipline, seed| {
        let mut random = Random::new(seed);
        let mut best = start(&mut random).under(discipline);
        let mut best_score = score(&best);
        for _ in 0..5000 {
            let mut next = best.clone();
            for _ in 0..=random.below(3) {
                mutate(&mut next, &mut random);
            }
            let next_score = score(&next);
            if next_score >= best_score {
                best = next;
                best_score = next_score;
            }
        }
        (best_score, best)
    };
    for discipline in searched() {
        let (worst, input) =
            (0..climbs).map(|seed| climb(discipline, seed)).max_by(|a, b| a.0.total_cmp(&b.0)).unwrap();
        println!("{discipline}, {name}: {worst:.4} of the bound");
        assert!(worst <= 1.0, "{input:?}");
    }
}

fn searched() -> impl Iterator<Item = Discipline> {
    let only = std::env::var("FAIRLINK_SEARCH").ok();
    assert!(
        only.as_ref().is_none_or(|name| WITH_TREES.iter().any(|it| it.name() == name)),
        "{only:?} has no trees"
    );
    WITH_TREES
        .into_iter()
        .filter(move |discipline| only.as_ref().is_none_or(|name| discipline.name() == name))
}

/// The lateness of the leaves at these depths.
fn lateness_at(depths: RangeInclusive<usize>) -> impl Fn(&Scenario) -> f64 {
    move |scenario| {
        let mut sent = scenario.run();
        sent.retain(|packet| depths.contains(&scenario.path(packet.class).count()));
        lateness_over_bound(scenario, &sent)
    }
}

#[test]
#[ignore = "takes minutes"]
fn lateness_under_the_link() {
    search("lateness, flat", 600, (12, 1), lateness_at(1..=1));
    search("lateness, flat and wide", 100, (60, 1), lateness_at(1..=1));
    search("lateness, beside subtrees", 400, (12, 3), lateness_at(1..=1));
}

#[test]
#[ignore = "takes minutes"]
fn lateness_deeper() {
    search("lateness, depth 2", 600, (12, 2), lateness_at(2..=2));
    search("lateness, depths 3 to 5", 600, (12, 5), lateness_at(3..=5));
    search_from(
        "lateness, under the heaviest parent of an octave",
        200,
        under_a_leading_parent,
        lateness_at(2..=2),
    );
}

/// A parent that is the heaviest of its octave, beside the lightest. Under `wf2q-m-fast` it can get almost 2·L ahead.
fn under_a_leading_parent(random: &mut Random) -> Scenario {
    // Weights are kept in millionths, and these lie just above 2²⁶ and just below 2²⁷ of those.
    let mut classes = vec![Spec::new(134.2), Spec::new(67.2), Spec::new(1.0).under(0), random.spec(Some(0))];
    classes.extend((0..=random.below(4)).map(|_| Spec::new(random.magnitude(10.0, 3000.0).round())));
    let mut scenario = Scenario::new(classes);
    let leaves = scenario.leaves();
    for step in 0..40 {
        scenario.offer(step * 700 * BYTE, random.pick(&leaves), random.size(1500), 1 + random.index(2));
    }
    scenario
}

#[test]
#[ignore = "takes minutes"]
fn lateness_with_floors() {
    for (depth, depths) in [(1, 1..=1), (3, 1..=1), (2, 2..=2), (5, 3..=5)] {
        let start = |random: &mut Random| Scenario::random(random, 12, depth, 40).banded(random);
        search_from(
            &format!("lateness with floors, depths {depths:?} of {depth}"),
            400,
            start,
            lateness_at(depths),
        );
    }
}

#[test]
#[ignore = "takes minutes"]
fn lateness_with_flow_queues() {
    for banded in [false, true] {
        let start = |random: &mut Random| {
            let scenario = Scenario::random(random, 10, 3, 40).with_flow_queues(random);
            if banded { scenario.banded(random) } else { scenario }
        };
        search_from("lateness with flow queues", 300, start, lateness_at(1..=3));
    }
}

#[test]
#[ignore = "takes minutes"]
fn shares_with_floors() {
    for discipline in searched() {
        let errors = (0..5000).map(|seed| (crate::floors::share_error(discipline, seed, 200_000), seed));
        let (worst, seed) = errors.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap();
        println!("{discipline}, shares with floors: {:.3}% of the link off", worst * 100.0);
        assert!(worst <= 0.01, "seed {seed}");
    }
}

#[test]
#[ignore = "takes minutes"]
fn lateness_with_push_out() {
    search("lateness, with push-out", 600, (12, 3), |scenario| {
        lateness_at(1..=3)(&Scenario { total_buffer: Buffer::Items(12), ..scenario.clone() })
    });
}

#[test]
#[ignore = "takes minutes"]
fn fair_index() {
    for (name, depth) in [("fair index, flat", 1), ("fair index, depths to 4", 4)] {
        search(name, 100, (8, depth), |scenario| unfairness_over_bound(scenario, &scenario.run()));
    }
}

#[test]
#[ignore = "takes minutes"]
fn round_robin() {
    for discipline in [Discipline::Scfq, Discipline::Drr, Discipline::Pdrr] {
        let score = |seed| {
            let scenario = Scenario::random_quanta(&mut Random::new(seed)).under(discipline);
            let sent = scenario.run();
            (lateness_over_bound(&scenario, &sent).max(unfairness_over_bound(&scenario, &sent)), seed)
        };
        let (worst, seed) = (0..500_000).map(score).max_by(|a, b| a.0.total_cmp(&b.0)).unwrap();
        println!("{discipline}: {worst:.4} of a bound");
        assert!(worst <= 1.0, "seed {seed}");
    }
}

#[test]
#[ignore = "takes minutes"]
fn bursts() {
    search("burst", 50, (12, 3), |scenario| burst_over_bound(scenario, &scenario.run()));
}

#[test]
#[ignore = "takes minutes"]
fn shares() {
    for discipline in searched() {
        let errors = (0..5000).map(|seed| (share_error(discipline, seed, 400_000), seed));
        let (worst, seed) = errors.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap();
        println!("{discipline}, shares: {:.3}% off", worst * 100.0);
        assert!(worst <= 0.005, "seed {seed}");
    }
}
