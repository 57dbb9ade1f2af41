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

/// Follows the rules in floating point, with a scan for every decision. Times are in bytes' worth.
#[test]
fn each_decision_follows_the_rules_as_crowds_come_and_go() {
    for seed in 0..4 {
        let scenario = waves(seed);
        let weights: Vec<f64> = scenario.classes.iter().map(|spec| spec.weight).collect();
        let pace = |class: usize| scenario.classes[class].cap.map_or(0.0, |cap| LINK as f64 / cap as f64);
        let lead = |class: usize| {
            1500.0 * (1.0 + f64::from((class as u32).wrapping_mul(0x9E37_79B9) >> 8) / f64::from(1 << 24))
        };
        let [mut start, mut length, mut paid] = [0.0_f64; 3].map(|zero| vec![zero; CLASSES]);
        // When each class's cap releases it; infinite if it is empty.
        let (mut release, mut ready) = (vec![f64::INFINITY; CLASSES], vec![false; CLASSES]);
        let (mut queues, mut arrivals) =
            (vec![VecDeque::new(); CLASSES], scenario.arrivals.iter().peekable());
        let (mut clock, mut busy, mut free) = (0.0_f64, 0.0, 0.0);
        for packet in scenario.run() {
            let (now, chosen) = (packet.start as f64 / BYTE as f64, packet.class);
            let note_head = |class: usize, head: Option<&f64>, paid: f64| match head {
                Some(size) => (
                    size / weights[class],
                    if pace(class) > 0.0 { paid - lead(class) * pace(class) - 1500.0 } else { 0.0 },
                ),
                None => (0.0, f64::INFINITY),
            };
            let mut latest_arrival = 0.0;
            while let Some(arrival) = arrivals.next_if(|arrival| arrival.time <= packet.start) {
                let (class, time) = (arrival.class, arrival.time as f64 / BYTE as f64);
                queues[class].push_back(f64::from(arrival.size));
                if queues[class].len() == 1 {
                    (paid[class], busy, latest_arrival) = (paid[class].max(time), busy + 1.0, time);
                    (length[class], release[class]) = note_head(class, queues[class].front(), paid[class]);
                }
            }
            let (mut least_start, mut first_release) = (f64::INFINITY, f64::INFINITY);
            for class in 0..CLASSES {
                // A start is rounded to a nanosecond.
                if !ready[class] && release[class] <= now + 1e-6 {
                    (ready[class], start[class]) = (true, start[class].max(clock));
                }
                least_start =
                    if ready[class] && start[class] < least_start { start[class] } else { least_start };
                first_release = if release[class] < first_release { release[class] } else { first_release };
            }
            assert!(
                now <= first_release.max(free).max(latest_arrival) + 0.01,
                "seed {seed}: it idled before {packet:?}"
            );
            clock = clock.max(least_start);
            let (mut least_finish, mut weight, slight) = (f64::INFINITY, 0.0, 1e-10 + clock * 1e-12);
            for class in 0..CLASSES {
                let (is_ahead, finish) = (start[class] > clock + slight, start[class] + length[class]);
                least_finish =
                    if ready[class] && !is_ahead && finish < least_finish { finish } else { least_finish };
                weight += if ready[class] || is_ahead { weights[class] } else { 0.0 };
            }
            let is_right = ready[chosen]
                && start[chosen] <= clock + slight
                && start[chosen] + length[chosen] <= least_finish + slight;
            let tags = (start[chosen], length[chosen], clock, least_finish);
            assert!(
                is_right,
                "seed {seed}: {packet:?}, where S, its length, V and the least finish are {tags:?}"
            );

            let size = queues[chosen].pop_front().unwrap();
            (clock, start[chosen], free) =
                (clock + size / weight, start[chosen] + length[chosen], now + size);
            paid[chosen] = paid[chosen].max(now - busy * 1500.0) + size * pace(chosen);
            (length[chosen], release[chosen]) = note_head(chosen, queues[chosen].front(), paid[chosen]);
            (busy, ready[chosen]) = (busy - f64::from(queues[chosen].is_empty()), release[chosen] <= free);
            if !ready.contains(&true) {
                (clock, _) = (0.0, start.fill(0.0));
            }
        }
    }
}

#[test]
fn changes_among_a_crowd_lose_no_item_and_leave_the_shares_right() {
    let (mut link, mut random, mut now) = (Scheduler::new(Link::new(rate(LINK))), Random::new(1), Time::ZERO);
    let weight_of = |class: usize| 1.0 + (class % 3) as f64;
    let ids: Vec<_> = (0..CLASSES).map(|_| link.add_class(Class::new()).unwrap()).collect();
    ids.iter().chain(&ids).for_each(|&class| link.enqueue(now, class, 100, (), no_drops));
    let group = link.add_class(Spec::new(CLASSES as f64).class()).unwrap();
    let mut bytes = vec![0.0; CLASSES];
    for step in 0..600_000 {
        let (sent, class) = (next(&mut link, &mut now).unwrap(), ids[random.index(CLASSES)]);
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
                (0..2).for_each(|_| link.enqueue(now, class, 100, (), no_drops));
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
    let (mut link, mut now) = (Scheduler::new(Link::new(rate(LINK)).max_size(100)), Time::ZERO);
    let ids: Vec<_> = (0..CLASSES).map(|_| link.add_class(Class::new().cap(rate(10))).unwrap()).collect();
    ids.repeat(6).into_iter().for_each(|class| link.enqueue(now, class, 100, (), no_drops));
    (0..4 * CLASSES).for_each(|_| _ = next(&mut link, &mut now));
    now = at(now.as_nanos() + 100 * SECOND);
    let mut served = vec![false; CLASSES];
    for _ in 0..link.len() {
        let Dequeue::Send(sent) = link.dequeue(now, no_drops) else { break };
        (now, served[sent.class.index()]) = (sent.end, true);
    }
    assert!(served.iter().all(|&served| served));
}
