//! `bound`, and `sim` on a network.

use serde_json::Value;

use crate::sandbox::{Run, Sandbox, repository};

fn hop(name: &str, rate: &str, keys: &str) -> String {
    format!("[[hop]]\nname = '{name}'\nrate = '{rate}'\n{keys}\n")
}

/// Its packets are of 1,250 bytes: a millisecond at 10 Mbit/s.
fn flow(name: &str, path: &str, rate: &str, keys: &str) -> String {
    let path: Vec<_> = path.split(' ').collect();
    format!("[[flow]]\nname = '{name}'\npath = {path:?}\nrate = '{rate}'\nmax_packet = 1250\n{keys}\n")
}

/// The JSON of a run that must have this exit status.
#[track_caller]
fn exited(run: &Run, status: i32) -> Value {
    assert_eq!(run.status, Some(status), "{run:?}");
    serde_json::from_str(&run.out).unwrap()
}

fn of_flows(report: &Value, key: &str) -> Vec<Option<f64>> {
    report["flows"].as_array().unwrap().iter().map(|flow| flow.get(key).unwrap().as_f64()).collect()
}

#[test]
fn a_bound_is_the_sum_of_its_terms() {
    let network = [
        hop("a", "10Mbit", "delay = '3ms'"),
        hop("b", "5Mbit", "delay = '7ms'"),
        flow("x", "a b", "1Mbit", "burst = 5000\nreserve = '2Mbit'\ndeadline = '50ms'"),
        flow("y", "b", "1Mbit", "burst = 2500\nbeta = 2500"),
    ];
    let report = Sandbox::new(&network.concat()).run("bound p.toml --json").json();
    let (x, terms) = (&report["flows"][0], &report["flows"][0]["terms"]);
    // σ/α; L/c + L/α; the propagation; (Σβ + L)/c.
    let found =
        ["edge_lag_s", "increments_s", "propagation_s", "last_hop_s"].map(|key| terms[key].as_f64().unwrap());
    assert_eq!(found, [0.020, 0.001 + 0.005, 0.010, 0.006]);
    assert_eq!(x["delay_bound_s"], 0.042, "{x}");
    assert_eq!(x["slack_s"], 0.008, "{x}");
    assert_eq!(terms["hops"][0]["increment_s"], 0.009, "{terms}");
    assert_eq!(report["flows"][1]["delay_bound_s"], 0.013);
    assert_eq!(report["hops"][1]["load"], 0.6, "{report}");
    assert_eq!(report["hops"][0]["buffer_bytes"], 5000, "{report}");
    // x reaches b with 21 ms of jitter.
    assert_eq!(report["hops"][1]["buffer_bytes"], 5000 + 2625 + 2500);
}

#[test]
fn an_overloaded_hop_is_named_and_takes_the_bounds_of_all_that_it_can_disturb() {
    let network = [
        ["a", "c", "d"].map(|name| hop(name, "10Mbit", "")).concat(),
        hop("b", "5Mbit", ""),
        flow("over", "a b c", "6Mbit", ""),
        flow("before", "a", "1Mbit", ""),
        flow("after", "c d", "1Mbit", ""),
        flow("further", "d", "1Mbit", ""),
    ];
    let sandbox = Sandbox::new(&network.concat());
    let report = exited(&sandbox.run("bound p.toml --json"), 1);
    assert_eq!(of_flows(&report, "delay_bound_s"), [None, Some(0.011), None, None]);
    let run = sandbox.run("bound p.toml");
    assert_eq!(run.status, Some(1), "{run:?}");
    assert!(run.err.contains("p.toml:13: hop `b` is overloaded"), "{run:?}");
    assert!(run.out.contains("over has no bound: hop `b` is overloaded"), "{}", run.out);
    assert!(run.out.contains("meets flow `after`"), "{}", run.out);
}

#[test]
fn the_least_reservation_meets_the_deadline_and_a_bit_less_does_not() {
    let network = |keys: &str| {
        let hops = hop("a", "10Mbit", "delay = '5ms'") + &hop("b", "10Mbit", "");
        hops + &flow("x", "a b", "1Mbit", &format!("burst = 12500\n{keys}")) + &flow("y", "b", "4Mbit", "")
    };
    let bound = |keys: &str| Sandbox::new(&network(keys)).run("bound p.toml --json");
    let least = exited(&bound("deadline = '40ms'"), 1)["flows"][0]["least_reserve_bps"].as_u64().unwrap();
    assert!(least.abs_diff(3_333_334) < 2, "{least}");
    let status = |bits: u64| bound(&format!("deadline = '40ms'\nreserve = '{bits}bit'")).status;
    assert_eq!([status(least), status(least - 1)], [Some(0), Some(1)]);
    // It would take 11 Mbit/s, and y leaves 6.
    let hopeless = Sandbox::new(&network("deadline = '17ms'")).run("bound p.toml");
    assert_eq!(hopeless.status, Some(1), "{hopeless:?}");
    assert!(hopeless.out.contains("no reservation"), "{hopeless:?}");
    assert!(exited(&bound("reserve = '500kbit'"), 1)["flows"][0]["delay_bound_s"].is_null());
}

