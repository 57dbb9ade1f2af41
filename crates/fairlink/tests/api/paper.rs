//! The worked examples of the WF²Q-M papers, and counterexamples to two of their theorems.

use fairlink::allocation::Claim;
use fairlink::fluid::GpsM;
use fairlink::{ConfigError, Discipline, Time, Weight};

use crate::measure::{lateness, shares, wasted};
use crate::scenario::{BYTE, LINK, SECOND, Scenario, Spec, at, rate};

/// Section 3.2: classes 2, 3 and 4 each get a packet in every packet time.
fn section_3_2(discipline: Discipline) -> Vec<usize> {
    let mut scenario =
        Scenario::new(vec![Spec::new(2.0).cap(0.4), Spec::new(1.0), Spec::new(1.0)]).under(discipline);
    for time in 0..40 {
        for class in 0..3 {
            scenario.offer(time * 1000 * BYTE, class, 1000, 1);
        }
    }
    scenario.run().iter().map(|packet| packet.class + 2).take(40).collect()
}

#[test]
fn section_3_2_gives_the_orders_of_figures_5_and_7() {
    assert_eq!(section_3_2(Discipline::Wf2q), [2, 3, 2, 4].repeat(10));
    assert_eq!(section_3_2(Discipline::Wf2qM), [2, 3, 4, 2, 3, 4, 2, 3, 2, 4].repeat(4));
}

/// The intervals of the two papers' simulations, in tenths of the link.
#[test]
fn the_simulations_give_the_papers_rates() {
    let long = [Spec::new(10.0), Spec::new(15.0), Spec::new(25.0).cap(0.3), Spec::new(50.0)];
    let short = [Spec::new(1.0), Spec::new(3.0), Spec::new(6.0).cap(0.4)];
    let intervals: [(&[Spec], &[f64], &[f64]); 6] = [
        (&long, &[1.0, 1.5, 2.5, 5.0], &[1.0, 1.5, 2.5, 5.0]),
        (&long[..3], &[2.0, 3.0, 5.0], &[2.8, 4.2, 3.0]),
        // The second class's source gives only 5, which acts as a cap.
        (&[long[1].cap(0.5), long[2]], &[3.75, 6.25], &[5.0, 3.0]),
        (&short[..2], &[2.5, 7.5], &[2.5, 7.5]),
        (&short, &[1.0, 3.0, 6.0], &[1.5, 4.5, 4.0]),
        (&short[1..], &[3.33, 6.67], &[6.0, 4.0]),
    ];
    for (classes, plain, capped) in intervals {
        for (discipline, expected) in
            [(Discipline::Wf2q, plain), (Discipline::Wf2qM, capped), (Discipline::Wf2qMPlus, capped)]
        {
            let scenario = Scenario::new(classes.to_vec()).under(discipline);
            let busy: Vec<_> = (0..classes.len()).map(|class| (class, 1000)).collect();
            let shares = shares(&scenario, &scenario.run_busy(&busy, 10_000));
            let close =
                shares.iter().zip(expected).all(|(share, expected)| (share * 10.0 - expected).abs() < 0.01);
            assert!(close, "{discipline}: {shares:?}, not {expected:?}");
        }
    }
}

/// A late arrival slows the unsaturated classes and leaves the saturated ones alone, so the fluid
/// finishes change their order after the link has followed the old one.
fn against_theorem_5(m: usize, discipline: Discipline) -> Scenario {
    let mut classes = vec![Spec::new(1000.0).cap(0.5 / m as f64); m];
    classes.extend(vec![Spec::new(1.0); m]);
    classes.push(Spec::new(990.0 * m as f64));
    let mut scenario = Scenario { largest: 100, ..Scenario::new(classes).under(discipline) };
    for class in 0..2 * m {
        scenario.offer(0, class, if class < m { 100 } else { 99 }, 1);
    }
    scenario.offer(99 * m as u64 * BYTE, 2 * m, 100, m);
    scenario
}

#[test]
fn theorem_5_is_false_with_caps_and_wf2q_m_plus_is_early() {
    let packet_time = (100 * BYTE) as f64;
    for (m, after_fluid, after_clock) in
        [(4, 1.98, 1.96), (8, 3.95, 3.92), (16, 7.91, 7.84), (32, 15.82, 15.68)]
    {
        let worst_after_clock = |scenario: &Scenario| {
            let sent = scenario.run();
            (0..=2 * m).map(|class| lateness(scenario, &sent, class) / packet_time).fold(f64::MIN, f64::max)
        };
        let scenario = against_theorem_5(m, Discipline::Wf2qM);
        assert!((worst_after_clock(&scenario) - after_clock).abs() < 0.006, "m = {m}");
        assert!(worst_after_clock(&against_theorem_5(m, Discipline::Wf2qMPlus)) < 0.0, "m = {m}");

        let mut fluid = GpsM::new(rate(LINK));
        for spec in &scenario.classes {
            fluid.add_class(spec.claim()).unwrap();
        }
        let mut sent = scenario.run();
        sent.sort_by_key(|packet| packet.serial);
        for packet in sent.iter() {
            fluid.push(at(packet.arrival), packet.class, packet.size, packet.end).unwrap();
        }
        let finishes = std::iter::from_fn(|| fluid.pop_finished(Time::MAX));
        let worst = finishes
            .map(|packet| packet.item as f64 - packet.time.as_nanos() as f64)
            .fold(f64::MIN, f64::max);
        assert!((worst / packet_time - after_fluid).abs() < 0.006, "m = {m}: {worst}");
    }
    let sent = against_theorem_5(4, Discipline::Wf2qM).run();
    assert_eq!(sent.iter().rfind(|packet| packet.class < 4).unwrap().end, 996 * BYTE);
}

#[test]
fn theorem_6_is_false_and_wf2q_m_plus_does_not_idle() {
    for (discipline, starts, idle) in
        [(Discipline::Wf2qM, [0, 3, 7], 1), (Discipline::Wf2qMPlus, [0, 3, 6], 0)]
    {
        let mut scenario = Scenario::new(vec![Spec::new(1.0).cap(0.25), Spec::new(1.0)]).under(discipline);
        scenario.offer(0, 0, 3, 1);
        scenario.offer(3 * BYTE, 1, 3, 2);
        let sent = scenario.run();
        assert_eq!(
            sent.iter().map(|packet| packet.start).collect::<Vec<_>>(),
            starts.map(|start| start * BYTE)
        );
        assert_eq!(wasted(&scenario, &sent), idle * BYTE);
    }
}

#[test]
fn the_fluid_model_starts_afresh_after_an_idle_gap() {
    let mut fluid = GpsM::new(rate(1000));
    let [a, b] = [(); 2].map(|()| fluid.add_class(Claim::new(Weight::ONE, None)).unwrap());
    for origin in [0, 100 * SECOND] {
        fluid.push(at(origin), a, 1000, "a").unwrap();
        fluid.push(at(origin + SECOND / 2), b, 1000, "b").unwrap();
        assert_eq!((fluid.backlog(a), fluid.rate(a)), (500.0, Some(rate(500))));
        for (item, finish) in [("a", at(origin + 3 * SECOND / 2)), ("b", at(origin + 2 * SECOND))] {
            assert_eq!(fluid.next_finish(), Some(finish));
            let finished = fluid.pop_finished(finish).unwrap();
            assert_eq!((finished.item, finished.time), (item, finish));
        }
        assert_eq!((fluid.backlog(b), fluid.rate(b), fluid.next_finish()), (0.0, None, None));
    }
    assert_eq!(fluid.push(Time::ZERO, 2, 1, "c"), Err(ConfigError::NoSuchClass));
}
