//! `import tc`: set-ups as people have them, the qdiscs other than HTB, and how a script is started.

use crate::importing_results::{HTB, Import, run_tc, sample, tc};

fn field(name: &str, flags: &str) -> Import {
    Import::of(run_tc(sample(&format!("field/{name}")), flags))
}

/// The Mbit/s of these leaves when they are busy.
#[track_caller]
fn assert_rates(import: &Import, expected: &[(&str, f64)]) {
    let busy: Vec<&str> = expected.iter().map(|(name, _)| *name).collect();
    let json = import.sandbox.run(&format!("allocate p.toml --json --busy {}", busy.join(","))).json();
    for (name, mbits) in expected {
        let class = json["classes"].as_array().unwrap().iter().find(|class| class["name"] == *name).unwrap();
        let rate = class["rate_bps"].as_f64().unwrap() / 1e6;
        assert!((rate - mbits).abs() < 0.001, "{name} gets {rate} in {}", import.run.out);
    }
}

#[test]
fn a_script_gets_its_arguments_and_the_values_that_are_set() {
    assert_rates(field("arguments.sh", "-- -i wan0 -r 8000").warns(&[]), &[("1:10", 2.0), ("default", 6.0)]);
    assert_rates(&field("arguments.sh", "--set kbit=4000 -- -iwan0 -r8000"), &[("default", 4.0)]);
    assert_rates(field("getopts.sh", "").warns(&[]), &[("default", 8.0)]);
    assert_rates(field("computed.sh", "--set use=18").warns(&[]), &[("default", 18.0)]);
    run_tc(sample("field/computed.sh"), "").refused(&["in:5: ", "`$use`", "--set", "--running"]);
    run_tc(sample("field/arguments.sh"), "").refused(&["line 3", "`getopts`", "--set", "--running"]);
    run_tc(HTB, "--set RATE=1").refused(&["`RATE`", "no such variable"]);
    run_tc(HTB, "--set RATE").refused(&["--set", "no `=`"]);
}

#[test]
fn no_default_is_taken_in_silence() {
    for (start, words) in [
        ("R=${1:-10}", "`$1` is not given"),
        (": ${R:=10}", "its default, `10`"),
        ("[ -z \"$R\" ] && R=10", "taken to be empty"),
        ("R=10; while getopts r: o; do R=$OPTARG; done", "given no options"),
    ] {
        tc(&format!("{start}\n{}", HTB.replace("10mbit", "${R}mbit"))).warns(&[(1, words)]);
    }
}

#[test]
fn what_cannot_be_imported_is_named_with_its_line() {
    run_tc("\ntc qdisc add dev d root netem delay 9ms", "").refused(&["in:2: ", "`netem`"]);
    run_tc(format!("night() {{\n{HTB}}}"), "").refused(&["in:2: ", "--set", "--running"]);
    run_tc("tc qdisc add dev d root prio", "").refused(&["in:1: ", "--rate"]);
    run_tc(sample("field/ingress-policer.sh"), "").refused(&["in:2: ", "--direction ingress"]);
}

