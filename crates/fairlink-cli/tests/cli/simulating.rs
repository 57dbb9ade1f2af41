//! `sim`: results, the packets file, the audit's exit status.

use crate::sandbox::Sandbox;

/// 1,000 bytes a second.
pub const SLOW: &str =
    "[link]\nrate = '8kbit'\nmax_packet = 1000\n[[class]]\nname = 'a'\n[[class]]\nname = 'b'\n";

fn cbr(class: &str, rate: &str, stop: &str) -> String {
    format!("[[source]]\nclass = '{class}'\nkind = 'cbr'\nrate = '{rate}'\nsize = 1000\nstop = '{stop}'\n")
}

#[test]
fn two_packets_leave_at_the_same_times_after_an_idle_gap() {
    let sandbox = Sandbox::new(SLOW);
    sandbox.write("t.csv", "time,class,size\n0,a,1000\n0.5,b,1000\n100,a,1000\n100.5,b,1000\n");
    for discipline in ["wf2q-m+", "wf2q-m", "wf2q", "fifo"] {
        sandbox.run(&format!("sim p.toml --trace t.csv --discipline {discipline} --packets out.csv")).ok();
        let expected = "class,size,arrival,start,departure,outcome\n\
            a,1000,0.000000000,0.000000000,1.000000000,sent\n\
            b,1000,0.500000000,1.000000000,2.000000000,sent\n\
            a,1000,100.000000000,100.000000000,101.000000000,sent\n\
            b,1000,100.500000000,101.000000000,102.000000000,sent\n";
        assert_eq!(sandbox.read("out.csv"), expected, "{discipline}");
    }
}

#[test]
fn five_gigabytes_pass_a_cap_at_one_rate_from_any_origin() {
    let policy = "[link]\nrate = '1Gbit'\nmax_packet = 62500\n[[class]]\nname = 'a'\nmax = '30Mbit'\n";
    for origin in [0, 1_798_000_000] {
        let source = format!(
            "[[source]]\nclass = 'a'\nkind = 'greedy'\nstart = '{origin}s'\nstop = '{}s'",
            origin + 1334
        );
        let sandbox = Sandbox::new(&format!("{policy}{source}"));
        assert!(sandbox.run("sim p.toml --json --packets out.csv").column("sent_bytes")[0] > 5e9);
        let mut per_second = [0; 1335];
        for row in sandbox.read("out.csv").lines().skip(1) {
            per_second[row.split([',', '.']).nth(4).unwrap().parse::<usize>().unwrap() - origin] += 1;
        }
        // The first second also has the cap's burst.
        assert!((60..=63).contains(&per_second[0]), "{per_second:?}");
        assert_eq!(per_second[1..1334], [60; 1333], "{per_second:?}");
    }
}

#[test]
fn counts_and_delays_are_exact() {
    let sandbox = Sandbox::new(&SLOW.replace("name = 'a'", "name = 'a'\nbuffer = '100 packets'"));
    let run = sandbox
        .write("t.csv", "0,a,1000\n".repeat(125))
        .run("sim p.toml --trace t.csv --json --packets out.csv");
    let keys = [
        "offered_packets",
        "offered_bytes",
        "sent_packets",
        "sent_bytes",
        "dropped_packets",
        "loss",
        "throughput_bps",
    ];
    assert_eq!(keys.map(|key| run.column(key)[0]), [125.0, 125e3, 100.0, 100e3, 25.0, 0.2, 8000.0]);
    let delays = ["mean_delay_s", "p50_delay_s", "p99_delay_s", "max_delay_s", "delay_bound_s"];
    assert_eq!(delays.map(|key| run.column(key)[0]), [50.5, 50.0, 99.0, 100.0, 202.0]);
    assert!(run.column("max_delay_s")[1].is_nan());
    assert_eq!(sandbox.read("out.csv").matches("a,1000,0.000000000,,,dropped\n").count(), 25);
}

#[test]
fn percentiles_of_a_long_run_are_within_a_thousandth() {
    let sandbox = Sandbox::new(&SLOW.replace("[link]", "[link]\nbuffer = 'unlimited'"));
    let run = sandbox.write("t.csv", "0,a,1000\n".repeat(50_000)).run("sim p.toml --trace t.csv --json");
    let [p50, p99, max] = ["p50_delay_s", "p99_delay_s", "max_delay_s"].map(|key| run.column(key)[0]);
    assert!((25_000.0..=25_025.0).contains(&p50), "{p50:?}");
    assert!((49_500.0..=49_550.0).contains(&p99), "{p99:?}");
    assert_eq!(max, 50_000.0);
}

