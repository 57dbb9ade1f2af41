//! FQ-CoDel in a leaf.

use std::collections::HashMap;
use std::time::Duration;

use fairlink::{
    Buffer, Class, ClassId, ConfigError, Dequeue, Discipline, DropReason, Flow, FqCodel, Link, Scheduler,
    Time,
};

use crate::measure::lateness_over_bound;
use crate::scenario::{
    LINK, Random, SECOND, Scenario, Spec, WITH_TREES, at, drain, no_drops, rate, with_trees,
};

const MS: u64 = SECOND / 1000;

fn leaf<T>(per_second: u64, class: Class) -> (Scheduler<T>, ClassId) {
    let mut scheduler = Scheduler::new(Link::new(rate(per_second)).max_size(1000));
    let class = scheduler.add_class(class).unwrap();
    (scheduler, class)
}

fn flow_queues(settings: FqCodel) -> Class {
    Class::new().flow_queues(settings).buffer(Buffer::Unlimited)
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Outcome {
    Sent,
    Marked,
    Lost(DropReason),
}

/// Runs one leaf on `(time, flow, size)` arrivals, in order of time. Returns each one's outcome, and its time.
fn run(per_second: u64, class: Class, arrivals: &[(u64, Flow, u32)]) -> Vec<(Outcome, u64)> {
    let (mut scheduler, class) = leaf(per_second, class);
    let mut outcomes = vec![None; arrivals.len()];
    let mut next = 0;
    let mut now = 0;
    loop {
        let mut record = |item: usize, outcome| assert_eq!(outcomes[item].replace((outcome, now)), None);
        while let Some(&(_, flow, size)) = arrivals.get(next).filter(|arrival| arrival.0 <= now) {
            scheduler.enqueue_flow(at(now), class, flow, size, next, |lost| {
                record(lost.item, Outcome::Lost(lost.reason))
            });
            next += 1;
        }
        let upcoming = arrivals.get(next).map_or(u64::MAX, |arrival| arrival.0);
        match scheduler.dequeue(at(now), |lost| record(lost.item, Outcome::Lost(lost.reason))) {
            Dequeue::Send(sent) => {
                record(sent.item, if sent.marked { Outcome::Marked } else { Outcome::Sent })
            }
            Dequeue::Wait(until) => now = until.as_nanos().min(upcoming),
            Dequeue::Empty if next < arrivals.len() => now = upcoming,
            Dequeue::Empty => return outcomes.into_iter().map(Option::unwrap).collect(),
        }
    }
}

fn milliseconds_of(outcomes: &[(Outcome, u64)], wanted: Outcome) -> Vec<u64> {
    outcomes.iter().filter(|(outcome, _)| *outcome == wanted).map(|(_, time)| time / MS).collect()
}

const LATE: Outcome = Outcome::Lost(DropReason::Late);

/// An item takes 1 ms. The wait reaches the target at 5 ms; then the gaps are 100 ms/√count.
#[test]
fn a_standing_queue_loses_items_by_the_control_law() {
    let outcomes = run(LINK, flow_queues(FqCodel::new()), &[(0, Flow::new(1), 1000); 450]);
    assert_eq!(milliseconds_of(&outcomes, LATE), [105, 205, 276, 334, 384, 429]);
}

#[test]
fn a_markable_item_is_marked_in_place_of_being_dropped() {
    let arrivals = [(0, Flow::new(1).markable(true), 1000); 300];
    let outcomes = run(LINK, flow_queues(FqCodel::new()), &arrivals);
    assert_eq!(
        (milliseconds_of(&outcomes, Outcome::Marked), milliseconds_of(&outcomes, LATE)),
        (vec![105, 205, 276], vec![])
    );
    let outcomes = run(LINK, flow_queues(FqCodel::new().marking(false)), &arrivals);
    assert_eq!(milliseconds_of(&outcomes, LATE), [105, 205, 276]);
}

/// CoDel's count goes from 1 to 6 in its first dropping state, so one that follows soon begins at 5.
#[test]
fn a_flow_that_runs_empty_is_remembered_for_sixteen_intervals() {
    let first_gap = |again: u64| {
        let others = (0..4).map(|flow| (again * MS, Flow::new(10 + flow), 0));
        let burst = |time| [(time * MS, Flow::new(1), 1000); 450];
        let arrivals: Vec<_> = burst(0).into_iter().chain(others).chain(burst(again)).collect();
        let drops = milliseconds_of(&run(LINK, flow_queues(FqCodel::new()), &arrivals), LATE);
        drops[7] - drops[6]
    };
    assert_eq!([first_gap(1000), first_gap(3000)], [45, 100]);
}

/// Items arrive at the link's rate, behind a standing queue of `ahead` items.
#[test]
fn a_slow_leaf_tolerates_the_wait_that_its_own_rate_causes() {
    let losses = |item_time: u64, size: u32, ahead: u64| {
        let gap = item_time * MS * u64::from(size) / 1000;
        let arrivals: Vec<_> =
            (0..500_u64).map(|at| (at.saturating_sub(ahead) * gap, Flow::new(1), size)).collect();
        let class = flow_queues(FqCodel::new());
        milliseconds_of(&run(1_000_000 / item_time, class, &arrivals), LATE).len()
    };
    // 1.4 largest items wait, in small ones: 140 ms at 80 kbit/s.
    assert_eq!(losses(100, 100, 14), 0);
    assert!(losses(100, 100, 20) > 0);
    // On a fast link the target is 5 ms.
    assert_eq!(losses(1, 1000, 4), 0);
    assert!(losses(1, 1000, 6) > 0);
}

#[test]
fn a_download_does_not_delay_a_call() {
    let downloads = (0..4000).map(|at| (at * MS, Flow::new(at as u32 % 4), 1000));
    let mut arrivals: Vec<_> =
        downloads.chain((0..200).map(|at| (at * 20 * MS + 7, Flow::new(9), 200))).collect();
    arrivals.sort_by_key(|arrival| arrival.0);
    let longest_wait = |class: Class| {
        let outcomes = run(LINK, class.cap(rate(LINK / 2)), &arrivals);
        let call = arrivals.iter().zip(outcomes).filter(|((_, _, size), _)| *size == 200);
        call.map(
            |(&(arrived, ..), (outcome, time))| {
                if outcome == Outcome::Sent { time - arrived } else { u64::MAX }
            },
        )
        .max()
    };
    // One item of a download, at the cap.
    assert!(longest_wait(flow_queues(FqCodel::new()).buffer(Buffer::Items(100))) <= Some(2 * MS));
    assert!(longest_wait(Class::new().buffer(Buffer::Unlimited)) > Some(SECOND));
}

#[test]
fn busy_flows_get_equal_bytes_whatever_their_sizes() {
    let (mut scheduler, class) = leaf(LINK, flow_queues(FqCodel::new().target(Duration::MAX)));
    let sizes = [1000, 64, 333];
    for flow in [0, 1, 2].repeat(5000) {
        scheduler.enqueue_flow(Time::ZERO, class, Flow::new(flow as u32), sizes[flow], flow, no_drops);
    }
    let mut bytes = [0; 3];
    for flow in drain(&mut scheduler, &mut { Time::ZERO }).into_iter().take(5000) {
        bytes[flow] += sizes[flow];
        assert!(bytes.iter().max().unwrap() - bytes.iter().min().unwrap() <= 2000, "{bytes:?}");
    }
}

/// Each item of the second flow comes just after the one before has gone.
#[test]
fn a_flow_that_is_always_new_cannot_starve_the_old_ones() {
    let (mut scheduler, class) = leaf(LINK, flow_queues(FqCodel::new()));
    let mut now = Time::ZERO;
    let mut old = 0;
    for _ in 0..100 {
        scheduler.enqueue_flow(now, class, Flow::new(1), 1000, 1, no_drops);
    }
    scheduler.enqueue_flow(now, class, Flow::new(2), 500, 2, no_drops);
    for _ in 0..60 {
        match crate::scenario::next(&mut scheduler, &mut now).unwrap().item {
            1 => old += 1,
            _ => scheduler.enqueue_flow(now, class, Flow::new(2), 500, 2, no_drops),
        }
    }
    assert!(old >= 20, "{old}");
}

#[test]
fn a_full_buffer_costs_the_longest_flow_its_oldest_item() {
    let mut arrivals = vec![(0, Flow::new(1), 1000); 10];
    arrivals.extend([(0, Flow::new(2), 100), (0, Flow::new(3), 100)]);
    let outcomes = run(LINK, flow_queues(FqCodel::new()).buffer(Buffer::Items(10)), &arrivals);
    let lost: Vec<_> =
        outcomes.iter().enumerate().filter(|(_, outcome)| outcome.0 != Outcome::Sent).collect();
    let full = (Outcome::Lost(DropReason::ClassFull), 0);
    assert_eq!(lost, [(0, &full), (1, &full)]);
}

/// With settings that change all the time, plain queues among them.
#[test]
fn every_item_comes_back_once_and_no_flow_is_reordered() {
    for (discipline, seed) in with_trees(0..300) {
        let random = &mut Random::new(seed);
        let mut scheduler =
            Scheduler::new(Link::new(rate(LINK)).discipline(discipline).total_buffer(Buffer::Items(150)));
        let ids = [(); 3].map(|()| scheduler.add_class(flow_queues(FqCodel::new())).unwrap());
        let mut now = 0;
        let mut last = HashMap::new();
        let mut back = Vec::new();
        for step in 0..3000 {
            let class = random.pick(&ids);
            let flow = random.below(12) as u32;
            if random.one_in(200) {
                let settings =
                    FqCodel::new().flows(random.pick(&[1, 5, 1024])).quantum(random.pick(&[1, 1500]));
                let settings = random.pick(&[None, Some(settings.interval(Duration::from_millis(5)))]);
                let new = Class::new().flow_queues(settings).buffer(Buffer::Items(random.below(100)));
                scheduler.update_class(at(now), class, &new).unwrap();
            }
            let size = random.size(1500) - 1;
            scheduler.enqueue_flow(at(now), class, Flow::new(flow), size, (flow, step), |lost| {
                back.push(lost.item.1)
            });
            now += if step == 2999 { SECOND } else { random.below(2 * MS) };
            if let Dequeue::Send(sent) = scheduler.dequeue(at(now), |lost| back.push(lost.item.1)) {
                assert!(
                    last.insert((sent.class, sent.item.0), sent.item.1) < Some(sent.item.1),
                    "seed {seed}"
                );
                back.push(sent.item.1);
            }
        }
        for class in ids {
            scheduler.purge(at(now), class, |lost| back.push(lost.item.1));
        }
        back.sort_unstable();
        assert!(back.into_iter().eq(0..3000), "seed {seed}");
    }
}

#[test]
fn a_leaf_with_flow_queues_and_its_siblings_are_served_within_their_bounds() {
    for (discipline, seed) in with_trees(0..4000) {
        let random = &mut Random::new(seed);
        let depth = if seed < 2000 { 1 } else { 3 };
        let scenario = Scenario::random(random, 10, depth, 160).under(discipline).with_flow_queues(random);
        let scenario = if seed % 2 == 0 { scenario.banded(random) } else { scenario };
        assert!(lateness_over_bound(&scenario, &scenario.run()) <= 1.0, "{discipline}, seed {seed}");
    }
}

/// Twenty light leaves wait with a large item each. Then each gets small ones of another flow, which go first.
#[test]
fn small_items_that_overtake_in_their_leaves_do_not_make_a_sibling_late() {
    let light = Spec { flow_queues: Some(FqCodel::new().quantum(1499)), ..Spec::new(1.0) };
    let mut scenario = Scenario::new([light; 20].into_iter().chain([Spec::new(1000.0)]).collect());
    for leaf in 0..20 {
        scenario.offer(0, leaf, 1500, 2);
    }
    scenario.offer(0, 20, 1500, 1900);
    for leaf in 0..20 {
        scenario.offer(2800 * MS, leaf, 50, 25);
    }
    for discipline in WITH_TREES {
        scenario.discipline = discipline;
        assert!(lateness_over_bound(&scenario, &scenario.run()) <= 1.0, "{discipline}");
    }
}

#[test]
fn other_disciplines_refuse_flow_queues() {
    let mut scheduler = Scheduler::<()>::new(Link::new(rate(LINK)).discipline(Discipline::Drr));
    assert_eq!(
        scheduler.add_class(flow_queues(FqCodel::new())),
        Err(ConfigError::Unsupported(Discipline::Drr))
    );
}
