//! What is particular to `wf2q-m-fast`: its range, its wrapping tags, and its coarse sets. The promises that it shares
//! with `wf2q-m+` are tested beside that one's.

use std::time::Duration;

use fairlink::Discipline::Wf2qMFast;
use fairlink::{Bounds, Class, ClassId, ConfigError, Dequeue, Link, Priority, Rate, Scheduler, Time};

use crate::measure::{burst, lateness, lateness_over_bound, shares};
use crate::scenario::{
    BYTE, Departure, LINK, Random, SECOND, Scenario, Spec, at, drain, next, no_drops, rate, weight,
};

/// Nanoseconds from 1970 to late 2026.
const EPOCH: u64 = 1_798_000_000 * SECOND;

fn link() -> Link {
    Link::new(rate(LINK)).discipline(Wf2qMFast)
}

fn weighing(amount: f64) -> Class {
    Class::new().weight(weight(amount))
}

#[test]
fn every_way_past_the_widest_ratio_is_refused_and_changes_nothing() {
    const TOO_WIDE: Result<(), ConfigError> = Err(ConfigError::RatioTooWide);
    let now = Time::ZERO;
    let mut link = Scheduler::<()>::new(link());
    let site = link.add_class(weighing(1e6).floor(rate(LINK))).unwrap();
    let light = link.add_class(weighing(0.06)).unwrap();
    let in_site = link.add_class(weighing(0.01).parent(site)).unwrap();
    let first = link.add_class(weighing(0.01).priority(Priority::new(0).unwrap())).unwrap();
    let before = [light, in_site, first].map(|class| link.class(class));

    let trickle = Rate::new(1, Duration::from_secs(100)).unwrap();
    assert_eq!(link.add_class(weighing(0.01)).map(drop), TOO_WIDE);
    assert_eq!(link.set_weight(now, light, weight(0.01)), TOO_WIDE);
    assert_eq!(link.set_floor(now, light, trickle), TOO_WIDE);
    assert_eq!(link.set_parent(now, in_site, None), TOO_WIDE);
    assert_eq!(link.set_priority(now, first, Priority::NORMAL), TOO_WIDE);
    assert_eq!(link.update_class(now, in_site, &weighing(0.02).cap(rate(5))), TOO_WIDE);
    assert_eq!([light, in_site, first].map(|class| link.class(class)), before);
    assert!(ConfigError::RatioTooWide.to_string().contains("use wf2q-m+"));

    // Only the end counts, and a class's own old weight does not.
    assert_eq!(link.update_class(now, in_site, &weighing(1.0)), Ok(()));
    assert_eq!(link.set_weight(now, site, weight(1e-6)), Ok(()));
}

#[test]
fn the_widest_ratio_is_accepted_wherever_it_lies_and_narrows_with_large_items() {
    assert_eq!(Link::new(rate(LINK)).widest_ratio(), None);
    for (max_size, widest) in [(1, 1 << 24), (65_535, 1 << 24), (65_536, 1 << 23), (u32::MAX, 1 << 9)] {
        assert_eq!(link().max_size(max_size).widest_ratio(), Some(widest));
        for light in [1e-6, 3e-6, 0.001, 0.032_768, 0.059] {
            let mut link = Scheduler::<()>::new(link().max_size(max_size));
            link.add_class(weighing(light * widest as f64)).unwrap();
            assert!(link.add_class(weighing(light)).is_ok(), "{light} of {widest}");
        }
    }
}

#[test]
fn siblings_that_a_larger_item_size_has_put_out_of_range_can_still_have_their_other_settings_changed() {
    let mut link = Scheduler::<()>::new(link());
    let [light, _] = [0.1, 1e6].map(|amount| link.add_class(weighing(amount)).unwrap());
    link.set_max_size(Time::ZERO, 1 << 24);
    assert_eq!(link.update_class(Time::ZERO, light, &weighing(0.1).cap(rate(1000))), Ok(()));
    assert_eq!(link.set_weight(Time::ZERO, light, weight(0.2)), Err(ConfigError::RatioTooWide));
}

#[test]
fn with_the_check_off_siblings_out_of_range_lose_nothing_and_share_exactly_once_back_in_it() {
    let mut link = Scheduler::new(link().check_range(false));
    let ids = [1e6, 5e5, 1e-6].map(|amount| link.add_class(weighing(amount)).unwrap());
    let mut now = Time::ZERO;
    for item in 0..3000 {
        link.enqueue(now, ids[item % 3], 1000, item, no_drops);
    }
    assert_eq!(drain(&mut link, &mut now).len(), 3000);

    link.remove_class(ids[2]).unwrap();
    link.set_weight(now, ids[0], weight(555_555.0)).unwrap();
    let counts = count_busy(&mut link, &ids[..2], 1000, &mut now, 105_556);
    assert!(counts[1].abs_diff(50_000) <= 1, "{counts:?}");
}

