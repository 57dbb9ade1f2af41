//! From a device's HTB to a draft.

use std::collections::{HashMap, HashSet};

use super::args::Id;
use super::device::{Attached, Device};
use super::qdisc::LinkType;
use super::rules::{self, Rule};
use super::tree::Tree;
use crate::draft::{Class, Draft, HIGHEST_RATE};
use crate::matching::Match;
use crate::notes::Notes;
use crate::text::rate;
use fairlink_policy::DEFAULT;
use fairlink_text::{Diagnostic, Problem, quoted};

/// A draft, and the tree whose classes it has in the same order, from the `first` on.
pub struct Conversion<'a> {
    pub tree: Tree<'a>,
    /// 1 if the one class at the top has become the link, and otherwise 0.
    pub first: usize,
    pub draft: Draft,
}

/// `draft` has only its source and its subject yet.
pub fn convert<'a>(
    device: &Device,
    htb: &'a Attached,
    draft: Draft,
    notes: &mut Notes,
) -> Result<Conversion<'a>, Diagnostic> {
    let tree = Tree::new(htb);
    let tops = tree.0.iter().filter(|node| node.parent.is_none()).count();
    let first = usize::from(tops == 1 && tree.0.len() > 1);
    let mut conversion = Conversion { tree, first, draft };
    conversion.add_classes(notes);
    if tops > 1 {
        let message = format!(
            "there are {tops} classes at the top, so the link's rate is taken to be their sum, {}",
            rate(conversion.draft.rate)
        );
        notes.add(htb.qdisc.line, Problem::new(message, "if the device is slower, lower `rate` in [link]"));
    }
    conversion.add_framing(htb, notes);
    conversion.add_queues(device, htb, notes);
    conversion.add_rules(htb, notes)?;
    Ok(conversion)
}

