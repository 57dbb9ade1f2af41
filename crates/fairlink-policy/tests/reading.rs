//! Units, defaults, and the diagnostics for faulty policies.

use std::time::Duration;

use fairlink::{Buffer, Discipline, FqCodel, Rate};
use fairlink_policy::{CompiledPolicy, MAX_CLASSES, Policy};
use fairlink_text::units;

const LINK: &str = "[link]\nrate = '10Mbit'\n";

/// The text follows a link and the header of a class named `a`, so it begins on line 5.
fn parse(text: &str) -> Result<Policy, fairlink_text::Diagnostic> {
    Policy::parse("p.toml", &format!("{LINK}[[class]]\nname = 'a'\n{text}"))
}

#[test]
fn one_rate_has_many_spellings() {
    let expected = Rate::bits_per_second(10_000_000).unwrap();
    for text in
        ["10Mbit", "10 Mbit/s", "10Mbps", "10mbps", "0.01Gbit", "1.25MB/s", "10Mb/s", "1e7bit", "10_000 KBIT"]
    {
        assert_eq!(units::rate(text), Ok(expected), "{text}");
    }
    assert_eq!(units::rate("1KiB/s"), Ok(Rate::per_second(1024).unwrap()));
    assert_eq!(units::rate("1.6Tbit"), Ok(Rate::per_second(200_000_000_000).unwrap()));
}

#[test]
fn sizes_times_and_buffers_are_read_exactly() {
    let sizes = ["1500", "3kB", "3 KiB", "1.5MB", "24kbit"].map(|text| units::size(text).unwrap());
    assert_eq!(sizes, [1500, 3000, 3072, 1_500_000, 3000]);
    let times =
        ["0", "50ms", "1.000000001s", "2min", "7µs"].map(|text| units::duration(text).unwrap().as_nanos());
    assert_eq!(times, [0, 50_000_000, 1_000_000_001, 120_000_000_000, 7000]);
    let buffers = ["unlimited", "256kB", "100 packets", "50ms"].map(|text| units::buffer(text).unwrap());
    let fifty = Buffer::Time(Duration::from_millis(50));
    assert_eq!(buffers, [Buffer::Unlimited, Buffer::Size(256_000), Buffer::Items(100), fifty]);
}

