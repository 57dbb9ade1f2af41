//! Leaves that no packet can reach.

use fairlink_text::{Diagnostic, Problem, quoted};

use super::claims::{rules_of, scope_of};
use super::coverage::{Coverage, Goal, Loss, Proof};
use super::wording::{Folded, address, with_line};
use crate::model::prefix::Field;
use crate::{DEFAULT, Policy};

pub(super) struct Unreachable {
    /// One for each cause, since each has its own cure.
    pub warnings: Vec<Diagnostic>,
    /// By class.
    pub is_unreachable: Vec<bool>,
}

/// `catch_all` is a leaf that matches every packet.
pub(super) fn find(policy: &Policy, coverage: &Coverage<'_>, catch_all: Option<usize>) -> Unreachable {
    let mut is_unreachable = vec![false; policy.classes.len()];
    // A policy without rules is for traffic that names its classes: sources, or a CSV trace.
    if policy.rules.next_index() == 0 {
        return Unreachable { warnings: Vec::new(), is_unreachable };
    }
    let mut has_source = vec![false; policy.classes.len()];
    for source in &policy.sources {
        has_source[source.class] = true;
    }
    // The parser warns of each rule that contradicts itself, and `match = []` is written on purpose.
    let is_closed = |class: usize| {
        let is_void = || rules_of(policy, class).all(|rule| rule.contradiction().is_some());
        policy.classes[class].rules.is_some() && is_void()
    };
    let is_closed: Vec<bool> = (0..policy.classes.len()).map(is_closed).collect();

    let [mut unmatched, mut contradicted, mut left_nothing, mut shadowed] = <[Folded; 4]>::default();
    for (leaf, class) in policy.classes.iter().enumerate() {
        let is_open_default = class.name == DEFAULT && catch_all.is_none_or(|other| other == leaf);
        if !class.is_leaf() || class.line.is_none() || is_open_default {
            continue;
        }
        if policy.path(leaf).any(|class| is_closed[class]) {
            is_unreachable[leaf] = true;
            continue;
        }
        let mut report = |kind: &mut Folded, cause: &dyn Fn() -> Problem| {
            is_unreachable[leaf] = true;
            kind.add(policy, leaf, || {
                let Problem { message, help } = cause();
                Problem::new(format!("no packet can reach class {}: {message}", quoted(&class.name)), help)
            });
        };
        if class.rules.is_none() && scope_of(policy, leaf).is_none() {
            match catch_all.filter(|_| class.name == DEFAULT) {
                _ if has_source[leaf] => {}
                Some(winner) => report(&mut shadowed, &|| nothing_unmatched(policy, winner)),
                None => report(&mut unmatched, &no_match),
            }
            continue;
        }
        coverage.begin(leaf);
        let Some(proof) = coverage.prove(leaf, Goal::Taken) else { continue };
        let is_rival_fallback = |loss: &Loss| {
            let winner = loss.winner.rank.leaf;
            policy.classes[winner].rules.is_none() && scope_of(policy, winner) == scope_of(policy, leaf)
        };
        match (contradicted_ancestor(policy, coverage, leaf), &proof.first) {
            (None, Some(loss)) if class.rules.is_none() && is_rival_fallback(loss) => {
                report(&mut left_nothing, &|| second_fallback(policy, loss));
            }
            (None, Some(loss)) => report(&mut shadowed, &|| shadow(policy, &proof, loss)),
            (ancestor, _) => report(&mut contradicted, &|| contradiction(policy, ancestor)),
        }
    }
    let kinds = [unmatched, contradicted, left_nothing, shadowed];
    Unreachable { warnings: kinds.into_iter().filter_map(Folded::finish).collect(), is_unreachable }
}

/// The nearest ancestor whose rules leave no packet for those below it on the way to this leaf.
fn contradicted_ancestor(policy: &Policy, coverage: &Coverage<'_>, leaf: usize) -> Option<usize> {
    coverage.begin(leaf);
    let mut ancestors = policy.path(leaf).skip(1).filter(|&above| policy.classes[above].rules.is_some());
    ancestors.find(|&up_to| coverage.prove(leaf, Goal::Empty { up_to }).is_some())
}

fn no_match() -> Problem {
    Problem::new(
        "it has no `match`, and nor has any class above it",
        "give it a `match`; only the class named `default` takes what matches nothing",
    )
}

fn nothing_unmatched(policy: &Policy, winner: usize) -> Problem {
    let message = format!("class {} matches every packet", with_line(&policy.classes[winner]));
    Problem::new(message, "narrow that class's `match`, or remove one of the two")
}

fn contradiction(policy: &Policy, ancestor: Option<usize>) -> Problem {
    let above = match ancestor {
        Some(ancestor) => format!("class {}", with_line(&policy.classes[ancestor])),
        None => "the classes".to_owned(),
    };
    Problem::new(
        format!("nothing that it matches also matches {above} above it"),
        "a packet must match every class on its path; widen the `match` above, or change a `parent`",
    )
}

fn second_fallback(policy: &Policy, loss: &Loss) -> Problem {
    let winner = with_line(&policy.classes[loss.winner.rank.leaf]);
    let message = format!("it has no `match`, and class {winner} already takes what is left over there");
    Problem::new(message, "give one of the two a `match`")
}

fn shadow(policy: &Policy, proof: &Proof, loss: &Loss) -> Problem {
    let (reason, help) = if loss.is_by_order {
        ("by `order`", "give this class's entries a lower `order`, or narrow the other's `match`")
    } else {
        (
            "by coming first",
            "change one `match`; or, for an exception, move this class up or give it an `order`",
        )
    };
    let winner = with_line(&policy.classes[loss.winner.rank.leaf]);
    let shared_address = |field| {
        let owner = with_line(&policy.classes[loss.winner.address_owner(field)?]);
        Some((owner, address(loss.cell.get(field)?)))
    };
    let message = match shared_address(Field::Dst).or_else(|| shared_address(Field::Src)) {
        _ if proof.has_other_winners => {
            format!("class {winner} and others match all that it does between them, and win {reason}")
        }
        Some((owner, address)) => format!("class {owner} also claims {address}, and wins {reason}"),
        None => format!("class {winner} matches all that it does, and wins {reason}"),
    };
    Problem::new(message, help)
}
