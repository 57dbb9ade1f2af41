//! Classes that are added, removed and changed while items wait.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use fairlink::{
    Buffer, Class, ClassId, ConfigError, Discipline, DropReason, FqCodel, Link, MAX_DEPTH, Scheduler, Time,
};

use crate::measure::{fair_shares, lateness_over_bound, shares};
use crate::scenario::{
    BYTE, Departure, LINK, Random, SECOND, Scenario, Spec, WITH_TREES, at, drain, next, next_before,
    no_drops, rate, weight, with_trees,
};

/// Any sequence of calls: whatever a class accepted comes out of it, once and in order.
#[test]
fn no_change_loses_or_reorders_an_item() {
    for (seed, &discipline) in
        (0..780).zip(Discipline::ALL.iter().chain(&WITH_TREES).chain(&WITH_TREES).cycle())
    {
        let random = &mut Random::new(seed);
        let mut scheduler = Scheduler::new(Link::new(rate(LINK)).discipline(discipline));
        let mut ids = vec![scheduler.add_class(Class::new()).unwrap()];
        let in_bands = !random.one_in(3);
        let mut waiting = BTreeMap::<ClassId, VecDeque<usize>>::new();
        let mut now = Time::ZERO;
        for step in 0..1500 {
            let class = random.pick(&ids[ids.len().saturating_sub(12)..]);
            let spec = random.spec(None);
            let parent = (!random.one_in(3)).then(|| random.pick(&ids[ids.len().saturating_sub(12)..]));
            // All are of one flow, so they keep their order in any of these.
            let lossless = FqCodel::new().target(Duration::MAX).flows(random.pick(&[1, 9]));
            let flow_queues = random.one_in(3).then_some(lossless);
            // Some of these are refused, which must change nothing.
            let banded = Spec { flow_queues, ..random.banded(spec) }.class().parent(parent);
            match random.below(34) {
                30 if in_bands => ids.extend(scheduler.add_class(banded)),
                31 | 32 if in_bands => _ = scheduler.update_class(now, class, &banded),
                33 if in_bands => _ = scheduler.set_floor(now, class, spec.cap.map(rate)),
                0 => ids.extend(scheduler.add_class(Class::new().parent(parent).cap(spec.cap.map(rate)))),
                1 => _ = scheduler.remove_class(class),
                2 => _ = scheduler.set_weight(now, class, weight(spec.weight)),
                3 => _ = scheduler.set_cap(now, class, spec.cap.map(rate)),
                4 => _ = scheduler.set_parent(now, class, parent),
                5 => _ = scheduler.correct(now, class, random.size(1500), random.size(1500)),
                6 => scheduler.set_rate(now, rate(LINK / 2 + random.below(LINK))),
                7 => scheduler.set_max_size(now, random.size(9000)),
                8 if random.one_in(4) => scheduler.purge(now, class, |lost| {
                    let queue = waiting.get_mut(&class).unwrap();
                    let at = queue.iter().position(|&item| item == lost.item).unwrap();
                    assert_eq!(lost.reason, DropReason::Cancelled, "seed {seed}");
                    if !in_bands {
                        assert_eq!(at + 1, queue.len(), "seed {seed}: not the newest item");
                    }
                    queue.remove(at);
                }),
                8..18 => {
                    let queue = waiting.entry(class).or_default();
                    queue.push_back(step);
                    scheduler.enqueue(now, class, random.size(1500), step, |lost| {
                        assert!(matches!(lost.reason, DropReason::NoSuchClass | DropReason::NotALeaf));
                        assert_eq!(queue.pop_back(), Some(lost.item));
                    });
                }
                _ => {
                    let limit = at(now.as_nanos() + 1 + random.below(2000 * BYTE));
                    if let Some(sent) = next_before(&mut scheduler, &mut now, limit) {
                        assert_eq!(
                            waiting.get_mut(&sent.class).unwrap().pop_front(),
                            Some(sent.item),
                            "seed {seed}"
                        );
                    }
                }
            }
        }
        while let Some(sent) = next(&mut scheduler, &mut now) {
            assert_eq!(waiting.get_mut(&sent.class).unwrap().pop_front(), Some(sent.item), "seed {seed}");
        }
        assert!(waiting.values().all(VecDeque::is_empty), "seed {seed}");
    }
}

