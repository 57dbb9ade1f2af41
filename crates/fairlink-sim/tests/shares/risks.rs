//! A class that falls short of its share is named beforehand, with a `burst` that cures it.

use fairlink::Discipline::{self, Wf2qMFast, Wf2qMPlus};
use fairlink_policy::{AtRisk, classes_at_risk};

use crate::inputs::{BOTH, Class, Input, X, behind_bursts, few_classes};

fn at_risk(input: &Input, discipline: Discipline) -> Vec<Option<AtRisk>> {
    let (policy, compiled) = input.compile(discipline);
    classes_at_risk(&policy, &compiled)
}

/// The input with every cure applied. No class may then be at risk.
#[track_caller]
fn cured(input: &Input, discipline: Discipline) -> Input {
    let mut cured = input.clone();
    for (class, risk) in cured.classes.iter_mut().zip(at_risk(input, discipline)) {
        class.burst = risk.map(|risk| risk.burst).or(class.burst);
    }
    assert!(at_risk(&cured, discipline).iter().all(Option::is_none), "{:?}", cured.classes);
    cured
}

/// The capped classes that the audit finds short of their shares.
#[track_caller]
fn short(input: &Input, discipline: Discipline) -> Vec<usize> {
    let findings = input.run(discipline).findings;
    let is_short = |&class: &usize| findings.classes[class].share.is_some_and(|share| share.is_short);
    (0..input.classes.len()).filter(|&class| input.classes[class].cap.is_some()).filter(is_short).collect()
}

/// These are the inputs of `docs/guarantees.md`.
#[test]
fn the_smallest_inputs_that_fall_short_are_named_and_cured() {
    let discipline = Wf2qMPlus;
    let capped = |cap| Class::new(100.0).cap(cap);
    let four = vec![capped(0.0188), capped(0.0005), Class::new(100_000.0).cap(0.98), Class::new(1.0)];
    let five =
        vec![capped(0.046), capped(0.002), capped(0.001), Class::new(10_000.0).cap(0.95), Class::new(1.0)];
    for (classes, lacking, burst) in [(four, 0.013..0.018, 5000), (five, 0.012..0.017, 6000)] {
        let input = Input { classes, seconds: 1000.0 };
        let shortfall = input.shortfalls(discipline)[X];
        assert!(lacking.contains(&shortfall), "{shortfall}");
        assert_eq!(at_risk(&input, discipline)[X].unwrap().burst, burst);
        assert!(cured(&input, discipline).shortfalls(discipline)[X] < 0.0005);
    }
}

#[test]
fn a_class_behind_the_bursts_of_a_higher_priority_is_named_and_cured() {
    let input = behind_bursts();
    for discipline in BOTH {
        let burst = at_risk(&input, discipline)[X].unwrap().burst;
        assert!((500_000..520_000).contains(&burst), "{discipline}: {burst}");
        assert_eq!(short(&input, discipline), [X], "{discipline}");
        assert!(short(&cured(&input, discipline), discipline).is_empty(), "{discipline}");
    }
}

/// Returns how many of these inputs have a class that falls short, and the worst shortfall.
fn search(seeds: std::ops::Range<u64>, discipline: Discipline) -> (usize, f64) {
    let mut count = 0;
    let mut worst = 0.0_f64;
    for seed in seeds {
        let input = few_classes(seed);
        let short_classes = short(&input, discipline);
        if short_classes.is_empty() {
            continue;
        }
        count += 1;
        let risks = at_risk(&input, discipline);
        let shortfalls = input.shortfalls(discipline);
        for class in short_classes {
            assert!(
                risks[class].is_some(),
                "{discipline}, seed {seed}: c{class} lacks {}, and is not named",
                shortfalls[class]
            );
            worst = worst.max(shortfalls[class]);
        }
        // The cures' buckets are full at first, and take a while to drain through what little is spare.
        let longer = Input { seconds: 4.0 * input.seconds, ..cured(&input, discipline) };
        assert!(
            short(&longer, discipline).is_empty(),
            "{discipline}, seed {seed}: {:?}",
            longer.shortfalls(discipline)
        );
    }
    (count, worst)
}

#[test]
fn every_class_that_falls_short_among_a_few_is_named_and_cured() {
    assert!(search(0..40, Wf2qMPlus).0 >= 3);
    assert!(search(0..40, Wf2qMFast).0 >= 1);
}

#[test]
#[ignore = "takes minutes"]
fn search_for_a_shortfall_that_is_not_named_or_not_cured() {
    for discipline in BOTH {
        let (count, worst) = search(0..1000, discipline);
        println!("{discipline}: {count} of 1,000 inputs fall short, by at most {:.1}%", 100.0 * worst);
    }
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
            for discipline in BOTH {
                assert_eq!(
                    at_risk(&input, discipline).iter().flatten().count(),
                    0,
                    "{discipline}, {count} subscribers"
                );
            }
        }
    }
}
