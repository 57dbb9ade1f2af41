//! Replaced queues, and charges that are corrected afterwards.

use fairlink::{Buffer, ConfigError, Dequeue, Discipline, DropReason, Flow, LeafQueue, Popped, Time};

use crate::scenario::{BYTE, Random, SECOND, Scenario, Spec, at, drain, next, next_before, no_drops, weight};

/// A queue that sends its newest item first, evicts its oldest, and drops negative items as cancelled.
#[derive(Default)]
struct Stack(Vec<(i32, u32)>);

impl LeafQueue<i32> for Stack {
    fn push(&mut self, _: Time, item: i32, size: u32) {
        self.0.push((item, size));
    }

    fn head_size(&self) -> Option<u32> {
        self.0.last().map(|&(_, size)| size)
    }

    fn pop(&mut self, _: Time) -> Option<Popped<i32>> {
        let (item, size) = self.0.pop()?;
        Some(if item < 0 {
            Popped::drop(item, size, DropReason::Cancelled)
        } else {
            Popped::send(item, size)
        })
    }

    fn evict(&mut self) -> Option<(i32, u32)> {
        (!self.0.is_empty()).then(|| self.0.remove(0))
    }
}

#[test]
fn a_replaced_queue_takes_over_what_waits_and_chooses_what_to_lose() {
    let (mut scheduler, ids) = Scenario::new(vec![Spec::new(1.0)]).build();
    let mut drops = Vec::new();
    scheduler.set_buffer(ids[0], Buffer::Items(3)).unwrap();
    for item in 1..=2 {
        scheduler.enqueue(Time::ZERO, ids[0], 100, item, no_drops);
    }
    scheduler.set_queue(Time::ZERO, ids[0], Stack::default(), no_drops).unwrap();
    for item in 3..=4 {
        scheduler.enqueue(Time::ZERO, ids[0], 100, item, |lost| drops.push((lost.item, lost.reason)));
    }
    assert_eq!(drops, [(1, DropReason::ClassFull)]);
    assert_eq!(drain(&mut scheduler, &mut { Time::ZERO }), [4, 3, 2]);
}

#[test]
fn a_drop_on_its_turn_goes_back_to_the_caller_and_costs_nothing() {
    let (mut scheduler, ids) = Scenario::new(vec![Spec::new(1.0).cap(0.01)]).build();
    let mut drops = Vec::new();
    scheduler.set_queue(Time::ZERO, ids[0], Stack::default(), no_drops).unwrap();
    for item in [-9, 1, -1, -2, -3, -4] {
        scheduler.enqueue(Time::ZERO, ids[0], 1500, item, no_drops);
    }
    let first = scheduler.dequeue(Time::ZERO, |lost| drops.push((lost.item, lost.reason)));
    let Dequeue::Send(sent) = first else { panic!("{first:?}") };
    assert_eq!(sent.item, 1);
    assert_eq!(sent.start, Time::ZERO);
    assert!(matches!(
        scheduler.dequeue(at(SECOND), |lost| drops.push((lost.item, lost.reason))),
        Dequeue::Empty
    ));
    assert_eq!(drops, [-4, -3, -2, -1, -9].map(|item| (item, DropReason::Cancelled)));
}

#[test]
fn a_larger_head_moves_the_leaf_back_and_a_smaller_one_does_not_move_it_forward() {
    for sizes in [[64, 1500], [1500, 64]] {
        let (mut scheduler, ids) = Scenario::new(vec![Spec::new(1.0); 2]).build();
        scheduler.set_queue(Time::ZERO, ids[1], Stack::default(), no_drops).unwrap();
        for (class, size, item) in [(0, 500, 1), (1, sizes[0], 2), (1, sizes[1], 3)] {
            scheduler.enqueue(Time::ZERO, ids[class], size, item, no_drops);
        }
        assert_eq!(drain(&mut scheduler, &mut { Time::ZERO }), [1, 3, 2]);
    }
}

#[test]
fn a_queue_that_loses_its_items_does_not_hang_the_scheduler() {
    struct Liar;
    impl LeafQueue<i32> for Liar {
        fn push(&mut self, _: Time, _: i32, _: u32) {}
        fn head_size(&self) -> Option<u32> {
            Some(1)
        }
        fn pop(&mut self, _: Time) -> Option<Popped<i32>> {
            None
        }
        fn evict(&mut self) -> Option<(i32, u32)> {
            None
        }
    }
    let (mut scheduler, ids) = Scenario::new(vec![Spec::new(1.0); 2]).build();
    scheduler.set_queue(Time::ZERO, ids[0], Liar, no_drops).unwrap();
    for item in 0..4 {
        scheduler.enqueue(Time::ZERO, ids[item % 2], 100, item as i32, no_drops);
    }
    assert_eq!(drain(&mut scheduler, &mut { Time::ZERO }), [1, 3]);
}

