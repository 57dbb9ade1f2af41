//! The audit catches a scheduler that gives a busy class less than it should.

use fairlink::Discipline::Wf2qMPlus;
use fairlink_policy::{CompiledPolicy, Policy};
use fairlink_sim::{Audit, Departure, Findings, Packet, Sources, run};

use crate::inputs::{Class, Crowd, Input, X, behind_bursts, five_classes};

const MILLISECOND: f64 = 1e6;

/// Audits `wf2q-m+` with each phase fixed by the class's number alone, and not against the clock. It takes a flat input
/// with packets of one size, so that times are in packets.
fn with_fixed_phases(input: &Input) -> Findings {
    let (policy, compiled) = input.compile(Wf2qMPlus);
    let mut audit = Audit::new(&policy, &compiled);
    let classes = &input.classes;
    let mut tat: Vec<f64> = classes.iter().map(|class| (class.start * 1000.0).ceil()).collect();
    let mut start_tags = vec![0.0_f64; classes.len()];
    let mut ready = vec![false; classes.len()];
    let mut waiting: Vec<Option<Packet>> = vec![None; classes.len()];
    let mut virtual_time = 0.0_f64;
    for step in 0..(input.seconds * 1000.0) as u64 {
        let now = step as f64;
        let nanos = (now * MILLISECOND) as u64;
        for (index, class) in classes.iter().enumerate().filter(|(_, class)| class.start * 1000.0 <= now) {
            if waiting[index].is_none() {
                let packet = Packet::new(nanos, index as u32, 1000);
                audit.arrived(nanos, &packet);
                waiting[index] = Some(packet);
            }
            let phase = (index as f64 * 0.618_033_988_749_895).fract();
            let is_released = class.cap.is_none_or(|cap| now >= tat[index] - (1.0 + phase) / cap - 1.0);
            if is_released && !ready[index] {
                start_tags[index] = start_tags[index].max(virtual_time);
            }
            ready[index] = is_released;
        }

        let members = || (0..classes.len()).filter(|&index| ready[index]);
        virtual_time = virtual_time.max(members().map(|index| start_tags[index]).fold(f64::MAX, f64::min));
        let key = |index: usize| start_tags[index] + 1.0 / classes[index].weight;
        let eligible = members().filter(|&index| start_tags[index] <= virtual_time + 1e-9);
        let chosen = eligible.min_by(|&a, &b| key(a).total_cmp(&key(b))).unwrap();
        let counted = (0..classes.len()).filter(|&index| ready[index] || start_tags[index] > virtual_time);
        virtual_time += 1.0 / counted.map(|index| classes[index].weight).sum::<f64>();
        start_tags[chosen] = key(chosen);
        if let Some(cap) = classes[chosen].cap {
            tat[chosen] = tat[chosen].max(now - waiting.iter().flatten().count() as f64) + 1.0 / cap;
        }

        // The next packet comes before this one goes, so that the class stays busy.
        let next = Packet::new(nanos, chosen as u32, 1000);
        audit.arrived(nanos, &next);
        let packet = waiting[chosen].replace(next).unwrap();
        let end = nanos + MILLISECOND as u64;
        audit.sent(&Departure { packet, ready: packet.arrival, start: nanos, end, marked: false });
    }
    audit.finish()
}

/// The classes that the audit finds short, each with the percentage that it lacks.
fn short(findings: &Findings) -> Vec<(usize, u32)> {
    let shares = findings.classes.iter().enumerate().filter_map(|(index, class)| Some((index, class.share?)));
    let lacking =
        |share: fairlink_sim::Share| (100.0 * (1.0 - share.got as f64 / share.allocated)).round() as u32;
    shares.filter(|(_, share)| share.is_short).map(|(index, share)| (index, lacking(share))).collect()
}

#[test]
fn phases_that_do_not_follow_the_clock_are_caught() {
    for (input, lacking) in [(five_classes(), 5), (Crowd::IN_STEP.beside_a_heavy_class(), 38)] {
        assert_eq!(short(&with_fixed_phases(&input)), [(X, lacking)]);
        assert_eq!(short(&input.run(Wf2qMPlus).findings), []);
    }
}

#[test]
fn a_shortfall_behind_bursts_is_reported_but_breaks_no_promise() {
    assert_eq!(short(&behind_bursts().run(Wf2qMPlus).findings), [(X, 49)]);
}

/// Audits a scheduler that was given `actual` against the promises of `stated`.
fn tampered(stated: &Input, actual: &Input) -> Findings {
    let (policy, promised) = stated.compile(Wf2qMPlus);
    let actual = CompiledPolicy::new(&Policy::parse("p.toml", &actual.text()).unwrap(), Wf2qMPlus);
    run(&policy, &actual, &promised, &mut Sources::new(&policy, 1), &mut ()).unwrap().findings
}

/// A class in a later band has no bound on lateness, so no other check would see this.
#[test]
fn a_class_that_gets_less_than_its_guaranteed_rate_breaks_a_promise() {
    let mut stated = behind_bursts();
    stated.classes[X].burst = Some(510_000);
    stated.classes.push(Class { priority: 7, ..Class::new(1.0) });
    let mut actual = stated.clone();
    assert_eq!(tampered(&stated, &actual).broken(), 0);

    actual.classes[X].burst = None;
    let findings = tampered(&stated, &actual);
    assert!(findings.classes[X].behind.unwrap().broken);
    assert_eq!(findings.broken(), 1);
}

#[test]
fn a_weight_that_is_two_percent_off_in_a_later_band_breaks_a_promise() {
    let classes =
        vec![Class::new(1.0), Class::new(1.0), Class::new(1.0).floor(0.2).cap(0.2), Class::new(1.0)];
    let mut stated = Input { classes, seconds: 100.0 };
    stated.classes[2].priority = 7;
    let mut actual = stated.clone();
    actual.classes[X].weight = 0.98;
    let findings = tampered(&stated, &actual);
    assert!(findings.classes[X].behind.unwrap().broken);
    assert_eq!(short(&findings), [(X, 1)]);
}

/// It gets nothing until its sibling's first burst has gone, but all of its share from then on.
#[test]
fn a_siblings_first_burst_is_no_shortfall() {
    let site = 1;
    let bursty = Class { priority: 0, burst: Some(100_000), ..Class::new(1.0).cap(0.006).under(site) };
    let heavy = Class::new(1000.0).cap(0.001).under(site);
    let classes = vec![Class::new(1.0).under(site), Class::new(1.0), bursty, heavy, Class::new(99.0)];
    let findings = Input { classes, seconds: 100.0 }.run(Wf2qMPlus).findings;
    let share = findings.classes[X].share.unwrap();
    assert!((share.got as f64) < 0.8 * share.allocated, "{share:?}");
    assert_eq!(short(&findings), []);
}
