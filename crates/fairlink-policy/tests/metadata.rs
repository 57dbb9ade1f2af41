//! The match keys `mark`, `in_dev`, `cgroup` and `length`, and `nat`.

use fairlink_policy::{Classifier, Headers, MetadataKey, NamedValue, PacketQuery, Policy};
use fairlink_text::Diagnostic;
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

/// A leaf for each entry, which is given without its braces. Leaf `n` has its entry on line `3n + 4`.
fn parse(entries: &[impl AsRef<str>]) -> Result<Policy, Diagnostic> {
    let mut text = String::from("link.rate = '1Gbit'\n");
    for (number, entry) in entries.iter().enumerate() {
        text += &format!("[[class]]\nname = 'c{number}'\nmatch = [{{ {} }}]\n", entry.as_ref());
    }
    Policy::parse("p.toml", &text)
}

/// The policy as it is, and with enough other leaves after it to be indexed.
fn scanned_and_indexed(entries: &[&str]) -> [Policy; 2] {
    let padded = [entries, &["vlan = 1"; 20]].concat();
    [parse(entries).unwrap(), parse(&padded).unwrap()]
}

fn leaf_of(policy: &Policy, packet: &PacketQuery) -> Option<usize> {
    Classifier::new(policy).classify(&packet.headers_for(policy))
}

fn marked(mark: u32) -> Headers {
    Headers { mark: Some(mark), ..Headers::default() }
}

#[test]
fn a_mark_matches_under_any_mask() {
    let entries =
        ["mark = 7", "mark = [0x10, '4294967295']", "mark = '0x0200/0X0f01'", "mark = ['0', '2 / 255']"];
    let cases = [
        (7, Some(0)),
        (0x107, None),
        (16, Some(1)),
        (u32::MAX, Some(1)),
        (0xffff_f2fe, Some(2)),
        (0x0201, None),
        (0, Some(3)),
        (0x7102, Some(3)),
    ];
    for policy in scanned_and_indexed(&entries) {
        let mut classifier = Classifier::new(&policy);
        for (mark, leaf) in cases {
            assert_eq!(classifier.classify(&marked(mark)), leaf, "{mark:#x}");
        }
        assert_eq!(classifier.classify(&Headers::default()), None, "an unknown mark is not mark 0");
    }
}

struct RandomRule {
    /// Each is a value and its mask.
    marks: Vec<(u32, u32)>,
    least_length: Option<u32>,
}

impl RandomRule {
    /// The masks have few bits, so that many marks match.
    fn new(random: &mut Xoshiro256PlusPlus) -> Self {
        let mut marks = Vec::new();
        for _ in 0..=random.next_u32() % 4 {
            let shared_mask = 0x8100_0f01;
            let own_mask = random.next_u32() & random.next_u32() | 0x0001_0110;
            let mask = if random.next_u32().is_multiple_of(2) { shared_mask } else { own_mask };
            marks.push((random.next_u32() & mask, mask));
        }
        let least_length = random.next_u32().is_multiple_of(2).then(|| random.next_u32() % 70_000);
        Self { marks, least_length }
    }

    fn entry(&self) -> String {
        let marks: Vec<_> = self.marks.iter().map(|(value, mask)| format!("'{value}/{mask:#x}'")).collect();
        let length = self.least_length.map(|least| format!(", length = '{least}-{}'", least + 30_000));
        format!("mark = [{}]{}", marks.join(", "), length.unwrap_or_default())
    }

    fn matches(&self, mark: u32, length: u32) -> bool {
        self.marks.iter().any(|&(value, mask)| mark & mask == value)
            && self.least_length.is_none_or(|least| (least..=least + 30_000).contains(&length))
    }
}

