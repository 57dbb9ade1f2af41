//! What a full total buffer promises: whom it spares, that equals lose equally, and what it costs.

use std::hash::RandomState;
use std::ops::Range;
use std::time::Duration;

use fairlink::{Buffer, Class, ClassId, Discipline, Link, OnDemand, Priority, Scheduler, Time};

use crate::scenario::{
    BYTE, LINK, Random, Scenario, Spec, at, next, next_before, no_drops, rate, weight, with_trees,
};

/// The most items that a queue can hold and count as short.
const SHORT: usize = 8;

/// The size of an item in the tests with sources, and the time that it takes on the link.
const SIZE: u32 = 1500;
const SLOT: u64 = SIZE as u64 * BYTE;

fn with_total(items: u64, classes: Vec<Spec>) -> Scenario {
    Scenario { total_buffer: Buffer::Size(items * u64::from(SIZE)), ..Scenario::new(classes) }
}

impl Scenario {
    /// Offers a class this part of the link, in bursts of so many items, over this span of [`SLOT`]s.
    fn source(&mut self, class: usize, part: f64, burst: usize, slots: Range<u64>) {
        let gap = (burst as f64 * SLOT as f64 / part) as usize;
        for time in (slots.start * SLOT..slots.end * SLOT).step_by(gap) {
            self.offer(time, class, SIZE, burst);
        }
    }

    /// How many items each class loses.
    fn losses(&mut self) -> Vec<usize> {
        self.arrivals.sort_by_key(|arrival| arrival.time);
        let mut losses = vec![0; self.classes.len()];
        for arrival in &self.arrivals {
            losses[arrival.class] += 1;
        }
        for departure in self.run() {
            losses[departure.class] -= 1;
        }
        losses
    }
}

/// Checks that `quiet`, offered this part of the link in these bursts, loses nothing while each of the
/// `loud` classes is offered a whole link. It starts once they have filled the buffer and spent their caps' bursts.
#[track_caller]
fn assert_spared(classes: Vec<Spec>, quiet: usize, part: f64, burst: usize, loud: &[usize]) {
    let mut scenario = with_total(200, classes);
    for &class in loud {
        scenario.source(class, 1.0, 3, 0..3000);
    }
    scenario.source(quiet, part, burst, 1000..3000);
    let losses = scenario.losses();
    assert_eq!(losses[quiet], 0);
    assert!(losses.iter().sum::<usize>() > 500, "the buffer was not full: {losses:?}");
}

#[test]
fn a_class_of_the_first_priority_inside_its_cap_loses_nothing() {
    assert_spared(vec![Spec::new(1.0).priority(0).cap(0.5), Spec::new(100.0)], 0, 0.45, 40, &[1]);
}

#[test]
fn a_capped_first_priority_leaves_the_next_its_part_of_the_buffer() {
    let later = Spec::new(1.0).priority(7);
    assert_spared(vec![Spec::new(1000.0).priority(0).cap(0.5), later], 1, 0.45, 40, &[0]);

    // The caps that limit the first priority lie further down, on a crowd with short queues.
    let mut classes = vec![Spec::new(1000.0).priority(0), later];
    classes.extend([Spec::new(1.0).cap(0.005).under(0); 100]);
    assert_spared(classes, 1, 0.45, 40, &Vec::from_iter(2..102));
}

#[test]
fn a_floor_protects_a_class_of_the_last_priority() {
    let classes = vec![Spec::new(1000.0).priority(0), Spec::new(1.0).priority(7).floor(0.4)];
    assert_spared(classes, 1, 0.35, 30, &[0]);
}

#[test]
fn oversold_floors_protect_in_proportion() {
    let classes = vec![Spec::new(1000.0).floor(0.9), Spec::new(1000.0).floor(0.9), Spec::new(1.0).floor(0.9)];
    assert_spared(classes, 2, 0.3, 25, &[0, 1]);
}

