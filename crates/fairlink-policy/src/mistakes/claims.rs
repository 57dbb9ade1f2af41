//! Finds a leaf that claims every packet of a cell.
//!
//! It walks the same scopes as the [`Classifier`](crate::Classifier), and ranks leaves as that does. The link
//! and each inner class with rules is a scope, which holds the rules of the nearest classes below it.

use super::budget::Budget;
use super::cell::{Cell, MAX_MASKS, cgroups_around};
use super::index::NestedIndex;
use crate::Policy;
use crate::model::prefix::{Field, Prefix};
use crate::model::rule::Rule;

/// The link's scope. Any other has the index of its class.
pub(super) const LINK: u32 = u32::MAX;

/// A rule's `order`. Rules that have one come first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Order {
    Given(i64),
    Unspecified,
}

impl Order {
    /// The order of a rule that inherits this one.
    pub fn handed_to(self, rule: Rule<'_>) -> Self {
        rule.order.map_or(self, Self::Given)
    }
}

/// Of two leaves that claim a packet, the one with the lesser rank wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    pub order: Order,
    position: u32,
    pub leaf: usize,
}

/// A scope that a cell is known to enter, and the order that it inherits there.
#[derive(Clone, Copy)]
pub(super) struct Entered {
    pub scope: u32,
    pub order: Order,
}

/// A leaf's claim to a whole cell.
#[derive(Clone, Copy)]
pub(super) struct Claim {
    pub rank: Rank,
    /// For `src` and `dst`, the lowest class that tests it, below the scope where the search began.
    address_owners: [Option<usize>; 2],
}

impl Claim {
    pub fn address_owner(&self, field: Field) -> Option<usize> {
        *self.address_owners.get(field as usize)?
    }
}

/// What to look for.
pub(super) struct Search<'a> {
    pub cell: &'a Cell,
    /// The scopes to look in, from the link down. The search goes on into others below them.
    pub entered: &'a [Entered],
    /// The claim must beat this, if it is given.
    pub to_beat: Option<Rank>,
    pub accepts: &'a dyn Fn(&Claim) -> bool,
    pub budget: &'a Budget,
}

/// A rule of a class, or a leaf without rules that takes what is left in its scope.
struct Entry {
    class: u32,
    rule: Option<u32>,
}

pub(super) struct Claims<'a> {
    policy: &'a Policy,
    /// Those of inner classes come first, and then those of leaves by their own order and their position.
    entries: Vec<Entry>,
    index: NestedIndex,
    /// For each leaf, twice its index. One without rules has the odd number after the last leaf in its scope.
    positions: Vec<u32>,
    /// The prefixes of all rules, sorted, with repeats.
    prefixes: Vec<Prefix>,
    masks: Vec<u32>,
}

/// The nearest class above this one that has rules.
pub(super) fn scope_of(policy: &Policy, class: usize) -> Option<usize> {
    policy.path(class).skip(1).find(|&above| policy.classes[above].rules.is_some())
}

pub(super) fn rules_of(policy: &Policy, class: usize) -> impl Iterator<Item = Rule<'_>> {
    policy.classes[class].rules.clone().into_iter().flatten().map(|index| policy.rules.get(index))
}

fn positions(policy: &Policy) -> Vec<u32> {
    let leaves = || (0..policy.classes.len()).filter(|&class| policy.classes[class].is_leaf());
    let mut positions = vec![0; policy.classes.len()];
    for leaf in leaves() {
        for class in policy.path(leaf) {
            positions[class] = 2 * leaf as u32;
        }
    }
    for leaf in leaves().filter(|&leaf| policy.classes[leaf].rules.is_none()) {
        if let Some(scope) = scope_of(policy, leaf) {
            positions[leaf] = positions[scope] + 1;
        }
    }
    positions
}

fn entries(policy: &Policy, positions: &[u32]) -> Vec<Entry> {
    let mut entries = Vec::with_capacity(policy.rules.next_index() as usize);
    for (index, class) in policy.classes.iter().enumerate() {
        let entry = |rule| Entry { class: index as u32, rule };
        match class.rules.clone() {
            Some(rules) => entries.extend(rules.map(Some).map(entry)),
            None if class.is_leaf() && scope_of(policy, index).is_some() => entries.push(entry(None)),
            None => {}
        }
    }
    entries.sort_unstable_by_key(|entry| {
        let class = entry.class as usize;
        let order = entry.rule.and_then(|rule| policy.rules.get(rule).order);
        (policy.classes[class].is_leaf(), order.is_none(), order, positions[class], class)
    });
    entries
}

