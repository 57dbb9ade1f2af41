//! Finds the leaf for a packet, without trying every rule.
//!
//! The link, and each inner class that has rules, is a *scope*: it holds the rules of the nearest
//! classes below it that have any. A packet enters the link's scope, and then that of each inner
//! class that it matches. In a large scope every rule is filed in a hash table under the prefixes of its
//! most telling condition, and a packet's values are looked up at each length of prefix that is in use.
//! That is a few lengths, and so a few cache misses, where a trie takes one for each level.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use hashbrown::HashMap;

use super::headers::Headers;
use crate::model::Policy;
use crate::model::rule::{Field, LANES, Prefix, Rule};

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

/// All that a rule needs once it is known to match.
#[derive(Clone, Copy)]
struct Entry {
    order: Option<i64>,
    target: Target,
    /// The rule, unless being found under its prefix is all that it asks.
    rule: Option<u32>,
}

/// The entries under one prefix. Most have just one.
struct Bucket {
    first: Entry,
    others: Vec<Entry>,
}

#[derive(Default)]
struct Scope {
    rules: Vec<Rule>,
    /// The entries to try for every packet.
    unfiled: Vec<Entry>,
    /// The others, and the lengths of their prefixes in each lane. Empty in a small scope.
    filed: HashMap<Prefix, Bucket>,
    lengths: Vec<Vec<u8>>,
}

impl Scope {
    fn add(&mut self, rule: Rule, target: Target) {
        self.unfiled.push(Entry { order: rule.order, target, rule: Some(self.rules.len() as u32) });
        self.rules.push(rule);
    }

    fn file_entries(&mut self) {
        if self.rules.len() <= FEW {
            return;
        }
        let mut crowd: HashMap<Prefix, u32> = HashMap::new();
        for condition in self.rules.iter().flat_map(|rule| &rule.conditions) {
            condition.prefixes().iter().for_each(|&prefix| *crowd.entry(prefix).or_default() += 1);
        }
        self.lengths.resize(LANES, Vec::new());
        for (rule, entry) in self.rules.iter().zip(std::mem::take(&mut self.unfiled)) {
            let conditions = rule.conditions.iter().map(|condition| condition.prefixes());
            let Some(prefixes) = conditions.min_by_key(|prefixes| prefixes.iter().map(|it| crowd[it]).max())
            else {
                self.unfiled.push(entry);
                continue;
            };
            let entry = Entry { rule: entry.rule.filter(|_| rule.conditions.len() > 1), ..entry };
            for &prefix in prefixes {
                let bucket = self.filed.entry(prefix).and_modify(|bucket| bucket.others.push(entry));
                bucket.or_insert(Bucket { first: entry, others: Vec::new() });
                let lengths = &mut self.lengths[usize::from(prefix.lane)];
                lengths.extend((!lengths.contains(&prefix.length)).then_some(prefix.length));
            }
        }
    }

    fn candidates(&self, headers: &Headers, mut visit: impl FnMut(&Entry)) {
        self.unfiled.iter().for_each(&mut visit);
        if self.filed.is_empty() {
            return;
        }
        for value in Field::ALL.iter().filter_map(|field| field.of(headers)) {
            for &length in &self.lengths[usize::from(value.lane)] {
                if let Some(bucket) = self.filed.get(&value.cut_to(length)) {
                    std::iter::once(&bucket.first).chain(&bucket.others).for_each(&mut visit);
                }
            }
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
            rules.into_iter().for_each(|rule| scopes[scope].add(rule, target));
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
            let scope = &self.scopes[scope];
            scope.candidates(headers, |entry| {
                self.rules_tried += 1;
                if entry.rule.is_none_or(|rule| scope.rules[rule as usize].matches(headers)) {
                    let order = entry.order.map_or(inherited, Order::Given);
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
