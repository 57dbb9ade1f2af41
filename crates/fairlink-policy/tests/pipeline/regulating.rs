//! Regulators across reloads and stops, the limit on memory, and the causes of drops.

use fairlink::Time;
use fairlink_policy::pipeline::DropCause;

use crate::link::{Link, MS, SECOND, policy, policy_with};

/// The regulator holds 100 packets, and the scheduler behind it far fewer.
const SMALL_BUFFERS: [(&str, &str); 2] = [
    ("total_buffer = '5 packets'", "{ name = 'a', regulate = '800kbit', buffer = '100 packets' }"),
    ("buffer = '1s'", "{ name = 'a', regulate = '800kbit' }, { name = 'heavy', weight = 200 }"),
];

fn link_with_a_full_regulator(link_keys: &str, classes: &str) -> Link {
    let mut link = Link::new(policy_with(link_keys, classes));
    link.offer("a", 0, 100);
    link.run(50 * MS);
    assert_eq!(link.pipeline.waiting(), 95);
    link
}

#[test]
fn a_reload_of_the_same_file_leaves_a_regulator_at_its_pace() {
    for (link_keys, classes) in SMALL_BUFFERS {
        let mut link = link_with_a_full_regulator(link_keys, classes);
        link.apply(policy_with(link_keys, classes));
        assert_eq!(link.run(500 * MS).len(), 50);
        link.assert_all_leave_in_order();
    }
}

#[test]
fn what_a_regulator_holds_outlasts_its_removal_and_that_of_its_class() {
    for (link_keys, classes) in SMALL_BUFFERS {
        for (from, to) in
            [(", regulate = '800kbit'", ""), ("'a'", "'renamed'"), ("regulate", "per = 'src', max")]
        {
            let mut link = link_with_a_full_regulator(link_keys, classes);
            link.apply_with(policy_with(link_keys, &classes.replace(from, to)), |link| _ = link.run(MS / 2));
            link.assert_all_leave_in_order();
        }
    }
}

#[test]
fn no_arrival_overtakes_what_a_removed_regulator_held() {
    let mut link = Link::new(policy("{ name = 'a', regulate = '8kbit' }"));
    link.offer("a", 0, 100);
    let mut steps = 0;
    link.apply_with(policy("{ name = 'a' }"), |link| {
        steps += 1;
        link.offer("a", 0, steps % 2);
        link.run(MS);
    });
    link.assert_all_leave_in_order();
}

#[test]
fn held_packets_take_a_regulators_new_rate() {
    let mut link = Link::new(policy("{ name = 'a', regulate = '8bit' }"));
    link.offer("a", 0, 5000);
    link.run(SECOND);
    link.apply(policy("{ name = 'a', regulate = '2400kbit' }"));
    assert_eq!(link.rates(["a"]), [300]);
    link.apply(policy("{ name = 'a', regulate = '80kbit' }"));
    assert_eq!(link.rates(["a"]), [10]);
    link.assert_all_leave_in_order();
}

#[test]
fn draining_gives_all_that_a_regulator_holds_in_order() {
    for (link_keys, classes) in SMALL_BUFFERS {
        let link = link_with_a_full_regulator(link_keys, classes);
        let mut numbers = Vec::new();
        link.pipeline.drain(Time::from_nanos(50 * MS), |packet| numbers.push(packet.number));
        assert_eq!(numbers, Vec::from_iter(6..=100));
    }
}

#[test]
fn the_class_that_fills_the_memory_loses_its_own_packets() {
    for hog in ["regulate = '8bit'", "max = '8bit'"] {
        for other in ["regulate = '4Mbit'", "max = '4Mbit'"] {
            let classes = format!("{{ name = 'hog', {hog} }}, {{ name = 'other', {other} }}");
            let mut link = Link::new(policy_with("buffer = 'unlimited', total_buffer = '1GB'", &classes));
            link.pipeline.set_memory_limit(1_000_000);
            link.offer("hog", 0, 5000);
            link.offer("other", 0, 200);
            assert_eq!(link.pipeline.memory(), 1_000_000);
            assert_eq!(link.dropped("hog", DropCause::Memory), 4200, "{classes}");
            assert_eq!(link.rates(["other"]), [20], "{classes}");
        }
    }
}

#[test]
fn thousands_of_stuck_regulators_leave_room_for_one_more() {
    let classes: String = (0..2000).map(|n| format!("{{ name = '{n}', regulate = '8bit' }},")).collect();
    let mut link = Link::new(policy(&(classes + "{ name = 'late', regulate = '800kbit' }")));
    link.pipeline.set_memory_limit(40_000_000);
    for class in 0..2000 {
        link.offer(&class.to_string(), 0, 100);
    }
    link.offer("late", 0, 10);
    assert_eq!(link.dropped("late", DropCause::Memory), 0);
    assert_eq!(link.pipeline.memory(), 40_000_000);
}

#[test]
fn each_drop_has_its_cause() {
    let cases = [
        ("police = { rate = '8bit', burst = '10kB' }", "", DropCause::Policer, 90),
        ("buffer = '30 packets'", "", DropCause::ClassFull, 70),
        ("regulate = '800kbit', buffer = '39 packets'", "", DropCause::ClassFull, 60),
        ("weight = 1", "total_buffer = '50 packets'", DropCause::PushOut, 50),
    ];
    for (keys, link_keys, cause, expected) in cases {
        let mut link = Link::new(policy_with(link_keys, &format!("{{ name = 'a', {keys} }}")));
        link.offer("a", 0, 100);
        assert_eq!(link.run(SECOND).len(), 100 - expected, "{keys}");
        assert_eq!(link.dropped("a", cause), expected, "{keys}");
    }

    let mut link = Link::new(policy("{ name = 'a', queue = 'fq-codel', codel.target = '5ms' }"));
    link.offer("a", 0, 1000);
    let sent = link.run(SECOND).len();
    assert!(sent < 1000);
    assert_eq!(link.dropped("a", DropCause::Codel), 1000 - sent);
}