#[test]
fn sources_get_what_allocate_says_and_only_leaves_are_classes() {
    let policy = "[link]\nrate = '10Mbit'\nbuffer = '20ms'\n[[class]]\nname = 'site'\nmax = '3Mbit'\n[[class]]\nname = 'x'\n\
        parent = 'site'\n[[class]]\nname = 'y'\nparent = 'site'\nweight = 2\n[[class]]\nname = 'z'\n";
    let sources = ["x", "y", "z"].map(|class| cbr(class, "20Mbit", "20s")).concat();
    let run = Sandbox::new(&format!("{policy}{sources}")).run("sim p.toml --json");
    assert_eq!(run.column("offered_bps"), [20e6; 3]);
    assert!(
        run.column("throughput_bps")
            .iter()
            .zip([1e6, 2e6, 7e6])
            .all(|(got, fair)| (got / fair - 1.0).abs() < 0.002)
    );
    assert_eq!(run.json()["groups"][0]["offered_bps"], 40e6);
}

#[test]
fn the_seed_alone_decides_the_result() {
    let sandbox = Sandbox::new(&format!(
        "{SLOW}[[source]]\nclass = 'a'\nkind = 'poisson'\nrate = '7kbit'\nstop = '500s'"
    ));
    let [first, again, other] = [5, 5, 6]
        .map(|seed| sandbox.run(&format!("sim p.toml --json --seed {seed}")).column("mean_delay_s")[0]);
    assert_eq!(first, again);
    assert_ne!(first, other);
}

#[test]
fn a_broken_promise_exits_with_1_and_only_promises_that_were_made_count() {
    let sandbox =
        Sandbox::new(&(SLOW.replace("name = 'a'", "name = 'a'\nmax = '1kbit'") + &cbr("a", "7kbit", "100s")));
    let honest = sandbox.run("sim p.toml --discipline fifo").ok();
    assert!(honest.err.contains("ignores `max`"), "{}", honest.err);
    assert!(honest.out.contains("every promise was kept"), "{}", honest.out);
    let caught = sandbox.run("sim p.toml --discipline fifo --audit-as wf2q-m+");
    assert_eq!(caught.status, Some(1), "{caught:?}");
    assert!(caught.out.contains("1 promise BROKEN"), "{caught:?}");
}

/// The counterexample to the paper's Theorem 6.
#[test]
fn the_audit_reports_the_idling_of_wf2q_m_without_holding_it_against_it() {
    let sandbox = Sandbox::new(&SLOW.replace("name = 'a'", "name = 'a'\nmax = '2kbit'"));
    sandbox.write("t.csv", "0,a,300\n0.3,b,300\n0.3,b,300\n");
    let idle = |discipline| {
        sandbox.run(&format!("sim p.toml --trace t.csv --json --discipline {discipline}")).json()["audit"]["idle_s"].clone()
    };
    assert_eq!(idle("wf2q-m"), serde_json::json!({"worst": 0.1, "bound": null, "ok": true}));
    assert_eq!(idle("wf2q-m+"), serde_json::json!({"worst": 0.0, "bound": 0.0, "ok": true}));
    assert_eq!(
        sandbox.run("sim p.toml --trace t.csv --discipline wf2q-m --audit-as wf2q-m+").status,
        Some(1)
    );
}

#[test]
fn a_packet_over_the_mtu_is_sent_whole_and_enters_the_bounds() {
    let sandbox = Sandbox::new(&SLOW.replace("[link]", "[link]\noverhead = 24"));
    let run = sandbox.write("t.csv", "0,a,8976\n0.001,b,76\n").run("sim p.toml --trace t.csv --json");
    assert_eq!(
        (run.column("sent_bytes"), run.column("max_delay_s")),
        (vec![9000.0, 100.0], vec![9.0, 9.099])
    );
    assert_eq!(run.json()["audit"]["max_packet"], 9000);
    assert!(run.err.contains("9000 B is larger than max_packet"), "{}", run.err);
}

