//! One file for both directions, the policy of a home line, and suspended classes.

use crate::sandbox::{Sandbox, repository};

const BOTH: &str = "link.rate = { up = '10Mbit', down = '100Mbit' }
[[class]]
name = 'alice'
max = { up = '2Mbit', down = '30Mbit' }
match = [{ local = '10.0.0.7', remote_port = 443 }]
[[class]]
name = 'backup'
max = { up = '1Mbit' }
match = { up = [{ dst = '192.0.2.9' }] }
";

#[test]
fn each_direction_has_its_own_rates_and_sees_the_local_end() {
    let sandbox = Sandbox::new(BOTH);
    assert_eq!(sandbox.run("allocate p.toml --json --direction up").column("rate_bps"), [2e6, 1e6]);
    let unsaid = sandbox.run("allocate p.toml --json");
    assert_eq!(unsaid.column("rate_bps"), [30e6, 70e6]);
    assert!(unsaid.err.contains("this is what goes down"), "{unsaid:?}");

    let check = sandbox.run("check p.toml --json");
    assert_eq!(check.err, "");
    assert_eq!(check.json()["directions"][0]["stream"], "up");
    assert_eq!(check.json()["directions"][1]["classes"][0]["cap_bps"], 30e6);

    let classes = |packet: &str| {
        let answers = sandbox.run(&format!("which p.toml --json {packet}")).json()["answers"].clone();
        [0, 1].map(|direction| answers[direction]["class"].as_str().unwrap().to_owned())
    };
    assert_eq!(classes("--src 10.0.0.7 --dst-port 443"), ["alice", "default"]);
    assert_eq!(classes("--dst 10.0.0.7 --src-port 443"), ["default", "alice"]);
    assert_eq!(classes("--dst 192.0.2.9"), ["backup", "default"]);
}

#[test]
fn mistakes_with_directions_are_named() {
    for (policy, words) in [
        (BOTH.replace("down = '30", "dwon = '30"), "p.toml:4: `max`: unknown direction `dwon`"),
        (BOTH.replace("'30Mbit'", "'30'"), "p.toml:4: `max`: "),
        (BOTH.replace("'alice'", "{ up = 'a', down = 'b' }"), "cannot differ between the directions"),
        (BOTH.replace("remote_port = 443", "dst = '10.0.0.8'"), "the same as `dst` in one direction"),
        (BOTH.replace("{ up = '10Mbit', down = '100Mbit' }", "'10Mbit'"), "the link has only one rate"),
    ] {
        Sandbox::new(&policy).run("check p.toml").refused(&[words]);
    }
    let one_sided = Sandbox::new(&BOTH.replace("local", "dst")).run("check p.toml").ok();
    assert_eq!(one_sided.err.matches("write `local` or `remote`").count(), 1, "{one_sided:?}");
    let oversold =
        Sandbox::new(&BOTH.replace("max = { up = '1Mbit' }", "min = '20Mbit'")).run("check p.toml").ok();
    assert!(oversold.err.contains("going up, floors are oversold"), "{oversold:?}");

    let plain = Sandbox::new("link.rate = '1Mbit'\nclass = [{ name = 'a' }]");
    plain.run("allocate p.toml --direction up").refused(&["--direction", "no rate of its own for `up`"]);
}

#[test]
fn init_writes_a_home_line_whose_examples_are_valid_too() {
    let sandbox = Sandbox::new("");
    sandbox.run("init home.toml --up 19Mbit --down 92Mbit --overhead docsis").ok();
    let check = sandbox.run("check home.toml --json");
    assert_eq!(check.err, "");
    let down = &check.json()["directions"][1];
    assert_eq!(down["link_bps"], 92e6);
    assert_eq!(down["max_packet"], 1518);
    assert_eq!(down["classes"][0]["queue"], "fq-codel");

    let is_example =
        |line: &str| ["[[", "name", "min", "max", "match"].iter().any(|start| line.starts_with(start));
    let policy = sandbox.read("home.toml");
    let lines =
        policy.lines().map(|line| line.strip_prefix("# ").filter(|rest| is_example(rest)).unwrap_or(line));
    sandbox.write("grown.toml", lines.collect::<Vec<_>>().join("\n"));
    let grown = sandbox.run("check grown.toml --direction up --json");
    assert_eq!(grown.column("weight"), [1.0, 1.0, 8.0]);
    assert_eq!(grown.err, "");

    sandbox.run("init x.toml --up 19").refused(&["--up: "]);
    sandbox.run("init x.toml --down 9Mbit --overhead doscis").refused(&["--overhead: ", "`docsis`"]);
    assert!(!sandbox.path("x.toml").exists());
}

#[test]
fn a_suspended_class_gets_nothing_and_its_drops_are_counted() {
    let sandbox = Sandbox::new(
        "link.rate = '8Mbit'
        class = [{ name = 'site', suspended = true }, { name = 'a', parent = 'site' }, { name = 'b' }]
        source = [{ class = 'a', kind = 'greedy', stop = '1s' }, { class = 'a', kind = 'tcp' }, { class = 'b', kind = 'greedy' }]",
    );
    assert_eq!(sandbox.run("allocate p.toml --json").column("rate_bps"), [0.0, 0.0, 8e6]);
    let classes = sandbox.run("sim p.toml --json").json()["classes"].clone();
    assert_eq!(classes[0]["sent_packets"], 0);
    assert_eq!(classes[0]["dropped_by"]["suspended"], classes[0]["offered_packets"]);
    assert!(classes[1]["throughput_bps"].as_f64() > Some(7.9e6), "{classes}");
}

#[test]
fn an_import_of_both_directions_gives_what_two_imports_do() {
    let sandbox = Sandbox::new("");
    for name in ["ShapedDevices.csv", "network.json"] {
        let folder = repository().join("crates/fairlink-cli/tests/cli/importing");
        sandbox.write(name, std::fs::read(folder.join(name)).unwrap());
    }
    let import = "import libreqos ShapedDevices.csv network.json --rate 1Gbit --upload-rate 300Mbit";
    let both = sandbox.run(&format!("{import} --direction both")).ok().out;
    assert_eq!(both.matches("100.64.1.0/24").count(), 1, "{both}");
    sandbox.write("both.toml", both);
    for (direction, stream, end) in [("upload", "up", "--src"), ("download", "down", "--dst")] {
        sandbox.write("one.toml", sandbox.run(&format!("{import} --direction {direction}")).ok().out);
        let mut paired = sandbox.run(&format!("check both.toml --json --direction {stream}")).json();
        paired["stream"].take();
        assert_eq!(paired, sandbox.run("check one.toml --json").json());
        let found = sandbox.run(&format!("which both.toml {end} 100.64.0.9")).ok().out;
        assert!(found.contains(&format!("({stream}): Town > Hill AP > Café Zoë")), "{found}");
    }

    let by_id =
        sandbox.run(&format!("{import} --direction both --name-by id --unmatched-max 2Mbit")).ok().out;
    assert!(by_id.contains("name = \"2\"\nlabel = \"Café Zoë\"\n"), "{by_id}");
    sandbox.write("ids.toml", by_id);
    let rates = sandbox.run("allocate ids.toml --json --direction up --busy default").column("rate_bps");
    assert_eq!(rates.last(), Some(&2e6));
}
