//! The disciplines against plain, slow models in exact arithmetic: the same packets at the same times.

use std::collections::{BTreeSet, VecDeque};

use fairlink::fluid::GpsM;
use fairlink::{Discipline, Time};
use num_rational::BigRational as Q;
use num_traits::{ToPrimitive, Zero};

use crate::scenario::{BYTE, LINK, Random, SECOND, Scenario, Spec, at, rate};

fn whole(number: impl Into<u64>) -> Q {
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

/// `wf2q-m+` as `docs/guarantees.md` states it, with a scan for every question.
struct Wf2qMPlusModel<'a> {
    scenario: &'a Scenario,
    queues: Vec<VecDeque<usize>>,
    /// Each class's start tag S.
    start: Vec<Q>,
    /// For each class, the theoretical arrival time of its cap: when all that it has sent conforms.
    tat: Vec<Q>,
    ready: Vec<bool>,
    /// V, by parent; the link's is last.
    virtual_time: Vec<Q>,
}

impl Wf2qMPlusModel<'_> {
    /// The index in `virtual_time` of this parent's children.
    fn sibling_set(&self, parent: Option<usize>) -> usize {
        parent.unwrap_or(self.ready.len())
    }

    fn largest(&self) -> Q {
        whole(self.scenario.largest)
    }

    fn backlogged(&self, class: usize) -> bool {
        !self.queues[class].is_empty()
            || self.scenario.children(Some(class)).any(|child| self.backlogged(child))
    }

    fn release(&self, class: usize) -> Q {
        let phase = whole((class as u32).wrapping_mul(0x9E37_79B9) >> 8) / whole(1_u32 << 24);
        let tolerance = (whole(self.scenario.path(class).count() as u64) + phase) * self.largest();
        let cap = cap(self.scenario.classes[class]);
        cap.map_or(Q::zero(), |cap| &self.tat[class] - tolerance / cap - self.largest() * whole(BYTE))
    }

    /// Looks again at whether these classes are ready. Children come before their parents.
    fn refresh(&mut self, classes: impl Iterator<Item = usize>, now: &Q) {
        for class in classes {
            let has_work =
                !self.queues[class].is_empty() || self.scenario.children(Some(class)).any(|c| self.ready[c]);
            let ready = has_work && *now >= self.release(class);
            let parent = self.scenario.classes[class].parent;
            let sibling_set = self.sibling_set(parent);
            if ready && !self.ready[class] {
                self.start[class] = self.start[class].clone().max(self.virtual_time[sibling_set].clone());
            }
            self.ready[class] = ready;
            if !self.scenario.children(parent).any(|child| self.ready[child]) {
                let greatest =
                    self.scenario.children(parent).map(|child| self.start[child].clone()).max().unwrap();
                self.virtual_time[sibling_set] = greatest.max(self.virtual_time[sibling_set].clone());
            }
        }
    }

    /// The rules leave exact ties open, so those go the way of `preferred`.
    fn choose(&mut self, parent: Option<usize>, preferred: usize) -> Option<usize> {
        let sibling_set = self.sibling_set(parent);
        let ready: Vec<usize> = self.scenario.children(parent).filter(|&child| self.ready[child]).collect();
        self.virtual_time[sibling_set] =
            ready.iter().map(|&c| self.start[c].clone()).min()?.max(self.virtual_time[sibling_set].clone());
        let chosen = ready
            .into_iter()
            .filter(|&child| self.start[child] <= self.virtual_time[sibling_set])
            .min_by_key(|&child| {
            let size =
                self.queues[child].front().map_or(self.largest(), |&p| whole(self.scenario.arrivals[p].size));
            let finish = &self.start[child] + size / weight(self.scenario.classes[child]);
            (finish, self.scenario.path(preferred).all(|class| class != child))
        })?;
        if self.queues[chosen].is_empty() { self.choose(Some(chosen), preferred) } else { Some(chosen) }
    }

    fn charge(&mut self, leaf: usize, size: &Q, now: &Q) {
        let busy = whole(self.queues.iter().filter(|queue| !queue.is_empty()).count() as u64);
        for class in self.scenario.path(leaf) {
            let spec = self.scenario.classes[class];
            let sibling_set = self.sibling_set(spec.parent);
            let counted = self
                .scenario
                .children(spec.parent)
                .filter(|&c| self.ready[c] || self.start[c] > self.virtual_time[sibling_set]);
            let total: Q = counted.map(|sibling| weight(self.scenario.classes[sibling])).sum();
            self.virtual_time[sibling_set] += size / total;
            self.start[class] += size / weight(spec);
            if let Some(cap) = cap(spec) {
                let levels =
                    whole(2 * (self.scenario.path(class).count() as u64 - 1)) * self.largest() / &cap;
                let oldest = now - &busy * self.largest() * whole(BYTE) - levels;
                self.tat[class] = self.tat[class].clone().max(oldest) + size / cap;
            }
        }
    }
}

/// The packets in the order that the model sends them, with their starts. `actual` only breaks exact ties.
fn wf2q_m_plus(scenario: &Scenario, actual: &[(usize, u64)]) -> Vec<(usize, u64)> {
    let arrivals = &scenario.arrivals;
    let classes = scenario.classes.len();
    let zeros = vec![Q::zero(); classes + 1];
    let mut model = Wf2qMPlusModel {
        scenario,
        queues: vec![VecDeque::new(); classes],
        start: zeros.clone(),
        tat: zeros.clone(),
        ready: vec![false; classes],
        virtual_time: zeros,
    };
    let mut sent = Vec::new();
    let mut next = 0;
    let mut now = Q::zero();
    while sent.len() < arrivals.len() {
        while let Some(arrival) = arrivals.get(next).filter(|arrival| whole(arrival.time) <= now) {
            for class in scenario.path(arrival.class) {
                if !model.backlogged(class) {
                    model.tat[class] = model.tat[class].clone().max(whole(arrival.time));
                }
            }
            model.queues[arrival.class].push_back(next);
            next += 1;
        }
        model.refresh((0..classes).rev(), &now);
        if let Some(leaf) = model.choose(None, arrivals[actual[sent.len()].0].class) {
            let packet = model.queues[leaf][0];
            let size = whole(arrivals[packet].size);
            sent.push((packet, nanos(&now)));
            model.charge(leaf, &size, &now);
            model.queues[leaf].pop_front();
            now += size * whole(BYTE);
            model.refresh(scenario.path(leaf), &now);
        } else {
            let releases = (0..classes).map(|class| model.release(class)).filter(|release| *release > now);
            now = releases.chain(arrivals.get(next).map(|arrival| whole(arrival.time))).min().unwrap();
        }
    }
    sent
}

/// The model idles only when no class is ready, so this is also the promise of no waste.
#[test]
fn wf2q_m_plus_follows_its_rules() {
    for seed in 0..400 {
        let scenario = Scenario::random(&mut Random::new(seed), 10, 1 + seed as usize % 4, 48);
        let actual = starts(&scenario);
        assert_eq!(actual, wf2q_m_plus(&scenario, &actual), "seed {seed}");
    }
}
