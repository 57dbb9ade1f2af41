//! Items that go without being queued.

use fairlink::{Buffer, Class, Dequeue, Discipline, Link, Scheduler, Time};

use crate::scenario::{BYTE, LINK, Random, SECOND, Scenario, at, next_before, no_drops, rate};

/// Each packet's start, and how many went unqueued.
fn starts(scenario: &Scenario, direct: bool) -> (Vec<Time>, usize) {
    let (mut scheduler, ids) = scenario.build();
    let mut now = Time::ZERO;
    let mut starts = vec![Time::MAX; scenario.arrivals.len()];
    let mut unqueued = 0;
    for (serial, arrival) in scenario.arrivals.iter().enumerate() {
        while let Some(sent) = next_before(&mut scheduler, &mut now, at(arrival.time)) {
            starts[sent.item] = sent.start;
        }
        now = at(arrival.time);
        if direct && scheduler.send_now(now, ids[arrival.class], arrival.size) {
            starts[serial] = now;
            unqueued += 1;
            continue;
        }
        scheduler.enqueue(now, ids[arrival.class], arrival.size, serial, no_drops);
        if let Dequeue::Send(sent) = scheduler.dequeue(now, no_drops) {
            starts[sent.item] = sent.start;
        }
    }
    for sent in std::iter::from_fn(|| next_before(&mut scheduler, &mut now, Time::MAX)) {
        starts[sent.item] = sent.start;
    }
    (starts, unqueued)
}

#[test]
fn sending_now_has_the_effect_of_queueing() {
    let mut unqueued = 0;
    for seed in 0..1000 {
        let mut random = Random::new(seed);
        let mut scenario = Scenario::random(&mut random, 8, 3, 15 + 50 * (seed as usize % 3));
        if seed % 2 == 0 {
            scenario = scenario.banded(&mut random);
        }
        let (direct, count) = starts(&scenario, true);
        assert_eq!(direct, starts(&scenario, false).0, "seed {seed}");
        unqueued += count;
    }
    assert!(unqueued > 3000, "{unqueued}");
}

#[test]
fn an_item_that_a_buffer_has_no_room_for_must_be_enqueued() {
    let mut link = Scheduler::new(Link::new(rate(LINK)).total_buffer(Buffer::Size(5000)));
    let [closed, small, open] = [Buffer::Items(0), Buffer::Size(100), Buffer::Unlimited]
        .map(|buffer| link.add_class(Class::new().buffer(buffer)).unwrap());
    assert!(!link.send_now(Time::ZERO, closed, 1));
    assert!(!link.send_now(Time::ZERO, small, 101));
    assert!(!link.send_now(Time::ZERO, open, 5001));
    assert!(link.send_now(Time::ZERO, small, 100));

    // A class that waits for its cap fills the total buffer, so an arrival would push something out.
    let capped = link.add_class(Class::new().cap(rate(1))).unwrap();
    let mut now = at(SECOND);
    link.enqueue(now, capped, 5000, (), no_drops);
    assert!(next_before(&mut link, &mut now, at(2 * SECOND)).is_some());
    link.enqueue(now, capped, 4900, (), no_drops);
    assert!(next_before(&mut link, &mut now, at(2 * SECOND)).is_none());
    assert!(!link.send_now(now, open, 101));
    assert!(link.send_now(now, open, 100));
}

#[test]
fn it_says_until_when_the_link_is_busy_and_a_class_is_held() {
    let mut link = Scheduler::<()>::new(Link::new(rate(LINK)).max_size(0));
    let parent = link.add_class(Class::new().cap(rate(1000))).unwrap();
    let leaf = link.add_class(Class::new().parent(parent)).unwrap();
    assert!(!link.send_now(Time::ZERO, parent, 1));
    assert!(link.send_now(Time::ZERO, leaf, 2000));
    assert_eq!((link.busy_until(), link.held_until(leaf)), (at(2000 * BYTE), Some(at(2 * SECOND))));
    assert_eq!([SECOND, 2 * SECOND].map(|time| link.is_at_rest(at(time), parent)), [Some(false), Some(true)]);
    assert!(!link.send_now(at(2 * SECOND - 1), leaf, 1));
    assert!(link.send_now(at(2 * SECOND), leaf, 1));

    let mut link = Scheduler::<()>::new(Link::new(rate(LINK)).discipline(Discipline::Drr));
    let leaf = link.add_class(Class::new()).unwrap();
    assert!(!link.send_now(Time::ZERO, leaf, 1));
    assert_eq!(link.held_until(leaf), None);
}
