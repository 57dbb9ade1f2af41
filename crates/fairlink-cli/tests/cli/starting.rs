//! `fairlink init`, `schema`, `completions` and `man`

use serde_json::{Value, json};
use toml::de::{DeTable, DeValue};

use crate::documents::blocks;
use crate::sandbox::{Run, Sandbox, repository};

#[test]
fn init_writes_a_policy_that_passes_check_and_runs() {
    let sandbox = Sandbox::new("");
    assert!(sandbox.run("init").ok().out.contains("link.toml"));
    let (check, sim) = (sandbox.run("check link.toml --json"), sandbox.run("sim link.toml --json"));
    assert!(check.column("delay_bound_s")[0] < 0.01, "{:?}", check.column("delay_bound_s")[0]);
    assert!(sim.column("sent_packets").iter().all(|&sent| sent > 1000.0), "{:?}", sim.column("sent_packets"));
    assert_eq!(check.err + &sim.err, "");
    assert_eq!(sandbox.run("init -").ok().out, sandbox.read("link.toml"));
    let report = sandbox.run("init other.toml --json").json();
    assert_eq!([&report["file"], &report["policy"]], ["other.toml", &sandbox.read("other.toml")]);
}

#[test]
fn init_writes_over_nothing() {
    let sandbox = Sandbox::new("mine");
    sandbox.run("init p.toml").refused(&["p.toml: it exists already"]);
    assert_eq!(sandbox.read("p.toml"), "mine");
    sandbox.run("init nowhere/p.toml").refused(&["nowhere/p.toml: cannot write it"]);
}

fn as_json(value: &DeValue<'_>) -> Value {
    match value {
        DeValue::String(text) => json!(text),
        DeValue::Integer(number) => json!(i64::from_str_radix(number.as_str(), number.radix()).unwrap()),
        DeValue::Float(number) => json!(number.as_str().parse::<f64>().unwrap()),
        DeValue::Boolean(truth) => json!(truth),
        DeValue::Array(items) => items.iter().map(|item| as_json(item.get_ref())).collect(),
        DeValue::Table(table) => {
            table.iter().map(|(key, value)| (key.get_ref().to_string(), as_json(value.get_ref()))).collect()
        }
        DeValue::Datetime(_) => panic!("no key takes a date"),
    }
}

/// Judges TOML by the schema that this command prints.
fn validator(line: &str) -> impl Fn(&str) -> Result<(), String> + use<> {
    let (mut compiler, mut schemas) = (boon::Compiler::new(), boon::Schemas::new());
    compiler.add_resource("urn:fairlink", Sandbox::new("").run(line).json()).unwrap();
    let schema = compiler.compile("urn:fairlink", &mut schemas).unwrap();
    move |text| {
        let file = as_json(&DeValue::Table(DeTable::parse(text).unwrap().into_inner()));
        schemas.validate(&file, schema).map_err(|error| format!("{error:#}"))
    }
}

#[test]
fn the_examples_and_what_the_program_writes_fit_the_schemas() {
    let (policy, network, sandbox) = (validator("schema"), validator("schema --network"), Sandbox::new(""));
    let mut texts = Vec::from(
        ["README.md", "docs/policy.md", "docs/shaping.md", "docs/networks.md"]
            .map(|file| blocks(file, "toml").concat()),
    );
    for folder in ["examples", "crates/fairlink-cli/tests/format-1"] {
        let files = repository().join(folder).read_dir().unwrap().map(|entry| entry.unwrap().path());
        let files = files.filter(|path| path.extension().is_some_and(|it| it == "toml"));
        texts.extend(files.map(|path| std::fs::read_to_string(path).unwrap()));
    }
    for name in ["gateway.sh", "ShapedDevices.csv", "network.json"] {
        sandbox.write(
            name,
            std::fs::read(repository().join("crates/fairlink-cli/tests/cli/importing").join(name)).unwrap(),
        );
    }
    let lines = [
        "init -",
        "init - --up 1Mbit",
        "import libreqos ShapedDevices.csv network.json --direction both",
        "import tc gateway.sh --dev wan0",
        "import libreqos ShapedDevices.csv network.json",
    ];
    texts.extend(lines.map(|line| sandbox.run(line).ok().out));
    assert!(texts.len() >= 11);
    for text in texts {
        let (own, other) = if text.contains("[[hop]]") { (&network, &policy) } else { (&policy, &network) };
        own(&text).unwrap_or_else(|error| panic!("{error}\n{text}"));
        assert!(other(&text).is_err(), "{text}");
    }
}

