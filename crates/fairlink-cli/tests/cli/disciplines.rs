//! The round-robin keys, the range of `wf2q-m-fast`, the bounds that `check` prints, and the policers and the regulator.

use crate::sandbox::Sandbox;

/// A byte takes a microsecond.
const ROUNDS: &str = "
[link]
rate = '8Mbit'
discipline = 'pdrr'
max_packet = 400
levels = 4
[[class]]
name = 'a'
quantum = 400
max_packet = 100
[[class]]
name = 'b'
quantum = 1200
";

#[test]
fn check_prints_each_disciplines_bounds() {
    let keys = [
        "lateness_bound_s",
        "latency_bound_s",
        "backlog_latency_bound_s",
        "fairness_bound_s",
        "fair_index_s",
    ];
    // In microseconds, for `a`. By its quantum it has a quarter of the link, and by its weight half.
    let expected = [
        ("pdrr", [700, 1100, 1900, 3200, 0]),
        ("drr", [1600, 2000, 4000, 4800, 0]),
        ("scfq", [400, 600, 600, 1000, 0]),
        ("wfq", [400, 600, 0, 0, 1200]),
        ("wf2q", [400, 600, 0, 0, 500]),
        ("wf2q-m+", [800, 1000, 0, 0, 1600]),
        ("wf2q-m-fast", [800, 1000, 0, 0, 2400]),
        ("fifo", [0; 5]),
    ];
    for (discipline, bounds) in expected {
        let run = Sandbox::new(ROUNDS).run(&format!("check p.toml --json --discipline {discipline}"));
        assert_eq!(keys.map(|key| (run.column(key)[0] * 1e6).round() as u64), bounds, "{discipline}");
    }
    let text = Sandbox::new(ROUNDS).run("check p.toml").ok().out;
    assert!(
        ["pdrr with 4 levels", "in a backlog", "1.9 ms", "3.2 ms"].iter().all(|it| text.contains(it)),
        "{text}"
    );
}

#[test]
fn siblings_too_far_apart_for_the_fast_discipline_are_refused_with_a_pointer_to_the_exact_one() {
    let policy = |discipline: &str, light: &str, heavy: &str| {
        Sandbox::new(&format!(
            "link = {{ rate = '100Gbit', discipline = '{discipline}' }}
             class = [{{ name = 'heavy', {heavy} }},
                      {{ name = 'light', {light} }}]
             source = [{{ class = 'light', rate = '1Mbit' }}]"
        ))
    };
    for (key, light, heavy) in
        [("`weight`", "weight = 0.01", "weight = 2e5"), ("`min`", "min = '1kbit'", "min = '20Gbit'")]
    {
        let words = ["p.toml:3", "`light`", "`heavy`", key, "wf2q-m+"];
        let fast = policy("wf2q-m-fast", light, heavy);
        fast.run("check p.toml").refused(&words);
        fast.run("sim p.toml --discipline wf2q-m+").ok();
        let exact = policy("wf2q-m+", light, heavy);
        for command in ["check", "sim", "compare"] {
            exact.run(&format!("{command} p.toml --discipline wf2q-m-fast")).refused(&words);
        }
        let all = exact.run("compare p.toml").ok();
        assert!(
            all.err.contains("left out") && all.out.contains("pdrr") && !all.out.contains("fast"),
            "{all:?}"
        );
    }
    policy("wf2q-m-fast", "weight = 0.01", "weight = 167772").run("sim p.toml").ok();
    policy("wf2q-m-fast", "weight = 0.01", "weight = 2e5, priority = 1").run("sim p.toml").ok();
}

#[test]
fn quanta_and_levels_follow_the_papers_rules_unless_given() {
    let policy = "[link]\nrate = '8Mbit'\ndiscipline = 'pdrr'\noverhead = 10\n[[class]]\nname = 'a'\nweight = 2\n[[class]]\nname = 'b'\nweight = 3\nmax_packet = 90";
    let run = Sandbox::new(policy).run("check p.toml --json");
    assert_eq!(
        (run.column("quantum_bytes"), run.json()["levels"].as_u64()),
        (vec![1524.0, 2286.0], Some(23))
    );
}

