//! Allocation: worked examples, the inputs that break the printed listings, and random cases.

use fairlink::allocation::{Algorithm, Claim, Incremental, Level, Limit, Tree};
use fairlink::{ConfigError, MAX_DEPTH, Weight};

use crate::measure::fair_shares;
use crate::scenario::{LINK, Random, Scenario, Spec, rate, weight};

/// The claims' rates by each algorithm, by `Level::find`, and by the incremental form.
fn every_way(capacity: u64, claims: &[Claim]) -> [Vec<f64>; 5] {
    let mut incremental = Incremental::new();
    for &claim in claims.iter() {
        incremental.join(claim);
    }
    let by = |algorithm| Level::find_by(algorithm, rate(capacity), claims);
    let levels = [
        by(Algorithm::Intuitive),
        by(Algorithm::MergeSort),
        by(Algorithm::Partition),
        Level::find(rate(capacity), claims),
        incremental.level(rate(capacity)),
    ];
    levels.map(|level| claims.iter().map(|&claim| level.rate(claim).as_per_second()).collect())
}

/// Checks that every way gives the expected rates. A class is `(weight, cap)`, with 0 for no cap. Every
/// rotation of the classes is tried, which also varies the pivots.
fn check(capacity: u64, classes: &[(u32, u64)], expected: &[f64]) {
    let mut claims: Vec<_> =
        classes.iter().map(|&(w, cap)| Claim::new(weight(w.into()), (cap > 0).then(|| rate(cap)))).collect();
    let mut expected = expected.to_vec();
    for _ in classes {
        assert_eq!(every_way(capacity, &claims), [(); 5].map(|()| expected.clone()));
        claims.rotate_left(1);
        expected.rotate_left(1);
    }
}

#[test]
fn the_example_of_section_2_1() {
    check(100, &[(1, 20), (1, 26), (1, 40), (1, 50)], &[20.0, 26.0, 27.0, 27.0]);
}

#[test]
fn a_class_can_saturate_on_what_others_leave() {
    check(5, &[(1, 1), (1, 3)], &[1.0, 3.0]);
}

#[test]
fn a_cap_equal_to_the_plain_share_has_no_saturation_index() {
    check(1, &[(1, 1)], &[1.0]);
}

#[test]
fn theorem_1_fails_for_a_class_that_the_first_scan_saturates() {
    check(4, &[(1, 4), (1, 1)], &[3.0, 1.0]);
}

#[test]
fn sorting_reaches_the_last_class() {
    check(9, &[(2, 1), (1, 3), (1, 4)], &[1.0, 3.0, 4.0]);
}

#[test]
fn partition_ends_on_an_empty_range() {
    check(1, &[(1, 2), (1, 1)], &[0.5, 0.5]);
    check(6, &[(1, 0), (2, 0)], &[2.0, 4.0]);
    assert_eq!(every_way(1, &[]), [const { Vec::new() }; 5]);
}

#[test]
fn partition_subtracts_each_class_once() {
    check(85, &[(2, 5), (2, 0), (2, 20), (1, 15), (2, 25)], &[5.0, 24.0, 20.0, 12.0, 24.0]);
    check(11, &[(1, 6), (1, 3), (1, 1), (1, 6)], &[3.5, 3.0, 1.0, 3.5]);
}

/// The printed partition would make 10¹¹ comparisons.
#[test]
fn half_a_million_equal_classes_are_no_trouble() {
    let claims = vec![Claim::new(Weight::ONE, rate(3)); 500_000];
    assert_eq!(Level::find_by(Algorithm::Partition, rate(1_000_000), &claims).rate(claims[0]), rate(2));
}

