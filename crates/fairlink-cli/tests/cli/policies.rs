//! `check` and `allocate`.

use std::process::Stdio;

use crate::sandbox::{Sandbox, utf16};

/// The child comes before its parent.
const TREE: &str = "
[link]
rate = '12Mbit'
max_packet = 1500
[[class]]
name = 'calls'
parent = 'office'
arrival_burst = '3kB'
[[class]]
name = 'office'
weight = 3
max = '6Mbit'
[[class]]
name = 'web'
parent = 'office'
weight = 2
[[class]]
name = 'guests, café'
";

#[test]
fn check_gives_each_class_its_guarantee_cap_and_delay_bound() {
    let run = Sandbox::new(TREE).run("check p.toml --json");
    assert_eq!(run.column("guaranteed_bps"), [2e6, 6e6, 4e6, 3e6]);
    assert_eq!(run.column("cap_bps")[..3], [6e6; 3]);
    // σ/g and 2·L/C, and below the office 3·L/g of that.
    let delays = run.column("delay_bound_s");
    assert_eq!([delays[0], delays[2], delays[3]], [0.02, 0.011, 0.006]);
}

#[test]
fn check_prints_the_tree_and_tells_of_the_default_class() {
    let run = Sandbox::new(TREE).run("check p.toml").ok();
    let table = "\
class         weight  guaranteed                cap  arrival burst  delay bound         buffer
office             3    6 Mbit/s           6 Mbit/s
  calls            1    2 Mbit/s  6 Mbit/s (office)           3 kB        20 ms  1,000 packets
  web              2    4 Mbit/s  6 Mbit/s (office)         1.5 kB        11 ms  1,000 packets
guests, café       1    3 Mbit/s                  -         1.5 kB         6 ms  1,000 packets
";
    assert!(run.out.contains(table), "{}", run.out);
    assert!(run.out.contains("No class is named `default`"), "{}", run.out);
    assert_eq!(run.err, "");
}

#[test]
fn allocate_gives_the_rates_of_the_busy_and_what_limits_them() {
    let sandbox = Sandbox::new(TREE);
    assert_eq!(sandbox.run("allocate p.toml --json").column("rate_bps"), [2e6, 6e6, 4e6, 6e6]);
    assert_eq!(
        sandbox.run("allocate p.toml --busy calls,web --json").column("rate_bps"),
        [2e6, 6e6, 4e6, 0.0]
    );
    let alone = crate::sandbox::Run::of(sandbox.command("allocate p.toml --json --busy").arg("guests, café"));
    assert_eq!(alone.column("rate_bps"), [0.0, 0.0, 0.0, 12e6]);
    let text = sandbox.run("allocate p.toml --busy web").ok().out;
    assert!(
        ["its cap", "its share of the cap of office", "idle", "6 Mbit/s of 12 Mbit/s"]
            .iter()
            .all(|words| text.contains(words))
    );
    sandbox.run("allocate p.toml --busy calls,wbe").refused(&["--busy", "did you mean `web`?"]);
    sandbox.run("allocate p.toml --busy office").refused(&["has children"]);
}

#[test]
fn a_bad_policy_is_refused_by_every_command() {
    let sandbox = Sandbox::new(&TREE.replace("weight = 2", "wieght = 2"));
    for command in ["check", "allocate", "sim"] {
        sandbox
            .run(&format!("{command} p.toml"))
            .refused(&["p.toml:16: unknown key `wieght`", "did you mean `weight`?"]);
        sandbox.run(&format!("{command} missing.toml")).refused(&["missing.toml: cannot read"]);
    }
    sandbox
        .write("latin.toml", b"[link]\n# caf\xe9\n")
        .run("check latin.toml")
        .refused(&["latin.toml:2", "UTF-8"]);
    std::fs::File::create(sandbox.path("huge.toml")).unwrap().set_len(129 << 20).unwrap();
    sandbox.run("check huge.toml").refused(&["limit of 128 MiB"]);
}

#[test]
fn a_policy_may_be_saved_as_windows_saves_it() {
    let (sandbox, windows) = (Sandbox::new(TREE), TREE.replace('\n', "\r\n"));
    let expected = sandbox.run("check p.toml").ok().out;
    for bytes in [format!("\u{feff}{windows}").into_bytes(), utf16(&windows)] {
        assert_eq!(sandbox.write("p.toml", bytes).run("check p.toml").ok().out, expected);
    }
}

#[test]
fn what_a_discipline_cannot_honour_is_said_on_standard_error() {
    let sandbox = Sandbox::new(&TREE.replace("[link]", "[link]\ndiscipline = 'wf2q'"));
    for command in ["check p.toml --json", "allocate p.toml --json"] {
        let run = sandbox.run(command);
        assert!(run.json().is_object(), "{run:?}");
        assert!(run.err.contains("ignores `max`"), "{run:?}");
        assert!(run.err.contains("is flat"), "{run:?}");
    }
}

#[test]
fn a_closed_pipe_ends_quietly() {
    let classes: String = (0..5000).map(|class| format!("[[class]]\nname = '{class}'\n")).collect();
    let sandbox = Sandbox::new(&format!("{TREE}{classes}"));
    let mut child =
        sandbox.command("check p.toml").stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    drop(child.stdout.take());
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()));
}
