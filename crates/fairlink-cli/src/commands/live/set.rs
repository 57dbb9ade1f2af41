//! `fairlink set`: changes a class or the link of a running shaper, or takes such changes back.

use std::io::{self, Write};

use fairlink_shaper::control::{DirectionChanges, Scope, SetRequest, Setting, UndoRequest, Way};
use fairlink_text::{Diagnostic, Problem, quoted};
use serde::Serialize;

use super::Target;
use super::status::{describe_changes, direction_name};
use crate::{flags, output};

const EXAMPLES: &str = "\
Examples:
  fairlink set alice max=50Mbit min=5Mbit       in every direction that has the class
  fairlink set alice max.down=100Mbit max.up=20Mbit
  fairlink set alice suspended=true
  fairlink set alice max=none                   as if the file did not have the key
  fairlink set --link rate=80Mbit --direction ingress
  fairlink set --undo alice max                 back to the file's value; with no key, for all of its keys";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// The class, which is left out for the link
    class: Option<String>,

    /// Keys of the policy with their values; to take changes back, just the keys
    #[arg(value_name = "KEY=VALUE")]
    settings: Vec<String>,

    /// Change the link, and no class
    #[arg(long)]
    link: bool,

    /// Take live changes back, so that the file's values hold again
    #[arg(long)]
    undo: bool,

    /// Take back those of the link and of all classes
    #[arg(long, requires = "undo", conflicts_with_all = ["link", "class"])]
    all: bool,

    /// Only egress or ingress; or up or down, in a policy for both [default: all directions]
    #[arg(long, value_name = "WHICH")]
    direction: Option<String>,

    #[command(flatten)]
    target: Target,
}

#[derive(Serialize)]
struct Report<'a> {
    device: &'a str,
    undone: bool,
    warnings: usize,
    directions: &'a [DirectionChanges],
}

fn usage(message: impl Into<String>) -> Diagnostic {
    let help = "write it like `fairlink set alice max=50Mbit` or `fairlink set --link rate=80Mbit`";
    Problem::new(message, help).at("set", None)
}

/// Reads `key`, or `key.direction`.
fn directed_key(key: &str, usual_way: Option<Way>) -> Result<(String, Option<Way>), Diagnostic> {
    let (key, way) = match key.split_once('.') {
        Some((key, _)) if usual_way.is_some() => {
            return Err(usage(format!("{} has a direction, and --direction is given too", quoted(key))));
        }
        Some((key, name)) => (key, flags::parse_optional("set", Some(name), Way::named)?),
        None => (key, usual_way),
    };
    Ok((key.trim().to_owned(), way))
}

/// Reads `key=value`, or `key.direction=value`.
fn setting(word: &str, usual_way: Option<Way>) -> Result<Setting, Diagnostic> {
    let Some((key, value)) = word.split_once('=') else {
        return Err(usage(format!("{} is not a key with a value", quoted(word))));
    };
    let (key, way) = directed_key(key, usual_way)?;
    Ok(Setting { key, value: value.trim().to_owned(), way })
}

pub fn run(arguments: &Arguments, json: bool) -> Result<(), Diagnostic> {
    let way = flags::parse_optional("--direction", arguments.direction.as_deref(), Way::named)?;
    // For the link there is no class, so the first word is a setting too.
    let words: Vec<String> = arguments.class.iter().chain(&arguments.settings).cloned().collect();
    let (class, rest) = match words.split_first() {
        _ if arguments.link || arguments.all => (None, &words[..]),
        Some((class, rest)) => (Some(class.clone()), rest),
        None if arguments.undo => {
            let problem =
                Problem::new("it does not say whose changes", "name a class, or give --link or --all");
            return Err(problem.at("--undo", None));
        }
        None => return Err(usage("it names neither a class nor the link")),
    };

    let client;
    let answer = if arguments.undo {
        let scope = class.map_or(if arguments.all { Scope::All } else { Scope::Link }, Scope::Class);
        let keys = rest.iter().map(|word| directed_key(word, way)).collect::<Result<_, _>>()?;
        client = arguments.target.client()?;
        client.undo(UndoRequest { scope, keys, way })?
    } else {
        let settings: Vec<Setting> = rest.iter().map(|word| setting(word, way)).collect::<Result<_, _>>()?;
        if settings.is_empty() {
            return Err(usage("it needs a class or --link, and then at least one key with a value"));
        }
        client = arguments.target.client()?;
        client.set(SetRequest { class, settings })?
    };
    output::warn(&answer.warnings);
    let report = Report {
        device: &client.device,
        undone: arguments.undo,
        warnings: answer.warnings.len(),
        directions: &answer.directions,
    };
    output::print_report(json, &report, |out| write(out, &report))
}

fn write(out: &mut dyn Write, report: &Report<'_>) -> io::Result<()> {
    if report.directions.is_empty() {
        return writeln!(out, "{}: there was no such live change", report.device);
    }
    let verb = if report.undone { "took back" } else { "set" };
    for side in report.directions {
        for line in describe_changes(&side.changes) {
            writeln!(
                out,
                "{} {}: {verb} {line}",
                report.device,
                direction_name(side.direction, side.stream)
            )?;
        }
    }
    Ok(())
}