#[test]
fn a_lone_greedy_flow_comes_within_a_fifth_of_its_bound() {
    let network =
        hop("a", "10Mbit", "") + &hop("b", "10Mbit", "") + &flow("x", "a b", "10Mbit", "burst = 25000");
    let report = Sandbox::new(&network).run("sim p.toml --json").json();
    assert_eq!(
        [of_flows(&report, "max_delay_s"), of_flows(&report, "delay_bound_s")],
        [[Some(0.021)], [Some(0.023)]]
    );
}

#[test]
fn a_flow_that_cheats_delays_only_itself_unless_a_hop_is_fifo() {
    let run = |discipline: &str| {
        let network = [
            hop("a", "100Mbit", "delay = '1ms'"),
            hop("b", "10Mbit", &format!("discipline = '{discipline}'")),
            flow("honest", "a b", "4Mbit", "burst = 5000"),
            flow("cheat", "a b", "6Mbit", ""),
            "[[source]]\nflow = 'cheat'\nrate = '30Mbit'\nstop = '1s'".to_owned(),
        ];
        let report = Sandbox::new(&network.concat()).run("sim p.toml --json").json();
        assert_eq!(report["flows"][0]["conforms"], true);
        assert_eq!(report["flows"][1]["conforms"], false);
        assert!(
            report["flows"][1]["max_delay_s"].as_f64() > Some(2.0),
            "{:?}",
            report["flows"][1]["max_delay_s"].as_f64()
        );
        assert!(report["flows"][1]["delay_bound_s"].is_null(), "{:?}", report["flows"][1]["delay_bound_s"]);
        (of_flows(&report, "max_delay_s")[0].unwrap(), of_flows(&report, "delay_bound_s")[0])
    };
    let [stamp, per_flow, fifo] = ["stamp", "wf2q-m+", "fifo"].map(run);
    assert_eq!(stamp.1, Some(0.0146));
    assert!(stamp.0 <= 0.0146, "{:?}", stamp.0);
    assert_eq!(per_flow.1, Some(0.0156));
    assert!(per_flow.0 <= 0.0156, "{:?}", per_flow.0);
    assert!(fifo.1.is_none(), "{fifo:?}");
    assert!(fifo.0 > 2.0, "{fifo:?}");
}

#[test]
fn packets_of_a_trace_cross_each_hop_and_its_wire() {
    let hops =
        hop("a", "10Mbit", "delay = '5ms'") + &hop("b", "1Mbit", "delay = '2ms'\nbuffer = '1 packets'");
    let sandbox = Sandbox::new(&(hops.clone() + &flow("x", "a b", "1Mbit", "burst = 5000")));
    sandbox.write("t.csv", "time,class,size\n1,x,1250\n1,x,1250\n1,x,1250\n");
    sandbox.write("own.toml", hops + &flow("x", "a b", "1Mbit", "burst = 5000\ntrace = 't.csv'"));
    for line in ["sim p.toml --trace t.csv", "sim own.toml"] {
        sandbox.run(&format!("{line} --packets out.csv")).ok();
        let rows = "x,1250,1.000000000,1.000000000,1.018000000,sent\nx,1250,1.000000000,,,dropped\nx,1250,1.000000000,1.001000000,1.028000000,sent\n";
        assert_eq!(sandbox.read("out.csv").split_once('\n').unwrap().1, rows, "{line}");
    }
    sandbox.run("sim own.toml --packets t.csv").refused(&["would overwrite"]);
    sandbox
        .write("t.csv", "time,class,size\n1,x,1251\n")
        .run("sim own.toml")
        .refused(&["own.toml:10", "1251 B"]);
    sandbox
        .write("t.csv", "time,class,size\n1,z,1\n")
        .run("sim p.toml --trace t.csv")
        .refused(&["t.csv:2", "flow `z`"]);
}

