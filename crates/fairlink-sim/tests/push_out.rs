//! The audit catches a scheduler that pushes out a class that is inside its guarantee.

use std::collections::VecDeque;

use fairlink::Discipline;
use fairlink_policy::{CompiledPolicy, Policy};
use fairlink_sim::{Audit, Check, Departure, Packet, Sources, Traffic, run};

const POLICY: &str = include_str!("data/push-out.toml");

/// Audits a scheduler that serves the two classes of [`POLICY`] in order of priority. When the buffer is
/// full, the class that holds most for its `claim` loses. Returns the check, and the first class's losses.
fn audit_push_out_by(claims: [f64; 2]) -> (Check, u64) {
    const BUFFER: u64 = 300_000;
    const NANOS_PER_BYTE: u64 = 80;
    let policy = Policy::parse("p.toml", POLICY).unwrap();
    let compiled = CompiledPolicy::new(&policy, Discipline::Wf2qMPlus);
    let mut audit = Audit::new(&policy, &compiled);
    let mut sources = Sources::new(&policy, 1);
    let mut queues = [VecDeque::<Packet>::new(), VecDeque::new()];
    let mut held = [0, 0];
    let mut link_free = 0;
    let mut urgent_losses = 0;
    while let Some(now) = sources.next_arrival() {
        while link_free < now {
            let Some(packet) = queues.iter_mut().find_map(VecDeque::pop_front) else { break };
            let start = link_free.max(packet.arrival);
            link_free = start + u64::from(packet.size) * NANOS_PER_BYTE;
            held[packet.class as usize] -= u64::from(packet.size);
            audit.sent(&Departure { packet, ready: packet.arrival, start, end: link_free, marked: false });
        }
        let Some(packet) = sources.take().unwrap() else { continue };
        audit.arrived(now, &packet);
        queues[packet.class as usize].push_back(packet);
        held[packet.class as usize] += u64::from(packet.size);
        while held[0] + held[1] > BUFFER {
            let victim = usize::from(held[1] as f64 / claims[1] > held[0] as f64 / claims[0]);
            let lost = queues[victim].pop_back().unwrap();
            held[victim] -= u64::from(lost.size);
            urgent_losses += u64::from(victim == 0);
            audit.dropped(now, &lost, true);
        }
    }
    (audit.finish().wrongly_pushed_out.unwrap(), urgent_losses)
}

#[test]
fn pushing_out_by_weights_alone_is_caught() {
    let (check, urgent_losses) = audit_push_out_by([1.0, 100.0]);
    assert!(urgent_losses > 100, "{urgent_losses}");
    assert_eq!(check.worst, urgent_losses as f64);
    assert!(check.broken);
}

#[test]
fn pushing_out_by_guaranteed_rates_passes() {
    let (check, urgent_losses) = audit_push_out_by([50.0, 50.0]);
    assert_eq!(urgent_losses, 0);
    assert!(!check.broken);
}

#[test]
fn a_total_buffer_that_is_one_percent_too_small_breaks_the_run() {
    let policy = Policy::parse("p.toml", POLICY).unwrap();
    let promised = CompiledPolicy::new(&policy, Discipline::Wf2qMPlus);
    for (secret, broken) in [("300kB", 0), ("297kB", 1)] {
        let tampered = Policy::parse("p.toml", &POLICY.replace("300kB", secret)).unwrap();
        let actual = CompiledPolicy::new(&tampered, Discipline::Wf2qMPlus);
        let outcome = run(&policy, &actual, &promised, &mut Sources::new(&policy, 1), &mut ()).unwrap();
        assert_eq!(outcome.findings.broken(), broken, "{secret}");
    }
}

/// Fills a buffer of 100 packets from the first class, after `held` packets of one host of the class with
/// this index. Returns whether the audit objects when that host then loses one.
fn objects(class: u32, held: usize) -> bool {
    let text = "link = { rate = '100Mbit', total_buffer = '100 packets' }
        class = [
            { name = 'bulk' },
            { name = 'plan', min = '41Mbit', priority = 7 },
            { name = 'guests', min = '50Mbit', priority = 7, per = 'src', max_hosts = 1 },
            { name = 'scavenger', priority = 7 },
        ]";
    let policy = Policy::parse("p.toml", text).unwrap();
    let compiled = CompiledPolicy::new(&policy, Discipline::Wf2qMPlus);
    let mut audit = Audit::new(&policy, &compiled);
    for count in 0..101 {
        audit.arrived(0, &Packet::new(0, if count < held { class } else { 0 }, 1000));
    }
    audit.dropped(0, &Packet::new(0, class, 1000), true);
    audit.finish().wrongly_pushed_out.unwrap().broken
}

#[test]
fn the_limits_are_those_worked_out_by_hand() {
    // Half the buffer times 41% is 20.5 packets; times a host's 25% it is 12.5. With no rate, 8 are spared.
    for (class, most_spared) in [(1, 20), (2, 12), (3, 8)] {
        assert!(objects(class, most_spared), "class {class}");
        assert!(!objects(class, most_spared + 1), "class {class}");
    }
}
