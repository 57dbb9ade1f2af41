//! `import tc`: classes, their queues, and where HTB differs.

use crate::importing_results::{HTB, Import, tc};
use crate::sandbox::repository;

/// An HTB whose classes, from line 2 on, are written like `1 10 rate 1mbit`: the parent, the id and the settings.
fn tree(qdisc: &str, classes: &[&str]) -> Import {
    let commands = classes.iter().map(|class| {
        let words: Vec<&str> = class.splitn(3, ' ').collect();
        format!("tc class add dev d parent 1:{} classid 1:{} htb {}\n", words[0], words[1], words[2])
    });
    tc(&format!("tc qdisc add dev d root handle 1: htb {qdisc}\n{}", commands.collect::<String>()))
}

fn example(name: &str) -> Import {
    tc(&std::fs::read_to_string(repository().join(format!("examples/htb/{name}.sh"))).unwrap())
}

/// In kbit/s, by the order of the file.
fn shares(import: &Import, busy: &str) -> Vec<f64> {
    let rates = import.sandbox.run(&format!("allocate p.toml --json --busy {busy}")).column("rate_bps");
    rates.into_iter().filter(|&rate| rate > 0.0).map(|rate| (rate / 1000.0).round()).collect()
}

#[test]
fn units_and_ids_are_read_as_tc_reads_them() {
    let classes = [
        "0 1 rate 1GBit",
        "1 a rate 1mbps ceil 2mibit",
        "1 10 rate 1234567 ceil 1.5e3kbit",
        "1 0x1F rate 1kibps",
    ];
    let import = tree("default 10", &classes);
    import.warns(&[(3, "above the `ceil`")]).has("[link]", &["rate = \"1Gbit\""]);
    import.has("1:a", &["min = \"2097.152kbit\"", "max = \"2097.152kbit\""]);
    import.has("default", &["# Class 1:10", "min = \"1234.56kbit\"", "max = \"1.5Mbit\""]);
    import.has("1:1f", &["max = \"8.192kbit\""]);
}

#[test]
fn spare_capacity_goes_by_priority_and_then_by_quantum() {
    for (first, second, expected) in [
        ("", "", [500.0, 1500.0]),
        ("quantum 1600", "quantum 1600", [800.0, 1200.0]),
        ("", "prio 1", [1400.0, 600.0]),
    ] {
        let leaves =
            [format!("1 2 rate 200kbit ceil 2mbit {first}"), format!("1 3 rate 600kbit ceil 2mbit {second}")];
        let import = tree("default 3", &["0 1 rate 2mbit", &leaves[0], &leaves[1]]);
        assert_eq!(shares(import.warns(&[]), "1:2,default"), expected);
    }
    let classes = [
        "0 1 rate 1gbit",
        "1 2 rate 40kbit ceil 1gbit",
        "1 3 rate 8mbit ceil 1gbit",
        "1 4 rate 80mbit ceil 1gbit",
    ];
    let import = tree("default 4 r2q 20", &classes);
    import
        .has("1:2", &["weight = 1000"])
        .has("1:3", &["weight = 50000"])
        .has("default", &["weight = 200000"]);
    import.warns(&[(3, "less than a full packet")]);
}

#[test]
fn an_inner_class_competes_as_the_leaves_that_borrow_through_it() {
    let import = tree(
        "default 20",
        &[
            "0 1 rate 20mbit",
            "1 2 rate 6mbit ceil 20mbit prio 7 quantum 1",
            "2 11 rate 1mbit ceil 2mbit prio 0",
            "2 12 rate 1mbit ceil 20mbit prio 3",
            "2 13 rate 2mbit ceil 20mbit prio 3",
            "1 20 rate 2mbit ceil 20mbit prio 2",
        ],
    );
    import.has("1:2", &["min = \"6Mbit\"", "priority = 3", "weight = 37500"]).warns(&[]);
}

#[test]
fn the_examples_warn_only_where_htb_shares_otherwise() {
    for name in ["rates", "quanta", "priorities", "three-levels", "hashed"] {
        example(name).warns(&[]);
    }
    example("short-turns").warns(&[(9, "HTB may give the class less than its quantum's share")]);
    let across = example("across-subtrees");
    across.warns(&[
        (10, "only 1:12, 1:21 busy, HTB gives 1:10 4Mbit and this policy gives it 8Mbit"),
        (10, "1:20"),
    ]);
    assert_eq!(shares(&across, "1:12,1:21"), [8000.0; 4]);

    let oversold = example("oversold");
    oversold.warns(&[(6, "add up to 15Mbit: HTB lets them exceed its ceil of 10Mbit")]);
    assert_eq!(shares(&oversold, "1:10,default"), [6000.0, 4000.0]);
}

#[test]
fn classes_at_the_top_do_not_borrow() {
    let import = tree("", &["0 1 rate 2mbit ceil 9mbit", "7 2 rate 3mbit prio 9"]);
    import.has("[link]", &["rate = \"5Mbit\""]).has("1:1", &["max = \"2Mbit\""]);
    import.warns(&[
        (1, "2 classes at the top"),
        (1, "unshaped"),
        (2, "cannot borrow"),
        (3, "counts as 7"),
        (3, "no class 1:7"),
    ]);
}

#[test]
fn only_a_large_cburst_is_carried_over() {
    let classes = [
        "0 1 rate 100mbit",
        "1 2 rate 1mbit cburst 1mbit",
        "1 3 rate 50mbit burst 15k cburst 2k",
        "1 4 rate 1mbit cburst 1600",
    ];
    let import = tree("default 4", &classes);
    import.has("1:2", &["burst = 131072"]).has("1:3", &["!burst"]).has("default", &["!burst"]);
    import.warns(&[(4, "`burst` is left out"), (4, "delay bound")]);
}

#[test]
fn one_framing_goes_to_the_link() {
    let import = tree(
        "default 3",
        &["0 1 rate 9mbit overhead 10 linklayer atm", "1 2 rate 1mbit o 10 l adsl", "1 3 rate 1mbit"],
    );
    import.has("[link]", &["overhead = 10", "framing = \"atm\""]).warns(&[(4, "those of line 2")]);
}

#[test]
fn queues_on_leaves_become_theirs() {
    let with = |qdisc: &str| tc(&format!("{HTB}tc qdisc add dev d parent 1:10 {qdisc}"));
    let codel = "codel = { target = \"12.5ms\", ecn = false, flows = 128, quantum = 300 }";
    with("fq_codel target 12500 interval 100ms noecn flows 128 quantum 300 ce_threshold 1ms")
        .has("1:10", &["queue = \"fq-codel\"", codel, "buffer = \"10240 packets\""])
        .has("default", &["!queue"])
        .warns(&[(5, "`ce_threshold 1ms`")]);
    with("sfq perturb 10")
        .has("1:10", &["queue = \"fq-codel\"", "buffer = \"127 packets\""])
        .warns(&[(5, "`sfq` becomes")]);
    with("netem delay 10ms").has("1:10", &["!queue"]).warns(&[(5, "`netem` qdisc is left out")]);
    with("fq_codel; tc qdisc add dev d parent 1:99 fq_codel")
        .has("[link]", &["queue = \"fq-codel\""])
        .has("1:10", &["!queue"]);
    with("handle 2: htb\ntc class add dev d parent 2: classid 2:1 htb rate 1kbit")
        .has("2:1", &["parent = \"1:10\"", "max = \"1kbit\""])
        .warns(&[(5, "goes to 2:0")]);
}
