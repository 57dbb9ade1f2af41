//! `fairlink check`

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use fairlink::{Bounds, Buffer, Rate};
use fairlink_policy::{Diagnostic, Plan, Policy};
use serde::Serialize;

use crate::table::Table;
use crate::{output, show};

#[derive(clap::Args)]
pub struct Arguments {
    /// The policy
    file: PathBuf,
}

#[derive(Serialize)]
struct Report<'a> {
    discipline: &'a str,
    link_bps: f64,
    max_packet: u32,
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
}

pub fn run(arguments: &Arguments, json: bool) -> Result<ExitCode, Diagnostic> {
    let policy = Policy::load(&arguments.file)?;
    let plan = Plan::new(&policy, policy.link.discipline);
    output::warn(policy.warnings.iter().chain(&plan.warnings));

    let bounds = plan.bounds(policy.link.max_packet);
    let leaves = policy.classes.iter().filter(|class| class.is_leaf()).count();
    let report = Report {
        discipline: plan.discipline.name(),
        link_bps: policy.link.rate.as_bits_per_second(),
        max_packet: policy.link.max_packet,
        classes: (0..policy.classes.len())
            .map(|class| describe(&policy, &plan, &bounds, leaves, class))
            .collect(),
    };
    if json { output::print_json(&report) } else { output::print(|out| write(out, &policy, &report)) }?;
    Ok(ExitCode::SUCCESS)
}

fn describe<'a>(policy: &'a Policy, plan: &Plan, bounds: &Bounds, leaves: usize, index: usize) -> Class<'a> {
    let (class, node) = (&policy.classes[index], plan.node(index));
    let leaf_node = node.filter(|_| class.is_leaf());
    let caps = policy.path(index).filter_map(|above| Some((policy.classes[above].cap?, above)));
    let cap = caps.min_by_key(|&(cap, _)| cap).filter(|_| plan.discipline.honours_caps() && node.is_some());
    let arrival_burst = class.arrival_burst.unwrap_or(policy.link.max_packet.into());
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
        lateness_bound_s: leaf_node.and_then(|node| bounds.lateness(node)).map(|time| time.as_secs_f64()),
        delay_bound_s: leaf_node
            .and_then(|node| bounds.delay(node, arrival_burst))
            .map(|time| time.as_secs_f64()),
    }
}

fn write(out: &mut dyn Write, policy: &Policy, report: &Report<'_>) -> io::Result<()> {
    let (link, largest) = (show::rate(report.link_bps), report.max_packet);
    writeln!(out, "{} is valid: {} on {link}, packets up to {largest} B.\n", policy.file, report.discipline)?;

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
    if policy.link.total_buffer != Buffer::Unlimited {
        writeln!(out, "All classes together hold at most {}.", buffer(policy.link.total_buffer))?;
    }
    if !policy.has_default() {
        writeln!(
            out,
            "No class is named `default`. Where packets are classified, one is added for those that match nothing,\n\
             with a hundredth of its siblings' weight; that lowers the guarantees above by up to 1%."
        )?;
    }
    Ok(())
}

fn buffer(buffer: Buffer) -> String {
    match buffer {
        Buffer::Size(bytes) => show::bytes(bytes as f64),
        Buffer::Items(packets) => show::count(packets, "packet"),
        Buffer::Time(time) => show::time(time.as_secs_f64()),
        _ => "unlimited".to_owned(),
    }
}