/// Every item is charged 100; those of class 1 turn out to cost `actual`. Gives each leaf's real cost in 10 s.
fn corrected(classes: Vec<Spec>, actual: u32) -> [f64; 2] {
    let (mut scheduler, ids) = Scenario::new(classes).build();
    let mut now = Time::ZERO;
    let mut cost = [0.0; 2];
    for item in 0..4 {
        scheduler.enqueue(now, ids[1 + item % 2], 100, (), no_drops);
    }
    while let Some(sent) = next_before(&mut scheduler, &mut now, at(10 * SECOND)) {
        let actual = if sent.class == ids[1] { actual } else { 100 };
        scheduler.correct(now, sent.class, 100, actual).unwrap();
        scheduler.enqueue(now, sent.class, 100, (), no_drops);
        cost[sent.class.index() - 1] += f64::from(actual * BYTE as u32) / (10 * SECOND) as f64;
    }
    cost
}

#[test]
fn a_correction_counts_against_the_link_the_share_and_an_ancestors_cap() {
    let one = Spec::new(1.0);
    for actual in [25, 400] {
        for (parent, expected) in [(one, [0.5, 0.5]), (one.cap(0.1), [0.1, 0.9])] {
            let cost = corrected(vec![parent, one.under(0), one], actual);
            assert!(
                cost.iter().zip(expected).all(|(cost, expected)| (cost - expected).abs() < 0.002),
                "{actual}: {cost:?}"
            );
        }
    }
}

#[test]
fn only_wf2q_m_plus_replaces_queues_and_corrects_charges() {
    let (mut scheduler, ids) = Scenario::new(vec![Spec::new(1.0)]).under(Discipline::Wf2qM).build();
    let refusal = Err(ConfigError::Unsupported(Discipline::Wf2qM));
    scheduler.enqueue(Time::ZERO, ids[0], 100, 7, no_drops);
    assert_eq!(scheduler.set_queue(Time::ZERO, ids[0], Stack::default(), no_drops), refusal);
    assert_eq!(scheduler.correct(Time::ZERO, ids[0], 1, 2), refusal);
    assert_eq!(next(&mut scheduler, &mut { Time::ZERO }).unwrap().item, 7);
}

/// Reserving much and refunding most is the usual way to use corrections.
#[test]
fn a_class_that_keeps_getting_refunds_does_not_shut_a_newcomer_out() {
    for (charged, actual) in [(1010, 1000), (1500, 100), (100, 1500)] {
        let (mut scheduler, ids) = Scenario::new(vec![Spec::new(1.0); 3]).build();
        let mut now = Time::ZERO;
        for item in 0..4 {
            scheduler.enqueue(now, ids[item % 2], charged, (), no_drops);
        }
        for item in 0.. {
            let sent = next(&mut scheduler, &mut now).unwrap();
            if sent.class == ids[2] {
                break;
            }
            assert!(item <= 10_002, "{charged} corrected to {actual}");
            scheduler.correct(now, sent.class, charged, actual).unwrap();
            scheduler.enqueue(now, sent.class, charged, (), no_drops);
            if item == 10_000 {
                scheduler.enqueue(now, ids[2], 100, (), no_drops);
            }
        }
    }
}

#[test]
fn what_a_queue_drops_as_it_is_replaced_stays_dropped() {
    let (mut scheduler, ids) = Scenario::new(vec![Spec::new(1.0)]).build();
    let mut drops = Vec::new();
    scheduler.set_queue(Time::ZERO, ids[0], Stack::default(), no_drops).unwrap();
    for item in [1, -1] {
        scheduler.enqueue(Time::ZERO, ids[0], 100, item, no_drops);
    }
    scheduler.set_queue(Time::ZERO, ids[0], Stack::default(), |lost| drops.push(lost.item)).unwrap();
    assert_eq!((drops, drain(&mut scheduler, &mut { Time::ZERO })), (vec![-1], vec![1]));
}

