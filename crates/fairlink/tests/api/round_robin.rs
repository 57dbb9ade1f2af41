//! `drr` and `pdrr`: against plain models, on the examples of "Pre-order Deficit Round Robin" by Tsao
//! and Lin, and on the inputs that break its pseudocode and theorems. Times are in bytes of the link.

use std::collections::VecDeque;
use std::time::Duration;

use fairlink::{Class, Discipline, Link, MAX_LEVELS, Scheduler, Time};

use crate::exact::starts;
use crate::measure::{
    backlog_latency, lateness, lateness_over_bound, shares, unfairness, unfairness_over_bound,
};
use crate::scenario::{BYTE, LINK, Random, Scenario, Spec, drain, next, no_drops, rate, weight};

/// The state that the models of `drr` and `pdrr` share. A packet is named by its index among the arrivals.
struct Model<'a> {
    scenario: &'a Scenario,
    quanta: Vec<u32>,
    queues: Vec<VecDeque<usize>>,
    sent: Vec<(usize, u64)>,
    taken: usize,
    now: u64,
}

impl<'a> Model<'a> {
    fn new(scenario: &'a Scenario) -> Self {
        let quanta: Vec<u32> = scenario.classes.iter().map(|spec| spec.quantum.unwrap()).collect();
        Self {
            scenario,
            queues: vec![VecDeque::new(); quanta.len()],
            quanta,
            sent: Vec::new(),
            taken: 0,
            now: 0,
        }
    }

    fn is_done(&self) -> bool {
        self.sent.len() == self.scenario.arrivals.len()
    }

    /// Queues the next packet if it has arrived, and returns its class.
    fn arrive(&mut self) -> Option<usize> {
        let class = self.scenario.arrivals.get(self.taken).filter(|next| next.time <= self.now)?.class;
        self.queues[class].push_back(self.taken);
        self.taken += 1;
        Some(class)
    }

    fn wait_for_arrival(&mut self) {
        self.now = self.scenario.arrivals[self.taken].time;
    }

    /// Takes the class's first packet if it fits `deficit`, and deducts its size.
    fn take_if_fits(&mut self, class: usize, deficit: &mut u32) -> Option<usize> {
        *deficit = deficit.checked_sub(self.scenario.arrivals[*self.queues[class].front()?].size)?;
        self.queues[class].pop_front()
    }

    fn send(&mut self, packet: usize) {
        self.sent.push((packet, self.now));
        self.now += u64::from(self.scenario.arrivals[packet].size) * BYTE;
    }

    fn drr(mut self) -> Vec<(usize, u64)> {
        let mut deficits = vec![0; self.quanta.len()];
        let mut active = Vec::new();
        let mut in_turn = false;
        while !self.is_done() {
            while let Some(class) = self.arrive() {
                if !active.contains(&class) {
                    active.push(class);
                }
            }
            let Some(&class) = active.first() else {
                self.wait_for_arrival();
                continue;
            };
            if !in_turn {
                deficits[class] += self.quanta[class];
            }
            let packet = self.take_if_fits(class, &mut deficits[class]);
            in_turn = packet.is_some();
            match packet {
                Some(packet) => self.send(packet),
                None if self.queues[class].is_empty() => deficits[active.remove(0)] = 0,
                None => active.rotate_left(1),
            }
        }
        self.sent
    }

    fn pdrr(mut self) -> Vec<(usize, u64)> {
        let z = self.scenario.levels.unwrap();
        let mut deficits = self.quanta.clone();
        let mut round = Vec::new();
        let mut carried = Vec::new();
        let mut to_admit = VecDeque::new();
        while !self.is_done() {
            if let Some(class) = to_admit.pop_front() {
                while let Some(packet) = self.take_if_fits(class, &mut deficits[class]) {
                    round.push((z - deficits[class] * z / self.quanta[class], packet));
                }
                if !self.queues[class].is_empty() {
                    carried.push(class);
                }
            } else if let Some(class) = self.arrive() {
                if self.queues[class].len() == 1 {
                    to_admit.push_back(class);
                }
            } else if let Some(first) = (0..round.len()).min_by_key(|&at| round[at].0) {
                self.send(round.remove(first).1);
            } else {
                for (class, deficit) in deficits.iter_mut().enumerate() {
                    *deficit = self.quanta[class] + if carried.contains(&class) { *deficit } else { 0 };
                }
                to_admit.extend(carried.drain(..));
                if to_admit.is_empty() {
                    self.wait_for_arrival();
                }
            }
        }
        self.sent
    }
}

