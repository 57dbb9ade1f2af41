//! LibreQoS: a class for each node of `network.json`, and a leaf for each circuit of `ShapedDevices.csv`.

mod circuits;
mod classes;
mod columns;
mod devices;
mod network;
mod values;

use fairlink::Rate;
use fairlink_text::{Diagnostic, Problem};

use self::classes::{Builder, oversold};
use self::network::Network;
pub use self::values::Direction;
use crate::draft::{Draft, HIGHEST_RATE, Imported, Settings};
use crate::input::Input;
use crate::literal::rate;
use crate::matching::Key;
use crate::notes::Notes;

/// Imports one direction of a LibreQoS installation. Its files do not give the rate of the `link`.
///
/// # Errors
/// The first problem in either file.
pub fn libreqos(
    devices: &Input,
    network: Option<&Input>,
    direction: Direction,
    link: Option<Rate>,
) -> Result<Imported, Diagnostic> {
    let mut device_notes = devices.notes();
    let mut network_notes = network.map_or_else(|| Notes::new(""), Input::notes);
    let rows = devices::read(devices, direction, &mut device_notes)?;
    let Some(first_row) = rows.first() else {
        return Err(
            Problem::new("there are no devices", "add a row below the header").at(&devices.name, None)
        );
    };
    let tree = match network {
        Some(input) => Network::read(input, direction, &mut network_notes)?,
        None => Network::default(),
    };
    let (key, subject) = match direction {
        Direction::Download => (Key::Dst, "what goes to the subscribers"),
        Direction::Upload => (Key::Src, "what comes from the subscribers"),
    };
    let circuits = circuits::gather(&rows, &tree, key, &mut device_notes);

    let mut builder = Builder::new();
    let class_of = builder.add_nodes(&tree, &circuits, &mut network_notes);
    for circuit in circuits {
        let parent = circuit.node.and_then(|node| class_of[node]);
        builder.add_circuit(circuit, parent, &mut device_notes);
    }
    let floors = builder.set_weights(&mut network_notes);
    let classes = builder.into_preorder();

    let top = || classes.iter().filter(|class| class.parent.is_none());
    let sum = top().fold(0, |sum, class| (sum + class.max).min(HIGHEST_RATE));
    let link_rate = link.map_or(sum, |link| (link.as_bits_per_second().round() as u64).max(1));
    if link.is_none() && top().count() > 1 {
        let message = format!(
            "the files do not give the link's rate, so it is {}, the sum of the caps below it",
            rate(sum)
        );
        device_notes.add(first_row.line, Problem::new(message, "give the real one with --rate"));
    }
    if floors > link_rate {
        device_notes.add(first_row.line, oversold("the link", floors, link_rate));
    }
    // Memory peaks while the result is read back.
    drop(rows);
    let source = devices.name.clone();
    let draft =
        Draft { source, subject: subject.to_owned(), rate: link_rate, link: Settings::new(), classes };
    draft.finish([device_notes.finish(), network_notes.finish()].concat())
}