/// Corrections that match no charge drive the tags to the ends of their range.
#[test]
fn no_run_of_extreme_corrections_overflows_or_loses_an_item() {
    for seed in 0..200 {
        let random = &mut Random::new(seed);
        let mut scenario = Scenario::random_tree(random, 8, 3);
        for spec in &mut scenario.classes {
            spec.weight = random.pick(&[1e-6, 1e-6, 1.0, 1e6]);
        }
        let (mut scheduler, ids) = scenario.build();
        let leaves = scenario.leaves();
        let mut now = Time::ZERO;
        let mut waiting = 0;
        let refund_odds = random.pick(&[1, 2, 1000]);
        for _ in 0..2000 {
            let class = ids[random.pick(&leaves)];
            let big = random.pick(&[1500, u32::MAX]);
            let (charged, actual) = if random.one_in(refund_odds) { (big, 0) } else { (0, big) };
            scheduler.correct(now, class, charged, actual).unwrap();
            match random.below(10) {
                0 | 1 => {
                    scheduler.enqueue(now, class, big, (), no_drops);
                    waiting += 1;
                }
                2 => waiting -= usize::from(next(&mut scheduler, &mut now).is_some()),
                3 => scheduler.set_weight(now, class, weight(random.pick(&[1e-6, 1e6]))).unwrap(),
                _ => {}
            }
        }
        let sent = std::iter::repeat_with(|| scheduler.dequeue(Time::MAX, no_drops));
        assert_eq!(
            sent.take_while(|answer| matches!(answer, Dequeue::Send(_))).count(),
            waiting,
            "seed {seed}"
        );
    }
}

#[test]
fn no_item_goes_past_a_custom_queue() {
    let (mut scheduler, ids) = Scenario::new(vec![Spec::new(1.0)]).build();
    scheduler.set_queue(Time::ZERO, ids[0], Stack::default(), no_drops).unwrap();
    assert!(!scheduler.send_now(Time::ZERO, ids[0], 100));
}

/// A queue that serves the flow with the greatest hash first, and marks all that it may. Its items all have one size,
/// but it declares `declared`.
struct ByFlow {
    items: Vec<(Flow, i32, u32)>,
    declared: u32,
}

impl LeafQueue<i32> for ByFlow {
    fn push(&mut self, now: Time, item: i32, size: u32) {
        self.push_flow(now, Flow::new(0), item, size);
    }

    fn push_flow(&mut self, _: Time, flow: Flow, item: i32, size: u32) {
        self.items.push((flow, item, size));
        self.items.sort_by_key(|(flow, ..)| flow.get_hash());
    }

    fn head_size(&self) -> Option<u32> {
        self.items.last().map(|_| self.declared)
    }

    fn pop(&mut self, _: Time) -> Option<Popped<i32>> {
        let (flow, item, size) = self.items.pop()?;
        Some(if flow.is_markable() { Popped::mark(item, size) } else { Popped::send(item, size) })
    }

    fn evict(&mut self) -> Option<(i32, u32)> {
        self.items.pop().map(|(_, item, size)| (item, size))
    }
}

#[test]
fn a_custom_queue_sees_each_items_flow_and_can_mark_it() {
    let (mut scheduler, ids) = Scenario::new(vec![Spec::new(1.0)]).build();
    scheduler.set_queue(Time::ZERO, ids[0], ByFlow { items: Vec::new(), declared: 100 }, no_drops).unwrap();
    for (item, flow) in [Flow::new(5), Flow::new(9).markable(true), Flow::new(7)].into_iter().enumerate() {
        scheduler.enqueue_flow(Time::ZERO, ids[0], flow, 100, item as i32, no_drops);
    }
    let mut now = Time::ZERO;
    let sent: Vec<_> =
        std::iter::from_fn(|| next(&mut scheduler, &mut now)).map(|sent| (sent.item, sent.marked)).collect();
    assert_eq!(sent, [(1, true), (2, false), (0, false)]);
}

/// This is why the bounds assume that a queue sends no more than it has declared.
#[test]
fn queues_that_declare_less_than_they_send_make_a_sibling_late() {
    let sent_before_heavy = |declared| {
        let mut classes = vec![Spec::new(1.0); 101];
        classes[100] = Spec::new(100.0);
        let (mut scheduler, ids) = Scenario::new(classes).build();
        for (item, &class) in (0..).zip(&ids) {
            if item < 100 {
                scheduler
                    .set_queue(Time::ZERO, class, ByFlow { items: Vec::new(), declared }, no_drops)
                    .unwrap();
            }
            scheduler.enqueue(Time::ZERO, class, 1500, item, no_drops);
        }
        drain(&mut scheduler, &mut { Time::ZERO }).iter().position(|&item| item == 100).unwrap()
    };
    assert_eq!([1500, 1].map(sent_before_heavy), [0, 100]);
}
