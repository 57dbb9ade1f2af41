//! What `check` prints for a terminal.

use std::io::{self, Write};

use fairlink::{Buffer, Priority, Rate};
use fairlink_policy::{Framing, Overhead, Policy};
use fairlink_text::{Table, show};

use super::report::{Class, Queue, Report};
use crate::policy_file;

pub(super) fn write(out: &mut dyn Write, policy: &Policy, report: &Report<'_>) -> io::Result<()> {
    let link = show::rate(report.link_bps);
    let largest = report.max_packet;
    let discipline = match report.levels {
        Some(levels) => format!("{} with {}", report.discipline, show::count(levels.into(), "level")),
        None => report.discipline.to_owned(),
    };
    writeln!(
        out,
        "{} is valid: {discipline} on {link}, packets up to {largest} B.\n",
        policy_file::title(policy)
    )?;
    write_tree(out, policy, report)?;
    writeln!(out)?;
    write_conditions(out, report)?;
    write_bounds(out, policy, report)?;
    write_risks(out, policy, report)?;
    for class in policy.classes.iter().filter(|class| class.is_conditioned()) {
        writeln!(out, "In front of {}: {}.", class.name, describe_conditioner(class))?;
    }
    if policy.link.overhead != Overhead::default() {
        writeln!(out, "{}", describe_overhead(policy))?;
    }
    if policy.link.nat {
        writeln!(out, "In a shaper, rules, hosts and flows see the private side of this machine's NAT.")?;
    }
    if policy.link.total_buffer != Buffer::Unlimited {
        writeln!(out, "All classes together hold at most {}.", describe_buffer(policy.link.total_buffer))?;
    }
    if !policy.has_default() {
        writeln!(
            out,
            "No class is named `default`. Where packets are classified, one is added for those that match nothing,\n\
             with a hundredth of its siblings' weight; that lowers the guarantees above by up to 1%.{}",
            if report.classes.iter().any(|class| class.quantum_bytes.is_some()) {
                " A round can also have a packet of it."
            } else {
                ""
            }
        )?;
    }
    Ok(())
}

fn write_tree(out: &mut dyn Write, policy: &Policy, report: &Report<'_>) -> io::Result<()> {
    let mut table = Table::new(&[
        "class",
        "weight",
        "floor",
        "priority",
        "queue",
        "guaranteed",
        "cap",
        "arrival burst",
        "delay bound",
        "buffer",
    ]);
    let shows_priorities = report.classes.iter().any(|class| class.priority != Priority::NORMAL.get());
    let shows_queues = report.classes.iter().any(has_flow_queues);
    for (index, depth) in policy.outline() {
        let class = &report.classes[index];
        let mut row = vec![
            show::indented(class.name, depth) + if class.suspended { " (suspended)" } else { "" },
            show::number(class.weight),
            show::or_nothing(class.floor_bps, show::rate),
            if shows_priorities { class.priority.to_string() } else { String::new() },
        ];
        // A class with `per` takes two rows: its own, and one for each of its hosts.
        if let Some(hosts) = class.max_hosts {
            table.row(
                row.into_iter().chain([String::new(), show::or_nothing(class.guaranteed_bps, show::rate)]),
            );
            row = vec![show::indented(&format!("each of {}", show::count(hosts.into(), "host")), depth + 1)];
            row.resize(4, String::new());
        }
        let inherited =
            class.cap_from.filter(|&owner| owner != class.name).map(|owner| format!(" ({owner})"));
        let queue: &str = match class.queue {
            Some(queue) if shows_queues => queue.into(),
            _ => "",
        };
        row.extend([
            queue.to_owned(),
            show::or_nothing(class.host_guaranteed_bps.or(class.guaranteed_bps), show::rate),
            show::or_nothing(class.cap_bps, show::rate) + &inherited.unwrap_or_default(),
        ]);
        if let Some(burst) = class.arrival_burst_bytes {
            let delay = show::or_nothing(class.delay_bound_s, show::time);
            row.extend([show::bytes(burst as f64), delay, describe_buffer(policy.classes[index].buffer)]);
        }
        table.row(row);
    }
    table.without_empty(2..5).write(out)
}

fn has_flow_queues(class: &Class<'_>) -> bool {
    class.queue == Some(Queue::FqCodel)
}

/// Says when a delay bound holds, and why some leaves have none.
fn write_conditions(out: &mut dyn Write, report: &Report<'_>) -> io::Result<()> {
    let leaves = || report.classes.iter().filter(|class| class.leaf && class.guaranteed_bps.is_some());
    let reserves_less = |class: &Class<'_>| {
        class.reserved_bps.is_some()
            && class.reserved_bps < class.host_guaranteed_bps.or(class.guaranteed_bps)
    };
    let rate = if leaves().any(reserves_less) { "reserved rate, given below," } else { "guaranteed rate" };
    writeln!(
        out,
        "A delay bound holds while the class is offered at most its {rate} plus its arrival burst."
    )?;
    if leaves().any(|class| class.reserved_bps.is_none()) {
        writeln!(
            out,
            "A class that can be kept waiting by floors or higher priorities has no bounds: give it a `min`.\n\
             A small `burst`, its own or an ancestor's, also costs a class its bounds."
        )?;
    }
    if leaves().any(has_flow_queues) {
        writeln!(
            out,
            "Flow queues choose which packet goes, so their bounds are for the class's service, not for each packet."
        )?;
    }
    Ok(())
}

fn describe_overhead(policy: &Policy) -> String {
    let Overhead { bytes, least, framing } = policy.link.overhead;
    let least = if least > 0 { format!(", at least {least} B") } else { String::new() };
    let framing = match framing {
        Framing::None => "",
        Framing::Atm => ", in ATM cells",
        Framing::Ptm => ", in PTM's 64/65 code",
    };
    let sign = if bytes < 0 { "less" } else { "plus" };
    format!(
        "A frame is charged its size {sign} {} B{least}{framing}. Rates include that.",
        bytes.unsigned_abs()
    )
}

