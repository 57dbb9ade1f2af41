//! What `status` prints for one class or address: what limits it, and its path to the link.

use std::io::{self, Write};

use fairlink_policy::pipeline::DropCause;
use fairlink_shaper::status::{Class, Counts, Host, Limit, Side, Status};
use fairlink_text::{Table, printable, quoted, show};

use super::words::{causes, direction_name, headline, terms, troubles, write_changes};

/// So many hosts of a class per host get a row, the busiest first.
const LISTED_HOSTS: usize = 10;

/// Traffic that waits longer than this on average, in seconds, is not said to get all that it asks for.
const NOTICEABLE_DELAY: f64 = 0.005;

/// The traffic that was asked about.
struct Subject<'a> {
    counts: &'a Counts,
    limit: Limit,
    limited_by: Option<&'a str>,
}

pub(super) fn write(out: &mut dyn Write, status: &Status, asked: &str) -> io::Result<()> {
    writeln!(out, "{}", headline(status))?;
    for side in &status.directions {
        let Some(class) = side.classes.last() else { continue };
        let hosts = if side.hosts.is_empty() { &side.unmatched } else { &side.hosts };
        let is_address = class.name != asked && class.label.as_deref() != Some(asked);
        let subject = match hosts.first() {
            Some(host) if is_address => {
                Subject { counts: &host.counts, limit: host.limit, limited_by: host.limited_by.as_deref() }
            }
            _ => {
                Subject { counts: &class.counts, limit: class.limit, limited_by: class.limited_by.as_deref() }
            }
        };

        let mut path: Vec<&str> = side.classes.iter().map(|class| class.name.as_str()).collect();
        path.insert(0, "link");
        let place = if is_address { format!("{} is in ", printable(asked)) } else { String::new() };
        writeln!(out, "\n{}: {place}{}", direction_name(side.direction, side.stream), path.join(" > "))?;
        // The class's own figures would be those of other addresses.
        let is_shared = class.hosts.is_some() || class.name == fairlink_policy::DEFAULT;
        if is_address && is_shared && hosts.is_empty() && !class.suspended {
            writeln!(
                out,
                "It has had no packets in the last minute, or too few to be among those that are counted."
            )?;
        } else {
            writeln!(out, "{}\n{}", verdict(side, class, &subject), history(subject.counts))?;
        }
        writeln!(out)?;
        path_table(side, hosts).write(out)?;
        for trouble in troubles(side) {
            writeln!(out, "{trouble}")?;
        }
        write_changes(out, side)?;
    }
    writeln!(
        out,
        "\nDelays are waits in this shaper. Rates and means are over the last half second, and maxima over about a second."
    )
}

/// What limits the subject now, in a sentence. `class` is the last on its path.
fn verdict(side: &Side, class: &Class, subject: &Subject<'_>) -> String {
    let owner = side.classes.iter().find(|class| Some(&*class.name) == subject.limited_by).unwrap_or(class);
    let name = quoted(&owner.name);
    let counts = subject.counts;
    let gets = show::rate(counts.rate_bps);
    let cap = |cap: Option<f64>| show::or_nothing(cap, show::rate);
    match subject.limit {
        Limit::Suspended => format!("Suspended: {name} has `suspended = true`, so its packets are dropped."),
        Limit::Cap => format!("Limited by its own cap: it gets {gets} of {}.", cap(owner.cap_bps)),
        Limit::HostCap => {
            format!("Limited by the cap of {} that each host of {name} has.", cap(owner.host_cap_bps))
        }
        Limit::Parent => format!(
            "Limited by {name}, which is full: that carries {} of its cap of {}, and this gets {gets}.",
            show::rate(owner.counts.rate_bps),
            cap(owner.cap_bps)
        ),
        Limit::Link => format!(
            "Limited by the link, which is full: that carries {} of {}, and this gets {gets}.",
            show::rate(side.rate_bps),
            show::rate(side.link_bps)
        ),
        Limit::Policer => format!("Limited by the policer of {name}, which refuses packets. It gets {gets}."),
        Limit::Regulator => format!("Limited by the regulator of {name}. It gets {gets}."),
        Limit::Nothing if counts.sent_packets + counts.dropped_packets == 0 => {
            "Limited by nothing here: it is idle at this moment, and has never had a packet.\n\
             If it has traffic, that goes to another class, as when a rule has `src` for `dst`; `fairlink which` shows where."
                .to_owned()
        }
        Limit::Nothing if counts.rate_bps == 0.0 => {
            "Limited by nothing here: it is idle at this moment.".to_owned()
        }
        Limit::Nothing if counts.mean_delay_s > NOTICEABLE_DELAY || counts.dropped_packets_per_s > 0.0 => {
            let overflows = counts.dropped_packets_per_s > 0.0 && counts.dropped_by[DropCause::ClassFull] > 0;
            let reason = if class.leaf && overflows {
                "its packets come in bursts, and some are dropped, so its `buffer` may be too small"
            } else if class.leaf {
                "its packets come in bursts, which wait for their turn"
            } else {
                "a class below it may be at its cap, which `fairlink top` shows"
            };
            format!("Limited by nothing here, on average: it gets {gets}. But {reason}.")
        }
        Limit::Nothing => format!("Limited by nothing here: it gets all that it asks for, {gets}."),
    }
}

/// What has been sent, marked and dropped since the counts began.
fn history(counts: &Counts) -> String {
    let mut sentence = format!(
        "Since its counts began: {} sent in {}, {} marked, {} dropped",
        show::bytes(counts.sent_bytes as f64),
        show::count(counts.sent_packets, "packet"),
        show::grouped(counts.marked_packets),
        show::grouped(counts.dropped_packets)
    );
    let drops = &counts.dropped_by;
    let by_cause: Vec<String> = causes(drops)
        .into_iter()
        .map(|cause| format!("{}: {}", cause.name(), show::grouped(drops[cause])))
        .collect();
    if !by_cause.is_empty() {
        sentence += &format!(" ({})", by_cause.join(", "));
    }
    sentence + "."
}

fn path_table(side: &Side, hosts: &[Host]) -> Table {
    let headings = ["", "floor", "cap", "guaranteed", "rate", "mean delay", "max delay", "queued", "drops/s"];
    let mut table = Table::new(&headings);
    let mut add = |[name, floor, cap]: [String; 3], guaranteed: String, counts: &Counts| {
        table.row([
            name,
            floor,
            cap,
            guaranteed,
            show::rate(counts.rate_bps),
            show::time(counts.mean_delay_s),
            show::time(counts.max_delay_s),
            show::bytes(counts.queued_bytes as f64),
            show::number(counts.dropped_packets_per_s.round()),
        ]);
    };
    add(["link".to_owned(), String::new(), show::rate(side.link_bps)], String::new(), &side.total);
    for class in &side.classes {
        let [name, floor, cap] = terms(class);
        add(
            [format!("  {name}"), floor, cap],
            show::or_nothing(class.guaranteed_bps, show::rate),
            &class.counts,
        );
    }
    for host in hosts.iter().take(LISTED_HOSTS) {
        let name = show::indented(&host.address, side.classes.len() + 2);
        add([name, String::new(), String::new()], String::new(), &host.counts);
    }
    table.without_empty(1..4)
}
