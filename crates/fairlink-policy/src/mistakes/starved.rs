//! A `default` class for which other classes' floors leave next to nothing.

use fairlink::Rate;
use fairlink_text::{Diagnostic, Problem, quoted, show};

use super::wording::with_line;
use crate::{DEFAULT, Policy};

/// `default` is starved if floors leave it at most this part of what it could have without them. The margin
/// lets just a hundredth count, however the subtraction rounds.
const STARVED_PART: f64 = 0.010_001;

/// More than 1 Mbit/s, in bytes a second, is enough for ARP, DNS and a login, however fast the link.
const ENOUGH: f64 = 125_001.0;

/// `catch_all` is a leaf that matches every packet.
pub(super) fn warning(policy: &Policy, catch_all: Option<usize>) -> Option<Diagnostic> {
    let is_declared_default = |&class: &usize| {
        let class = &policy.classes[class];
        class.name == DEFAULT && class.line.is_some()
    };
    let declared = (0..policy.classes.len()).find(is_declared_default);
    let is_only_simulated = policy.rules.next_index() == 0 && !policy.sources.is_empty();
    let is_unused = catch_all.is_some() && catch_all != declared || declared.is_none() && is_only_simulated;
    if is_unused || declared.is_some_and(|default| policy.classes[default].floor.is_some()) {
        return None;
    }

    let (left, largest) = starved_rate(policy, declared)?;
    let left = if left < 1.0 { "nothing".to_owned() } else { format!("only {}", show::rate(8.0 * left)) };
    let largest = &policy.classes[largest];
    let (line, largest, help) = match declared {
        Some(default) => (policy.classes[default].line, with_line(largest), "give it a `min`"),
        None => (largest.line, quoted(&largest.name), "declare a class `default` with a `min`"),
    };
    let message = format!(
        "floors can leave {left} for class `default`, which takes all that matches no rule; \
         the largest is that of class {largest}"
    );
    Some(Problem::new(message, format!("{help}, or lower the floors")).at(&policy.file, line))
}

/// The bytes a second that floors leave for `default`, if too few, and the class whose floor takes most.
fn starved_rate(policy: &Policy, declared: Option<usize>) -> Option<(f64, usize)> {
    // A `default` that is not declared stands under the link.
    let mut path: Vec<Option<usize>> = match declared {
        Some(default) => policy.path(default).map(Some).collect(),
        None => vec![None],
    };
    path.reverse();

    let mut without_floors = policy.link.rate.as_per_second();
    let mut left = without_floors;
    let mut siblings = &policy.top();
    let mut culprit = None;
    let mut least_part = 1.0;
    for step in path {
        let others = siblings.iter().copied().filter(|&sibling| Some(sibling) != step);
        let floors: Vec<(usize, f64)> = others.map(|other| (other, usable_floor(policy, other))).collect();
        let taken: f64 = floors.iter().map(|&(_, floor)| floor).sum();
        let own = step.map_or(0.0, |class| usable_floor(policy, class));
        // Floors that do not fit shrink in proportion.
        let kept = if taken + own > left { left * own / (taken + own) } else { left - taken };
        if kept < least_part * left {
            least_part = kept / left;
            culprit =
                floors.iter().rev().max_by(|one, other| one.1.total_cmp(&other.1)).map(|&(class, _)| class);
        }
        left = kept;
        if let Some(class) = step.map(|class| &policy.classes[class]) {
            left = left.min(or_unlimited(class.cap));
            without_floors = without_floors.min(or_unlimited(class.cap));
            siblings = &class.children;
        }
    }
    (left <= (STARVED_PART * without_floors).min(ENOUGH)).then_some((left, culprit?))
}

fn or_unlimited(cap: Option<Rate>) -> f64 {
    cap.map_or(f64::INFINITY, |cap| cap.as_per_second())
}

/// As much of a class's floor as the caps below it let it use.
fn usable_floor(policy: &Policy, class: usize) -> f64 {
    policy.classes[class].floor.map_or(0.0, |floor| floor.as_per_second().min(greatest_rate(policy, class)))
}

fn greatest_rate(policy: &Policy, class: usize) -> f64 {
    let class = &policy.classes[class];
    let below = match class.per_host {
        // The hosts over the limit share one more class.
        Some(hosts) => or_unlimited(hosts.cap) * (f64::from(hosts.limit) + 1.0),
        None if class.is_leaf() => f64::INFINITY,
        None => class.children.iter().map(|&child| greatest_rate(policy, child)).sum(),
    };
    below.min(or_unlimited(class.cap))
}
