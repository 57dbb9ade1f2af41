//! How one policy differs from another, for an operator to read.

use serde::{Deserialize, Serialize};

use super::class::Class;
use super::link::LinkSettings;
use super::policy::Policy;
use super::prefix::{Field, Prefix};
use super::rule::Rule;

/// The classes that a new policy adds, changes and removes, each in the order of its file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Difference {
    /// The keys of `[link]` whose values differ.
    pub link: Vec<String>,
    /// The names of the classes that only the new policy has.
    pub added: Vec<String>,
    /// The classes that both have, with other settings.
    pub changed: Vec<ChangedClass>,
    /// The names of the classes that only the old policy has.
    pub removed: Vec<String>,
    /// Whether classes that have rules are in another order, so that a packet that matches two may change its class.
    pub reordered: bool,
}

/// A class whose settings differ.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ChangedClass {
    /// Its name.
    pub name: String,
    /// The keys whose values differ, whether they are its own or inherited.
    pub keys: Vec<String>,
}

impl Difference {
    /// Compares two policies, in time linear in their sizes. Classes are known by their names.
    pub fn between(old: &Policy, new: &Policy) -> Self {
        let mut difference = Self { link: link_keys(&old.link, &new.link), ..Self::default() };
        let mut last_with_rules = None;
        for (index, class) in new.classes.iter().enumerate() {
            let Some(namesake) = old.find(&class.name) else {
                difference.added.push(class.name.clone());
                continue;
            };
            if class.rules.is_some() {
                difference.reordered |= last_with_rules > Some(namesake);
                last_with_rules = Some(namesake);
            }
            let mut keys = class_keys((old, &old.classes[namesake]), (new, class));
            if old.label(namesake) != new.label(index) {
                keys.push("label".to_owned());
            }
            if !keys.is_empty() {
                difference.changed.push(ChangedClass { name: class.name.clone(), keys });
            }
        }
        let gone = old.classes.iter().filter(|class| new.find(&class.name).is_none());
        difference.removed = gone.map(|class| class.name.clone()).collect();
        difference
    }
}

/// The keys that are not marked as equal.
fn differing<const N: usize>(comparisons: [(&str, bool); N]) -> Vec<String> {
    comparisons.into_iter().filter(|(_, is_equal)| !is_equal).map(|(key, _)| key.to_owned()).collect()
}

fn link_keys(old: &LinkSettings, new: &LinkSettings) -> Vec<String> {
    let both_implied = old.has_implied_total_buffer && new.has_implied_total_buffer;
    differing([
        ("rate", old.rate == new.rate),
        ("max_packet", old.max_frame == new.max_frame),
        ("overhead", old.overhead == new.overhead),
        ("buffer", old.buffer == new.buffer),
        ("queue", old.flow_queues.is_some() == new.flow_queues.is_some()),
        ("total_buffer", both_implied || old.total_buffer == new.total_buffer),
        ("nat", old.nat == new.nat),
    ])
}

fn class_keys((old_policy, old): (&Policy, &Class), (new_policy, new): (&Policy, &Class)) -> Vec<String> {
    let old_parent = old.parent.map(|parent| &old_policy.classes[parent].name);
    let new_parent = new.parent.map(|parent| &new_policy.classes[parent].name);
    // The weight of a `default` that was not declared follows its siblings'.
    let both_implied = old.line.is_none() && new.line.is_none();
    let hosts = |class: &Class| class.per_host.map(|it| (it.by_source, it.ipv4_prefix, it.ipv6_prefix));
    let limits = old.per_host.zip(new.per_host).map(|(old, new)| (old.limit, new.limit));
    differing([
        ("parent", old_parent == new_parent),
        ("weight", both_implied || old.weight == new.weight),
        ("min", old.written_floor() == new.written_floor()),
        ("max", old.written_cap() == new.written_cap()),
        ("burst", old.written_burst == new.written_burst),
        ("priority", old.priority == new.priority),
        ("suspended", old.suspended == new.suspended),
        ("match", have_same_rules((old_policy, old), (new_policy, new))),
        ("per", hosts(old) == hosts(new)),
        ("max_hosts", limits.is_none_or(|(old, new)| old == new)),
        ("queue", old.flow_queues.is_some() == new.flow_queues.is_some()),
        ("codel", old.flow_queues.zip(new.flow_queues).is_none_or(|(old, new)| old == new)),
        ("buffer", old.buffer == new.buffer),
        ("max_packet", old.max_frame == new.max_frame),
        ("police", old.police == new.police),
        ("regulate", old.regulate == new.regulate),
    ])
}

fn have_same_rules((old_policy, old): (&Policy, &Class), (new_policy, new): (&Policy, &Class)) -> bool {
    let (Some(old_rules), Some(new_rules)) = (old.rules.clone(), new.rules.clone()) else {
        return old.rules.is_none() && new.rules.is_none();
    };
    old_rules.len() == new_rules.len()
        && old_rules.zip(new_rules).all(|(old, new)| {
            let old = old_policy.rules.get(old);
            let new = new_policy.rules.get(new);
            old.order == new.order
                && numbers(old).eq(numbers(new))
                && names(old_policy, old) == names(new_policy, new)
        })
}

/// A rule's conditions on values that mean the same in every policy.
fn numbers(rule: Rule<'_>) -> impl Iterator<Item = &Prefix> {
    rule.conditions().flatten().filter(|prefix| !matches!(prefix.field(), Field::InDev | Field::Cgroup))
}

/// The interfaces and cgroups that a rule names, sorted. Each policy has numbers of its own for them.
fn names<'a>(policy: &'a Policy, rule: Rule<'_>) -> Vec<(Field, &'a str)> {
    let metadata = &policy.rules.metadata;
    let mut names = Vec::new();
    for prefix in rule.conditions().flatten() {
        match prefix.field() {
            Field::InDev => names.push((Field::InDev, metadata.interfaces.name(prefix.first_number()))),
            Field::Cgroup => names.push((Field::Cgroup, metadata.cgroups.name(prefix.first_number()))),
            _ => {}
        }
    }
    names.sort_unstable();
    names
}
