//! Classes and arrivals, written out or drawn at random, and a driver that runs them.

use fairlink::allocation::{Claim, Tree};
use fairlink::{
    Bounds, Buffer, Class, ClassId, Dequeue, Discipline, Dropped, Flow, FqCodel, Link, Priority, Rate,
    Scheduler, Time, Weight,
};
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

pub const SECOND: u64 = 1_000_000_000;

/// Every scenario's link, in bytes a second. A byte takes `BYTE` nanoseconds.
pub const LINK: u64 = 1_000_000;
pub const BYTE: u64 = SECOND / LINK;

/// The disciplines that have trees, floors and flow queues.
pub const WITH_TREES: [Discipline; 2] = [Discipline::Wf2qMPlus, Discipline::Wf2qMFast];

/// Each of these seeds, under each of [`WITH_TREES`].
pub fn with_trees(seeds: std::ops::Range<u64>) -> impl Iterator<Item = (Discipline, u64)> {
    WITH_TREES.into_iter().flat_map(move |discipline| seeds.clone().map(move |seed| (discipline, seed)))
}

pub fn rate(per_second: u64) -> Rate {
    Rate::per_second(per_second).unwrap()
}

pub fn weight(weight: f64) -> Weight {
    Weight::new(weight).unwrap()
}

pub fn at(nanos: u64) -> Time {
    Time::from_nanos(nanos)
}

pub fn no_drops<T: std::fmt::Debug>(lost: Dropped<T>) {
    panic!("unexpected {lost:?}");
}

pub struct Random(Xoshiro256PlusPlus);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    pub fn below(&mut self, limit: u64) -> u64 {
        self.0.next_u64() % limit
    }

    pub fn index(&mut self, limit: usize) -> usize {
        self.below(limit as u64) as usize
    }

    pub fn one_in(&mut self, odds: u64) -> bool {
        self.below(odds) == 0
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.index(choices.len())]
    }

    /// A number spread evenly over the orders of magnitude from `low` to `high`.
    pub fn magnitude(&mut self, low: f64, high: f64) -> f64 {
        low * (high / low).powf(self.below(1 << 30) as f64 / f64::from(1 << 30))
    }

    /// A packet size up to `largest`, with the largest and a small one more likely than the rest.
    pub fn size(&mut self, largest: u32) -> u32 {
        let any = 1 + self.below(largest.into()) as u32;
        self.pick(&[largest, largest, any, any, largest.div_ceil(24)])
    }

    /// A class with a random weight, and half of the time a random cap.
    pub fn spec(&mut self, parent: Option<usize>) -> Spec {
        let any = (self.magnitude(0.01, 10_000.0) * 1e6).round() / 1e6;
        let cap = self.one_in(2).then(|| self.magnitude(0.003, 1.0) * LINK as f64);
        Spec { parent, cap: cap.map(|cap| cap as u64), ..Spec::new(self.pick(&[1.0, any, any])) }
    }

    /// The class with a floor, a priority or a burst, or several of them, or none.
    pub fn banded(&mut self, spec: Spec) -> Spec {
        let any = (self.magnitude(0.003, 1.0) * LINK as f64) as u64;
        let floor = self.pick(&[Some(any), Some(any / 4), spec.cap, None, None]);
        let priority = self.pick(&[4, 4, 4, 0, 3, 7]);
        let any = self.magnitude(1500.0, 60_000.0) as u64;
        let burst = self.one_in(5).then(|| self.pick(&[0, any, any]));
        Spec { floor: floor.map(|floor| floor.min(spec.cap.unwrap_or(floor))), priority, burst, ..spec }
    }
}

/// A class's settings as plain numbers, which the tests' models can read.
#[derive(Clone, Copy, Debug)]
pub struct Spec {
    pub parent: Option<usize>,
    pub weight: f64,
    /// In bytes a second, as is `floor`.
    pub cap: Option<u64>,
    pub floor: Option<u64>,
    pub priority: u8,
    pub burst: Option<u64>,
    pub flow_queues: Option<FqCodel>,
    pub largest: Option<u32>,
    pub quantum: Option<u32>,
}

impl Spec {
    pub fn new(weight: f64) -> Self {
        Self {
            parent: None,
            weight,
            cap: None,
            floor: None,
            priority: 4,
            burst: None,
            flow_queues: None,
            largest: None,
            quantum: None,
        }
    }

