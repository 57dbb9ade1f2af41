//! LibreQoS: a class for each node of `network.json`, and a leaf for each circuit of `ShapedDevices.csv`.

mod circuits;
mod classes;
mod columns;
mod devices;
mod network;
mod sharing;
mod totals;
mod values;

use fairlink::Rate;
use fairlink_text::{Diagnostic, Problem};

use self::classes::Builder;
use self::network::Network;
use self::sharing::{UnderLink, short_turns};
pub use self::values::Direction;
use self::values::MEGABIT;
use crate::draft::{Draft, Imported, flow_queues};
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
    let directions: &[_] = match options.direction {
        Some(Direction::Download) => &[(Direction::Download, Key::Dst, "what goes to the subscribers")],
        Some(Direction::Upload) => &[(Direction::Upload, Key::Src, "what comes from the subscribers")],
        None => &[(Direction::Download, Key::Local, "both directions"), (Direction::Upload, Key::Local, "")],
    };
    let mut sides = Vec::new();
    for &(direction, key, subject) in directions {
        sides.push(importer.side(direction, key, subject)?);
    }
    // Both directions must have the same classes.
    if options.unmatched_max.is_some() || sides.iter().any(|side| side.default_floor.is_some()) {
        sides.iter_mut().for_each(|side| side.declare_default(options.unmatched_max));
    }
    let mut draft = sides.remove(0).draft;
    draft.upstream = sides.pop().map(|side| Box::new(side.draft));
    draft.finish([importer.device_notes.finish(), importer.network_notes.finish()].concat())
}

/// The policy of one direction.
struct Side {
    draft: Draft,
    /// The floor that `default` needs, if the circuits' floors would starve it.
    default_floor: Option<u64>,
}

impl Side {
    fn declare_default(&mut self, max: Option<Rate>) {
        let default = self.draft.add_default();
        let class = &mut self.draft.classes[default];
        class.comment = "What matches no circuit".to_owned();
        class.min = self.default_floor;
        class.max = max.map_or(class.max, bits);
        class.queue = flow_queues();
    }
}

struct Importer<'a> {
    devices: &'a Input,
    network: Option<&'a Input>,
    options: Options,
    device_notes: Notes,
    network_notes: Notes,
}

impl Importer<'_> {
    /// `key` is the field of the direction's packets that has the subscriber's address.
    fn side(&mut self, direction: Direction, key: Key, subject: &str) -> Result<Side, Diagnostic> {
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

        let (top_classes, sum) = builder.top_level();
        let given =
            if direction == Direction::Upload { options.upload_rate.or(options.rate) } else { options.rate };
        let link_rate = given.map_or(sum, bits);
        if given.is_none() && top_classes > 1 {
            let message = format!(
                "the files do not give the link's rate, so it is {}, the sum of the caps below it",
                rate(sum)
            );
            device_notes.add(first_row.line, Problem::new(message, "give the real one with --rate"));
        }
        let UnderLink { floors, has_short_turns } = builder.share(link_rate, network_notes);
        if has_short_turns {
            device_notes.add(first_row.line, short_turns("the link"));
        }
        if floors > link_rate {
            let message = format!(
                "the minimums under the link add up to {}, and shrink to fit its {}",
                rate(floors),
                rate(link_rate)
            );
            let help = "LibreQoS lets them exceed it; lower them, or raise it";
            device_notes.add(first_row.line, Problem::new(message, help));
        }
        // A hundredth of the link, up to 1 Mbit/s, is enough for DNS and a login.
        let enough = (link_rate / 100).clamp(1, MEGABIT);
        let is_starved = link_rate.saturating_sub(floors) <= enough;
        let default_floor = is_starved.then(|| options.unmatched_max.map_or(enough, bits).min(enough));
        if let Some(floor) = default_floor {
            let message = format!(
                "the minimums fill the link, so `default` gets a floor of {}, or what matches no circuit would starve",
                rate(floor)
            );
            device_notes.add(
                first_row.line,
                Problem::new(message, "if the link is faster, give its rate with --rate"),
            );
        }

        let draft = Draft {
            source: devices.name.clone(),
            subject: subject.to_owned(),
            rate: link_rate,
            classes: builder.into_preorder(),
            ..Draft::default()
        };
        Ok(Side { draft, default_floor })
    }
}
