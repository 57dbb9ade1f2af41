//! Classes that are made for keys.

use std::hash::RandomState;

use fairlink::{Class, Link, OnDemand, Scheduler, Time};

use crate::scenario::{LINK, Random, SECOND, at, drain, next_before, no_drops, rate};

fn hosts(template: Class, limit: usize) -> (Scheduler<u64>, OnDemand<u64, RandomState>) {
    (Scheduler::new(Link::new(rate(LINK)).max_size(1000)), OnDemand::new(template, limit, RandomState::new()))
}

fn offer(
    (scheduler, hosts): &mut (Scheduler<u64>, OnDemand<u64, RandomState>),
    now: Time,
    key: u64,
    count: usize,
) {
    let class = hosts.class_for(scheduler, now, &key).unwrap();
    (0..count).for_each(|_| scheduler.enqueue(now, class, 1000, key, no_drops));
}

/// How many items each of the first five keys sends in the next second.
fn one_second(scheduler: &mut Scheduler<u64>, now: &mut Time) -> [usize; 5] {
    let (limit, mut counts) = (at(now.as_nanos() + SECOND), [0; 5]);
    std::iter::from_fn(|| next_before(scheduler, now, limit))
        .for_each(|sent| counts[sent.item as usize] += 1);
    counts
}

#[test]
fn each_key_has_its_own_cap_and_those_past_the_limit_share_one() {
    let (mut link, mut now) = (hosts(Class::new().cap(rate(LINK / 10)), 3), Time::ZERO);
    (0..400).for_each(|_| (0..5).for_each(|key| offer(&mut link, now, key, 1)));
    one_second(&mut link.0, &mut now);
    assert_eq!(one_second(&mut link.0, &mut now), [100, 100, 100, 50, 50]);
    assert_eq!(
        (link.1.iter().len(), link.1.get(&3), link.0.waiting_items(link.1.overflow().unwrap()) > 0),
        (3, None, true)
    );

    link.1.update(&mut link.0, now, Class::new().cap(rate(LINK / 20)), 3).unwrap();
    one_second(&mut link.0, &mut now);
    assert_eq!(one_second(&mut link.0, &mut now), [50, 50, 50, 25, 25]);

    let waiting = link.0.len();
    link.1.remove_all(&mut link.0);
    assert_eq!((drain(&mut link.0, &mut now).len(), link.1.get(&0)), (waiting, None));
}

#[test]
fn a_class_is_forgotten_only_once_it_is_empty_and_has_paid_its_debt() {
    let (mut link, mut now) = (hosts(Class::new().cap(rate(1000)).burst(10_000), 10), Time::ZERO);
    offer(&mut link, now, 7, 10);
    let mut known_at = |link: &mut (Scheduler<u64>, OnDemand<u64, RandomState>), time| {
        while next_before(&mut link.0, &mut now, at(time)).is_some() {}
        link.1.forget_idle(&mut link.0, at(time));
        link.1.get(&7).is_some()
    };
    assert_eq!(
        [0, SECOND, 10 * SECOND - 1, 10 * SECOND].map(|time| known_at(&mut link, time)),
        [true, true, true, false]
    );
}

/// Strangers come all the time, so the one key's class is forgotten whenever it may be.
#[test]
fn a_key_gains_nothing_by_going_quiet() {
    let (mut link, mut now, mut own) =
        (hosts(Class::new().cap(rate(LINK / 100)).burst(5000), 50), Time::ZERO, 0);
    let (random, mut classes) = (&mut Random::new(1), std::collections::BTreeSet::new());
    for stranger in 1..20_000 {
        offer(&mut link, now, stranger, 0);
        if link.1.get(&0).is_none_or(|class| link.0.waiting_items(class) == 0) && random.one_in(50) {
            offer(&mut link, now, 0, 6);
            classes.insert(link.1.get(&0).unwrap());
        }
        let until = at(stranger * SECOND / 100);
        own += std::iter::from_fn(|| next_before(&mut link.0, &mut now, until)).count();
        now = until;
        assert!(link.1.iter().all(|(key, class)| link.1.get(key) == Some(class)));
    }
    assert!(classes.len() > 20 && own <= 2000 + 8, "{} classes, {own} items", classes.len());
}

#[test]
fn idle_classes_are_forgotten_though_no_new_key_comes() {
    let (mut link, mut now) = (hosts(Class::new(), 1000), Time::ZERO);
    (0..200).for_each(|key| offer(&mut link, now, key, 1));
    drain(&mut link.0, &mut now);
    let class = link.1.get(&7);
    offer(&mut link, at(60 * SECOND), 7, 1);
    assert_eq!((link.1.iter().len(), link.1.get(&7)), (1, class));
}

#[test]
fn a_newcomer_finds_the_few_idle_classes_among_many_busy_ones() {
    let mut link = hosts(Class::new(), 100);
    (0..100).for_each(|key| offer(&mut link, Time::ZERO, key, 1));
    link.0.purge(Time::ZERO, link.1.get(&50).unwrap(), drop);
    offer(&mut link, at(SECOND / 2000), 100, 1);
    assert_eq!((link.1.overflow(), link.1.get(&50)), (None, None));
}

#[test]
fn an_update_in_steps_reaches_every_class_while_keys_come_and_go() {
    let mut link = hosts(Class::new().cap(rate(1)).burst(0), 2000);
    // The even keys stay busy, behind their caps. The odd ones can be forgotten, which reorders the table.
    for key in 0..2001 {
        offer(&mut link, Time::ZERO, key, 0);
        offer(&mut link, Time::ZERO, key, if key % 2 == 0 { 10 } else { 0 });
    }
    link.1.set_template(Class::new(), 2000);
    let mut new_key = 10_000;
    while link.1.update_one(&mut link.0, Time::ZERO).unwrap() {
        new_key += 1;
        offer(&mut link, Time::ZERO, new_key, 0);
    }
    let (scheduler, hosts) = &mut link;
    let mut now = Time::ZERO;
    let end = at(SECOND * 10_010 * 1000 / LINK + SECOND);
    assert_eq!(std::iter::from_fn(|| next_before(scheduler, &mut now, end)).count(), 10_010);

    let classes: Vec<_> = hosts.iter().map(|(_, class)| class).collect();
    while hosts.remove_one(scheduler) {}
    assert!(classes.iter().all(|&class| scheduler.is_at_rest(now, class).is_none()));
    assert_eq!(hosts.get(&0), None);
}