/// Keeps the classes busy until `count` items have been sent, and returns how many each has.
fn count_busy(
    link: &mut Scheduler<usize>,
    ids: &[ClassId],
    size: u32,
    now: &mut Time,
    count: usize,
) -> Vec<usize> {
    for (index, &class) in ids.iter().enumerate().cycle().take(2 * ids.len()) {
        link.enqueue(*now, class, size, index, no_drops);
    }
    let mut counts = vec![0; ids.len()];
    for _ in 0..count {
        let sent = next(link, now).unwrap();
        link.enqueue(*now, sent.class, size, sent.item, no_drops);
        counts[sent.item] += 1;
    }
    counts
}

/// With items this large, V goes through its whole range in about a hundred for each class.
#[test]
fn items_go_in_exact_order_of_their_finish_tags_while_those_wrap() {
    for crowd in [2, 5, 300] {
        let random = &mut Random::new(crowd as u64);
        let mut link = Scheduler::new(link().max_size(65_535));
        let ids: Vec<_> = (0..crowd).map(|_| link.add_class(Class::new()).unwrap()).collect();
        let mut offered = vec![0; crowd];
        let mut now = Time::ZERO;
        // An item is its finish tag.
        let mut offer = |link: &mut Scheduler<u64>, now, class: usize| {
            let size = random.size(65_535);
            offered[class] += u64::from(size);
            link.enqueue(now, ids[class], size, offered[class], no_drops);
        };
        for class in (0..crowd).chain(0..crowd) {
            offer(&mut link, now, class);
        }
        let mut last = 0;
        for _ in 0..2000 * crowd {
            let sent = next(&mut link, &mut now).unwrap();
            assert!(sent.item >= last, "{} after {last}, among {crowd}", sent.item);
            last = sent.item;
            offer(&mut link, now, sent.class.index());
        }
    }
}

/// Items are so large that tags wrap often, while classes come off their caps and run empty.
#[test]
fn the_bounds_hold_while_tags_wrap() {
    for seed in 0..60 {
        let random = &mut Random::new(seed);
        let mut scenario = Scenario::random_tree(random, 8, 2).under(Wf2qMFast);
        scenario.largest = 65_535;
        for spec in &mut scenario.classes {
            spec.weight = random.pick(&[1.05, 1.05, 2.0, 3.0]);
        }
        let leaves = scenario.leaves();
        for step in 0..4000 {
            scenario.offer(step * 35_000 * BYTE, random.pick(&leaves), random.size(65_535), 1);
        }
        assert!(lateness_over_bound(&scenario, &scenario.run()) <= 1.0, "seed {seed}");
    }
}

/// Whatever it owed is long paid, and V has wrapped to every part of its range.
#[test]
fn a_class_that_was_ahead_long_ago_comes_back_with_no_debt_and_no_credit() {
    for pause in 10..300 {
        let mut link = Scheduler::new(link().max_size(65_535));
        let ids = [(); 2].map(|()| link.add_class(weighing(1.05)).unwrap());
        let mut now = Time::ZERO;
        link.enqueue(now, ids[0], 65_535, 0, no_drops);
        count_busy(&mut link, &ids[1..], 65_535, &mut now, pause);
        for _ in 0..20 {
            link.enqueue(now, ids[0], 65_535, 0, no_drops);
            link.enqueue(now, ids[1], 65_535, 0, no_drops);
        }
        let own = (0..20).filter(|_| next(&mut link, &mut now).unwrap().class == ids[0]).count();
        assert!((10..=11).contains(&own), "{own} after {pause}");
    }
}

#[test]
fn each_of_twenty_five_octaves_of_weight_gets_its_share_in_time() {
    let weights = (0..25).map(|octave| Spec::new(0.05 * f64::from(1 << octave)));
    let scenario = Scenario::new(weights.collect()).under(Wf2qMFast);
    let sent = scenario.run_busy(&(0..25).map(|class| (class, 1500)).collect::<Vec<_>>(), 1 << 20);
    for (class, share) in shares(&scenario, &sent).into_iter().enumerate() {
        let packets = share * f64::from(1 << 20);
        let due = f64::from(1 << class) / 32.0;
        assert!((packets - due).abs() <= 2.0 + 3e-5 * due, "class {class} sent {packets}, not {due}");
    }
    assert!(lateness_over_bound(&scenario, &sent) <= 1.0);
}

