//! LibreQoS: a class for each node of `network.json`, and a leaf for each circuit of `ShapedDevices.csv`.

mod circuits;
mod devices;
mod network;

use fairlink::Rate;

use self::circuits::Circuit;
use self::network::Network;
use super::draft::{Class, Draft, HIGHEST_RATE, Settings, flow_queues};
use super::matching::Key;
use super::notes::Notes;
use super::text::{Names, rate};
use super::{Imported, Input};
use fairlink_text::units::Decimal;
use fairlink_text::{Diagnostic, Problem, quoted};

/// Which way the traffic goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// To the subscribers.
    Download,
    /// From them.
    Upload,
}

/// A number of Mbit/s, in bits a second.
fn megabits(text: &str) -> Result<u64, Problem> {
    const HELP: &str = "write Mbit/s as a plain number, like 25 or 0.5, up to 80000000";
    let bits = Decimal::split(text.trim())
        .filter(|(_, rest)| rest.is_empty())
        .and_then(|(number, _)| number.times(1_000_000));
    bits.filter(|&bits| bits <= HIGHEST_RATE).ok_or_else(|| match text {
        "" => Problem::new("the rate is missing", HELP),
        _ => Problem::new(format!("{} is not a rate", quoted(text)), HELP),
    })
}

/// Imports one direction of a LibreQoS installation. Its files do not give the rate of the `link`.
///
/// # Errors
/// The first fault in either file.
pub fn libreqos(
    devices: &Input,
    network: Option<&Input>,
    direction: Direction,
    link: Option<Rate>,
) -> Result<Imported, Diagnostic> {
    let (mut on_rows, mut on_nodes) = (devices.notes(), network.map_or_else(|| Notes::new(""), Input::notes));
    let rows = devices::read(devices, direction, &mut on_rows)?;
    let Some(first_row) = rows.first() else {
        return Err(
            Problem::new("there are no devices", "add a row below the header").at(&devices.name, None)
        );
    };
    let tree = network.map(|it| Network::read(it, direction, &mut on_nodes)).transpose()?.unwrap_or_default();
    let (key, subject) = match direction {
        Direction::Download => (Key::Dst, "what goes to the subscribers"),
        Direction::Upload => (Key::Src, "what comes from the subscribers"),
    };
    let circuits = circuits::gather(&rows, &tree, key, &mut on_rows);

    let mut builder = Builder { classes: Vec::new(), lines: Vec::new(), names: Names::new() };
    let class_of = builder.add_nodes(&tree, &circuits, &mut on_nodes);
    for circuit in circuits {
        let parent = circuit.node.and_then(|node| class_of[node]);
        builder.add_circuit(circuit, parent, &mut on_rows);
    }
    let floors = builder.add_up(&mut on_nodes);
    let classes = in_outline(builder.classes);

    let top = || classes.iter().filter(|class| class.parent.is_none());
    let sum = top().fold(0, |sum, class| (sum + class.max).min(HIGHEST_RATE));
    let link_rate = link.map_or(sum, |link| (link.as_bits_per_second().round() as u64).max(1));
    if link.is_none() && top().count() > 1 {
        let message = format!(
            "the files do not give the link's rate, so it is {}, the sum of the caps below it",
            rate(sum)
        );
        on_rows.add(first_row.line, Problem::new(message, "give the real one with --rate"));
    }
    if floors > link_rate {
        on_rows.add(first_row.line, oversold("the link", floors, link_rate));
    }
    drop(rows);
    let source = devices.name.clone();
    let draft =
        Draft { source, subject: subject.to_owned(), rate: link_rate, link: Settings::new(), classes };
    draft.finish([on_rows.finish(), on_nodes.finish()].concat())
}

fn oversold(name: &str, floors: u64, capacity: u64) -> Problem {
    Problem::new(
        format!(
            "the minimums under {name} add up to {}, and shrink to fit its {}",
            rate(floors),
            rate(capacity)
        ),
        "LibreQoS lets them exceed it; lower them, or raise it",
    )
}

struct Builder {
    /// The nodes, and then the circuits.
    classes: Vec<Class>,
    /// The line of each node.
    lines: Vec<u64>,
    names: Names,
}

