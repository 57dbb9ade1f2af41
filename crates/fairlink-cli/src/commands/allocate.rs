//! `fairlink allocate`: the rate that each class gets while given leaves are busy, and what limits it.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use fairlink::Discipline;
use fairlink::allocation::Limit;
use fairlink_policy::{CompiledPolicy, Policy, unsupported_features};
use fairlink_text::{Diagnostic, Problem, Table, show};
use serde::Serialize;

use crate::{output, policy_file};

#[derive(clap::Args)]
pub struct Arguments {
    /// The policy
    file: PathBuf,

    #[command(flatten)]
    direction: policy_file::Direction,

    /// The leaves that are busy, separated by commas [default: all]
    #[arg(long, value_name = "LEAVES")]
    busy: Vec<String>,

    /// How many hosts are busy in each busy class that has `per` [default: its max_hosts]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    hosts: Option<u32>,
}

#[derive(Serialize)]
struct Report<'a> {
    link_bps: f64,
    used_bps: f64,
    classes: Vec<Class<'a>>,
}

#[derive(Serialize)]
struct Class<'a> {
    name: &'a str,
    leaf: bool,
    rate_bps: f64,
    limit: Reason,
    /// For `cap`, the class whose cap it is. For `outranked`, the class whose siblings take precedence.
    limited_by: Option<&'a str>,
    /// For a class with `per`: the number of busy hosts, which share its rate equally.
    hosts: Option<u32>,
}

/// What keeps a class from getting more.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
enum Reason {
    Idle,
    Link,
    Cap,
    Descendants,
    Outranked,
}

impl Arguments {
    /// How many hosts are busy in a class with this `max_hosts`. All hosts past it share one class, and count as one.
    fn busy_hosts(&self, max_hosts: u32) -> u32 {
        self.hosts.unwrap_or(max_hosts).min(max_hosts + 1)
    }
}

pub fn run(arguments: &Arguments, json: bool) -> Result<ExitCode, Diagnostic> {
    let policy = arguments.direction.load_policy(&arguments.file)?;
    let busy = busy_leaves(&policy, &arguments.busy).map_err(|problem| problem.at("--busy", None))?;
    let compiled = compile_and_warn(&policy, arguments);
    let report = allocate(&policy, &compiled, &busy, arguments);
    output::print_report(json, &report, |out| write(out, &policy, &report))?;
    Ok(ExitCode::SUCCESS)
}

/// Compiles the policy so that all of it is honoured, and warns wherever a real run would give other rates.
fn compile_and_warn(policy: &Policy, arguments: &Arguments) -> CompiledPolicy {
    let discipline = policy.link.discipline;
    output::warn(&policy.warnings);
    let unsupported = unsupported_features(policy, discipline);
    if !unsupported.is_empty() {
        let message =
            format!("these are the rates that the policy asks for, which {discipline} does not give");
        let note = Problem::new(message, "`fairlink sim` shows what it does give").at(&policy.file, None);
        output::warn(unsupported.iter().chain([&note]));
    }
    if let Some(class) = policy.classes.iter().find(|class| class.is_conditioned()) {
        let message = "these rates leave out `police` and `regulate`, which limit what reaches the scheduler";
        output::warn([&Problem::new(message, "`fairlink sim` takes them in").at(&policy.file, class.line)]);
    }

    // A round robin shares by its quanta, which need not be in proportion to the weights.
    let shares_by_quanta = discipline.has_quanta() && unsupported.is_empty();
    let compiled =
        CompiledPolicy::new(policy, if shares_by_quanta { discipline } else { Discipline::Wf2qMPlus })
            .with_hosts(policy, |max_hosts| arguments.busy_hosts(max_hosts));
    if !shares_by_quanta {
        output::warn(&compiled.warnings);
    }

    let has_too_many_hosts = |class: &&fairlink_policy::Class| {
        class.per_host.is_some_and(|per_host| arguments.busy_hosts(per_host.limit) > per_host.limit)
    };
    if let Some(class) = policy.classes.iter().find(has_too_many_hosts) {
        let message = "the hosts past `max_hosts` share one class, and are counted as one host here";
        let problem = Problem::new(message, "raise `max_hosts`, or lower --hosts");
        output::warn([&problem.at(&policy.file, class.line)]);
    }
    compiled
}

