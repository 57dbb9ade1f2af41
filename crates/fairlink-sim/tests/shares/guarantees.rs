//! A busy class gets its guaranteed rate, however floors and higher priorities time their bursts.

use fairlink::Discipline;

use crate::inputs::{BOTH, Class, Input, Random, X, behind_bursts};

/// A class's guaranteed rate, as a part of the link.
fn guaranteed(input: &Input, class: usize, discipline: Discipline) -> f64 {
    let (_, compiled) = input.compile(discipline);
    compiled
        .bounds()
        .guaranteed_rate(compiled.node(class).unwrap())
        .map_or(0.0, |rate| rate.as_per_second() / 1e6)
}

/// Holds a class's guarantee between `least` and what it gets, which must be less than `most`.
#[track_caller]
fn assert_guarantee(input: &Input, class: usize, least: f64, most: f64) {
    for discipline in BOTH {
        let guaranteed = guaranteed(input, class, discipline);
        let got = input.run(discipline).tallies[class].period_bytes as f64 / 1e6 / input.seconds;
        assert!(least <= guaranteed, "{discipline} guarantees it {guaranteed}");
        assert!(guaranteed <= got + 0.002, "{discipline} guarantees it {guaranteed}, and it got {got}");
        assert!(got < most, "under {discipline} it got {got}");
    }
}

#[test]
fn a_capped_class_in_a_later_band_is_guaranteed_its_cap_only_between_the_others_bursts() {
    assert_guarantee(&behind_bursts(), X, 0.25, 0.26);
}

#[test]
fn a_burst_of_its_own_raises_that_in_proportion() {
    for (burst, least, most) in [(250_000, 0.37, 0.39), (510_000, 0.5, 0.51)] {
        let mut input = behind_bursts();
        input.classes[X].burst = Some(burst);
        assert_guarantee(&input, X, least, most);
    }
}

#[test]
fn a_cap_under_a_parent_in_a_later_band_counts_only_between_those_bursts_but_a_floor_always() {
    let mut input = behind_bursts();
    input.classes[X] = Class::new(1.0);
    let only_floor = Class { priority: 7, ..Class::new(1.0).floor(0.3).under(X) };
    input.classes.extend([only_floor, Class::new(1000.0).cap(0.2).under(X), Class::new(1.0).under(X)]);
    assert_guarantee(&input, 2, 0.3, 0.301);
    assert_guarantee(&input, 3, 0.039, 0.11);
}

#[test]
fn small_floors_take_nothing_from_the_guarantee_of_a_slow_cap() {
    let classes = vec![Class::new(1.0).cap(0.05), Class::new(1.0).floor(0.1)];
    assert_guarantee(&Input { classes, seconds: 100.0 }, X, 0.05, 0.051);
}

/// Its parent's turns come every 100 ms, and a bucket of 0 makes up for none of that.
#[test]
fn a_burst_that_is_too_small_for_the_usual_waits_lowers_the_guarantee() {
    let strict = Class { burst: Some(0), ..Class::new(1000.0).cap(0.009).under(1) };
    let classes = vec![strict, Class::new(1.0), Class::new(1.0).under(1), Class::new(99.0)];
    let input = Input { classes, seconds: 100.0 };
    assert!(BOTH.iter().all(|&discipline| guaranteed(&input, X, discipline) < 0.009));
    assert_guarantee(&input, X, 0.004, 0.0091);
}

/// A tree in which leaves that are always busy come after others that send in the longest bursts that they may.
fn bursts_before_busy_leaves(seed: u64) -> Input {
    let random = &mut Random::new(seed);
    let mut classes: Vec<Class> = Vec::new();
    let mut parent = None;
    for _ in 0..random.pick(&[1, 1, 2, 3]) {
        let taken = random.between(0.02, 0.5) / (1 + classes.len().min(1)) as f64;
        let count = random.pick(&[1, 1, 3, 30]);
        let rate = taken / f64::from(count);
        let burst = random.pick(&[None, Some(5000), Some(100_000)]);
        let saving_up = burst.unwrap_or(2000) as f64 / 1e6 / rate;
        let on_off = Some((
            saving_up * random.pick(&[0.001, taken]) + 0.001,
            saving_up.max(0.05) * random.between(0.5, 1.5),
        ));
        let by_priority = Class { priority: 0, burst, ..Class::new(1.0).cap(rate) };
        let by_floor = Class { priority: 7, ..Class::new(1.0).floor(rate) };
        let earlier =
            Class { parent, on_off, ..if random.pick(&[true, false]) { by_priority } else { by_floor } };
        classes.extend(vec![earlier; count as usize]);

        for _ in 0..random.pick(&[1, 2, 4]) {
            let any = random.between(0.01, 0.8);
            let cap = random.pick(&[None, Some(any), Some(any), Some(any / 4.0)]);
            let floor = random.pick(&[None, None, Some(cap.unwrap_or(0.3) / 4.0)]);
            let burst = cap.and(random.pick(&[None, None, None, Some(0), Some(20_000)]));
            let sizes = random.pick(&["1000", "64..1000"]);
            classes.push(Class {
                parent,
                cap,
                floor,
                burst,
                sizes,
                ..Class::new(random.pick(&[1.0, 1.0, 10.0]))
            });
        }
        parent = Some(classes.len() - 1);
    }
    Input { classes, seconds: 30.0 }
}

/// The audit's allowance is wide where there are many bursts, so this holds the whole run to a narrow one.
fn search(seeds: std::ops::Range<u64>) {
    let mut short = 0;
    for (seed, discipline) in seeds.flat_map(|seed| BOTH.map(|discipline| (seed, discipline))) {
        let input = bursts_before_busy_leaves(seed);
        let outcome = input.run(discipline);
        for (class, found) in outcome.findings.classes.iter().enumerate() {
            let Some(guaranteed) =
                found.guaranteed.filter(|_| found.behind.is_some() && input.classes[class].on_off.is_none())
            else {
                continue;
            };
            let due = guaranteed.as_per_second() * input.seconds;
            let got = outcome.tallies[class].period_bytes as f64;
            let full_buckets: u64 = input.classes.iter().filter_map(|class| class.burst).sum();
            let at_the_start = (full_buckets as f64 + 3000.0 * input.classes.len() as f64)
                * 4.0
                * guaranteed.as_per_second()
                / 1e6;
            assert!(
                got + at_the_start + 4000.0 >= due,
                "{discipline}, seed {seed}: c{class} got {got} of {due} in {:?}",
                input.classes
            );
            short += u32::from(found.share.is_some_and(|share| share.is_short));
        }
    }
    assert!(short > 0, "no class got less than `allocate` gives it");
}

#[test]
fn leaves_behind_bursts_get_their_guaranteed_rates() {
    search(0..150);
}

#[test]
#[ignore = "takes minutes"]
fn search_for_a_guarantee_that_is_not_delivered() {
    search(150..5000);
}
