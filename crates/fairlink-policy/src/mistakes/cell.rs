//! Sets of packets that are simple enough to compare with a rule.

use crate::WITH_PORTS;
use crate::model::prefix::{Field, Prefix};
use crate::model::rule::{Rule, RuleSet};

/// The packets that fall under one prefix in each of some fields. By default it is all packets.
#[derive(Clone, Copy, Default)]
pub(super) struct Cell([Option<Prefix>; Field::ALL.len()]);

impl Cell {
    pub fn get(&self, field: Field) -> Option<Prefix> {
        self.0[field as usize]
    }

    pub fn prefixes(&self) -> impl Iterator<Item = Prefix> {
        self.0.iter().flatten().copied()
    }

    /// The cell with this prefix in place of any that it has in that field.
    pub fn with(mut self, prefix: Prefix) -> Self {
        self.0[prefix.field() as usize] = Some(prefix);
        self
    }

    /// The part of a condition outside which no prefix shares a packet with the cell.
    pub fn overlapping<'a>(&self, condition: &'a [Prefix]) -> &'a [Prefix] {
        let own = condition.first().and_then(|first| self.get(first.field()));
        let Some(own) = own.filter(|own| is_bit_prefix(own.field())) else { return condition };
        let (before, after) = condition.split_at(condition.partition_point(|prefix| *prefix < own));
        match before.last() {
            Some(outer) if outer.covers(own) => std::slice::from_ref(outer),
            _ => &after[..after.partition_point(|prefix| own.covers(*prefix))],
        }
    }

    /// Its packets that fall under this prefix too, or `None` if there can be none.
    pub fn narrowed(&self, rules: &RuleSet, prefix: Prefix) -> Option<Self> {
        let common = match self.get(prefix.field()) {
            None => prefix,
            Some(own) if covers(rules, prefix, own) => own,
            Some(own) if covers(rules, own, prefix) => prefix,
            Some(own) if own.field() == Field::Mark => common_marks(own, prefix)?,
            Some(_) => return None,
        };
        Some(self.with(common)).filter(Self::is_possible)
    }

    fn is_possible(&self) -> bool {
        if let (Some(source), Some(destination)) = (self.get(Field::Src), self.get(Field::Dst))
            && source.is_ipv6() != destination.is_ipv6()
        {
            return false;
        }
        let has_ports = self.get(Field::SrcPort).or(self.get(Field::DstPort)).is_some();
        let can_have_ports = |protocols: Prefix| {
            WITH_PORTS.iter().any(|&protocol| protocols.covers(Prefix::number(Field::Proto, protocol.into())))
        };
        !has_ports || self.get(Field::Proto).is_none_or(can_have_ports)
    }

    /// Whether all its packets match the rule.
    pub fn is_within(&self, rules: &RuleSet, rule: Rule<'_>) -> bool {
        rule.fields().all(|field| {
            let Some(own) = self.get(field) else { return false };
            match field {
                Field::Mark => {
                    let marks = rule.condition(field);
                    let is_covered = || marks.iter().take(MAX_MASKS).any(|&mark| covers(rules, mark, own));
                    marks.binary_search(&own).is_ok() || is_covered()
                }
                Field::Cgroup => cgroups_around(rules, own).any(|cgroup| rule.allows(cgroup)),
                _ => rule.allows(own),
            }
        })
    }
}

/// A mark is compared with at most so many that have other masks, since no order brings those together.
pub(super) const MAX_MASKS: usize = 16;

/// Whether one value of this field holds another just when its bits begin the other's.
fn is_bit_prefix(field: Field) -> bool {
    !matches!(field, Field::Mark | Field::Cgroup)
}

/// A named cgroup and the named ones above it.
pub(super) fn cgroups_around(rules: &RuleSet, cgroup: Prefix) -> impl Iterator<Item = Prefix> {
    let numbers = rules.metadata.cgroup_and_ancestors(Some(cgroup.first_number()));
    numbers.map(|number| Prefix::number(Field::Cgroup, number))
}

fn covers(rules: &RuleSet, outer: Prefix, inner: Prefix) -> bool {
    match outer.field() {
        Field::Mark => common_marks(outer, inner) == Some(inner),
        Field::Cgroup => cgroups_around(rules, inner).any(|cgroup| cgroup == outer),
        _ => outer.covers(inner),
    }
}

fn common_marks(one: Prefix, other: Prefix) -> Option<Prefix> {
    let conflicts = (one.mark_value() ^ other.mark_value()) & one.mark_mask() & other.mark_mask();
    let common = Prefix::mark(one.mark_value() | other.mark_value(), one.mark_mask() | other.mark_mask());
    (conflicts == 0).then_some(common)
}
