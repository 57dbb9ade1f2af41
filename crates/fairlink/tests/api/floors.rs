//! Floors, priorities, and bursts of a class's own.

use fairlink::allocation::Limit;
use fairlink::{Buffer, Discipline, Priority, Time};

use crate::measure::{
    burst, burst_over_bound, fair_shares, lateness_over_bound, reserved_rate, shares, wasted,
};
use crate::scenario::{
    BYTE, Departure, LINK, Random, SECOND, Scenario, Spec, WITH_TREES, at, next_before, no_drops, rate,
    with_trees,
};

const ONE: fn() -> Spec = || Spec::new(1.0);

fn allocated(scenario: &Scenario, busy: &[usize]) -> Vec<f64> {
    let shares = scenario.tree().allocate(rate(LINK), |class| busy.contains(&class));
    shares.iter().map(|share| share.map_or(0.0, |share| share.rate.as_per_second() / LINK as f64)).collect()
}

fn distance(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max)
}

/// With every leaf busy, both the allocation and the scheduler give these parts of the link.
#[track_caller]
fn assert_shares(classes: Vec<Spec>, expected: &[f64]) {
    let scenario = Scenario::new(classes);
    let leaves = scenario.leaves();
    let allocated = allocated(&scenario, &leaves);
    assert!(distance(&allocated, expected) < 1e-9, "allocated {allocated:?}");
    for discipline in WITH_TREES {
        let busy: Vec<_> = leaves.iter().map(|&leaf| (leaf, 1500)).collect();
        let got = shares(&scenario, &scenario.clone().under(discipline).run_busy(&busy, 20_000));
        assert!(distance(&got, expected) < 1e-3, "under {discipline} they got {got:?}");
    }
}

#[test]
fn a_class_gets_its_floor_and_its_share_of_the_rest() {
    assert_shares(vec![ONE().floor(0.1), ONE().floor(0.3)], &[0.4, 0.6]);
    assert_shares(vec![ONE().floor(0.1), Spec::new(8.0)], &[0.2, 0.8]);
    assert_shares(vec![ONE().floor(0.1).cap(0.15), ONE()], &[0.15, 0.85]);
}

#[test]
fn the_rest_goes_to_the_lowest_priority_number_first() {
    assert_shares(vec![ONE().floor(0.1).priority(0), ONE().floor(0.3).priority(1)], &[0.7, 0.3]);
    assert_shares(vec![ONE().priority(7), ONE(), ONE().priority(0).cap(0.25)], &[0.0, 0.75, 0.25]);
}

#[test]
fn oversold_floors_shrink_in_proportion_and_the_parents_cap_holds() {
    let classes =
        vec![ONE().cap(0.1), ONE().floor(0.12).under(0), ONE().floor(0.04).under(0), ONE().under(0)];
    let scenario = Scenario::new(classes.clone());
    assert_shares(classes, &[0.1, 0.075, 0.025, 0.0]);
    assert_eq!(scenario.tree().allocate(rate(LINK), |_| true)[3].unwrap().limit, Limit::Outranked(3));
    let bounds = scenario.bounds();
    assert_eq!(
        [1, 2, 3].map(|class| bounds.reserved_rate(class)),
        [Some(rate(75_000)), Some(rate(25_000)), None]
    );
}

/// A class of the first priority takes the whole link every other second, and the parent has no floor of its own.
#[test]
fn a_floor_is_guaranteed_only_for_the_time_that_its_parent_is_served() {
    let bursty = Spec { burst: Some(500_000), ..ONE().cap(0.5).priority(0) };
    let mut scenario =
        Scenario::new(vec![bursty, ONE(), ONE().floor(0.3).priority(7).under(1), ONE().under(1)]);
    scenario.offer(0, 2, 1500, 10_000);
    scenario.offer(0, 3, 1500, 10_000);
    for second in (0..20).step_by(2) {
        scenario.offer(second * SECOND, 0, 1500, 666);
    }
    let mut sent = scenario.run();
    sent.retain(|packet| packet.start < 20 * SECOND);
    let got = shares(&scenario, &sent)[2];
    let guaranteed = scenario.bounds().guaranteed_rate(2).unwrap().as_per_second() / LINK as f64;
    assert!((0.15..=got).contains(&guaranteed), "{guaranteed} is guaranteed, and it got {got}");
    assert!(got < 0.16, "{got}");
}