#[test]
fn the_schema_refuses_a_misspelt_key_or_choice_as_check_does() {
    let (validate, good) = (validator("schema"), blocks("docs/policy.md", "toml").concat());
    for (right, wrong, named) in [
        ("[link]", "[lnik]", "lnik"),
        ("total_buffer =", "total_bufer =", "total_bufer"),
        ("weight = 3", "wieght = 3", "wieght"),
        ("dst_port =", "dstport =", "dstport"),
        ("interval =", "intreval =", "intreval"),
        ("dwell =", "dwel =", "dwel"),
        ("\"wf2q-m+\"", "\"wf3q\"", "discipline"),
        ("\"udp\"", "\"upd\"", "proto"),
        ("ecn = true", "ecn = 1", "ecn"),
        ("rate = \"100Mbit\"", "rate = 100", "rate"),
        ("name = \"metered\"", "", "name"),
    ] {
        let bad = good.replacen(right, wrong, 1);
        assert!(validate(&bad).is_err_and(|error| error.contains(named)), "{wrong}");
        Sandbox::new(&bad).run("check p.toml").refused(&[named]);
    }
}

/// Each command that `--help` lists, with its flags.
fn commands(sandbox: &Sandbox) -> Vec<(String, Vec<String>)> {
    let help = sandbox.run("--help").ok().out;
    let listed = help
        .lines()
        .skip_while(|&line| line != "Commands:")
        .skip(1)
        .map_while(|line| line.split_whitespace().next());
    let flags = |name| {
        let help = sandbox.run(&format!("{name} --help")).ok().out;
        help.split_whitespace().filter(|word| word.starts_with("--")).map(String::from).collect()
    };
    let commands: Vec<_> =
        listed.filter(|&name| name != "help").map(|name| (name.to_owned(), flags(name))).collect();
    assert!(commands.len() >= 13);
    commands
}

#[test]
fn the_manual_has_each_command_with_its_flags() {
    let sandbox = Sandbox::new("");
    let page = sandbox.run("man").ok().out.replace("\\-", "-");
    assert!(page.contains(".TH fairlink 1"), "{page}");
    assert!(page.contains("Exit status"), "{page}");
    assert!(!page.contains("fairlink watchdog"), "{page}");
    for (name, flags) in commands(&sandbox) {
        let section = page.split(".SS fairlink ").find(|section| section.starts_with(&name)).expect(&name);
        // In the synopsis, and again with its meaning.
        assert!(flags.iter().all(|flag| section.matches(flag).count() >= 2), "{flags:?} {section}");
    }
    sandbox.run("man --json").refused(&["--json"]);
}

#[test]
fn the_page_of_commands_lists_each() {
    let page = std::fs::read_to_string(repository().join("docs/commands.md")).unwrap();
    let list = page.split("\n## ").next().unwrap();
    for (name, _) in commands(&Sandbox::new("")) {
        assert!(list.contains(&format!("[`{name}`](")), "{name}");
    }
}

#[test]
fn each_shell_gets_all_commands() {
    let sandbox = Sandbox::new("");
    let commands = commands(&sandbox);
    for shell in ["bash", "elvish", "fish", "powershell", "zsh"] {
        let script = sandbox.run(&format!("completions {shell}")).ok().out;
        assert!(commands.iter().all(|(name, _)| script.contains(name)), "{shell}");
        assert!(script.contains("audit-as"), "{shell}");
    }
}

#[cfg(unix)]
#[test]
fn bash_completes_a_flag() {
    let script = Sandbox::new("").run("completions bash").ok().out
        + "COMP_WORDS=(fairlink sim --tr) COMP_CWORD=2; _fairlink fairlink --tr sim; echo \"${COMPREPLY[@]}\"";
    assert_eq!(Run::of(std::process::Command::new("bash").args(["-c", &script])).ok().out, "--trace\n");
}

#[test]
fn a_closed_pipe_ends_them_quietly() {
    for line in ["init -", "schema", "completions zsh", "man"] {
        let (sandbox, writer) = (Sandbox::new(""), std::io::pipe().unwrap().1);
        assert_eq!(Run::of(sandbox.command(line).stdout(writer)).ok().err, "", "{line}");
    }
}