#[test]
fn the_classifier_agrees_with_plain_matching_under_random_masks() {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut matched = 0;
    for count in [3, 8, 9, 40, 200].repeat(4) {
        let rules: Vec<_> = (0..count).map(|_| RandomRule::new(&mut random)).collect();
        let policy = parse(&rules.iter().map(RandomRule::entry).collect::<Vec<_>>()).unwrap();
        let mut classifier = Classifier::new(&policy);
        for _ in 0..1000 {
            let mark = random.next_u32();
            let length = random.next_u32() % 100_000;
            let expected = rules.iter().position(|rule| rule.matches(mark, length));
            let packet = Headers { length: Some(length), ..marked(mark) };
            assert_eq!(classifier.classify(&packet), expected, "{packet:?}");
            matched += u32::from(expected.is_some());
        }
    }
    assert!((2000..18_000).contains(&matched), "{matched} of 20,000 is too one-sided to show much");
}

#[test]
fn five_thousand_marks_interfaces_or_cgroups_are_not_scanned() {
    let entries: [fn(u32) -> String; 5] = [
        |number| format!("mark = {}", number << 8 | 0xf000_0001),
        |number| format!("mark = '{}/0x00ffff00'", number << 8),
        |number| format!("length = '0-1500', mark = '{}/0x00ffff00'", number << 8),
        |number| format!("in_dev = 'ppp{number}'"),
        |number| format!("cgroup = 'pods/{number}'"),
    ];
    for entry in entries {
        let policy = parse(&(0..5000).map(entry).collect::<Vec<_>>()).unwrap();
        let mut classifier = Classifier::new(&policy);
        for number in 0..5000 {
            let packet = PacketQuery {
                headers: Headers { length: Some(100), ..marked(number << 8 | 0xf000_0001) },
                in_dev: Some(format!("ppp{number}")),
                cgroup: Some(format!("pods/{number}/main")),
            };
            assert_eq!(classifier.classify(&packet.headers_for(&policy)), Some(number as usize));
        }
        assert_eq!(classifier.rules_tried(), 5000, "{}", entry(1));
    }
}

#[test]
fn a_cgroup_holds_those_below_it_by_whole_components() {
    let entries = [
        "cgroup = '/sys/fs/cgroup/system.slice/backup.service/deep/er/', length = 100",
        "cgroup = 'system.slice/backup.service', length = '100-200'",
        "cgroup = ['/system.slice/', '0::/user.slice/a']",
        "cgroup = 'sys/fs/cgroup2'",
    ];
    let cases = [
        ("system.slice/backup.service/deep/er/x", 100, Some(0)),
        ("system.slice/backup.service/deep/er/x", 200, Some(1)),
        ("system.slice/backup.service/deep/er/x", 201, Some(2)),
        ("system.slice/backup.service/deep", 100, Some(1)),
        ("system.slice/backup.service", 100, Some(1)),
        ("system.slice/backup.service2", 100, Some(2)),
        ("system.slice", 100, Some(2)),
        ("user.slice/a/b", 100, Some(2)),
        ("sys/fs/cgroup2", 100, Some(3)),
        ("user.slice", 100, None),
        ("system.slices", 100, None),
        ("other/system.slice", 100, None),
        ("", 100, None),
    ];
    for policy in scanned_and_indexed(&entries) {
        for (path, length, leaf) in cases {
            let headers = Headers { length: Some(length), ..Headers::default() };
            let packet = PacketQuery { headers, cgroup: Some(path.to_owned()), in_dev: None };
            assert_eq!(leaf_of(&policy, &packet), leaf, "{path}, {length} bytes");
        }
    }
}

#[test]
fn an_interface_matches_by_its_whole_name() {
    for policy in scanned_and_indexed(&["in_dev = ['guest0', 'eth0.7']", "in_dev = ['eth0', 'guest0']"]) {
        for (name, leaf) in [("guest0", Some(0)), ("eth0.7", Some(0)), ("eth0", Some(1)), ("Eth0", None)] {
            let packet = PacketQuery { in_dev: Some(name.to_owned()), ..PacketQuery::default() };
            assert_eq!(leaf_of(&policy, &packet), leaf, "{name}");
        }
    }
}

