//! The scheduler follows the exact [model](crate::model) of its rules, and each step of `docs/proof.md` holds there.
//!
//! Sizes are in L and times in L/C, as on that page.

use std::sync::LazyLock;

use num_rational::BigRational as Q;
use num_traits::{One, Signed, ToPrimitive, Zero};

use crate::exact::{starts, whole};
use crate::model::{Hop, Model, Packet, Trace, part_of_link};
use crate::scenario::{BYTE, Random, Scenario, Spec};

/// A scenario, with what the real scheduler and the model made of it.
struct Run {
    seed: u64,
    scenario: Scenario,
    /// Each packet's index in the arrivals and its start in nanoseconds, in the order that the scheduler sent them.
    actual: Vec<(usize, u64)>,
    trace: Trace,
    /// By class, if it is promised a rate.
    promises: Vec<Option<Promise>>,
}

#[derive(Clone)]
struct Promise {
    /// g.
    rate: Q,
    /// A: the sum of 3/g over its ancestors.
    above: Q,
}

/// A capped class that is kept waiting until it loses credit, again and again, which few random scenarios have.
fn kept_waiting(random: &mut Random) -> Scenario {
    let mut classes = vec![Spec::new(1.0), Spec::new(random.pick(&[3.0, 30.0]))];
    let parent = random.pick(&[None, Some(0)]);
    let burst = random.pick(&[None, None, Some(30_000)]);
    classes.push(Spec { parent, burst, ..Spec::new(1.0).cap(random.magnitude(0.2, 0.9)) });
    let mut scenario = Scenario::new(classes);
    scenario.offer(0, 2, random.size(1500), 40);
    scenario.offer(0, 2, 1500, 20);
    for wave in 0..2 {
        scenario.offer(wave * random.pick(&[30_000, 50_000]) * BYTE, 1, 1500, 14);
    }
    scenario
}

/// So many classes with caps or floors that some begin their backlogs beside a crowd.
fn crowd(random: &mut Random) -> Scenario {
    let parent = random.pick(&[None, Some(0)]);
    let has_floors = random.one_in(2);
    let mut scenario = Scenario::new(vec![Spec::new(1.0)]);
    for class in 1..14 {
        let part = random.pick(&[0.01, 0.03, 0.07]);
        let spec = Spec { parent, ..Spec::new(random.pick(&[1.0, 5.0])) };
        scenario.classes.push(if has_floors { spec.floor(part) } else { spec.cap(part) });
        scenario.offer(class * 300 * BYTE, class as usize, random.size(1500), 4);
    }
    scenario
}

static RUNS: LazyLock<Vec<Run>> = LazyLock::new(|| {
    let run = |seed: u64| {
        let random = &mut Random::new(seed);
        let scenario = Scenario::random(random, 10, 1 + seed as usize % 4, 40);
        let scenario = match seed % 5 {
            0 => kept_waiting(random),
            1 | 2 => scenario.banded(random),
            3 if seed.is_multiple_of(2) => crowd(random),
            _ => scenario,
        };
        Run::new(seed, scenario)
    };
    (0..300).map(run).collect()
});

/// Each class's g and A, by their definitions.
fn promises(scenario: &Scenario) -> Vec<Option<Promise>> {
    let bounds = scenario.bounds();
    let mut promises: Vec<Option<Promise>> = Vec::new();
    for (class, spec) in scenario.classes.iter().enumerate() {
        if bounds.reserved_rate(class).is_none() {
            promises.push(None);
            continue;
        }
        let parent = spec.parent.map(|parent| promises[parent].clone().unwrap());
        let above = parent.as_ref().map_or(Q::zero(), |parent| &parent.above + whole(3_u8) / &parent.rate);
        let parent_rate = parent.map_or(Q::one(), |parent| parent.rate);
        let siblings = || scenario.children(spec.parent).map(|sibling| scenario.classes[sibling]);
        let weight = |spec: Spec| whole((spec.weight * 1e6).round() as u64);
        let rate = match spec.floor {
            Some(floor) => {
                let floors = siblings().filter_map(|sibling| sibling.floor).sum::<u64>();
                (parent_rate * whole(floor) / whole(floors)).min(part_of_link(floor))
            }
            None => {
                let total: Q =
                    siblings().filter(|sibling| sibling.priority == spec.priority).map(weight).sum();
                parent_rate * weight(*spec) / total
            }
        };
        promises.push(Some(Promise { rate: rate.min(spec.cap.map_or(Q::one(), part_of_link)), above }));
    }
    promises
}

impl Run {
    fn new(seed: u64, scenario: Scenario) -> Self {
        let actual = starts(&scenario);
        let trace = Model::run(&scenario, &actual.iter().map(|&(serial, _)| serial).collect::<Vec<_>>());
        Self { seed, promises: promises(&scenario), scenario, actual, trace }
    }

