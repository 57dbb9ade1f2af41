//! Floors, priorities, flow queues, classes per host and link overhead, through every command.

use serde_json::Value;

use crate::sandbox::{Sandbox, repository};

const OVERSOLD: &str = "link.rate = '100Mbit'
[[class]]
name = 'site'
max = '10Mbit'
[[class]]
name = 'a'
parent = 'site'
min = '12Mbit'
[[class]]
name = 'b'
parent = 'site'
min = '4Mbit'
[[class]]
name = 'c'
parent = 'site'
[[source]]
class = 'a'
kind = 'greedy'
[[source]]
class = 'b'
kind = 'greedy'
[[source]]
class = 'c'
kind = 'greedy'
";

/// In Mbit/s, to two decimals.
fn megabits(rates: Vec<f64>) -> Vec<f64> {
    rates.into_iter().map(|rate| (rate / 1e4).round() / 100.0).collect()
}

#[test]
fn oversold_floors_shrink_in_proportion_with_a_warning() {
    let sandbox = Sandbox::new(OVERSOLD);
    let [check, allocate, sim] =
        ["check", "allocate", "sim"].map(|it| sandbox.run(&format!("{it} p.toml --json")));
    assert_eq!(check.column("guaranteed_bps"), [10e6, 7.5e6, 2.5e6, 0.0]);
    assert_eq!(allocate.column("rate_bps"), [10e6, 7.5e6, 2.5e6, 0.0]);
    assert_eq!(allocate.json()["classes"][3]["limit"], "outranked");
    assert_eq!(megabits(sim.column("throughput_bps")), [7.5, 2.5, 0.0]);
    for run in [check, allocate, sim] {
        assert!(
            run.err.contains("p.toml:2: floors are oversold: class `site` is sure of only 62.5%"),
            "{run:?}"
        );
    }
    assert_eq!(Sandbox::new(&OVERSOLD.replace("12Mbit", "6Mbit")).run("check p.toml").err, "");
}

/// L/C is 0.1 ms, and L/g of the site 1 ms.
#[test]
fn check_bounds_the_delay_of_a_class_with_a_floor_and_says_why_the_others_have_no_bound() {
    let sandbox = Sandbox::new(
        "link = { rate = '100Mbit', max_packet = 1250 }
         class = [{ name = 'site' }, { name = 'calls', parent = 'site', min = '10Mbit' }, { name = 'rest' }]",
    );
    let run = sandbox.run("check p.toml --json");
    assert_eq!(run.column("guaranteed_bps"), [55e6, 55e6, 45e6]);
    assert_eq!(run.column("reserved_bps")[..2], [10e6; 2]);
    assert_eq!(run.column("delay_bound_s")[1], 0.0042);
    assert!(run.column("delay_bound_s")[2].is_nan(), "{:?}", run.column("delay_bound_s")[2]);
    assert!(sandbox.run("check p.toml").out.contains("has no bounds: give it a `min`"));
}

#[test]
fn other_disciplines_name_each_key_that_they_ignore() {
    let sandbox = Sandbox::new(
        "link.rate = '10Mbit'
         class = [{ name = 'a', min = '1Mbit', priority = 0, max = '2Mbit', burst = 0, queue = 'fq-codel' },
                  { name = 'b', per = 'src', max = '1Mbit' }]
         source = [{ class = 'a', kind = 'tcp' }, { class = 'b', kind = 'tcp', count = 2 }]",
    );
    for command in ["sim p.toml --discipline wf2q-m", "compare p.toml --report out.html"] {
        let warnings = sandbox.run(command).ok().err;
        assert!(
            ["`min`", "`priority`", "`burst`", "`fq-codel`", "`per`"]
                .iter()
                .all(|key| warnings.contains(key))
        );
    }
}

const GUESTS: &str = "link.rate = '10Mbit'
class = [{ name = 'guests', per = 'src', max = '1Mbit', max_hosts = 3, buffer = '10 packets' }]
";

