//! Every fenced block of the README and the guides is run or checked, or is listed here with why it cannot be.

use std::path::Path;
use std::process::Command;

use crate::captures::{RECORDS, ethernet_pcap};
use crate::documents::blocks;
use crate::sandbox::{BINARY, Run, Sandbox, gzip, repository};
use crate::tutorial;

/// How a line begins, and why it is not run here.
const NOT_RUN: &[(&str, &str)] = &[
    ("cargo test", "it is these tests"),
    ("cargo install", "it installs; scripts/check-install does the same"),
    ("cargo run -p fairlink-tokio", "it needs a store; fairlink-tokio's tests run three gateways"),
    (".ci/run", "it runs these tests"),
    ("scripts/fuzz", "it takes minutes to build; .ci/run lints the targets"),
    ("FAIRLINK_FUZZ_SECONDS", "it is for scripts/fuzz"),
    ("scripts/package", "it takes minutes; scripts/release-check runs it"),
    ("sudo dpkg", "it installs; scripts/check-packages does the same"),
    ("sudo tar", "it installs; scripts/check-packages unpacks the archive"),
    ("sudo /usr/share/doc/fairlink/examples/practice.sh", "it needs root; tests/live runs it"),
    ("scripts/kernel-tests", "it boots virtual machines; .ci/run runs the quick subset"),
    ("scripts/release-check", "it takes hours"),
    ("scripts/bench", "it takes most of an hour"),
    (
        "sudo fairlink",
        "it needs root and an interface; its flags are checked, and tests/live runs the command",
    ),
    ("sudo install", "it changes the machine"),
    ("sudo systemctl", "it needs systemd"),
    ("sudo tc", "it changes the machine's interface"),
    ("tshark", "it needs Wireshark; packet_lists has what it prints"),
    (
        "fairlink import tc --running",
        "it reads the machine's interface; importing_qdiscs has a mock of tc, and tests/kernels the real one",
    ),
];

fn pages() -> Vec<String> {
    let names = repository().join("docs").read_dir().unwrap().map(|entry| entry.unwrap().file_name());
    let guides = names.map(|name| format!("docs/{}", name.display())).filter(|name| name.ends_with(".md"));
    guides.chain(["README.md", "CHANGELOG.md", "CONTRIBUTING.md"].map(String::from)).collect()
}

fn read(file: impl AsRef<Path>) -> String {
    std::fs::read_to_string(repository().join(file)).unwrap()
}

/// The commands of a page, without their comments.
fn commands(page: &str) -> Vec<String> {
    let text = blocks(page, "sh").concat().replace("\\\n", " ").replace("cargo run --release --", "fairlink");
    let lines = text.lines().map(|line| format!(" {line}").split(" # ").next().unwrap().trim().to_owned());
    lines.filter(|line| !line.is_empty()).collect()
}

/// The files that the examples take a reader to have.
fn readers_folder() -> Sandbox {
    let (sandbox, importing) = (Sandbox::new(""), Path::new("crates/fairlink-cli/tests/cli/importing"));
    std::os::unix::fs::symlink(repository().join("examples"), sandbox.path("examples")).unwrap();
    sandbox
        .write("link.toml", blocks("README.md", "toml").concat())
        .write("monday.pcap.gz", gzip(&ethernet_pcap(&RECORDS)))
        .write("shaper.sh", read("examples/htb/priorities.sh"));
    for name in ["ShapedDevices.csv", "network.json"] {
        sandbox.write(name, read(importing.join(name)));
    }
    sandbox
}

#[test]
fn each_command_runs() {
    let path =
        format!("{}:{}", Path::new(BINARY).parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut unused = NOT_RUN.to_vec();
    for page in pages() {
        let sandbox = readers_folder();
        for line in commands(&page) {
            unused.retain(|(start, _)| !line.starts_with(start));
            if let Some(arguments) = line.strip_prefix("sudo fairlink ") {
                sandbox.run(&format!("{arguments} --help")).ok();
            } else if !NOT_RUN.iter().any(|(start, _)| line.starts_with(start)) {
                let is_ours = line.starts_with("fairlink ") || line.starts_with("mkdir -p ~/");
                assert!(is_ours, "{page}: list `{line}` in NOT_RUN");
                assert!(!line.contains("sudo"), "{page}: list `{line}` in NOT_RUN");
                let mut shell = Command::new("bash");
                shell.args(["-o", "pipefail", "-c", &line]).current_dir(sandbox.path(""));
                let run = Run::of(shell.env("PATH", &path).env("HOME", sandbox.path("")));
                assert_eq!(run.status, Some(0), "{page}: {line}: {run:?}");
            }
        }
    }
    assert_eq!(unused, [], "no page has these any more");
}

#[test]
fn each_other_block_is_checked() {
    for page in pages() {
        let text = read(&page);
        let fences = text.lines().filter(|line| line.trim_start().starts_with("```"));
        for fence in fences.step_by(2) {
            let is_checked = match (fence, page.as_str()) {
                ("```sh", _) => true,
                // By `documents`.
                (
                    "```toml",
                    "README.md" | "docs/policy.md" | "docs/router.md" | "docs/shaping.md"
                    | "docs/networks.md",
                ) => true,
                ("```text", "README.md" | "docs/networks.md") => blocks(&page, "text").len() == 1,
                // By the libraries' doctests.
                ("```rust", "docs/async.md" | "docs/library.md") => true,
                // Below, and by tests/live.
                ("```console", "docs/tutorial.md") => true,
                // The libraries' READMEs are doctests.
                ("```rust", "README.md") => {
                    blocks(&page, "rust") == blocks("crates/fairlink-tokio/README.md", "rust")
                }
                ("```rust,no_run", "docs/replicas.md") => {
                    blocks(&page, "rust,no_run") == blocks("crates/fairlink-valkey/README.md", "rust,no_run")
                }
                _ => false,
            };
            assert!(is_checked, "{page}: no test checks a block that begins {fence}");
        }
    }
}

#[test]
fn the_tutorial_shows_what_its_commands_print() {
    let sandbox = Sandbox::new("");
    let steps = tutorial::steps("$ fairlink ");
    assert!(steps.len() >= 5);
    for step in steps {
        let printed = sandbox.run(&step.command).ok().out;
        for excerpt in step.shown.split(tutorial::OMISSION) {
            assert!(printed.contains(excerpt), "{}: {excerpt}\nis not in\n{printed}", step.command);
        }
    }
}

/// The anchor of a heading, as code hosts make it.
fn anchor(heading: &str) -> String {
    let kept = heading.chars().filter(|&letter| letter.is_alphanumeric() || " -_".contains(letter));
    kept.collect::<String>().trim().to_lowercase().replace(' ', "-")
}

#[test]
fn each_link_leads_somewhere_and_the_readme_lists_each_page() {
    for page in pages() {
        let text = read(&page);
        let links = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                page.clone().into()
            } else {
                Path::new(&page).with_file_name("").join(file)
            };
            let has_heading =
                || read(&target).lines().any(|line| line.starts_with('#') && anchor(line) == heading);
            assert!(repository().join(&target).exists(), "{page}: {link}");
            assert!(heading.is_empty() || has_heading(), "{page}: {link}");
        }
        assert!(page == "README.md" || read("README.md").contains(&format!("]({page}) |")), "{page}");
    }
}
