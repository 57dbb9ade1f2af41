//! Finds the leaf for a packet, without trying every rule.
//!
//! The link, and each inner class that has rules, is a *scope*: it holds the rules of the nearest
//! classes below it that have any. A packet enters the link's scope, and then that of each inner
//! class that it matches. In a large scope every rule is filed in a prefix trie under its most
//! telling condition, and only the rules filed under the packet's own values are tried.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

use prefix_trie::PrefixMap;

use crate::rule::{Field, LANES, Prefix, Rule};
use crate::{Headers, Policy};

/// A scope with no more rules than this just tries them all.
const FEW: usize = 8;

/// An entry's `order`. Entries that have one come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Order {
    Given(i64),
    Unspecified,
}

#[derive(Clone, Copy)]
enum Target {
    Scope(usize),
    /// Between equal orders the lower `place` wins, and then the leaf declared first.
    Leaf {
        place: usize,
        class: usize,
    },
}

struct Entry {
    rule: Rule,
    target: Target,
}

#[derive(Default)]
struct Scope {
    entries: Vec<Entry>,
    /// The entries to try for every packet.
    unfiled: Vec<u32>,
    /// The others, by lane and prefix. Empty in a small scope.
    filed: Vec<PrefixMap<(u128, u8), Vec<u32>>>,
}

impl Scope {
    fn file_entries(&mut self) {
        if self.entries.len() <= FEW {
            self.unfiled.extend(0..self.entries.len() as u32);
            return;
        }
        let mut crowd: HashMap<Prefix, u32> = HashMap::new();
        for condition in self.entries.iter().flat_map(|entry| &entry.rule.conditions) {
            condition.prefixes().iter().for_each(|&prefix| *crowd.entry(prefix).or_default() += 1);
        }
        self.filed.resize_with(LANES, PrefixMap::new);
        for (index, entry) in (0..).zip(&self.entries) {
            let conditions = entry.rule.conditions.iter().map(|condition| condition.prefixes());
            match conditions.min_by_key(|prefixes| prefixes.iter().map(|prefix| crowd[prefix]).max()) {
                Some(prefixes) => prefixes.iter().for_each(|prefix| {
                    self.filed[usize::from(prefix.lane)]
                        .entry((prefix.bits, prefix.length))
                        .or_default()
                        .push(index);
                }),
                None => self.unfiled.push(index),
            }
        }
    }

    fn candidates(&self, headers: &Headers, mut visit: impl FnMut(&Entry)) {
        let mut visit_all =
            |indices: &[u32]| indices.iter().for_each(|&index| visit(&self.entries[index as usize]));
        visit_all(&self.unfiled);
        if self.filed.is_empty() {
            return;
        }
        for value in Field::ALL.iter().filter_map(|field| field.of(headers)) {
            let buckets = self.filed[usize::from(value.lane)].cover_values(&(value.bits, value.length));
            buckets.for_each(|indices| visit_all(indices));
        }
    }
}

/// A policy's match rules, indexed.
pub struct Classifier {
    /// The link's comes first, and every scope before those inside it.
    scopes: Vec<Scope>,
    /// The scopes that the present packet has still to enter, and the order that each hands down.
    pending: BinaryHeap<Reverse<(usize, Order)>>,
    rules_tried: u64,
}

impl Classifier {
    /// Indexes the rules of a policy.
    pub fn new(policy: &Policy) -> Self {
        let outline = policy.outline();
        let mut last_leaf = vec![0; policy.classes.len()];
        for leaf in (0..policy.classes.len()).filter(|&class| policy.classes[class].is_leaf()) {
            policy.path(leaf).for_each(|class| last_leaf[class] = leaf);
        }

        // For each class, the scope that its children's rules go in, and the class that opened it.
        let mut scope_below = vec![(0, None); policy.classes.len()];
        let mut scopes = vec![Scope::default()];
        for (index, _) in outline {
            let class = &policy.classes[index];
            let (scope, opener) = class.parent.map_or((0, None), |parent| scope_below[parent]);
            scope_below[index] = (scope, opener);
            let (rules, target) = match (&class.rules, class.is_leaf(), opener) {
                (Some(rules), true, _) => (rules.clone(), Target::Leaf { place: 2 * index, class: index }),
                (Some(rules), false, _) => {
                    scope_below[index] = (scopes.len(), Some(index));
                    scopes.push(Scope::default());
                    (rules.clone(), Target::Scope(scopes.len() - 1))
                }
                // It takes what the other leaves of that class leave over.
                (None, true, Some(opener)) => {
                    (vec![Rule::default()], Target::Leaf { place: 2 * last_leaf[opener] + 1, class: index })
                }
                (None, _, _) => continue,
            };
            scopes[scope].entries.extend(rules.into_iter().map(|rule| Entry { rule, target }));
        }
        scopes.iter_mut().for_each(Scope::file_entries);
        Self { scopes, pending: BinaryHeap::new(), rules_tried: 0 }
    }

    /// The leaf that the packet belongs in, or `None` if it matches nothing.
    pub fn classify(&mut self, headers: &Headers) -> Option<usize> {
        let (mut best, mut entered) = (None, None);
        self.pending.push(Reverse((0, Order::Unspecified)));
        while let Some(Reverse((scope, inherited))) = self.pending.pop() {
            // A class whose entries match twice is entered once, with the better order.
            if entered.replace(scope) == Some(scope) {
                continue;
            }
            self.scopes[scope].candidates(headers, |entry| {
                self.rules_tried += 1;
                if entry.rule.matches(headers) {
                    let order = entry.rule.order.map_or(inherited, Order::Given);
                    match entry.target {
                        Target::Scope(inner) => self.pending.push(Reverse((inner, order))),
                        Target::Leaf { place, class } => {
                            best = best.into_iter().chain([(order, place, class)]).min()
                        }
                    }
                }
            });
        }
        best.map(|(_, _, class)| class)
    }

    /// How many rules have been tried against packets so far: the cost of classifying.
    pub fn rules_tried(&self) -> u64 {
        self.rules_tried
    }
}
