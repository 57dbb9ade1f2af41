//! Capped classes get their max-min rates beside crowds, whenever those start and whatever they send.

use crate::inputs::{BOTH, Class, Crowd, Input, Starts, X, five_classes};

/// Every capped class lacks at most half a percent.
#[track_caller]
fn assert_fair(name: &str, input: &Input) {
    for discipline in BOTH {
        for (class, shortfall) in input.shortfalls(discipline).into_iter().enumerate() {
            let is_fair = input.classes[class].cap.is_none() || shortfall <= 0.005;
            assert!(is_fair, "{discipline}, {name}: c{class} lacks {shortfall}");
        }
    }
}

fn crowds() -> Vec<Crowd> {
    let mut crowds = Vec::new();
    for starts in [Starts::Together, Starts::AtRandom, Starts::InStep] {
        for plans in [&[1.0][..], &[1.0, 2.0, 5.0], &[1.0, 1.3, 1.7, 3.1]] {
            for sizes in [&["1000"][..], &["1000", "576", "200..1000"]] {
                crowds.push(Crowd { count: 100, plans, sizes, starts });
            }
        }
        crowds.push(Crowd { count: 1000, starts, ..Crowd::IN_STEP });
    }
    crowds
}

#[test]
fn five_classes_get_their_rates_whenever_they_start() {
    for step in 0..20 {
        let mut input = five_classes();
        input.classes[1].start = f64::from(step) * 0.004;
        assert_fair(&format!("step {step}"), &input);
    }
}

#[test]
fn a_crowd_beside_a_heavy_class_starves_nobody() {
    for crowd in crowds() {
        assert_fair(&format!("{crowd:?}"), &crowd.beside_a_heavy_class());
    }
}

#[test]
fn a_crowd_in_a_site_starves_nobody() {
    for crowd in crowds() {
        assert_fair(&format!("{crowd:?}"), &crowd.in_a_site());
    }
}

#[test]
fn a_crowd_with_floors_starves_nobody() {
    for crowd in crowds() {
        assert_fair(&format!("{crowd:?}"), &crowd.with_floors());
    }
}

/// If each of the hundred began with a burst under `wf2q-m+`, X would lose 110 packets.
#[test]
fn a_crowd_that_starts_costs_a_faster_class_less_than_a_packet_each() {
    let input = Input { seconds: 20.0, ..Crowd::IN_STEP.beside_a_heavy_class() };
    for (discipline, most_lost) in BOTH.into_iter().zip([50, 70]) {
        let sent = input.run(discipline).tallies[X].period_bytes / 1000;
        assert!(sent >= 20 * 80 - most_lost, "{discipline}: {sent}");
    }
}

/// If the heavy class took its unused service with it when it is throttled, X would get 11% less.
#[test]
fn a_crowd_of_light_classes_with_no_caps_starves_nobody() {
    for floor in [None, Some(0.001)] {
        let mut classes = vec![Class::new(10.0).cap(0.08), Class::new(10_000.0).cap(0.8), Class::new(1.0)];
        classes.extend(vec![Class { floor, ..Class::new(0.01) }; 100]);
        if floor.is_none() {
            classes[1] = Class::new(10_000.0).cap(0.9);
        }
        assert_fair(&format!("floors of {floor:?}"), &Input { classes, seconds: 300.0 });
    }
}
