//! `fairlink reload`: has a shaper read its files again, and says what differs.

use std::io::{self, Write};

use fairlink_shaper::control::DirectionReport;
use fairlink_text::{Diagnostic, show};
use serde::Serialize;

use super::Target;
use super::status::direction_name;
use crate::output;

/// So many classes of each kind are named. The JSON has all.
const LISTED: usize = 10;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    target: Target,

    /// Only say what would be added, changed and removed
    #[arg(long)]
    dry_run: bool,
}

#[derive(Serialize)]
struct Report<'a> {
    device: &'a str,
    dry_run: bool,
    warnings: usize,
    directions: &'a [DirectionReport],
}

pub fn run(arguments: &Arguments, json: bool) -> Result<(), Diagnostic> {
    let client = arguments.target.client()?;
    let answer = if arguments.dry_run { client.dry_run()? } else { client.reload()? };
    output::warn(&answer.warnings);
    let report = Report {
        device: &client.device,
        dry_run: arguments.dry_run,
        warnings: answer.warnings.len(),
        directions: &answer.directions,
    };
    output::print_report(json, &report, |out| write(out, &report))
}

fn write(out: &mut dyn Write, report: &Report<'_>) -> io::Result<()> {
    let outcome = if report.dry_run { "nothing was changed; a reload would do this" } else { "reloaded" };
    writeln!(out, "{}: {outcome}", report.device)?;
    for side in report.directions {
        let difference = &side.difference;
        writeln!(out, "{}: {}", direction_name(side.direction, side.stream), side.summary())?;
        if !difference.link.is_empty() {
            writeln!(out, "  link: {}", difference.link.join(", "))?;
        }
        write_list(out, "added", difference.added.iter().cloned())?;
        let changed =
            difference.changed.iter().map(|class| format!("{} ({})", class.name, class.keys.join(", ")));
        write_list(out, "changed", changed)?;
        write_list(out, "removed", difference.removed.iter().cloned())?;
        if difference.reordered {
            writeln!(out, "  the order of classes differs, which matters to a packet that matches two")?;
        }
        if side.live_changes > 0 {
            let changes = show::count(side.live_changes as u64, "live change");
            writeln!(out, "  kept in place of the file's values: {changes}, which `fairlink status` lists")?;
        }
    }
    Ok(())
}

fn write_list(
    out: &mut dyn Write,
    label: &str,
    items: impl ExactSizeIterator<Item = String>,
) -> io::Result<()> {
    let more = match items.len() {
        0 => return Ok(()),
        1..=LISTED => String::new(),
        count => format!(", and {} more", show::grouped((count - LISTED) as u64)),
    };
    writeln!(out, "  {label}: {}{more}", items.take(LISTED).collect::<Vec<_>>().join(", "))
}
