//! `fairlink check`

mod text;

use std::cmp::Reverse;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use fairlink::{Bounds, Rate};
use fairlink_policy::{CompiledPolicy, Policy};
use fairlink_text::Diagnostic;
use serde::Serialize;

use crate::output;
use crate::sim_common::{discipline, discipline_help};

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
    /// These three are what the discipline honours.
    floor_bps: Option<f64>,
    priority: u8,
    queue: Option<&'static str>,
    guaranteed_bps: Option<f64>,
    /// For a class per host: how many it may have, and what each is guaranteed. The keys below are a host's too.
    max_hosts: Option<u32>,
    host_guaranteed_bps: Option<f64>,
    reserved_bps: Option<f64>,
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
    let compiled = CompiledPolicy::new(&policy, chosen.unwrap_or(policy.link.discipline));
    output::warn(policy.warnings.iter().chain(&compiled.warnings));

    let bounds = compiled.bounds();
    let mut by_fairness: Vec<usize> = (0..compiled.nodes()).collect();
    by_fairness.sort_by_cached_key(|&node| bounds.fairness(node, node).map(Reverse));
    let hosts = |class: &fairlink_policy::Class| class.per_host.map_or(0, |each| each.limit as usize);
    let leaves = policy.classes.iter().filter(|class| class.is_leaf()).map(|class| 1 + hosts(class)).sum();
    let report = Report {
        discipline: compiled.discipline.name(),
        link_bps: policy.link.rate.as_bits_per_second(),
        max_packet: policy.link.max_packet,
        levels: bounds.levels(),
        classes: (0..policy.classes.len())
            .map(|class| describe(&policy, &compiled, &bounds, leaves, &by_fairness, class))
            .collect(),
    };
    if json { output::print_json(&report) } else { output::print(|out| text::write(out, &policy, &report)) }?;
    Ok(ExitCode::SUCCESS)
}

/// `by_fairness` has the nodes with the loosest bound on fairness first.
fn describe<'a>(
    policy: &'a Policy,
    compiled: &CompiledPolicy,
    bounds: &Bounds,
    leaves: usize,
    by_fairness: &[usize],
    index: usize,
) -> Class<'a> {
    let (class, own, host) = (&policy.classes[index], compiled.node(index), compiled.host_node(index));
    let (node, per_host) = (host.or(own), class.per_host.filter(|_| host.is_some()));
    let leaf_node = node.filter(|_| class.is_leaf());
    let caps = policy.path(index).filter_map(|above| Some((policy.classes[above].cap?, above)));
    let caps = per_host.and_then(|each| Some((each.cap?, index))).into_iter().chain(caps);
    let cap =
        caps.min_by_key(|&(cap, _)| cap).filter(|_| compiled.discipline.honours_caps() && node.is_some());
    let arrival_burst = class.arrival_burst.unwrap_or(class.max_packet.into());
    let seconds =
        |bound: &dyn Fn(usize) -> Option<Duration>| leaf_node.and_then(bound).map(|time| time.as_secs_f64());
    // A regulator and the scheduler in series are one server of the lesser rate.
    let delay = |node| {
        bounds.delay(node, arrival_burst)?;
        let rate = class.regulate.into_iter().chain([bounds.reserved_rate(node)?]).min()?;
        Some(rate.time_for(arrival_burst) + bounds.lateness(node)?)
    };
    let guaranteed = |node: Option<usize>| {
        let rate = bounds.guaranteed_rate(node.filter(|_| compiled.discipline.honours_weights())?);
        Some(rate.map_or(0.0, Rate::as_bits_per_second))
    };
    let (has_floors, has_flows) =
        (compiled.discipline.honours_floors(), compiled.discipline.supports_flow_queues());
    Class {
        name: &class.name,
        parent: class.parent.map(|parent| policy.classes[parent].name.as_str()),
        leaf: class.is_leaf(),
        weight: class.weight,
        floor_bps: class.floor.filter(|_| has_floors).map(Rate::as_bits_per_second),
        priority: Some(class.priority).filter(|_| has_floors).unwrap_or_default().get(),
        queue: class.is_leaf().then_some(if has_flows && class.flow_queues.is_some() {
            "fq-codel"
        } else {
            "fifo"
        }),
        guaranteed_bps: guaranteed(own),
        max_hosts: per_host.map(|each| each.limit),
        host_guaranteed_bps: guaranteed(host),
        reserved_bps: node.and_then(|node| bounds.reserved_rate(node)).map(Rate::as_bits_per_second),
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
