//! The memory that a policy of 100,000 subscribers takes, while it is read and afterwards.

use std::fmt::Write;

use allocation_counter::{AllocationInfo, measure};
use fairlink_policy::{Classifier, Headers, Policy};

const LEAVES: u32 = 100_000;
const MEGABYTE: u64 = 1_000_000;

/// What an allocator adds to a small allocation, at most: its header, and rounding up.
const BYTES_PER_ALLOCATION: u64 = 24;

/// 10 regions, 1,000 sites and the subscribers. No two subscribers have the same rates, and every
/// other one has an IPv6 prefix too.
fn subscribers() -> String {
    let mut text = String::from("[link]\nrate = \"100Gbit\"\n");
    for region in 0..10 {
        writeln!(text, "\n[[class]]\nname = \"region-{region}\"").unwrap();
    }
    for site in 0..1000 {
        writeln!(text, "\n[[class]]\nname = \"site-{site}\"\nparent = \"region-{}\"", site / 100).unwrap();
    }
    for leaf in 0..LEAVES {
        writeln!(text, "\n[[class]]\nname = \"user-{leaf}\"\nparent = \"site-{}\"", leaf / 100).unwrap();
        writeln!(text, "min = \"{}bit\"\nmax = \"{}kbit\"", 500_000 + leaf, 20_000 + leaf).unwrap();
        let [_, high, middle, low] = leaf.to_be_bytes();
        write!(text, "match = [{{ dst = \"10.{high}.{middle}.{low}\" }}").unwrap();
        if leaf % 2 == 0 {
            write!(text, ", {{ dst = \"2001:db8:{high:x}:{middle:x}{low:02x}::/64\" }}").unwrap();
        }
        text.push_str("]\n");
    }
    text
}

fn peak(counts: AllocationInfo) -> u64 {
    counts.bytes_max + BYTES_PER_ALLOCATION * counts.count_max
}

#[test]
fn a_hundred_thousand_subscribers_take_40_megabytes_and_60_while_they_are_read() {
    let text = subscribers();
    let mut loaded = None;
    let counts = measure(|| {
        // A file's text is in memory for as long as it is being read.
        let text = text.clone();
        let mut policy = Policy::parse("p.toml", &text).unwrap();
        drop(text);
        policy.ensure_default();
        let classifier = Classifier::new(&policy);
        loaded = Some((policy, classifier));
    });
    let resident = counts.bytes_current as u64 + BYTES_PER_ALLOCATION * counts.count_current as u64;
    println!("{resident} bytes resident, and {} at the peak", peak(counts));
    assert!(resident < 40 * MEGABYTE, "{resident} bytes resident");
    assert!(peak(counts) < 60 * MEGABYTE, "{} bytes at the peak", peak(counts));

    let (policy, mut classifier) = loaded.unwrap();
    let packet = Headers { dst: "10.1.134.159".parse().ok(), ..Headers::default() };
    assert_eq!(policy.classes[classifier.classify(&packet).unwrap()].name, "user-99999");
}

/// A shaper keeps its old policy while it reads the new one, and a typo must not cost it more than that.
#[test]
fn a_large_faulty_file_is_refused_within_the_same_memory() {
    let text = subscribers();
    let faults = [
        ("\"10.0.0.1\" }]", "\"10.0.0.1\" }", "not valid TOML"),
        ("max = \"119999kbit\"", "max = 119999kbit", "not valid TOML"),
        ("name = \"user-99999\"", "name = \"user-7\"", "already the class"),
    ];
    for (right, wrong, expected) in faults {
        let faulty = text.replacen(right, wrong, 1);
        let counts = measure(|| {
            let error = Policy::parse("p.toml", &faulty.clone()).unwrap_err();
            assert!(error.problem.message.contains(expected), "{error}");
        });
        assert!(peak(counts) < 60 * MEGABYTE, "{wrong}: {} bytes at the peak", peak(counts));
    }
}