/// Each newcomer is far lighter than the last, so all tags are rescaled while items wait; and again as they leave.
#[test]
fn classes_keep_their_bounds_while_their_band_is_rescaled() {
    let busy = [Spec::new(5000.0), Spec::new(3000.0).cap(0.1), Spec::new(2000.0)];
    let scenario = Scenario::new(busy.into_iter().chain([Spec::new(200.0)]).collect()).under(Wf2qMFast);
    let (mut link, ids) = Scenario::new(busy.to_vec()).under(Wf2qMFast).build();
    let random = &mut Random::new(1);
    let mut now = Time::ZERO;
    for class in ids.repeat(1000) {
        link.enqueue(now, class, random.size(1500), (), no_drops);
    }
    let mut visitors = Vec::new();
    let mut sent = Vec::new();
    for serial in 0..1500 {
        match serial % 10 {
            step @ 0..5 => visitors.push(link.add_class(weighing(100.0 / 20_f64.powi(step as i32))).unwrap()),
            _ => link.remove_class(visitors.pop().unwrap()).unwrap(),
        }
        sent.push(Departure::of(serial, &next(&mut link, &mut now).unwrap()));
    }
    assert!(lateness_over_bound(&scenario, &sent) <= 1.0);
}

#[test]
fn items_far_above_the_largest_are_charged_in_full_at_every_level() {
    let classes = vec![Spec::new(1.0), Spec::new(1.0).cap(0.6).under(0), Spec::new(1.0)];
    let scenario = Scenario::new(classes).under(Wf2qMFast);
    for size in [60_000, 3_000_000] {
        let sent = scenario.run_busy(&[(1, size), (2, 1500)], 200 * size as usize / 1500);
        // Its cap cannot make up for waits of that length, so it may get less.
        let share = shares(&scenario, &sent)[1];
        assert!((0.3..=0.505).contains(&share), "{share} with {size}");
    }
    let scenario = Scenario::new(vec![Spec::new(1.0), Spec::new(3.0)]).under(Wf2qMFast);
    let sent = scenario.run_busy(&[(0, u32::MAX), (1, u32::MAX / 1000)], 300_100);
    assert!((shares(&scenario, &sent)[0] - 0.25).abs() < 0.003);
}

/// Returns the starts of a capped class's items, as times since `EPOCH`.
fn starts_under_cap(link: Link, cap: Rate, size: u32, count: usize) -> Vec<u64> {
    let mut link = Scheduler::new(link.discipline(Wf2qMFast).max_size(size));
    let class = link.add_class(Class::new().cap(cap)).unwrap();
    let mut now = at(EPOCH);
    link.enqueue(now, class, size, (), no_drops);
    let start = |_| {
        link.enqueue(now, class, size, (), no_drops);
        next(&mut link, &mut now).unwrap().start.as_nanos() - EPOCH
    };
    (0..count).map(start).collect()
}

#[test]
fn caps_hold_for_years_at_any_rate_beside_any_link() {
    let every = |seconds| Rate::new(1, Duration::from_secs(seconds)).unwrap();
    let bits = |amount| Rate::bits_per_second(amount).unwrap();
    let fastest = bits(1_600_000_000_000);
    let cases = [
        (fastest, bits(1_100_000_000_000), 1514),
        (fastest, bits(700_000_000_000), 64),
        (fastest, bits(1500), 1514),
        (fastest, bits(7), 1514),
        (rate(1000), every(3600), 1),
        (every(3600), every(7 * 3600 + 1), 1),
    ];
    for (link, cap, size) in cases {
        let period = 1e9 * f64::from(size) / cap.as_per_second();
        let item_time = 1e9 * f64::from(size) / link.as_per_second();
        for (count, start) in starts_under_cap(Link::new(link), cap, size, 200_000).into_iter().enumerate() {
            let due = count as f64 * period;
            let early = due - start as f64;
            let rounding = 2.0 + 5e-8 * due;
            assert!(
                -rounding <= early && early <= period + item_time + rounding,
                "{cap:?}: item {count} is {early} ns early"
            );
        }
    }
}