#[test]
fn both_send_what_their_models_send() {
    for seed in 0..4000 {
        let scenario = Scenario::random_quanta(&mut Random::new(seed));
        assert_eq!(starts(&scenario), Model::new(&scenario).pdrr(), "seed {seed}");
        assert_eq!(
            starts(&scenario.clone().under(Discipline::Drr)),
            Model::new(&scenario).drr(),
            "seed {seed}"
        );
    }
}

fn at_zero(sizes: &[&[u32]]) -> Vec<(u64, usize, u32)> {
    let classes = sizes.iter().enumerate();
    classes.flat_map(|(class, sizes)| sizes.iter().map(move |&size| (0, class, size))).collect()
}

fn classes_sent(scenario: &Scenario) -> Vec<usize> {
    scenario.run().iter().map(|packet| packet.class).collect()
}

fn end_of(scenario: &Scenario, serial: usize) -> u64 {
    scenario.run().iter().find(|packet| packet.serial == serial).unwrap().end / BYTE
}

fn bytes(count: u64) -> Option<Duration> {
    Some(Duration::from_nanos(count * BYTE))
}

#[test]
fn table_1_follows_from_rates_and_sizes() {
    let flows = [(12.8, 400), (16.0, 640), (64.0, 800), (64.0, 100)];
    let specs = flows.map(|(rate, size)| Spec { largest: Some(size), ..Spec::new(rate) });
    let bounds = Scenario::new(specs.to_vec()).under(Discipline::Pdrr).bounds();
    assert_eq!([0, 1, 2, 3].map(|class| bounds.quantum(class).unwrap()), [512.0, 640.0, 2560.0, 2560.0]);
    assert_eq!(bounds.levels(), Some(26));
}

#[test]
fn the_scheduler_uses_the_quanta_and_levels_that_the_bounds_state() {
    for seed in 0..300 {
        let random = &mut Random::new(seed);
        let mut derived =
            Scenario::random_quanta(random).under(random.pick(&[Discipline::Drr, Discipline::Pdrr]));
        derived.levels = None;
        for spec in &mut derived.classes {
            spec.quantum = None;
            spec.weight = random.pick(&[1.0, 2.0, 4.0]);
            spec.largest = spec.largest.map(|size| 4 * size);
        }
        let bounds = derived.bounds();
        let mut given = derived.clone();
        given.levels = bounds.levels();
        for (class, spec) in given.classes.iter_mut().enumerate() {
            spec.quantum = bounds.quantum(class).map(|quantum| quantum as u32);
            spec.weight = 1.0;
        }
        assert_eq!(derived.run(), given.run(), "seed {seed}");
        assert_eq!(given.bounds().guaranteed_rate(0), bounds.guaranteed_rate(0), "seed {seed}");
    }
}

#[test]
fn levels_stay_within_their_limit() {
    let mut scenario = Scenario::new(vec![Spec::new(1e-6), Spec::new(1e6)]).under(Discipline::Pdrr);
    for class in 0..2 {
        scenario.offer(0, class, 1500, 2);
    }
    for (levels, expected) in [(None, MAX_LEVELS), (Some(u32::MAX), MAX_LEVELS), (Some(0), 1)] {
        scenario.levels = levels;
        assert_eq!(scenario.bounds().levels(), Some(expected));
        assert_eq!(classes_sent(&scenario), if expected == 1 { [0, 1, 1, 0] } else { [1, 1, 0, 0] });
    }
}

