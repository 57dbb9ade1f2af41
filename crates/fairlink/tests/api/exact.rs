//! The disciplines against plain, slow models in exact arithmetic: the same packets at the same times.
//! That of `wf2q-m+` is in [`model`](crate::model).

use std::collections::{BTreeSet, VecDeque};

use fairlink::fluid::GpsM;
use fairlink::{Discipline, Time};
use num_rational::BigRational as Q;
use num_traits::{ToPrimitive, Zero};

use crate::scenario::{BYTE, LINK, Random, SECOND, Scenario, Spec, at, rate};

pub fn whole(number: impl Into<u64>) -> Q {
    Q::from_integer(number.into().into())
}

fn nanos(time: &Q) -> u64 {
    time.ceil().to_u64().unwrap()
}

fn weight(spec: Spec) -> Q {
    whole((spec.weight * 1e6).round() as u64)
}

/// The class's cap, in bytes a nanosecond.
fn cap(spec: Spec) -> Option<Q> {
    spec.cap.map(|cap| whole(cap) / whole(SECOND))
}

/// A busy class's rate, and when its first packet will finish at that rate.
struct Service {
    class: usize,
    rate: Q,
    finish: Q,
}

/// GPS-M, worked out afresh at every step.
struct Fluid<'a> {
    scenario: &'a Scenario,
    now: Q,
    /// Each class's packets, with the work left in them.
    queues: Vec<VecDeque<(usize, Q)>>,
    finished: Vec<Option<Q>>,
}

impl Fluid<'_> {
    /// How each busy class is being served.
    fn service(&self) -> Vec<Service> {
        let spec = |class: usize| self.scenario.classes[class];
        let mut open: Vec<usize> =
            (0..self.queues.len()).filter(|&class| !self.queues[class].is_empty()).collect();
        let mut rest = whole(1_u8) / whole(BYTE);
        let mut rates = Vec::new();
        while !open.is_empty() {
            let level = &rest / open.iter().map(|&class| weight(spec(class))).sum::<Q>();
            let over = |class: usize| cap(spec(class)).filter(|cap| *cap < weight(spec(class)) * &level);
            match open.iter().enumerate().find_map(|(at, &class)| Some((at, over(class)?))) {
                Some((at, cap)) => {
                    rest -= &cap;
                    rates.push((open.remove(at), cap));
                }
                None => rates.extend(open.drain(..).map(|class| (class, weight(spec(class)) * &level))),
            }
        }
        let finish = |class: usize, rate: &Q| &self.now + &self.queues[class][0].1 / rate;
        rates.into_iter().map(|(class, rate)| Service { class, finish: finish(class, &rate), rate }).collect()
    }

    fn next_finish(&self) -> Option<Q> {
        self.service().into_iter().map(|service| service.finish).min()
    }

    fn advance(&mut self, until: &Q) {
        while self.now < *until {
            let stop = self.next_finish().map_or(until.clone(), |finish| finish.min(until.clone()));
            for Service { class, rate, finish } in self.service() {
                self.queues[class][0].1 -= rate * (&stop - &self.now);
                if finish == stop {
                    self.finished[self.queues[class].pop_front().unwrap().0] = Some(finish);
                }
            }
            self.now = stop;
        }
    }
}

/// The packets in the order that WF²Q-M sends them with their starts, and each one's fluid finish.
fn wf2q_m(scenario: &Scenario) -> (Vec<(usize, u64)>, Vec<Q>) {
    let arrivals = &scenario.arrivals;
    let classes = scenario.classes.len();
    let mut fluid = Fluid {
        scenario,
        now: Q::zero(),
        queues: vec![VecDeque::new(); classes],
        finished: vec![None; arrivals.len()],
    };
    let mut waiting = vec![VecDeque::new(); classes];
    let mut sent = Vec::new();
    let mut next = 0;
    let mut now = Q::zero();
    while sent.len() < arrivals.len() {
        while let Some(arrival) = arrivals.get(next).filter(|arrival| whole(arrival.time) <= now) {
            fluid.advance(&whole(arrival.time));
            fluid.queues[arrival.class].push_back((next, whole(arrival.size)));
            waiting[arrival.class].push_back(next);
            next += 1;
        }
        fluid.advance(&now);
        let service = fluid.service();
        let finish = |class: usize| {
            let head = *waiting[class].front()?;
            let in_service =
                service.iter().find(|busy| busy.class == class && fluid.queues[class][0].0 == head);
            fluid.finished[head].clone().or(in_service.map(|busy| busy.finish.clone()))
        };
        now = match (0..classes).filter_map(|class| Some((finish(class)?, class))).min() {
            Some((_, class)) => {
                let packet = waiting[class].pop_front().unwrap();
                sent.push((packet, nanos(&now)));
                now + whole(u64::from(arrivals[packet].size) * BYTE)
            }
            None => fluid
                .next_finish()
                .into_iter()
                .chain(arrivals.get(next).map(|a| whole(a.time)))
                .min()
                .unwrap(),
        };
    }
    fluid.advance(&whole(u64::MAX));
    (sent, fluid.finished.into_iter().flatten().collect())
}

