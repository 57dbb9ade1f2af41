//! Makes a class of each node and each circuit.

use fairlink_policy::LONGEST_NAME;
use fairlink_text::{Problem, quoted};

use super::circuits::Circuit;
use super::network::Network;
use super::sharing::{Tree, UnderLink};
use super::values::LEAST_RATE;
use crate::draft::{Class, HIGHEST_RATE, Settings, flow_queues};
use crate::literal::rate;
use crate::names::{Names, shortened};
use crate::notes::Notes;

pub struct Builder {
    /// The nodes, and then the circuits.
    classes: Vec<Class>,
    /// The line of each node.
    node_lines: Vec<u64>,
    names: Names,
    names_by_id: bool,
}

impl Builder {
    pub fn new(names_by_id: bool) -> Self {
        Self { classes: Vec::new(), node_lines: Vec::new(), names: Names::new(), names_by_id }
    }

    /// Makes a class with a name of its own, and a `max` that is at most its parent's.
    fn class(
        &mut self,
        name: &str,
        id: &str,
        parent: Option<usize>,
        mut max: u64,
        line: u64,
        notes: &mut Notes,
    ) -> Class {
        if let Some(above) = parent.map(|parent| &self.classes[parent])
            && above.max < max
        {
            let message =
                format!("the maximum is lowered to the {} of {}", rate(above.max), quoted(&above.name));
            notes
                .add(line, Problem::new(message, "LibreQoS does the same; raise the parent's to allow more"));
            max = above.max;
        }
        let unique = self.names.claim(name, id);
        if unique != name && !name.is_empty() {
            let message = "the name is taken, too long or not printable, so the class has another";
            notes.add(line, Problem::new(message, "give it a name of its own, of up to 200 characters"));
        }
        Class { name: unique, parent, max, ..Class::default() }
    }

    /// Returns the class of each node. One with no circuit below it has none, since it would be a leaf.
    pub fn add_nodes(
        &mut self,
        tree: &Network,
        circuits: &[Circuit<'_>],
        notes: &mut Notes,
    ) -> Vec<Option<usize>> {
        let mut used = vec![false; tree.nodes.len()];
        for circuit in circuits {
            for node in std::iter::successors(circuit.node, |&node| tree.nodes[node].parent) {
                used[node] = true;
            }
        }
        let mut class_of: Vec<Option<usize>> = Vec::new();
        for (node, used) in tree.nodes.iter().zip(used) {
            class_of.push(used.then_some(self.classes.len()));
            if used {
                let parent = node.parent.and_then(|parent| class_of[parent]);
                let class = self.class(&node.name, &node.id, parent, node.capacity, node.line, notes);
                self.classes.push(class);
                self.node_lines.push(node.line);
            } else {
                let help = "import again when it has one";
                notes.add(node.line, Problem::new("a node with no circuit below it is left out", help));
            }
        }
        class_of
    }

    pub fn add_circuit(&mut self, circuit: Circuit<'_>, parent: Option<usize>, notes: &mut Notes) {
        let row = circuit.first_row;
        let name = if self.names_by_id { &row.circuit_id } else { &row.circuit_name };
        let suspended = row.max == 0;
        // A class needs a cap, and a low one is safe if the suspension is lifted with no new one.
        let max = if suspended { LEAST_RATE } else { row.max };
        let class = self.class(name, &row.circuit_id, parent, max, row.line, notes);
        if suspended {
            let message = "the maximum is 0, so the circuit is suspended, and its packets are dropped";
            notes.add(row.line, Problem::new(message, "to let it send, give it at least 0.01"));
        } else if row.min > row.max {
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
        let min = row.min.min(row.max).min(class.max);
        let label = shortened(&row.circuit_name, LONGEST_NAME);
        let remark: String = row.comment.chars().take(200).collect();
        self.classes.push(Class {
            label: (self.names_by_id && !label.is_empty()).then_some(label),
            comment: format!(
                "Circuit {}{}{remark}",
                row.circuit_id,
                if remark.is_empty() { "" } else { ": " }
            ),
            min: (min > 0).then_some(min),
            queue: if row.sqm == "none" { Settings::new() } else { flow_queues() },
            matches: circuit.matches,
            suspended,
            ..class
        });
    }

    /// How many classes are directly under the link, and the sum of their caps.
    pub fn top_level(&self) -> (usize, u64) {
        let top = || self.classes.iter().filter(|class| class.parent.is_none() && !class.suspended);
        let sum = top().fold(0, |sum, class| (sum + class.max).min(HIGHEST_RATE));
        (top().count(), if sum == 0 { LEAST_RATE } else { sum })
    }

    /// Sets the floors and weights for a link of this rate.
    pub fn share(&mut self, link: u64, notes: &mut Notes) -> UnderLink {
        let (nodes, circuits) = self.classes.split_at_mut(self.node_lines.len());
        Tree { nodes, circuits, lines: &self.node_lines }.share(link, notes)
    }

    /// The classes in pre-order: each is followed by its descendants.
    pub fn into_preorder(self) -> Vec<Class> {
        let mut classes = self.classes;
        let mut children = vec![Vec::new(); classes.len()];
        // Each class's old index, and the new index of its parent.
        let mut pending = Vec::new();
        for (index, class) in classes.iter().enumerate().rev() {
            match class.parent {
                Some(parent) => children[parent].push(index),
                None => pending.push((index, None)),
            }
        }
        let mut ordered = Vec::with_capacity(classes.len());
        while let Some((index, parent)) = pending.pop() {
            pending.extend(children[index].iter().map(|&child| (child, Some(ordered.len()))));
            ordered.push(Class { parent, ..std::mem::take(&mut classes[index]) });
        }
        ordered
    }
}
