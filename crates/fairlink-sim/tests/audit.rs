//! The audit passes honest schedulers and catches cheats.

use fairlink::Discipline;
use fairlink_policy::{CompiledPolicy, Policy};
use fairlink_sim::{Audit, Check, Departure, Findings, Packet, Sources, run};
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

const HONEST: &str = "
[link]
rate = '10Mbit'
[[class]]
name = 'site'
max = '4Mbit'
weight = 9
[[class]]
name = 'user'
parent = 'site'
[[class]]
name = 'other'
weight = 1
[[source]]
class = 'user'
kind = 'greedy'
stop = '20s'
[[source]]
class = 'other'
kind = 'greedy'
stop = '10s'
";

/// Runs a scheduler that was secretly set up with `secret` in place of `stated`.
fn tamper(text: &str, stated: &str, secret: &str) -> Findings {
    let [policy, tampered] =
        [text, &text.replace(stated, secret)].map(|text| Policy::parse("p.toml", text).unwrap());
    let [promised, actual] =
        [&policy, &tampered].map(|policy| CompiledPolicy::new(policy, Discipline::Wf2qMPlus));
    run(&policy, &actual, &promised, &mut Sources::new(&policy, 1), &mut ()).unwrap().findings
}

/// Gives whether the
/// audit finds the site's cap, the other class's delay, the link's time or the packets' own broken.
fn cheat(stated: &str, secret: &str) -> [bool; 4] {
    let found = tamper(HONEST, stated, secret);
    let broken =
        [found.classes[0].excess.unwrap(), found.classes[2].lateness.unwrap(), found.idle, found.impossible]
            .map(|c| c.broken);
    assert_eq!(found.broken() > 0, broken.contains(&true));
    broken
}

#[test]
fn an_honest_scheduler_passes() {
    assert_eq!(cheat("4Mbit", "4Mbit"), [false; 4]);
}

#[test]
fn a_cap_that_is_one_percent_too_high_is_caught() {
    assert_eq!(cheat("4Mbit", "4.04Mbit"), [true, false, false, false]);
}

#[test]
fn a_cap_that_is_one_percent_too_low_is_caught() {
    assert_eq!(cheat("4Mbit", "3.96Mbit"), [false, false, true, false]);
}

#[test]
fn a_class_that_is_kept_below_its_guarantee_is_caught() {
    assert!(cheat("weight = 1", "max = '990kbit'")[1]);
}

#[test]
fn a_link_that_runs_fast_is_caught() {
    assert_eq!(cheat("10Mbit", "10.001Mbit"), [false, false, false, true]);
}

const BANDED: &str = "
link.rate = '10Mbit'
class = [
    { name = 'plan', min = '2Mbit', priority = 7, queue = 'fq-codel' },
    { name = 'guests', per = 'src', max = '1Mbit', burst = '20kB', min = '3Mbit' },
    { name = 'rest', max = '9Mbit' },
]
source = [
    { class = 'plan', kind = 'greedy', count = 3, size = '64..1514', stop = '20s' },
    { class = 'guests', kind = 'greedy', count = 2, stop = '30s' },
    { class = 'rest', kind = 'greedy', stop = '20s' },
]";

/// Whether the plan's delay, a guest's cap, the link's time or the packets' own were found broken.
fn cheat_in_bands(stated: &str, secret: &str) -> [bool; 4] {
    let found = tamper(BANDED, stated, secret);
    [found.classes[0].lateness.unwrap(), found.classes[1].excess.unwrap(), found.idle, found.impossible]
        .map(|c| c.broken)
}

#[test]
fn a_floor_or_a_hosts_cap_that_is_one_percent_off_is_caught() {
    assert_eq!(cheat_in_bands("2Mbit", "2Mbit"), [false; 4]);
    assert_eq!(cheat_in_bands("2Mbit", "1.98Mbit"), [true, false, false, false]);
    assert_eq!(cheat_in_bands("1Mbit", "1.01Mbit"), [false, true, false, false]);
    assert_eq!(cheat_in_bands("1Mbit", "0.99Mbit"), [false, false, true, false]);
    assert_eq!(cheat_in_bands("20kB", "30kB"), [false, true, false, false]);
}

#[test]
fn flow_queues_may_reorder_their_flows_but_not_one_of_them() {
    let policy =
        Policy::parse("p.toml", "link = { rate = '8Gbit', queue = 'fq-codel' }\nclass = [{ name = 'a' }]")
            .unwrap();
    let compiled = CompiledPolicy::new(&policy, Discipline::Wf2qMPlus);
    let is_impossible = |flow| {
        let (mut audit, first) = (Audit::new(&policy, &compiled), Packet::new(0, 0, 100));
        let second = Packet { arrival: 1, flow, ..first };
        [first, second].iter().for_each(|packet| audit.arrived(packet.arrival, packet));
        for (packet, start) in [(second, 1), (first, 101)] {
            audit.sent(&Departure { packet, ready: packet.arrival, start, end: start + 100, marked: false });
        }
        audit.finish().impossible.broken
    };
    assert_eq!([0, 1].map(is_impossible), [true, false]);
}