/// Sends `count` items, putting each back, and calls `change` after each.
fn run_changing(
    scheduler: &mut Scheduler<()>,
    now: &mut Time,
    count: usize,
    mut change: impl FnMut(&mut Scheduler<()>, Time),
) -> Vec<Departure> {
    let departures = (0..count).map(|serial| {
        let sent = next(scheduler, now).unwrap();
        scheduler.enqueue(*now, sent.class, sent.size, (), no_drops);
        change(scheduler, *now);
        Departure::of(serial, &sent)
    });
    departures.collect()
}

fn all_busy(scenario: &Scenario) -> (Scheduler<()>, Vec<ClassId>) {
    let (mut scheduler, ids) = scenario.build();
    for leaf in scenario.leaves().repeat(2) {
        scheduler.enqueue(Time::ZERO, ids[leaf], 1500, (), no_drops);
    }
    (scheduler, ids)
}

#[test]
fn shares_follow_new_weights_caps_and_parents() {
    for (discipline, seed) in with_trees(0..60).chain((60..90).map(|seed| (Discipline::Wf2qM, seed))) {
        let random = &mut Random::new(seed);
        let depth = if discipline.supports_trees() { 4 } else { 1 };
        let mut scenario = Scenario::random_tree(random, 10, depth).under(discipline);
        let (mut scheduler, ids) = all_busy(&scenario);
        let leaves = scenario.leaves();
        let mut now = Time::ZERO;
        run_changing(&mut scheduler, &mut now, 300, |scheduler, now| {
            let class = random.index(ids.len());
            let parent =
                Some(random.index(ids.len())).filter(|parent| *parent < class && !leaves.contains(parent));
            let spec = random.spec(parent);
            scheduler.set_weight(now, ids[class], weight(spec.weight)).unwrap();
            scheduler.set_cap(now, ids[class], spec.cap.map(rate)).unwrap();
            scheduler.set_parent(now, ids[class], parent.map(|parent| ids[parent])).unwrap();
            scenario.classes[class] = spec;
        });
        let sent = run_changing(&mut scheduler, &mut now, 20_000, |_, _| ());
        let shares = shares(&scenario, &sent);
        let fair = fair_shares(&scenario, &leaves);
        let close = shares.iter().zip(&fair).all(|(share, fair)| (share - fair).abs() < 0.001);
        assert!(close, "{shares:.4?}, not {fair:.4?}, in {scenario:?}");
    }
}

#[test]
fn shares_follow_new_floors_and_priorities() {
    for (discipline, seed) in with_trees(0..90) {
        let random = &mut Random::new(seed);
        let mut scenario = Scenario::random_tree(random, 10, 4).under(discipline);
        let (mut scheduler, ids) = all_busy(&scenario);
        let leaves = scenario.leaves();
        let mut now = Time::ZERO;
        run_changing(&mut scheduler, &mut now, 300, |scheduler, now| {
            let class = random.index(ids.len());
            let parent =
                Some(random.index(ids.len())).filter(|parent| *parent < class && !leaves.contains(parent));
            let spec = random.spec(parent);
            let spec = Spec { burst: None, ..random.banded(spec) };
            scheduler.update_class(now, ids[class], &spec.class().parent(parent.map(|at| ids[at]))).unwrap();
            scheduler.set_rate(now, rate(random.pick(&[LINK / 100, LINK * 100])));
            scheduler.set_rate(now, rate(LINK));
            scenario.classes[class] = spec;
        });
        let sent = run_changing(&mut scheduler, &mut now, 20_000, |_, _| ());
        let shares = shares(&scenario, &sent);
        let fair = fair_shares(&scenario, &leaves);
        let close = shares.iter().zip(&fair).all(|(share, fair)| (share - fair).abs() < 0.003);
        assert!(close, "{shares:.4?}, not {fair:.4?}, in {scenario:?}");
    }
}

