//! From a device's HTB to a draft.

use std::collections::{HashMap, HashSet};

use fairlink_policy::DEFAULT;
use fairlink_text::{Diagnostic, Problem, quoted};

use super::device::{AttachedQdisc, Device};
use super::framing::Framing;
use super::rules::{self, Rule};
use super::tree::Tree;
use super::values::Id;
use crate::draft::{Class, Draft, HIGHEST_RATE};
use crate::literal::rate;
use crate::matching::Match;
use crate::notes::Notes;

/// An HTB and the draft that is made of it. Node `i` of the tree is class `i - first` of the draft.
pub struct Conversion<'a> {
    pub tree: Tree<'a>,
    /// The first node that is a class: 1 if the one class at the top has become the link, and otherwise 0.
    pub first: usize,
    pub draft: Draft,
}

/// Fills in a `draft` that has only its source and its subject.
pub fn convert<'a>(
    device: &Device,
    htb: &'a AttachedQdisc,
    draft: Draft,
    notes: &mut Notes,
) -> Result<Conversion<'a>, Diagnostic> {
    let tree = Tree::new(htb);
    let tops = tree.nodes.iter().filter(|node| node.parent.is_none()).count();
    let first = usize::from(tops == 1 && tree.nodes.len() > 1);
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
        let nodes = &self.tree.nodes;
        // HTB gives a class at least the rates of its children, even beyond its own.
        let mut floors = vec![0_u64; nodes.len()];
        for (index, node) in nodes.iter().enumerate().rev() {
            let mut note =
                |message: String, help: &str| notes.add(node.class.line, Problem::new(message, help));
            let class = node.class;
            let below: u64 = node.children.iter().map(|&child| floors[child]).sum();
            floors[index] = class.rate.max(below).min(class.ceil);
            if below > class.ceil {
                let message = format!(
                    "the rates under {} add up to {}: HTB lets them exceed its ceil of {}, and here they shrink to fit",
                    node.id,
                    rate(below),
                    rate(class.ceil)
                );
                note(message, "lower the rates, or raise the ceil");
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
        let demands = self.tree.demands();
        for (index, node) in nodes.iter().enumerate().skip(self.first) {
            let floor = floors[index];
            self.draft.classes.push(Class {
                name: node.id.to_string(),
                parent: node.parent.and_then(|parent| parent.checked_sub(self.first)),
                min: Some(floor),
                max: if node.parent.is_some() { node.class.ceil } else { floor },
                // A policy allows siblings' weights to differ by a billion to one at most.
                weight: demands[index].quanta.min(1e9),
                priority: demands[index].prio,
                ..Class::default()
            });
        }
    }

    /// A policy has one framing: that of the qdisc's `stab`, or else of the first class that has any.
    fn add_framing(&mut self, htb: &AttachedQdisc, notes: &mut Notes) {
        let plain = Framing::default();
        let classes = self.tree.nodes.iter().map(|node| node.class);
        let mut framing = htb.qdisc.stab.unwrap_or(plain);
        let mut line = htb.qdisc.line;
        // A class's own framing would come on top of the `stab`, so with a `stab` it should have none.
        let mut expected = plain;
        if framing == plain
            && let Some(class) = classes.clone().find(|class| class.framing != plain)
        {
            framing = class.framing;
            line = class.line;
            expected = framing;
        }
        for class in classes.filter(|class| class.framing != expected) {
            let message =
                format!("this class's overhead, mpu and linklayer give way to those of line {line}");
            notes.add(class.line, Problem::new(message, "a policy has one framing, in [link]"));
        }
        if !(-64..=65_535).contains(&framing.overhead) || framing.mpu > 1514 {
            let help = "give an overhead from -64 to 65535, and an mpu of at most 1514";
            notes.add(line, Problem::new("the framing is out of range, and is left out", help));
            framing = plain;
        }
        self.draft.link = framing.settings();
    }

    /// Imports the qdiscs on the leaves, and notes all other qdiscs.
    fn add_queues(&mut self, device: &Device, htb: &AttachedQdisc, notes: &mut Notes) {
        let mut used = HashSet::from([htb.qdisc.handle]);
        for (node, class) in self.tree.nodes[self.first..].iter().zip(&mut self.draft.classes) {
            if node.is_leaf()
                && let Some(handle) = device.handle_at(node.id)
            {
                class.queue = device.qdiscs[&handle].qdisc.queue(notes);
                used.insert(handle);
            }
        }
        for other in device.qdiscs.values().filter(|other| other.qdisc.handle != htb.qdisc.handle) {
            let classes = other.classes.values().map(|node| node.class.line);
            let filters =
                other.filters.tables.values().flat_map(|table| table.filters.values()).map(|it| it.line);
            let own = (!used.contains(&other.qdisc.handle)).then_some(other.qdisc.line);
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

    /// Gives each leaf the rules that lead to it, and names the `default` class.
    fn add_rules(&mut self, htb: &AttachedQdisc, notes: &mut Notes) -> Result<(), Diagnostic> {
        let nodes = self.tree.nodes[self.first..].iter().enumerate();
        let leaves: HashMap<u16, usize> =
            nodes.filter(|(_, node)| node.is_leaf()).map(|(index, node)| (node.id.minor, index)).collect();
        let rules = rules::find(htb, &|minor| leaves.contains_key(&minor), notes);
        let rules = rules.map_err(|error| error.in_file(&self.draft.source))?;

        let wanted = htb
            .qdisc
            .options
            .get("default")
            .map(|&minor| Id { major: htb.qdisc.handle, minor: minor as u16 });
        let catch_all = rules.iter().find(|rule| rule.entry == Match::default()).and_then(|rule| rule.leaf);
        let named = wanted.map(|id| id.minor).filter(|minor| leaves.contains_key(minor));
        let mut default = named.or(catch_all).map(|minor| leaves[&minor]);
        if let Some(class) = default.map(|index| &mut self.draft.classes[index]) {
            class.comment = format!("Class {}", std::mem::replace(&mut class.name, DEFAULT.to_owned()));
        } else {
            let why = match wanted {
                Some(id) if id.minor > 0 => format!("the `default`, {id}, is no leaf"),
                _ => "there is no `default`".to_owned(),
            };
            let message = format!(
                "{why}, so HTB sends what matches no filter unshaped; here it gets little while the link is full"
            );
            notes.add(
                htb.qdisc.line,
                Problem::new(message, "add a class named `default` to choose that share"),
            );
        }

        // A rule that leads to no leaf still keeps its packets from later rules, so it is given to
        // `default`. Those that come after the last rule for another class are not needed.
        let last = rules.iter().rposition(|rule| {
            rule.leaf.is_some_and(|minor| Some(leaves[&minor]) != default || named.is_some())
        });
        let mut placed = Vec::new();
        for Rule { entry, leaf } in rules.into_iter().take(last.map_or(0, |last| last + 1)) {
            let class = match leaf {
                Some(minor) => leaves[&minor],
                None => *default.get_or_insert_with(|| self.draft.add_default()),
            };
            placed.push(PlacedRule { class, entry });
        }
        let ordered = needs_order(&placed);
        for (order, run) in (1..).zip(placed.chunk_by(|one, next| one.class == next.class)) {
            for rule in run {
                let mut entry = rule.entry.clone();
                entry.order = ordered.then_some(order);
                self.draft.classes[rule.class].matches.push(entry);
            }
        }
        Ok(())
    }
}

/// A rule, and the index in the draft of the class that it leads to.
struct PlacedRule {
    class: usize,
    entry: Match,
}

/// Whether the rules need an `order`. Without one, a policy tries them class by class, which is wrong if a
/// packet could also match a later rule of an earlier class.
fn needs_order(rules: &[PlacedRule]) -> bool {
    // The search is quadratic, and a needless `order` does no harm.
    const MAX_SEARCHED: usize = 256;
    if rules.is_sorted_by_key(|rule| rule.class) {
        return false;
    }
    if rules.len() > MAX_SEARCHED {
        return true;
    }
    rules.iter().enumerate().any(|(index, rule)| {
        rules[index..].iter().any(|later| later.class < rule.class && rule.entry.and(&later.entry).is_some())
    })
}
