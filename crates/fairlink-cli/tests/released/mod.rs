//! What the last release's binary did, for comparison with today's.
//!
//! Each `.txt` file in this folder is a *record*. A line that begins with `$` is a command, and each line under it
//! is one *fact* about its result: the exit status, a flag in its help, a JSON key with its type, a CSV column or a
//! metric. Today's binary must show every recorded fact, and may show more. So an addition passes, and a removal or
//! a renaming fails.
//!
//! Nobody edits facts. After a release, add `$` lines for what is new, and have its binary write the facts:
//!
//! ```sh
//! FAIRLINK_RECORD=/path/to/released/fairlink cargo test --test cli --test live released
//! ```

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Output;

use serde_json::Value;

pub type Facts = BTreeSet<String>;

/// The ends of the JSON paths whose values come from a fixed set, on which a program may branch.
const ENUMERATIONS: [&str; 9] = [
    ".attach",
    ".direction",
    ".discipline",
    ".experiments[].name",
    ".format",
    ".limit",
    ".promises_of",
    ".queue",
    ".state",
];

/// The released binary, if its facts are to be written down.
fn binary_to_record() -> Option<String> {
    std::env::var("FAIRLINK_RECORD").ok()
}

/// The binary that a test must run.
pub fn binary() -> String {
    binary_to_record().unwrap_or_else(|| env!("CARGO_BIN_EXE_fairlink").to_owned())
}

/// Gives each command of a record to `observe`, and fails if a recorded fact is missing from the result.
///
/// `observe` returns `None` for a command that cannot run on this machine.
pub fn compare(record: &str, mut observe: impl FnMut(&str) -> Option<Facts>) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released").join(record);
    let text = std::fs::read_to_string(&path).unwrap();
    let (heading, sections) = text.split_once("\n$ ").unwrap();
    let mut rewritten = heading.to_owned();
    let mut missing = Vec::new();
    for section in sections.split("\n$ ") {
        let mut lines = section.lines().filter(|line| !line.is_empty());
        let command = lines.next().unwrap();
        let recorded: Vec<&str> = lines.collect();
        if binary_to_record().is_some() {
            let facts = observe(command).expect("recording needs every command to run");
            rewritten += &format!("\n$ {command}\n");
            for fact in facts.iter().filter(|fact| !is_implied(fact, &facts)) {
                rewritten += &format!("{fact}\n");
            }
        } else if let Some(facts) = observe(command) {
            assert!(!recorded.is_empty(), "{record} has no facts about `{command}`");
            for fact in recorded {
                if !facts.contains(fact) && !is_implied(fact, &facts) {
                    missing.push(format!("`{command}` has lost: {fact}"));
                }
            }
        }
    }
    if binary_to_record().is_some() {
        std::fs::write(path, rewritten).unwrap();
    }
    assert!(missing.is_empty(), "this breaks programs written for the last release:\n{}", missing.join("\n"));
}

/// Whether a more detailed fact says the same, as `.loss: number` does for `.loss`.
fn is_implied(fact: &str, facts: &Facts) -> bool {
    let detailed = format!("{fact}: ");
    facts.iter().any(|other| other.starts_with(&detailed))
}

/// A run's exit status and, if it was asked for JSON, the keys of that.
pub fn facts_of_run(command: &str, output: &Output) -> Facts {
    let mut facts = Facts::from([format!("exit {}", output.status.code().unwrap())]);
    if command.contains("--json") {
        for document in serde_json::Deserializer::from_slice(&output.stdout).into_iter() {
            let document = document.unwrap_or_else(|error| panic!("`{command}` gave no JSON: {error}"));
            add_json_facts("", &document, &mut facts);
        }
        let text = String::from_utf8_lossy(&output.stdout);
        if text.lines().count() > 1 && text.lines().all(|line| serde_json::from_str::<Value>(line).is_ok()) {
            facts.insert("one document on each line".to_owned());
        }
    }
    facts
}

/// Adds the path and type of each value. A null has a path only, since a later release may have a figure for it.
fn add_json_facts(path: &str, value: &Value, facts: &mut Facts) {
    let detail = match value {
        Value::Object(members) => {
            for (key, member) in members {
                add_json_facts(&format!("{path}.{key}"), member, facts);
            }
            return;
        }
        Value::Array(elements) => {
            for element in elements {
                add_json_facts(&format!("{path}[]"), element, facts);
            }
            "array".to_owned()
        }
        Value::Null => {
            facts.insert(path.to_owned());
            return;
        }
        _ if ENUMERATIONS.iter().any(|end| path.ends_with(end)) => value.to_string(),
        Value::Bool(_) => "boolean".to_owned(),
        Value::Number(number) if number.is_f64() => "number".to_owned(),
        Value::Number(_) => "integer".to_owned(),
        Value::String(_) => "string".to_owned(),
    };
    facts.insert(format!("{path}: {detail}"));
}
