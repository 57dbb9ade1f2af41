//! What the commands write, and what they leave behind when they fail.

use crate::sandbox::{Run, Sandbox};

const POLICY: &str = "link = { rate = '1Mbit' }\n[[class]]\nname = 'a'\n";
const NETWORK: &str =
    "[[hop]]\nname = 'h'\nrate = '1Mbit'\n[[flow]]\nname = 'a'\npath = 'h'\nrate = '9kbit'\n";

fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new(POLICY);
    sandbox.write("n.toml", NETWORK).write("t.csv", "0,a,100\n100,a,100\n");
    sandbox
}

#[test]
fn no_cell_is_a_formula_whether_rows_are_split_at_commas_or_at_semicolons() {
    for name in ["=1+1", "+1", "-1", "@A1", "＝1", "a;=1+1;", "a; \"-1", ";;@A1"] {
        let (sandbox, named) = (sandbox(), |text: &str| text.replace("'a'", &format!("'{name}'")));
        sandbox.write("p.toml", named(POLICY)).write("n.toml", named(NETWORK));
        sandbox.write("t.csv", format!("time,class,size\n0,\"{}\",100\n", name.replace('"', "\"\"")));
        sandbox.run("sim p.toml --trace t.csv --packets 1.csv --series 2.csv").ok();
        sandbox.run("compare p.toml --trace t.csv --series 3.csv").ok();
        sandbox.run("sim n.toml --packets 4.csv").ok();
        for text in ["1.csv", "2.csv", "3.csv", "4.csv"].map(|file| sandbox.read(file)) {
            let mut cells = text.split([',', ';', '\n']).map(|cell| cell.trim_start_matches(['"', ' ']));
            assert!(!cells.any(|cell| cell.starts_with(['=', '+', '-', '@', '＝'])), "{text}");
            assert!(text.replace('\'', "").replace("\"\"", "\"").contains(name), "{text}");
        }
    }
}

/// The run must fail with `cause`, and leave the folder as it was.
#[track_caller]
fn leaves_all(files: &[&str], cause: &str, run: impl Fn(&Sandbox) -> Run) {
    let sandbox = sandbox();
    files.iter().for_each(|file| _ = sandbox.write(file, "old"));
    run(&sandbox).refused(&[cause]);
    files.iter().for_each(|file| assert_eq!(sandbox.read(file), "old", "{file}"));
    assert_eq!(sandbox.path("").read_dir().unwrap().count(), 3 + files.len());
}

#[test]
fn a_run_that_fails_at_its_very_end_replaces_none_of_its_files() {
    let line = "sim p.toml --trace t.csv --packets p --series s --interval 1ns --report r";
    leaves_all(&["p", "s", "r"], "10000000 rows", |sandbox| sandbox.run(line));
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_leaves_the_old_files() {
    // No file may pass 2 kB. The packets fit in that, and a page does not.
    let run = |sandbox: &Sandbox, arguments: &str| {
        let line = format!("trap '' XFSZ; ulimit -f 4; $0 {arguments}");
        let mut shell = std::process::Command::new("sh");
        Run::of(shell.args(["-c", &line, crate::sandbox::BINARY]).current_dir(sandbox.path("")))
    };
    for (files, arguments) in [
        (&["p", "r"], "sim p.toml --trace t.csv --packets p --report r"),
        (&["p", "s"], "sim p.toml --trace t.csv --packets p --series s"),
        (&["p", "r"], "sim n.toml --trace t.csv --packets p --report r"),
        (&["s", "r"], "compare p.toml --trace t.csv --series s --report r"),
    ] {
        leaves_all(files, "cannot write", |sandbox| run(sandbox, arguments));
    }

    let sandbox = sandbox();
    sandbox.run("paper pdrr-fig1-3 --out .").ok();
    let state = || {
        let count = sandbox.path("pdrr-fig1-3").read_dir().unwrap().count();
        (sandbox.read("index.html"), sandbox.read("pdrr-fig1-3/chart-1.svg"), count)
    };
    let before = state();
    run(&sandbox, "paper pdrr-fig1-3 --out .").refused(&["cannot write"]);
    assert!(state() == before);
}

#[cfg(unix)]
#[test]
fn every_command_ends_quietly_on_a_closed_pipe() {
    let sandbox = sandbox();
    sandbox.write("s.sh", include_str!("importing/gateway.sh"));
    sandbox.write("d.csv", include_str!("importing/ShapedDevices.csv"));
    for line in [
        "--help",
        "check p.toml",
        "allocate p.toml",
        "which p.toml --dst 10.0.0.1",
        "sim p.toml --trace t.csv",
        "sim p.toml --trace t.csv --packets /dev/stdout",
        "sim n.toml",
        "compare p.toml --trace t.csv",
        "bound n.toml",
        "fit t.csv",
        "import tc s.sh --dev wan0",
        "import libreqos d.csv",
        "completions bash",
        "man",
        "schema",
        "paper --list",
        "paper pdrr-fig1-3",
    ] {
        let has_json = !["completions bash", "man"].contains(&line);
        for line in [line.to_owned()].into_iter().chain(has_json.then(|| format!("{line} --json"))) {
            let closed = || std::io::pipe().unwrap().1;
            let run = Run::of(sandbox.command(&line).stdout(closed()));
            assert!(run.status == Some(0) && !run.err.contains("error:"), "{line}: {run:?}");
            assert!(sandbox.command(&line).stdout(closed()).stderr(closed()).status().unwrap().success());
        }
    }
}
