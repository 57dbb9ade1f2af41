//! Calls for bursts give the schedule of single calls.

use std::time::Duration;

use fairlink::{Buffer, ClassId, Dequeue, Discipline, Flow, FqCodel, Offer, Scheduler, Time};

use crate::scenario::{BYTE, Random, Scenario, Spec, WITH_TREES, at};

/// Everything that a scheduler has given back or answered, in order.
type Log = std::cell::RefCell<Vec<String>>;

fn note(log: &Log, event: impl std::fmt::Debug) {
    log.borrow_mut().push(format!("{event:?}"));
}

/// What `dequeue_burst` says that it does.
fn dequeue_singly(
    link: &mut Scheduler<u32>,
    mut now: Time,
    until: Time,
    limit: usize,
    log: &Log,
) -> Option<Time> {
    let until = until.max(now);
    let mut sent = 0;
    while sent < limit && now <= until {
        match link.dequeue(now, |lost| note(log, lost)) {
            Dequeue::Send(item) => {
                now = now.max(item.end);
                sent += 1;
                note(log, item);
            }
            Dequeue::Wait(later) => now = later,
            Dequeue::Empty => break,
        }
    }
    (!link.is_empty()).then_some(now)
}

/// Drives two schedulers with the same random bursts, one by each kind of call. Returns how many events there were.
#[track_caller]
fn compare(scenario: &Scenario, catch_up: Duration, random: &mut Random, rounds: usize) -> usize {
    let (mut single, ids) = scenario.build_on::<u32>(scenario.link().catch_up(catch_up));
    let (mut burst, _) = scenario.build_on::<u32>(scenario.link().catch_up(catch_up));
    let leaves: Vec<ClassId> = scenario.leaves().into_iter().map(|leaf| ids[leaf]).collect();
    let (expected, got) = (Log::default(), Log::default());
    let mut now = Time::ZERO;
    let mut offers = Vec::new();
    for round in 0..rounds as u32 {
        for _ in 0..random.pick(&[0, 1, 5, 32, 32, leaves.len()]) {
            let class = if random.one_in(50) { random.pick(&ids) } else { random.pick(&leaves) };
            let size =
                if random.one_in(200) { random.pick(&[0, 70_000, 300_000]) } else { random.size(1500) };
            let flow = Flow::new(random.below(3) as u32).markable(random.one_in(2));
            single.enqueue_flow(now, class, flow, size, round, |lost| note(&expected, lost));
            offers.push(Offer::new(class, size, round).flow(flow));
        }
        burst.enqueue_burst(now, offers.drain(..), |lost| note(&got, lost));
        if random.one_in(30) {
            let class = random.pick(&leaves);
            assert_eq!(burst.remove_class(class), single.remove_class(class));
        }

        let limit = random.pick(&[1, 2, 32, 32, 200]);
        let ahead = random.pick(&[0, 0, 1500, 20_000, 1 << 30]) * BYTE;
        let until = at(now.as_nanos() + ahead);
        let next = dequeue_singly(&mut single, now, until, limit, &expected);
        let answer = burst.dequeue_burst(now, until, limit, |sent| note(&got, sent), |lost| note(&got, lost));
        assert_eq!(answer, next, "round {round}");
        assert_eq!(burst.len(), single.len(), "round {round}");

        // The caller comes back on time, early or late.
        let due = next.unwrap_or(now).max(burst.busy_until()).as_nanos();
        now = at(due + random.pick(&[0, 0, 0, 1, 3000 * BYTE]));
    }
    assert!(got == expected, "{:?}", got.borrow().iter().zip(&*expected.borrow()).find(|(a, b)| a != b));
    got.into_inner().len()
}

#[test]
fn bursts_give_the_schedule_of_single_calls_under_every_discipline() {
    for &discipline in Discipline::ALL {
        let mut events = 0;
        for seed in 0..60 {
            let random = &mut Random::new(seed);
            let depth = if discipline.supports_trees() { random.pick(&[1, 1, 3]) } else { 1 };
            let mut scenario = Scenario::random_tree(random, 15, depth).under(discipline);
            if discipline.supports_trees() && random.one_in(2) {
                scenario = scenario.banded(random);
                for spec in &mut scenario.classes {
                    spec.flow_queues = random.one_in(3).then(FqCodel::new);
                }
            }
            scenario.total_buffer = random.pick(&[Buffer::Unlimited, Buffer::Unlimited, Buffer::Items(60)]);
            let catch_up = Duration::from_nanos(random.pick(&[0, 2000 * BYTE]));
            events += compare(&scenario, catch_up, random, 60);
        }
        assert!(events > 20_000, "{discipline}: {events}");
    }
}

/// Among so many, both kinds of call fetch ahead.
#[test]
fn bursts_give_the_schedule_of_single_calls_in_a_crowd() {
    for &discipline in Discipline::ALL {
        let spec = |class: u64| Spec {
            cap: (class % 2 == 1).then_some(200),
            ..Spec::new(1.0 + (class / 2 % 8) as f64)
        };
        let scenario = Scenario::new((0..2500).map(spec).collect()).under(discipline);
        assert!(compare(&scenario, Duration::ZERO, &mut Random::new(1), 200) > 3000, "{discipline}");
    }
}

/// Among so many, arrivals are taken a batch at a time. A third of the classes have FIFO queues.
#[test]
fn bursts_give_the_schedule_of_single_calls_in_a_crowd_with_flow_queues() {
    for discipline in WITH_TREES {
        let spec = |class: usize| Spec {
            flow_queues: (!class.is_multiple_of(3)).then(FqCodel::new),
            parent: (class >= 50).then_some(class % 50),
            ..Spec::new(1.0).floor(0.0001)
        };
        let scenario = Scenario::new((0..2500).map(spec).collect()).under(discipline);
        assert!(compare(&scenario, Duration::ZERO, &mut Random::new(1), 200) > 3000, "{discipline}");
    }
}
