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
use crate::draft::{Draft, HIGHEST_RATE, Imported, flow_queues};
use crate::input::Input;
use crate::literal::rate;
use crate::matching::Key;
use crate::notes::Notes;

/// What to import of a LibreQoS installation, and what its files do not say.
#[derive(Clone, Copy, Default)]
pub struct Options {
    /// `None` is both, in one policy.
    pub direction: Option<Direction>,
    /// The link's rate. `None` is the sum of the caps directly under it.
    pub rate: Option<Rate>,
    /// The link's rate for the upload, if that is not `rate`.
    pub upload_rate: Option<Rate>,
    /// Whether a circuit's class is named by its id, which stays the same when the customer's name changes.
    pub names_by_id: bool,
    /// The cap on all that matches no circuit.
    pub unmatched_max: Option<Rate>,
}

fn bits(rate: Rate) -> u64 {
    (rate.as_bits_per_second().round() as u64).max(1)
}

/// Imports a LibreQoS installation.
///
/// # Errors
/// The first problem in either file.
pub fn libreqos(devices: &Input, network: Option<&Input>, options: Options) -> Result<Imported, Diagnostic> {
    let mut importer = Importer {
        devices,
        network,
        options,
        device_notes: devices.notes(),
        network_notes: network.map_or_else(|| Notes::new(""), Input::notes),
    };
    let draft = match options.direction {
        Some(Direction::Download) => {
            importer.draft(Direction::Download, Key::Dst, "what goes to the subscribers")?
        }
        Some(Direction::Upload) => {
            importer.draft(Direction::Upload, Key::Src, "what comes from the subscribers")?
        }
        None => {
            let download = importer.draft(Direction::Download, Key::Local, "both directions")?;
            Draft { upstream: Some(Box::new(importer.draft(Direction::Upload, Key::Local, "")?)), ..download }
        }
    };
    draft.finish([importer.device_notes.finish(), importer.network_notes.finish()].concat())
}

struct Importer<'a> {
    devices: &'a Input,
    network: Option<&'a Input>,
    options: Options,
    device_notes: Notes,
    network_notes: Notes,
}

impl Importer<'_> {
    /// The policy of one direction. `key` is the field of its packets that has the subscriber's address.
    fn draft(&mut self, direction: Direction, key: Key, subject: &str) -> Result<Draft, Diagnostic> {
        let Self { devices, network, options, device_notes, network_notes } = self;
        let rows = devices::read(devices, direction, device_notes)?;
        let Some(first_row) = rows.first() else {
            let problem = Problem::new("there are no devices", "add a row below the header");
            return Err(problem.at(&devices.name, None));
        };
        let tree = match network {
            Some(input) => Network::read(input, direction, network_notes)?,
            None => Network::default(),
        };
        let circuits = circuits::gather(&rows, &tree, key, device_notes);

        let mut builder = Builder::new(options.names_by_id);
        let class_of = builder.add_nodes(&tree, &circuits, network_notes);
        for circuit in circuits {
            let parent = circuit.node.and_then(|node| class_of[node]);
            builder.add_circuit(circuit, parent, device_notes);
        }
        let floors = builder.set_weights(network_notes);
        let classes = builder.into_preorder();

        let top = || classes.iter().filter(|class| class.parent.is_none());
        let sum = top().fold(0, |sum, class| (sum + class.max).min(HIGHEST_RATE));
        let given =
            if direction == Direction::Upload { options.upload_rate.or(options.rate) } else { options.rate };
        let link_rate = given.map_or(sum, bits);
        if given.is_none() && top().count() > 1 {
            let message = format!(
                "the files do not give the link's rate, so it is {}, the sum of the caps below it",
                rate(sum)
            );
            device_notes.add(first_row.line, Problem::new(message, "give the real one with --rate"));
        }
        if floors > link_rate {
            device_notes.add(first_row.line, oversold("the link", floors, link_rate));
        }

        let mut draft = Draft {
            source: devices.name.clone(),
            subject: subject.to_owned(),
            rate: link_rate,
            classes,
            ..Draft::default()
        };
        if let Some(max) = options.unmatched_max {
            let default = draft.add_default();
            let class = &mut draft.classes[default];
            class.comment = "What matches no circuit".to_owned();
            class.max = bits(max);
            class.queue = flow_queues();
        }
        Ok(draft)
    }
}