#[test]
fn each_fault_has_its_line_its_cause_and_a_cure() {
    const SOURCE: &str = "[[source]]\nclass = 'a'\n";
    let source = |text: &str| format!("{SOURCE}{text}");
    let cases: &[(&str, u64, &str, &str)] = &[
        ("wieght = 2", 5, "unknown key `wieght` in [[class]]", "did you mean `weight`?"),
        ("ceil = '1Mbit'", 5, "unknown key `ceil`", "did you mean `max`?"),
        ("[[clas]]", 5, "unknown key `clas`", "did you mean `class`?"),
        ("max = 5", 5, "has no unit", "100Mbit"),
        ("max = '5M'", 5, "unknown unit", "100Mbit"),
        ("max = '5MBps'", 5, "bits or bytes", "MB/s"),
        ("max = '1,5Mbit'", 5, "comma", "point"),
        ("max = '0Mbit'", 5, "is zero", "from 0.001bit"),
        ("max = '1e999Mbit'", 5, "too high", "80Tbit"),
        ("max = '-1Mbit'", 5, "negative", "100Mbit"),
        ("max = 5Mbit", 5, "not valid TOML", "quotes"),
        ("max = true", 5, "boolean", "string or number"),
        ("max = '1Mbit'\nmin = '2Mbit'", 6, "above the class's `max`", "lower `min`"),
        ("priority = 8", 5, "out of range", "from 0 to 7"),
        ("queue = 'cake'", 5, "unknown queue", "`fq-codel`"),
        ("codel = { ecn = 'yes' }", 5, "neither true nor false", "without quotes"),
        ("codel = { target = '0ms' }", 5, "too short", "5ms"),
        ("codel = { limit = 100 }", 5, "unknown key `limit`", "`target`"),
        ("per = 'host'", 5, "unknown address", "`dst`"),
        ("max_hosts = 5", 5, "has no `per`", "add per"),
        ("per = 'src'\nipv4_prefix = 33", 6, "out of range", "to 32"),
        ("per = 'src'\n[[class]]\nname = 'b'\nparent = 'a'", 5, "other children", "on a leaf"),
        (&source("kind = 'tcp'\nrtt = 40"), 8, "no unit", "50ms"),
        (&source("kind = 'tcp'\ncount = 0"), 8, "out of range", "from 1"),
        (&source("kind = 'tcp'\nhost = 'printer'"), 8, "not an IP address", "10.0.1.7"),
        ("name = 'b'", 5, "duplicate key", "once"),
        ("weight = 0", 5, "never be served", "positive number"),
        ("weight = -1", 5, "not a positive number", "such as 1"),
        ("weight = nan", 5, "not a positive number", "such as 1"),
        ("weight = 1e-6\n[[class]]\nname = 'b'\nweight = 1e6", 5, "a billion times", "closer together"),
        ("priority = 9", 5, "out of range", "from 0 to 7"),
        ("buffer = 100", 5, "no unit", "100 packets"),
        ("buffer = '0 packets'", 5, "every packet", "256kB"),
        ("buffer = '64kb'", 5, "bits or bytes", "256kB"),
        ("parent = 'a'", 5, "cycle: `a` → `a`", "remove `parent`"),
        ("parent = 'b'\n[[class]]\nname = 'b'\nparent = 'a'", 5, "cycle: `a` → `b` → `a`", "remove `parent`"),
        (
            "parent = 'ofice'\n[[class]]\nname = 'office'",
            5,
            "unknown class `ofice`",
            "did you mean `office`?",
        ),
        ("parent = 'default'\n[[class]]\nname = 'default'", 5, "must be a leaf", "rename it"),
        ("[[class]]\nname = 'a'", 6, "already the class on line 3", "a name of its own"),
        ("[[class]]\nweight = 2", 5, "has no `name`", "name = "),
        ("[[class]]\nname = \"\\u001b[2J\"", 6, "`\\u{1b}[2J` has a control character", "printable"),
        (
            "match = [\n{ dst = '10.0.0.0/8' },\n{ dst = '10.0.0.0/33' }]",
            7,
            "bad prefix length",
            "from 0 to 32",
        ),
        ("match = [{ src = '10.0.0.256' }]", 5, "not an IP address", "10.0.1.0/24"),
        ("match = [{ dst_port = 70000 }]", 5, "out of range", "to 65535"),
        ("match = [{ dst_port = '90-80' }]", 5, "backwards", "80-90"),
        ("match = [{ proto = 'tpc' }]", 5, "unknown protocol", "did you mean `tcp`?"),
        ("match = [{ dport = 80 }]", 5, "unknown key", "did you mean `dst_port`?"),
        ("match = [{ vlan = [] }]", 5, "matches nothing", "remove the key"),
        ("match = 'udp'", 5, "string", "proto = "),
        (&source("kind = 'poison'"), 7, "unknown kind", "did you mean `poisson`?"),
        (&source("kind = 'cbr'"), 5, "has no `rate`", "rate = "),
        (
            &source("kind = 'greedy'\nstart = '2s'\nstop = '1s'"),
            9,
            "before it has sent",
            "later than `start`",
        ),
        (&source("kind = 'greedy'\nstop = 10"), 8, "no unit", "10s"),
        (&source("kind = 'greedy'\nsize = '0..100'"), 8, "out of range", "from 1"),
        (
            &source("kind = 'greedy'\nbucket = { rate = '1Mbit', burst = 100 }"),
            8,
            "never pass",
            "at least 1514",
        ),
        (&source("[[class]]\nname = 'b'\nparent = 'a'"), 6, "has children", "`b`"),
    ];
    for &(text, line, message, help) in cases {
        let error = parse(text).unwrap_err();
        let right = error.line == Some(line)
            && error.problem.message.contains(message)
            && error.problem.help.contains(help);
        assert!(right && error.file == "p.toml", "{text:?} gave {error}");
    }
}

#[test]
fn a_file_without_its_parts_or_from_the_future_is_refused() {
    for (text, message) in [
        ("", "no [link]"),
        (LINK, "no classes"),
        ("[link]", "no `rate`"),
        ("version = 2\nx = 1", "format 1, not 2"),
    ] {
        assert!(Policy::parse("p.toml", text).unwrap_err().problem.message.contains(message), "{text:?}");
    }
}