#[test]
fn a_priority_lies_between_0_and_7() {
    assert_eq!(Priority::new(7).map(Priority::get), Ok(7));
    assert!(Priority::new(8).unwrap_err().to_string().contains("0 and 7"));
}

fn random_load(seed: u64) -> (Scenario, Vec<usize>, Random) {
    let mut random = Random::new(seed);
    let most = random.pick(&[5, 15, 15, 15, 120]);
    let depth = random.pick(&[1, 2, 3, 5]);
    let mut scenario = Scenario::random_tree(&mut random, most, depth).banded(&mut random);
    let mut busy = scenario.leaves();
    let kept = busy[0];
    busy.retain(|&leaf| leaf == kept || !random.one_in(5));
    // The hard cases have a full link, and caps and floors that only just bind, or only just do not.
    if random.one_in(2) {
        for spec in &mut scenario.classes {
            if spec.priority >= 4 {
                spec.cap = None;
            }
        }
        let shares = allocated(&scenario, &busy);
        for (spec, share) in scenario.classes.iter_mut().zip(shares).filter(|(_, share)| *share > 1e-3) {
            let near = Some((share * LINK as f64 * random.magnitude(0.9, 1.05)) as u64);
            spec.cap = random.pick(&[spec.cap, near]);
            spec.floor = spec.floor.map(|floor| floor.min(spec.cap.unwrap_or(floor)));
        }
    }
    (scenario, busy, random)
}

/// How far the worst class is from its allocation, as a part of the link. A small burst costs rate, so
/// there are none.
pub fn share_error(discipline: Discipline, seed: u64, packets: usize) -> f64 {
    let (mut scenario, busy, mut random) = random_load(seed);
    scenario.discipline = discipline;
    for spec in &mut scenario.classes {
        spec.burst = None;
    }
    let sizes: Vec<_> = busy.iter().map(|&leaf| (leaf, random.pick(&[64, 576, 1500, 1500]))).collect();
    let sent = scenario.run_busy(&sizes, packets);
    distance(&shares(&scenario, &sent[packets / 2..]), &allocated(&scenario, &busy))
}

#[test]
fn busy_classes_get_their_allocation_within_one_percent_of_the_link() {
    for (discipline, seed) in with_trees(0..200) {
        let error = share_error(discipline, seed, 100_000);
        assert!(error <= 0.01, "{discipline}, seed {seed}: {error} {:?}", random_load(seed).0);
    }
}

#[test]
fn the_allocation_follows_its_definition_and_gives_each_its_guarantee() {
    for seed in 0..1000 {
        let (scenario, busy, _) = random_load(seed);
        let shares = allocated(&scenario, &busy);
        let bounds = scenario.bounds();
        assert!(distance(&shares, &fair_shares(&scenario, &busy)) < 1e-9, "seed {seed}");
        for leaf in busy {
            let [guaranteed, reserved] = [bounds.guaranteed_rate(leaf), bounds.reserved_rate(leaf)]
                .map(|rate| rate.map_or(0.0, |rate| rate.as_per_second() / LINK as f64));
            assert!(reserved <= guaranteed, "seed {seed}, leaf {leaf}: {reserved} > {guaranteed}");
            assert!(
                guaranteed <= shares[leaf] + 1e-12,
                "seed {seed}, leaf {leaf}: {guaranteed} > {}",
                shares[leaf]
            );
            let defined = reserved_rate(&scenario, leaf) * BYTE as f64;
            let has_burst = scenario.path(leaf).any(|class| scenario.classes[class].burst.is_some());
            // Too small a burst forfeits the reserved rate.
            let is_forfeited = has_burst && reserved == 0.0;
            assert!(
                (reserved - defined).abs() < 1e-9 || is_forfeited,
                "seed {seed}, leaf {leaf}: {reserved}, not {defined}"
            );
        }
    }
}

#[track_caller]
fn for_random_runs(seeds: u64, total_buffer: Buffer, check: impl Fn(&Scenario, &[Departure]) -> bool) {
    for depth in [1, 2, 6] {
        for (discipline, seed) in with_trees(0..seeds) {
            let random = &mut Random::new(seed);
            let scenario = Scenario {
                total_buffer,
                discipline,
                ..Scenario::random(random, 15, depth, 160).banded(random)
            };
            assert!(check(&scenario, &scenario.run()), "{discipline}, depth {depth}, seed {seed}");
        }
    }
}

