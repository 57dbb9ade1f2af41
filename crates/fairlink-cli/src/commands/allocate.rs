//! `fairlink allocate`

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use fairlink::Discipline;
use fairlink::allocation::Limit;
use fairlink_policy::{CompiledPolicy, Policy, unsupported_features};
use fairlink_text::{Diagnostic, Problem};
use fairlink_text::{Table, show};
use serde::Serialize;

use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    /// The policy
    file: PathBuf,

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
    /// For `cap`, whose it is; for `outranked`, who is.
    limited_by: Option<&'a str>,
    /// For a class per host: how many share its rate equally.
    hosts: Option<u32>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
enum Reason {
    Idle,
    Link,
    Cap,
    Descendants,
    Outranked,
}

pub fn run(arguments: &Arguments, json: bool) -> Result<ExitCode, Diagnostic> {
    let policy = Policy::load(&arguments.file)?;
    let busy = busy_leaves(&policy, &arguments.busy).map_err(|problem| problem.at("--busy", None))?;
    output::warn(&policy.warnings);
    let unsupported_features = unsupported_features(&policy, policy.link.discipline);
    if !unsupported_features.is_empty() {
        let message = format!(
            "these are the rates that the policy asks for, which {} does not give",
            policy.link.discipline
        );
        let note = Problem::new(message, "`fairlink sim` shows what it does give").at(&policy.file, None);
        output::warn(unsupported_features.iter().chain([&note]));
    }

    if let Some(class) = policy.classes.iter().find(|class| class.is_gated()) {
        let message = "these rates leave out `police` and `regulate`, which limit what reaches the scheduler";
        output::warn([&Problem::new(message, "`fairlink sim` takes them in").at(&policy.file, class.line)]);
    }

    let by_quanta = policy.link.discipline.has_quanta() && unsupported_features.is_empty();
    let compiled =
        CompiledPolicy::new(&policy, if by_quanta { policy.link.discipline } else { Discipline::Wf2qMPlus });
    let busy_hosts = |limit: u32| arguments.hosts.unwrap_or(limit).min(limit + 1);
    let compiled = compiled.with_hosts(&policy, busy_hosts);
    output::warn(compiled.warnings.iter().filter(|_| !by_quanta));
    let crowded =
        |class: &&fairlink_policy::Class| class.per_host.is_some_and(|it| busy_hosts(it.limit) > it.limit);
    if let Some(class) = policy.classes.iter().find(crowded) {
        let message = "the hosts past `max_hosts` share one class, and are counted as one host here";
        output::warn([
            &Problem::new(message, "raise `max_hosts`, or lower --hosts").at(&policy.file, class.line)
        ]);
    }
    let name = |node| Some(policy.classes[compiled.class(node)].name.as_str());
    let classes =
        policy.classes.iter().zip(compiled.allocate(&policy, |leaf| busy[leaf])).map(|(class, share)| {
            let (limit, limited_by) = match share.map(|share| share.limit) {
                None => (Reason::Idle, None),
                Some(Limit::Cap(node)) => (Reason::Cap, name(node)),
                Some(Limit::Outranked(node)) => (Reason::Outranked, name(node)),
                Some(Limit::Descendants) => (Reason::Descendants, None),
                Some(_) => (Reason::Link, None),
            };
            let rate_bps = share.map_or(0.0, |share| share.rate.as_bits_per_second());
            // The library has no rate of zero.
            let rate_bps = if rate_bps < 1e-12 { 0.0 } else { rate_bps };
            let hosts = share.and(class.per_host).map(|each| busy_hosts(each.limit));
            Class { name: &class.name, leaf: class.is_leaf(), rate_bps, limit, limited_by, hosts }
        });
    let classes: Vec<_> = classes.collect();
    let link_bps = policy.link.rate.as_bits_per_second();
    let used_bps = policy.top().iter().map(|&class| classes[class].rate_bps).sum::<f64>().min(link_bps);
    let report = Report { link_bps, used_bps, classes };
    if json { output::print_json(&report) } else { output::print(|out| write(out, &policy, &report)) }?;
    Ok(ExitCode::SUCCESS)
}

/// A list that is itself a leaf's name, commas and all, means that leaf.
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
        let limit = match (class.limit, class.limited_by.filter(|&owner| owner != class.name)) {
            (Reason::Idle, _) => "idle".to_owned(),
            (Reason::Link, _) => "its share of the link".to_owned(),
            (Reason::Cap, None) => "its cap".to_owned(),
            (Reason::Cap, Some(owner)) => format!("its share of the cap of {owner}"),
            (Reason::Descendants, _) if class.hosts.is_some() => "its hosts' caps".to_owned(),
            (Reason::Descendants, _) => "the caps below it".to_owned(),
            (Reason::Outranked, None) => "its siblings' floors and priorities".to_owned(),
            (Reason::Outranked, Some(owner)) => format!("the floors and priorities beside {owner}"),
        };
        let part = show::percent(class.rate_bps / report.link_bps);
        table.row([show::indented(class.name, depth), show::rate(class.rate_bps), part, limit]);
        if let Some(hosts) = class.hosts {
            let (name, each) =
                (format!("each of {}", show::count(hosts.into(), "host")), class.rate_bps / f64::from(hosts));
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
