//! A new policy for a pipeline in which packets wait.

use std::collections::HashMap;

use fairlink::Discipline;
use fairlink_policy::Policy;
use fairlink_policy::pipeline::Update;
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

use crate::link::{Link, MS, SECOND, policy};

#[test]
fn a_class_of_the_same_name_keeps_its_packets_and_takes_its_new_settings() {
    let mut link = Link::new(policy("{ name = 'a', max = '800kbit' }, { name = 'b' }"));
    link.offer("a", 0, 30_000);
    link.offer("b", 0, 30_000);
    assert_eq!(link.rates(["a", "b"]), [100, 900]);

    link.apply(policy(
        "{ name = 'c', min = '4Mbit', priority = 7 }, { name = 'b', parent = 'site', queue = 'fq-codel' },
         { name = 'a', parent = 'site', max = '1600kbit' }, { name = 'site' }",
    ));
    link.offer("c", 0, 5000);
    assert_eq!(link.rates(["a", "b", "c"]), [200, 300, 500]);
}

#[test]
fn a_removed_class_drains_on_its_old_settings() {
    let mut link = Link::new(policy("{ name = 'site', max = '800kbit' }, { name = 'a', parent = 'site' }"));
    link.offer("a", 0, 1500);
    link.apply(policy("{ name = 'site' }"));
    link.offer("site", 0, 30_000);
    assert_eq!([link.rates(["a", "site"]), link.rates(["a", "site"])], [[100, 900], [50, 950]]);
}

#[test]
fn hosts_keep_their_classes_and_take_the_new_cap() {
    let mut link = Link::new(policy("{ name = 'guests', per = 'src', max = '800kbit' }"));
    link.offer("guests", 0, 10_000);
    link.offer("guests", 1, 10_000);
    link.run(SECOND);
    assert_eq!(link.rates(["guests"]), [200]);
    link.apply(policy("{ name = 'x' }, { name = 'guests', per = 'src', max = '400kbit' }"));
    link.offer("guests", 0, 1);
    link.offer("guests", 1, 1);
    assert_eq!(link.rates(["guests"]), [100]);
}

#[test]
fn reloading_gives_no_fresh_burst() {
    let same = || policy("{ name = 'a', max = '800kbit', burst = '50kB' }");
    let mut link = Link::new(same());
    link.offer("a", 0, 5000);
    for _ in 0..1000 {
        link.apply(same());
        link.run(10 * MS);
    }
    let sent = link.sent.len();
    assert!((1050..=1053).contains(&sent), "{sent}");
}

#[test]
fn a_change_of_discipline_is_refused() {
    for discipline in [Discipline::Drr, Discipline::Wf2qMFast] {
        let old = policy("{ name = 'a', max = '800kbit' }");
        let new = under(discipline, policy("{ name = 'b' }, { name = 'a' }"));
        let refusal = Update::between(&old, &Link::new(old.clone()).layout, &new).err().unwrap();
        assert!(refusal.message.contains(discipline.name()), "{refusal:?}");
    }
}

const WITH_TREES: [Discipline; 2] = [Discipline::Wf2qMPlus, Discipline::Wf2qMFast];

fn under(discipline: Discipline, mut policy: Policy) -> Policy {
    policy.link.discipline = discipline;
    policy
}

/// 10,000 subscribers under 100 access points, under the class `top`, which has a cap.
fn provider(top: &str) -> String {
    let mut classes = format!("{{ name = '{top}', max = '4Mbit', burst = '50kB' }},");
    for point in 0..100 {
        classes += &format!("{{ name = 'ap{point}', parent = '{top}' }},");
        for leaf in 0..100 {
            classes += &format!("{{ name = '{point}.{leaf}', parent = 'ap{point}', max = '2Mbit' }},");
        }
    }
    classes
}

/// One step of every update is the switch to the new rules.
#[test]
fn only_what_differs_is_applied() {
    let mut link = Link::new(policy(&provider("top")));
    assert_eq!(link.apply(policy(&provider("top"))), 1);
    let one_cap = provider("top").replace("'7.7', parent = 'ap7', max = '2Mbit'", "'7.7', parent = 'ap7'");
    assert_eq!(link.apply(policy(&one_cap)), 2);
    assert_eq!(link.apply(policy(&format!("{{ name = 'first', parent = 'ap3' }}, {one_cap}"))), 2);
    assert_eq!(link.apply(policy(&one_cap)), 2);
}

#[test]
fn a_renamed_parent_is_the_same_class_and_keeps_its_debts() {
    let mut link = Link::new(policy(&provider("top")));
    for point in 0..10 {
        link.offer(&format!("{point}.0"), 0, 1000);
    }
    link.run(SECOND);
    assert_eq!(link.apply(policy(&provider("renamed").replace("'ap", "'point"))), 1);
    assert_eq!(link.run(SECOND).len(), 500);
}

#[test]
fn a_tree_moves_a_level_down_one_class_at_a_time() {
    let mut link = Link::new(policy(&provider("top")));
    link.offer("99.99", 0, 5000);
    let lower = provider("top").replacen("max =", "parent = 'above', max =", 1);
    let steps = link.apply_with(policy(&format!("{{ name = 'above', max = '800kbit' }}, {lower}")), |link| {
        link.run(MS / 100);
    });
    assert!(steps > 10_000, "{steps}");
    assert_eq!(link.rates(["99.99"]), [100]);
    link.assert_all_leave_in_order();
}

#[test]
fn hosts_are_changed_and_removed_one_at_a_time() {
    let guests =
        |keys: &str| policy(&format!("{{ name = 'guests', per = 'src', max_hosts = 4999, {keys} }}"));
    let mut link = Link::new(guests("max = '8bit', burst = 0"));
    for host in 0..5000 {
        link.offer("guests", host, 10);
    }
    assert!(link.apply(guests("max = '800kbit'")) > 5000);
    assert!(link.apply(policy("{ name = 'other' }")) > 5000);
    assert_eq!(link.run(51 * SECOND).len(), 50_000);
}

