//! `fairlink status`

use std::io::{self, Write};

use fairlink_policy::pipeline::DropCounts;
use fairlink_shaper::Scheduling;
use fairlink_shaper::status::{Class, Limit, Side, State, Status};
use fairlink_text::Diagnostic;
use fairlink_text::{Table, show};

use super::Target;
use crate::output;

pub fn run(target: &Target, json: bool) -> Result<(), Diagnostic> {
    let status = target.client()?.status()?;
    if json { output::print_json(&status) } else { output::print(|out| write(out, &status)) }
}

pub fn headline(status: &Status) -> String {
    let state = match (status.state, status.attach) {
        (State::Shaping, Some(method)) => format!("shaping ({})", method.name()),
        (State::Down, _) => "the interface is down".to_owned(),
        _ => "NOT SHAPING: waiting for the interface".to_owned(),
    };
    let seconds = status.uptime_s as u64;
    let (hours, minutes) = (seconds / 3600, seconds / 60 % 60);
    format!("{}: {state}; process {}, up {hours}:{minutes:02}:{:02}", status.device, status.pid, seconds % 60)
}

pub fn side_headline(side: &Side) -> String {
    let (rate, link) = (show::rate(side.rate_bps), show::rate(side.link_bps));
    format!("{}: {rate} of {link}, by {} ({})", side.direction.name(), side.policy, side.discipline)
}

/// The cells with a class's name, floor and cap.
pub fn terms(class: &Class) -> [String; 3] {
    let mut name = show::indented(&class.name, class.depth);
    if let Some(hosts) = class.hosts {
        name += &format!(" ({})", show::count(hosts as u64, "host"));
    }
    let cap = match class.host_cap_bps {
        Some(cap) => show::rate(cap) + " each",
        None => show::or_nothing(class.cap_bps, show::rate),
    };
    [name, show::or_nothing(class.floor_bps, show::rate), cap]
}

/// What limits a class or a host, in a few words for a table. `class` is the one whose setting that is.
pub fn limit_in_brief(limit: Limit, class: Option<&str>) -> String {
    match limit {
        Limit::Nothing => String::new(),
        Limit::Suspended => "suspended".to_owned(),
        Limit::Cap => "its cap".to_owned(),
        Limit::HostCap => "host's cap".to_owned(),
        Limit::Parent => format!("{} is full", class.unwrap_or("a parent")),
        Limit::Link => "link is full".to_owned(),
        Limit::Policer => "policer".to_owned(),
        Limit::Regulator => "regulator".to_owned(),
    }
}

/// Sentences about the packets that belong to no class. Trouble is mentioned only if there has been some.
pub fn remarks(side: &Side) -> Vec<String> {
    let packets = |count| show::count(count, "packet");
    let mut lines = vec![
        format!(
            "{} ({}) matched no rule.",
            packets(side.unmatched_packets),
            show::bytes(side.unmatched_bytes as f64)
        ),
        format!(
            "Link upkeep (ARP, DHCP and the like): {} sent and {} dropped, under a cap of {}.",
            packets(side.upkeep.sent_packets),
            show::grouped(side.upkeep.dropped_packets),
            show::rate(side.upkeep_cap_bps)
        ),
    ];
    let removed = side.removed;
    if removed.queued_packets + removed.dropped_packets > 0 {
        lines.push(format!(
            "In classes that a reload has removed: {} waiting, {} sent and {} dropped.",
            packets(removed.queued_packets),
            show::grouped(removed.sent_packets),
            show::grouped(removed.dropped_packets)
        ));
    }
    if side.overrun_packets > 0 {
        lines.push(format!("Lost because the shaper could not keep up: {}.", packets(side.overrun_packets)));
    }
    if side.refused_packets > 0 {
        let refused = packets(side.refused_packets);
        lines.push(format!(
            "Not taken back by the kernel: {refused}. Is the interface slower than the policy?"
        ));
    }
    if side.lost_link_time_s > 0.0 {
        let cure = match side.scheduling {
            Scheduling::RealTime => "",
            Scheduling::Normal => {
                " It does not run in real time, which needs CAP_SYS_NICE and no `nice` or `chrt`."
            }
        };
        let lost = show::time(side.lost_link_time_s);
        lines.push(format!("Link time lost because the shaper ran late: {lost}.{cure}"));
    }
    lines
}

fn write(out: &mut dyn Write, status: &Status) -> io::Result<()> {
    writeln!(out, "{}", headline(status))?;
    for side in &status.directions {
        writeln!(out, "\n{}\n", side_headline(side))?;
        let headings = [
            "class",
            "floor",
            "cap",
            "guaranteed",
            "rate",
            "max delay",
            "queued",
            "sent",
            "packets",
            "dropped",
            "marked",
            "limited by",
        ];
        let mut table = Table::new(&headings).ending_in_words();
        for class in &side.classes {
            let counts = class.counts;
            table.row(terms(class).into_iter().chain([
                show::or_nothing(class.guaranteed_bps, show::rate),
                show::rate(counts.rate_bps),
                show::time(counts.max_delay_s),
                show::bytes(counts.queued_bytes as f64),
                show::bytes(counts.sent_bytes as f64),
                show::grouped(counts.sent_packets),
                show::grouped(counts.dropped_packets),
                show::grouped(counts.marked_packets),
                limit_in_brief(class.limit, class.limited_by.as_deref()),
            ]));
        }
        table.without_empty(1..4).write(out)?;
        let leaves = side.classes.iter().filter(|class| class.leaf);
        let drops = leaves.map(|leaf| (vec![leaf.name.clone()], leaf.counts.dropped_by));
        let removed = (vec!["(removed classes)".to_owned()], side.removed.dropped_by);
        if let Some(table) = DropCounts::table(&["class"], drops.chain([removed])) {
            writeln!(out)?;
            table.write(out)?;
        }
        writeln!(out, "\n{}", remarks(side).join("\n"))?;
    }
    Ok(())
}
