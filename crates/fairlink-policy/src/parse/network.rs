//! The `[[hop]]` and `[[flow]]` tables.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::time::Duration;

use fairlink::Buffer;
use fairlink::stamps::{Envelope, Reservation};

use super::classes::class_name;
use super::document::{Table, Value, one_of};
use super::keys::{self, Key};
use super::{MAX_CLASSES, bucket_depth, packet_size, sources};
use crate::model::{Pattern, Source, TokenBucket};
use crate::network::{Flow, Hop, Network, Order};
use fairlink_text::{Diagnostic, Problem, quoted, units};

pub(super) fn too_many(key: &str) -> Problem {
    Problem::new(format!("there are more than the limit of {MAX_CLASSES} {key}s"), "merge some")
}

/// Reads the tables under one key, and gives the index of each name.
fn named<'a, T>(
    root: Table<'a>,
    (key, header, keys): (&'static str, &'static str, &[Key]),
    mut read: impl FnMut(Table<'a>, String) -> Result<T, Diagnostic>,
) -> Result<(Vec<T>, HashMap<String, usize>), Diagnostic> {
    let (mut all, mut by_name) = (Vec::new(), HashMap::new());
    for value in root.get(key).into_iter().flat_map(Value::items) {
        let table = value.table(header, header)?.allow(keys)?;
        let written = table.require("name", r#""a-b""#)?;
        let name = written.read(class_name)?;
        if by_name.insert(name.clone(), all.len()).is_some() {
            let message = format!("{} is already the name of a {key}", quoted(&name));
            return Err(written.error(Problem::new(message, format!("give each {key} a name of its own"))));
        }
        if all.len() == MAX_CLASSES {
            return Err(table.error(too_many(key)));
        }
        all.push(read(table, name)?);
    }
    let none = || root.error(Problem::new(format!("there are no {key}s"), format!("add a table {header}")));
    if all.is_empty() { Err(none()) } else { Ok((all, by_name)) }
}

pub(super) fn read(file: &str, root: Table<'_>) -> Result<Network, Diagnostic> {
    root.allow(keys::NETWORK)?;
    let (hops, hop_names) = named(root, ("hop", "[[hop]]", keys::HOP), read_hop)?;
    let folder = Path::new(file).parent().unwrap_or(Path::new(""));
    let find = |name: &str| {
        hop_names
            .get(name)
            .copied()
            .ok_or_else(|| Problem::unknown("hop", name, hops.iter().map(|hop| hop.name.as_str())))
    };
    let (flows, by_name) =
        named(root, ("flow", "[[flow]]", keys::FLOW), |table, name| read_flow(table, name, folder, find))?;

    let mut network = Network {
        file: file.to_owned(),
        hops,
        flows,
        sources: Vec::new(),
        warnings: Vec::new(),
        flows_by_name: by_name,
    };
    network.sources = sources::read(root, (&network).into())?;
    let stop = network.sources.iter().map(|source| source.stop).max().unwrap_or(sources::DEFAULT_RUN);
    let fed: HashSet<usize> = network.sources.iter().map(|source| source.class).collect();
    let hungry =
        network.flows.iter().enumerate().filter(|(index, flow)| flow.trace.is_none() && !fed.contains(index));
    network.sources.extend(hungry.map(|(class, flow)| Source {
        name: None,
        host: None,
        class,
        pattern: flow.peak.map_or(Pattern::Greedy, Pattern::Constant),
        sizes: flow.max_packet..=flow.max_packet,
        start: Duration::ZERO,
        stop,
        bucket: Some(TokenBucket { rate: flow.envelope.rate(), burst: flow.envelope.burst() }),
    }));
    Ok(network)
}

fn read_hop(table: Table<'_>, name: String) -> Result<Hop, Diagnostic> {
    let order = |text: &str| one_of("discipline", &Order::ALL.map(|order| (order.name(), order)), text);
    Ok(Hop {
        name,
        line: table.line,
        rate: table.require("rate", r#""10Mbit""#)?.read(units::rate)?,
        delay: table.optional("delay", units::duration)?.unwrap_or_default(),
        order: table.optional("discipline", order)?.unwrap_or(Order::Stamp),
        buffer: table.optional("buffer", units::buffer)?.unwrap_or(Buffer::Unlimited),
    })
}

fn read_flow(
    table: Table<'_>,
    name: String,
    folder: &Path,
    find: impl Fn(&str) -> Result<usize, Problem>,
) -> Result<Flow, Diagnostic> {
    let (steps, mut seen) = (table.require("path", r#"["a-b", "b-c"]"#)?, HashSet::new());
    let mut step = |name: &str| match find(name)? {
        hop if seen.insert(hop) => Ok(hop),
        _ => Err(Problem::new(
            format!("it crosses {} twice", quoted(name)),
            "give each direction of a link a hop of its own",
        )),
    };
    let path: Vec<usize> = steps.items().map(|value| value.read(&mut step)).collect::<Result<_, _>>()?;
    if path.is_empty() {
        return Err(steps.error(Problem::new("it is empty", "name the hops that the flow crosses, in order")));
    }
    let rate = table.require("rate", r#""1Mbit""#)?.read(units::rate)?;
    let max_packet = table.optional("max_packet", |text| packet_size(text, 1))?.unwrap_or(1514);
    let burst = |text: &str| {
        bucket_depth(text, max_packet)
            .map_err(|problem| Problem::new(problem.message, problem.help + ", or lower `max_packet`"))
    };
    let peak = table.optional("peak", |text| match units::rate(text)? {
        peak if peak < rate => {
            Err(Problem::new("it is below the flow's `rate`", "raise it, or lower `rate`"))
        }
        peak => Ok(peak),
    })?;
    let (alpha, beta) = (table.optional("reserve", units::rate)?, table.optional("beta", units::size)?);
    Ok(Flow {
        name,
        line: table.line,
        path,
        envelope: Envelope::new(rate, table.optional("burst", burst)?.unwrap_or(max_packet.into()))
            .with_peak(peak),
        peak,
        reservation: Reservation::new(alpha.unwrap_or(rate), beta.unwrap_or(0), max_packet),
        max_packet,
        deadline: table.optional("deadline", units::duration)?,
        trace: table.optional("trace", |text| Ok(folder.join(text)))?,
    })
}
