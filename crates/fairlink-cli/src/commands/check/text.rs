//! What `check` prints for a terminal.

use std::io::{self, Write};

use fairlink::{Buffer, Priority, Rate};
use fairlink_policy::{Framing, Overhead, Policy};
use fairlink_text::{Table, show};

use super::{Class, Report};

pub(super) fn write(out: &mut dyn Write, policy: &Policy, report: &Report<'_>) -> io::Result<()> {
    let (link, largest) = (show::rate(report.link_bps), report.max_packet);
    let levels = report.levels.map(|levels| format!(" with {}", show::count(levels.into(), "level")));
    let discipline = report.discipline.to_owned() + &levels.unwrap_or_default();
    writeln!(out, "{} is valid: {discipline} on {link}, packets up to {largest} B.\n", policy.file)?;
    write_tree(out, policy, report)?;
    writeln!(out)?;
    write_terms(out, report)?;
    write_bounds(out, policy, report)?;
    for class in policy.classes.iter().filter(|class| class.is_gated()) {
        writeln!(out, "In front of {}: {}.", class.name, gate(class))?;
    }
    if policy.link.overhead != Overhead::default() {
        writeln!(out, "{}", overhead(policy))?;
    }
    if policy.link.total_buffer != Buffer::Unlimited {
        writeln!(out, "All classes together hold at most {}.", buffer(policy.link.total_buffer))?;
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
    let has_priorities = report.classes.iter().any(|class| class.priority != Priority::NORMAL.get());
    let has_flows = report.classes.iter().any(has_flow_queues);
    for (index, depth) in policy.outline() {
        let class = &report.classes[index];
        let mut row = vec![
            show::indented(class.name, depth),
            show::number(class.weight),
            show::or_nothing(class.floor_bps, show::rate),
            if has_priorities { class.priority.to_string() } else { String::new() },
        ];
        if let Some(hosts) = class.max_hosts {
            table.row(
                row.into_iter().chain([String::new(), show::or_nothing(class.guaranteed_bps, show::rate)]),
            );
            row = vec![show::indented(&format!("each of {}", show::count(hosts.into(), "host")), depth + 1)];
            row.resize(4, String::new());
        }
        let inherited =
            class.cap_from.filter(|&owner| owner != class.name).map(|owner| format!(" ({owner})"));
        row.extend([
            class.queue.filter(|_| has_flows).unwrap_or_default().to_owned(),
            show::or_nothing(class.host_guaranteed_bps.or(class.guaranteed_bps), show::rate),
            show::or_nothing(class.cap_bps, show::rate) + &inherited.unwrap_or_default(),
        ]);
        if let Some(burst) = class.arrival_burst_bytes {
            let delay = show::or_nothing(class.delay_bound_s, show::time);
            row.extend([show::bytes(burst as f64), delay, buffer(policy.classes[index].buffer)]);
        }
        table.row(row);
    }
    table.without_empty(2..5).write(out)
}

fn has_flow_queues(class: &Class<'_>) -> bool {
    class.queue == Some("fq-codel")
}

/// When a delay bound holds, and why some leaves have none.
fn write_terms(out: &mut dyn Write, report: &Report<'_>) -> io::Result<()> {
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
             Nor has one with a small `burst` on its path."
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

fn overhead(policy: &Policy) -> String {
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

fn write_bounds(out: &mut dyn Write, policy: &Policy, report: &Report<'_>) -> io::Result<()> {
    const BOUNDS: [(&str, &str); 5] = [
        ("lateness", "the most that a packet leaves later than from a private link of the guaranteed rate"),
        ("latency", "the most that service trails the guaranteed rate, from the start of a busy period"),
        ("in a backlog", "the same from the start of any backlog, though the class has just had more"),
        ("fairness", "the most that it and another busy leaf drift apart, in time at their guaranteed rates"),
        ("fair index", "the most that a packet waits beyond what the backlog it joins takes at that rate"),
    ];
    let mut table =
        Table::new(&[&["leaf", "quantum", "reserved"][..], &BOUNDS.map(|(name, _)| name)].concat());
    let differs = |class: &Class<'_>| class.reserved_bps != class.guaranteed_bps;
    let shows_reserved = report.classes.iter().any(differs);
    let mut stated = [false; BOUNDS.len()];
    for class in
        policy.outline().into_iter().map(|(index, _)| &report.classes[index]).filter(|class| class.leaf)
    {
        let bounds = [
            class.lateness_bound_s,
            class.latency_bound_s,
            class.backlog_latency_bound_s,
            class.fairness_bound_s,
            class.fair_index_s,
        ];
        stated = std::array::from_fn(|at| stated[at] || bounds[at].is_some());
        let start = [
            class.name.to_owned() + class.max_hosts.map_or("", |_| " (each host)"),
            show::or_nothing(class.quantum_bytes, show::bytes),
            show::or_nothing(class.reserved_bps.filter(|_| shows_reserved), show::rate),
        ];
        table.row(start.into_iter().chain(bounds.map(|bound| show::or_nothing(bound, show::time))));
    }
    if !stated.contains(&true) {
        return writeln!(out, "{} has no bounds on delay, latency or fairness here.", report.discipline);
    }
    writeln!(out)?;
    table.without_empty(1..8).write(out)?;
    writeln!(out)?;
    if shows_reserved {
        writeln!(
            out,
            "reserved: the part of the guaranteed rate that holds in the short run, and that these bounds mean by it."
        )?;
    }
    let mut stated = BOUNDS.iter().zip(stated).filter(|&(_, stated)| stated);
    stated.try_for_each(|((name, meaning), _)| writeln!(out, "{name}: {meaning}."))?;
    writeln!(out)
}

fn gate(class: &fairlink_policy::Class) -> String {
    let rate = |rate: Rate| show::rate(rate.as_bits_per_second());
    let tokens = class.police.and_then(|police| police.average);
    let parts = [
        tokens.map(|it| format!("a token bucket of {} and {}", rate(it.rate), show::bytes(it.burst as f64))),
        class.police.and_then(|police| police.peak).map(|peak| format!("a leaky bucket of {}", rate(peak))),
        class
            .regulate
            .map(|at| format!("a regulator of {}, a rate which the delay bound assumes too", rate(at))),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", then ")
}

fn buffer(buffer: Buffer) -> String {
    match buffer {
        Buffer::Size(bytes) => show::bytes(bytes as f64),
        Buffer::Items(packets) => show::count(packets, "packet"),
        Buffer::Time(time) => show::time(time.as_secs_f64()),
        _ => "unlimited".to_owned(),
    }
}