#[test]
fn shares_are_exact_where_quanta_are_not_whole() {
    for discipline in [Discipline::Drr, Discipline::Pdrr] {
        let scenario = Scenario { largest: 1, ..Scenario::new(vec![Spec::new(3.0), Spec::new(4.0)]) };
        let scenario = scenario.under(discipline);
        let share = shares(&scenario, &scenario.run_busy(&[(0, 1), (1, 1)], 7000))[0];
        assert!((share - 3.0 / 7.0).abs() < 0.001, "{discipline}: {share}");
    }
}

/// Section 3.3: with Q = 400 and Z = 4, 500 bytes wait a round and then leave 300, so they go first.
#[test]
fn a_packet_above_its_quantum_waits_a_round_and_takes_the_first_queue() {
    let scenario = Scenario::with_quanta(&[400; 3], 4, &at_zero(&[&[400, 200], &[400, 100], &[500]]));
    assert_eq!(classes_sent(&scenario), [0, 1, 1, 2, 0]);
}

#[test]
fn pdrr_spreads_what_drr_sends_in_a_batch() {
    let scenario = Scenario::with_quanta(&[400; 4], 4, &at_zero(&[&[400], &[300], &[100; 4], &[500]]));
    assert_eq!(classes_sent(&scenario), [2, 2, 1, 2, 0, 2, 3]);
    assert_eq!(classes_sent(&scenario.under(Discipline::Drr)), [0, 1, 2, 2, 2, 2, 3]);
}

#[test]
fn the_inputs_on_which_the_pseudocode_hangs_or_crashes_are_sent() {
    for (quantum, levels, sizes) in
        [(2, 1, &[1, 2][..]), (1, 1, &[3]), (3, 2, &[1]), (2, 8, &[1]), (3, 2, &[0, 3])]
    {
        assert_eq!(Scenario::with_quanta(&[quantum], levels, &at_zero(&[sizes])).run().len(), sizes.len());
    }
}

/// Round by round, these would take 10¹² steps.
#[test]
fn a_tiny_quantum_does_not_spin() {
    let sizes = [[u32::MAX; 100], [u32::MAX - 1; 100]];
    for discipline in [Discipline::Drr, Discipline::Pdrr] {
        let scenario = Scenario::with_quanta(&[1, 1], 4, &at_zero(&[&sizes[0], &sizes[1]])).under(discipline);
        assert_eq!(classes_sent(&scenario), [1, 0].repeat(100), "{discipline}");
    }
}

#[test]
fn a_round_ends_when_its_last_packet_has_left_and_not_when_it_starts() {
    let arrivals = [at_zero(&[&[], &[1, 3, 3, 2]]), vec![(2, 0, 1)]].concat();
    assert_eq!(end_of(&Scenario::with_quanta(&[1, 3], 8, &arrivals), 4), 5);
}

#[test]
fn a_class_that_keeps_emptying_does_not_starve_the_others() {
    let arrivals: Vec<_> = [(0, 0, 2)].into_iter().chain((0..50).map(|time| (time, 1, 1))).collect();
    assert_eq!(end_of(&Scenario::with_quanta(&[2, 2], 2, &arrivals), 0), 3);
}

/// Section 5.4's Z = max Q/L is too few for the order of finish stamps.
#[test]
fn the_order_is_by_finish_stamp_only_with_enough_levels() {
    let order = |levels| classes_sent(&Scenario::with_quanta(&[4, 4], levels, &at_zero(&[&[4], &[3]])));
    assert_eq!((order(2), order(4)), (vec![0, 1], vec![1, 0]));
}

/// The lemma promises a backlog its quantum in the round in which it begins.
#[test]
fn lemma_3_is_false() {
    let scenario = Scenario::with_quanta(&[1, 2], 1, &[(0, 0, 1), (0, 1, 2), (2, 0, 1), (2, 1, 1)]);
    let sent = scenario.run();
    let first_round_ends = sent[1].end;
    assert_eq!((sent[2].serial, sent[2].start, first_round_ends), (2, 3 * BYTE, 3 * BYTE));
    assert!(unfairness_over_bound(&scenario, &sent) <= 1.0);
}

