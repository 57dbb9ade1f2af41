//! Reading settings back, and changing a burst.

use std::time::Duration;

use fairlink::{
    Buffer, Class, ConfigError, Discipline, FqCodel, Link, Priority, Rate, Scheduler, Setting, Time,
};

use crate::scenario::{LINK, SECOND, at, next_before, no_drops, rate, weight};

/// A class with no setting at its default, and a cap that no float holds.
fn unusual() -> Class {
    Class::new()
        .weight(weight(2.5))
        .cap(Rate::new(999_999_999_999_999, Duration::from_secs(3600)).unwrap())
        .burst(7000)
        .floor(rate(1234))
        .priority(Priority::new(2).unwrap())
        .buffer(Buffer::Time(Duration::from_millis(30)))
        .max_size(600)
        .quantum(900)
}

#[test]
fn a_class_reads_back_as_it_was_given_under_every_discipline() {
    for &discipline in Discipline::ALL {
        let mut link = Scheduler::<()>::new(Link::new(rate(LINK)).discipline(discipline));
        let id = link.add_class(unusual()).unwrap();
        assert_eq!(link.class(id), Some(unusual()), "{discipline}");

        link.remove_class(id).unwrap();
        for buffer in [Buffer::Unlimited, Buffer::Size(5), Buffer::Items(5)] {
            let reused = link.add_class(Class::new().buffer(buffer)).unwrap();
            assert_eq!(link.class(reused), Some(Class::new().buffer(buffer)), "{discipline}");
        }
        assert_eq!(link.class(id), None, "{discipline}");
    }
}

#[test]
fn a_class_reads_back_with_every_change() {
    let mut link = Scheduler::<()>::new(Link::new(rate(LINK)));
    let parent = link.add_class(Class::new()).unwrap();
    let id = link.add_class(Class::new().max_size(600).quantum(900)).unwrap();
    let changed = unusual().parent(parent).flow_queues(FqCodel::new().flows(8));
    link.update_class(Time::ZERO, id, &changed).unwrap();

    let class = link.class(id).unwrap();
    assert_eq!(class, changed);
    assert_eq!(class.get_parent(), Some(parent));
    assert_eq!(class.get_weight(), weight(2.5));
    assert_eq!(class.get_cap(), Rate::new(999_999_999_999_999, Duration::from_secs(3600)).ok());
    assert_eq!(class.get_burst(), Some(7000));
    assert_eq!(class.get_floor(), Some(rate(1234)));
    assert_eq!(class.get_priority().get(), 2);
    assert_eq!(class.get_flow_queues(), Some(FqCodel::new().flows(8)));
    assert_eq!(class.get_buffer(), Buffer::Time(Duration::from_millis(30)));
    assert_eq!(class.get_max_size(), Some(600));
    assert_eq!(class.get_quantum(), Some(900));
}

#[test]
fn the_link_reads_back_with_every_change() {
    let given = Link::new(rate(LINK)).discipline(Discipline::Pdrr).levels(16);
    let mut scheduler =
        Scheduler::<()>::new(given.catch_up(Duration::from_millis(2)).slack(Duration::from_millis(3)));
    scheduler.set_rate(Time::ZERO, rate(5));
    scheduler.set_max_size(Time::ZERO, 9000);
    scheduler.set_total_buffer(Buffer::Items(7));

    let link = scheduler.link();
    assert_eq!(link.get_rate(), rate(5));
    assert_eq!(link.get_discipline(), Discipline::Pdrr);
    assert_eq!(link.get_max_size(), 9000);
    assert_eq!(link.get_total_buffer(), Buffer::Items(7));
    assert_eq!(link.get_catch_up(), Duration::from_millis(2));
    assert_eq!(link.get_slack(), Duration::from_millis(3));
    assert_eq!(link.get_levels(), Some(16));
    assert!(link.ignored_settings().eq([Setting::Slack]));
    assert!(link.clone().discipline(Discipline::Wf2qMPlus).ignored_settings().eq([Setting::Levels]));
}

#[test]
fn each_discipline_names_the_settings_that_it_ignores() {
    let ignored = |class: Class, discipline| {
        class.ignored_settings(discipline).map(|setting| setting.to_string()).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(ignored(unusual(), Discipline::Wf2qMPlus), "quantum");
    assert_eq!(ignored(unusual().cap(None), Discipline::Wf2qMPlus), "burst quantum");
    assert_eq!(ignored(unusual(), Discipline::Wf2qM), "burst floor priority quantum");
    assert_eq!(ignored(unusual().quantum(None), Discipline::Drr), "cap burst floor priority");
    assert_eq!(ignored(unusual(), Discipline::Drr), "weight cap burst floor priority");
    assert_eq!(ignored(unusual(), Discipline::Fifo), "weight cap burst floor priority quantum");
    assert_eq!(ignored(Class::new(), Discipline::Fifo), "");
}

#[test]
fn a_new_burst_releases_a_waiting_class_at_once_and_only_once() {
    let mut link = Scheduler::new(Link::new(rate(LINK)).max_size(1));
    let class = link.add_class(Class::new().cap(rate(1))).unwrap();
    let mut now = Time::ZERO;
    for _ in 0..100 {
        link.enqueue(now, class, 1, (), no_drops);
    }
    let mut sent_with = |burst: Option<u64>, tenths: u64| {
        link.set_burst(now, class, burst).unwrap();
        std::iter::from_fn(|| next_before(&mut link, &mut now, at(tenths * SECOND / 10))).count()
    };
    assert_eq!(sent_with(None, 1), 2);
    assert_eq!(sent_with(Some(20), 2), 20);
    assert_eq!(sent_with(None, 3), 0);
    assert_eq!(sent_with(Some(20), 4), 0);
    assert_eq!(sent_with(Some(25), 5), 5);

    link.remove_class(class).unwrap();
    assert_eq!(link.set_burst(now, class, 1), Err(ConfigError::NoSuchClass));
}
