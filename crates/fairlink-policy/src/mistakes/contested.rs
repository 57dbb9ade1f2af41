//! Classes that still get packets, but lose one of their addresses to an earlier class.

use fairlink_text::{Diagnostic, Problem, quoted};

use super::claims::{rules_of, scope_of};
use super::coverage::{Coverage, Goal};
use super::wording::{Folded, address, with_line};
use crate::Policy;
use crate::model::prefix::{Field, Prefix};
use crate::model::rule::Rule;

pub(super) fn warning(
    policy: &Policy,
    coverage: &Coverage<'_>,
    is_unreachable: &[bool],
) -> Option<Diagnostic> {
    let mut contested = Folded::default();
    for (owner, leaf) in witnesses(policy, is_unreachable).into_iter().enumerate() {
        let Some(leaf) = leaf else { continue };
        let Some((lost, winner)) = lost_address(policy, coverage, owner, leaf as usize) else { continue };
        contested.add(policy, owner, || {
            let winner = &policy.classes[winner];
            let message = format!(
                "classes {} and {} both claim {}, and {} wins by coming first",
                quoted(&policy.classes[owner].name),
                with_line(winner),
                address(lost),
                quoted(&winner.name),
            );
            Problem::new(
                message,
                "remove the address from one of them, or give the one that is to win an `order`",
            )
        });
    }
    contested.finish()
}

fn addresses(rule: Rule<'_>) -> impl Iterator<Item = Prefix> {
    [Field::Src, Field::Dst].into_iter().flat_map(move |field| rule.condition(field)).copied()
}

/// For each class that names addresses, a reachable leaf whose packets show whether it loses any.
///
/// That is the class itself, or a leaf below it that names none. The leaf that takes what is left over is best,
/// since it has no other conditions.
fn witnesses(policy: &Policy, is_unreachable: &[bool]) -> Vec<Option<u32>> {
    let names_addresses = |class| rules_of(policy, class).flat_map(addresses).next().is_some();
    let names_addresses: Vec<bool> = (0..policy.classes.len()).map(names_addresses).collect();
    let mut witnesses = vec![None; policy.classes.len()];
    for (leaf, class) in policy.classes.iter().enumerate() {
        if !class.is_leaf() || is_unreachable[leaf] {
            continue;
        }
        let Some(owner) = policy.path(leaf).find(|&class| names_addresses[class]) else { continue };
        let is_fallback = class.rules.is_none() && scope_of(policy, leaf) == Some(owner);
        if is_fallback || witnesses[owner].is_none() {
            witnesses[owner] = Some(leaf as u32);
        }
    }
    witnesses
}

/// The first address that `owner` loses, and the class that wins it.
fn lost_address(
    policy: &Policy,
    coverage: &Coverage<'_>,
    owner: usize,
    leaf: usize,
) -> Option<(Prefix, usize)> {
    coverage.begin(owner);
    let mut named =
        rules_of(policy, owner).flat_map(|rule| addresses(rule).map(move |address| (rule, address)));
    named.find_map(|(rule, address)| {
        let loss = coverage.prove(leaf, Goal::AddressTaken { owner, rule, address })?.first?;
        let winner = loss.winner.address_owner(address.field())?;
        let lost = loss.cell.get(address.field())?;
        (!coverage.regains(leaf, &loss)).then_some((lost, winner))
    })
}