/// L/P grows to over a second, so the class's window would begin before the clock does.
#[test]
fn a_larger_item_size_just_after_the_clock_began_delays_no_release() {
    for other_classes in 0..20 {
        let mut link = Scheduler::new(link().max_size(1500));
        let ids: Vec<_> =
            (0..=other_classes).map(|_| link.add_class(Class::new().cap(rate(50_000))).unwrap()).collect();
        for _ in 0..10 {
            link.enqueue(Time::ZERO, ids[other_classes], 1500, (), no_drops);
        }
        let mut now = Time::ZERO;
        for _ in 0..4 {
            next(&mut link, &mut now).unwrap();
        }
        link.set_max_size(now, 60_000);
        // Four items take 120 ms at the cap.
        assert!(next(&mut link, &mut now).unwrap().start <= at(SECOND * 12 / 100), "class {other_classes}");
    }
}

/// The wheels have gone round many millions of times.
#[test]
fn a_caller_that_is_very_late_is_served_at_once_and_gains_nothing() {
    let mut link = Scheduler::new(link());
    let ids: Vec<_> = (0..2000).map(|_| link.add_class(Class::new().cap(rate(100))).unwrap()).collect();
    let mut now = Time::ZERO;
    for class in ids.repeat(30) {
        link.enqueue(now, class, 1500, (), no_drops);
    }
    while let Dequeue::Send(sent) = link.dequeue(now, no_drops) {
        now = sent.end;
    }
    now = at(EPOCH);
    let mut counts = vec![0; ids.len()];
    assert!(matches!(link.dequeue(now, no_drops), Dequeue::Send(_)));
    while now < at(EPOCH + 60 * SECOND) {
        counts[next(&mut link, &mut now).unwrap().class.index()] += 1;
    }
    let bound =
        Bounds::for_classes(link.link(), &[Class::new().cap(rate(100))]).unwrap().burst(0, 2000).unwrap();
    assert!(counts.iter().all(|&count| (4..=(6000 + bound) / 1500).contains(&count)), "{counts:?}");
}

/// Thousands come off their caps in each slot of a wheel, with items so small that many do in one item's time.
#[test]
fn a_crowd_of_capped_classes_with_small_items_is_released_in_time_and_not_before() {
    let mut scenario = Scenario::new(vec![Spec { cap: Some(300), ..Spec::new(1.0) }; 3000]).under(Wf2qMFast);
    scenario.classes.push(Spec::new(1.0));
    let busy: Vec<_> = (0..=3000).map(|class| (class, [64, 200, 1500][class % 3])).collect();
    let mut sent = scenario.run_busy(&busy, 400_000);
    sent.sort_by_key(|packet| packet.class);
    let bounds = scenario.bounds();
    for own in sent.chunk_by(|a, b| a.class == b.class).take(3000).step_by(7) {
        let class = own[0].class;
        assert!(lateness(&scenario, own, class) <= bounds.lateness(class).unwrap().as_nanos() as f64);
        assert!(burst(&scenario, own, class) <= bounds.burst(class, 3001).unwrap() as f64, "class {class}");
    }
}

#[test]
fn its_bounds_are_those_of_its_formulas() {
    let classes = vec![Spec::new(1.0), Spec::new(3.0).cap(0.5), Spec::new(1.0).cap(0.1).under(0)];
    let bounds = Scenario::new(classes).under(Wf2qMFast).bounds();
    let micros = |time: Option<Duration>| time.unwrap().as_micros();
    // L/C is 1.5 ms, and L/g is 6 ms for the parent, 3 for its sibling and 15 for its child.
    assert_eq!([1, 2].map(|class| micros(bounds.lateness(class))), [3000, 3000 + 4 * 6000]);
    assert_eq!([1, 2].map(|class| micros(bounds.fair_index(class))), [3000 + 2 * 3000, 27_000 + 2 * 15_000]);
    assert_eq!([1, 2].map(|class| bounds.burst(class, 2)), [Some(4 * 1500 + 2250), Some(8 * 1500 + 450)]);
    assert!((1e-10..1e-9).contains(&bounds.rounding(2)), "{}", bounds.rounding(2));

    // Beside a class that is a million times as heavy, near ties are worth 14 bytes.
    let bounds = Scenario::new(vec![Spec::new(1.05), Spec::new(1e6)]).under(Wf2qMFast).bounds();
    assert_eq!(micros(bounds.lateness(1)), 3014);
    assert!((1e-6..2e-6).contains(&bounds.rounding(1)), "{}", bounds.rounding(1));
}

#[test]
fn it_has_no_corrections_and_says_which_discipline_has() {
    let mut link = Scheduler::<()>::new(link());
    let class = link.add_class(Class::new()).unwrap();
    assert_eq!(link.correct(Time::ZERO, class, 1, 2), Err(ConfigError::Unsupported(Wf2qMFast)));
    assert!(!link.send_now(Time::ZERO, class, 1));
}