#[test]
fn a_policy_lists_each_name_once_with_its_first_line() {
    let policy =
        parse(&["in_dev = 'b'", "in_dev = ['a', 'b'], cgroup = '/x/'", "cgroup = 'x', mark = 1", "mark = 2"]);
    let policy = policy.unwrap();
    let interfaces: Vec<_> = policy.named_interfaces().collect();
    assert_eq!(interfaces, [NamedValue { name: "b", line: 4 }, NamedValue { name: "a", line: 7 }]);
    assert_eq!(["b", "a", "c"].map(|name| policy.interface_number(name)), [Some(0), Some(1), None]);
    assert_eq!(policy.named_cgroups().collect::<Vec<_>>(), [NamedValue { name: "x", line: 7 }]);
    assert_eq!(MetadataKey::ALL.map(|key| policy.line_using(key)), [Some(10), Some(4), Some(7)]);

    let plain = parse(&["length = 40"]).unwrap();
    assert_eq!(MetadataKey::ALL.map(|key| plain.line_using(key)), [None; 3]);
}

#[test]
fn each_bad_value_has_its_line_its_cause_and_a_cure() {
    let too_deep = format!("cgroup = '{}'", "a/".repeat(33));
    let too_long = format!("cgroup = '{}'", "a".repeat(4096));
    let cases = [
        ("mark = '0x102/0xff'", "bits outside its mask", r#""0x2/0xff" or "0x102/0x1ff""#),
        ("mark = 0x100000000", "32 bits", "0xffffffff"),
        ("mark = -1", "not a mark", "like 7"),
        ("mark = '1-5'", "not a mark", "in a list"),
        ("mark = 'ff'", "not a mark", "0x10"),
        ("mark = '1/'", "not a mark", "after a slash"),
        ("mark = '010'", "could be octal", "leading zeros"),
        ("mark = []", "empty list", "remove the key"),
        ("fwmark = 1", "unknown key", "`mark`"),
        ("in_dev = 'eth+'", "wildcard", "in full"),
        ("in_dev = 'eth*'", "wildcard", "in full"),
        ("in_dev = 'eth0:1'", "cannot be an interface's name", "ip link"),
        ("in_dev = 'sixteen-letters1'", "cannot be an interface's name", "15 bytes"),
        ("in_dev = ''", "cannot be an interface's name", "ip link"),
        ("cgroup = '/sys/fs/cgroup/'", "no cgroup below the root", "remove the key"),
        ("cgroup = 'system.slice/*'", "wildcard", "above them all"),
        ("cgroup = 'a/../b'", "`..`", "/proc/PID/cgroup"),
        ("cgroup = 'a '", "space", "/proc/PID/cgroup"),
        (r#"cgroup = "a\u0000b""#, "control character", "/proc/PID/cgroup"),
        (&too_deep, "32 levels", "above it"),
        (&too_long, "4095 bytes", "/proc/PID/cgroup"),
        ("cgroup = '/sys/fs/cgroup/unified'", "no cgroup below the root", "remove the key"),
        ("length = '1000-'", "lacks an end", "give both"),
        ("length = '<128'", "lacks an end", "give both"),
        ("length = '128-0'", "runs backwards", "0-128"),
        ("length = 20000000", "out of range", "16777216"),
    ];
    for (entry, cause, cure) in cases {
        let error = parse(&[entry]).unwrap_err();
        assert_eq!(error.line, Some(4), "{error}");
        assert!(error.problem.message.contains(cause), "{error}");
        assert!(error.problem.help.contains(cure), "{error}");
    }
}

#[test]
fn nat_is_off_unless_it_is_true() {
    let link = |line: &str| {
        let text = format!("[link]\nrate = '1Mbit'\n{line}\n[[class]]\nname = 'a'");
        Policy::parse("p.toml", &text).map(|policy| (policy.link.nat, policy.link.nat_line))
    };
    assert_eq!(link("nat = true"), Ok((true, Some(3))));
    assert_eq!(link("nat = false"), Ok((false, None)));
    assert_eq!(link(""), Ok((false, None)));
    assert_eq!(link("nat = 'yes'").unwrap_err().line, Some(3));
}