#[test]
fn a_faulty_network_is_refused_with_its_line() {
    let a = hop("a", "1Mbit", "");
    let cases: [(String, &[&str]); 8] = [
        (a.clone(), &["no flows"]),
        (a.repeat(2), &["p.toml:6", "already the name"]),
        (a.clone() + &flow("x", "b", "1Mbit", ""), &["p.toml:7", "unknown hop `b`"]),
        (a.clone() + &flow("x", "a a", "1Mbit", ""), &["p.toml:7", "twice"]),
        (a.clone() + &flow("x", "a", "1Mbit", "burst = 100"), &["p.toml:10", "never pass"]),
        (a.clone() + &flow("x", "a", "1Mbit", "peak = '1kbit'"), &["p.toml:10", "below"]),
        (a.clone() + &flow("x", "a", "1Mbit", "[[source]]\nflow = 'y'"), &["p.toml:11", "unknown flow"]),
        ("[link]\nrate = '1Mbit'\n[[class]]\nname = 'a'".to_owned(), &["fairlink check"]),
    ];
    for (text, words) in cases {
        Sandbox::new(&text).run("bound p.toml").refused(words);
    }
    let sandbox = Sandbox::new(&(a + &flow("x", "a", "1Mbit", "")));
    sandbox.run("check p.toml").refused(&["fairlink bound"]);
    sandbox.run("sim p.toml --discipline fifo").refused(&["--discipline", "[[hop]]"]);
}

#[test]
fn the_worked_example_meets_its_deadlines_and_has_a_page() {
    let sandbox = Sandbox::new(&std::fs::read_to_string(repository().join("examples/network.toml")).unwrap());
    let (bounds, run) =
        (sandbox.run("bound p.toml --json").json(), sandbox.run("sim p.toml --json --report r.html").json());
    assert_eq!(of_flows(&bounds, "delay_bound_s")[..3], of_flows(&run, "delay_bound_s")[..3]);
    assert!(
        of_flows(&run, "max_delay_s")
            .iter()
            .zip(of_flows(&run, "deadline_s"))
            .take(3)
            .all(|(delay, deadline)| *delay < deadline)
    );
    let page = sandbox.read("r.html");
    assert!(
        ["Topology", ">long-haul<", "deadline", "sent more than it declared"]
            .iter()
            .all(|it| page.contains(it))
    );
}

#[test]
fn fit_gives_the_least_burst_that_a_network_then_accepts() {
    let sandbox = Sandbox::new("");
    sandbox.write(
        "t.csv",
        "time,class,size,flow\n0,a,1000,p\n0.001,a,1000,q\n0.002,a,500,p\n0.5,\"b \"\"2\",100,\n1,a,1000,p\n",
    );
    let bursts =
        |flags: &str| of_flows(&sandbox.run(&format!("fit t.csv --json {flags}")).json(), "burst_bytes");
    assert_eq!(bursts("--rate 800kbit"), [2300.0, 100.0].map(Some));
    assert_eq!(bursts("--rate 800kbit --by flow"), [1300.0, 1000.0, 100.0].map(Some));
    assert_eq!(bursts("--rate 8bit --by all"), [Some(3599.0)]);

    let curve = sandbox.run("fit t.csv --json").json()["flows"][0]["curve"].as_array().unwrap().clone();
    assert_eq!(curve[0]["rate_bps"], 28_000.0, "{curve:?}");
    assert_eq!(curve.last().unwrap()["burst_bytes"], 1000, "{curve:?}");
    for point in curve {
        assert_eq!(bursts(&format!("--rate {}bit", point["rate_bps"]))[0], point["burst_bytes"].as_f64());
    }

    let pasted =
        hop("h", "10Mbit", "") + &sandbox.run("fit t.csv --rate 800kbit").ok().out.replace("[]", "['h']");
    for (text, conforms) in [(pasted.clone(), true), (pasted.replace("2300", "2299"), false)] {
        let report = sandbox.write("p.toml", text).run("sim p.toml --trace t.csv --json").json();
        assert_eq!(report["flows"][0]["conforms"], conforms);
    }
    sandbox.run("fit t.csv --rate 5").refused(&["--rate"]);
}

#[test]
fn the_traces_of_several_flows_are_merged_by_time_and_then_by_flow() {
    let flow =
        |name| format!("[[flow]]\nname = '{name}'\npath = 'h'\nrate = '1Mbit'\ntrace = '{name}.csv'\n");
    let hop = "[[hop]]\nname = 'h'\nrate = '8Mbit'\ndiscipline = 'fifo'\n";
    let sandbox = Sandbox::new(&(hop.to_owned() + &["a", "b", "c"].map(flow).concat()));
    sandbox
        .write("a.csv", "2,x,1\n3,x,1")
        .write("b.csv", "0,x,1\n2,x,1\n5,x,1")
        .write("c.csv", "1,x,1\n4,x,1");
    sandbox.run("sim p.toml --packets out.csv").ok();
    let order: String = sandbox.read("out.csv").lines().skip(1).map(|row| &row[..1]).collect();
    assert_eq!(order, "bcabacb");
}