impl Builder {
    /// A class whose `max` is at most its parent's.
    fn class(
        &mut self,
        [name, id]: [&str; 2],
        parent: Option<usize>,
        max: u64,
        line: u64,
        notes: &mut Notes,
    ) -> Class {
        let above =
            parent.map(|parent| &self.classes[parent]).filter(|above| above.max < max).inspect(|above| {
                let message =
                    format!("the maximum is lowered to the {} of {}", rate(above.max), quoted(&above.name));
                notes.add(
                    line,
                    Problem::new(message, "LibreQoS does the same; raise the parent's to allow more"),
                );
            });
        let (max, fit) = (above.map_or(max, |above| above.max), self.names.claim(name, id));
        if fit != name && !name.is_empty() {
            let message = "the name is taken, too long or not printable, so the class has another";
            notes.add(line, Problem::new(message, "give it a name of its own, of up to 200 characters"));
        }
        Class { name: fit, parent, max, ..Class::default() }
    }

    /// Returns the class of each node. One with no circuit below it has none, since it would be a leaf.
    fn add_nodes(
        &mut self,
        tree: &Network,
        circuits: &[Circuit<'_>],
        notes: &mut Notes,
    ) -> Vec<Option<usize>> {
        let mut used = vec![false; tree.nodes.len()];
        for circuit in circuits {
            std::iter::successors(circuit.node, |&node| tree.nodes[node].parent)
                .for_each(|node| used[node] = true);
        }
        let mut class_of: Vec<Option<usize>> = Vec::new();
        for (node, used) in tree.nodes.iter().zip(used) {
            class_of.push(used.then_some(self.classes.len()));
            if used {
                let parent = node.parent.and_then(|parent| class_of[parent]);
                let class = self.class([&node.name, &node.id], parent, node.capacity, node.line, notes);
                self.classes.push(class);
                self.lines.push(node.line);
            } else {
                let help = "import again when it has one";
                notes.add(node.line, Problem::new("a node with no circuit below it is left out", help));
            }
        }
        class_of
    }

    fn add_circuit(&mut self, circuit: Circuit<'_>, parent: Option<usize>, notes: &mut Notes) {
        let row = circuit.first;
        let class = self.class([&row.circuit_name, &row.circuit_id], parent, row.max, row.line, notes);
        if row.min > row.max {
            notes.add(
                row.line,
                Problem::new("the minimum is above the maximum, and is lowered to it", "correct one of them"),
            );
        }
        if !["", "fq_codel", "none"].contains(&row.sqm.as_str()) {
            let message = format!("the `sqm` {} becomes fq-codel", quoted(&row.sqm));
            notes.add(
                row.line,
                Problem::new(message, "it keeps flows apart and queues short, but has no tiers by DSCP"),
            );
        }
        let min = row.min.min(class.max);
        let remark: String = row.comment.chars().take(200).collect();
        self.classes.push(Class {
            comment: format!(
                "Circuit {}{}{remark}",
                row.circuit_id,
                if remark.is_empty() { "" } else { ": " }
            ),
            min: (min > 0).then_some(min),
            queue: if row.sqm == "none" { Settings::new() } else { flow_queues() },
            matches: circuit.matches,
            ..class
        });
    }

    /// Sets the weights, and returns the sum of the floors under the link. LibreQoS leaves sharing to
    /// HTB, where a leaf's quantum follows its floor and a subtree weighs as much as its leaves.
    fn add_up(&mut self, notes: &mut Notes) -> u64 {
        let (mut sums, mut top) = (vec![(0_u64, 0_u64); self.lines.len()], (0, 0));
        for (index, class) in self.classes.iter_mut().enumerate().rev() {
            let min = class.min.unwrap_or(0);
            let (floors, weight) = sums.get(index).copied().unwrap_or((min, min.max(10_000)));
            if floors > class.max {
                notes.add(self.lines[index], oversold(&quoted(&class.name), floors, class.max));
            }
            // From 0.01 to ten million, which is as far apart as weights may be.
            class.weight = (weight as f64 / 1e6).min(1e7);
            let sum = class.parent.map_or(&mut top, |parent| &mut sums[parent]);
            *sum = (sum.0.saturating_add(floors.min(class.max)), sum.1.saturating_add(weight));
        }
        top.0
    }
}

/// Puts each class's descendants right after it.
fn in_outline(mut classes: Vec<Class>) -> Vec<Class> {
    let (mut children, mut pending) = (vec![Vec::new(); classes.len()], Vec::new());
    for (index, class) in classes.iter().enumerate().rev() {
        match class.parent {
            Some(parent) => children[parent].push(index),
            None => pending.push((index, None)),
        }
    }
    let mut outline = Vec::with_capacity(classes.len());
    while let Some((index, parent)) = pending.pop() {
        pending.extend(children[index].iter().map(|&child| (child, Some(outline.len()))));
        outline.push(Class { parent, ..std::mem::take(&mut classes[index]) });
    }
    outline
}
