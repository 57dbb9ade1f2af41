//! One qdisc on a device, with its classes and filters.

use std::collections::BTreeMap;

use super::class::Class;
use super::qdisc::{Qdisc, Shape};
use super::tables::Filters;
use super::values::Id;

/// The kinds of qdisc that become classes, and not just the queue of one.
pub const SHAPERS: [&str; 5] = ["htb", "hfsc", "cake", "tbf", "prio"];

/// A class, and its position in an HTB or HFSC.
pub struct ClassNode {
    pub class: Class,
    /// The parent's minor number.
    pub parent: Option<u16>,
    /// 1 for a class at the top.
    pub depth: usize,
    pub children: usize,
}

/// A qdisc on a device, with the classes and filters that have been added to it.
pub struct AttachedQdisc {
    pub qdisc: Qdisc,
    pub parent: Id,
    /// The classes by minor number. Only those of HTB and HFSC are modelled.
    pub classes: BTreeMap<u16, ClassNode>,
    pub filters: Filters,
}

impl AttachedQdisc {
    pub fn new(qdisc: Qdisc, parent: Id) -> Self {
        Self { qdisc, parent, classes: BTreeMap::new(), filters: Filters::default() }
    }

    /// Whether its classes are added one by one.
    pub fn is_tree(&self) -> bool {
        ["htb", "hfsc"].contains(&self.qdisc.kind.as_str())
    }

    /// Whether it becomes at least one class.
    pub fn shapes(&self) -> bool {
        SHAPERS.contains(&self.qdisc.kind.as_str()) && !(self.is_tree() && self.classes.is_empty())
    }

    /// Whether a qdisc can be put on this class of it.
    pub fn has_leaf(&self, minor: u16) -> bool {
        match &self.qdisc.shape {
            Shape::Prio(prio) => (1..=prio.bands).contains(&minor),
            _ => !self.is_tree() || self.classes.get(&minor).is_some_and(|node| node.children == 0),
        }
    }
}
