//! The TCP source, against what is known of Reno and CUBIC.

use fairlink_policy::pipeline::DropCause;
use fairlink_policy::{CompiledPolicy, Policy};
use fairlink_sim::{Outcome, Packet, Sources, Tally, Traffic, run};

/// The link sends 1,000 packets a second, so a round trip of 100 ms holds 100.
fn policy(class: &str, sources: &[&str]) -> Policy {
    let source = |keys: &&str| format!("[[source]]\nclass = 'a'\nkind = 'tcp'\nstop = '300s'\n{keys}\n");
    let sources: String = sources.iter().map(source).collect();
    let text =
        format!("[link]\nrate = '8Mbit'\nmax_packet = 1000\n[[class]]\nname = 'a'\n{class}\n{sources}");
    Policy::parse("p.toml", &text).unwrap()
}

fn outcome(class: &str, sources: &[&str]) -> Outcome {
    let policy = policy(class, sources);
    let compiled = CompiledPolicy::new(&policy, policy.link.discipline);
    let outcome = run(&policy, &compiled, &compiled, &mut Sources::new(&policy, 1), &mut ()).unwrap();
    assert_eq!(outcome.findings.broken(), 0);
    outcome
}

fn part_of_link(tally: &Tally) -> f64 {
    tally.period_bytes as f64 / 300e6
}

#[track_caller]
fn assert_within(value: f64, low: f64, high: f64) {
    assert!((low..=high).contains(&value), "{value} is not from {low} to {high}");
}

#[test]
fn one_flow_fills_the_link_with_a_round_trip_of_buffer_and_three_quarters_with_next_to_none() {
    let used = |buffer| part_of_link(&outcome(buffer, &["rtt = '100ms'"]).tallies[0]);
    assert_within(used("buffer = '100ms'"), 0.99, 1.0);
    assert_within(used("buffer = '3 packets'"), 0.72, 0.79);
}

#[test]
fn a_window_limits_it_to_that_much_in_a_round_trip() {
    assert_within(part_of_link(&outcome("", &["rtt = '99ms'\nwindow = '20kB'"]).tallies[0]), 0.195, 0.2);
}

/// The mean window of a source with these keys and this round trip, when one in so many packets is lost.
fn mean_window(keys: &str, round_trip_ms: u32, every: u32) -> f64 {
    let mut sources = Sources::new(&policy("", &[&format!("{keys}\nrtt = '{round_trip_ms}ms'")]), 1);
    let mut count = 0;
    while sources.next_arrival().is_some() {
        let Some(packet @ Packet { arrival, .. }) = sources.take().unwrap() else { continue };
        count += 1;
        let (ready, start, end) = (arrival, arrival, arrival + 1000);
        match count % every {
            0 => sources.dropped(arrival, &packet),
            _ => sources.sent(&fairlink_sim::Departure { packet, ready, start, end, marked: false }),
        }
    }
    f64::from(count) * f64::from(round_trip_ms) / 300_000.0
}

/// Mathis, Semke, Mahdavi and Ott: with one loss in 1/p packets, the mean window is √(3/2p).
#[test]
fn its_rate_follows_the_square_root_law() {
    for every in [150, 600, 2400] {
        assert_within(mean_window("", 10, every) / (1.5 * f64::from(every)).sqrt(), 0.88, 1.05);
    }
}

const CUBIC: &str = "congestion_control = 'cubic'";

/// RFC 9438, tables 1 and 2: CUBIC gets what Reno would on a short path, and more on a long one. The tables leave
/// out fast convergence, which costs a flow that is alone up to a fifth.
#[test]
fn cubic_has_the_mean_windows_of_its_rfc() {
    for (round_trip_ms, every, window) in [(10, 1000, 38.0), (10, 10_000, 120.0), (100, 10_000, 187.0)] {
        assert_within(mean_window(CUBIC, round_trip_ms, every) / window, 0.8, 1.1);
    }
}

/// It reduces its window to 0.7, where Reno halves it.
#[test]
fn cubic_fills_the_link_with_less_than_half_a_round_trip_of_buffer() {
    let used =
        |keys| part_of_link(&outcome("buffer = '45ms'", &[&format!("rtt = '100ms'\n{keys}")]).tallies[0]);
    assert_within(used(CUBIC), 0.985, 1.0);
    assert_within(used(""), 0.9, 0.97);
}

/// After 1 s, and then twice as long each time, up to a minute.
#[test]
fn it_backs_off_when_all_is_lost() {
    let tally = outcome("buffer = '500B'", &[""]).tallies[0];
    assert_eq!((tally.offered_packets, tally.sent_packets), (10 + 9, 0));
}

#[test]
fn a_shared_queue_favours_the_short_round_trip_and_flow_queues_do_not() {
    let ratio = |class| {
        let named = outcome(class, &["name = 'near'\nrtt = '20ms'", "name = 'far'\nrtt = '80ms'"]).named;
        part_of_link(&named[0].1) / part_of_link(&named[1].1)
    };
    assert_within(ratio("buffer = '40ms'"), 2.0, 8.0);
    assert_within(ratio("queue = 'fq-codel'"), 1.0, 1.6);
}

#[test]
fn codel_keeps_the_queue_short_and_with_ecn_loses_nothing() {
    let tally =
        |class, ecn: bool| outcome(class, &[&format!("rtt = '20ms'\ncount = 3\necn = {ecn}")]).tallies[0];
    let [plain, dropping, marking] =
        [tally("", true), tally("queue = 'fq-codel'", false), tally("queue = 'fq-codel'", true)];
    let median_ms = |tally: Tally| tally.delays.unwrap().p50 as f64 / 1e6;
    assert!(median_ms(plain) > 500.0, "{:?}", median_ms(plain));
    assert!(median_ms(dropping) < 15.0, "{:?}", median_ms(dropping));
    assert!(median_ms(marking) < 15.0, "{:?}", median_ms(marking));
    assert!(part_of_link(&dropping) > 0.97, "{dropping:?} {marking:?}");
    assert!(part_of_link(&marking) > 0.97, "{dropping:?} {marking:?}");
    assert_eq!(dropping.dropped_by[DropCause::Codel], dropping.dropped_packets());
    assert!(dropping.dropped_by[DropCause::Codel] > 0, "{:?}", dropping.dropped_by[DropCause::Codel]);
    assert_eq!(marking.dropped_packets(), 0);
    assert!(marking.marked_packets > 0, "{:?}", marking.marked_packets);
}
