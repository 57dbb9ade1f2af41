//! The kernel's present state, as a listing that the installed `tc` prints.
//!
//! The text form is asked for, since the JSON form leaves out a policer's rate and TBF's peak rate, and
//! that of iproute2 6.1 is broken for HFSC and `fw`.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::process::{Command, Stdio};

use fairlink_text::{Diagnostic, Problem, printable};

use super::attached::SHAPERS;
use crate::input::Input;

/// What messages call the listing.
const NAME: &str = "tc show";

/// An ordinary user's `PATH` often lacks the folders that tc is in, though it needs no privilege to list.
const PROGRAMS: [&str; 3] = ["tc", "/usr/sbin/tc", "/sbin/tc"];

/// Runs `tc -d` with these arguments, and returns what it prints.
fn show(arguments: &[&str]) -> Result<String, Problem> {
    for program in PROGRAMS {
        let output = match Command::new(program).arg("-d").args(arguments).stdin(Stdio::null()).output() {
            Ok(output) => output,
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            Err(error) => {
                return Err(Problem::new(format!("cannot run {program}: {error}"), "check its permissions"));
            }
        };
        if !output.status.success() {
            let said = String::from_utf8_lossy(&output.stderr);
            let said = said.lines().next().unwrap_or("it gave no reason");
            let message = printable(&format!("`tc -d {}` failed: {said}", arguments.join(" ")));
            return Err(Problem::new(message, "check the name after --dev; `ip link` lists the interfaces"));
        }
        return Ok(String::from_utf8_lossy(&output.stdout).into_owned());
    }
    Err(Problem::new("there is no `tc` on this machine", "install iproute2, or give a script or a listing"))
}

/// The words of each line that begins with `object`. The second is its kind, and the third its id.
fn rows<'a>(text: &'a str, object: &'a str) -> impl Iterator<Item = Vec<&'a str>> {
    let rows = text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    rows.filter(move |words| words.len() > 2 && words[0] == object)
}

fn word_after<'a>(words: &[&'a str], key: &str) -> Option<&'a str> {
    words.iter().skip_while(|word| **word != key).nth(1).copied()
}

/// Lists a device, with each command as a comment above what it printed.
fn list_device(device: &str) -> Result<String, Problem> {
    let mut listing = String::new();
    let mut list = |object: &str, place: &[&str]| {
        let arguments = [&[object, "show", "dev", device], place].concat();
        let text = show(&arguments)?;
        listing += &format!("# tc -d {}\n{text}", arguments.join(" "));
        Ok::<_, Problem>(text)
    };
    let qdiscs = list("qdisc", &[])?;
    let classes = list("class", &[])?;
    // tc lists the filters of one qdisc or class at a time.
    for words in rows(&qdiscs, "qdisc") {
        match words[1] {
            "htb" | "hfsc" | "prio" | "cake" | "ingress" => _ = list("filter", &["parent", words[2]])?,
            "clsact" => {
                list("filter", &["ingress"])?;
                list("filter", &["egress"])?;
            }
            _ => {}
        }
    }
    let in_trees = rows(&classes, "class").filter(|words| ["htb", "hfsc"].contains(&words[1]));
    let parents = in_trees.filter_map(|words| word_after(&words, "parent"));
    for parent in parents.filter(|id| !id.ends_with(':')).collect::<BTreeSet<_>>() {
        list("filter", &["parent", parent])?;
    }
    Ok(listing)
}

fn list_all(device: Option<&str>, ingress: bool) -> Result<String, Problem> {
    let Some(device) = device else {
        let qdiscs = show(&["qdisc", "show"])?;
        let matters = |kind: &str| SHAPERS.contains(&kind) || ["ingress", "clsact"].contains(&kind);
        let chosen = rows(&qdiscs, "qdisc").filter(|words| matters(words[1]));
        let devices: BTreeSet<&str> = chosen.filter_map(|words| word_after(&words, "dev")).collect();
        if devices.is_empty() {
            return Ok(format!("# tc -d qdisc show\n{qdiscs}"));
        }
        return devices.into_iter().map(list_device).collect();
    };
    let mut listing = list_device(device)?;
    if ingress {
        let after_redirects = listing.split("Redirect to device ").skip(1);
        let targets: BTreeSet<String> =
            after_redirects.filter_map(|rest| Some(rest.split_once(')')?.0.to_owned())).collect();
        // tc prints `*` for a device that has gone.
        for target in targets.iter().filter(|&target| target != device && target != "*") {
            listing += &list_device(target)?;
        }
    }
    Ok(listing)
}

/// Lists the `device`, or else all that may shape. For `ingress`, it also lists the devices that it redirects to.
pub fn listing(device: Option<&str>, ingress: bool) -> Result<Input, Diagnostic> {
    let text = list_all(device, ingress).map_err(|problem| problem.at("--running", None))?;
    Input::decode(NAME.to_owned(), text.as_bytes())
}
