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
        ("--proto 17 --src-port 68 --dst-port 67", "default", &["matches no leaf", "link upkeep"]),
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
}