/// On a link of a byte a nanosecond, with `a` capped at a tenth. Each packet is its class, its
/// arrival and its start, if it has one; all are of 100 bytes.
fn audit(packets: &[(u32, u64, Option<u64>)]) -> Findings {
    audit_as(Discipline::Wf2qMPlus, packets)
}

fn audit_as(discipline: Discipline, packets: &[(u32, u64, Option<u64>)]) -> Findings {
    let text = "[link]\nrate = '8Gbit'\nmax_packet = 100\n[[class]]\nname = 'a'\nmax = '800Mbit'\n[[class]]\nname = 'b'";
    let policy = Policy::parse("p.toml", text).unwrap();
    let compiled = CompiledPolicy::new(&policy, discipline);
    let mut events = Vec::new();
    for &(class, arrival, start) in packets {
        let packet = Packet::new(arrival, class, 100);
        events.push((arrival, false, packet));
        events.extend(start.map(|start| (start, true, packet)));
    }
    events.sort();
    let mut audit = Audit::new(&policy, &compiled);
    for (start, sent, packet) in events {
        if sent {
            audit.sent(&Departure { packet, ready: packet.arrival, start, end: start + 100, marked: false })
        } else {
            audit.arrived(start, &packet)
        }
    }
    audit.finish()
}

#[test]
fn the_figures_are_those_worked_out_by_hand() {
    // `a` is 190 bytes over after its second packet, clear of its cap at 2000, and waits until 2500.
    // `b` could go at 300 and waits until 700; its clock says 500.
    let found = audit(&[(0, 0, Some(0)), (0, 0, Some(100)), (0, 0, Some(2500)), (1, 300, Some(700))]);
    let (excess, lateness) = (found.classes[0].excess.unwrap(), found.classes[1].lateness.unwrap());
    assert_eq!((excess.worst, excess.bound, excess.broken), (190.0, Some(330.0), false));
    assert_eq!((lateness.worst, lateness.bound, lateness.broken), (300.0, Some(200.0), true));
    assert_eq!((found.idle.worst, found.busy_leaves, found.broken()), (400.0 + 500.0, 2, 2));
}

/// Each class is guaranteed half, so a packet is 200 ns of service.
#[test]
fn a_class_that_is_made_to_pay_for_spare_capacity_is_caught() {
    // `a` has the link to itself for 8 packets. It sends its ninth after 6 of `b`'s, on time by its clock.
    let alone = (0..8).map(|count| (0, 0, Some(100 * count)));
    let rival = (0..6).map(|count| (1, 800, Some(800 + 100 * count)));
    let packets: Vec<_> = alone.chain([(0, 800, Some(1400))]).chain(rival).collect();
    let figures = |check: Option<Check>| check.map(|check| (check.worst, check.bound.unwrap(), check.broken));

    let [a, b] = audit_as(Discipline::Drr, &packets).classes[..] else { panic!() };
    assert!(!a.lateness.unwrap().broken);
    assert_eq!(figures(a.fairness.backlog_latency), Some((700.0, 400.0, true)));
    assert_eq!(figures(b.fairness.lead), Some((1200.0, 600.0, true)));

    let found = audit_as(Discipline::Wf2q, &packets);
    assert_eq!(figures(found.classes[0].fairness.fair_index), Some((500.0, 200.0, true)));
    assert_eq!(found.broken(), 1);
}

#[test]
fn drr_does_not_keep_the_promises_of_pdrr() {
    let flow = |name: u32, size| {
        format!(
            "[[class]]\nname = '{name}'\nquantum = 8000\nmax_packet = {size}\n[[source]]\nclass = '{name}'\nkind = 'greedy'\nstop = '1s'\n"
        )
    };
    let text = format!("[link]\nrate = '10Mbit'\nlevels = 64\n{}{}", flow(0, 100), flow(1, 200));
    let policy = Policy::parse("p.toml", &text).unwrap();
    let promised = CompiledPolicy::new(&policy, Discipline::Pdrr);
    let broken = [Discipline::Pdrr, Discipline::Drr].map(|discipline| {
        let outcome = run(
            &policy,
            &CompiledPolicy::new(&policy, discipline),
            &promised,
            &mut Sources::new(&policy, 1),
            &mut (),
        );
        outcome.unwrap().findings.broken() > 0
    });
    assert_eq!(broken, [false, true]);
}

