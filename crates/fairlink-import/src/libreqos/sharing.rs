//! Floors and weights that share a link as LibreQoS's HTB does.
//!
//! There a circuit gets its minimum, and borrows by a quantum that follows its maximum. A node's own rate is
//! nearly its whole bandwidth.

use fairlink_text::{Problem, quoted};

use super::values::{LEAST_RATE, MEGABIT};
use crate::draft::Class;
use crate::literal::rate;
use crate::notes::Notes;

/// LibreQoS's least quantum, in bytes: one Ethernet frame with a VLAN tag.
const LEAST_QUANTUM: u64 = 1522;

/// LibreQoS raises `r2q` from HTB's default until the link's own quantum is no more than this.
const LINK_QUANTUM: u64 = 60_000;
const DEFAULT_R2Q: u64 = 10;

/// The part of a node's bandwidth that LibreQoS gives as its `rate`, in percent.
const NODE_RATE: u64 = 95;

/// HTB's default `cburst`, in bytes, which LibreQoS leaves as it is.
const CEIL_BURST: f64 = 1600.0;

/// The bytes that a circuit may borrow in each round. Both rates are in bits a second.
fn quantum(max: u64, link: u64) -> u64 {
    let r2q = (link / 8).div_ceil(LINK_QUANTUM).max(DEFAULT_R2Q);
    (max.min(link) / 8 / r2q).max(LEAST_QUANTUM)
}

/// The sums over the children of one parent. Rates are in bits a second.
#[derive(Clone, Copy, Default)]
struct Children {
    circuits: u64,
    /// The minimums of those that are circuits.
    minimums: u64,
    /// The bandwidths of those that are nodes.
    bandwidths: u64,
}

/// What a tree means for the link above it.
pub struct UnderLink {
    /// The sum of the floors, in bits a second.
    pub floors: u64,
    pub has_short_turns: bool,
}

/// The note for a parent under which HTB does not keep to the quanta.
pub fn short_turns(parent: &str) -> Problem {
    Problem::new(
        format!(
            "when {parent} is full, HTB gives slower plans less than their quanta, since a maximum cuts turns short"
        ),
        "here they get their whole share; lower their `weight` to keep the old one",
    )
}

/// The nodes' classes, with parents first, and the circuits' classes. A parent is an index into the nodes.
pub struct Tree<'a> {
    pub nodes: &'a mut [Class],
    pub circuits: &'a mut [Class],
    /// The line of each node.
    pub lines: &'a [u64],
}

