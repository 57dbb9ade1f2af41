//! From HFSC to classes: `rt` is a floor, `ls` a weight and `ul` a cap.
//!
//! HFSC gives a class the greater of its `rt` and its share by `ls`, while a policy adds a share of the
//! rest to a floor. The two agree if siblings' floors are in proportion to their weights. So where some
//! siblings have an `rt`, the others get floors in that proportion, as far as the parent has room.

use std::collections::HashMap;

use fairlink_text::Problem;

use super::part::{Part, Place};
use crate::draft::{Class, HIGHEST_RATE, UNCAPPED};
use crate::literal::rate;
use crate::notes::{LineProblem, Notes};
use crate::tc::attached::AttachedQdisc;
use crate::tc::curves::Curve;
use crate::tc::values::Id;

/// A class. Its rates are in bits a second.
struct Node {
    id: Id,
    line: u64,
    parent: Option<usize>,
    children: Vec<usize>,
    /// A leaf's `rt`, or the sum of those below.
    real_time: u64,
    link_share: u64,
    cap: u64,
    /// The most that it can send, for its own cap or for those below.
    most: u64,
}

impl Node {
    /// What HFSC gives it when each class gets `level` times its `ls`.
    fn rate_at(&self, level: f64) -> f64 {
        (level * self.link_share as f64).max(self.real_time as f64).min(self.most as f64)
    }
}

/// The classes in pre-order, with siblings in the order of their ids.
fn nodes(hfsc: &AttachedQdisc, notes: &mut Notes) -> Vec<Node> {
    let mut children: HashMap<Option<u16>, Vec<u16>> = HashMap::new();
    for (&minor, node) in hfsc.classes.iter().rev() {
        children.entry(node.parent).or_default().push(minor);
    }
    let children_of = |minor: Option<u16>| children.get(&minor).into_iter().flatten().copied();
    let mut nodes: Vec<Node> = Vec::new();
    let mut pending: Vec<(u16, Option<usize>)> = children_of(None).map(|minor| (minor, None)).collect();
    while let Some((minor, parent)) = pending.pop() {
        let index = nodes.len();
        pending.extend(children_of(Some(minor)).map(|child| (child, Some(index))));
        if let Some(parent) = parent {
            nodes[parent].children.push(index);
        }
        let class = &hfsc.classes[&minor].class;
        let curves = class.curves.unwrap_or_default();
        let all = [curves.real_time, curves.link_share, curves.upper_limit];
        if all.iter().flatten().any(|curve| curve.is_bent) {
            let message = "the first slope of the curve is left out, and its rate in the long run applies";
            notes.add(class.line, Problem::new(message, "for a short delay, give the class a `priority`"));
        }
        let [real_time, link_share, upper_limit] = all.map(|curve| curve.map(|Curve { rate, .. }| rate));
        let real_time = real_time.unwrap_or(0);
        let cap = match link_share {
            _ if children.contains_key(&Some(minor)) => upper_limit.unwrap_or(UNCAPPED),
            // `ul` limits only what is shared by `ls`.
            Some(1..) => upper_limit.unwrap_or(UNCAPPED).max(real_time),
            _ => real_time,
        };
        nodes.push(Node {
            id: Id { major: hfsc.qdisc.handle, minor },
            line: class.line,
            parent,
            children: Vec::new(),
            real_time,
            link_share: link_share.unwrap_or(real_time).max(1),
            cap: cap.max(1),
            most: cap.max(1),
        });
    }
    nodes
}

/// Works out each inner class's `real_time` and `most` from its children's.
fn sum_up(nodes: &mut [Node], notes: &mut Notes) {
    for index in (0..nodes.len()).rev() {
        let node = &nodes[index];
        if node.children.is_empty() {
            continue;
        }
        let children = || node.children.iter().map(|&child| &nodes[child]);
        let real_time = children().fold(0, |sum: u64, child| sum.saturating_add(child.real_time));
        let most = children().fold(0, |sum: u64, child| sum.saturating_add(child.most)).min(node.cap);
        if real_time > node.cap {
            let message = format!(
                "the `rt` rates under {} add up to {}: HFSC lets them exceed its `ul` of {}, and here they shrink to fit",
                node.id,
                rate(real_time),
                rate(node.cap)
            );
            notes.add(node.line, Problem::new(message, "lower them, or raise the `ul`"));
        }
        nodes[index].real_time = real_time.min(most).min(HIGHEST_RATE);
        nodes[index].most = most;
    }
}