#[test]
fn a_class_whose_share_is_less_than_an_item_may_send_short_bursts() {
    let classes =
        vec![Spec::new(1.0).floor(0.3), Spec::new(100.0), Spec::new(0.01).under(0), Spec::new(1.0).under(0)];
    assert_spared(classes, 2, 0.002, 4, &[1, 3]);
}

#[test]
fn a_crowd_with_an_item_each_pushes_out_only_its_own() {
    // The crowd has a parent, and the quiet class's share is a fifth of an item.
    let mut classes = vec![Spec::new(1.0), Spec::new(1.0).floor(0.002).priority(7)];
    classes.extend([Spec::new(1.0).under(0); 300]);
    assert_spared(classes, 1, 0.0015, 1, &Vec::from_iter(2..302));

    // The crowd are the quiet class's siblings, and it has as much weight as all of them.
    let mut classes = vec![Spec::new(300.0)];
    classes.extend([Spec::new(1.0); 300]);
    assert_spared(classes, 0, 0.45, 40, &Vec::from_iter(1..301));
}

#[test]
fn equal_classes_that_send_in_step_lose_equally() {
    let flat = vec![Spec::new(1.0); 300];
    let capped = vec![Spec::new(1.0).cap(0.004); 300];
    let mut sites = vec![Spec::new(1.0); 100];
    sites.extend((0..300).map(|leaf| Spec::new(1.0).under(leaf / 3)));
    let cases = [
        ("flat", &flat, Discipline::Wf2qMPlus),
        ("capped", &capped, Discipline::Wf2qMPlus),
        ("sites", &sites, Discipline::Wf2qMPlus),
        ("flat", &flat, Discipline::Drr),
        ("flat", &flat, Discipline::Scfq),
    ];
    for (name, classes, discipline) in cases {
        for room in [50, 200, 450] {
            let mut scenario = with_total(room, classes.clone()).under(discipline);
            let leaves = scenario.leaves();
            for &leaf in &leaves {
                scenario.source(leaf, 3.0 / 300.0, 1, 0..12_000);
            }
            let losses = scenario.losses();
            let least = leaves.iter().map(|&leaf| losses[leaf]).min().unwrap();
            let most = leaves.iter().map(|&leaf| losses[leaf]).max().unwrap();
            assert!(least > 60, "{name}, {discipline}, room for {room}: {least} of 120");
            // `scfq` itself serves equal tags in the order of the classes, so the first ones free their room sooner.
            let allowed = if discipline == Discipline::Scfq { 6 } else { 3 };
            assert!(most - least <= allowed, "{name}, {discipline}, room for {room}: {least} to {most}");
        }
    }
}

#[test]
fn a_new_rate_or_total_buffer_applies_to_what_already_waits() {
    for (first_rate, first_total) in [(1000 * LINK, 100), (LINK, 100_000)] {
        let mut scheduler =
            Scheduler::new(Link::new(rate(first_rate)).total_buffer(Buffer::Items(first_total)));
        let quiet = scheduler.add_class(Class::new().floor(rate(LINK / 10 * 9))).unwrap();
        let loud = scheduler.add_class(Class::new().weight(weight(1000.0))).unwrap();
        for (class, count) in [(quiet, 40), (loud, 60)] {
            for _ in 0..count {
                scheduler.enqueue(Time::ZERO, class, SIZE, (), no_drops);
            }
        }
        scheduler.set_rate(Time::ZERO, rate(LINK));
        scheduler.set_total_buffer(Buffer::Items(100));
        let mut losers = Vec::new();
        for _ in 0..50 {
            scheduler.enqueue(Time::ZERO, loud, SIZE, (), |dropped| losers.push(dropped.class));
        }
        assert_eq!(losers, [loud; 50]);
    }
}

