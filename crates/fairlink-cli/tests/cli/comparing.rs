//! `fairlink compare`, and the time series.

use crate::sandbox::Sandbox;

const POLICY: &str = "
[link]
rate = '10Mbit'
buffer = '20 packets'
[[class]]
name = 'a'
weight = 3
[[class]]
name = '=b,c'
max = '2Mbit'
[[source]]
class = 'a'
kind = 'poisson'
rate = '9Mbit'
size = '64..1514'
[[source]]
class = '=b,c'
kind = 'on-off'
rate = '8Mbit'
start = '1.5s'
";

/// Longer than a batch of those in which it is handed on.
fn trace() -> String {
    let row = |at: u64| {
        format!(
            "{},{},{}\n",
            1000.0 + at as f64 / 2000.0,
            ["a", "\"=b,c\""][(at % 3 / 2) as usize],
            64 + at * 7 % 1400
        )
    };
    "time,class,size\n".to_owned() + &(0..20_000).map(row).collect::<String>()
}

#[test]
fn each_discipline_gives_what_sim_gives() {
    let sandbox = Sandbox::new(POLICY);
    sandbox.write("t.csv", trace());
    for traffic in ["--seed 7", "--trace - < t.csv"] {
        let all = sandbox.run(&format!("compare p.toml --json {traffic}")).json();
        let all = all["disciplines"].as_array().unwrap();
        assert_eq!(all.len(), fairlink::Discipline::ALL.len());
        for compared in all {
            let name = compared["discipline"].as_str().unwrap();
            let mut alone = sandbox.run(&format!("sim p.toml --json --discipline {name} {traffic}")).json();
            alone.as_object_mut().unwrap().remove("format");
            assert_eq!(compared, &alone, "{name}");
            assert_eq!(compared["classes"][0]["offered_bytes"], all[0]["classes"][0]["offered_bytes"]);
        }
    }
}

#[test]
fn it_prints_one_table_in_the_order_asked_for() {
    let run = Sandbox::new(POLICY).run("compare p.toml --discipline pdrr,wf2q-m+").ok();
    let cells = |line: &str| line.split_whitespace().take(2).collect::<Vec<_>>().join(" ");
    let rows: Vec<_> = run.out.lines().skip(2).take(6).map(cells).collect();
    assert_eq!(rows, ["class discipline", "a pdrr", "a wf2q-m+", "=b,c pdrr", "=b,c wf2q-m+", ""]);
    assert!(run.err.contains("pdrr has no caps"), "{}", run.err);
    assert!(!run.err.contains("greedy"), "{}", run.err);
}

#[test]
fn disciplines_that_ignore_the_same_key_share_a_warning() {
    let err = Sandbox::new(POLICY).run("compare p.toml --discipline wfq,wf2q-m,drr").ok().err;
    assert!(err.contains("each of wfq, drr has no caps"), "{err}");
    assert_eq!(err.matches("warning").count(), 1, "{err}");
}

#[test]
fn it_says_that_a_greedy_source_cannot_be_the_same_for_all() {
    let run =
        Sandbox::new(&POLICY.replace("poisson", "greedy")).run("compare p.toml --discipline wfq,drr").ok();
    assert!(run.err.contains("a greedy source (class `a`)"), "{}", run.err);
}

#[test]
fn bad_input_is_refused_and_leaves_old_results_alone() {
    let sandbox = Sandbox::new(POLICY);
    sandbox.write("t.csv", trace() + "2000,nobody,100\n").write("r.html", "old");
    let faults = [
        ("compare p.toml --discipline drr,pddr", &["--discipline", "pddr", "pdrr"][..]),
        ("compare p.toml --discipline drr,drr", &["named twice"]),
        ("compare p.toml --trace t.csv --report r.html", &["t.csv:20002", "nobody"]),
        ("compare p.toml --report p.toml", &["--report would overwrite this input"]),
        ("sim p.toml --report r.html --series ./r.html", &["--series would overwrite another"]),
        ("sim p.toml --report nowhere/r.html", &["nowhere/r.html", "cannot write"]),
        ("sim p.toml --series s.csv --interval 0s", &["--interval", "too short"]),
        ("sim p.toml --series s.csv --interval 1ns --report r.html", &["--interval", "more than"]),
    ];
    faults.into_iter().for_each(|(line, words)| sandbox.run(line).refused(words));
    assert_eq!((sandbox.read("r.html"), sandbox.path("s.csv").exists()), ("old".to_owned(), false));
}

/// Worked out afresh from the packets, with the intervals that the series has.
#[test]
fn the_series_is_the_packets_by_interval() {
    let sandbox = Sandbox::new(&POLICY.replace("=b,c", "b"));
    sandbox.write("t.csv", trace().replace("\"=b,c\"", "b"));
    let nanos = |text: &str| text.replace('.', "").parse::<u64>().unwrap_or(0);
    for (flags, width) in
        [("--seed 1", 20_000_000), ("--trace t.csv", 20_000_000), ("--interval 0.7s", 700_000_000)]
    {
        sandbox.run(&format!("sim p.toml --series s.csv --packets p.csv {flags}")).ok();
        let [series, packets] = ["s.csv", "p.csv"].map(|name| sandbox.read(name));
        let mut cells = std::collections::BTreeMap::<_, [u64; 4]>::new();
        for row in packets.lines().skip(1) {
            let [class, size, arrival, _, end, outcome] = row.split(',').collect::<Vec<_>>()[..] else {
                panic!()
            };
            let (size, arrival, end) = (nanos(size), nanos(arrival), nanos(end));
            cells.entry((arrival / width, class)).or_default()[0] += size;
            let cell =
                cells.entry((if outcome == "sent" { end - 1 } else { arrival } / width, class)).or_default();
            cell[if outcome == "sent" { 1 } else { 2 }] += size;
            cell[3] = cell[3].max(end.saturating_sub(arrival));
        }
        for row in series.lines().skip(1) {
            let row: Vec<_> = row.split(',').collect();
            let expected = cells.remove(&(nanos(row[2]) / width, row[1])).unwrap_or_default();
            assert_eq!(
                (nanos(row[3]) - nanos(row[2]), [4, 5, 6, 8].map(|at| nanos(row[at]))),
                (width, expected),
                "{row:?}"
            );
            assert_eq!(row[7].parse::<f64>().unwrap(), 8e9 * expected[1] as f64 / width as f64);
        }
        assert!(cells.is_empty(), "{flags}: {cells:?}");
    }
}

#[test]
fn compared_series_have_the_same_intervals_and_keep_names_as_text() {
    let sandbox = Sandbox::new(&POLICY.replace("2Mbit", "1kbit"));
    sandbox.run("compare p.toml --discipline fifo,wf2q-m+ --series s.csv").ok();
    let series = sandbox.read("s.csv");
    let starts = |prefix: &str| -> Vec<_> {
        series.lines().filter_map(|row| row.strip_prefix(prefix)?.split(',').next()).collect()
    };
    assert!(starts("fifo,a,").len() > 100);
    assert_eq!(starts("fifo,a,"), starts("wf2q-m+,\"'=b,c\","));
}
