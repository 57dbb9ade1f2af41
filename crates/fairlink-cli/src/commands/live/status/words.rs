//! The headlines, cells and sentences that the commands about a running shaper have in common.

use std::io::{self, Write};

use fairlink_policy::Stream;
use fairlink_policy::pipeline::{DropCause, DropCounts};
use fairlink_shaper::status::{Change, Class, Limit, Side, State, Status};
use fairlink_shaper::{Direction, Scheduling};
use fairlink_text::{printable, show};

/// A sentence names at most so many addresses that match no rule.
const NAMED_ADDRESSES: usize = 3;

/// A direction on the interface, and its name in a policy for both.
pub fn direction_name(direction: Direction, stream: Option<Stream>) -> String {
    match stream {
        Some(stream) => format!("{} ({})", direction.name(), stream.name()),
        None => direction.name().to_owned(),
    }
}

/// A line for the link's changes and one for each class's, which must be next to each other.
pub fn describe_changes(changes: &[Change]) -> impl Iterator<Item = String> {
    changes.chunk_by(|one, next| one.class == next.class).map(|of_one| {
        let settings: Vec<String> =
            of_one.iter().map(|change| format!("{}={}", change.key, change.value)).collect();
        printable(&format!("{} {}", of_one[0].class.as_deref().unwrap_or("the link's"), settings.join(" ")))
    })
}

/// The causes that have dropped packets, the most frequent first.
pub fn causes(drops: &DropCounts) -> Vec<DropCause> {
    let mut causes: Vec<DropCause> = DropCause::ALL.into_iter().filter(|&cause| drops[cause] > 0).collect();
    causes.sort_by_key(|&cause| std::cmp::Reverse(drops[cause]));
    causes
}

/// How much has matched no rule, and the busiest addresses of that.
fn describe_unmatched(side: &Side) -> String {
    let packets = show::count(side.unmatched_packets, "packet");
    let sentence = format!("{packets} ({}) matched no rule", show::bytes(side.unmatched_bytes as f64));
    let busiest: Vec<&str> = side.unmatched.iter().take(NAMED_ADDRESSES).map(|host| &*host.address).collect();
    if busiest.is_empty() {
        sentence + "."
    } else {
        format!("{sentence}; the busiest: {}.", busiest.join(", "))
    }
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
    format!(
        "{}: {rate} of {link}, by {} ({})",
        direction_name(side.direction, side.stream),
        side.policy,
        side.discipline
    )
}

/// The cells with a class's name, floor and cap.
pub fn terms(class: &Class) -> [String; 3] {
    let mut name = show::indented(&class.name, class.depth);
    if let Some(label) = &class.label {
        name += &format!(" ({label})");
    }
    if class.hosts.is_some() {
        name += " (per host)";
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
    let mut lines = Vec::new();
    // With a single class there is nothing to match.
    if side.classes.len() > 1 {
        lines.push(describe_unmatched(side));
    }
    lines.push(format!(
        "Control traffic (ARP, DHCP and the like): {} sent and {} dropped; cap {}.",
        packets(side.upkeep.sent_packets),
        show::grouped(side.upkeep.dropped_packets),
        show::rate(side.upkeep_cap_bps)
    ));
    let removed = side.removed;
    if removed.queued_packets + removed.dropped_packets > 0 {
        lines.push(format!(
            "In classes that a reload has removed: {} waiting, {} sent and {} dropped.",
            packets(removed.queued_packets),
            show::grouped(removed.sent_packets),
            show::grouped(removed.dropped_packets)
        ));
    }
    if side.unparsed_packets > 0 {
        let frames = show::count(side.unparsed_packets, "frame");
        lines.push(format!("No IP header could be reached in {frames}, so no address or port matched."));
    }
    lines.extend(troubles(side));
    lines
}

/// Sentences about the shaper's own trouble in keeping up, if it has had any.
pub fn troubles(side: &Side) -> Vec<String> {
    let packets = |count| show::count(count, "packet");
    let mut lines = Vec::new();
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

/// Lists a direction's live changes, if it has any.
pub fn write_changes(out: &mut dyn Write, side: &Side) -> io::Result<()> {
    if !side.changes.is_empty() {
        writeln!(out, "\nLive changes, which `fairlink set --undo` takes back:")?;
    }
    describe_changes(&side.changes).try_for_each(|line| writeln!(out, "  {line}"))
}
