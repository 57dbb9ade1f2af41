//! What an import gave, and what holds for every import.

use std::path::Path;

use fairlink_policy::{Classifier, Headers, Policy};

use crate::sandbox::{Run, Sandbox, utf16};

/// An HTB of 10 Mbit/s on `d`, in four lines, with the leaves 1:10 and `default`.
pub const HTB: &str = "\
tc qdisc add dev d root handle 1: htb default 99
tc class add dev d parent 1: classid 1:1 htb rate 10mbit
tc class add dev d parent 1:1 classid 1:10 htb rate 1mbit
tc class add dev d parent 1:1 classid 1:99 htb rate 1mbit
";

/// A file of the folder `importing`. Those that end in `.txt` are what iproute2 6.1 printed after `gateway.sh`.
pub fn sample(name: &str) -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cli/importing").join(name))
        .unwrap()
}

/// Runs `import tc` on a file called `in`.
pub fn run_tc(input: impl AsRef<[u8]>, flags: &str) -> Run {
    Sandbox::new("").write("in", input).run(format!("import tc in {flags}").trim())
}

#[track_caller]
pub fn tc(input: &str) -> Import {
    Import::of(run_tc(input, ""))
}

pub struct Import {
    pub run: Run,
    /// It holds the policy, as `p.toml`.
    pub sandbox: Sandbox,
}

impl Import {
    /// The policy must pass `check`, and repeat each warning.
    #[track_caller]
    pub fn of(run: Run) -> Self {
        let (sandbox, run) = (Sandbox::new(&run.out), run.ok());
        sandbox.run("check p.toml").ok();
        for warning in run.err.lines().filter_map(|line| line.strip_prefix("warning: ")) {
            let comment = format!("\n# {}\n", warning.split(" (also on line").next().unwrap());
            assert!(run.out.contains(&comment), "{run:?}");
        }
        Self { run, sandbox }
    }

    /// The policy without its comments.
    pub fn body(&self) -> String {
        self.run.out.lines().filter(|line| !line.starts_with('#')).collect::<Vec<_>>().join("\n")
    }

    /// The class, or `[link]`, must have these lines, and none that begins with what follows a `!`.
    #[track_caller]
    pub fn has(&self, class: &str, lines: &[&str]) -> &Self {
        let heading = if class == "[link]" { class.to_owned() } else { format!("name = \"{class}\"\n") };
        let table = self.run.out.split("\n\n").skip(1).find(|table| table.contains(&heading));
        let table: Vec<&str> =
            table.unwrap_or_else(|| panic!("no {class} in {}", self.run.out)).lines().collect();
        for line in lines {
            let holds = line
                .strip_prefix('!')
                .map_or(table.contains(line), |key| !table.iter().any(|it| it.starts_with(key)));
            assert!(holds, "{line} in {table:#?}");
        }
        self
    }

    /// There must be just these warnings, each at its line and with its words.
    #[track_caller]
    pub fn warns(&self, expected: &[(u64, &str)]) -> &Self {
        let warnings: Vec<&str> = self.run.err.split("warning: ").skip(1).collect();
        let fits = |(warning, (line, words)): (&&str, &(u64, &str))| {
            warning.split(':').nth(1) == Some(&line.to_string()) && warning.contains(words)
        };
        assert_eq!(warnings.len(), expected.len(), "{}", self.run.err);
        assert!(warnings.iter().zip(expected).all(fits), "{}", self.run.err);
        self
    }

    /// Each packet, written like `udp 10.0.0.1 10.0.0.2 53`, must go to its leaf.
    #[track_caller]
    pub fn routes(&self, packets: &[(&str, &str)]) -> &Self {
        let policy = Policy::parse("p.toml", &self.run.out).unwrap();
        let mut classifier = Classifier::new(&policy);
        for (packet, leaf) in packets {
            let words: Vec<&str> = packet.split(' ').collect();
            let headers = Headers {
                proto: Some(if words[0] == "udp" { 17 } else { 6 }),
                src: Some(words[1].parse().unwrap()),
                dst: Some(words[2].parse().unwrap()),
                dst_port: Some(words[3].parse().unwrap()),
                ..Headers::default()
            };
            let found = classifier.classify(&headers).map_or("default", |class| &policy.classes[class].name);
            assert_eq!(found, *leaf, "{packet} in {}", self.run.out);
        }
        self
    }
}

#[test]
fn json_has_the_policy_and_every_line_of_each_warning() {
    let filters: String = (1..=50)
        .map(|ttl| format!("\ntc filter add dev d u32 match u8 {ttl} 0xff at 8 flowid 1:10\n"))
        .collect();
    let script = format!("{HTB}{filters}");
    let (import, json) = (tc(&script), run_tc(&script, "--json").json());
    import.warns(&[(6, "the policy lists all 49")]);
    assert!(import.run.out.contains("102, 104\n"), "{}", import.run.out);
    assert_eq!(json["policy"], import.run.out);
    assert_eq!(
        json["warnings"][0]["lines"],
        serde_json::json!((3..=52).map(|it| 2 * it).collect::<Vec<_>>())
    );
    assert_eq!(json["warnings"][0]["file"], "in");
}

#[test]
fn files_are_read_from_standard_input_and_as_editors_save_them() {
    let plain = tc(HTB).body();
    assert_eq!(Import::of(Sandbox::new("").write("in", HTB).run("import tc - < in")).body(), plain);
    for saved in [
        utf16(HTB),
        format!("\u{feff}{}", HTB.replace('\n', "\r\n")).into(),
        HTB.replace(' ', "\u{a0}").into(),
        HTB.replace("htb", "\u{1b}[1;32mhtb\u{1b}[0m").into(),
    ] {
        assert_eq!(Import::of(run_tc(saved, "")).warns(&[]).body(), plain);
    }
    Import::of(run_tc([HTB.as_bytes(), b"# caf\xe9"].concat(), "")).warns(&[(5, "Windows-1252")]);
}

#[test]
fn what_is_no_configuration_is_refused() {
    run_tc(" \n", "").refused(&["in: it is empty"]);
    run_tc(b"a\n\x1f\x8b\x08\0", "").refused(&["in:2: this is not text"]);
    run_tc("Dear customer\n", "").refused(&["no HTB classes"]);
    Sandbox::new("").run("import tc absent").refused(&["absent: cannot read it"]);
}

#[test]
fn quoted_source_text_stays_in_its_comment() {
    let import =
        tc(&format!("{HTB}'x\n[[class]]\nname=\"\u{1b}[2J\u{202e}'\n").replace("dev d", "dev 'd\n[link]'"));
    assert_eq!(import.body(), tc(HTB).body());
    assert!(![&import.run.out, &import.run.err].iter().any(|text| text.contains(['\u{1b}', '\u{202e}'])));
}
