//! A run's results as tables.

use std::io::{self, Write};

use fairlink_policy::Policy;

use super::report::{Check, Report};
use crate::show;
use crate::table::Table;

pub fn write(out: &mut dyn Write, policy: &Policy, report: &Report<'_>) -> io::Result<()> {
    let packets = report.classes.iter().filter(|class| class.leaf).map(|class| class.offered_packets).sum();
    let (link, packets, duration) =
        (show::rate(report.link_bps), show::count(packets, "packet"), show::time(report.duration_s));
    write!(out, "{} on {link}: {packets} in {duration}", report.discipline)?;
    if let Some(seed) = report.seed {
        write!(out, ", seed {seed}")?;
    }
    if let Some(unmatched) = report.unmatched_packets {
        write!(out, "; {} matched no rule", show::count(unmatched, "packet"))?;
    }
    writeln!(out, ".\n")?;
    write_traffic(out, policy, report)?;
    write_audit(out, policy, report)
}

fn write_traffic(out: &mut dyn Write, policy: &Policy, report: &Report<'_>) -> io::Result<()> {
    let mut table = Table::new(&[
        "class",
        "guaranteed",
        "cap",
        "offered",
        "got",
        "lost",
        "delay: mean",
        "p50",
        "p99",
        "max",
        "promised",
    ]);
    for (index, depth) in policy.outline() {
        let class = &report.classes[index];
        let rates =
            [class.guaranteed_bps, class.cap_bps, Some(class.offered_bps), Some(class.throughput_bps)];
        // The bound of a class that lived on spare capacity grows with the run, and tells nobody anything.
        let within_guarantee = class.guaranteed_bps.is_some_and(|rate| class.throughput_bps <= rate * 1.01);
        let promised = class.delay_bound_s.filter(|_| within_guarantee);
        let delays = [class.mean_delay_s, class.p50_delay_s, class.p99_delay_s, class.max_delay_s, promised];
        let mut row = vec![show::indented(class.name, depth)];
        row.extend(rates.map(|rate| show::or_nothing(rate, show::rate)));
        row.push(show::percent(class.loss));
        row.extend(delays.iter().filter(|_| class.leaf).map(|&delay| show::or_nothing(delay, show::time)));
        table.row(row);
    }
    table.write(out)?;
    writeln!(
        out,
        "\nThe promised delay is the bound for this traffic, shown where a class kept to its guaranteed rate."
    )
}

fn write_audit(out: &mut dyn Write, policy: &Policy, report: &Report<'_>) -> io::Result<()> {
    let audit = &report.audit;
    let verdict = match audit.broken {
        0 => "every promise was kept".to_owned(),
        broken => format!("{} BROKEN", show::count(broken as u64, "promise")),
    };
    writeln!(out, "\nAudit against {}: {verdict}.\n", audit.promises_of)?;

    let cells = |check: Option<Check>, show: fn(f64) -> String| match check {
        Some(check) => [show(check.worst), check.bound.map_or("none".to_owned(), show)],
        None => [show::NOTHING.to_owned(), String::new()],
    };
    let mark = |ok: bool| if ok { "" } else { "BROKEN" };
    let mut table = Table::new(&["class", "worst excess over cap", "bound", "worst lateness", "bound", ""])
        .ending_in_words();
    for (index, depth) in policy.outline() {
        let class = &report.classes[index];
        let ok = [class.cap_excess_bytes, class.lateness_s].iter().flatten().all(|check| check.ok);
        let checks =
            [cells(class.cap_excess_bytes, show::bytes), cells(class.lateness_s, show::time)].concat();
        table.row([show::indented(class.name, depth)].into_iter().chain(checks).chain([mark(ok).to_owned()]));
    }
    table.write(out)?;

    let [idle, bound] = cells(Some(audit.idle_s), show::time);
    let line = format!("Idle while a class was ready: {idle} (bound: {bound})  {}", mark(audit.idle_s.ok));
    writeln!(out, "\n{}", line.trim_end())?;
    if !audit.impossible_packets.ok {
        let packets = show::count(audit.impossible_packets.worst as u64, "packet");
        writeln!(out, "Lost, reordered, overlapping or not at the link's rate: {packets}  BROKEN")?;
    }
    writeln!(out, "Lateness is against a private link of the class's guaranteed rate; below zero is early.")
}