    /// The model idles only when no class is ready, so this is also the promise of no waste.
    fn assert_scheduler_follows_model(&self) {
        let nanos = |time: &Q| (time * whole(self.scenario.largest) * whole(BYTE)).ceil().to_u64().unwrap();
        let expected: Vec<_> =
            self.trace.packets.iter().map(|packet| (packet.serial, nanos(&packet.start))).collect();
        assert_eq!(self.actual, expected, "seed {}", self.seed);
    }

    /// Each packet's index with each of its hops.
    fn hops(&self) -> impl Iterator<Item = (usize, &Packet, &Hop)> {
        let packets = self.trace.packets.iter().enumerate();
        packets.flat_map(|(index, packet)| packet.hops.iter().map(move |hop| (index, packet, hop)))
    }

    /// For each free instant T from `since` to the start of packet `last`: T, and B, the size of the packets that
    /// start from T on, before `last`, and have a hop that is `counted`.
    fn windows(&self, since: &Q, last: usize, counted: impl Fn(&Hop) -> bool) -> Vec<(Q, Q)> {
        let mut size = Q::zero();
        let mut windows = vec![(self.trace.packets[last].start.clone(), Q::zero())];
        for packet in self.trace.packets[..last].iter().rev().take_while(|packet| packet.start >= *since) {
            if packet.hops.iter().any(&counted) {
                size += &packet.size;
            }
            windows.push((packet.start.clone(), size.clone()));
        }
        windows.push((since.clone(), size));
        windows
    }

    /// Each leaf that is promised a rate, with its packets.
    fn leaves(&self) -> impl Iterator<Item = (&Promise, Vec<&Packet>)> {
        self.scenario.leaves().into_iter().filter_map(|leaf| {
            let is_own = |packet: &&Packet| packet.hops.last().unwrap().class == leaf;
            Some((self.promises[leaf].as_ref()?, self.trace.packets.iter().filter(is_own).collect()))
        })
    }
}

fn end(packet: &Packet) -> Q {
    &packet.start + &packet.size
}

#[test]
fn the_scheduler_sends_the_packets_of_the_model_at_the_same_times() {
    for run in RUNS.iter() {
        run.assert_scheduler_follows_model();
    }
}

/// Trees with no floors, priorities or bursts have a data path of their own.
#[test]
fn plain_trees_follow_the_model() {
    for seed in 0..400 {
        let scenario = Scenario::random(&mut Random::new(seed), 10, 1 + seed as usize % 4, 48);
        Run::new(seed, scenario).assert_scheduler_follows_model();
    }
}

#[test]
fn lemma_1_no_member_is_over_a_packet_ahead_and_w_counts_every_strip_that_a_step_overlaps() {
    let mut handed_on = 0;
    for run in RUNS.iter() {
        for (_, packet, hop) in run.hops() {
            let strip_end = &hop.start_tag + &packet.size / &hop.weight;
            assert!(strip_end <= &hop.step_to + hop.weight.recip(), "seed {}", run.seed);
            handed_on += u32::from(hop.handed_on_to.is_some());
            for (_, _, step) in run.hops().filter(|(_, _, step)| step.band == hop.band) {
                let overlaps = |from: &Q, to: &Q| hop.start_tag < *to && strip_end > *from;
                let to = step.handed_on_to.as_ref().unwrap_or(&step.step_to);
                if !step.counted.contains(&hop.member) {
                    assert!(!overlaps(&step.step_from, to), "seed {}", run.seed);
                } else if step.member == hop.member && step.handed_on_to.is_some() {
                    assert!(!overlaps(&step.key(), to), "seed {}", run.seed);
                }
            }
        }
    }
    assert!(handed_on > 100, "service was handed on only {handed_on} times");
}

/// The part of the span from `from` to `to` that lies past `key`.
fn past(key: &Q, from: &Q, to: &Q) -> Q {
    if to > key { to - from.max(key) } else { Q::zero() }
}

#[test]
fn lemma_2_a_first_band_sends_at_most_l_once_v_has_passed_a_key() {
    let mut passed = 0;
    for run in RUNS.iter() {
        for (index, _, hop) in run.hops().filter(|(_, _, hop)| hop.is_first_band) {
            let key = hop.key();
            let mut sent = Q::zero();
            for (other, _, step) in
                run.hops().filter(|&(other, _, step)| other <= index && step.band == hop.band)
            {
                sent += past(&key, &step.step_from, &step.step_to) * &step.counted_weight;
                if let Some(to) = step.handed_on_to.as_ref().filter(|_| other < index) {
                    sent -= past(&key, &step.key(), &step.step_to) * &step.weight;
                    sent += past(&key, &step.step_to, to) * (&step.counted_weight - &step.weight);
                }
            }
            assert!(sent <= Q::one(), "seed {}: {sent}", run.seed);
            passed += u32::from(sent.is_positive());
        }
    }
    assert!(passed > 100, "V passed only {passed} keys");
}