#[test]
fn marks_the_tos_byte_and_lengths_are_matched() {
    field("marks.sh", "")
        .warns(&[(6, "stay where they are"), (8, "stay where they are")])
        .has("1:10", &[r#"match = [{ dst = "0.0.0.0/0", mark = 7 }]"#])
        .has("1:30", &[r#"match = [{ dst = "0.0.0.0/0", mark = 9 }]"#]);
    field("tos-and-small.sh", "")
        .warns(&[(6, "ECN")])
        .has("1:10", &[r#"match = [{ dst = "0.0.0.0/0", dscp = 46 }]"#]);
    let acks =
        "match ip protocol 6 0xff match u8 5 0x0f at 0 match u16 0 0xffc0 at 2 match u8 0x10 0xff at 33";
    tc(&format!("{HTB}tc filter add dev d protocol ip u32 {acks} flowid 1:10"))
        .warns(&[(5, "TCP's flags")])
        .has("1:10", &[r#"match = [{ dst = "0.0.0.0/0", proto = "tcp", length = "0-63" }]"#]);
    tc(&format!("{HTB}tc filter add dev d protocol ipv6 u32 match u16 0 0xffc0 at 4 flowid 1:10"))
        .has("1:10", &[r#"match = [{ dst = "::/0", length = "40-103" }]"#]);
}

#[test]
fn hfsc_gives_the_greater_of_rt_and_the_share_by_ls() {
    assert_rates(field("hfsc.sh", "").warns(&[]), &[("1:10", 9.0), ("default", 3.0)]);
    for (curves, second) in [
        ("rt rate 1mbit ls rate 3mbit", 3.0),
        ("rt rate 5mbit ls rate 3mbit", 5.0),
        ("ls rate 3mbit ul rate 2mbit", 2.0),
    ] {
        let import = tc(&sample("field/hfsc.sh").replace("ls rate 3mbit", curves));
        assert_rates(&import, &[("1:10", 12.0 - second), ("default", second)]);
    }
}

#[test]
fn cake_and_tbf_keep_their_rates_and_framings() {
    let cake = field("cake.sh", "");
    assert_rates(
        cake.warns(&[]).has("[link]", &["overhead = \"docsis\"", "queue = \"fq-codel\""]),
        &[("default", 18.0)],
    );
    tc("tc qdisc add dev d root cake bandwidth 9mbit besteffort dual-dsthost nat pppoe-ptm ether-vlan mpu 68
        tc qdisc change dev d root cake bandwidth 7mbit")
    .has(
        "[link]",
        &["rate = \"7Mbit\"", "overhead = 20", "min_packet = 68", "framing = \"ptm\"", "nat = true"],
    )
    .has("default", &["per = \"dst\"", "ipv6_prefix = 128", "!max"]);
    let tbf = tc("tc qdisc add dev d root tbf rate 8mbit burst 2000 latency 50ms overhead 24");
    assert_rates(tbf.has("[link]", &["overhead = 24", "buffer = \"52000B\""]), &[("default", 8.0)]);
}

#[test]
fn the_lines_rate_leaves_unmatched_traffic_unshaped() {
    field("no-default.sh", "").warns(&[(1, "everything is capped at 2Mbit")]);
    assert_rates(field("no-default.sh", "--rate 100Mbit").warns(&[]), &[("1:5", 2.0), ("default", 98.0)]);
}

#[test]
fn ingress_is_its_policers_or_the_ifb_that_it_is_sent_to() {
    assert_rates(&field("ingress-policer.sh", "--direction ingress"), &[("default", 40.0)]);
    Import::of(run_tc(sample("gateway.sh"), "--dev wan0 --direction ingress"))
        .has("[link]", &["rate = \"80Mbit\""]);
}

#[test]
fn qdiscs_inside_others_become_classes() {
    let prio = field("prio-inside.sh", "");
    prio.warns(&[]).routes(&[("udp 10.0.0.1 10.0.0.2 5060", "2:1"), ("udp 10.0.0.1 10.0.0.2 53", "default")]);
    assert_rates(&prio, &[("2:1", 10.0), ("default", 0.0)]);
    let mq = tc("tc qdisc add dev d root handle 9: mq
        for q in 1 2; do
          tc qdisc add dev d parent 9:$q handle $q: htb default 1
          tc class add dev d parent $q: classid $q:1 htb rate ${q}mbit
        done");
    assert_rates(mq.warns(&[(1, "queue of `mq`")]), &[("default", 1.0), ("2:1", 2.0)]);
}

#[test]
fn old_and_new_listings_are_read_as_text_and_as_json() {
    let text = field("listing-7.1.txt", "");
    assert_rates(text.warns(&[]), &[("1:10", 64.0 / 7.0), ("1:20", 32.0 / 7.0), ("default", 16.0 / 7.0)]);
    field("listing-7.1.json", "").warns(&[(2, "`burst`")]).routes(&[("tcp 10.9.0.1 10.9.0.2 22", "1:10")]);
    // The JSON form has no peak rate, so TBF is given the line's.
    for (kind, flags, line) in [
        ("hfsc", "", "{ mark = \"0x100/0xff00\" }"),
        ("cake", "", "per = \"src\""),
        ("tbf", "--rate 20Mbit", "dst_port = 5060"),
        ("mq", "", "max = \"3Mbit\""),
    ] {
        let body =
            |form: &str| Import::of(run_tc(sample(&format!("listings/{kind}-{form}.txt")), flags)).body();
        let first = body("6.1");
        assert!(first.contains(line), "{first}");
        for form in ["6.1-json", "7.3", "7.3-json"] {
            // The text form rounds the inner TBF's latency of 39.04 ms to 39, which is five bytes of its buffer.
            let expected =
                if form.ends_with("json") { first.replace("9995B", "10000B") } else { first.clone() };
            assert_eq!(body(form), expected, "{kind} {form}");
        }
    }
    run_tc(sample("listings/mq-7.3-json.txt"), "--direction ingress").refused(&["without -j"]);
}

/// tests/kernels/importing.sh has the same with the real tc.
#[cfg(unix)]
#[test]
fn the_running_state_is_asked_of_tc() {
    use std::os::unix::fs::PermissionsExt;

    use crate::sandbox::{Run, Sandbox};

    let sandbox = Sandbox::new("");
    let mock = r#"#!/bin/sh
case "$*" in
  "-d qdisc show") echo "qdisc tbf 1: dev d root rate 8Mbit burst 2Kb lat 50ms" ;;
  "-d qdisc show dev d") echo "qdisc tbf 1: root rate 8Mbit burst 32Kb lat 50ms" ;;
  "-d class show dev d") ;;
  *) echo "Cannot find device" >&2; exit 1 ;;
esac"#;
    sandbox.write("tc", mock);
    std::fs::set_permissions(sandbox.path("tc"), std::fs::Permissions::from_mode(0o755)).unwrap();
    let run = |line: &str| Run::of(sandbox.command(line).env("PATH", sandbox.path("")));
    for line in ["import tc --running", "import tc --running --dev d"] {
        let import = Import::of(run(line));
        import.warns(&[(2, "`burst`")]).has("[link]", &["rate = \"8Mbit\""]);
        assert!(import.run.out.contains("\n# 2: qdisc tbf 1: root"), "{}", import.run.out);
    }
    run("import tc --running --dev e").refused(&["Cannot find device"]);
}
