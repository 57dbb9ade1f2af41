//! What the sources send.

use fairlink_policy::{CompiledPolicy, Policy};
use fairlink_sim::{Packet, Sources, Traffic, run};

const SECOND: u64 = 1_000_000_000;

fn policy(source: &str) -> Policy {
    let text = format!("[link]\nrate = '10Mbit'\n[[class]]\nname = 'a'\n[[source]]\nclass = 'a'\n{source}");
    Policy::parse("p.toml", &text).unwrap()
}

fn packets(source: &str, seed: u64) -> Vec<Packet> {
    let mut sources = Sources::new(&policy(source), seed);
    std::iter::from_fn(|| sources.take().unwrap()).collect()
}

/// The mean and the variance of the packets in each slot of `slot` nanoseconds.
fn per_slot(packets: &[Packet], seconds: u64, slot: u64) -> (f64, f64) {
    let mut counts = vec![0.0; (seconds * SECOND / slot) as usize];
    packets.iter().for_each(|packet| counts[(packet.arrival / slot) as usize] += 1.0);
    let mean = packets.len() as f64 / counts.len() as f64;
    (mean, counts.iter().map(|count| (count - mean) * (count - mean)).sum::<f64>() / counts.len() as f64)
}

fn assert_near(actual: f64, expected: f64, part: f64) {
    assert!((actual / expected - 1.0).abs() <= part, "{actual} is not near {expected}");
}

#[test]
fn cbr_keeps_its_fractions_and_its_start_and_stop() {
    let sent = packets("kind = 'cbr'\nrate = '3Mbit'\nsize = 1000\nstart = '1s'\nstop = '1001s'", 1);
    assert_eq!(sent.len(), 375_000);
    assert!((0..).zip(&sent).all(|(k, packet)| packet.arrival == SECOND + (k * 8_000_000 + 1) / 3));
}

#[test]
fn poisson_counts_vary_as_much_as_their_mean() {
    let (mean, variance) = per_slot(
        &packets("kind = 'poisson'\nrate = '8Mbit'\nsize = 1000\nstop = '200s'", 1),
        200,
        SECOND / 100,
    );
    assert_near(mean, 10.0, 0.01);
    assert_near(variance, 10.0, 0.04);
}

#[test]
fn on_off_sends_at_its_rate_for_its_part_of_the_time() {
    let sent =
        packets("kind = 'on-off'\nrate = '8Mbit'\nsize = 1000\non = '20ms'\noff = '60ms'\nstop = '2000s'", 1);
    assert_near(sent.len() as f64, 500_000.0, 0.02);
    let gaps: Vec<u64> = sent.windows(2).map(|pair| pair[1].arrival - pair[0].arrival).collect();
    assert_eq!(gaps.iter().min(), Some(&1_000_000));
    assert_near(gaps.iter().filter(|&&gap| gap > 1_000_001).count() as f64, 25_000.0, 0.05);
}

#[test]
fn mmpp_has_the_mean_and_the_variance_of_its_states() {
    let states = "[{ rate = '32Mbit', dwell = '100ms' }, { rate = 0, dwell = '300ms' }]";
    let sent = packets(&format!("kind = 'mmpp'\nstates = {states}\nsize = 1000\nstop = '2000s'"), 1);
    let (mean, variance) = per_slot(&sent, 2000, SECOND / 1000);
    assert_near(mean, 1.0, 0.04);
    // Poisson's 1, and the variance of a rate that is 4 a quarter of the time.
    assert_near(variance, 1.0 + 3.0, 0.04);
    assert_near(
        packets("kind = 'mmpp'\nrate = '800kbit'\nsize = 1000\nstop = '2000s'", 1).len() as f64,
        200_000.0,
        0.04,
    );
}

#[test]
fn sizes_are_uniform_over_their_whole_range() {
    let sent = packets("kind = 'cbr'\nrate = '8Mbit'\nsize = '100..103'", 1);
    for size in 100..=103 {
        assert_near(
            sent.iter().filter(|packet| packet.size == size).count() as f64,
            sent.len() as f64 / 4.0,
            0.03,
        );
    }
    assert_near(sent.iter().map(|packet| f64::from(packet.size)).sum(), 1e7, 1e-4);
}

#[test]
fn a_bucket_holds_any_source_to_its_rate_and_burst() {
    for kind in
        ["'greedy'", "'poisson'\nrate = '9Mbit'", "'on-off'\nrate = '90Mbit'", "'cbr'\nrate = '9Mbit'"]
    {
        let sent = packets(
            &format!("kind = {kind}\nsize = '100..1500'\nbucket = {{ rate = '8Mbit', burst = '6kB' }}"),
            1,
        );
        let (mut level, mut worst, mut last) = (0.0_f64, 0.0_f64, 0);
        for packet in sent {
            level = (level - (packet.arrival - last) as f64 / 1000.0).max(0.0) + f64::from(packet.size);
            (worst, last) = (worst.max(level), packet.arrival);
        }
        assert_near(worst, 6000.0, 1e-6);
    }
}

#[test]
fn a_greedy_source_fills_the_link_whatever_its_buffer() {
    for (buffer, lost) in [("1000 packets", 0), ("1 packet", 1)] {
        let class = format!("[link]\nrate = '10Mbit'\n[[class]]\nname = 'a'\nbuffer = '{buffer}'\n");
        let source = "[[source]]\nclass = 'a'\nkind = 'greedy'\nsize = 1250";
        let policy = Policy::parse("p.toml", &(class + source)).unwrap();
        let compiled = CompiledPolicy::new(&policy, policy.link.discipline);
        let tally =
            run(&policy, &compiled, &compiled, &mut Sources::new(&policy, 1), &mut ()).unwrap().tallies[0];
        assert_eq!((tally.period_bytes, tally.dropped_packets()), (12_500_000, lost));
    }
}

/// These numbers must come out on every machine and in every release.
#[test]
fn one_seed_gives_one_result() {
    let first = |kind: &str, seed| {
        let sent = packets(&format!("kind = '{kind}'\nrate = '1Mbit'\nsize = '100..1500'"), seed);
        (sent.len(), sent.iter().map(|packet| packet.arrival + u64::from(packet.size)).sum::<u64>())
    };
    assert_eq!(
        ["poisson", "on-off", "mmpp"].map(|kind| first(kind, 1)),
        [(1549, 7_752_509_092_335), (1023, 4_943_013_392_465), (1552, 8_061_988_242_446)]
    );
    assert_ne!(first("poisson", 1), first("poisson", 2));
}