    /// The class, capped at this part of the link.
    pub fn cap(self, part: f64) -> Self {
        Self { cap: Some((part * LINK as f64).round() as u64), ..self }
    }

    /// The class, with a floor of this part of the link.
    pub fn floor(self, part: f64) -> Self {
        Self { floor: Some((part * LINK as f64).round() as u64), ..self }
    }

    pub fn priority(self, priority: u8) -> Self {
        Self { priority, ..self }
    }

    pub fn under(self, parent: usize) -> Self {
        Self { parent: Some(parent), ..self }
    }

    pub fn class(self) -> Class {
        let class = Class::new().weight(weight(self.weight)).cap(self.cap.map(rate));
        let class = class.floor(self.floor.map(rate)).priority(Priority::new(self.priority).unwrap());
        let class = class.burst(self.burst).flow_queues(self.flow_queues);
        class.max_size(self.largest).quantum(self.quantum).buffer(Buffer::Unlimited)
    }

    pub fn claim(self) -> Claim {
        Claim::new(weight(self.weight), self.cap.map(rate))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub time: u64,
    pub class: usize,
    pub size: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Departure {
    /// The packet's index in [`Scenario::arrivals`].
    pub serial: usize,
    pub class: usize,
    pub size: u32,
    pub arrival: u64,
    pub start: u64,
    pub end: u64,
}

impl Departure {
    /// An item of a class that has been busy from the start.
    pub fn of<T>(serial: usize, sent: &fairlink::Sent<T>) -> Self {
        let [start, end] = [sent.start, sent.end].map(Time::as_nanos);
        Self { serial, class: sent.class.index(), size: sent.size, arrival: 0, start, end }
    }
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub discipline: Discipline,
    pub largest: u32,
    pub total_buffer: Buffer,
    pub levels: Option<u32>,
    /// Parents come first.
    pub classes: Vec<Spec>,
    /// In order of time.
    pub arrivals: Vec<Arrival>,
}

impl Scenario {
    pub fn new(classes: Vec<Spec>) -> Self {
        Self {
            discipline: Discipline::Wf2qMPlus,
            largest: 1500,
            total_buffer: Buffer::Unlimited,
            levels: None,
            classes,
            arrivals: Vec::new(),
        }
    }

    /// A random tree of up to `most` classes, `depth` deep at most, with no arrivals.
    pub fn random_tree(random: &mut Random, most: usize, depth: usize) -> Self {
        let mut scenario = Self::new(Vec::new());
        for class in 0..2 + random.index(most - 1) {
            let parent = (class > 0 && !random.one_in(4)).then(|| class - 1 - random.index(class.min(4)));
            let parent = parent.filter(|&parent| scenario.path(parent).count() < depth);
            scenario.classes.push(random.spec(parent));
        }
        scenario
    }

    /// A random tree with about `packets` arrivals, which come singly and in bursts, with and without idle gaps.
    pub fn random(random: &mut Random, most: usize, depth: usize, packets: usize) -> Self {
        let mut scenario = Self::random_tree(random, most, depth);
        let leaves = scenario.leaves();
        let mut now = 0;
        while scenario.arrivals.len() < packets {
            let gap = random.pick(&[1, 1, 300, 1500, 1500, 5000, 20_000, 400_000]);
            now += random.below(gap) * BYTE;
            let class = random.pick(&leaves);
            let size = random.size(scenario.largest);
            for _ in 0..random.pick(&[1, 1, 1, 2, 3, packets / 8]) {
                let size = if random.one_in(4) { random.size(scenario.largest) } else { size };
                scenario.arrivals.push(Arrival { time: now, class, size });
            }
        }
        scenario
    }

    /// A `pdrr` scenario of classes with these quanta. An arrival is `(time, class, size)`, with its time in
    /// units of [`BYTE`]. Each class declares the largest size that it uses.
    pub fn with_quanta(quanta: &[u32], levels: u32, arrivals: &[(u64, usize, u32)]) -> Self {
        let spec = |(class, &quantum)| {
            let largest = arrivals.iter().filter(|&&(_, of, _)| of == class).map(|&(_, _, size)| size).max();
            Spec { quantum: Some(quantum), largest: largest.or(Some(1)), ..Spec::new(quantum.into()) }
        };
        let mut scenario = Self::new(quanta.iter().enumerate().map(spec).collect()).under(Discipline::Pdrr);
        for &(time, class, size) in arrivals.iter() {
            scenario.offer(time * BYTE, class, size, 1);
        }
        Self { levels: Some(levels), ..scenario }
    }

    /// A random `pdrr` scenario, with a few classes and small numbers so that edge cases are frequent.
    pub fn random_quanta(random: &mut Random) -> Self {
        if random.one_in(8) {
            return Self::random_long_rounds(random);
        }
        let most = random.pick(&[3, 6, 16]);
        let largest = random.pick(&[2, 4, 13]);
        let quanta: Vec<u32> = (0..2 + random.index(3)).map(|_| 1 + random.below(most) as u32).collect();
        let mut now = 0;
        let mut arrival = || {
            now += random.pick(&[0, 0, 0, 1, 2]) * random.below(2 * u64::from(largest));
            (now, random.index(quanta.len()), random.size(largest))
        };
        let arrivals: Vec<_> = (0..30).map(|_| arrival()).collect();
        Self::with_quanta(&quanta, random.pick(&[1, 2, 3, 4, 8, 100]), &arrivals)
    }

    /// A random `pdrr` scenario with long rounds of small packets, in which classes join late, pace
    /// themselves or flood.
    fn random_long_rounds(random: &mut Random) -> Self {
        let quanta: Vec<u32> = (0..3 + random.index(3)).map(|_| 4 + random.below(40) as u32).collect();
        let frame = u64::from(quanta.iter().sum::<u32>());
        let largest = random.pick(&[1, 1, 3]);
        let mut arrivals = Vec::new();
        for (class, &quantum) in quanta.iter().enumerate() {
            let mut time = random.below(2) * random.below(frame);
            let paced = random.below(2);
            for _ in 0..random.below(2 * u64::from(quantum)) {
                let size = random.size(largest);
                arrivals.push((time, class, size));
                time += paced * (u64::from(size) * frame).div_ceil(quantum.into());
            }
        }
        arrivals.sort_by_key(|&(time, ..)| time);
        Self::with_quanta(&quanta, random.pick(&[1, 2, 8, 64]), &arrivals)
    }

    /// Adds floors, priorities and bursts at random. Most inner classes get the sum of their children's floors.
    pub fn banded(mut self, random: &mut Random) -> Self {
        let floorless = random.one_in(5);
        for class in (0..self.classes.len()).rev() {
            let mut spec = random.banded(self.classes[class]);
            let sum = self.children(Some(class)).filter_map(|child| self.classes[child].floor).sum::<u64>();
            if sum > 0 && !random.one_in(4) {
                spec.floor = Some(sum.min(spec.cap.unwrap_or(sum)));
            }
            if floorless {
                spec.floor = None;
            }
            self.classes[class] = spec;
        }
        self
    }

    /// Gives flow queues to about half of the leaves. A packet's flow follows from its size.
    pub fn with_flow_queues(mut self, random: &mut Random) -> Self {
        let lossless = FqCodel::new().target(std::time::Duration::MAX);
        for spec in &mut self.classes {
            spec.flow_queues = random.one_in(2).then(|| lossless.quantum(random.pick(&[300, 1500])));
        }
        self
    }

    pub fn under(mut self, discipline: Discipline) -> Self {
        self.discipline = discipline;
        self
    }

    pub fn offer(&mut self, time: u64, class: usize, size: u32, count: usize) {
        self.arrivals.extend(std::iter::repeat_n(Arrival { time, class, size }, count));
    }

    /// Whether any class has a floor, a burst, or a priority other than the default.
    pub fn is_banded(&self) -> bool {
        self.classes.iter().any(|spec| spec.floor.or(spec.burst).is_some() || spec.priority != 4)
    }

    pub fn leaves(&self) -> Vec<usize> {
        (0..self.classes.len()).filter(|&class| self.children(Some(class)).next().is_none()).collect()
    }

    pub fn children(&self, parent: Option<usize>) -> impl Iterator<Item = usize> {
        (0..self.classes.len()).filter(move |&class| self.classes[class].parent == parent)
    }

    /// The class and its ancestors.
    pub fn path(&self, class: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(class), |&class| self.classes[class].parent)
    }

    pub fn link(&self) -> Link {
        Link::new(rate(LINK))
            .discipline(self.discipline)
            .max_size(self.largest)
            .total_buffer(self.total_buffer)
            .levels(self.levels)
    }

    pub fn tree(&self) -> Tree {
        let mut tree = Tree::new();
        for spec in &self.classes {
            tree.add_class(spec.parent, spec.class()).unwrap();
        }
        tree
    }

    pub fn bounds(&self) -> Bounds {
        Bounds::new(&self.link(), &self.tree()).unwrap()
    }

    pub fn build<T>(&self) -> (Scheduler<T>, Vec<ClassId>) {
        self.build_on(self.link())
    }

    /// A scheduler with the scenario's classes, on a link with other settings.
    pub fn build_on<T>(&self, link: Link) -> (Scheduler<T>, Vec<ClassId>) {
        let mut scheduler = Scheduler::new(link);
        let mut ids = Vec::new();
        for spec in &self.classes {
            ids.push(
                scheduler.add_class(spec.class().parent(spec.parent.map(|parent| ids[parent]))).unwrap(),
            );
        }
        (scheduler, ids)
    }

    /// Runs the scenario to its end, and returns the packets that were sent, in that order.
    pub fn run(&self) -> Vec<Departure> {
        let (mut scheduler, ids) = self.build();
        let mut sent = Vec::new();
        let mut lost = 0;
        let mut next = 0;
        let mut now = 0;
        loop {
            while let Some(arrival) = self.arrivals.get(next).filter(|arrival| arrival.time <= now) {
                let flow = Flow::new(arrival.size % 7);
                scheduler.enqueue_flow(at(now), ids[arrival.class], flow, arrival.size, next, |_| lost += 1);
                next += 1;
            }
            let upcoming = self.arrivals.get(next).map(|arrival| arrival.time);
            match (scheduler.dequeue(at(now), |_| lost += 1), upcoming) {
                (Dequeue::Send(packet), _) => sent.push(Departure {
                    serial: packet.item,
                    class: packet.class.index(),
                    size: packet.size,
                    arrival: self.arrivals[packet.item].time,
                    start: packet.start.as_nanos(),
                    end: packet.end.as_nanos(),
                }),
                (Dequeue::Wait(until), _) => {
                    assert!(until > at(now));
                    now = until.as_nanos().min(upcoming.unwrap_or(u64::MAX));
                }
                (Dequeue::Empty, Some(time)) => now = time,
                (Dequeue::Empty, None) => break,
            }
        }
        assert_eq!(sent.len() + lost, self.arrivals.len());
        sent
    }

    /// Keeps each `(leaf, packet size)` busy until `count` packets have been sent.
    pub fn run_busy(&self, busy: &[(usize, u32)], count: usize) -> Vec<Departure> {
        let (mut scheduler, ids) = self.build();
        for &(class, size) in busy.iter().chain(busy) {
            scheduler.enqueue(Time::ZERO, ids[class], size, (), no_drops);
        }
        let mut now = Time::ZERO;
        let departures = (0..count).map(|serial| {
            let packet = next(&mut scheduler, &mut now).unwrap();
            scheduler.enqueue(now, packet.class, packet.size, (), no_drops);
            Departure::of(serial, &packet)
        });
        departures.collect()
    }
}

/// Waits for the next item, moving `now` on.
pub fn next<T: std::fmt::Debug>(scheduler: &mut Scheduler<T>, now: &mut Time) -> Option<fairlink::Sent<T>> {
    next_before(scheduler, now, Time::MAX)
}

/// Waits for the next item, moving `now` on, but gives up at `limit`. It leaves `now` there if anything
/// still waits.
pub fn next_before<T: std::fmt::Debug>(
    scheduler: &mut Scheduler<T>,
    now: &mut Time,
    limit: Time,
) -> Option<fairlink::Sent<T>> {
    while *now < limit {
        match scheduler.dequeue(*now, no_drops) {
            Dequeue::Send(sent) => return Some(sent),
            Dequeue::Wait(until) => *now = until.min(limit),
            Dequeue::Empty => break,
        }
    }
    None
}

/// Sends all that waits, and returns the items in order.
pub fn drain<T: std::fmt::Debug>(scheduler: &mut Scheduler<T>, now: &mut Time) -> Vec<T> {
    std::iter::from_fn(|| next(scheduler, now)).map(|sent| sent.item).collect()
}