#[test]
fn a_class_name_stays_text_in_the_packets_file() {
    let sandbox = Sandbox::new(&SLOW.replace("'a'", "'=HYPERLINK(\"x\",1)'"));
    sandbox
        .write("t.csv", "0,\"=HYPERLINK(\"\"x\"\",1)\",10\n")
        .run("sim p.toml --trace t.csv --packets out.csv")
        .ok();
    assert!(sandbox.read("out.csv").contains("\n\"'=HYPERLINK(\"\"x\"\",1)\",10,"));
}

#[test]
fn a_failed_run_leaves_the_old_packets_file_and_no_input_is_overwritten() {
    let sandbox = Sandbox::new(SLOW);
    sandbox.write("out.csv", "old").write("t.csv", "0,a,10\n".repeat(200_000) + "0,c,10\n");
    sandbox.run("sim p.toml --trace t.csv --packets out.csv").refused(&["t.csv:200001"]);
    assert_eq!((sandbox.read("out.csv").as_str(), sandbox.path("").read_dir().unwrap().count()), ("old", 3));
    sandbox.run("sim p.toml --trace t.csv --packets ./t.csv").refused(&["would overwrite"]);
    sandbox.run("sim p.toml --trace t.csv --packets no/out.csv").refused(&["no/out.csv: cannot write"]);
}

#[test]
fn runs_that_cannot_be_made_are_refused() {
    let sandbox = Sandbox::new(SLOW);
    sandbox.run("sim p.toml").refused(&["no traffic", "--trace"]);
    sandbox.run("sim p.toml --discipline wf2qm").refused(&["--discipline", "wf2q-m+"]);
    sandbox.write("p.toml", SLOW.replace("8kbit", "0.001bit")).write("t.csv", "0,a,1000000000\n0,a,1\n");
    sandbox.run("sim p.toml --trace t.csv").refused(&["292 years"]);
    sandbox
        .write("p.toml", SLOW.replace("[link]", "[link]\nbuffer = 'unlimited'") + &cbr("a", "1Tbit", "1h"));
    sandbox.run("sim p.toml").refused(&["20000000 packets are waiting", "buffer"]);
}

#[cfg(target_os = "linux")]
#[test]
fn a_long_run_shows_progress_on_a_terminal_only() {
    use std::io::Read;
    use std::process::{Command, Stdio};

    // The trace comes slowly, so the run is long whatever the speed of the machine.
    let slow_trace = "(yes 0,a,1 | head -n 110000; sleep 1; yes 0,a,1 | head -n 200000)";
    let line = format!("{slow_trace} | '{}' sim p.toml --trace -", crate::sandbox::BINARY);
    let sandbox = Sandbox::new(SLOW);
    let [on_terminal, on_pipe] =
        [["script", "-qec", &line, "/dev/null"], ["sh", "-c", &line, "sh"]].map(|command| {
            let mut child = Command::new(command[0]);
            child.args(&command[1..]).current_dir(sandbox.path("")).env("TERM", "xterm");
            let mut child =
                child.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
            let mut all = String::new();
            child
                .stdout
                .take()
                .unwrap()
                .chain(child.stderr.take().unwrap())
                .read_to_string(&mut all)
                .unwrap();
            assert!(child.wait().unwrap().success(), "{all}");
            assert!(all.contains("310,000 packets"), "{all}");
            all.contains("65,536 packets") || all.contains("131,072 packets")
        });
    assert_eq!((on_terminal, on_pipe), (true, false));
}

#[test]
fn a_slow_class_that_drains_after_a_trace_does_not_dilute_the_rates() {
    let sandbox = Sandbox::new(&SLOW.replace("name = 'a'", "name = 'a'\nmax = '8bit'"));
    let (slow, fast) =
        ("0,a,1000\n".repeat(20), (0..100).map(|second| format!("{second},b,500\n")).collect::<String>());
    let run = sandbox.write("t.csv", format!("{slow}{fast}")).run("sim p.toml --trace t.csv --json");
    assert_eq!(
        (run.json()["duration_s"].as_f64(), run.column("throughput_bps")[1].round()),
        (Some(99.5), 4020.0)
    );
    let alone = sandbox.write("t.csv", slow).run("sim p.toml --trace t.csv --json");
    assert!((8.0..9.0).contains(&alone.column("throughput_bps")[0]));
}