#[test]
fn given_quanta_decide_the_shares() {
    let greedy = |class| format!("[[source]]\nclass = '{class}'\nkind = 'greedy'\n");
    let sandbox = Sandbox::new(&[ROUNDS, &greedy("a"), &greedy("b")].concat());
    assert_eq!(sandbox.run("allocate p.toml --json").column("rate_bps"), [2e6, 6e6]);
    for discipline in ["pdrr", "drr"] {
        let rates =
            sandbox.run(&format!("sim p.toml --json --discipline {discipline}")).column("throughput_bps");
        assert!((rates[0] / 2e6 - 1.0).abs() < 0.001, "{rates:?}");
        assert!((rates[1] / 6e6 - 1.0).abs() < 0.001, "{rates:?}");
    }
}

#[test]
fn a_buffer_in_time_follows_the_share_that_the_quantum_gives() {
    let flood = |class| format!("[[source]]\nclass = '{class}'\nrate = '8Mbit'\n");
    let policy = [&ROUNDS.replace("levels = 4", "buffer = '50ms'"), &flood("a"), &flood("b")]
        .map(String::as_str)
        .concat();
    let delays = Sandbox::new(&policy).run("sim p.toml --json").column("max_delay_s");
    assert!(delays.iter().all(|delay| (0.049..0.053).contains(delay)), "{delays:?}");
}

#[test]
fn a_default_class_that_was_not_declared_leaves_the_quanta_as_they_are() {
    // A pcap file with one packet of 100 bytes, none of which was recorded.
    let capture =
        [0xa1b2_c3d4_u32, 0x0004_0002, 0, 0, 65_535, 1, 0, 0, 0, 100].map(u32::to_le_bytes).concat();
    for policy in
        [ROUNDS.to_owned(), ROUNDS.replace("quantum = 1200", "weight = 3").replace("quantum = 400", "")]
    {
        let sandbox = Sandbox::new(&policy.replace("max_packet = 100", ""));
        let run = sandbox.write("c.pcap", &capture).run("sim p.toml --trace c.pcap --discipline drr --json");
        assert_eq!(run.column("guaranteed_bps")[0].round(), (2e6_f64 / 1.01).round());
        assert_eq!(run.json()["classes"][2]["lateness_s"]["bound"], (2.0 * 400.0 + 1600.0) / 1e6);
    }
}

#[test]
fn a_bound_on_fairness_of_over_584_years_is_no_bound() {
    let class = |name, weight| format!("[[class]]\nname = '{name}'\nweight = {weight}\n");
    let sandbox = Sandbox::new(
        &["[link]\nrate = '1kbit'\n", &class("a", 1e9), &class("b", 1.0), &class("c", 1.0)].concat(),
    );
    sandbox.write("t.csv", "0,b,9000\n0,c,9000\n0,b,9000\n0,c,9000\n");
    sandbox.run("compare p.toml --trace t.csv").ok();
    assert!(sandbox.run("check p.toml --json --discipline scfq").column("fairness_bound_s")[1].is_nan());
}

#[test]
fn a_discipline_says_which_keys_it_ignores() {
    let warnings =
        |discipline| Sandbox::new(&ROUNDS.replace("pdrr", discipline)).run("check p.toml").ok().err;
    let said = |discipline| {
        ["p.toml:6: ", "`levels`", "`quantum`"].map(|words| warnings(discipline).contains(words))
    };
    assert_eq!(["pdrr", "drr", "wfq"].map(said), [[false; 3], [true, true, false], [true; 3]]);
}

