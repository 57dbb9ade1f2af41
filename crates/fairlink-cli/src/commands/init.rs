//! `fairlink init`: writes a commented policy to start from.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use fairlink_text::{Diagnostic, Problem};
use serde_json::json;

use crate::{home_line, output, signals};

const STARTER: &str = include_str!("starter.toml");

#[derive(clap::Args)]
pub struct Arguments {
    /// The file to make, which must not exist; - is standard output
    #[arg(default_value = "link.toml")]
    file: PathBuf,

    #[command(flatten)]
    line: home_line::Arguments,
}

pub fn run(Arguments { file, line }: &Arguments, json: bool) -> Result<ExitCode, Diagnostic> {
    let policy = if line.is_given() { line.policy(true)?.text } else { STARTER.to_owned() };
    let name = (file != Path::new("-")).then(|| file.display().to_string());
    if let Some(name) = &name {
        signals::deferred(|| create(file, name, &policy))?;
    }
    output::print_report(json, &json!({ "file": name, "policy": policy }), |out| match &name {
        Some(name) => writeln!(out, "Wrote {name}. Edit it, and give it to `fairlink check`."),
        None => out.write_all(policy.as_bytes()),
    })?;
    Ok(ExitCode::SUCCESS)
}

/// Writes a policy to a new file. `name` is its path, for diagnostics.
fn create(path: &Path, name: &str, policy: &str) -> Result<(), Diagnostic> {
    let mut file = File::create_new(path).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => {
            Problem::new("it exists already", "name another file, or remove this one first").at(name, None)
        }
        _ => output::unwritable(name, &error),
    })?;
    file.write_all(policy.as_bytes()).map_err(|error| {
        // A truncated policy may still be valid, and be used by mistake.
        _ = std::fs::remove_file(path);
        output::unwritable(name, &error)
    })
}