impl Tree<'_> {
    /// Sets the floors and weights.
    pub fn share(mut self, link: u64, notes: &mut Notes) -> UnderLink {
        self.lower_oversold_minimums(notes);
        self.reserve_bandwidths(notes);
        self.set_weights(link);
        let cut_short = self.short_turns(link);
        for (&line, _) in self.lines.iter().zip(&cut_short).filter(|&(_, &is_cut)| is_cut) {
            notes.add(line, short_turns("the node"));
        }
        UnderLink { floors: self.floors_under_link(), has_short_turns: cut_short[self.nodes.len()] }
    }

    /// For each node and then the link, whether it can fill up, and has a circuit that reaches its `ceil` within a turn.
    fn short_turns(&self, link: u64) -> Vec<bool> {
        let capacities: Vec<u64> = self.nodes.iter().map(|node| node.max).chain([link]).collect();
        let parent_of = |class: &Class| class.parent.unwrap_or(self.nodes.len());
        let mut demands = vec![0_u64; capacities.len()];
        for class in self.nodes.iter().chain(self.circuits.iter()).filter(|class| !class.suspended) {
            demands[parent_of(class)] = demands[parent_of(class)].saturating_add(class.max);
        }
        let mut cut_short = vec![false; capacities.len()];
        for circuit in self.circuits.iter() {
            let parent = parent_of(circuit);
            // In its turn it sends at its parent's rate, and what is above its own uses up its burst.
            let excess = circuit.weight * (1.0 - circuit.max as f64 / capacities[parent] as f64);
            cut_short[parent] |= excess > CEIL_BURST && demands[parent] > capacities[parent];
        }
        cut_short
    }

    /// For each node, the sums over its children.
    fn children(&self) -> Vec<Children> {
        let mut sums = vec![Children::default(); self.nodes.len()];
        for circuit in self.circuits.iter().filter(|circuit| !circuit.suspended) {
            let Some(parent) = circuit.parent else { continue };
            sums[parent].circuits += 1;
            sums[parent].minimums = sums[parent].minimums.saturating_add(circuit.min.unwrap_or(0));
        }
        for node in self.nodes.iter() {
            let Some(parent) = node.parent else { continue };
            sums[parent].bandwidths = sums[parent].bandwidths.saturating_add(node.max);
        }
        sums
    }

    /// Where a node's circuits' minimums exceed it, LibreQoS gives each 1 Mbit/s, or the least if that is too much.
    fn lower_oversold_minimums(&mut self, notes: &mut Notes) {
        let mut lowered = vec![None; self.nodes.len()];
        for (index, (node, children)) in self.nodes.iter().zip(self.children()).enumerate() {
            if children.minimums <= node.max {
                continue;
            }
            let each = if children.circuits * MEGABIT <= node.max { MEGABIT } else { LEAST_RATE };
            lowered[index] = Some(each);
            let message = format!(
                "the minimums under {} add up to {}, more than its {}, so each becomes {}",
                quoted(&node.name),
                rate(children.minimums),
                rate(node.max),
                rate(each)
            );
            notes.add(
                self.lines[index],
                Problem::new(message, "LibreQoS does the same; lower them, or raise it"),
            );
        }
        for circuit in self.circuits.iter_mut().filter(|circuit| !circuit.suspended) {
            if let Some(each) = circuit.parent.and_then(|parent| lowered[parent]) {
                circuit.min = Some(each.min(circuit.max));
            }
        }
    }

    /// In HTB a node gets its own rate before the circuits beside it borrow, even if its parent is then exceeded.
    fn reserve_bandwidths(&mut self, notes: &mut Notes) {
        let mut is_reserved = vec![false; self.nodes.len()];
        for (index, (node, children)) in self.nodes.iter().zip(self.children()).enumerate() {
            let promised = children.bandwidths.saturating_add(children.minimums);
            if promised <= node.max {
                is_reserved[index] = children.circuits > 0;
            } else if children.bandwidths > 0 {
                let message = format!(
                    "the nodes and minimums under {} add up to {}, and are held to its {}",
                    quoted(&node.name),
                    rate(promised),
                    rate(node.max)
                );
                let help = "LibreQoS lets them exceed it; if it carries more, raise it";
                notes.add(self.lines[index], Problem::new(message, help));
            }
        }
        let children = self.children();
        for (node, children) in self.nodes.iter_mut().zip(children) {
            if node.parent.is_some_and(|parent| is_reserved[parent]) {
                node.min = Some((node.max * NODE_RATE / 100).max(children.minimums).clamp(1, node.max));
            }
        }
    }

    /// HTB takes turns among leaves wherever they are, so a node weighs as much as all circuits below it.
    fn set_weights(&mut self, link: u64) {
        let mut sums = vec![0; self.nodes.len()];
        for circuit in self.circuits.iter_mut() {
            let quantum = quantum(circuit.max, link);
            circuit.weight = quantum as f64;
            if let Some(parent) = circuit.parent.filter(|_| !circuit.suspended) {
                sums[parent] += quantum;
            }
        }
        for (index, node) in self.nodes.iter_mut().enumerate().rev() {
            node.weight = sums[index].max(LEAST_QUANTUM) as f64;
            if let Some(parent) = node.parent {
                sums[parent] += sums[index];
            }
        }
    }

    /// A node with no `min` has the sum of the floors below it.
    fn floors_under_link(&self) -> u64 {
        let link = self.nodes.len();
        let mut sums = vec![0_u64; link + 1];
        for circuit in self.circuits.iter() {
            let sum = &mut sums[circuit.parent.unwrap_or(link)];
            *sum = sum.saturating_add(circuit.min.unwrap_or(0));
        }
        for (index, node) in self.nodes.iter().enumerate().rev() {
            let floor = node.min.unwrap_or(sums[index]).min(node.max);
            let sum = &mut sums[node.parent.unwrap_or(link)];
            *sum = sum.saturating_add(floor);
        }
        sums[link]
    }
}
