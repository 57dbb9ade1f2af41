//! What the commands write, and what they leave behind when they fail or are interrupted.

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
        let sandbox = sandbox();
        let named = |text: &str| text.replace("'a'", &format!("'{name}'"));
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

/// The run must fail with `message`, and leave the folder as it was.
#[track_caller]
fn leaves_all(files: &[&str], message: &str, run: impl Fn(&Sandbox) -> Run) {
    let sandbox = sandbox();
    for file in files {
        sandbox.write(file, "old");
    }
    run(&sandbox).refused(&[message]);
    for file in files {
        assert_eq!(sandbox.read(file), "old", "{file}");
    }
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
        let mut lines = vec![line.to_owned()];
        if !["completions bash", "man"].contains(&line) {
            lines.push(format!("{line} --json"));
        }
        for line in lines {
            let closed = || std::io::pipe().unwrap().1;
            let run = Run::of(sandbox.command(&line).stdout(closed()));
            assert_eq!(run.status, Some(0), "{line}: {run:?}");
            assert!(!run.err.contains("error:"), "{line}: {run:?}");
            assert!(sandbox.command(&line).stdout(closed()).stderr(closed()).status().unwrap().success());
        }
    }
}

#[cfg(unix)]
#[test]
fn a_result_keeps_the_old_permissions_and_goes_through_a_symbolic_link() {
    use std::fs::{Permissions, set_permissions};
    use std::os::unix::fs::{PermissionsExt, symlink};

    let sandbox = sandbox();
    sandbox.write("private.csv", "old");
    set_permissions(sandbox.path("private.csv"), Permissions::from_mode(0o640)).unwrap();
    symlink("private.csv", sandbox.path("link.csv")).unwrap();
    sandbox.run("sim p.toml --trace t.csv --packets link.csv --series new.csv").ok();

    let mode = |name: &str| sandbox.path(name).metadata().unwrap().permissions().mode() & 0o777;
    assert!(sandbox.path("link.csv").is_symlink());
    assert_eq!(sandbox.read("private.csv").lines().count(), 3);
    assert_eq!(mode("private.csv"), 0o640);
    assert_eq!(mode("new.csv"), mode("t.csv"), "a new file has what the umask leaves");
    assert_eq!(sandbox.path("").read_dir().unwrap().count(), 6);
}

/// Runs that get a signal. Each is held at a pipe, so it is known to have its files open and cannot finish first.
#[cfg(target_os = "linux")]
mod signalled {
    use std::collections::BTreeSet;
    use std::ffi::OsString;
    use std::io::Write;
    use std::os::unix::process::ExitStatusExt;
    use std::process::{Child, Command, Stdio};

    use nix::sys::signal::{Signal, kill};
    use nix::sys::stat::Mode;
    use nix::unistd::{Pid, mkfifo};

    use super::sandbox;
    use crate::sandbox::{BINARY, Sandbox};

    const SIGNALS: [Signal; 4] = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGKILL];

    /// An option of `env`. Without it, the run would ignore any signal that the tests were started ignoring.
    const DEFAULT_SIGNALS: &str = "--default-signal";

    /// Enough rows of a trace to fill a pipe and the reader's buffers several times over.
    const ROWS: usize = 200_000;

    fn spawn(sandbox: &Sandbox, env_option: &str, line: &str) -> Child {
        let mut command = Command::new("env");
        command.args([env_option, BINARY]).args(line.split(' ')).current_dir(sandbox.path(""));
        command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap()
    }

    /// Returns once the run is well into its trace. The pipe stays open, so the run then waits for more.
    fn feed_trace(child: &mut Child) {
        let trace: String = (0..ROWS).map(|second| format!("{second},a,100\n")).collect();
        child.stdin.as_mut().unwrap().write_all(trace.as_bytes()).unwrap();
    }

    fn send(child: &Child, signal: Signal) {
        kill(Pid::from_raw(child.id() as i32), signal).unwrap();
    }

    fn listing(sandbox: &Sandbox) -> BTreeSet<OsString> {
        sandbox.path("").read_dir().unwrap().map(|entry| entry.unwrap().file_name()).collect()
    }

    #[test]
    fn a_simulation_leaves_its_folder_as_it_was() {
        for line in [
            "sim p.toml --trace - --packets old --series new.csv --report new.html",
            "sim n.toml --trace - --packets new.csv --report old",
            "compare p.toml --trace - --discipline fifo,drr --series old --report new.html",
        ] {
            for signal in SIGNALS {
                let sandbox = sandbox();
                sandbox.write("old", "old");
                let before = listing(&sandbox);
                let mut child = spawn(&sandbox, DEFAULT_SIGNALS, line);
                feed_trace(&mut child);
                send(&child, signal);
                assert_eq!(child.wait().unwrap().signal(), Some(signal as i32), "{signal}: {line}");
                assert_eq!(listing(&sandbox), before, "{signal}: {line}");
                assert_eq!(sandbox.read("old"), "old", "{signal}: {line}");
            }
        }
    }

    #[test]
    fn paper_leaves_the_old_page() {
        for signal in SIGNALS {
            let sandbox = sandbox();
            sandbox.write("index.html", "old");
            std::fs::create_dir(sandbox.path("pdrr-fig1-3")).unwrap();
            // The first chart shows that the run is under way, and the second, which nobody reads, holds it.
            for chart in ["pdrr-fig1-3/chart-1.svg", "pdrr-fig1-3/chart-2.svg"] {
                mkfifo(&sandbox.path(chart), Mode::S_IRWXU).unwrap();
            }
            let before = listing(&sandbox);
            let mut child = spawn(&sandbox, DEFAULT_SIGNALS, "paper pdrr-fig1-3 --out .");
            assert!(sandbox.read("pdrr-fig1-3/chart-1.svg").starts_with("<svg"));
            send(&child, signal);
            assert_eq!(child.wait().unwrap().signal(), Some(signal as i32), "{signal}");
            assert_eq!(listing(&sandbox), before, "{signal}");
            assert_eq!(sandbox.read("index.html"), "old", "{signal}");
        }
    }

    #[test]
    fn a_run_that_ignores_hangups_as_under_nohup_goes_on() {
        let sandbox = sandbox();
        let mut child = spawn(&sandbox, "--ignore-signal=HUP", "sim p.toml --trace - --packets new.csv");
        feed_trace(&mut child);
        send(&child, Signal::SIGHUP);
        assert!(child.wait().unwrap().success());
        assert_eq!(sandbox.read("new.csv").lines().count(), 1 + ROWS);
    }
}
