//! The `[[hop]]` and `[[flow]]` tables.

use std::collections::HashSet;
use std::path::Path;
use std::time::Duration;

use fairlink::Buffer;
use fairlink::stamps::{Envelope, Reservation};
use fairlink_text::{Diagnostic, Problem, quoted, units};

use super::keys::{self, Key};
use super::list::TableList;
use super::sources;
use super::table::{Table, Value};
use super::values::{
    DEFAULT_MAX_FRAME, MAX_CLASSES, bucket_depth, one_of, packet_size, too_many, valid_name,
};
use crate::model::{NameIndex, Pattern, Source, TokenBucket};
use crate::network::{Flow, Hop, HopDiscipline, Network};

/// One of a network's two lists of named tables.
struct NamedList {
    key: &'static str,
    header: &'static str,
    allowed_keys: &'static [Key],
}

const HOPS: NamedList = NamedList { key: "hop", header: "[[hop]]", allowed_keys: keys::HOP };
const FLOWS: NamedList = NamedList { key: "flow", header: "[[flow]]", allowed_keys: keys::FLOW };

impl NamedList {
    /// Reads each table with `read_one`, which is given its name, and indexes the names.
    fn read<T>(
        &self,
        root: Table<'_>,
        mut read_one: impl FnMut(Table<'_>, String) -> Result<T, Diagnostic>,
    ) -> Result<(Vec<T>, NameIndex), Diagnostic> {
        let Self { key, header, allowed_keys } = *self;
        let tables = TableList::of(root, key, header);
        if tables.len() == 0 {
            return Err(
                root.missing(Problem::new(format!("there are no {key}s"), format!("add a table {header}")))
            );
        }
        let mut items = Vec::new();
        let mut by_name = NameIndex::default();
        for index in tables.indices() {
            let item = tables.read(index, |table| {
                let name_value = table.allow(allowed_keys).require("name", r#""a-b""#)?;
                let name = name_value.read(valid_name)?;
                if by_name.get(&name).is_some() {
                    let message = format!("{} is already the name of a {key}", quoted(&name));
                    return Err(
                        name_value.error(Problem::new(message, format!("give each {key} a name of its own")))
                    );
                }
                if index == MAX_CLASSES {
                    return Err(table.error(too_many(key)));
                }
                by_name.push(&name);
                read_one(table, name)
            });
            items.extend(item);
        }
        // What follows refers to these by their indices, which are wrong if any has been left out.
        match root.document().findings.borrow().last_error() {
            Some(error) if items.len() < tables.len() => Err(error),
            _ => Ok((items, by_name)),
        }
    }
}

pub(super) fn read(file: &str, root: Table<'_>) -> Result<Network, Diagnostic> {
    root.allow(keys::NETWORK);
    let (hops, hops_by_name) = HOPS.read(root, read_hop)?;
    let hop_named = |name: &str| match hops_by_name.get(name) {
        Some(&hop) => Ok(hop),
        None => Err(Problem::unknown("hop", name, hops.iter().map(|hop| hop.name.as_str()))),
    };
    let folder = Path::new(file).parent().unwrap_or(Path::new(""));
    let (flows, flows_by_name) = FLOWS.read(root, |table, name| read_flow(table, name, folder, hop_named))?;

    let mut network = Network {
        file: file.to_owned(),
        hops,
        flows,
        sources: Vec::new(),
        warnings: Vec::new(),
        flows_by_name,
    };
    network.sources = sources::read(root, (&network).into());
    add_default_sources(&mut network);
    Ok(network)
}

/// Gives each flow that has neither a source nor a trace a source that sends all that its envelope allows.
fn add_default_sources(network: &mut Network) {
    let stop = network.sources.iter().map(|source| source.stop).max().unwrap_or(sources::DEFAULT_RUN);
    let with_sources: HashSet<usize> = network.sources.iter().map(|source| source.class).collect();
    for (index, flow) in network.flows.iter().enumerate() {
        if flow.trace.is_some() || with_sources.contains(&index) {
            continue;
        }
        network.sources.push(Source {
            name: None,
            host: None,
            class: index,
            pattern: flow.peak.map_or(Pattern::Greedy, Pattern::Constant),
            sizes: flow.max_packet..=flow.max_packet,
            start: Duration::ZERO,
            stop,
            bucket: Some(TokenBucket { rate: flow.envelope.rate(), burst: flow.envelope.burst() }),
        });
    }
}

fn read_hop(table: Table<'_>, name: String) -> Result<Hop, Diagnostic> {
    let discipline = |text: &str| one_of("discipline", &HopDiscipline::ALL.map(|it| (it.name(), it)), text);
    Ok(Hop {
        name,
        line: table.line,
        rate: table.require("rate", r#""10Mbit""#)?.read(units::rate)?,
        delay: table.optional("delay", units::duration).unwrap_or_default(),
        discipline: table.optional("discipline", discipline).unwrap_or(HopDiscipline::Stamp),
        buffer: table.optional("buffer", units::buffer).unwrap_or(Buffer::Unlimited),
    })
}

/// Reads a flow. Its `trace` is relative to `folder`.
fn read_flow(
    table: Table<'_>,
    name: String,
    folder: &Path,
    hop_named: impl Fn(&str) -> Result<usize, Problem>,
) -> Result<Flow, Diagnostic> {
    let path = read_path(table.require("path", r#"["a-b", "b-c"]"#)?, hop_named)?;
    let rate = table.require("rate", r#""1Mbit""#)?.read(units::rate)?;
    let max_packet = table.optional("max_packet", |text| packet_size(text, 1)).unwrap_or(DEFAULT_MAX_FRAME);
    let peak = table.optional("peak", |text| {
        let peak = units::rate(text)?;
        if peak < rate {
            return Err(Problem::new("it is below the flow's `rate`", "raise it, or lower `rate`"));
        }
        Ok(peak)
    });
    let alpha = table.optional("reserve", units::rate).unwrap_or(rate);
    let beta = table.optional("beta", units::size).unwrap_or(0);
    let burst = table.optional("burst", |text| {
        bucket_depth(text, max_packet)
            .map_err(|problem| Problem::new(problem.message, problem.help + ", or lower `max_packet`"))
    });
    Ok(Flow {
        name,
        line: table.line,
        path,
        envelope: Envelope::new(rate, burst.unwrap_or(max_packet.into())).with_peak(peak),
        peak,
        reservation: Reservation::new(alpha, beta, max_packet),
        max_packet,
        deadline: table.optional("deadline", units::duration),
        trace: table.optional("trace", |text| Ok(folder.join(text))),
    })
}

fn read_path(
    list: Value<'_>,
    hop_named: impl Fn(&str) -> Result<usize, Problem>,
) -> Result<Vec<usize>, Diagnostic> {
    let mut path = Vec::new();
    let mut crossed = HashSet::new();
    for value in list.items() {
        path.push(value.read(|name| {
            let hop = hop_named(name)?;
            if !crossed.insert(hop) {
                let help = "give each direction of a link a hop of its own";
                return Err(Problem::new(format!("it crosses {} twice", quoted(name)), help));
            }
            Ok(hop)
        })?);
    }
    if path.is_empty() {
        return Err(list.error(Problem::new("it is empty", "name the hops that the flow crosses, in order")));
    }
    Ok(path)
}