/// A column of the table of bounds.
struct BoundColumn {
    heading: &'static str,
    /// `RATE` stands for the name of the rate that the bounds are for.
    meaning: &'static str,
    seconds: fn(&Class<'_>) -> Option<f64>,
}

const BOUND_COLUMNS: [BoundColumn; 5] = [
    BoundColumn {
        heading: "lateness",
        meaning: "the most that a packet leaves later than from a private link of its RATE",
        seconds: |class| class.lateness_bound_s,
    },
    BoundColumn {
        heading: "latency",
        meaning: "the most that service trails its RATE, from the start of a busy period",
        seconds: |class| class.latency_bound_s,
    },
    BoundColumn {
        heading: "in a backlog",
        meaning: "the same from the start of any backlog, though the class has just had more",
        seconds: |class| class.backlog_latency_bound_s,
    },
    BoundColumn {
        heading: "fairness",
        meaning: "the most that it and another busy leaf drift apart, in time at their RATEs",
        seconds: |class| class.fairness_bound_s,
    },
    BoundColumn {
        heading: "fair index",
        meaning: "a packet's worst wait, beyond the time to drain its class's queue at its RATE",
        seconds: |class| class.fair_index_s,
    },
];

/// Writes the table of each leaf's bounds, and what the columns that have any value mean.
fn write_bounds(out: &mut dyn Write, policy: &Policy, report: &Report<'_>) -> io::Result<()> {
    let in_outline = policy.outline().into_iter().map(|(index, _)| &report.classes[index]);
    let leaves: Vec<_> = in_outline.filter(|class| class.leaf).collect();
    let has_values = |column: &&BoundColumn| leaves.iter().any(|leaf| (column.seconds)(leaf).is_some());
    let used_columns: Vec<_> = BOUND_COLUMNS.iter().filter(has_values).collect();
    if used_columns.is_empty() {
        return writeln!(out, "{} has no bounds on delay, latency or fairness here.", report.discipline);
    }

    let mut headings = vec!["leaf", "quantum", "reserved"];
    headings.extend(BOUND_COLUMNS.iter().map(|column| column.heading));
    let mut table = Table::new(&headings);
    let shows_reserved = report.classes.iter().any(|class| class.reserved_bps != class.guaranteed_bps);
    for leaf in leaves {
        let suffix = if leaf.max_hosts.is_some() { " (each host)" } else { "" };
        let reserved = if shows_reserved { leaf.reserved_bps } else { None };
        let mut row = vec![
            format!("{}{suffix}", leaf.name),
            show::or_nothing(leaf.quantum_bytes, show::bytes),
            show::or_nothing(reserved, show::rate),
        ];
        row.extend(BOUND_COLUMNS.iter().map(|column| show::or_nothing((column.seconds)(leaf), show::time)));
        table.row(row);
    }
    writeln!(out)?;
    table.without_empty(1..headings.len()).write(out)?;
    writeln!(out)?;
    // Where the two rates are the same, only the guaranteed one has been shown.
    let rate = if shows_reserved { "reserved rate" } else { "guaranteed rate" };
    if shows_reserved {
        writeln!(out, "reserved: the part of the guaranteed rate that holds in the short run too.")?;
    }
    for column in used_columns {
        writeln!(out, "{}: {}.", column.heading, column.meaning.replace("RATE", rate))?;
    }
    writeln!(out)
}

/// Names the capped classes that may get less than their shares, each with its fix.
fn write_risks(out: &mut dyn Write, policy: &Policy, report: &Report<'_>) -> io::Result<()> {
    if report.classes.iter().all(|class| class.at_risk.is_none()) {
        return Ok(());
    }
    let mut table = Table::new(&["class at risk", "share", "guaranteed", "fix"]).ending_in_words();
    for (index, _) in policy.outline() {
        let class = &report.classes[index];
        if let Some(risk) = class.at_risk {
            table.row([
                class.name.to_owned(),
                show::rate(risk.share_bps),
                show::or_nothing(class.guaranteed_bps, show::rate),
                format!("burst = \"{}kB\"", risk.burst_bytes.div_ceil(1000)),
            ]);
        }
    }
    table.write(out)?;
    writeln!(
        out,
        "\nA class at risk may get less than the share that `allocate` gives it, though never less than is guaranteed.\n\
         Others can keep it waiting for longer than its cap makes up for, unless it has that `burst`.\n"
    )
}

/// The policers and the regulator in front of a class, in the order in which a packet meets them.
fn describe_conditioner(class: &fairlink_policy::Class) -> String {
    let show_rate = |rate: Rate| show::rate(rate.as_bits_per_second());
    let mut stages = Vec::new();
    if let Some(bucket) = class.police.and_then(|police| police.average) {
        let depth = show::bytes(bucket.burst as f64);
        stages.push(format!("a token bucket of {} and {depth}", show_rate(bucket.rate)));
    }
    if let Some(peak) = class.police.and_then(|police| police.peak) {
        stages.push(format!("a leaky bucket of {}", show_rate(peak)));
    }
    if let Some(rate) = class.regulate {
        stages.push(format!("a regulator of {}, a rate which the delay bound assumes too", show_rate(rate)));
    }
    stages.join(", then ")
}

fn describe_buffer(buffer: Buffer) -> String {
    match buffer {
        Buffer::Size(bytes) => show::bytes(bytes as f64),
        Buffer::Items(packets) => show::count(packets, "packet"),
        Buffer::Time(time) => show::time(time.as_secs_f64()),
        _ => "unlimited".to_owned(),
    }
}
