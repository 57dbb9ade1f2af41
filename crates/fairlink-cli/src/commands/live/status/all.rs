//! What `status` prints for all classes.

use std::collections::HashMap;
use std::io::{self, Write};

use fairlink_policy::pipeline::DropCounts;
use fairlink_shaper::status::{Counts, Host, Side, Status};
use fairlink_text::{Table, show};

use super::words::{headline, limit_in_brief, remarks, side_headline, terms, write_changes};

/// So many hosts of each class per host get a row, the busiest first.
const LISTED_HOSTS: usize = 10;

/// With more classes than this, the end says how to find one.
const MANY_CLASSES: usize = 40;

pub(super) fn write(out: &mut dyn Write, status: &Status) -> io::Result<()> {
    writeln!(out, "{}", headline(status))?;
    if let Some(trouble) = &status.state_file_trouble {
        writeln!(out, "WARNING: {}", fairlink_text::printable(trouble))?;
    }
    for side in &status.directions {
        writeln!(out, "\n{}\n", side_headline(side))?;
        classes(side).write(out)?;
        let leaves = side.classes.iter().filter(|class| class.leaf);
        let drops = leaves.map(|leaf| (vec![leaf.name.clone()], leaf.counts.dropped_by));
        let removed = (vec!["(removed classes)".to_owned()], side.removed.dropped_by);
        if let Some(table) = DropCounts::table(&["class"], drops.chain([removed])) {
            writeln!(out)?;
            table.write(out)?;
        }
        writeln!(out, "\n{}", remarks(side).join("\n"))?;
        write_changes(out, side)?;
    }
    writeln!(
        out,
        "\nrate: over the last half second. max delay: the longest wait here in about the last second. queued: now.\n\
         sent, packets, dropped, marked: since the counts began; the last three are of packets."
    )?;
    if status.directions.iter().any(|side| side.classes.len() > MANY_CLASSES) {
        writeln!(
            out,
            "`fairlink status CLASS` or `fairlink status ADDRESS` shows just one, and what limits it."
        )?;
    }
    Ok(())
}

fn classes(side: &Side) -> Table {
    let mut hosts: HashMap<&str, Vec<&Host>> = HashMap::new();
    for host in &side.hosts {
        hosts.entry(&host.class).or_default().push(host);
    }
    let settings = ["class", "floor", "cap", "guaranteed"];
    let figures = ["rate", "max delay", "queued", "sent", "packets", "dropped", "marked", "limited by"];
    let mut table = Table::new(&[&settings[..], &figures].concat()).ending_in_words();
    for class in &side.classes {
        let mut row = terms(class).to_vec();
        row.push(show::or_nothing(class.guaranteed_bps, show::rate));
        row.extend(cells(&class.counts));
        row.push(limit_in_brief(class.limit, class.limited_by.as_deref()));
        table.row(row);
        for host in hosts.get(class.name.as_str()).into_iter().flatten().take(LISTED_HOSTS) {
            let mut row = vec![show::indented(&host.address, class.depth + 1)];
            row.resize(settings.len(), String::new());
            row.extend(cells(&host.counts));
            row.push(limit_in_brief(host.limit, host.limited_by.as_deref()));
            table.row(row);
        }
    }
    table.without_empty(1..settings.len())
}

fn cells(counts: &Counts) -> [String; 7] {
    [
        show::rate(counts.rate_bps),
        show::time(counts.max_delay_s),
        show::bytes(counts.queued_bytes as f64),
        show::bytes(counts.sent_bytes as f64),
        show::grouped(counts.sent_packets),
        show::grouped(counts.dropped_packets),
        show::grouped(counts.marked_packets),
    ]
}
