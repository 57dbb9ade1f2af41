//! `fairlink top`: a running shaper's rates, full screen on a terminal and otherwise as a stream of updates.

mod rows;
mod screen;
mod session;
mod table;

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use fairlink_shaper::control::Client;
use fairlink_text::{Diagnostic, Problem, units};

use self::rows::{Arrangement, Order};
use self::table::Updates;
use super::{Target, status};
use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    target: Target,

    /// The time between updates
    #[arg(long, value_name = "TIME", default_value = "1s")]
    interval: String,

    /// Print so many updates one after another, as is done without end where there is no terminal
    #[arg(long, value_name = "N")]
    count: Option<u64>,

    /// Sort siblings by this, the greatest first
    #[arg(long, value_name = "COLUMN", default_value = "policy")]
    sort: Order,

    /// Show only the classes and addresses that have this in their names, with those above and below them
    #[arg(long, value_name = "TEXT")]
    search: Option<String>,

    /// Fold the classes at this depth; those under the link are at 1 [default: on a terminal, so that they fit]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    depth: Option<u8>,

    /// List the leaves and hosts without the tree, so that they are sorted all together
    #[arg(long, conflicts_with = "depth")]
    flat: bool,
}

fn parse_interval(text: &str) -> Result<Duration, Problem> {
    let interval = units::duration(text)?;
    match interval.as_millis() {
        100..=3_600_000 => Ok(interval),
        _ => Err(Problem::new("it is out of range", "give from 100ms to 1h")),
    }
}

pub fn run(arguments: &Arguments, json: bool) -> Result<(), Diagnostic> {
    let interval = parse_interval(&arguments.interval).map_err(|problem| problem.at("--interval", None))?;
    let client = arguments.target.client()?;
    let updates = Updates::new(client.status()?);
    let mut arrangement = Arrangement {
        order: arguments.sort,
        search: arguments.search.as_deref().unwrap_or_default().to_lowercase(),
        depth: arguments.depth.map_or(usize::MAX, usize::from),
        is_flat: arguments.flat,
        ..Arrangement::default()
    };
    arrangement.find_owners(&client)?;
    if json || arguments.count.is_some() || !io::stdout().is_terminal() {
        let count = arguments.count.unwrap_or(u64::MAX);
        return print_updates(&client, updates, (!json).then_some(&arrangement), interval, count);
    }
    screen::watch(&client, updates, arrangement, interval)
}

/// Prints `count` updates one after another. With no `arrangement`, each is one line of JSON.
fn print_updates(
    client: &Client,
    mut updates: Updates,
    arrangement: Option<&Arrangement>,
    interval: Duration,
    count: u64,
) -> Result<(), Diagnostic> {
    for update in 0..count {
        if update > 0 {
            std::thread::sleep(interval);
            updates.push(client.status()?);
        }
        let text = match arrangement {
            Some(arrangement) => {
                let mut lines = vec![status::headline(&updates.now)];
                for section in updates.sections(arrangement, usize::MAX) {
                    lines.extend([String::new(), section.title, section.headings]);
                    lines.extend(section.lines.into_iter().map(|line| line.text));
                }
                lines.join("\n") + "\n"
            }
            None => output::json_line(&updates.now),
        };
        match writeln!(io::stdout(), "{text}") {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
            result => result.map_err(|error| output::unwritable("standard output", &error))?,
        }
    }
    Ok(())
}