/// The multiple of their `ls` at which busy siblings use up `total`.
fn level(siblings: &[&Node], total: f64) -> f64 {
    let (mut low, mut high) = (0.0, total);
    // Each step halves the range, which starts at under 2^47 and must come well below a bit a second.
    for _ in 0..128 {
        let middle = (low + high) / 2.0;
        if siblings.iter().map(|node| node.rate_at(middle)).sum::<f64>() > total {
            high = middle;
        } else {
            low = middle;
        }
    }
    low
}

/// Each class's floor, given the classes at the top and the rate that they share.
fn floors(nodes: &[Node], tops: &[usize], link: u64, notes: &mut Notes) -> Vec<u64> {
    let mut floors = vec![0; nodes.len()];
    let mut pending = vec![(tops, link as f64)];
    while let Some((indices, total)) = pending.pop() {
        let siblings: Vec<&Node> = indices.iter().map(|&index| &nodes[index]).collect();
        let all_busy = level(&siblings, total);
        // A class that cannot pass its `rt` takes no share, so it sets no proportion.
        let proportion = |node: &Node| {
            if node.most > node.real_time { node.real_time as f64 / node.link_share as f64 } else { 0.0 }
        };
        let floor_level = siblings.iter().map(|node| proportion(node)).fold(0.0, f64::max).min(all_busy);
        let is_oversold = siblings.iter().map(|node| node.real_time as f64).sum::<f64>() > total;
        for (&index, node) in indices.iter().zip(siblings) {
            floors[index] = node.rate_at(floor_level).round() as u64;
            if proportion(node) > all_busy * 1.01 && indices.len() > 2 && !is_oversold {
                let message = "the `rt` is above the class's share by `ls`, so while a sibling is idle it gets \
                               more here than from HFSC";
                notes.add(node.line, Problem::new(message, "to keep it lower, lower its `weight`"));
            }
            if !node.children.is_empty() {
                pending.push((&node.children, node.rate_at(all_busy)));
            }
        }
    }
    floors
}

pub fn convert(hfsc: &AttachedQdisc, place: Place, notes: &mut Notes) -> Result<Part, LineProblem> {
    let mut nodes = nodes(hfsc, notes);
    sum_up(&mut nodes, notes);
    let tops: Vec<usize> = (0..nodes.len()).filter(|&index| nodes[index].parent.is_none()).collect();
    let own_rate = |node: &Node| match (node.cap, node.most) {
        (UNCAPPED, UNCAPPED) => node.link_share.max(node.real_time),
        (UNCAPPED, most) => most,
        (cap, _) => cap,
    };
    let link =
        tops.iter().fold(0, |sum: u64, &top| sum.saturating_add(own_rate(&nodes[top]))).min(HIGHEST_RATE);
    if place.sets_link && tops.iter().any(|&top| nodes[top].most == UNCAPPED) {
        let message =
            format!("no `ul` limits the whole, so the link's rate is taken from `ls` to be {}", rate(link));
        notes.add(hfsc.qdisc.line, Problem::new(message, "give the line's rate with --rate"));
    }

    let floors = floors(&nodes, &tops, link, notes);
    let mut part = Part { rate: Some(link), ..Part::default() };
    for (index, node) in nodes.iter().enumerate() {
        if node.children.is_empty() {
            part.leaves.push((node.id, index));
        }
        part.classes.push(Class {
            name: node.id.to_string(),
            parent: node.parent,
            min: Some(floors[index]).filter(|&floor| floor > 0),
            max: node.cap,
            // The weight is in kbit/s. A policy allows siblings' weights to differ by a billion to one at most.
            weight: (node.link_share as f64 / 1000.0).clamp(1.0, 1e9),
            ..Class::default()
        });
    }
    part.add_filters(hfsc, notes)?;
    part.choose_default(hfsc, "HFSC drops what matches no filter", true);
    Ok(part)
}
