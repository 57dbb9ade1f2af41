//! Limits on what waits, and who loses when the total is full.

use std::time::Duration;

use fairlink::{Buffer, Class, ClassId, Discipline, DropReason, Link, Scheduler, Time};

use crate::scenario::{LINK, Random, Scenario, Spec, drain, no_drops, rate, weight};

/// Offers `count` items of 100 bytes, and returns the drops.
fn flood(
    scheduler: &mut Scheduler<usize>,
    class: ClassId,
    count: usize,
) -> Vec<(ClassId, usize, DropReason)> {
    let mut drops = Vec::new();
    for item in 0..count {
        scheduler
            .enqueue(Time::ZERO, class, 100, item, |lost| drops.push((lost.class, lost.item, lost.reason)));
    }
    drops
}

#[test]
fn a_class_holds_so_many_bytes_items_or_milliseconds() {
    let five_ms = Buffer::Time(Duration::from_millis(5));
    for (buffer, room) in
        [(Buffer::Size(750), 7), (Buffer::Items(3), 3), (five_ms, 25), (Buffer::Unlimited, 2000)]
    {
        let mut scheduler = Scheduler::new(Link::new(rate(LINK)));
        let [class, _] = [(); 2].map(|()| scheduler.add_class(Class::new().buffer(buffer)).unwrap());
        let expected: Vec<_> = (room..2000).map(|item| (class, item, DropReason::ClassFull)).collect();
        assert_eq!(flood(&mut scheduler, class, 2000), expected);
        assert_eq!(
            (scheduler.waiting_items(class), scheduler.waiting_size(class)),
            (room, 100 * room as u64)
        );
    }
}

#[test]
fn a_buffer_in_time_follows_the_guaranteed_rate_and_has_room_for_one() {
    let mut scheduler = Scheduler::new(Link::new(rate(LINK)));
    let class = scheduler
        .add_class(Class::new().cap(rate(1)).buffer(Buffer::Time(Duration::from_millis(1))))
        .unwrap();
    flood(&mut scheduler, class, 100);
    assert_eq!(scheduler.len(), 1);
    scheduler.set_cap(Time::ZERO, class, None).unwrap();
    flood(&mut scheduler, class, 100);
    assert_eq!(scheduler.len(), 10);
}

#[test]
fn a_full_total_costs_the_hog_its_newest_items_not_the_newcomer() {
    for &discipline in Discipline::ALL {
        for total in [Buffer::Size(4000), Buffer::Items(40), Buffer::Time(Duration::from_millis(4))] {
            let mut scheduler =
                Scheduler::new(Link::new(rate(LINK)).discipline(discipline).total_buffer(total));
            let [hog, newcomer] =
                [1.0, 3.0].map(|w| scheduler.add_class(Class::new().weight(weight(w))).unwrap());
            assert_eq!(flood(&mut scheduler, hog, 41), [(hog, 40, DropReason::TotalFull)]);
            let expected: Vec<_> = (10..40).rev().map(|item| (hog, item, DropReason::TotalFull)).collect();
            assert_eq!(flood(&mut scheduler, newcomer, 30), expected);
            assert_eq!(flood(&mut scheduler, newcomer, 1), [(newcomer, 0, DropReason::TotalFull)]);
            assert_eq!(drain(&mut scheduler, &mut { Time::ZERO }).len(), 40);
        }
    }
}

/// Queues of up to 8 items have a protection of their own, so the buffer is large enough for longer ones.
#[test]
fn of_siblings_with_long_queues_the_one_that_holds_most_for_its_weight_loses() {
    for seed in 0..30 {
        let random = &mut Random::new(seed);
        let mut weights: Vec<f64> = (0..2 + random.index(10)).map(|_| random.magnitude(1.0, 3.0)).collect();
        let classes = weights.iter().map(|&weight| Spec::new(weight)).collect();
        let (mut scheduler, ids) =
            Scenario { total_buffer: Buffer::Items(400), ..Scenario::new(classes) }.build();
        let mut now = Time::ZERO;
        let mut losses = 0;
        for _ in 0..2000 {
            let class = random.index(ids.len());
            if random.one_in(50) {
                weights[class] = random.magnitude(1.0, 3.0);
                scheduler.set_weight(now, ids[class], weight(weights[class])).unwrap();
            }
            let held = |leaf: usize| scheduler.waiting_items(ids[leaf]) + usize::from(leaf == class);
            let ratios: Vec<f64> = (0..ids.len()).map(|leaf| held(leaf) as f64 / weights[leaf]).collect();
            let mut victim = None;
            scheduler.enqueue(now, ids[class], 100, (), |lost| victim = Some(lost.class.index()));
            if let Some(victim) = victim {
                assert!(ratios.iter().all(|other| ratios[victim] >= other * 0.99999), "seed {seed}");
                assert_eq!(scheduler.len(), 400);
                losses += 1;
            }
            if random.one_in(3) {
                crate::scenario::next(&mut scheduler, &mut now);
            }
        }
        assert!(losses > 500, "seed {seed}: {losses}");
    }
}

#[test]
fn an_item_larger_than_the_total_pushes_nothing_out() {
    let scenario =
        Scenario { total_buffer: Buffer::Size(1000), ..Scenario::new(vec![Spec::new(1.0), Spec::new(1e6)]) };
    let ((mut scheduler, ids), mut drops) = (scenario.build(), Vec::new());
    flood(&mut scheduler, ids[0], 10);
    scheduler.enqueue(Time::ZERO, ids[1], 1001, 99, |lost| drops.push((lost.item, lost.reason)));
    assert_eq!(drops, [(99, DropReason::TotalFull)]);
}

#[test]
fn a_buffer_that_shrinks_keeps_what_it_holds() {
    let (mut scheduler, ids) = Scenario::new(vec![Spec::new(1.0); 2]).build();
    flood(&mut scheduler, ids[0], 50);
    scheduler.set_buffer(ids[0], Buffer::Items(5)).unwrap();
    assert_eq!(flood(&mut scheduler, ids[0], 1), [(ids[0], 0, DropReason::ClassFull)]);
    scheduler.set_total_buffer(Buffer::Items(10));
    assert_eq!(flood(&mut scheduler, ids[1], 1), [(ids[0], 49, DropReason::TotalFull)]);
    assert_eq!(scheduler.len(), 50);
}

#[test]
fn items_of_size_zero_pass_under_every_discipline() {
    for &discipline in Discipline::ALL {
        let (mut scheduler, ids) = Scenario::new(vec![Spec::new(1.0).cap(0.1)]).under(discipline).build();
        let mut now = Time::ZERO;
        (0..5).for_each(|item| scheduler.enqueue(now, ids[0], 0, item, no_drops));
        assert_eq!((drain(&mut scheduler, &mut now), now), (vec![0, 1, 2, 3, 4], Time::ZERO));
    }
}