#[test]
fn all_ways_agree_with_bisection() {
    for seed in 0..1500 {
        let random = &mut Random::new(seed);
        let mut scenario = Scenario::random_tree(random, 40, 1);
        if seed % 2 == 0 {
            let tied = |random: &mut Random| {
                Spec::new(random.pick(&[1.0, 2.0])).cap(random.pick(&[0.02, 0.04, 0.1]))
            };
            scenario.classes.fill_with(|| tied(random));
        }
        let ways = every_way(LINK, &scenario.classes.iter().map(|spec| spec.claim()).collect::<Vec<_>>());
        assert!(ways.iter().all(|rates| *rates == ways[0]), "seed {seed}");
        let fair = fair_shares(&scenario, &scenario.leaves());
        assert!(
            ways[0].iter().zip(fair).all(|(rate, fair)| (rate / LINK as f64 - fair).abs() < 1e-9),
            "seed {seed}"
        );
    }
}

#[test]
fn the_incremental_form_follows_joins_and_leaves() {
    let random = &mut Random::new(1);
    let mut incremental = Incremental::new();
    let mut claims = Vec::new();
    for step in 0..6000 {
        let percent_joining = if step < 3000 { 55 } else { 45 };
        if claims.is_empty() || random.below(100) < percent_joining {
            let cap = (!random.one_in(8)).then(|| rate(100 * (1 + random.below(100))));
            claims.push(Claim::new(weight(random.pick(&[1.0, 2.0, 3.0])), cap));
            incremental.join(claims[claims.len() - 1]);
        } else {
            assert!(incremental.leave(claims.swap_remove(random.index(claims.len()))));
        }
        let actual = incremental.level(rate(LINK));
        let expected = Level::find(rate(LINK), &claims);
        assert!(claims.iter().all(|&claim| actual.rate(claim) == expected.rate(claim)), "step {step}");
    }
    assert!(!incremental.leave(Claim::new(weight(7.0), None)));
    assert!(!incremental.leave(Claim::new(weight(7.0), rate(1))));
}

/// An unbalanced tree would overflow the stack.
#[test]
fn the_incremental_form_takes_classes_in_order_of_saturation() {
    let mut incremental = Incremental::new();
    let claim = |cap| Claim::new(Weight::ONE, rate(cap));
    for cap in 1..=200_000 {
        incremental.join(claim(cap));
    }
    assert!((4..=200_000).all(|cap| incremental.leave(claim(cap))));
    assert_eq!(incremental.level(rate(5)).rate(claim(3)), rate(2));
}

#[test]
fn trees_agree_with_bisection() {
    for seed in 0..1000 {
        let random = &mut Random::new(seed);
        let scenario = Scenario::random_tree(random, 20, 5);
        let busy: Vec<usize> = scenario.leaves().into_iter().filter(|_| !random.one_in(3)).collect();
        let shares = scenario.tree().allocate(rate(LINK), |class| busy.contains(&class));
        for (share, fair) in shares.iter().zip(fair_shares(&scenario, &busy)) {
            let actual = share.map_or(0.0, |share| share.rate.as_per_second() / LINK as f64);
            assert!((actual - fair).abs() < 1e-9, "seed {seed}");
        }
    }
}

#[test]
fn a_tree_says_what_limits_each_class() {
    let one = Spec::new(1.0);
    let classes = vec![one.cap(0.2), one.under(0), one, one.cap(0.1).under(2), one, one];
    let shares = Scenario::new(classes).tree().allocate(rate(LINK), |class| class != 5);
    let limits: Vec<_> = shares.iter().map(|share| share.map(|share| share.limit)).collect();
    let busy = [Limit::Cap(0), Limit::Cap(0), Limit::Descendants, Limit::Cap(3), Limit::Link].map(Some);
    assert_eq!(limits, [&busy[..], &[None]].concat());
}

#[test]
fn a_tree_refuses_unknown_parents_and_great_depth() {
    let mut tree = Tree::new();
    let claim = Claim::new(Weight::ONE, None);
    assert_eq!(tree.add(Some(0), claim), Err(ConfigError::NoSuchClass));
    let mut deepest = None;
    for _ in 0..MAX_DEPTH {
        deepest = Some(tree.add(deepest, claim).unwrap());
    }
    assert_eq!(tree.add(deepest, claim), Err(ConfigError::TooDeep));
}