#[test]
fn packets_that_overlap_overtake_or_vanish_are_caught() {
    assert!(!audit(&[(1, 0, Some(0)), (1, 10, Some(100))]).impossible.broken);
    assert!(audit(&[(1, 0, Some(0)), (1, 10, Some(90))]).impossible.broken);
    assert!(audit(&[(1, 0, Some(110)), (1, 10, Some(10))]).impossible.broken);
    assert!(audit(&[(1, 0, Some(0)), (1, 10, None)]).impossible.broken);
    assert!(audit(&[(1, 50, Some(0))]).impossible.broken);
}

/// Trees, every kind of source, both kinds of loss, gates, quanta, packets over the MTU, and links up to 1.6 Tbit/s.
/// Odd seeds have floors, priorities, bursts, flow queues and hosts too.
fn random_policy(seed: u64) -> String {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut below = move |limit: u64| random.next_u64() % limit;
    let link = [9600, 10_000_000, 77_777_777_777, 1_600_000_000_000][below(4) as usize];
    let packets = |count: u64| format!("'{}ns'", (count * 8_000_000_000_000 / link).max(1000));
    let total = ["unlimited", "20 packets", "60kB"][below(3) as usize];
    let mut text = format!("[link]\nrate = '{link}bit'\nbuffer = '30 packets'\ntotal_buffer = '{total}'\n");
    let parents: Vec<Option<u64>> =
        (0..2 + below(12)).map(|class| (class > 0 && below(2) == 0).then(|| below(class))).collect();
    for (class, parent) in (0..).zip(&parents) {
        text += &format!(
            "[[class]]\nname = '{class}'\nweight = {}\n",
            [0.1, 1.0, 1.0, 3.0, 500.0][below(5) as usize]
        );
        text.extend(parent.map(|parent| format!("parent = '{parent}'\n")));
        text.extend((below(2) == 0).then(|| format!("max = '{}bit'\n", link / (1 + below(40)))));
        let rate = link / (1 + below(20));
        if seed % 2 == 1 {
            text.extend((below(2) == 0).then(|| format!("min = '{}bit'\n", link / (40 + below(40)))));
            text.extend((below(4) == 0).then(|| format!("priority = {}\n", below(8))));
            text.extend((below(6) == 0).then(|| format!("burst = {}\n", below(3) * below(100_000))));
            text.extend(
                (below(4) == 0).then(|| format!("queue = 'fq-codel'\ncodel.interval = {}\n", packets(9))),
            );
            let is_per_host = below(3) == 0 && !parents.contains(&Some(class));
            text.extend(is_per_host.then(|| format!("per = 'src'\nmax_hosts = {}\n", 1 + below(4))));
        }
        text.extend((below(8) == 0).then(|| format!("police = {{ rate = '{rate}bit', burst = '10kB' }}\n")));
        if !parents.contains(&Some(class)) {
            text.extend((below(8) == 0).then(|| format!("regulate = '{rate}bit'\n")));
            text.extend((below(4) == 0).then(|| format!("quantum = {}\n", 1 + below(4000))));
            text.extend((below(4) == 0).then(|| format!("max_packet = {}\n", 64 + below(1400))));
            let kind = ["cbr", "poisson", "on-off", "mmpp", "greedy", "tcp"][below(5 + seed % 2) as usize];
            let size = ["64", "1514", "'64..1514'", "'64..1514'", "'500..9000'"][below(5) as usize];
            text += &format!(
                "[[source]]\nclass = '{class}'\nkind = '{kind}'\nsize = {size}\nrate = '{}bit'\n",
                link / (1 + below(20))
            );
            if seed % 2 == 1 {
                text +=
                    &format!("count = {}\nrtt = {}\necn = {}\n", 1 + below(5), packets(20), below(2) == 0);
            }
            text += &format!(
                "on = {0}\noff = {0}\nstart = {1}\nstop = {2}\n",
                packets(40),
                packets(below(200)),
                packets(1000)
            );
        }
    }
    text
}

#[test]
fn every_discipline_keeps_its_promises_on_random_policies() {
    for seed in 0..400 {
        let policy = Policy::parse("p.toml", &random_policy(seed)).unwrap();
        for &discipline in Discipline::ALL {
            let compiled = CompiledPolicy::new(&policy, discipline);
            let outcome =
                run(&policy, &compiled, &compiled, &mut Sources::new(&policy, seed), &mut ()).unwrap();
            assert_eq!(outcome.findings.broken(), 0, "{discipline}, seed {seed}:\n{}", random_policy(seed));
            assert!(
                outcome
                    .tallies
                    .iter()
                    .all(|tally| tally.offered_bytes == tally.sent_bytes + tally.dropped_bytes)
            );
        }
    }
}