#[test]
fn lemma_3_an_account_that_has_lost_credit_holds_its_class_only_once_that_is_made_good() {
    let mut holds = 0;
    for run in RUNS.iter() {
        for release in run.trace.releases.iter().filter(|release| release.time > release.dates_from) {
            let Some(Promise { rate, above }) = &run.promises[release.class] else { continue };
            let limit = &release.dates_from - Q::one() - above + (&release.charged - Q::one()) / rate;
            assert!(&release.time + Q::one() <= limit, "seed {}", run.seed);
            holds += 1;
        }
    }
    assert!(holds > 100, "only {holds} holds");
}

#[test]
fn lemma_4_an_entry_is_served_at_its_rate_between_fresh_starts() {
    for run in RUNS.iter() {
        for (index, packet, hop) in run.hops().filter(|(_, _, hop)| hop.is_first_band) {
            let Some(Promise { rate, above }) = &run.promises[hop.class] else { continue };
            for (from, sent) in run.windows(&hop.fresh_since, index, |other| other.member == hop.member) {
                let lead = if from == hop.fresh_since { Q::zero() } else { Q::one() };
                let limit = from + (lead + sent + &hop.assumed_size) / rate + Q::one() + above;
                assert!(end(packet) <= limit, "seed {}", run.seed);
            }
        }
    }
}

#[test]
fn theorem_1_a_class_is_served_at_its_rate_while_it_has_work() {
    for run in RUNS.iter() {
        for (index, packet, hop) in run.hops() {
            let Some(Promise { rate, above }) = &run.promises[hop.class] else { continue };
            for (from, sent) in run.windows(&hop.work_since, index, |other| other.class == hop.class) {
                let limit = from + (sent + Q::one() + &hop.assumed_size) / rate + Q::one() + above;
                assert!(end(packet) <= limit, "seed {}", run.seed);
            }
        }
    }
}

#[test]
fn theorem_2_no_packet_is_later_than_2_and_a() {
    for run in RUNS.iter() {
        for (Promise { rate, above }, packets) in run.leaves() {
            let mut clock = Q::zero();
            for packet in packets {
                clock = clock.max(packet.arrival.clone()) + &packet.size / rate;
                assert!(end(packet) <= &clock + whole(2_u8) + above, "seed {}", run.seed);
            }
        }
    }
}

#[test]
fn theorem_3_a_packet_leaves_within_the_fair_index_of_the_backlog_that_it_joins() {
    for run in RUNS.iter() {
        for (Promise { rate, above }, packets) in run.leaves() {
            for (index, packet) in packets.iter().enumerate() {
                let waiting = packets[..=index].iter().filter(|earlier| earlier.start >= packet.arrival);
                let backlog: Q = waiting.map(|earlier| &earlier.size).sum();
                let limit = &packet.arrival + (backlog + Q::one()) / rate + whole(2_u8) + above;
                assert!(end(packet) <= limit, "seed {}", run.seed);
            }
        }
    }
}

/// From this and Lemma 1, a member that is always ready keeps up with V, and no other runs ahead of it.
#[test]
fn theorem_4_v_is_never_over_two_packets_past_a_member_that_sends() {
    for run in RUNS.iter() {
        for (_, _, hop) in run.hops().filter(|(_, _, hop)| hop.is_first_band) {
            assert!(hop.step_to <= &hop.start_tag + whole(2_u8) / &hop.weight, "seed {}", run.seed);
        }
    }
}

#[test]
fn the_stated_bounds_are_those_of_the_theorems() {
    for run in RUNS.iter() {
        let bounds = run.scenario.bounds();
        let packet_time = f64::from(run.scenario.largest) * BYTE as f64;
        for leaf in run.scenario.leaves() {
            let Some(Promise { rate, above }) = &run.promises[leaf] else { continue };
            let lateness = whole(2_u8) + above;
            let fair_index = &lateness + rate.recip();
            for (stated, proved) in [(bounds.lateness(leaf), lateness), (bounds.fair_index(leaf), fair_index)]
            {
                let ratio = stated.unwrap().as_nanos() as f64 / (proved.to_f64().unwrap() * packet_time);
                assert!((ratio - 1.0).abs() < 1e-6, "seed {}: {ratio}", run.seed);
            }
        }
    }
}