fn allocate<'a>(
    policy: &'a Policy,
    compiled: &CompiledPolicy,
    busy: &[bool],
    arguments: &Arguments,
) -> Report<'a> {
    let name_of = |node| policy.classes[compiled.class(node)].name.as_str();
    let shares = compiled.allocate(policy, |leaf| busy[leaf] && policy.suspended_by(leaf).is_none());
    let mut classes = Vec::new();
    for (class, share) in policy.classes.iter().zip(shares) {
        let idle = Class {
            name: &class.name,
            leaf: class.is_leaf(),
            rate_bps: 0.0,
            limit: Reason::Idle,
            limited_by: None,
            hosts: None,
        };
        let Some(share) = share else {
            classes.push(idle);
            continue;
        };
        let (limit, limited_by) = match share.limit {
            Limit::Cap(node) => (Reason::Cap, Some(name_of(node))),
            Limit::Outranked(node) => (Reason::Outranked, Some(name_of(node))),
            Limit::Descendants => (Reason::Descendants, None),
            _ => (Reason::Link, None),
        };
        // A `Rate` cannot be zero, so a class that gets nothing has the least rate that there is.
        let rate_bps = share.rate.as_bits_per_second();
        let rate_bps = if rate_bps < 1e-12 { 0.0 } else { rate_bps };
        let hosts = class.per_host.map(|per_host| arguments.busy_hosts(per_host.limit));
        classes.push(Class { rate_bps, limit, limited_by, hosts, ..idle });
    }
    let link_bps = policy.link.rate.as_bits_per_second();
    let used_bps = policy.top().iter().map(|&class| classes[class].rate_bps).sum::<f64>().min(link_bps);
    Report { link_bps, used_bps, classes }
}

/// Whether each class is busy, from the values of `--busy`. With no values, all are.
///
/// A value is a list of names separated by commas, unless the whole of it is a leaf's name.
fn busy_leaves(policy: &Policy, lists: &[String]) -> Result<Vec<bool>, Problem> {
    let mut busy = vec![lists.is_empty(); policy.classes.len()];
    for list in lists {
        match policy.leaf_named(list) {
            Ok(leaf) => busy[leaf] = true,
            Err(_) => {
                for name in list.split(',') {
                    busy[policy.leaf_named(name.trim())?] = true;
                }
            }
        }
    }
    Ok(busy)
}

fn write(out: &mut dyn Write, policy: &Policy, report: &Report<'_>) -> io::Result<()> {
    let mut table = Table::new(&["class", "rate", "of link", "limited by"]).ending_in_words();
    for (index, depth) in policy.outline() {
        let class = &report.classes[index];
        let ancestor = class.limited_by.filter(|&owner| owner != class.name);
        let limit = match (class.limit, ancestor) {
            (Reason::Idle, _) if policy.suspended_by(index).is_some() => "suspended".to_owned(),
            (Reason::Idle, _) => "idle".to_owned(),
            (Reason::Link, _) => "its share of the link".to_owned(),
            (Reason::Cap, None) => "its cap".to_owned(),
            (Reason::Cap, Some(owner)) => format!("its share of the cap of {owner}"),
            (Reason::Descendants, _) if class.hosts.is_some() => "its hosts' caps".to_owned(),
            (Reason::Descendants, _) => "the caps below it".to_owned(),
            (Reason::Outranked, None) => "its siblings' floors and priorities".to_owned(),
            (Reason::Outranked, Some(owner)) => format!("the floors and priorities beside {owner}"),
        };
        let of_link = show::percent(class.rate_bps / report.link_bps);
        table.row([show::indented(class.name, depth), show::rate(class.rate_bps), of_link, limit]);
        if let Some(hosts) = class.hosts {
            let name = format!("each of {}", show::count(hosts.into(), "host"));
            let each = class.rate_bps / f64::from(hosts);
            table.row([
                show::indented(&name, depth + 1),
                show::rate(each),
                show::percent(each / report.link_bps),
            ]);
        }
    }
    table.write(out)?;
    writeln!(out, "\n{} of {} is used.", show::rate(report.used_bps), show::rate(report.link_bps))
}
