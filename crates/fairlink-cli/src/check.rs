//! `fairlink check`

use std::cmp::Reverse;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use fairlink::{Bounds, Buffer, Rate};
use fairlink_policy::{Diagnostic, Plan, Policy};
use fairlink_sim::report::{Table, show};
use serde::Serialize;

use crate::output;
use crate::simulation::{discipline, discipline_help};

#[derive(clap::Args)]
pub struct Arguments {
    /// The policy
    file: PathBuf,

    #[arg(long, value_name = "NAME", help = discipline_help("Use this discipline in place of the policy's"))]
    discipline: Option<String>,
}

#[derive(Serialize)]
struct Report<'a> {
    discipline: &'a str,
    link_bps: f64,
    max_packet: u32,
    levels: Option<u32>,
    classes: Vec<Class<'a>>,
}

#[derive(Serialize)]
struct Class<'a> {
    name: &'a str,
    parent: Option<&'a str>,
    leaf: bool,
    weight: f64,
    guaranteed_bps: Option<f64>,
    /// The least of its own and its ancestors', and whose that is.
    cap_bps: Option<f64>,
    cap_from: Option<&'a str>,
    /// Over its own cap, with every leaf busy.
    cap_burst_bytes: Option<u64>,
    arrival_burst_bytes: Option<u64>,
    lateness_bound_s: Option<f64>,
    delay_bound_s: Option<f64>,
    quantum_bytes: Option<f64>,
    latency_bound_s: Option<f64>,
    backlog_latency_bound_s: Option<f64>,
    /// Against the other leaf for which it is greatest.
    fairness_bound_s: Option<f64>,
    fair_index_s: Option<f64>,
}

pub fn run(arguments: &Arguments, json: bool) -> Result<ExitCode, Diagnostic> {
    let chosen = arguments.discipline.as_deref().map(|name| discipline("--discipline", name)).transpose()?;
    let policy = Policy::load(&arguments.file)?;
    let plan = Plan::new(&policy, chosen.unwrap_or(policy.link.discipline));
    output::warn(policy.warnings.iter().chain(&plan.warnings));

    let bounds = plan.bounds();
    let mut by_fairness: Vec<usize> = (0..plan.nodes()).collect();
    by_fairness.sort_by_cached_key(|&node| bounds.fairness(node, node).map(Reverse));
    let leaves = policy.classes.iter().filter(|class| class.is_leaf()).count();
    let report = Report {
        discipline: plan.discipline.name(),
        link_bps: policy.link.rate.as_bits_per_second(),
        max_packet: policy.link.max_packet,
        levels: bounds.levels(),
        classes: (0..policy.classes.len())
            .map(|class| describe(&policy, &plan, &bounds, leaves, &by_fairness, class))
            .collect(),
    };
    if json { output::print_json(&report) } else { output::print(|out| write(out, &policy, &report)) }?;
    Ok(ExitCode::SUCCESS)
}

/// `by_fairness` has the nodes with the loosest bound on fairness first.
fn describe<'a>(
    policy: &'a Policy,
    plan: &Plan,
    bounds: &Bounds,
    leaves: usize,
    by_fairness: &[usize],
    index: usize,
) -> Class<'a> {
    let (class, node) = (&policy.classes[index], plan.node(index));
    let leaf_node = node.filter(|_| class.is_leaf());
    let caps = policy.path(index).filter_map(|above| Some((policy.classes[above].cap?, above)));
    let cap = caps.min_by_key(|&(cap, _)| cap).filter(|_| plan.discipline.honours_caps() && node.is_some());
    let arrival_burst = class.arrival_burst.unwrap_or(class.max_packet.into());
    let seconds =
        |bound: &dyn Fn(usize) -> Option<Duration>| leaf_node.and_then(bound).map(|time| time.as_secs_f64());
    // A regulator and the scheduler in series are one server of the lesser rate.
    let delay = |node| {
        let rate = class.regulate.into_iter().chain([bounds.guaranteed_rate(node)?]).min()?;
        Some(rate.time_for(arrival_burst) + bounds.lateness(node)?)
    };
    Class {
        name: &class.name,
        parent: class.parent.map(|parent| policy.classes[parent].name.as_str()),
        leaf: class.is_leaf(),
        weight: class.weight,
        guaranteed_bps: node.and_then(|node| bounds.guaranteed_rate(node)).map(Rate::as_bits_per_second),
        cap_bps: cap.map(|(cap, _)| cap.as_bits_per_second()),
        cap_from: cap.map(|(_, owner)| policy.classes[owner].name.as_str()),
        cap_burst_bytes: node.and_then(|node| bounds.burst(node, leaves)),
        arrival_burst_bytes: class.is_leaf().then_some(arrival_burst),
        lateness_bound_s: seconds(&|node| bounds.lateness(node)),
        delay_bound_s: seconds(&delay),
        quantum_bytes: node.and_then(|node| bounds.quantum(node)),
        latency_bound_s: seconds(&|node| bounds.latency(node)),
        backlog_latency_bound_s: seconds(&|node| bounds.backlog_latency(node)),
        fairness_bound_s: seconds(&|node| {
            bounds.fairness(node, *by_fairness.iter().find(|&&it| it != node)?)
        }),
        fair_index_s: seconds(&|node| bounds.fair_index(node)),
    }
}