/// The lemma promises the latency ((2 + 1/Z)·F − Q)/C, here 43, from the start of a backlog.
#[test]
fn lemma_4_is_false() {
    let arrivals = [at_zero(&[&[2, 2], &[1, 13, 12, 13, 13]]), vec![(6, 0, 1), (6, 0, 2)]].concat();
    let scenario = Scenario::with_quanta(&[2, 13], 1, &arrivals);
    let sent = scenario.run();
    let bounds = scenario.bounds();
    assert_eq!(end_of(&scenario, 8), 59);
    assert_eq!(backlog_latency(&scenario, &sent, 0).round(), 45.5 * BYTE as f64);
    assert_eq!(bounds.backlog_latency(0), bytes(54));
    assert!(lateness_over_bound(&scenario, &sent) <= 1.0);
}

/// The theorem promises a fairness of (2 + 1/Z)·F/C, here 15.
#[test]
fn theorem_3_is_false() {
    let arrivals = [at_zero(&[&[3, 3, 1, 1], &[1, 1, 3, 3, 1, 3]]), vec![(12, 0, 3)]].concat();
    let scenario = Scenario::with_quanta(&[3, 3], 2, &arrivals);
    assert_eq!(unfairness(&scenario, &scenario.run(), 0, 1).round(), 16.0 * BYTE as f64);
    assert_eq!(scenario.bounds().fairness(0, 1), bytes(18));
}

/// Σ(Lⱼ + Qⱼ/Z)/C, here 4, looks like the bound, and is for two classes. But class 0 keeps to its rate
/// while class 1 holds the round open, and then class 2 joins with its whole quantum and catches up.
#[test]
fn a_class_that_joins_a_round_late_delays_one_that_has_kept_to_its_rate() {
    let steady = (0..12).map(|count| (3 * count, 0, 1));
    let mut arrivals: Vec<_> = steady.chain([(0, 1, 1); 24]).chain([(33, 2, 1); 24]).collect();
    arrivals.sort();
    let scenario = Scenario::with_quanta(&[24; 3], 24, &arrivals);
    assert_eq!(lateness(&scenario, &scenario.run(), 0).round(), 9.0 * BYTE as f64);
    assert_eq!(scenario.bounds().lateness(0), Some(Duration::from_nanos(15 * BYTE + BYTE / 2)));
}

/// As printed, the equation promises the latency (2 + 1/Z)·Q/g − 2·Q/C, here 2.
#[test]
fn equation_12_is_misprinted() {
    let scenario = Scenario::with_quanta(&[4], 2, &[(0, 0, 4)]);
    assert_eq!(backlog_latency(&scenario, &scenario.run(), 0), 4.0 * BYTE as f64);
    assert_eq!(scenario.bounds().latency(0), bytes(4));
}

#[test]
fn drr_has_its_published_bounds() {
    let bounds = Scenario::with_quanta(&[4, 6], 1, &at_zero(&[&[3], &[2]])).under(Discipline::Drr).bounds();
    assert_eq!((bounds.backlog_latency(0), bounds.fairness(0, 1)), (bytes(3 * 10 - 2 * 4), bytes(3 * 10)));
}

#[test]
fn quanta_shrink_when_the_lightest_class_goes() {
    for discipline in [Discipline::Drr, Discipline::Pdrr] {
        let mut scheduler =
            Scheduler::new(Link::new(rate(LINK)).discipline(discipline).max_size(100).levels(1));
        let [light, a, b] =
            [0.001, 1.0, 1.0].map(|of| scheduler.add_class(Class::new().weight(weight(of))).unwrap());
        let mut now = Time::ZERO;
        scheduler.enqueue(now, a, 100, 0, no_drops);
        next(&mut scheduler, &mut now).unwrap();
        scheduler.remove_class(light).unwrap();
        for (class, item) in [(a, 0), (b, 1)] {
            for _ in 0..50 {
                scheduler.enqueue(now, class, 100, item, no_drops);
            }
        }
        let longest_run = drain(&mut scheduler, &mut now).chunk_by(|a, b| a == b).map(<[_]>::len).max();
        assert!(longest_run <= Some(2), "{discipline}: {longest_run:?}");
    }
}
