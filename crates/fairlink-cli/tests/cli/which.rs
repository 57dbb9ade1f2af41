//! `fairlink which`, on a file.

use crate::sandbox::Sandbox;

const POLICY: &str = "link.rate = '10Mbit'
[[class]]
name = 'office'
match = [{ dst = '10.0.1.0/24' }]
[[class]]
name = 'calls'
parent = 'office'
match = [{ dscp = 'ef' },
         { proto = 'udp', dst_port = 5060 }]
[[class]]
name = 'rest'
parent = 'office'
per = 'dst'
[[class]]
name = 'dns'
match = [{ dst_port = 53, order = 1 }, { dst_port = 5060 }]
";

#[test]
fn it_names_the_class_the_entries_that_lead_there_and_those_that_lose() {
    let cases: [(&str, &str, &[&str]); 5] = [
        (
            "--dst 10.0.1.7 --proto udp --dst-port 5060",
            "office > calls",
            &[
                "line 4 (dst)",
                "line 9 (dst_port, proto)",
                "`dns` by the entry on line 16 (dst_port) too, but an earlier leaf",
            ],
        ),
        (
            "--dst 10.0.1.7 --dst-port 443",
            "office > rest",
            &["leave over", "a /64 in IPv6", "taken to be TCP"],
        ),
        ("--dst 10.0.1.7 --dst-port 53", "dns", &["line 16 (dst_port, order 1)"]),
        (
            "--dst 10.0.2.7 --dscp EF",
            "default",
            &["matches no leaf", "but does not match `office`, which is above it"],
        ),
        ("--proto 17 --src-port 68 --dst-port 67", "default", &["matches no leaf", "control traffic"]),
    ];
    for (packet, path, reasons) in cases {
        let out = Sandbox::new(POLICY).run(&format!("which p.toml {packet}")).ok().out;
        assert!(out.starts_with(&format!("p.toml: {path}\n")), "{out}");
        assert!(reasons.iter().all(|it| out.contains(it)), "{out}");
    }
    let answer =
        &Sandbox::new(POLICY).run("which p.toml --dst 10.0.1.7 --dscp 46 --json").json()["answers"][0];
    assert_eq!(answer["class"], "calls", "{answer}");
    assert_eq!(answer["matched"], true, "{answer}");
}

#[test]
fn a_packet_that_cannot_be_is_refused() {
    let sandbox = Sandbox::new(POLICY);
    sandbox.run("which p.toml --src ::1 --dst 10.0.0.1").refused(&["another IP version"]);
    sandbox.run("which p.toml --proto upd").refused(&["--proto", "`udp`"]);
    sandbox.run("which p.toml --dscp 1-5").refused(&["is a range"]);
    sandbox.run("which p.toml --mark 0x2/0xff").refused(&["--mark", "one number"]);
    sandbox.run("which p.toml --in-dev eth+").refused(&["--in-dev", "wildcard"]);
    sandbox.run("which p.toml --cgroup a/../b").refused(&["--cgroup", "`..`"]);
    sandbox.run("which p.toml --length 0-128").refused(&["--length", "is a range"]);
}

const ROUTER: &str = "link = { rate = '10Mbit', nat = true }
class = [
    { name = 'marked', match = [{ mark = '0x2/0xff' }] },
    { name = 'guests', match = [{ in_dev = 'guest0' }] },
    { name = 'backup', match = [{ cgroup = 'system.slice/backup.service' }] },
    { name = 'small', match = [{ length = '0-128' }] },
    { name = 'unmarked', match = [{ mark = 0, proto = 'udp' }] },
]";

#[test]
fn it_takes_a_mark_an_interface_a_cgroup_and_a_length() {
    let sandbox = Sandbox::new(ROUTER);
    let cases = [
        ("--mark 0x102", "marked"),
        ("--mark 3 --proto udp", "default"),
        ("--proto udp", "unmarked"),
        ("--in-dev guest0", "guests"),
        ("--in-dev lan0", "default"),
        ("--cgroup /sys/fs/cgroup/system.slice/backup.service/x", "backup"),
        ("--cgroup /", "default"),
        ("--length 128", "small"),
        ("--length 129", "default"),
    ];
    for (packet, class) in cases {
        let report = sandbox.run(&format!("which p.toml {packet} --json")).json();
        assert_eq!(report["answers"][0]["class"], class, "{packet}: {report}");
    }
    let report = sandbox.run("which p.toml --in-dev lan0 --cgroup /a/b/ --length 60 --json").json();
    assert_eq!(report["packet"]["in_dev"], "lan0");
    assert_eq!(report["packet"]["cgroup"], "a/b");
    assert_eq!(report["packet"]["length"], 60);
    assert_eq!(report["packet"]["mark"], 0);
}

#[test]
fn which_and_check_mention_the_private_side_only_with_nat() {
    for line in ["which p.toml --dst 10.0.1.7", "check p.toml"] {
        assert!(Sandbox::new(ROUTER).run(line).ok().out.contains("private side"), "{line}");
        assert!(!Sandbox::new(POLICY).run(line).ok().out.contains("private side"), "{line}");
    }
}

#[test]
fn a_routing_protocol_has_a_class_and_goes_ahead_of_it_on_the_link() {
    let out = Sandbox::new(POLICY).run("which p.toml --dst 10.0.1.7 --proto ospf").ok().out;
    assert!(out.starts_with("p.toml: office > rest\n"), "{out}");
    assert!(out.contains("on the link itself, a shaper sends OSPF ahead"), "{out}");
}

/// The first release ignores unknown fields of a request, and refuses a request of an unknown name.
#[test]
#[cfg(target_os = "linux")]
fn a_shaper_of_the_first_release_is_asked_only_what_it_can_answer() {
    use std::io::{BufRead, BufReader, Write};
    use std::os::unix::fs::{DirBuilderExt, MetadataExt};
    use std::os::unix::net::UnixListener;

    use crate::sandbox::Run;

    let sandbox = Sandbox::new("");
    let folder = sandbox.path("run");
    std::fs::DirBuilder::new().mode(0o700).create(&folder).unwrap();
    let namespace = std::fs::metadata("/proc/thread-self/ns/net").unwrap().ino();
    let listener = UnixListener::bind(folder.join(format!("{namespace}-old0.sock"))).unwrap();
    std::thread::spawn(move || {
        for stream in listener.incoming() {
            let mut stream = stream.unwrap();
            // A client first connects only to see whether anyone listens.
            let Some(Ok(line)) = BufReader::new(&stream).lines().next() else { continue };
            let request: serde_json::Value = serde_json::from_str(&line).unwrap();
            let answer = if request["which"]["fragment"].is_boolean() {
                r#"{"Ok":[]}"#
            } else {
                r#"{"Err":{"file":"old0","line":null,"fault":{"cause":"unknown request","cure":"restart it"}}}"#
            };
            stream.write_all(answer.as_bytes()).unwrap();
        }
    });

    let ask =
        |packet| Run::of(sandbox.command(&format!("which {packet}")).env("FAIRLINK_RUNTIME_DIR", &folder));
    ask("--dst 10.0.0.1").ok();
    for packet in ["--mark 7", "--in-dev lan0", "--cgroup a", "--length 40"] {
        ask(packet).refused(&["unknown request"]);
    }
}
