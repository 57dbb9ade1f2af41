//! `wf2q-m+` among thousands of busy classes, where it keeps them in other structures.

use std::collections::VecDeque;

use fairlink::{Class, Dequeue, Link, Scheduler, Time};

use crate::scenario::{BYTE, LINK, Random, SECOND, Scenario, Spec, at, next, no_drops, rate};

const CLASSES: usize = 6000;

/// Waves of arrivals, which fill the queues of all classes or of some, and let them drain.
fn waves(seed: u64) -> Scenario {
    let mut random = Random::new(seed);
    let spread = random.pick(&[1.0, 8.0, 1000.0]);
    let mut spec = |_| {
        let spec = Spec::new((random.magnitude(1.0, spread) * 64.0).round() / 64.0);
        if random.one_in(2) { spec.cap(random.magnitude(0.2, 2.0) / CLASSES as f64) } else { spec }
    };
    let mut scenario = Scenario::new((0..CLASSES).map(&mut spec).collect());
    for (second, classes, packets, largest) in
        [(0, CLASSES, 4, 1500), (12, 50, 60, 1500), (18, CLASSES, 5, 100), (200, CLASSES, 2, 1500)]
    {
        for class in (0..packets).flat_map(|_| 0..classes) {
            let size = if seed.is_multiple_of(2) { largest } else { 1 + random.below(largest.into()) as u32 };
            scenario.offer(second * SECOND, class, size, 1);
        }
    }
    scenario
}

/// The caps' phases and leads, in floating point. Times are in bytes' worth.
struct Phases {
    by_class: Vec<Option<f64>>,
    leads: Vec<f64>,
    /// When the first packet of a capped class started.
    origin: Option<f64>,
    last_to_lose_credit: Option<usize>,
}

impl Phases {
    const STEPS: u32 = 1 << 24;

    /// When a class is released. `time_per_byte` is 0 if it has no cap.
    fn release(&self, class: usize, tat: f64, time_per_byte: f64) -> f64 {
        if time_per_byte == 0.0 {
            return 0.0;
        }
        tat - 1500.0 * (self.leads[class] + self.by_class[class].unwrap_or(0.0)) * time_per_byte - 1500.0
    }

    fn update(&mut self, class: usize, lost_credit: bool, tat: f64, time_per_byte: f64, now: f64) {
        let origin = *self.origin.get_or_insert(now);
        if lost_credit {
            self.leads[class] = 1.0;
            if self.by_class[class].take().is_some() {
                self.last_to_lose_credit = Some(class);
            }
        }
        if self.by_class[class].is_none() && self.release(class, tat, time_per_byte) > now {
            // A whole number of steps must not be rounded down to the one before.
            let position = ((tat - origin) / (1500.0 * time_per_byte) * f64::from(Self::STEPS) + 1e-5) as u64;
            let on_grid = (u64::from((class as u32).wrapping_mul(0x9E37_79B9) >> 8) + position)
                % u64::from(Self::STEPS);
            let phase =
                if self.last_to_lose_credit == Some(class) { Self::STEPS - 1 } else { on_grid as u32 };
            self.by_class[class] = Some(f64::from(phase) / f64::from(Self::STEPS));
        }
    }
}

