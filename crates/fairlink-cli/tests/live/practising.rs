//! The tutorial's steps on the practice router.

use std::path::Path;
use std::process::Command;

use crate::net::Net;
use crate::tutorial::{self, OMISSION};

const BINARY: &str = env!("CARGO_BIN_EXE_fairlink");

/// A line's words up to its first figure, since figures and so the columns' widths vary from run to run.
fn wording(line: &str) -> String {
    let start = line.split(|letter: char| letter.is_ascii_digit()).next().unwrap();
    start.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn the_tutorials_commands_work_on_the_practice_router_and_print_what_it_shows() {
    let Some(net) = Net::new(&["iperf3", "nsenter", "ss", "unshare"]) else { return };
    let steps = tutorial::steps("practice# ");
    let mut script = "set -e; exec 2>&1; fairlink init\n".to_owned();
    for step in &steps {
        script += &step.command.replace("fairlink top", "fairlink top --count 1");
        script += if step.command.ends_with('&') { " sleep 3\n" } else { "\n" };
    }
    let folder = Path::new(BINARY).parent().unwrap();
    let output = Command::new("timeout")
        .args(["--signal=KILL", "60", concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples/practice.sh")])
        .args(["bash", "-c", &script])
        .env("PATH", format!("{}:{}:/usr/sbin", folder.display(), std::env::var("PATH").unwrap()))
        .env("FAIRLINK_RUNTIME_DIR", net.folder.path().join("run"))
        .current_dir(net.folder.path())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");

    let printed = String::from_utf8(output.stdout).unwrap();
    let shown = steps.iter().map(|step| step.shown.replace(OMISSION, "")).collect::<String>();
    assert!(shown.lines().count() > 15);
    for line in shown.lines() {
        assert!(printed.lines().any(|it| wording(it) == wording(line)), "{line}\nis not in\n{printed}");
    }
}