#[test]
fn a_caller_can_push_out_the_longest_queue_while_the_buffer_has_room() {
    let mut classes = vec![Spec::new(0.001), Spec::new(1000.0)];
    classes.extend([Spec::new(1.0); 100]);
    let (mut scheduler, ids) = with_total(100_000, classes).build();
    for (class, &id) in ids.iter().enumerate() {
        for _ in 0..if class == 1 { 500 } else { 2 } {
            scheduler.enqueue(Time::ZERO, id, SIZE, (), no_drops);
        }
    }
    let victims: Vec<_> =
        std::iter::from_fn(|| scheduler.push_out(Time::ZERO)).map(|lost| lost.class).collect();
    assert_eq!(victims[..250], [ids[1]; 250]);
    assert_eq!(victims.len(), 702);
}

/// Ranking all hosts again for each packet would take 10¹⁰ steps.
#[test]
fn a_new_host_with_each_item_costs_no_more_in_a_large_crowd() {
    let link = Link::new(rate(LINK)).total_buffer(Buffer::Items(100_000));
    let mut scheduler = Scheduler::new(link);
    let guests = scheduler.add_class(Class::new()).unwrap();
    let voice = scheduler.add_class(Class::new().floor(rate(LINK / 10))).unwrap();
    let mut hosts = OnDemand::new(Class::new().parent(guests), 1_000_000, RandomState::new());
    let mut now = Time::ZERO;
    let mut lost = 0;
    for host in 0..300_000_u64 {
        let class = match host % 100 {
            0 => voice,
            _ => hosts.class_for(&mut scheduler, now, &host).unwrap(),
        };
        scheduler.enqueue(now, class, 100, (), |dropped| {
            assert_ne!(dropped.class, voice);
            lost += 1;
        });
        // A change of settings between packets must not cost a ranking of all hosts either.
        scheduler.set_weight(now, guests, weight(1.0 + (host % 2) as f64)).unwrap();
        next_before(&mut scheduler, &mut now, at(host * 10 * BYTE));
    }
    assert!(lost > 150_000, "{lost}");
}

/// Changes one class at random, in the scheduler and in the scenario. Leaves stay leaves.
fn change_a_class(
    random: &mut Random,
    scenario: &mut Scenario,
    scheduler: &mut Scheduler<()>,
    ids: &mut [ClassId],
    now: Time,
) {
    let class = random.index(ids.len());
    let old = scenario.classes[class];
    let mut parent = old.parent;
    if old.parent.is_none() || scenario.children(old.parent).count() > 1 {
        let inner = (0..class).filter(|&other| scenario.children(Some(other)).next().is_some());
        let parents: Vec<_> = inner.map(Some).chain([None]).collect();
        parent = random.pick(&parents);
    }
    let plain = random.spec(parent);
    let new = Spec { flow_queues: old.flow_queues, ..random.banded(plain) };
    let settings = new.class().parent(parent.map(|parent| ids[parent]));
    scenario.classes[class] = new;
    if scenario.children(Some(class)).next().is_none() && random.one_in(3) {
        scheduler.remove_class(ids[class]).unwrap();
        scheduler.purge(now, ids[class], drop);
        ids[class] = scheduler.add_class(settings).unwrap();
    } else if random.one_in(2) {
        scheduler.update_class(now, ids[class], &settings).unwrap();
    } else {
        // One setting alone, so that no other call can make up for it.
        let mut changed = old;
        let id = ids[class];
        match random.below(5) {
            0 => changed.weight = new.weight,
            1 => changed.cap = new.cap,
            2 => changed.floor = new.floor,
            3 => changed.priority = new.priority,
            _ => changed.parent = new.parent,
        }
        if changed.parent != old.parent {
            scheduler.set_parent(now, id, parent.map(|parent| ids[parent])).unwrap();
        } else if changed.cap != old.cap {
            scheduler.set_cap(now, id, changed.cap.map(rate)).unwrap();
        } else if changed.floor != old.floor {
            scheduler.set_floor(now, id, changed.floor.map(rate)).unwrap();
        } else if changed.priority != old.priority {
            scheduler.set_priority(now, id, Priority::new(changed.priority).unwrap()).unwrap();
        } else {
            scheduler.set_weight(now, id, weight(changed.weight)).unwrap();
        }
        scenario.classes[class] = changed;
    }
}