/// Follows the rules in floating point, with a scan for every decision. Times are in bytes' worth.
#[test]
fn each_decision_follows_the_rules_as_crowds_come_and_go() {
    for seed in 0..4 {
        let scenario = waves(seed);
        let weights: Vec<f64> = scenario.classes.iter().map(|spec| spec.weight).collect();
        let time_per_byte =
            |class: usize| scenario.classes[class].cap.map_or(0.0, |cap| LINK as f64 / cap as f64);
        let mut phases = Phases {
            by_class: vec![None; CLASSES],
            leads: vec![1.0; CLASSES],
            origin: None,
            last_to_lose_credit: None,
        };
        // For each class: its start tag, what its first packet adds to that, and its cap's theoretical arrival time.
        let mut start = vec![0.0_f64; CLASSES];
        let mut length = vec![0.0_f64; CLASSES];
        let mut tat = vec![0.0_f64; CLASSES];
        // When each class's cap releases it; infinite if it is empty.
        let mut release = vec![f64::INFINITY; CLASSES];
        let mut ready = vec![false; CLASSES];
        let mut queues = vec![VecDeque::new(); CLASSES];
        let mut arrivals = scenario.arrivals.iter().peekable();
        let mut virtual_time = 0.0_f64;
        let mut busy = 0.0;
        let mut link_free_at = 0.0;
        for packet in scenario.run() {
            let now = packet.start as f64 / BYTE as f64;
            let chosen = packet.class;
            let length_and_release = |class: usize, head: Option<&f64>, tat: f64, phases: &Phases| match head
            {
                Some(size) => (size / weights[class], phases.release(class, tat, time_per_byte(class))),
                None => (0.0, f64::INFINITY),
            };
            let mut latest_arrival = 0.0;
            let mut ready_count = ready.iter().filter(|&&ready| ready).count();
            while let Some(arrival) = arrivals.next_if(|arrival| arrival.time <= packet.start) {
                let class = arrival.class;
                let time = arrival.time as f64 / BYTE as f64;
                queues[class].push_back(f64::from(arrival.size));
                if queues[class].len() == 1 {
                    if tat[class] < time {
                        tat[class] = time;
                        phases.leads[class] = if ready_count >= 3 { 0.0 } else { 1.0 };
                        phases.by_class[class] = None;
                    }
                    busy += 1.0;
                    latest_arrival = time;
                    (length[class], release[class]) =
                        length_and_release(class, queues[class].front(), tat[class], &phases);
                    ready_count += usize::from(release[class] <= now + 1e-6);
                }
            }
            let mut least_start = f64::INFINITY;
            let mut first_release = f64::INFINITY;
            for class in 0..CLASSES {
                // A start is rounded to a nanosecond.
                if !ready[class] && release[class] <= now + 1e-6 {
                    ready[class] = true;
                    start[class] = start[class].max(virtual_time);
                }
                if ready[class] && start[class] < least_start {
                    least_start = start[class];
                }
                if release[class] < first_release {
                    first_release = release[class];
                }
            }
            assert!(
                now <= first_release.max(link_free_at).max(latest_arrival) + 0.01,
                "seed {seed}: it idled before {packet:?}"
            );
            virtual_time = virtual_time.max(least_start);
            let mut least_finish = f64::INFINITY;
            let mut weight = 0.0;
            let epsilon = 1e-10 + virtual_time * 1e-12;
            for class in 0..CLASSES {
                let is_ahead = start[class] > virtual_time + epsilon;
                let finish = start[class] + length[class];
                if ready[class] && !is_ahead && finish < least_finish {
                    least_finish = finish;
                }
                if ready[class] || is_ahead {
                    weight += weights[class];
                }
            }
            assert!(ready[chosen], "seed {seed}: {packet:?} was not ready");
            assert!(
                start[chosen] <= virtual_time + epsilon,
                "seed {seed}: {packet:?} has S = {}, past V = {virtual_time}",
                start[chosen]
            );
            let finish = start[chosen] + length[chosen];
            assert!(
                finish <= least_finish + epsilon,
                "seed {seed}: {packet:?} has F = {finish}, but the least is {least_finish}"
            );

            let size = queues[chosen].pop_front().unwrap();
            virtual_time += size / weight;
            start[chosen] += length[chosen];
            link_free_at = now + size;
            let oldest = now - busy * 1500.0;
            let lost_credit = tat[chosen] < oldest;
            tat[chosen] = tat[chosen].max(oldest) + size * time_per_byte(chosen);
            if time_per_byte(chosen) > 0.0 {
                phases.update(chosen, lost_credit, tat[chosen], time_per_byte(chosen), now);
            }
            (length[chosen], release[chosen]) =
                length_and_release(chosen, queues[chosen].front(), tat[chosen], &phases);
            busy -= f64::from(queues[chosen].is_empty());
            ready[chosen] = release[chosen] <= link_free_at;
            if !ready.contains(&true) {
                virtual_time = 0.0;
                start.fill(0.0);
            } else if !ready[chosen] && finish < virtual_time {
                virtual_time += (virtual_time - finish) * weights[chosen] / (weight - weights[chosen]);
            }
        }
    }
}

