//! Rates at the extremes, clocks that start anywhere, and callers that are late.

use std::time::Duration;

use fairlink::{Class, ClassId, Dequeue, Discipline, Link, Rate, Scheduler, Time, Weight};

use crate::scenario::{
    Arrival, BYTE, LINK, Random, SECOND, Scenario, Spec, WITH_TREES, at, next, next_before, no_drops, rate,
    weight,
};

/// Nanoseconds from 1970 to late 2026.
const EPOCH: u64 = 1_798_000_000 * SECOND;

/// Keeps the classes busy with items of `size` from `origin`; gives each item's class and start.
fn busy(link: Link, classes: &[Class], size: u32, origin: u64) -> impl Iterator<Item = (usize, u64)> + use<> {
    let mut scheduler = Scheduler::new(link);
    let mut now = at(origin);
    let ids: Vec<ClassId> = classes.iter().map(|class| scheduler.add_class(class.clone()).unwrap()).collect();
    for &class in ids.iter().chain(&ids) {
        scheduler.enqueue(now, class, size, (), no_drops);
    }
    std::iter::from_fn(move || {
        let sent = next(&mut scheduler, &mut now)?;
        scheduler.enqueue(now, sent.class, size, (), no_drops);
        Some((sent.class.index(), sent.start.as_nanos() - origin))
    })
}

#[test]
fn five_gigabytes_through_a_cap_end_at_the_rate_they_began_with() {
    for discipline in [Discipline::Wf2qMPlus, Discipline::Wf2qM] {
        for origin in [0, EPOCH] {
            let link = Link::new(Rate::bits_per_second(1_000_000_000).unwrap()).discipline(discipline);
            let class = Class::new().cap(Rate::bits_per_second(30_000_000).unwrap());
            let mut per_second = [0; 1334];
            for (_, start) in busy(link, &[class], 1500, origin).take(5_000_000_000 / 1500) {
                per_second[(start / SECOND) as usize] += 1;
            }
            assert!((2500..=2503).contains(&per_second[0]), "{}", per_second[0]);
            assert!(per_second[1..1333].iter().all(|&packets| packets == 2500), "{discipline} from {origin}");
        }
    }
}

#[test]
fn fractions_of_a_nanosecond_add_up_at_1_6_terabits() {
    for &discipline in Discipline::ALL {
        let link = Link::new(Rate::bits_per_second(1_600_000_000_000).unwrap()).discipline(discipline);
        let (_, last_start) = busy(link, &[Class::new(), Class::new()], 64, EPOCH).nth(100_000).unwrap();
        assert_eq!(last_start, 32_000, "{discipline}");
    }
}

#[test]
fn one_an_hour_holds_for_ten_years() {
    let hourly = Rate::new(1, Duration::from_secs(3600)).unwrap();
    for discipline in [Discipline::Wf2qMPlus, Discipline::Wf2qM] {
        let link = Link::new(rate(1000)).max_size(1).discipline(discipline);
        let starts: Vec<u64> =
            busy(link, &[Class::new().cap(hourly)], 1, EPOCH).take(87_660).map(|(_, start)| start).collect();
        assert!(starts[3..].windows(2).all(|pair| pair[1] - pair[0] == 3600 * SECOND), "{discipline}");
    }
}

#[test]
fn weights_hold_at_a_million_to_one() {
    // Under `wf2q-m-fast` an item that is smaller than L is eligible a little early, so the fourth just fits in.
    for (discipline, turns) in WITH_TREES.into_iter().zip([3, 4]) {
        for (light, heavy) in [(1.0, 1e6), (1e-6, 1.0)] {
            let classes = [light, heavy].map(|w| Class::new().weight(weight(w)));
            let sent = busy(Link::new(rate(LINK)).discipline(discipline), &classes, 1500, 0).take(3_000_003);
            assert_eq!(sent.filter(|&(class, _)| class == 0).count(), turns, "{discipline}");
        }
    }
}

/// These move the virtual clock through its whole range every few hundred items.
#[test]
fn the_least_weights_and_greatest_costs_keep_their_shares() {
    let classes = [1e-6, 2e-6].map(|w| Class::new().weight(weight(w)));
    let sent = busy(Link::new(rate(10_u64.pow(12))).max_size(u32::MAX), &classes, u32::MAX, 0).take(30_000);
    assert_eq!(sent.map(|(class, _)| class).collect::<Vec<_>>(), [1, 0, 1].repeat(10_000));
}

