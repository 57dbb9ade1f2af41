//! What it costs a class when its siblings are removed, moved, replaced or reweighed.
//!
//! Random search misses these: they take a crowd, of which half have just been served.

use fairlink::{Class, ClassId, Discipline, Link, Priority, Scheduler, Time};

use crate::scenario::{BYTE, LINK, Spec, WITH_TREES, at, next, next_before, no_drops, rate, weight};

const SIZE: u32 = 1000;
const PACKET_TIME: u64 = SIZE as u64 * BYTE;

/// A crowd that has had a packet each, of which half have been sent, and an idle class that weighs as much as all of them.
struct HalfServed {
    link: Scheduler<()>,
    now: Time,
    heavy: ClassId,
    served: Vec<ClassId>,
    waiting: Vec<ClassId>,
}

impl HalfServed {
    /// `class` makes a class that has this part of the link.
    fn new(discipline: Discipline, crowd: usize, class: impl Fn(f64) -> Class) -> Self {
        let mut link = Scheduler::new(Link::new(rate(LINK)).discipline(discipline).max_size(SIZE));
        let heavy = link.add_class(class(0.5)).unwrap();
        let mut served: Vec<_> =
            (0..crowd).map(|_| link.add_class(class(0.5 / crowd as f64)).unwrap()).collect();
        let mut now = Time::ZERO;
        for &class in &served {
            link.enqueue(now, class, SIZE, (), no_drops);
        }
        let waiting = served.split_off(crowd / 2);
        for &class in &served {
            assert_eq!(next(&mut link, &mut now).unwrap().class, class);
        }
        Self { link, now, heavy, served, waiting }
    }

    fn by_weight(discipline: Discipline, crowd: usize) -> Self {
        Self::new(discipline, crowd, |part| Spec::new(part * 2.0 * crowd as f64).class())
    }

    /// Keeps the heavy class busy from when `part` of the crowd has been served. Returns its worst lateness against
    /// half of the link, in L/C.
    fn heavy_lateness(mut self, part: f64) -> f64 {
        let crowd = 2 * self.served.len();
        let arrival = (part * crowd as f64) as u64 * PACKET_TIME;
        while next_before(&mut self.link, &mut self.now, at(arrival)).is_some() {}
        self.now = at(arrival);
        for _ in 0..2 * crowd {
            self.link.enqueue(self.now, self.heavy, SIZE, (), no_drops);
        }
        let mut clock = arrival;
        let mut worst = f64::MIN;
        while let Some(sent) = next(&mut self.link, &mut self.now) {
            if sent.class == self.heavy {
                clock += 2 * PACKET_TIME;
                worst = worst.max((sent.end.as_nanos() as f64 - clock as f64) / PACKET_TIME as f64);
            }
        }
        worst
    }
}

/// Applies `change` to each class that has been served, and holds the heavy class to its bound whenever it comes.
#[track_caller]
fn assert_costs_nothing(
    start: fn(Discipline, usize) -> HalfServed,
    change: impl Fn(&mut Scheduler<()>, Time, ClassId),
) {
    for (discipline, crowd) in WITH_TREES.into_iter().flat_map(|it| [(it, 100), (it, 10_000)]) {
        for part in [0.5, 0.6, 0.8, 0.95] {
            let mut run = start(discipline, crowd);
            for &class in &run.served {
                change(&mut run.link, run.now, class);
            }
            let late = run.heavy_lateness(part);
            assert!(late <= 2.0, "{discipline}: {late} L/C late at {part} of {crowd}");
        }
    }
}

#[test]
fn removing_classes_that_are_ahead_costs_the_others_nothing() {
    assert_costs_nothing(HalfServed::by_weight, |link, _, class| link.remove_class(class).unwrap());
}

#[test]
fn making_them_lighter_costs_the_others_nothing() {
    assert_costs_nothing(HalfServed::by_weight, |link, now, class| {
        link.set_weight(now, class, weight(0.001)).unwrap()
    });
}

#[test]
fn moving_them_to_a_later_band_costs_the_others_nothing() {
    let last = Priority::new(7).unwrap();
    assert_costs_nothing(HalfServed::by_weight, |link, now, class| {
        link.set_priority(now, class, last).unwrap()
    });
}

