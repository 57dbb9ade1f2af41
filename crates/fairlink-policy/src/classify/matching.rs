//! Whether a packet matches one rule.

use super::headers::Headers;
use crate::model::prefix::{Field, Prefix};
use crate::model::rule::{Rule, RuleSet};

impl Field {
    /// The packet's value of this field, as a prefix of full length.
    ///
    /// Inlined into the loop over a rule's fields, it would have every field read ahead for each rule.
    #[inline(never)]
    pub(super) fn of(self, headers: &Headers) -> Option<Prefix> {
        let number = match self {
            Self::Src => return Some(Prefix::address(self, headers.src?)),
            Self::Dst => return Some(Prefix::address(self, headers.dst?)),
            Self::Mark => return Some(Prefix::mark(headers.mark?, u32::MAX)),
            Self::SrcPort => headers.src_port?.into(),
            Self::DstPort => headers.dst_port?.into(),
            Self::Proto => headers.proto?.into(),
            Self::Dscp => headers.dscp?.into(),
            Self::Vlan => headers.vlan?.into(),
            Self::Length => headers.length?,
            Self::InDev => headers.in_dev?,
            Self::Cgroup => headers.cgroup?,
        };
        Some(Prefix::number(self, number))
    }
}

impl RuleSet {
    /// The values of `cgroup` that the packet meets: its sender's named cgroup, and those above that.
    pub(super) fn cgroups_of(&self, headers: &Headers) -> impl Iterator<Item = Prefix> {
        self.metadata.cgroup_and_ancestors(headers.cgroup).map(|cgroup| Prefix::number(Field::Cgroup, cgroup))
    }

    /// Whether the packet meets all conditions of one of these rules.
    pub(super) fn matches(&self, rule: Rule<'_>, headers: &Headers) -> bool {
        rule.fields().all(|field| match field {
            Field::Mark => headers.mark.is_some_and(|mark| rule.allows_mark(mark)),
            Field::Cgroup => self.cgroups_of(headers).any(|cgroup| rule.allows(cgroup)),
            _ => field.of(headers).is_some_and(|value| rule.allows(value)),
        })
    }
}