/// Beside a sibling of a higher priority, the class has only its floor.
#[test]
fn a_floor_or_a_burst_that_is_set_again_and_again_wins_nothing() {
    for discipline in WITH_TREES {
        let bursty = Spec { burst: Some(30_000), ..Spec::new(1.0).cap(0.1).priority(0) };
        let scenario = Scenario::new(vec![Spec::new(1.0).floor(0.1).priority(7), bursty, Spec::new(1.0)])
            .under(discipline);
        let (mut scheduler, ids) = all_busy(&scenario);
        let mut count = 0;
        let sent = run_changing(&mut scheduler, &mut { Time::ZERO }, 10_000, |scheduler, now| {
            count += 1;
            scheduler.set_floor(now, ids[0], rate(LINK / 20 * (1 + count % 2 * 2))).unwrap();
            scheduler.update_class(now, ids[1], &Spec { burst: None, ..bursty }.class()).unwrap();
            scheduler.update_class(now, ids[1], &bursty.class()).unwrap();
        });
        let count = |class| sent.iter().filter(|packet| packet.class == class).count();
        assert!((995..=1005).contains(&count(0)), "{discipline}: {}", count(0));
        assert!((1015..=1025).contains(&count(1)), "{discipline}: {}", count(1));
    }
}

/// Each item is charged a third of its cost at first.
#[test]
fn a_corrected_charge_counts_against_the_floor_that_it_went_on() {
    let scenario = Scenario::new(vec![Spec::new(1.0).floor(0.3).priority(7), Spec::new(1.0)]);
    let (mut scheduler, ids) = all_busy(&scenario);
    let mut now = Time::ZERO;
    let mut own = 0;
    while let Some(sent) = next_before(&mut scheduler, &mut now, at(15 * SECOND)) {
        scheduler.enqueue(now, sent.class, 1500, (), no_drops);
        if sent.class == ids[0] {
            own += 1;
            scheduler.correct(now, sent.class, 1500, 4500).unwrap();
        }
    }
    assert!((995..=1005).contains(&own), "{own}");
}

#[test]
fn setting_what_is_already_set_changes_nothing() {
    for (discipline, seed) in with_trees(0..100) {
        let random = &mut Random::new(seed);
        let scenario = Scenario::random_tree(random, 10, 3).under(discipline);
        let (mut scheduler, ids) = all_busy(&scenario);
        let sent = run_changing(&mut scheduler, &mut { Time::ZERO }, 1000, |scheduler, now| {
            let class = random.index(ids.len());
            let spec = scenario.classes[class];
            scheduler.set_weight(now, ids[class], weight(spec.weight)).unwrap();
            scheduler.set_cap(now, ids[class], spec.cap.map(rate)).unwrap();
            scheduler.set_parent(now, ids[class], spec.parent.map(|parent| ids[parent])).unwrap();
            scheduler.set_rate(now, rate(LINK));
        });
        assert_eq!(
            sent,
            run_changing(&mut all_busy(&scenario).0, &mut { Time::ZERO }, 1000, |_, _| ()),
            "seed {seed}"
        );
    }
}

/// The other classes change at random, but never come to weigh more than they did at first.
#[test]
fn a_class_keeps_its_delay_bound_while_its_siblings_change() {
    for (discipline, seed) in with_trees(0..200) {
        let random = &mut Random::new(seed);
        let scenario = Scenario::random_tree(random, 8, 1).under(discipline);
        let (mut scheduler, ids) = all_busy(&scenario);
        let mut sent = run_changing(&mut scheduler, &mut { Time::ZERO }, 1000, |scheduler, now| {
            let class = 1 + random.index(ids.len() - 1);
            let lighter = scenario.classes[class].weight * random.magnitude(0.01, 1.0);
            let least_in_range = scenario.link().widest_ratio().map_or(0.0, |ratio| 10_000.0 / ratio as f64);
            scheduler.set_weight(now, ids[class], weight(lighter.max(least_in_range))).unwrap();
            scheduler.set_cap(now, ids[class], random.spec(None).cap.map(rate)).unwrap();
        });
        sent.retain(|packet| packet.class == 0);
        assert!(lateness_over_bound(&scenario, &sent) <= 1.0, "{discipline}, seed {seed}");
    }
}