#[test]
fn removing_classes_with_floors_or_just_their_floors_costs_the_others_nothing() {
    let with_floors =
        |discipline, crowd| HalfServed::new(discipline, crowd, |part| Spec::new(1.0).floor(part).class());
    assert_costs_nothing(with_floors, |link, _, class| link.remove_class(class).unwrap());
    assert_costs_nothing(with_floors, |link, now, class| link.set_floor(now, class, None).unwrap());
}

/// No scheduler could keep every bound here. The served half have had their packets early, the waiting half are still
/// owed theirs, and the newcomer claims at once the share with which those would have been paid.
#[test]
fn weight_that_is_handed_on_at_once_costs_what_its_givers_were_ahead_and_no_more() {
    const CROWD: usize = 10_000;
    for (discipline, is_removal) in WITH_TREES.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let mut link = Scheduler::new(Link::new(rate(LINK)).discipline(discipline).max_size(SIZE));
        let mut now = Time::ZERO;
        let add = |link: &mut Scheduler<()>, now, weight: usize, packets| {
            let class = link.add_class(Spec::new(weight as f64).class()).unwrap();
            for _ in 0..packets {
                link.enqueue(now, class, SIZE, (), no_drops);
            }
            class
        };
        let heavy = add(&mut link, now, CROWD, 2 * CROWD);
        let crowd: Vec<_> = (0..CROWD).map(|_| add(&mut link, now, 1, 1)).collect();
        let mut clock = 0;
        let mut worst = 0;
        for count in 1..=3 * CROWD {
            let sent = next(&mut link, &mut now).unwrap();
            if sent.class == heavy {
                clock += 2 * PACKET_TIME;
                worst = worst.max(sent.end.as_nanos().saturating_sub(clock) / PACKET_TIME);
            }
            if count == CROWD {
                for &served in &crowd[..CROWD / 2] {
                    assert_eq!(link.waiting_items(served), 0);
                    if is_removal {
                        link.remove_class(served).unwrap();
                    } else {
                        link.set_weight(now, served, weight(0.001)).unwrap();
                    }
                }
                add(&mut link, now, CROWD / 2, CROWD);
            }
        }
        // Each of the 5,000 was half a packet ahead.
        assert!((2400..=2502).contains(&worst), "{discipline}: {worst}");
    }
}

/// Were they to keep all the credit that they had gained by waiting, they would fall due together.
#[test]
fn making_waiting_classes_heavier_costs_the_others_only_their_shares() {
    for discipline in WITH_TREES {
        for part in [0.5, 0.6, 0.8, 0.95] {
            let mut run = HalfServed::by_weight(discipline, 10_000);
            // The idle class has weighed this much too, so its half of the link stays a half.
            run.link.set_weight(run.now, run.heavy, weight(505_000.0)).unwrap();
            for &class in &run.waiting {
                run.link.set_weight(run.now, class, weight(100.0)).unwrap();
            }
            let late = run.heavy_lateness(part);
            assert!(late <= 2.0, "{discipline}: {late} L/C late at {part}");
        }
    }
}

/// If each removed class counted in W until it was at rest, the steady class would get only half of the link.
#[test]
fn classes_that_are_replaced_for_ever_do_not_slow_a_steady_one() {
    for discipline in WITH_TREES {
        let mut link = Scheduler::new(Link::new(rate(LINK)).discipline(discipline).max_size(SIZE));
        let steady = link.add_class(Spec::new(99.0).class()).unwrap();
        let mut now = Time::ZERO;
        let add_visitor = |link: &mut Scheduler<()>, now| {
            let class = link.add_class(Class::new()).unwrap();
            link.enqueue(now, class, SIZE, (), no_drops);
            class
        };
        add_visitor(&mut link, now);
        for _ in 0..2 {
            link.enqueue(now, steady, SIZE, (), no_drops);
        }
        let mut clock = 0.0;
        let mut visitors = 0;
        for _ in 0..100_000 {
            let sent = next(&mut link, &mut now).unwrap();
            if sent.class == steady {
                link.enqueue(now, steady, SIZE, (), no_drops);
                clock += PACKET_TIME as f64 / 0.99;
                assert!(
                    sent.end.as_nanos() as f64 <= clock + 2.0 * PACKET_TIME as f64,
                    "{discipline}, after {visitors} visitors"
                );
            } else {
                link.remove_class(sent.class).unwrap();
                assert_eq!(add_visitor(&mut link, now).index(), 1);
                visitors += 1;
            }
        }
        assert!(visitors >= 990, "{discipline}: {visitors}");
    }
}
