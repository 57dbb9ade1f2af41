//! The examples in the docs, and files that users have kept.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::sandbox::{BINARY, Run, Sandbox, repository};

fn run_in(folder: &Path, line: &str) -> Run {
    Run::of(Command::new(BINARY).args(line.split(' ')).current_dir(folder))
}

/// The fenced blocks of one language.
pub fn blocks(file: &str, language: &str) -> Vec<String> {
    let text = std::fs::read_to_string(repository().join(file)).unwrap();
    text.split(&format!("```{language}\n"))
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap().to_owned())
        .collect()
}

#[test]
fn the_readme_shows_what_the_office_example_prints() {
    let run = run_in(&repository(), "sim examples/office.toml").ok();
    assert_eq!(run.err, "");
    assert!(run.out.starts_with(&blocks("README.md", "text")[0]), "{}", run.out);
}

#[test]
fn the_network_guide_shows_what_the_example_prints_and_a_valid_network() {
    let run = run_in(&repository(), "bound examples/network.toml").ok();
    assert!(run.out.starts_with(&blocks("docs/networks.md", "text")[0]), "{}", run.out);
    Sandbox::new(&blocks("docs/networks.md", "toml").concat()).run("bound p.toml").ok();
}

#[test]
fn the_policies_in_the_docs_are_valid() {
    for file in ["README.md", "docs/policy.md", "docs/router.md", "docs/shaping.md"] {
        let run = Sandbox::new(&blocks(file, "toml").concat()).run("check p.toml").ok();
        assert!(run.err.is_empty(), "{file}: {}", run.err);
    }
}

/// Whether the value of this key was a bound that has since been tightened, or proved where there was none.
fn is_tighter_bound(key: &str, new: &Value, old: &Value) -> bool {
    let is_bound = key == "bound" || key == "fair_index_s" || key.ends_with("_bound_s");
    is_bound && new.as_f64().is_some_and(|new| old.is_null() || old.as_f64().is_some_and(|old| new < old))
}

/// Whether `new` has all that `old` has.
fn keeps(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(new), Value::Object(old)) => old.iter().all(|(key, old)| {
            new.get(key).is_some_and(|new| keeps(new, old) || is_tighter_bound(key, new, old))
        }),
        (Value::Array(new), Value::Array(old)) => {
            new.len() == old.len() && new.iter().zip(old).all(|(new, old)| keeps(new, old))
        }
        _ => new == old,
    }
}

#[test]
fn files_of_format_1_open_and_give_the_results_that_they_gave() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-1");
    let runs = [
        ("check policy.toml --json", "check.json"),
        ("allocate policy.toml --json", "allocate.json"),
        ("sim policy.toml --json", "sources.json"),
        ("sim policy.toml --json --trace trace.csv", "trace.json"),
        ("bound network.toml --json", "bound.json"),
        ("sim network.toml --json", "network.json"),
        ("fit trace.csv --json", "fit.json"),
        ("check more-keys.toml --json", "more-keys.check.json"),
        ("check round-robin.toml --json", "round-robin.check.json"),
        ("check spellings/units.toml --json", "spellings/units.check.json"),
        ("check spellings/utf-16.toml --json", "spellings/utf-16.check.json"),
        ("check examples/isp.toml --json", "examples/isp.check.json"),
        ("check examples/office.toml --json", "examples/office.check.json"),
        ("check examples/starter.toml --json", "examples/starter.check.json"),
        ("bound examples/network.toml --json", "examples/network.bound.json"),
    ];
    for (line, saved) in runs {
        let (run, saved) = (run_in(&folder, line), std::fs::read(folder.join(saved)).unwrap());
        assert!(keeps(&run.json(), &serde_json::from_slice(&saved).unwrap()), "{line}: {run:?}");
        // That file's classes only show spellings, and one warning rightly says that no packet reaches them.
        let is_only_spellings = line.contains("units.toml") && run.err.contains("it has no `match`");
        assert_eq!(run.err.matches("warning: ").count(), usize::from(is_only_spellings), "{line}: {run:?}");
    }
}