impl Conversion<'_> {
    fn add_classes(&mut self, notes: &mut Notes) {
        let nodes = &self.tree.0;
        // HTB gives a class at least the rates of its children, even beyond its own.
        let mut floors = vec![0_u64; nodes.len()];
        for (index, node) in nodes.iter().enumerate().rev() {
            let mut note =
                |message: String, help: &str| notes.add(node.class.line, Problem::new(message, help));
            let (class, below) = (node.class, node.children.iter().map(|&child| floors[child]).sum::<u64>());
            floors[index] = class.rate.max(below).min(class.ceil);
            if below > class.ceil {
                let (id, below, ceil) = (node.id, rate(below), rate(class.ceil));
                note(
                    format!(
                        "the rates under {id} add up to {below}: HTB lets them exceed its ceil of {ceil}, and here they shrink to fit"
                    ),
                    "lower the rates, or raise the ceil",
                );
            }
            if class.ceil < class.rate {
                note(
                    "the `rate` is above the `ceil`, and is lowered to it".to_owned(),
                    "HTB does the same; correct one of them",
                );
            } else if node.parent.is_none() && class.ceil > floors[index] {
                let message =
                    format!("a class at the top cannot borrow, so {} never reaches its `ceil`", node.id);
                note(message, "to let it, raise its `rate`, or give it a parent");
            }
            if class.prio > 7 {
                note("a `prio` above 7 counts as 7".to_owned(), "HTB does the same; give from 0 to 7");
            }
        }

        let tops = nodes.iter().zip(&floors).filter(|(node, _)| node.parent.is_none());
        self.draft.rate = tops.map(|(_, floor)| floor).sum::<u64>().min(HIGHEST_RATE);
        for ((node, floor), (priority, weight)) in
            nodes.iter().zip(floors).zip(self.tree.claims()).skip(self.first)
        {
            self.draft.classes.push(Class {
                name: node.id.to_string(),
                parent: node.parent.and_then(|parent| parent.checked_sub(self.first)),
                min: Some(floor),
                max: if node.parent.is_some() { node.class.ceil } else { floor },
                // Siblings' weights may be a billion to one.
                weight: weight.min(1e9),
                priority,
                ..Class::default()
            });
        }
    }

    /// A policy has one framing: that of the qdisc's `stab`, or else of the first class that has any.
    fn add_framing(&mut self, htb: &Attached, notes: &mut Notes) {
        let plain = LinkType::default();
        let of_classes = self.tree.0.iter().map(|node| (node.class.framing, node.class.line));
        let (mut framing, line) = htb
            .qdisc
            .stab
            .map(|stab| (stab, htb.qdisc.line))
            .into_iter()
            .chain(of_classes.clone())
            .find(|it| it.0 != plain)
            .unwrap_or_default();
        let expected = if htb.qdisc.stab == Some(framing) { plain } else { framing };
        for (_, own_line) in of_classes.filter(|&(own, _)| own != expected) {
            let message =
                format!("this class's overhead, mpu and linklayer give way to those of line {line}");
            notes.add(own_line, Problem::new(message, "a policy has one framing, in [link]"));
        }
        if !(-64..=65_535).contains(&framing.overhead) || framing.mpu > 1514 {
            let help = "give an overhead from -64 to 65535, and an mpu of at most 1514";
            notes.add(line, Problem::new("the framing is out of range, and is left out", help));
            framing = plain;
        }
        self.draft.link = framing.settings();
    }

    fn add_queues(&mut self, device: &Device, htb: &Attached, notes: &mut Notes) {
        let mut used = HashSet::from([htb.qdisc.handle]);
        for (node, class) in self.tree.0[self.first..].iter().zip(&mut self.draft.classes) {
            if let Some(handle) = device.handle_at(node.id).filter(|_| node.children.is_empty()) {
                class.queue = device.qdiscs[&handle].qdisc.queue(notes);
                used.insert(handle);
            }
        }
        for other in device.qdiscs.values().filter(|other| other.qdisc.handle != htb.qdisc.handle) {
            let classes = other.classes.values().map(|branch| branch.class.line);
            let filters =
                other.filters.tables.values().flat_map(|table| table.filters.values()).map(|it| it.line);
            let own = Some(other.qdisc.line).filter(|_| !used.contains(&other.qdisc.handle));
            for line in own.into_iter().chain(classes).chain(filters) {
                let message = format!("this is left out with its {} qdisc", quoted(&other.qdisc.kind));
                let help = format!(
                    "a policy is made of one HTB, that of line {}, and the queues on its leaves",
                    htb.qdisc.line
                );
                notes.add(line, Problem::new(message, help));
            }
        }
    }

    fn add_rules(&mut self, htb: &Attached, notes: &mut Notes) -> Result<(), Diagnostic> {
        let nodes = self.tree.0[self.first..].iter().enumerate();
        let leaves: HashMap<u16, usize> = nodes
            .filter(|(_, node)| node.children.is_empty())
            .map(|(index, node)| (node.id.minor, index))
            .collect();
        let rules = rules::find(htb, &|minor| leaves.contains_key(&minor), notes);
        let rules = rules.map_err(|(line, problem)| problem.at(&self.draft.source, line))?;

        let wanted = htb
            .qdisc
            .options
            .get("default")
            .map(|&minor| Id { major: htb.qdisc.handle, minor: minor as u16 });
        let everything = rules.iter().find(|rule| rule.entry == Match::default()).and_then(|rule| rule.leaf);
        let named = wanted.map(|id| id.minor).filter(|minor| leaves.contains_key(minor));
        let mut default = named.or(everything).map(|minor| leaves[&minor]);
        if let Some(class) = default.map(|index| &mut self.draft.classes[index]) {
            class.comment = format!("Class {}", std::mem::replace(&mut class.name, DEFAULT.to_owned()));
        } else {
            let why = wanted
                .filter(|id| id.minor > 0)
                .map_or("there is no `default`".to_owned(), |id| format!("the `default`, {id}, is no leaf"));
            let message = format!(
                "{why}, so HTB sends what matches no filter unshaped; here it gets little while the link is full"
            );
            notes.add(
                htb.qdisc.line,
                Problem::new(message, "add a class named `default` to choose that share"),
            );
        }

        // A rule that leads nowhere still keeps its packets from later rules, so it needs a class.
        let last = rules.iter().rposition(|rule| {
            rule.leaf.is_some_and(|minor| Some(leaves[&minor]) != default || named.is_some())
        });
        let mut placed = Vec::new();
        for Rule { entry, leaf } in rules.into_iter().take(last.map_or(0, |last| last + 1)) {
            let add_default = || self.draft.add_default();
            placed.push((
                leaf.map_or_else(|| *default.get_or_insert_with(add_default), |minor| leaves[&minor]),
                entry,
            ));
        }
        let ordered = needs_order(&placed);
        for (order, run) in (1..).zip(placed.chunk_by(|one, next| one.0 == next.0)) {
            for (class, entry) in run {
                let mut entry = entry.clone();
                entry.order = ordered.then_some(order);
                self.draft.classes[*class].matches.push(entry);
            }
        }
        Ok(())
    }
}

/// Whether a packet could match a later rule too, of a leaf that is earlier in the file.
/// Among many rules it is quicker to suppose so than to find out.
fn needs_order(rules: &[(usize, Match)]) -> bool {
    let overtaken = |(at, (class, entry)): (usize, &(usize, Match))| {
        rules[at..].iter().any(|(other, later)| other < class && entry.and(later).is_some())
    };
    !rules.is_sorted_by_key(|(class, _)| class)
        && (rules.len() > 256 || rules.iter().enumerate().any(overtaken))
}