/// Fills a random tree's buffer while its classes change, and holds each item that is pushed out against
/// both promises. Returns how many were.
fn check_promises((discipline, seed): (Discipline, u64)) -> usize {
    let random = &mut Random::new(seed);
    let most = random.pick(&[4, 12, 40]);
    let mut scenario = Scenario::random_tree(random, most, 4);
    if !random.one_in(4) {
        scenario = scenario.banded(random);
    }
    if random.one_in(4) {
        scenario = scenario.with_flow_queues(random);
    }
    scenario.discipline = discipline;
    let items = random.pick(&[3, 20, 100, 300]);
    let counts_items = random.one_in(3);
    let capacity = if counts_items { items } else { items * 1500 };
    scenario.total_buffer = if counts_items {
        Buffer::Items(items)
    } else {
        random.pick(&[Buffer::Size(capacity), Buffer::Time(Duration::from_nanos(capacity * BYTE))])
    };
    let (mut scheduler, mut ids) = scenario.build();
    let leaves = scenario.leaves();
    let mut bounds = scenario.bounds();
    let mut now = Time::ZERO;
    let mut pushed_out = 0;
    for _ in 0..300 {
        if random.one_in(8) {
            change_a_class(random, &mut scenario, &mut scheduler, &mut ids, now);
            bounds = scenario.bounds();
        }
        for _ in 0..random.pick(&[0, 0, 1, 5]) {
            next(&mut scheduler, &mut now);
        }
        let leaf = random.pick(&leaves);
        for _ in 0..random.pick(&[1, 1, 2, 8, 30]) {
            let mut held: Vec<usize> = ids.iter().map(|&id| scheduler.waiting_items(id)).collect();
            let mut sizes: Vec<u64> = ids.iter().map(|&id| scheduler.waiting_size(id)).collect();
            let size = random.size(1500);
            held[leaf] += 1;
            sizes[leaf] += u64::from(size);
            scheduler.enqueue(now, ids[leaf], size, (), |lost| {
                let victim = ids.iter().position(|&id| id == lost.class).unwrap();
                let backlog = |class: usize| if counts_items { held[class] as u64 } else { sizes[class] };
                let guaranteed = bounds.guaranteed_rate(victim).map_or(0.0, |rate| rate.as_per_second());
                let protected = capacity as f64 / 2.0 * guaranteed / LINK as f64;
                assert!(
                    backlog(victim) as f64 > protected * 0.999_999,
                    "seed {seed}: class {victim} held {} of {protected}",
                    backlog(victim)
                );
                let in_short_queues: u64 =
                    (0..ids.len()).filter(|&class| held[class] <= SHORT).map(backlog).sum();
                assert!(
                    held[victim] > SHORT || 2 * in_short_queues > capacity,
                    "seed {seed}: class {victim} was short"
                );
                held[victim] -= 1;
                sizes[victim] -= u64::from(lost.size);
                pushed_out += 1;
            });
            let total = if counts_items { scheduler.len() as u64 } else { sizes.iter().sum() };
            assert!(total <= capacity, "seed {seed}: {total} of {capacity}");
        }
    }
    pushed_out
}

#[test]
fn no_leaf_inside_its_guarantee_is_pushed_out_of_a_random_tree() {
    let pushed_out: usize = with_trees(0..200).map(check_promises).sum();
    assert!(pushed_out > 400_000, "{pushed_out}");
}

#[test]
#[ignore = "part of the long search"]
fn search_for_a_leaf_that_is_pushed_out_inside_its_guarantee() {
    let pushed_out: usize = with_trees(200..10_000).map(check_promises).sum();
    println!("push-out: {pushed_out} items, none from a leaf inside its guarantee");
}