#[test]
fn bad_keys_are_refused_with_their_place() {
    let faults = [
        ("levels = 4", "levels = 4097", &["p.toml:6", "4096"][..]),
        ("quantum = 400", "quantum = 0", &["p.toml:9", "from 1 to"]),
        ("quantum = 400", "quantum = '5GB'", &["p.toml:9", "out of range"]),
        ("max_packet = 100", "max_packet = 401", &["p.toml:10", "above the link's"]),
        ("quantum = 400", "police = { rate = '1Mbit' }", &["p.toml:9", "`burst`"]),
        ("quantum = 400", "police = { burst = '1kB', peak = '1Mbit' }", &["p.toml:9", "`rate`"]),
        ("quantum = 400", "police = { rate = '1Mbit', burst = 99 }", &["p.toml:9", "at least 100 bytes"]),
        ("quantum = 400", "police = '1Mbit'", &["p.toml:9", "police = {"]),
        (
            "quantum = 1200",
            "regulate = '1Mbit'\n[[class]]\nname = 'c'\nparent = 'b'",
            &["p.toml:13", "only a leaf"],
        ),
    ];
    for (old, new, words) in faults {
        Sandbox::new(&ROUNDS.replace(old, new)).run("check p.toml").refused(words);
    }
}

/// When each of six packets of 1,000 bytes starts, in milliseconds, or `None` if it is lost. They
/// arrive a millisecond apart, by turns in two leaves, on a link that takes a tenth of that.
fn starts(discipline: &str, of_parent: &str, of_leaves: &str) -> Vec<Option<f64>> {
    let leaf = |name| format!("[[class]]\nname = '{name}'\nparent = 'site'\n{of_leaves}\n");
    let policy =
        format!("[link]\nrate = '80Mbit'\nmax_packet = 1000\n[[class]]\nname = 'site'\n{of_parent}\n");
    let sandbox = Sandbox::new(&(policy + &leaf("a") + &leaf("b")));
    let rows: String = (0..6).map(|time| format!("0.00{time},{},1000\n", ["a", "b"][time % 2])).collect();
    sandbox.write("t.csv", format!("time,class,size\n{rows}"));
    sandbox.run(&format!("sim p.toml --trace t.csv --packets out.csv --discipline {discipline}")).ok();
    let out = sandbox.read("out.csv");
    let mut rows: Vec<Vec<&str>> = out.lines().skip(1).map(|row| row.split(',').skip(2).collect()).collect();
    rows.sort();
    rows.iter().map(|row| row[1].parse::<f64>().ok().map(|start| (start * 1e6).round() / 1e3)).collect()
}

#[test]
fn policers_and_regulators_stand_in_front_of_any_discipline() {
    let at = |times: [i32; 6]| times.map(|time| (time >= 0).then_some(f64::from(time)));
    for discipline in ["wf2q-m+", "pdrr", "fifo"] {
        let tokens = "police = { rate = '2Mbit', burst = 3000 }";
        assert_eq!(starts(discipline, tokens, ""), at([0, 1, 2, -1, 4, -1]));
        assert_eq!(starts(discipline, "", tokens), at([0, 1, 2, 3, 4, 5]));
        assert_eq!(starts(discipline, "police = { peak = '3Mbit' }", ""), at([0, -1, -1, 3, -1, -1]));
        let both = "police = { rate = '1Mbit', burst = 2000, peak = '4Mbit' }";
        assert_eq!(starts(discipline, both, ""), at([0, -1, 2, -1, -1, -1]));
        assert_eq!(starts(discipline, "", "regulate = '1Mbit'"), at([0, 1, 8, 9, 16, 17]));
        assert_eq!(
            starts(discipline, "", "regulate = '1Mbit'\nbuffer = '1 packet'"),
            at([0, 1, 8, 9, -1, -1])
        );
    }
}

/// The closing proposal of the WF²Q-M paper.
#[test]
fn a_token_bucket_limits_the_average_while_the_cap_limits_the_peak() {
    let class = "[[class]]\nname = 'a'\nmax = '8Mbit'\nbuffer = 'unlimited'\npolice = { rate = '1Mbit', burst = '2MB' }";
    let sandbox = Sandbox::new(&format!(
        "[link]\nrate = '100Mbit'\n{class}\n[[source]]\nclass = 'a'\nrate = '50Mbit'\nsize = 1000"
    ));
    let run = sandbox.run("sim p.toml --json --series s.csv --interval 1s");
    assert_eq!(run.column("policed_packets"), run.column("dropped_packets"));
    let megabits = |row: &str| (row.split(',').nth(7).unwrap().parse::<f64>().unwrap() / 1e6).round();
    let rates: Vec<f64> = sandbox.read("s.csv").lines().skip(1).map(megabits).collect();
    assert_eq!(rates[..10], [8.0, 8.0, 3.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0]);
    assert!(sandbox.run("check p.toml").ok().out.contains("a token bucket of 1 Mbit/s and 2 MB"));
    assert!(sandbox.run("allocate p.toml").ok().err.contains("leave out `police`"));
}