#[test]
fn a_chain_as_deep_as_the_limit_can_be_turned_upside_down() {
    let chain = |names: Vec<usize>| {
        let below =
            names.windows(2).map(|pair| format!(", {{ name = '{}', parent = '{}' }}", pair[1], pair[0]));
        policy(&format!("{{ name = '{}' }}{}", names[0], below.collect::<String>()))
    };
    let mut link = Link::new(chain((0..32).collect()));
    link.offer("31", 0, 10);
    link.apply(chain([99].into_iter().chain((0..30).rev()).chain([31]).collect()));
    link.offer("31", 0, 10);
    link.assert_all_leave_in_order();
}

fn random_policy(below: &mut impl FnMut(u64) -> u64) -> Policy {
    let mut names: Vec<u64> = (0..8).filter(|&name| name == 0 || below(4) > 0).collect();
    names.sort_by_cached_key(|_| below(100));
    let parents: Vec<_> = (0..names.len() as u64)
        .map(|at| (at > 0 && below(2) == 0).then(|| names[below(at) as usize]))
        .collect();
    let mut classes = String::new();
    for (name, parent) in names.iter().zip(&parents) {
        classes += &format!("{{ name = '{name}', weight = {}, priority = {}", 1 + below(99), 3 + below(2));
        if let Some(parent) = parent {
            classes += &format!(", parent = '{parent}'");
        }
        let mut optional =
            vec![", max = '3Mbit'", ", min = '1Mbit'", ", queue = 'fq-codel'", ", burst = 9000"];
        if !parents.contains(&Some(*name)) {
            optional.push(", per = 'dst', max_hosts = 2");
            optional.push([", regulate = '1Mbit'", ", regulate = '100kbit'"][below(2) as usize]);
        }
        classes.extend(optional.into_iter().filter(|_| below(3) == 0));
        classes += " },";
    }
    policy(&classes)
}

/// Offers a few packets to one leaf, and lets a little time pass.
fn random_traffic(link: &mut Link, below: &mut impl FnMut(u64) -> u64) {
    let leaves: Vec<_> = link.policy.classes.iter().filter(|class| class.is_leaf()).collect();
    let name = leaves[below(leaves.len() as u64) as usize].name.to_string();
    link.offer(&name, below(4).into(), below(8) as usize);
    link.run(below(3 * MS));
}

#[test]
fn no_series_of_policies_loses_or_reorders_a_packet() {
    for (discipline, seed) in WITH_TREES.into_iter().flat_map(|it| (0..300).map(move |seed| (it, seed))) {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut below = move |limit: u64| random.next_u64() % limit;
        let mut link = Link::new(under(discipline, random_policy(&mut below)));
        for _ in 0..20 {
            for _ in 0..5 {
                random_traffic(&mut link, &mut below);
            }
            link.apply_with(under(discipline, random_policy(&mut below)), |link| {
                if below(10) == 0 {
                    random_traffic(link, &mut below);
                }
            });
        }
        link.run(1000 * SECOND);
        assert_eq!(link.sent.len() as u64, link.offered, "{discipline}, seed {seed}");
        assert_eq!(link.pipeline.memory(), 0, "{discipline}, seed {seed}");
        let mut last = HashMap::new();
        for (class, packet) in link.sent {
            assert!(
                last.insert(class, packet.number) < Some(packet.number),
                "{discipline}, seed {seed}: {packet:?}"
            );
        }
    }
}

/// Without its heaviest class, a policy's weights would be scaled by a greater power of ten.
#[test]
fn removing_a_crowd_and_the_heaviest_class_costs_the_others_nothing() {
    const CROWD: usize = 10_000;
    let classes = |crowd: std::ops::Range<usize>, others: &str| {
        let names: String = crowd.map(|number| format!("{{ name = 'c{number}' }}, ")).collect();
        policy(&format!("{names}{{ name = 'heavy', weight = {CROWD} }}, {others}"))
    };
    let mut link = Link::new(classes(0..CROWD, "{ name = 'heaviest', weight = 10001 }"));
    for number in 0..CROWD {
        link.offer(&format!("c{number}"), 0, 1);
    }
    assert_eq!(link.run(CROWD as u64 / 2 * MS).len(), CROWD / 2);
    let steps = link.apply(classes(CROWD / 2..CROWD, ""));
    // A step for each class that goes, and one to switch. No weight changes.
    assert_eq!(steps, CROWD / 2 + 2);

    link.run(3 * CROWD as u64 / 10 * MS);
    link.offer("heavy", 0, 1);
    // Its packet takes 3 ms at the third of the link that it was guaranteed, and may be 2 ms late.
    assert!(link.run(5 * MS).iter().any(|(_, packet)| packet.class == "heavy"));
}

#[test]
fn weights_that_outgrow_their_scale_get_a_new_one() {
    for discipline in WITH_TREES {
        let weights = |a, b| {
            under(
                discipline,
                policy(&format!("{{ name = 'a', weight = {a} }}, {{ name = 'b', weight = {b} }}")),
            )
        };
        let mut link = Link::new(weights(1.0, 1.0));
        link.offer("a", 0, 30_000);
        link.offer("b", 0, 30_000);
        link.apply(weights(3000.0, 1000.0));
        assert_eq!(link.rates(["a", "b"]), [750, 250], "{discipline}");
        link.apply(weights(0.000_001, 0.000_004));
        assert_eq!(link.rates(["a", "b"]), [200, 800], "{discipline}");
    }
}
