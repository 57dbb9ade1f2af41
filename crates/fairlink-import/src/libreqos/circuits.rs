//! Devices gathered into circuits, and the addresses that lead to each.

use std::cmp::Reverse;
use std::collections::HashMap;

use super::devices::Device;
use super::network::Network;
use crate::matching::{Key, Match, Span};
use crate::notes::Notes;
use fairlink_text::{Problem, quoted};

/// The devices that share a queue.
pub struct Circuit<'a> {
    /// Its first row, which gives its name and rates.
    pub first: &'a Device,
    pub node: Option<usize>,
    pub matches: Vec<Match>,
}

/// `key` is the address of a packet that is the subscriber's.
pub fn gather<'a>(devices: &'a [Device], network: &Network, key: Key, notes: &mut Notes) -> Vec<Circuit<'a>> {
    let (mut circuits, mut by_id, mut claims) = (Vec::new(), HashMap::new(), Vec::new());
    for device in devices {
        let node = network.place(device, notes);
        let index = *by_id.entry(&device.circuit_id).or_insert_with(|| {
            circuits.push(Circuit { first: device, node, matches: Vec::new() });
            circuits.len() - 1
        });
        let Circuit { first, node: first_node, .. } = circuits[index];
        let other_sqm = !device.sqm.is_empty() && device.sqm != first.sqm;
        if (first.min, first.max, first_node) != (device.min, device.max, node) || other_sqm {
            let (id, line) = (quoted(&device.circuit_id), first.line);
            let message = format!(
                "circuit {id} keeps the rates, parent and `sqm` of line {line}, which differ from these"
            );
            notes.add(device.line, Problem::new(message, "make the rows of a circuit agree"));
        }
        claims.extend(device.addresses.iter().map(|&span| (span, device.line, index)));
    }

    // In LibreQoS the longest prefix wins, so one that lies inside another needs an `order`.
    claims.sort_unstable_by_key(|&(span, line, _)| (span.ipv6, span.low, Reverse(span.high), line));
    let (mut outermost, mut addresses) = (None::<Span>, vec![Vec::new(); circuits.len()]);
    for rivals in claims.chunk_by(|one, other| one.0 == other.0) {
        let (span, first_line, owner) = rivals[0];
        for &(_, line, _) in rivals.iter().filter(|&&(.., circuit)| circuit != owner) {
            let message =
                format!("{} is left out, since the circuit on line {first_line} has it", span.network());
            notes.add(line, Problem::new(message, "give each address to one circuit"));
        }
        let nested = outermost.is_some_and(|outer| outer.shared_with(span).is_some());
        if !nested {
            outermost = Some(span);
        }
        addresses[owner].push((nested.then(|| u64::from(span.host_bits())), span));
    }

    for (circuit, mut addresses) in circuits.iter_mut().zip(addresses) {
        addresses.sort_unstable();
        for group in addresses.chunk_by(|one, other| one.0 == other.0) {
            let mut entry = Match::default();
            entry.require(key, group.iter().map(|&(_, span)| span).collect());
            entry.order = group[0].0;
            circuit.matches.push(entry);
        }
        if addresses.is_empty() {
            let message = "the circuit has no address of its own, so its class matches nothing";
            notes.add(circuit.first.line, Problem::new(message, "give it an address; a MAC is not enough"));
        }
    }
    circuits
}