#[test]
fn the_delay_bound_takes_in_the_regulator() {
    let policy = "[link]\nrate = '8Mbit'\nmax_packet = 1000\n[[class]]\nname = 'a'\nregulate = '800kbit'\narrival_burst = 5000\n\
                  [[source]]\nclass = 'a'\nkind = 'greedy'\nbucket = { rate = '800kbit', burst = 5000 }";
    let sandbox = Sandbox::new(policy);
    let run = sandbox.run("sim p.toml --json");
    assert_eq!(sandbox.run("check p.toml --json").column("delay_bound_s"), [0.052]);
    assert_eq!((run.column("max_delay_s"), run.column("delay_bound_s")), (vec![0.041], vec![0.043]));
}

/// On so slow a link, two finishes that the fluid system takes as equal are nanoseconds apart.
#[test]
fn wf2q_does_not_idle_for_a_rounding_error() {
    let trace = "23.515151517,1,9 24.090909090,0,6 24.436363636,3,2 25.939393941,1,3 27.090909090,0,7 \
        27.636363636,3,3 28.363636365,1,9 30.545454547,1,5 30.590909090,0,5 31.272727274,1,1 \
        32.436363636,3,1 33.090909090,0,8 33.696969698,1,8 34.036363636,3,1 35.636363636,3,3 \
        37.090909090,0,8 37.333333335,1,6 38.303030305,1,8 41.454545454,2,2 42.666666668,1,8 \
        46.787878789,1,2 48.436363636,3,1 48.969696971,1,5 50.036363636,3,1 50.424242426,1,8";
    let classes = [2, 10, 4, 10]
        .iter()
        .enumerate()
        .map(|(name, weight)| format!("[[class]]\nname = '{name}'\nweight = {weight}\n"));
    let sandbox =
        Sandbox::new(&("[link]\nrate = '33bit'\nmax_packet = 9\n".to_owned() + &classes.collect::<String>()));
    let run = sandbox
        .write("t.csv", trace.replace(' ', "\n"))
        .run("sim p.toml --trace t.csv --discipline wf2q --json");
    assert_eq!(run.json()["audit"]["idle_s"]["worst"], 0.0);
}

#[test]
fn sim_gives_the_cause_of_each_drop() {
    let sandbox = Sandbox::new(
        "link = { rate = '10Mbit', total_buffer = '300 packets' }
        class = [
          { name = 'policed', police = { rate = '1Mbit', burst = '10kB' } },
          { name = 'small', max = '1Mbit', buffer = '5 packets' },
          { name = 'large', max = '1Mbit' },
          { name = 'flows', max = '1900kbit', queue = 'fq-codel' },
        ]
        source = [
          { class = 'policed', rate = '2Mbit' }, { class = 'small', rate = '2Mbit' },
          { class = 'large', rate = '2Mbit' }, { class = 'flows', rate = '2Mbit' },
        ]",
    );
    let report: serde_json::Value = serde_json::from_str(&sandbox.run("sim p.toml --json").ok().out).unwrap();
    for (index, cause) in ["policer", "class_full", "push_out", "codel"].into_iter().enumerate() {
        let class = &report["classes"][index];
        assert!(class["dropped_packets"].as_u64() > Some(0), "{class}");
        assert_eq!(class["dropped_by"][cause], class["dropped_packets"], "{class}");
        assert_eq!(class["dropped_by"]["memory"], 0, "{class}");
    }
    let run = sandbox.run("sim p.toml");
    assert!(run.out.contains("dropped by: policer  full class  push-out  CoDel"), "{}", run.out);
}
