//! Classes per host whose prefix length makes a whole matched network one host.

use fairlink_text::{Diagnostic, Problem, quoted};
use hashbrown::HashMap;

use super::claims::rules_of;
use super::wording::{Folded, address};
use crate::model::prefix::{Field, Prefix};
use crate::{PerHost, Policy};

/// The `ipv6_prefix` of a class that gives none.
const DEFAULT_IPV6_PREFIX: u8 = 64;

/// The networks of one IP version that a class's rules name in one field. Single addresses are left out.
#[derive(Clone, Copy)]
struct Networks {
    widest: Option<Prefix>,
    narrowest: Option<Prefix>,
    are_several: bool,
    /// Whether every rule tests the field, so that no other address gets through.
    is_exhaustive: bool,
}

impl Networks {
    fn of(policy: &Policy, class: usize, field: Field, is_ipv6: bool) -> Self {
        let networks = || {
            let prefixes = rules_of(policy, class).flat_map(|rule| rule.condition(field)).copied();
            prefixes.filter(|prefix| prefix.is_ipv6() == is_ipv6 && !prefix.is_single())
        };
        let widest = networks().min_by_key(|network| network.length);
        Self {
            widest,
            narrowest: networks().min_by_key(|network| std::cmp::Reverse(network.length)),
            are_several: networks().any(|network| Some(network) != widest),
            is_exhaustive: rules_of(policy, class).all(|rule| !rule.condition(field).is_empty()),
        }
    }
}

/// The [`Networks`] of inner classes, by class, `by_source` and `is_ipv6`. Many leaves may ask about one.
type Known = HashMap<(usize, bool, bool), Networks>;

pub(super) fn warning(policy: &Policy) -> Option<Diagnostic> {
    let mut known = Known::new();
    let mut merged = Folded::default();
    for (leaf, class) in policy.classes.iter().enumerate() {
        let Some(hosts) = class.per_host else { continue };
        let mut merged_network = |is_ipv6| merged_network(policy, &mut known, leaf, hosts, is_ipv6);
        let Some(network) = merged_network(true).or_else(|| merged_network(false)) else { continue };
        merged.add(policy, leaf, || {
            let (key, length, whole) = if network.is_ipv6() {
                ("ipv6_prefix", hosts.ipv6_prefix, 128)
            } else {
                ("ipv4_prefix", hosts.ipv4_prefix, 32)
            };
            let message = format!(
                "class {} takes all of {} as one host, since its `{key}` is {length}",
                quoted(&class.name),
                address(network)
            );
            Problem::new(message, format!("set `{key} = {whole}` to give each address a class of its own"))
        });
    }
    merged.finish()
}

/// A network on a leaf's path whose addresses all count as one host.
fn merged_network(
    policy: &Policy,
    known: &mut Known,
    leaf: usize,
    hosts: PerHost,
    is_ipv6: bool,
) -> Option<Prefix> {
    let field = if hosts.by_source { Field::Src } else { Field::Dst };
    let length = if is_ipv6 { hosts.ipv6_prefix } else { hosts.ipv4_prefix };
    let is_chosen = !is_ipv6 || length != DEFAULT_IPV6_PREFIX;
    let mut is_narrowed = false;
    for class in policy.path(leaf).filter(|&class| policy.classes[class].rules.is_some()) {
        let read = || Networks::of(policy, class, field, is_ipv6);
        let networks = if class == leaf {
            read()
        } else {
            *known.entry((class, hosts.by_source, is_ipv6)).or_insert_with(read)
        };
        // Once a lower class has picked its addresses, a narrow network here may be none of them.
        let suspect = if is_narrowed { networks.widest } else { networks.narrowest };
        if let Some(network) = suspect.filter(|network| network.length >= length) {
            // A list of networks, with a length that was chosen to fit them, is meant as a list of hosts.
            let is_meant = is_chosen && networks.are_several && network.length == length;
            return (!is_meant).then_some(network);
        }
        if networks.is_exhaustive && networks.widest.is_none() {
            return None;
        }
        is_narrowed |= networks.is_exhaustive;
    }
    None
}
