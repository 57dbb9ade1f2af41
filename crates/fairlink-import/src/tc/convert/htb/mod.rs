//! From HTB to classes: `rate` becomes `min`, `ceil` becomes `max`, and `quantum` and `prio` become `weight`
//! and `priority`.
//!
//! HTB lends to leaves across subtrees, while a policy shares among siblings. So [`differences`] compares the
//! classes with a fluid model of HTB ([`tree`]) under several [`loads`], and notes where the rates differ.

mod differences;
mod loads;
mod tree;

use fairlink_text::{Diagnostic, Problem};

use self::tree::Tree;
use super::part::{Part, Place};
use crate::draft::{Class, Draft, HIGHEST_RATE};
use crate::literal::rate;
use crate::notes::Notes;
use crate::tc::attached::AttachedQdisc;
use crate::tc::framing::Framing;

/// An HTB and the draft that is made of it. Node `i` of the tree is class `i - first` of the draft.
struct Conversion<'a> {
    tree: Tree<'a>,
    /// The first node that is a class: 1 if the one class at the top has become the link, and otherwise 0.
    first: usize,
    draft: Draft,
}

/// `listed` says that it is known from a listing, and `source` is the name of the file.
pub fn convert(
    htb: &AttachedQdisc,
    place: Place,
    listed: bool,
    source: &str,
    notes: &mut Notes,
) -> Result<Part, Diagnostic> {
    let tree = Tree::new(htb);
    let tops = tree.nodes.iter().filter(|node| node.parent.is_none()).count();
    let first = usize::from(place.sets_link && tops == 1 && tree.nodes.len() > 1);
    let draft = Draft { source: source.to_owned(), ..Draft::default() };
    let mut conversion = Conversion { tree, first, draft };
    conversion.add_classes(notes);
    if tops > 1 && place.sets_link {
        let message = format!(
            "there are {tops} classes at the top, so the link's rate is taken to be their sum, {}",
            rate(conversion.draft.rate)
        );
        notes.add(htb.qdisc.line, Problem::new(message, "if the device is slower, lower `rate` in [link]"));
    }
    conversion.add_framing(htb, notes);
    differences::find(&mut conversion, listed, notes)?;

    let Conversion { tree, draft, .. } = conversion;
    let nodes = tree.nodes[first..].iter().enumerate();
    let leaves = nodes.filter(|(_, node)| node.is_leaf()).map(|(index, node)| (node.id, index)).collect();
    let mut part =
        Part { rate: Some(draft.rate), link: draft.link, classes: draft.classes, leaves, ..Part::default() };
    part.add_filters(htb, notes).map_err(|error| error.in_file(source))?;
    part.choose_default(htb, "HTB sends what matches no filter unshaped", false);
    Ok(part)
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
        self.draft.link = framing.settings(line, notes);
    }
}