fn write(out: &mut dyn Write, policy: &Policy, report: &Report<'_>) -> io::Result<()> {
    let (link, largest) = (show::rate(report.link_bps), report.max_packet);
    let levels = report.levels.map(|levels| format!(" with {}", show::count(levels.into(), "level")));
    let discipline = report.discipline.to_owned() + &levels.unwrap_or_default();
    writeln!(out, "{} is valid: {discipline} on {link}, packets up to {largest} B.\n", policy.file)?;

    let mut table =
        Table::new(&["class", "weight", "guaranteed", "cap", "arrival burst", "delay bound", "buffer"]);
    for (index, depth) in policy.outline() {
        let class = &report.classes[index];
        let inherited =
            class.cap_from.filter(|&owner| owner != class.name).map(|owner| format!(" ({owner})"));
        let mut row = vec![
            show::indented(class.name, depth),
            show::number(class.weight),
            show::or_nothing(class.guaranteed_bps, show::rate),
            show::or_nothing(class.cap_bps, show::rate) + &inherited.unwrap_or_default(),
        ];
        if let Some(burst) = class.arrival_burst_bytes {
            let delay = show::or_nothing(class.delay_bound_s, show::time);
            row.extend([show::bytes(burst as f64), delay, buffer(policy.classes[index].buffer)]);
        }
        table.row(row);
    }
    table.write(out)?;

    writeln!(
        out,
        "\nA delay bound holds while the class is offered at most its guaranteed rate plus its arrival burst."
    )?;
    write_bounds(out, policy, report)?;
    for class in policy.classes.iter().filter(|class| class.is_gated()) {
        writeln!(out, "In front of {}: {}.", class.name, gate(class))?;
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

fn write_bounds(out: &mut dyn Write, policy: &Policy, report: &Report<'_>) -> io::Result<()> {
    const BOUNDS: [(&str, &str); 5] = [
        ("lateness", "the most that a packet leaves later than from a private link of the guaranteed rate"),
        ("latency", "the most that service trails the guaranteed rate, from the start of a busy period"),
        ("in a backlog", "the same from the start of any backlog, though the class has just had more"),
        ("fairness", "the most that it and another busy leaf drift apart, in time at their guaranteed rates"),
        ("fair index", "the most that a packet waits beyond what the backlog it joins takes at that rate"),
    ];
    let mut table = Table::new(&[&["leaf", "quantum"][..], &BOUNDS.map(|(name, _)| name)].concat());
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
        let start = [class.name.to_owned(), show::or_nothing(class.quantum_bytes, show::bytes)];
        table.row(start.into_iter().chain(bounds.map(|bound| show::or_nothing(bound, show::time))));
    }
    if !stated.contains(&true) {
        return writeln!(out, "{} has no bounds on delay, latency or fairness.", report.discipline);
    }
    writeln!(out)?;
    table.without_empty(1..7).write(out)?;
    writeln!(out)?;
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