#[test]
fn limits_are_stated_and_kept() {
    let chain = |depth: usize| -> String {
        let classes = (2..=depth).map(|level| {
            format!("[[class]]\nname = '{}'\nparent = '{}'\n", "a".repeat(level), "a".repeat(level - 1))
        });
        classes.collect()
    };
    assert!(parse(&chain(32)).is_ok());
    assert!(parse(&chain(33)).unwrap_err().problem.message.contains("limit of 32 levels"));
    let error = parse(&"[[class]]\n".repeat(MAX_CLASSES)).unwrap_err();
    assert!(
        error.problem.message.contains("limit of 1000000 classes") && error.line == Some(1_000_004),
        "{error}"
    );
    assert!(parse(&format!("match = {}", "[".repeat(100_000))).is_err());
}

#[test]
fn no_prefix_or_single_change_of_a_policy_panics() {
    let text = "weight = 2.5\nmax = '5Mbit'\nmatch = [{ dst = '::1/128', src_port = '1-9' }]\n\
        [[source]]\nclass = 'a'\nkind = 'mmpp'\nstates = [{ rate = '1kbit', dwell = '1s' }, { rate = 0, dwell = '1ms' }]";
    assert!(parse(text).is_ok());
    let mut refused = 0;
    for at in 0..text.len() {
        for change in ["", "é", "e9", "-", "0", ".", "'", "99999999999999999999999999999999999999999"] {
            refused += usize::from(parse(&format!("{}{change}{}", &text[..at], &text[at + 1..])).is_err());
        }
        refused += usize::from(parse(&text[..at]).is_err());
    }
    assert!(refused > text.len());
}

#[test]
fn buffers_are_inherited_and_open_ended_sources_stop_with_the_last() {
    let policy = parse(
        "parent = 'b'\n[[class]]\nname = 'b'\nbuffer = '5 packets'\n[[class]]\nname = 'c'\n\
         [[source]]\nclass = 'a'\nkind = 'greedy'\n[[source]]\nclass = 'c'\nkind = 'greedy'\nstop = '3s'",
    );
    let policy = policy.unwrap();
    assert_eq!([policy.classes[0].buffer, policy.classes[2].buffer], [Buffer::Items(5), Buffer::Items(1000)]);
    assert_eq!(policy.sources[0].stop, Duration::from_secs(3));
}

#[test]
fn a_key_with_no_effect_is_warned_of_once() {
    let policy = parse(
        "burst = '1MB'\ncodel.flows = 8\n[[class]]\nname = 'b'\nburst = 0\n\
         [[source]]\nclass = 'b'\nkind = 'tcp'\nbucket.rate = '1Mbit'\nhost = '::1'",
    );
    let warnings = policy.unwrap().warnings;
    assert_eq!(warnings.iter().map(|warning| warning.line.unwrap()).collect::<Vec<_>>(), [5, 6, 13, 14]);
    assert!(
        warnings[0].problem.message.contains("`burst`: ignored")
            && warnings[0].problem.message.contains("1 more")
    );
}

#[test]
fn a_parents_floor_is_the_sum_of_its_childrens_unless_it_has_its_own() {
    let floor_of_a = |own: &str| {
        let policy = parse(&format!(
            "{own}\n[[class]]\nname = 'b'\nparent = 'a'\n[[class]]\nname = 'c'\nparent = 'a'\nmin = '1Mbit'\n\
             [[class]]\nname = 'd'\nparent = 'b'\nmin = '2.5Mbit'"
        ));
        policy.unwrap().classes[0].floor
    };
    let floors = ["", "max = '3Mbit'", "min = '1Mbit'"].map(floor_of_a);
    assert_eq!(floors, [3_500_000, 3_000_000, 1_000_000].map(|bits| Rate::bits_per_second(bits).ok()));
}

