//! A class that falls short of its share is named beforehand, with a `burst` that cures it.

use fairlink_policy::{AtRisk, classes_at_risk};

use crate::inputs::{Class, Input, X, behind_bursts, few_classes};

fn at_risk(input: &Input) -> Vec<Option<AtRisk>> {
    let (policy, compiled) = input.compile();
    classes_at_risk(&policy, &compiled)
}

/// The input with every cure applied. No class may then be at risk.
#[track_caller]
fn cured(input: &Input) -> Input {
    let mut cured = input.clone();
    for (class, risk) in cured.classes.iter_mut().zip(at_risk(input)) {
        class.burst = risk.map(|risk| risk.burst).or(class.burst);
    }
    assert!(at_risk(&cured).iter().all(Option::is_none), "{:?}", cured.classes);
    cured
}

/// The capped classes that the audit finds short of their shares.
#[track_caller]
fn short(input: &Input) -> Vec<usize> {
    let findings = input.run().findings;
    let is_short = |&class: &usize| findings.classes[class].share.is_some_and(|share| share.is_short);
    (0..input.classes.len()).filter(|&class| input.classes[class].cap.is_some()).filter(is_short).collect()
}

/// These are the inputs of `docs/guarantees.md`.
#[test]
fn the_smallest_inputs_that_fall_short_are_named_and_cured() {
    let capped = |cap| Class::new(100.0).cap(cap);
    let four = vec![capped(0.0188), capped(0.0005), Class::new(100_000.0).cap(0.98), Class::new(1.0)];
    let five =
        vec![capped(0.046), capped(0.002), capped(0.001), Class::new(10_000.0).cap(0.95), Class::new(1.0)];
    for (classes, lacking, burst) in [(four, 0.013..0.018, 5000), (five, 0.012..0.017, 6000)] {
        let input = Input { classes, seconds: 1000.0 };
        let shortfall = input.shortfalls()[X];
        assert!(lacking.contains(&shortfall), "{shortfall}");
        assert_eq!(at_risk(&input)[X].unwrap().burst, burst);
        assert!(cured(&input).shortfalls()[X] < 0.0005);
    }
}

#[test]
fn a_class_behind_the_bursts_of_a_higher_priority_is_named_and_cured() {
    let input = behind_bursts();
    let burst = at_risk(&input)[X].unwrap().burst;
    assert!((500_000..520_000).contains(&burst), "{burst}");
    assert_eq!(short(&input), [X]);
    assert!(short(&cured(&input)).is_empty());
}

/// Returns how many of these inputs have a class that falls short, and the worst shortfall.
fn search(seeds: std::ops::Range<u64>) -> (usize, f64) {
    let mut count = 0;
    let mut worst = 0.0_f64;
    for seed in seeds {
        let input = few_classes(seed);
        let short_classes = short(&input);
        if short_classes.is_empty() {
            continue;
        }
        count += 1;
        let risks = at_risk(&input);
        let shortfalls = input.shortfalls();
        for class in short_classes {
            assert!(
                risks[class].is_some(),
                "seed {seed}: c{class} lacks {}, and is not named",
                shortfalls[class]
            );
            worst = worst.max(shortfalls[class]);
        }
        // The cures' buckets are full at first, and take a while to drain through what little is spare.
        let longer = Input { seconds: 4.0 * input.seconds, ..cured(&input) };
        assert!(short(&longer).is_empty(), "seed {seed}: {:?}", longer.shortfalls());
    }
    (count, worst)
}

#[test]
fn every_class_that_falls_short_among_a_few_is_named_and_cured() {
    assert!(search(0..40).0 >= 3);
}

#[test]
#[ignore = "takes minutes"]
fn search_for_a_shortfall_that_is_not_named_or_not_cured() {
    let (count, worst) = search(0..1000);
    println!("{count} of 1,000 inputs fall short, by at most {:.1}%", 100.0 * worst);
}

#[test]
fn ordinary_policies_have_no_class_at_risk() {
    let plans = [0.001, 0.002, 0.01];
    // From a link with room for all of them to one that is sold forty times over.
    for count in [10, 100, 1000, 10_000] {
        let subscriber = |number: usize| Class::new(1.0).cap(plans[number % 3]);
        let flat = (0..count).map(subscriber).collect();
        let in_sites = (0..count).map(|number| subscriber(number).under(number % 4));
        let tree = vec![Class::new(1.0).cap(0.5); 4].into_iter().chain(in_sites).collect();
        for classes in [flat, tree] {
            let input = Input { classes, seconds: 0.0 };
            assert_eq!(at_risk(&input).iter().flatten().count(), 0, "{count} subscribers");
        }
    }
}
