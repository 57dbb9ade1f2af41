//! The commands, flags, results and schemas of the last release, which users' programs rely on.

use std::collections::BTreeSet;
use std::fs::File;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::Value;

use self::record::Facts;

#[path = "../released/mod.rs"]
mod record;

#[test]
fn the_released_commands_and_flags_are_still_offered() {
    record::compare("flags.txt", |command| Some(observe(command)));
}

#[test]
#[cfg(target_os = "linux")]
fn the_released_commands_and_flags_of_the_shaper_are_still_offered() {
    record::compare("flags-linux.txt", |command| Some(observe(command)));
}

#[test]
fn the_released_commands_keep_their_exit_statuses_json_keys_and_csv_columns() {
    record::compare("results.txt", |command| Some(observe(command)));
}

#[test]
fn the_schemas_keep_every_released_key_and_choice() {
    record::compare("schemas.txt", |command| Some(observe(command)));
}

/// Runs a command in a copy of the files of format 1. `< name` at its end gives standard input.
fn observe(command: &str) -> Facts {
    let originals = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-1");
    let scratch = tempfile::tempdir().unwrap();
    let folder = scratch.path();
    let inputs = files_under(&originals);
    for name in &inputs {
        std::fs::create_dir_all(folder.join(name).parent().unwrap()).unwrap();
        std::fs::copy(originals.join(name), folder.join(name)).unwrap();
    }

    let (arguments, input) = match command.split_once(" < ") {
        Some((arguments, name)) => (arguments, File::open(folder.join(name)).unwrap().into()),
        None => (command, Stdio::null()),
    };
    let mut process = Command::new(record::binary());
    let output = process.args(arguments.split(' ')).current_dir(folder).stdin(input).output().unwrap();

    let mut facts = record::facts_of_run(command, &output);
    let printed = String::from_utf8(output.stdout).unwrap();
    if !printed.is_empty() {
        facts.insert("prints to standard output".to_owned());
        if command.ends_with("-h") {
            add_help_facts(&printed, &mut facts);
        } else if command.starts_with("schema") {
            add_schema_facts("", &serde_json::from_str(&printed).unwrap(), &mut facts);
        }
    }
    for name in files_under(folder).difference(&inputs) {
        facts.insert(format!("writes {name}"));
        if name.ends_with(".csv") {
            add_csv_facts(name, &std::fs::read_to_string(folder.join(name)).unwrap(), &mut facts);
        }
    }
    facts
}

/// The paths of all files below a folder, relative to it.
fn files_under(folder: &Path) -> BTreeSet<String> {
    let mut files = BTreeSet::new();
    for entry in folder.read_dir().unwrap() {
        let entry = entry.unwrap();
        let name = entry.file_name().into_string().unwrap();
        if entry.path().is_dir() {
            files.extend(files_under(&entry.path()).iter().map(|below| format!("{name}/{below}")));
        } else {
            files.insert(name);
        }
    }
    files
}

/// Adds the commands, arguments and flags that `-h` lists, and leaves out the prose about them.
fn add_help_facts(help: &str, facts: &mut Facts) {
    for paragraph in help.split("\n\n") {
        let Some((heading, rows)) = paragraph.split_once(":\n") else { continue };
        for (index, row) in rows.lines().enumerate() {
            let row = row.trim();
            let (term, prose) = row.split_once("  ").unwrap_or((row, ""));
            let subject = match heading {
                "Commands" => format!("command {term}"),
                "Arguments" => format!("argument {} {}", index + 1, term.trim_matches(['<', '>', '[', ']'])),
                _ => {
                    let long = term.rsplit(", ").next().unwrap();
                    // The long form is a fact of its own, so that a flag may gain a short one.
                    facts.insert(format!("flag {term}"));
                    format!("flag {long}")
                }
            };
            if term.starts_with('[') {
                facts.insert(format!("{subject}: optional"));
            }
            // A default of several words is a description, which may be reworded.
            if let Some(default) = annotation(prose, "default")
                && !default.contains(' ')
            {
                facts.insert(format!("{subject}: default {default}"));
            }
            if let Some(values) = annotation(prose, "possible values") {
                facts.extend(values.split(", ").map(|value| format!("{subject}: may be {value}")));
            }
            facts.insert(subject);
        }
    }
}

/// The text of a note such as `[default: 1]`.
fn annotation<'a>(prose: &'a str, name: &str) -> Option<&'a str> {
    let (_, rest) = prose.split_once(&format!("[{name}: "))?;
    rest.split(']').next()
}

/// Adds each key of a JSON Schema, with what it accepts and whether it may be left out.
fn add_schema_facts(path: &str, schema: &Value, facts: &mut Facts) {
    if let Some(properties) = schema["properties"].as_object() {
        for (key, property) in properties {
            let path = format!("{path}.{key}");
            if !as_list(&schema["required"]).iter().any(|required| required == key) {
                facts.insert(format!("{path}: optional"));
            }
            add_schema_facts(&path, property, facts);
        }
    }
    for alternative in as_list(&schema["anyOf"]) {
        add_schema_facts(path, alternative, facts);
    }
    // A list's elements share its path, since one element may stand in place of the list.
    if let Some(items) = schema.get("items") {
        add_schema_facts(path, items, facts);
    }
    for kind in as_list(&schema["type"]) {
        facts.insert(format!("{path}: {}", kind.as_str().unwrap()));
    }
    for choice in as_list(&schema["enum"]) {
        facts.insert(format!("{path}: {choice}"));
    }
}

/// The values of a schema's keyword, which may be missing, single or a list.
fn as_list(value: &Value) -> &[Value] {
    match value {
        Value::Null => &[],
        Value::Array(values) => values,
        single => std::slice::from_ref(single),
    }
}

/// Adds the columns by position, since `cut` and `awk` count them, and the words in the column `outcome`.
fn add_csv_facts(name: &str, text: &str, facts: &mut Facts) {
    let header = text.lines().next().unwrap();
    for (index, column) in header.split(',').enumerate() {
        facts.insert(format!("{name} column {}: {column}", index + 1));
        if column == "outcome" {
            for row in text.lines().skip(1) {
                facts.insert(format!("{name} outcome: {}", row.split(',').nth(index).unwrap()));
            }
        }
    }
}