#[test]
fn what_would_be_due_after_the_end_of_the_clock_is_due_at_its_end() {
    let weekly = Rate::new(1, Duration::from_secs(7 * 24 * 3600)).unwrap();
    for &discipline in Discipline::ALL {
        let mut scheduler = Scheduler::new(Link::new(weekly).discipline(discipline).max_size(u32::MAX));
        let class = scheduler.add_class(Class::new().cap(weekly)).unwrap();
        for item in 0..4 {
            scheduler.enqueue(at(EPOCH), class, u32::MAX, item, no_drops);
        }
        assert!(
            matches!(scheduler.dequeue(at(EPOCH), no_drops), Dequeue::Send(sent) if sent.end == Time::MAX)
        );
        assert!(matches!(scheduler.dequeue(at(u64::MAX - 1), no_drops), Dequeue::Wait(Time::MAX)));
        for item in 1..4 {
            assert!(
                matches!(scheduler.dequeue(Time::MAX, no_drops), Dequeue::Send(sent) if sent.item == item)
            );
        }
    }
}

#[test]
fn a_clock_that_goes_back_stands_still() {
    let (mut scheduler, ids) = Scenario::new(vec![Spec::new(1.0)]).build();
    scheduler.enqueue(at(SECOND), ids[0], 100, (), no_drops);
    scheduler.enqueue(Time::ZERO, ids[0], 100, (), no_drops);
    assert!(
        matches!(scheduler.dequeue(Time::ZERO, no_drops), Dequeue::Send(sent) if sent.start == at(SECOND))
    );
    assert!(
        matches!(scheduler.dequeue(Time::ZERO, no_drops), Dequeue::Wait(until) if until == at(SECOND + 100 * BYTE))
    );
}

/// The items of 100 bytes that an uncapped and a capped class send, for a caller that wakes each millisecond.
fn sent_on_a_coarse_timer(discipline: Discipline, catch_up: Duration) -> [u32; 2] {
    let mut scheduler =
        Scheduler::new(Link::new(rate(LINK)).discipline(discipline).max_size(100).catch_up(catch_up));
    let ids = [None, Some(rate(LINK / 5))].map(|cap| scheduler.add_class(Class::new().cap(cap)).unwrap());
    for item in 0..20 {
        scheduler.enqueue(Time::ZERO, ids[item % 2], 100, (), no_drops);
    }
    let mut counts = [0; 2];
    for now in (0..1000).map(|tick| at(tick * 1_000_000)) {
        while let Dequeue::Send(sent) = scheduler.dequeue(now, no_drops) {
            counts[sent.class.index()] += 1;
            scheduler.enqueue(now, sent.class, 100, (), no_drops);
        }
    }
    counts
}

#[test]
fn a_late_caller_catches_up_by_as_much_as_it_is_allowed() {
    for discipline in WITH_TREES {
        let [free, capped] = sent_on_a_coarse_timer(discipline, Duration::from_millis(1));
        assert_eq!(free + capped, 9991, "{free} + {capped}");
        assert!((1998..=2002).contains(&capped), "{discipline}: {capped}");
        assert_eq!(
            sent_on_a_coarse_timer(discipline, Duration::from_micros(400)).iter().sum::<u32>(),
            1 + 999 * 5
        );
        assert_eq!(sent_on_a_coarse_timer(discipline, Duration::ZERO).iter().sum::<u32>(), 1000);
    }
}

#[test]
fn idle_time_is_not_caught_up() {
    let mut scheduler = Scheduler::new(Link::new(rate(LINK)).catch_up(Duration::from_secs(1)));
    let class = scheduler.add_class(Class::new()).unwrap();
    for now in [at(5 * SECOND), at(10 * SECOND)] {
        for _ in 0..3 {
            scheduler.enqueue(now, class, 100, (), no_drops);
        }
        assert!(matches!(scheduler.dequeue(now, no_drops), Dequeue::Send(sent) if sent.start == now));
        assert!(matches!(scheduler.dequeue(now, no_drops), Dequeue::Wait(_)));
        crate::scenario::drain(&mut scheduler, &mut { now });
    }
}