#[test]
fn the_queue_and_its_settings_are_each_inherited_from_the_nearest_that_gives_them() {
    let policy = Policy::parse(
        "p.toml",
        "link = { rate = '1Mbit', queue = 'fq_codel', codel.ecn = false }\n\
         class = [{ name = 'a' }, { name = 'b', queue = 'fifo' }, { name = 'c', parent = 'b' },\n\
         { name = 'd', parent = 'b', queue = 'fq-codel' }, { name = 'e', codel.flows = 8 }]",
    );
    let queues: Vec<_> = policy.unwrap().classes.iter().map(|class| class.flow_queues).collect();
    let unmarked = Some(FqCodel::new().marking(false));
    assert_eq!(queues, [unmarked, None, None, unmarked, Some(FqCodel::new().flows(8))]);
}

/// The figures are for IP packets of 40 and 1,500 bytes.
#[test]
fn a_link_charges_its_overhead_its_least_size_and_its_cells() {
    let cases = [
        ("", [54, 1514]),
        ("overhead = -14", [40, 1500]),
        ("overhead = 'ethernet'", [84, 1538]),
        ("overhead = 'docsis'", [64, 1518]),
        ("overhead = 'PPPoE-PTM'", [72, 1554]),
        ("overhead = 'pppoa-vcmux'", [106, 1696]),
        ("overhead = 'ipoa-vcmux'", [53, 1696]),
        ("overhead = 'conservative'", [106, 1749]),
        ("overhead = 'ethernet'\nmin_packet = 100\nframing = 'atm'", [159, 1749]),
    ];
    for (keys, sizes) in cases {
        let link = Policy::parse("p.toml", &format!("{LINK}{keys}\n[[class]]\nname = 'a'")).unwrap().link;
        assert_eq!([link.overhead.charge(54), link.max_packet], sizes, "{keys}");
    }
}

#[test]
fn a_flat_discipline_takes_the_leaves_at_their_guaranteed_rates_and_says_so() {
    let policy = parse(
        "weight = 3\nmax = '6Mbit'\n[[class]]\nname = 'b'\n\
         [[class]]\nname = 'a1'\nparent = 'a'\n[[class]]\nname = 'a2'\nparent = 'a'\nweight = 3",
    );
    let policy = policy.unwrap();
    let compiled = CompiledPolicy::new(&policy, Discipline::Wf2qM);
    let rates: Vec<_> = compiled
        .allocate(&policy, |_| true)
        .iter()
        .map(|share| share.map(|s| s.rate.as_bits_per_second().round()))
        .collect();
    assert_eq!(rates, [None, Some(2_941_176.0), Some(1_764_706.0), Some(5_294_118.0)]);
    assert!(
        compiled.warnings[0].problem.message.contains("is flat")
            && compiled.warnings[1].problem.message.contains("not to their sum")
    );
    assert!(
        CompiledPolicy::new(&policy, Discipline::Wf2q).warnings[0].problem.message.contains("ignores `max`")
    );
    assert!(CompiledPolicy::new(&policy, Discipline::Wf2qMPlus).warnings.is_empty());
}

#[test]
fn only_the_ratios_of_weights_matter() {
    for (light, heavy) in [("1.5e-9", "4.5e-9"), ("1e12", "3e12"), ("0.3333333333", "0.9999999999")] {
        let policy = parse(&format!("weight = {light}\n[[class]]\nname = 'b'\nweight = {heavy}")).unwrap();
        let share =
            CompiledPolicy::new(&policy, Discipline::Wf2qMPlus).allocate(&policy, |_| true)[0].unwrap();
        assert!((share.rate.as_bits_per_second() - 2.5e6).abs() < 1e-3, "{light}");
    }
}

#[test]
fn what_can_never_work_is_warned_of() {
    let cases = [
        ("match = [{ proto = 'icmp', dst_port = 5 }]", "has no ports"),
        ("match = [{ src = '10.0.0.0/8', dst = '::1' }]", "different IP versions"),
        ("match = [{ src = '10.0.0.1/8' }]", "host bits"),
        ("buffer = '1kB'", "never fit"),
    ];
    for (text, message) in cases {
        assert!(parse(text).unwrap().warnings[0].problem.message.contains(message), "{text}");
    }
    let sound = "match = [{ proto = ['icmp', 'udp'], dst_port = 5, src = ['::1', '10.0.0.1'], dst = '::2' }]";
    assert!(parse(sound).unwrap().warnings.is_empty());
}