#[test]
fn a_class_with_a_floor_is_never_later_than_the_bound_at_any_depth() {
    for_random_runs(3000, Buffer::Unlimited, |scenario, sent| lateness_over_bound(scenario, sent) <= 1.0);
    for_random_runs(1000, Buffer::Size(9000), |scenario, sent| lateness_over_bound(scenario, sent) <= 1.0);
}

#[test]
fn no_floor_lets_a_class_past_a_cap_and_none_wastes_the_link() {
    for_random_runs(400, Buffer::Unlimited, |scenario, sent| burst_over_bound(scenario, sent) <= 1.0);
    for_random_runs(400, Buffer::Unlimited, |scenario, sent| wasted(scenario, sent) == 0);
}

/// What a class that has been idle for an hour sends in the first second of a flood, beyond its cap; and
/// the bound on that.
fn excess_after_an_hour(discipline: Discipline, burst: Option<u64>) -> (u64, u64) {
    let scenario = Scenario::new(vec![Spec { burst, ..ONE().cap(0.15) }]).under(discipline);
    let (mut scheduler, ids) = scenario.build();
    let mut now = Time::ZERO;
    scheduler.enqueue(now, ids[0], 1500, (), no_drops);
    while next_before(&mut scheduler, &mut now, Time::MAX).is_some() {}
    now = at(3600 * SECOND);
    for _ in 0..999 {
        scheduler.enqueue(now, ids[0], 1500, (), no_drops);
    }
    let sent = std::iter::from_fn(|| next_before(&mut scheduler, &mut now, at(3601 * SECOND))).count();
    (1500 * sent as u64 - 150_000, scenario.bounds().burst(0, 1).unwrap())
}

#[test]
fn an_idle_class_saves_up_its_own_burst_and_no_more() {
    let excesses =
        |discipline| [None, Some(0), Some(60_000)].map(|burst| excess_after_an_hour(discipline, burst));
    assert_eq!(excesses(Discipline::Wf2qMPlus), [(3000, 4950), (3000, 4725), (63_000, 64_725)]);
    // A class comes off its cap at some time in a window of one item, so the second may end with one fewer sent.
    assert_eq!(excesses(Discipline::Wf2qMFast), [(1500, 6450), (1500, 4725), (61_500, 64_725)]);
}

#[test]
fn a_burst_is_there_from_the_start_of_the_clock() {
    let mut scenario = Scenario::new(vec![Spec { burst: Some(60_000), ..ONE().cap(0.1) }]);
    scenario.offer(0, 0, 1500, 200);
    for discipline in WITH_TREES {
        scenario.discipline = discipline;
        assert!((60_000.0..=64_650.0).contains(&burst(&scenario, &scenario.run(), 0)), "{discipline}");
    }
}

/// A hundred classes start at once, and keep the first one waiting.
#[test]
fn a_burst_of_zero_makes_up_for_no_wait() {
    let excess = |burst_size| {
        let mut classes = vec![Spec { burst: burst_size, ..ONE().cap(0.4).priority(7) }];
        classes.extend([ONE().cap(0.001); 100]);
        let mut scenario = Scenario::new(classes);
        for class in 0..=100 {
            scenario.offer(0, class, 1500, if class == 0 { 200 } else { 4 });
        }
        burst(&scenario, &scenario.run(), 0)
    };
    let strict = excess(Some(0));
    assert!(strict <= 5100.0, "{strict}");
    let by_default = excess(None);
    assert!(by_default > 60_000.0, "{by_default}");
}

#[test]
fn a_floor_can_raise_a_buffer_that_is_given_as_a_time_and_never_lowers_it() {
    let held = |floor| {
        let (mut scheduler, _) = Scenario::new(vec![Spec::new(9.0)]).build();
        let class = ONE().floor(floor).class().buffer(Buffer::Time(std::time::Duration::from_secs(1)));
        let class = scheduler.add_class(class).unwrap();
        for _ in 0..1000 {
            scheduler.enqueue(Time::ZERO, class, 1000, (), drop);
        }
        scheduler.len()
    };
    assert_eq!([0.01, 0.5].map(held), [100, 500]);
}

#[test]
fn an_only_child_is_never_outranked() {
    let tree = Scenario::new(vec![ONE().cap(0.1), ONE().floor(0.2).under(0)]).tree();
    assert_eq!(tree.allocate(rate(LINK), |_| true)[1].unwrap().limit, Limit::Cap(0));
}
