//! Each odd-looking term in the rules of `wf2q-m+`, with the input that breaks a promise without it.
//! `wf2q-m-fast` is held to the same inputs.
//!
//! X is the capped class that a test watches. The other symbols are those of `docs/guarantees.md`.

use fairlink::Discipline;

use crate::measure::{burst, lateness, lateness_over_bound, shares};
use crate::scenario::{BYTE, SECOND, Scenario, Spec, WITH_TREES};

/// X's rate as a part of the link, and its worst burst in packets once the start is past.
fn run(discipline: Discipline, classes: Vec<Spec>, busy: &[(usize, u32)], x: usize) -> (f64, f64) {
    let scenario = Scenario::new(classes).under(discipline);
    let sent = scenario.run_busy(busy, 200_000);
    (shares(&scenario, &sent[2000..])[x], burst(&scenario, &sent[2000..], x) / 1500.0)
}

/// With neither the phase nor the catch-up of `n·L/C`, the hundred come off their caps together
/// and X gets 0.23. With the catch-up alone, X sends in bursts of 40.
#[test]
fn a_crowd_on_one_plan_neither_starves_nor_bunches_a_faster_class() {
    for (discipline, most) in WITH_TREES.into_iter().zip([4.0, 5.0]) {
        let mut classes = vec![Spec::new(1.0).cap(0.005); 101];
        classes[0] = Spec::new(1.0).cap(0.4);
        let (share, burst) =
            run(discipline, classes, &(0..101).map(|class| (class, 1500)).collect::<Vec<_>>(), 0);
        assert!((share - 0.4).abs() < 0.0002, "{discipline}: {share}");
        assert!(burst <= most, "{discipline}: {burst}");
    }
}

/// If W counted the idle class, X would send in bursts of 40.
#[test]
fn a_heavy_idle_class_does_not_bunch_a_capped_one() {
    for discipline in WITH_TREES {
        let mut classes = vec![Spec::new(1.0); 102];
        classes[0] = Spec::new(100.0).cap(0.4);
        classes[101] = Spec::new(10_000.0);
        let (share, burst) =
            run(discipline, classes, &(0..101).map(|class| (class, 1500)).collect::<Vec<_>>(), 0);
        assert!((share - 0.4).abs() < 0.0002, "{discipline}: {share}");
        assert!(burst <= 4.0, "{discipline}: {burst}");
    }
}

/// X's rate, with 64-byte packets under a parent of weight 3 whose turns come far apart.
fn under_a_slow_parent(
    discipline: Discipline,
    third_weight: f64,
    heavy_size: u32,
    siblings: usize,
    cap: f64,
) -> f64 {
    let mut classes = vec![Spec::new(3.0), Spec::new(100.0), Spec::new(third_weight)];
    classes.extend(vec![Spec::new(1.0).under(0); siblings]);
    classes.push(Spec::new(1000.0).cap(cap).under(0));
    let x = classes.len() - 1;
    let scenario = Scenario::new(classes).under(discipline);
    let busy: Vec<_> =
        [(1, heavy_size), (x, 64)].into_iter().chain((2..x).map(|class| (class, 1500))).collect();
    let sent = scenario.run_busy(&busy, 2_000_000);
    assert!(lateness_over_bound(&scenario, &sent) <= 1.0);
    shares(&scenario, &sent[40_000..])[x]
}

/// Without the catch-up of `2(d−1)·L/P`, the second X gets 0.4% less and falls ever further behind.
#[test]
fn a_capped_class_under_a_slow_parent_gets_its_whole_cap() {
    for discipline in WITH_TREES {
        assert!(
            (under_a_slow_parent(discipline, 1.0, 1500, 1, 0.026) - 0.026).abs() < 0.00002,
            "{discipline}"
        );
        assert!((under_a_slow_parent(discipline, 2.0, 64, 2, 0.027) - 0.027).abs() < 0.00002, "{discipline}");
    }
}

/// If V stayed put while nothing is ready, the 64 bytes would be 95 L/C late.
#[test]
fn an_old_packet_is_not_held_against_a_light_class() {
    for discipline in WITH_TREES {
        let mut scenario = Scenario::new(vec![Spec::new(1.0), Spec::new(100.0)]).under(discipline);
        scenario.offer(0, 0, 1500, 1);
        scenario.offer(0, 1, 1500, 1);
        scenario.offer(100 * SECOND, 0, 64, 1);
        scenario.offer(100 * SECOND, 1, 1500, 400);
        let late = lateness(&scenario, &scenario.run(), 0) / (1500 * BYTE) as f64;
        assert!(late <= 2.0, "{discipline}: {late}");
    }
}