#[test]
fn a_capped_class_saves_nothing_up_in_an_idle_hour() {
    for discipline in WITH_TREES {
        let mut scenario = Scenario::new(vec![Spec::new(1.0).cap(0.15)]).under(discipline);
        scenario.offer(0, 0, 1500, 1);
        scenario.offer(3600 * SECOND, 0, 1500, 300);
        let first_second =
            scenario.run().iter().skip(1).filter(|packet| packet.start < 3601 * SECOND).count();
        assert!((100..=103).contains(&first_second), "{discipline}: {first_second}");
    }
}

#[test]
fn rates_and_weights_refuse_what_they_cannot_hold() {
    assert!(Rate::per_second(0).is_err());
    assert!(Rate::per_second(u64::MAX).is_err());
    assert!(Rate::new(1, Duration::ZERO).is_err());
    assert!(Rate::new(1, Duration::MAX).is_err());
    assert!([0.0, -1.0, 1e7, f64::NAN, f64::INFINITY].iter().all(|&weight| Weight::new(weight).is_err()));
    assert_eq!(Rate::bits_per_second(8), Rate::new(3600, Duration::from_secs(3600)));
    assert_eq!(rate(3).time_for(3), Duration::from_secs(1));
}

/// Classes that wait for their caps are sorted by approximate keys, which lose precision with the age of the
/// oldest and with the number of classes. That must not change when any packet is sent.
#[test]
fn a_class_that_has_been_held_for_years_blurs_no_other_class_s_times() {
    for seed in 0..40 {
        let run = |origin: u64| {
            let mut scenario = Scenario::random(&mut Random::new(seed), 30, 1, 300);
            let idle = if origin > SECOND * 10_000 { 70_000 } else { 0 };
            for spec in &mut scenario.classes {
                spec.cap = spec.cap.or(Some(20_000));
            }
            for arrival in &mut scenario.arrivals {
                arrival.time += origin;
            }
            scenario.classes.extend(vec![Spec { cap: Some(1), ..Spec::new(1.0) }; idle + 1]);
            let ancient = Arrival { time: 0, class: scenario.classes.len() - 1, size: 4_000_000_000 };
            scenario.arrivals.splice(0..0, [ancient, Arrival { size: 1, ..ancient }]);
            scenario.run()[1..300]
                .iter()
                .map(|packet| (packet.serial, packet.start - origin))
                .collect::<Vec<_>>()
        };
        // The two lie a multiple of 1,500 s apart, and so of every cap's L/P. So the phases are the same.
        assert_eq!(run(EPOCH), run(5500 * SECOND), "seed {seed}");
    }
}

#[test]
fn what_bypasses_the_scheduler_delays_the_next_item_and_is_charged_to_no_class() {
    let (mut scheduler, ids) = Scenario::new(vec![Spec::new(1.0).cap(0.1)]).build();
    let mut now = at(SECOND);
    scheduler.bypass(now, 50_000);
    scheduler.enqueue(now, ids[0], 1500, (), no_drops);
    assert_eq!(next(&mut scheduler, &mut now).unwrap().start, at(SECOND + 50_000 * BYTE));
}

/// Batches are 40 times `max_size`. Each takes 200 ms at its class's cap.
#[test]
fn slack_keeps_a_capped_class_at_its_rate_among_large_batches_and_within_its_bound() {
    for discipline in WITH_TREES {
        let run = |slack| {
            let scenario = Scenario::new(vec![Spec::new(25.0).cap(0.3), Spec::new(10.0), Spec::new(15.0)]);
            let link = scenario.link().discipline(discipline).slack(Duration::from_millis(slack));
            let mut scheduler = Scheduler::new(link.clone());
            let mut now = Time::ZERO;
            let mut sent = 0;
            let ids: Vec<_> =
                scenario.classes.iter().map(|spec| scheduler.add_class(spec.class()).unwrap()).collect();
            for class in ids.repeat(2000) {
                scheduler.enqueue(now, class, 60_000, (), no_drops);
            }
            while let Some(item) = next_before(&mut scheduler, &mut now, at(120 * SECOND)) {
                sent += u64::from(item.class == ids[0]);
            }
            (sent, fairlink::Bounds::new(&link, &scenario.tree()).unwrap().burst(0, 3).unwrap())
        };
        let (sent_without_slack, bound_without_slack) = run(0);
        let (sent_with_slack, bound_with_slack) = run(800);
        assert!(sent_without_slack < 550, "{discipline}: {sent_without_slack}");
        assert!((600..=605).contains(&sent_with_slack), "{discipline}: {sent_with_slack}");
        assert_eq!(bound_with_slack - bound_without_slack, 240_000);
    }
}