/// Files each entry under its most selective condition. `prefixes` has those of all rules, sorted.
fn index(policy: &Policy, entries: &[Entry], prefixes: &[Prefix]) -> NestedIndex {
    let uses = |prefix: &Prefix| {
        prefixes.partition_point(|other| other <= prefix) - prefixes.partition_point(|other| other < prefix)
    };
    let mut filed = Vec::with_capacity(prefixes.len().max(entries.len()));
    for (number, entry) in (0..).zip(entries) {
        let scope = scope_of(policy, entry.class as usize).map_or(LINK, |scope| scope as u32);
        let conditions = entry.rule.into_iter().flat_map(|rule| policy.rules.get(rule).conditions());
        match conditions.min_by_key(|condition| condition.iter().map(uses).max()) {
            Some(condition) => filed.extend(condition.iter().map(|&prefix| ((scope, Some(prefix)), number))),
            None => filed.push(((scope, None), number)),
        }
    }
    NestedIndex::new(filed)
}

impl<'a> Claims<'a> {
    pub fn new(policy: &'a Policy) -> Self {
        let rules = (0..policy.rules.next_index()).map(|index| policy.rules.get(index));
        let conditions = || rules.clone().flat_map(Rule::conditions);
        let mut prefixes = Vec::with_capacity(conditions().map(<[Prefix]>::len).sum());
        prefixes.extend(conditions().flatten().copied());
        prefixes.sort_unstable();
        let marks = prefixes.iter().filter(|prefix| prefix.field() == Field::Mark);
        let mut masks: Vec<u32> = marks.map(|mark| mark.mark_mask()).collect();
        masks.dedup();
        masks.truncate(MAX_MASKS);

        let positions = positions(policy);
        let entries = entries(policy, &positions);
        let index = index(policy, &entries, &prefixes);
        Self { policy, entries, index, positions, prefixes, masks }
    }

    pub fn rank(&self, leaf: usize, order: Order) -> Rank {
        Rank { order, position: self.positions[leaf], leaf }
    }

    /// Whether any rule names this prefix, or one under it.
    pub fn names_part_of(&self, prefix: Prefix) -> bool {
        let next = self.prefixes.get(self.prefixes.partition_point(|other| *other < prefix));
        next.is_some_and(|next| prefix.covers(*next))
    }

    /// Any claim that suits the search, if one is found within its budget.
    pub fn find(&self, search: &Search<'_>) -> Option<Claim> {
        search.entered.iter().rev().find_map(|&entered| self.find_in(search, entered, [None; 2]))
    }

    fn find_in(&self, search: &Search<'_>, entered: Entered, owners: [Option<usize>; 2]) -> Option<Claim> {
        let mut keys =
            search.cell.prefixes().flat_map(|prefix| self.keys_for(prefix)).map(Some).chain([None]);
        keys.find_map(|key| {
            if !search.budget.step() {
                return None;
            }
            let mut buckets = self.index.covering((entered.scope, key));
            buckets.find_map(|bucket| self.find_among(search, entered, owners, bucket))
        })
    }

    /// A prefix, and the marks or cgroups that hold it though their bits do not begin its own.
    fn keys_for(&self, prefix: Prefix) -> impl Iterator<Item = Prefix> {
        let masks = if prefix.field() == Field::Mark { &self.masks[..] } else { &[] };
        let own = prefix.mark_mask();
        let wider = masks.iter().filter(move |&&mask| mask != own && mask & own == mask);
        let marks = wider.map(move |&mask| Prefix::mark(prefix.mark_value(), mask));
        let cgroup = Some(prefix).filter(|prefix| prefix.field() == Field::Cgroup);
        let cgroups =
            cgroup.into_iter().flat_map(|cgroup| cgroups_around(&self.policy.rules, cgroup).skip(1));
        std::iter::once(prefix).chain(marks).chain(cgroups)
    }

    fn find_among(
        &self,
        search: &Search<'_>,
        entered: Entered,
        owners: [Option<usize>; 2],
        bucket: &[u32],
    ) -> Option<Claim> {
        for &number in bucket.iter().take_while(|_| search.budget.step()) {
            let entry = &self.entries[number as usize];
            let class = entry.class as usize;
            let rule = entry.rule.map(|rule| self.policy.rules.get(rule));
            let order = rule.map_or(entered.order, |rule| entered.order.handed_to(rule));
            let rank = self.rank(class, order);
            let is_leaf = self.policy.classes[class].is_leaf();
            if is_leaf && search.to_beat.is_some_and(|to_beat| rank >= to_beat) {
                // The entries after it rank worse, unless they inherit a better order than its own.
                let is_hopeless = rule.is_none_or(|rule| rule.order.is_none()) || order < entered.order;
                if is_hopeless {
                    return None;
                }
                continue;
            }
            if rule.is_some_and(|rule| !search.cell.is_within(&self.policy.rules, rule)) {
                continue;
            }
            let owner = |field: Field| {
                let tests_it = rule.is_some_and(|rule| rule.fields().any(|tested| tested == field));
                if tests_it { Some(class) } else { owners[field as usize] }
            };
            let address_owners = [Field::Src, Field::Dst].map(owner);
            let found = if is_leaf {
                Some(Claim { rank, address_owners }).filter(search.accepts)
            } else if search.entered.iter().all(|known| known.scope != entry.class) {
                self.find_in(search, Entered { scope: entry.class, order }, address_owners)
            } else {
                None
            };
            if found.is_some() {
                return found;
            }
        }
        None
    }
}