#[test]
fn each_host_gets_its_own_cap_and_those_past_the_limit_share_one() {
    let sources = "source = [
        { class = 'guests', name = 'own', rate = '2Mbit', count = 2, stop = '60s' },
        { class = 'guests', name = 'one network', rate = '2Mbit', host = '2001:db8::1' },
        { class = 'guests', name = 'one network', rate = '2Mbit', host = '2001:db8::2' },
        { class = 'guests', name = 'late', rate = '2Mbit', count = 5 },
    ]";
    let sandbox = Sandbox::new(&format!("{GUESTS}{sources}"));
    let report = sandbox.run("sim p.toml --json").json();
    let of_sources = |key: &str| {
        report["sources"].as_array().unwrap().iter().map(|it| it[key].as_f64().unwrap()).collect()
    };
    assert_eq!(megabits(of_sources("throughput_bps")), [2.0, 1.0, 1.0]);
    assert_eq!(report["classes"][0]["overflow_packets"], report["sources"][2]["offered_packets"]);
    assert!(sandbox.run("sim p.toml").out.contains("guests had more hosts than its max_hosts"));

    assert_eq!(sandbox.run("allocate p.toml --json").column("rate_bps"), [3e6]);
    assert_eq!(sandbox.run("allocate p.toml --json --hosts 2").column("rate_bps"), [2e6]);
    let crowd = sandbox.run("allocate p.toml --json --hosts 9");
    assert_eq!(crowd.column("rate_bps"), [4e6]);
    assert!(crowd.err.contains("past `max_hosts`"), "{}", crowd.err);
    let greedy =
        Sandbox::new(&GUESTS.replace("max_hosts", "min = '5Mbit', max_hosts")).run("check p.toml").ok();
    assert!(greedy.err.contains("cannot use so much"));
}

/// 5,000 hosts pass through three classes, one after another.
#[test]
fn a_host_that_has_gone_quiet_makes_room_for_another() {
    let rows = (0..10_000).map(|row| format!("{}e-1,guests,1500,pc {}\n", row / 2, row / 2));
    let sandbox = Sandbox::new(GUESTS);
    sandbox.write("t.csv", "time,class,size,Host\n".to_owned() + &rows.collect::<String>());
    let run = sandbox.run("sim p.toml --trace t.csv --json");
    assert_eq!([run.column("sent_packets"), run.column("overflow_packets")], [[10_000.0], [0.0]]);

    sandbox
        .write("t.csv", "time,class,size,host\n0,guests,99,a\n0,guests,99,b\n0,guests,99,c\n0,guests,99,d\n");
    assert_eq!(sandbox.run("sim p.toml --trace t.csv --json").column("overflow_packets"), [1.0]);
}

#[test]
fn a_trace_can_name_its_flows() {
    let sandbox = Sandbox::new("link = { rate = '8Mbit', queue = 'fq-codel' }\nclass = [{ name = 'a' }]");
    sandbox.write(
        "t.csv",
        "time,class,size,flow\n".to_owned() + &"0,a,1514,bulk\n".repeat(9) + "0,a,200,call\n",
    );
    sandbox.run("sim p.toml --trace t.csv --packets out.csv").ok();
    assert!(sandbox.read("out.csv").lines().nth(2).unwrap().starts_with("a,200,"));
}

#[test]
fn a_link_with_cells_carries_fewer_packets() {
    let sandbox = Sandbox::new(
        "link = { rate = '848kbit', overhead = 'pppoe-vcmux' }\nclass = [{ name = 'a' }]
         source = [{ class = 'a', kind = 'greedy', size = 54 }]",
    );
    let run = sandbox.run("sim p.toml --json");
    assert_eq!(
        (run.column("sent_bytes")[0] / run.column("sent_packets")[0], run.column("throughput_bps")[0]),
        (106.0, 848e3)
    );
    assert!(sandbox.run("check p.toml").out.contains("plus 18 B, in ATM cells"));
}

#[test]
fn in_the_isp_example_a_download_does_not_delay_the_same_subscribers_call() {
    let example = std::fs::read_to_string(repository().join("examples/isp.toml")).unwrap();
    let call = |policy: &str| -> Value {
        let run = Sandbox::new(policy).run("sim p.toml --json");
        assert_eq!(run.err, "");
        run.json()["sources"][1].clone()
    };
    let (kept_apart, behind) = (call(&example), call(&example.replace("fq-codel", "fifo")));
    assert_eq!(kept_apart["name"], "farm call");
    assert_eq!(kept_apart["loss"], 0.0);
    assert!(kept_apart["max_delay_s"].as_f64() < Some(0.002), "{:?}", kept_apart["max_delay_s"].as_f64());
    assert!(behind["p50_delay_s"].as_f64() > Some(0.05), "{:?}", behind["p50_delay_s"].as_f64());
}