#[test]
fn changes_among_a_crowd_lose_no_item_and_leave_the_shares_right() {
    let mut link = Scheduler::new(Link::new(rate(LINK)));
    let mut random = Random::new(1);
    let mut now = Time::ZERO;
    let weight_of = |class: usize| 1.0 + (class % 3) as f64;
    let ids: Vec<_> = (0..CLASSES).map(|_| link.add_class(Class::new()).unwrap()).collect();
    for &class in ids.iter().chain(&ids) {
        link.enqueue(now, class, 100, (), no_drops);
    }
    let group = link.add_class(Spec::new(CLASSES as f64).class()).unwrap();
    let mut bytes = vec![0.0; CLASSES];
    for step in 0..600_000 {
        let sent = next(&mut link, &mut now).unwrap();
        let class = ids[random.index(CLASSES)];
        link.prefetch([sent.class, group].into_iter());
        link.enqueue(now, sent.class, 50 + random.below(100) as u32, (), no_drops);
        match (step, random.below(50_000)) {
            (..200_000, 0) => link.set_rate(now, rate(LINK >> random.below(3))),
            (..200_000, 1..5000) => {
                link.set_weight(now, class, crate::scenario::weight(random.magnitude(0.5, 4.0))).unwrap()
            }
            (..200_000, 5000..15_000) => link.set_cap(now, class, rate(20 + random.below(200))).unwrap(),
            (..200_000, 15_000..18_000) => link.correct(now, class, 100, random.below(300) as u32).unwrap(),
            (..200_000, 18_000..20_000) => {
                link.purge(now, class, drop);
                for _ in 0..2 {
                    link.enqueue(now, class, 100, (), no_drops);
                }
            }
            (..200_000, 20_000..24_000) => {
                link.set_parent(now, class, random.pick(&[None, Some(group)])).unwrap()
            }
            (200_000, _) => {
                for (class, &id) in ids.iter().enumerate() {
                    link.update_class(now, id, &Spec::new(weight_of(class)).class()).unwrap();
                }
            }
            (300_000.., _) => bytes[sent.class.index()] += f64::from(sent.size),
            _ => {}
        }
    }
    let unit = bytes.iter().sum::<f64>() / (2 * CLASSES) as f64;
    assert!(bytes.iter().enumerate().all(|(class, bytes)| (bytes - unit * weight_of(class)).abs() <= 300.0));
    assert_eq!(std::iter::from_fn(|| next(&mut link, &mut now)).count(), 2 * CLASSES);
}

#[test]
fn a_late_caller_that_finds_a_crowd_due_wastes_no_turn_and_serves_each_class() {
    let mut link = Scheduler::new(Link::new(rate(LINK)).max_size(100));
    let mut now = Time::ZERO;
    let ids: Vec<_> = (0..CLASSES).map(|_| link.add_class(Class::new().cap(rate(10))).unwrap()).collect();
    for class in ids.repeat(6) {
        link.enqueue(now, class, 100, (), no_drops);
    }
    for _ in 0..4 * CLASSES {
        _ = next(&mut link, &mut now);
    }
    now = at(now.as_nanos() + 100 * SECOND);
    let mut served = vec![false; CLASSES];
    for _ in 0..link.len() {
        let Dequeue::Send(sent) = link.dequeue(now, no_drops) else { break };
        now = sent.end;
        served[sent.class.index()] = true;
    }
    assert!(served.iter().all(|&served| served));
}
