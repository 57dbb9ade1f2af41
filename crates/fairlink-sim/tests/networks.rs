//! Seeded random networks, whose sources all burst at one instant.

use fairlink_policy::ConfigFile;
use fairlink_sim::network::{Arrivals, Outcome, run};
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

/// Paths wander, and so form cycles. Each hop is reserved in full, or nearly.
fn network(seed: u64) -> String {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut below = |limit: u64| random.next_u64() % limit;
    let (mut text, mut reserved) = (String::new(), vec![0; 1 + below(6) as usize]);
    for flow in 0..1 + below(10) {
        let mut path: Vec<usize> = (0..reserved.len()).collect();
        (1..path.len()).for_each(|at| path.swap(at, below(at as u64 + 1) as usize));
        path.truncate(1 + below(path.len() as u64) as usize);
        let (rate, size) = (100 + below(3000), [64, 200, 1500][below(3) as usize]);
        let (reserve, burst) = (rate + below(2) * below(rate), size * (1 + below(20)));
        path.iter().for_each(|&hop| reserved[hop] += reserve);
        text += &format!(
            "[[flow]]\nname = {flow}\npath = {path:?}\nrate = '{rate}kbit'\nreserve = '{reserve}kbit'\n"
        );
        text += &format!("burst = {burst}\nmax_packet = {size}\nbeta = {}\n", below(3) / 2 * below(burst));
        let bucket = format!("bucket = {{ rate = '{rate}kbit', burst = {burst} }}");
        let source = format!("[[source]]\nflow = {flow}\nstop = '300ms'\n");
        text += &match below(8) {
            0 => format!("{source}rate = '{}kbit'\n", 5 * rate),
            1 => format!("{source}kind = 'greedy'\nsize = '40..{size}'\n{bucket}\n"),
            2 => format!("{source}kind = 'on-off'\nrate = '1Gbit'\non = '1ms'\noff = '50ms'\n{bucket}\n"),
            3 if flow > 0 => format!("peak = '{}kbit'\n", rate * (1 + below(8))),
            _ => format!("{source}kind = 'greedy'\n{bucket}\n"),
        };
    }
    for (hop, reserved) in reserved.into_iter().enumerate() {
        let (rate, delay) = (reserved.max(1) + below(2) * below(500), below(2) * below(3000));
        let discipline = ["wf2q-m+", "stamp", "stamp", "stamp"][below(4) as usize];
        text += &format!(
            "[[hop]]\nname = {hop}\nrate = '{rate}kbit'\ndelay = '{delay}us'\ndiscipline = '{discipline}'\n"
        );
    }
    text
}

fn simulate(text: &str, seed: u64) -> Outcome {
    let ConfigFile::Network(network) = ConfigFile::parse("n.toml", text).unwrap() else { panic!("{text}") };
    run(&network, &mut Arrivals::new(&network, seed, None).unwrap(), &mut ()).unwrap()
}

/// `--nocapture` shows the figures that the docs give.
#[test]
fn no_packet_passes_its_bound_and_some_come_close() {
    let mut closeness = Vec::new();
    for seed in 0..1000 {
        let text = network(seed);
        let outcome = simulate(&text, seed);
        assert_eq!(outcome.broken(), 0, "seed {seed}: {outcome:?}\n{text}");
        let kept = outcome.flows.iter().filter(|flow| flow.conforms);
        closeness
            .extend(kept.filter_map(|flow| Some(flow.tally.delays?.max as f64 / flow.bound.unwrap() as f64)));
    }
    closeness.sort_by(f64::total_cmp);
    let [median, worst] = [closeness.len() / 2, closeness.len() - 1].map(|at| closeness[at]);
    println!(
        "{} flows: the longest delay is {median:.3} of the bound at the median, and {worst:.4} at worst",
        closeness.len()
    );
    assert!(closeness.len() > 4000, "{:?}", closeness.len());
    assert!((0.95..=1.0).contains(&worst), "{worst:?}");
}
