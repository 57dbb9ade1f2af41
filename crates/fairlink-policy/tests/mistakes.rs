//! The warnings about rules, against what the classifier does with every packet of a small world.

use fairlink_policy::{Classifier, CompiledPolicy, Headers, Policy, likely_mistakes};
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

const POLICIES: u64 = 1500;

/// Each key, and the values from which rules pick.
const KEYS: [(&str, &[&str]); 6] = [
    ("dst", &["10.0.0.0", "10.0.0.1", "10.0.0.2", "10.0.0.0/31", "10.0.0.2/31", "10.0.0.0/30", "fd00::/64"]),
    ("src", &["10.0.0.0", "fd00::/64"]),
    ("proto", &["tcp", "udp", "icmp"]),
    ("dst_port", &["2", "3", "2-3"]),
    ("mark", &["1/1", "2/2", "1/3", "3/3"]),
    ("cgroup", &["a", "a/b"]),
];

fn pick(random: &mut impl Rng, count: usize) -> usize {
    random.next_u32() as usize % count
}

fn entry(random: &mut impl Rng, with_orders: bool) -> String {
    let mut keys = Vec::new();
    for (key, values) in KEYS {
        if pick(random, 10) < if key == "dst" { 7 } else { 2 } {
            let values: Vec<&str> =
                (0..=pick(random, 2)).map(|_| values[pick(random, values.len())]).collect();
            keys.push(format!("{key} = {values:?}"));
        }
    }
    if with_orders && pick(random, 3) == 0 {
        keys.push(format!("order = {}", pick(random, 3)));
    }
    format!("{{ {} }}", keys.join(", "))
}

/// A tree in which a child may come before its parent, and a few classes have many entries.
fn policy_text(random: &mut impl Rng) -> String {
    let with_orders = pick(random, 2) == 0;
    let mut tables = Vec::new();
    for class in 0..2 + pick(random, 6) {
        let mut table = format!("[[class]]\nname = 'c{class}'\n");
        if class > 0 && pick(random, 2) == 0 {
            table += &format!("parent = 'c{}'\n", pick(random, class));
        }
        if class == 0 || pick(random, 5) > 0 {
            let count = if pick(random, 30) == 0 { 18 } else { 1 + pick(random, 2) };
            let entries: Vec<String> = (0..count).map(|_| entry(random, with_orders)).collect();
            table += &format!("match = [{}]\n", entries.join(", "));
        }
        tables.insert(pick(random, class + 1), table);
    }
    format!("link.rate = '1Gbit'\n{}", tables.concat())
}

/// A packet of every kind that the rules can tell apart.
fn packets(policy: &Policy) -> Vec<Headers> {
    let ipv4 = ["10.0.0.0", "10.0.0.1", "10.0.0.2", "10.0.0.3", "10.9.9.9"];
    let mut addresses = Vec::new();
    for (sources, destinations) in
        [(&[ipv4[0], ipv4[4]], &ipv4[..]), (&["fd00::1", "::1"], &["fd00::1", "::1"])]
    {
        addresses.extend(sources.iter().flat_map(|src| destinations.iter().map(move |dst| (*src, *dst))));
    }
    let mut transports = vec![(1, None)];
    transports.extend([6, 17, 132].into_iter().flat_map(|proto| [2, 3, 9].map(|port| (proto, Some(port)))));

    let mut packets = Vec::new();
    for (src, dst) in addresses {
        let addressed = Headers { src: src.parse().ok(), dst: dst.parse().ok(), ..Headers::default() };
        for &(proto, dst_port) in &transports {
            for cgroup in ["a", "a/b", "z"].map(|path| policy.cgroup_number(path)) {
                let marked =
                    |mark| Headers { proto: Some(proto), dst_port, mark: Some(mark), cgroup, ..addressed };
                packets.extend((0..4).map(marked));
            }
        }
    }
    packets
}

/// How many classes a warning is about.
fn count(message: &str) -> usize {
    let repeats = message.strip_suffix(" more like it)").and_then(|start| start.rsplit(' ').next());
    1 + repeats.map_or(0, |repeats| repeats.parse().unwrap())
}

#[test]
fn only_leaves_that_get_no_packet_are_called_unreachable_and_nearly_all_are() {
    let (mut found, mut unreached) = (0, 0);
    for seed in 0..POLICIES {
        let text = policy_text(&mut Xoshiro256PlusPlus::seed_from_u64(seed));
        let mut policy = Policy::parse("p.toml", &text).unwrap();
        let mut classifier = Classifier::new(&policy);
        let mut is_reached: Vec<bool> = policy.classes.iter().map(|class| !class.is_leaf()).collect();
        for leaf in packets(&policy).iter().filter_map(|packet| classifier.classify(packet)) {
            is_reached[leaf] = true;
        }

        let mistakes =
            |policy: &Policy| likely_mistakes(policy, &CompiledPolicy::new(policy, policy.link.discipline));
        let warnings = mistakes(&policy);
        let mut claimed = 0;
        for warning in &warnings {
            let class = policy.classes.iter().position(|class| class.line == warning.line).unwrap();
            let is_called_unreachable = warning.problem.message.starts_with("no packet can reach");
            assert!(!(is_called_unreachable && is_reached[class]), "seed {seed}: {warning:?}\n{text}");
            claimed += if is_called_unreachable { count(&warning.problem.message) } else { 0 };
        }
        let truly = is_reached.iter().filter(|&&is_reached| !is_reached).count();
        assert!(claimed <= truly, "seed {seed}: {warnings:?}\n{text}");
        // Entries that contradict themselves are the parser's to warn of.
        if policy.warnings.is_empty() {
            found += claimed;
            unreached += truly;
        }

        policy.ensure_default();
        assert!(mistakes(&policy) == warnings, "seed {seed}");
    }
    assert!(unreached > 500 && found * 100 >= unreached * 95, "{found} of {unreached}");
}