/// A cap that changes at random, after every item: the class sends no more than the cap's integral allows.
#[test]
fn a_changing_cap_gives_no_fresh_burst() {
    for (discipline, seed) in with_trees(0..50).chain((50..100).map(|seed| (Discipline::Wf2qM, seed))) {
        let random = &mut Random::new(seed);
        let scenario =
            Scenario::new(vec![Spec::new(1.0).cap(0.1), Spec::new(1.0).cap(0.3)]).under(discipline);
        let (mut scheduler, ids) = all_busy(&scenario);
        let mut cap = LINK / 10;
        let mut allowed = 0.0;
        let mut last = Time::ZERO;
        let sent = run_changing(&mut scheduler, &mut { Time::ZERO }, 2000, |scheduler, now| {
            allowed += cap as f64 * now.since(last).as_secs_f64();
            cap = random.magnitude(2e3, 3e5) as u64;
            last = now;
            scheduler.set_cap(now, ids[0], rate(cap)).unwrap();
        });
        let bytes = 1500.0 * sent.iter().filter(|packet| packet.class == 0).count() as f64;
        assert!((bytes - allowed).abs() <= 4.0 * 1500.0, "seed {seed}: {bytes} against {allowed}");
    }
}

#[test]
fn a_cap_switched_between_10_and_11_a_second_passes_at_most_110_and_a_burst() {
    let mut scheduler = Scheduler::new(Link::new(rate(1000)).max_size(1));
    let class = scheduler.add_class(Class::new()).unwrap();
    let mut now = Time::ZERO;
    let mut sent = 0;
    for _ in 0..500 {
        scheduler.enqueue(now, class, 1, (), no_drops);
    }
    for tenth in 1..=100 {
        scheduler.set_cap(now, class, rate(10 + tenth % 2)).unwrap();
        sent += std::iter::from_fn(|| next_before(&mut scheduler, &mut now, at(tenth * SECOND / 10))).count();
    }
    assert!((105..=108).contains(&sent), "{sent}");
}

#[test]
fn moving_a_class_to_and_fro_wins_it_nothing() {
    for discipline in WITH_TREES {
        let one = Spec::new(1.0);
        let scenario = Scenario::new(vec![one, one.under(0), one, one.under(2), Spec::new(0.01).under(0)])
            .under(discipline);
        let (mut scheduler, ids) = all_busy(&scenario);
        let sent = run_changing(&mut scheduler, &mut { Time::ZERO }, 10_000, |scheduler, now| {
            scheduler.set_parent(now, ids[4], ids[2]).unwrap();
            scheduler.set_parent(now, ids[4], ids[0]).unwrap();
        });
        assert!((49..=51).contains(&sent.iter().filter(|packet| packet.class == 4).count()), "{discipline}");
    }
}