/// Sends the waiting packet with the least tag, which `tag` gives on its arrival from its class's
/// last tag and the tag of the packet that was sent last.
fn by_tags(scenario: &Scenario, mut tag: impl FnMut(usize, &Q, &Q) -> Q) -> Vec<(usize, u64)> {
    let arrivals = &scenario.arrivals;
    let mut last = vec![Q::zero(); scenario.classes.len()];
    let mut waiting = BTreeSet::new();
    let mut sent = Vec::new();
    let mut next = 0;
    let mut now = 0;
    let mut served = Q::zero();
    while sent.len() < arrivals.len() {
        while let Some(arrival) = arrivals.get(next).filter(|arrival| arrival.time <= now) {
            last[arrival.class] = tag(next, &last[arrival.class], &served);
            waiting.insert((last[arrival.class].clone(), arrival.class, next));
            next += 1;
        }
        let Some((tag, _, packet)) = waiting.pop_first() else {
            now = arrivals[next].time;
            continue;
        };
        sent.push((packet, now));
        served = tag;
        now += u64::from(arrivals[packet].size) * BYTE;
    }
    sent
}

/// Small whole numbers, so that ties are frequent, and so are classes with the same cap/weight.
fn full_of_ties(random: &mut Random) -> Scenario {
    let mut class = || {
        let spec = Spec::new(random.pick(&[1.0, 1.0, 2.0, 3.0]));
        random.pick(&[spec, spec, spec.cap(0.1), spec.cap(0.2), spec.cap(0.3), spec.cap(0.5)])
    };
    let mut scenario = Scenario::new((0..6).map(|_| class()).collect());
    let mut now = 0;
    for _ in 0..24 {
        now += random.pick(&[0, 0, 1, 2, 6]) * 500 * BYTE;
        scenario.offer(now, random.index(6), random.pick(&[500, 1000, 1500]), 1);
    }
    scenario
}

fn flat_scenarios() -> impl Iterator<Item = (u64, Scenario)> {
    (0..300).map(|seed| {
        let random = &mut Random::new(seed);
        (seed, if seed % 4 == 0 { Scenario::random(random, 6, 1, 24) } else { full_of_ties(random) })
    })
}

pub fn starts(scenario: &Scenario) -> Vec<(usize, u64)> {
    scenario.run().iter().map(|packet| (packet.serial, packet.start)).collect()
}

#[test]
fn wf2q_m_and_gps_m_are_the_papers() {
    for (seed, scenario) in flat_scenarios() {
        let scenario = scenario.under(Discipline::Wf2qM);
        let (expected, finishes) = wf2q_m(&scenario);
        assert_eq!(starts(&scenario), expected, "seed {seed}");

        let mut fluid = GpsM::new(rate(LINK));
        for spec in &scenario.classes {
            fluid.add_class(spec.claim()).unwrap();
        }
        for (serial, arrival) in scenario.arrivals.iter().enumerate() {
            fluid.push(at(arrival.time), arrival.class, arrival.size, serial).unwrap();
        }
        let mut finished: Vec<_> = std::iter::from_fn(|| fluid.pop_finished(Time::MAX)).collect();
        assert!(finished.is_sorted_by_key(|packet| packet.time), "seed {seed}");
        finished.sort_by_key(|packet| packet.item);
        assert_eq!(
            finished.iter().map(|packet| packet.time.as_nanos()).collect::<Vec<_>>(),
            finishes.iter().map(nanos).collect::<Vec<_>>(),
            "seed {seed}"
        );
    }
}

#[test]
fn scfq_sends_by_self_clocked_tags() {
    for (seed, scenario) in flat_scenarios() {
        let expected = by_tags(&scenario, |packet, last, served| {
            let arrival = scenario.arrivals[packet];
            last.max(served) + whole(arrival.size) / weight(scenario.classes[arrival.class])
        });
        assert_eq!(starts(&scenario.under(Discipline::Scfq)), expected, "seed {seed}");
    }
}

/// Later arrivals do not reorder GPS's finishes, so its final ones can stand for tags.
#[test]
fn wfq_sends_in_the_order_in_which_gps_finishes() {
    for (seed, mut scenario) in flat_scenarios() {
        let actual = starts(&scenario.clone().under(Discipline::Wfq));
        for spec in &mut scenario.classes {
            spec.cap = None;
        }
        let (_, finishes) = wf2q_m(&scenario);
        assert_eq!(actual, by_tags(&scenario, |packet, _, _| finishes[packet].clone()), "seed {seed}");
    }
}

#[test]
fn wf2q_is_wf2q_m_without_its_caps() {
    for (seed, mut scenario) in flat_scenarios().take(100) {
        let actual = starts(&scenario.clone().under(Discipline::Wf2q));
        for spec in &mut scenario.classes {
            spec.cap = None;
        }
        assert_eq!(actual, wf2q_m(&scenario).0, "seed {seed}");
    }
}
