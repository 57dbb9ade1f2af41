//! Devices gathered into circuits, and the addresses that lead to each.

use std::cmp::Reverse;
use std::collections::HashMap;

use fairlink_text::{Problem, quoted};

use super::devices::Device;
use super::network::Network;
use crate::matching::{Key, Match, Span};
use crate::notes::Notes;

/// The devices that share a queue.
pub struct Circuit<'a> {
    /// Its first row, which gives its name and rates.
    pub first_row: &'a Device,
    /// The node that it is under. `None` is the link.
    pub node: Option<usize>,
    pub matches: Vec<Match>,
}

/// An address or prefix that a row gives to its circuit.
#[derive(Clone, Copy)]
struct Claim {
    prefix: Span,
    line: u64,
    circuit: usize,
}

/// A prefix that leads to a circuit, and the `order` of its rule.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Route {
    order: Option<u64>,
    prefix: Span,
}

/// Gathers the devices by circuit id. `key` is the field of a packet that has the subscriber's address.
pub fn gather<'a>(devices: &'a [Device], network: &Network, key: Key, notes: &mut Notes) -> Vec<Circuit<'a>> {
    let mut circuits = Vec::new();
    let mut by_id = HashMap::new();
    let mut claims = Vec::new();
    for device in devices {
        let node = network.parent_of(device, notes);
        let index = *by_id.entry(&device.circuit_id).or_insert_with(|| {
            circuits.push(Circuit { first_row: device, node, matches: Vec::new() });
            circuits.len() - 1
        });
        let first = circuits[index].first_row;
        let other_rates = device.min != first.min || device.max != first.max;
        let other_sqm = !device.sqm.is_empty() && device.sqm != first.sqm;
        if other_rates || other_sqm || node != circuits[index].node {
            let message = format!(
                "circuit {} keeps the rates, parent and `sqm` of line {}, which differ from these",
                quoted(&device.circuit_id),
                first.line
            );
            notes.add(device.line, Problem::new(message, "make the rows of a circuit agree"));
        }
        if !device.circuit_name.is_empty() && device.circuit_name != first.circuit_name {
            let message = format!(
                "this row has another name than line {}, and joins its circuit, since both have the id {}",
                first.line,
                quoted(&device.circuit_id)
            );
            let help =
                "give each customer an id of their own; a spreadsheet rounds long ones unless they are text";
            notes.add(device.line, Problem::new(message, help));
        }
        claims.extend(device.addresses.iter().map(|&prefix| Claim {
            prefix,
            line: device.line,
            circuit: index,
        }));
    }

    let routes = resolve(claims, circuits.len(), notes);
    for (circuit, mut routes) in circuits.iter_mut().zip(routes) {
        routes.sort_unstable();
        for group in routes.chunk_by(|one, other| one.order == other.order) {
            let mut entry = Match::default();
            entry.require(key, group.iter().map(|route| route.prefix).collect());
            entry.order = group[0].order;
            circuit.matches.push(entry);
        }
        if routes.is_empty() {
            let message = "the circuit has no address of its own, so its class matches nothing";
            notes.add(
                circuit.first_row.line,
                Problem::new(message, "give it an address; a MAC is not enough"),
            );
        }
    }
    circuits
}

/// Gives each prefix to the first circuit that claims it, and returns the routes of each circuit.
///
/// In LibreQoS the longest prefix wins, so one that lies inside another gets an `order`.
fn resolve(mut claims: Vec<Claim>, circuits: usize, notes: &mut Notes) -> Vec<Vec<Route>> {
    // A prefix comes right before those that lie inside it.
    claims.sort_unstable_by_key(|Claim { prefix, line, .. }| {
        (prefix.ipv6, prefix.low, Reverse(prefix.high), *line)
    });
    let mut routes = vec![Vec::new(); circuits];
    let mut outermost: Option<Span> = None;
    for duplicates in claims.chunk_by(|one, other| one.prefix == other.prefix) {
        let Claim { prefix, line, circuit } = duplicates[0];
        for loser in duplicates.iter().filter(|claim| claim.circuit != circuit) {
            let message =
                format!("{} is left out, since the circuit on line {line} has it", prefix.network());
            notes.add(loser.line, Problem::new(message, "give each address to one circuit"));
        }
        let nested = outermost.is_some_and(|outer| outer.intersect(prefix).is_some());
        if !nested {
            outermost = Some(prefix);
        }
        let order = nested.then(|| u64::from(prefix.host_bits()));
        routes[circuit].push(Route { order, prefix });
    }
    routes
}