#[test]
fn a_removed_class_drains_under_its_cap_and_its_id_goes_stale() {
    let scenario = Scenario::new(vec![Spec::new(1.0).cap(0.1), Spec::new(1.0).under(0)]);
    let (mut scheduler, ids) = scenario.build();
    let mut now = Time::ZERO;
    let mut reasons = Vec::new();
    for item in 0..102 {
        scheduler.enqueue(now, ids[1], 1500, item, no_drops);
    }
    scheduler.enqueue(now, ids[0], 1500, 0, |lost| reasons.push(lost.reason));
    assert_eq!(scheduler.remove_class(ids[0]), Err(ConfigError::HasChildren));
    scheduler.remove_class(ids[1]).unwrap();
    scheduler.remove_class(ids[0]).unwrap();
    scheduler.enqueue(now, ids[1], 1500, 0, |lost| reasons.push(lost.reason));
    assert_eq!(drain(&mut scheduler, &mut now), (0..102).collect::<Vec<_>>());
    assert!(now > at(1_490_000_000), "{now:?}");

    let reused = [(); 2].map(|()| scheduler.add_class(Class::new()).unwrap());
    for new in reused {
        assert!(new.index() < 2, "{new:?} has a new index");
        assert!(!ids.contains(&new), "{new:?} is an old id");
    }
    scheduler.enqueue(now, ids[1], 1500, 0, |lost| reasons.push(lost.reason));
    assert_eq!(reasons, [DropReason::NotALeaf, DropReason::NoSuchClass, DropReason::NoSuchClass]);
    assert_eq!(scheduler.set_buffer(ids[0], Buffer::Unlimited), Err(ConfigError::NoSuchClass));
}

#[test]
fn a_removed_class_can_be_purged_of_what_it_would_take_long_to_send() {
    let (mut scheduler, ids) = Scenario::new(vec![Spec::new(1.0).cap(0.001)]).build();
    let mut drops = Vec::new();
    for item in 0..3 {
        scheduler.enqueue(Time::ZERO, ids[0], 1500, item, no_drops);
    }
    scheduler.remove_class(ids[0]).unwrap();
    scheduler.purge(Time::ZERO, ids[0], |lost| drops.push(lost.item));
    assert_eq!(
        (drops, scheduler.len(), scheduler.add_class(Class::new()).unwrap().index()),
        (vec![2, 1, 0], 0, 0)
    );
}

#[test]
fn a_lifted_cap_and_a_faster_link_take_effect_at_once() {
    for discipline in WITH_TREES {
        let (mut scheduler, ids) = Scenario::new(vec![Spec::new(1.0).cap(0.001)]).under(discipline).build();
        let mut now = Time::ZERO;
        for _ in 0..9 {
            scheduler.enqueue(now, ids[0], 1500, (), no_drops);
        }
        while next_before(&mut scheduler, &mut now, at(SECOND)).is_some() {}
        scheduler.set_cap(now, ids[0], None).unwrap();
        assert_eq!(next(&mut scheduler, &mut now).unwrap().start, at(SECOND));
        scheduler.set_rate(at(SECOND + 500 * BYTE), rate(2 * LINK));
        let sent = next(&mut scheduler, &mut now).unwrap();
        assert_eq!((sent.start, sent.end), (at(SECOND + 1000 * BYTE), at(SECOND + 1750 * BYTE)));
    }
}

#[test]
fn impossible_trees_are_refused() {
    let mut scheduler = Scheduler::new(Link::new(rate(LINK)));
    let mut chain: Vec<ClassId> = Vec::new();
    for _ in 0..MAX_DEPTH {
        chain.push(scheduler.add_class(Class::new().parent(chain.last().copied())).unwrap());
    }
    let other = scheduler.add_class(Class::new()).unwrap();
    assert_eq!(scheduler.add_class(Class::new().parent(chain[MAX_DEPTH - 1])), Err(ConfigError::TooDeep));
    assert_eq!(scheduler.set_parent(Time::ZERO, chain[0], other), Err(ConfigError::TooDeep));
    assert_eq!(scheduler.set_parent(Time::ZERO, chain[0], chain[5]), Err(ConfigError::Cycle));
    scheduler.enqueue(Time::ZERO, other, 100, (), no_drops);
    assert_eq!(scheduler.add_class(Class::new().parent(other)), Err(ConfigError::ParentHasItems));

    let (mut flat, ids) = Scenario::new(vec![Spec::new(1.0)]).under(Discipline::Wf2q).build::<()>();
    assert_eq!(flat.add_class(Class::new().parent(ids[0])), Err(ConfigError::Unsupported(Discipline::Wf2q)));
}
