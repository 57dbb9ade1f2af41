//! Finds the leaf for a packet, without trying every rule.
//!
//! The link, and each inner class that has rules, is a *scope*: it holds the rules of the nearest
//! classes below it that have any. A packet enters the link's scope, and then that of each inner
//! class that it matches. Of the leaves that it reaches, the one with the least [`Rank`] wins.
//!
//! In a large scope, each rule is put in a [`PrefixIndex`] under the prefixes of its most selective
//! condition, so a packet meets only the rules whose indexed condition it satisfies.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use hashbrown::HashMap;

use super::headers::Headers;
use super::index::PrefixIndex;
use crate::model::Policy;
use crate::model::prefix::Prefix;
use crate::model::rule::RuleSet;

/// A scope with no more entries than this tries them all, which is quicker than hashing each field.
const MAX_UNINDEXED: usize = 8;

const LINK_SCOPE: usize = 0;

/// A rule's `order`. Rules that have one come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Order {
    Given(i64),
    Unspecified,
}

/// A leaf's claim to a packet. The fields are compared in turn, and the least wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    order: Order,
    /// Twice the leaf's index. A fallback has the odd number after the last leaf in its scope, so it
    /// loses to those but beats the leaves that are declared later.
    position: usize,
    leaf: usize,
}

/// What happens to a packet that matches an [`Entry`].
#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    /// It goes on into the scope with the index `target`.
    EnterScope,
    /// The leaf `target` claims it.
    Leaf,
    /// The leaf `target`, which has no rules, claims it if the scope's other leaves do not.
    Fallback,
}

/// A rule, or a leaf without rules, in a scope. The flags spare most packets the cache miss of
/// reading the rule itself.
#[derive(Clone, Copy)]
struct Entry {
    action: Action,
    target: u32,
    /// The rule's index in the [`RuleSet`]. It means nothing for a fallback.
    rule: u32,
    /// Whether the rule has conditions that reaching this entry does not imply.
    needs_matching: bool,
    has_order: bool,
}

#[derive(Default)]
struct Scope {
    /// The entries to try for every packet.
    unindexed: Vec<Entry>,
    /// The other entries of a large scope.
    index: Option<Box<PrefixIndex<Entry>>>,
    /// The greatest index of any leaf under the scope's class.
    last_leaf: usize,
}

impl Scope {
    /// Moves the entries that have conditions into an index, if there are many entries.
    fn build_index(&mut self, rules: &RuleSet) {
        if self.unindexed.len() <= MAX_UNINDEXED {
            return;
        }
        let entries = std::mem::take(&mut self.unindexed);
        let mut uses: HashMap<Prefix, u32> = HashMap::new();
        for entry in entries.iter().filter(|entry| entry.needs_matching) {
            for &prefix in rules.get(entry.rule).conditions().flatten() {
                *uses.entry(prefix).or_default() += 1;
            }
        }

        let mut items = Vec::with_capacity(entries.len());
        for mut entry in entries {
            if !entry.needs_matching {
                self.unindexed.push(entry);
                continue;
            }
            let rule = rules.get(entry.rule);
            let most_uses = |prefixes: &&[Prefix]| prefixes.iter().map(|prefix| uses[prefix]).max();
            let most_selective = rule.conditions().min_by_key(most_uses).unwrap_or_default();
            entry.needs_matching = rule.fields().count() > 1;
            items.extend(most_selective.iter().map(|&prefix| (prefix, entry)));
        }
        drop(uses);
        self.index = Some(Box::new(PrefixIndex::new(items)));
    }

    /// Visits the entries that the packet may match.
    fn visit_candidates(&self, rules: &RuleSet, headers: &Headers, mut visit: impl FnMut(&Entry)) {
        for entry in &self.unindexed {
            visit(entry);
        }
        if let Some(index) = &self.index {
            index.visit_covering(rules, headers, visit);
        }
    }
}

/// A policy's match rules, indexed.
pub struct Classifier {
    rules: Arc<RuleSet>,
    /// The link's scope comes first, and every scope before those inside it.
    scopes: Vec<Scope>,
    /// The scopes that the present packet has still to enter, each with the order that it inherits.
    pending: BinaryHeap<Reverse<(usize, Order)>>,
    rules_tried: u64,
}

/// The scopes of a policy, with all their entries still unindexed.
fn scopes_of(policy: &Policy) -> Vec<Scope> {
    let mut last_leaf = vec![0; policy.classes.len()];
    for leaf in (0..policy.classes.len()).filter(|&class| policy.classes[class].is_leaf()) {
        for class in policy.path(leaf) {
            last_leaf[class] = leaf;
        }
    }

    let mut scopes = vec![Scope::default()];
    let mut scope_of_children = vec![LINK_SCOPE; policy.classes.len()];
    for (index, _) in policy.outline() {
        let class = &policy.classes[index];
        let scope = class.parent.map_or(LINK_SCOPE, |parent| scope_of_children[parent]);
        scope_of_children[index] = scope;
        let mut entry = Entry {
            action: Action::Leaf,
            target: index as u32,
            rule: 0,
            needs_matching: false,
            has_order: false,
        };
        let Some(rules) = class.rules.clone() else {
            if class.is_leaf() && scope != LINK_SCOPE {
                scopes[scope].unindexed.push(Entry { action: Action::Fallback, ..entry });
            }
            continue;
        };
        if !class.is_leaf() {
            scope_of_children[index] = scopes.len();
            entry.action = Action::EnterScope;
            entry.target = scopes.len() as u32;
            scopes.push(Scope { last_leaf: last_leaf[index], ..Scope::default() });
        }
        for number in rules {
            let rule = policy.rules.get(number);
            entry.rule = number;
            entry.needs_matching = rule.fields().next().is_some();
            entry.has_order = rule.order.is_some();
            scopes[scope].unindexed.push(entry);
        }
    }
    scopes
}

impl Classifier {
    /// Indexes the rules of a policy.
    pub fn new(policy: &Policy) -> Self {
        let mut scopes = scopes_of(policy);
        for scope in &mut scopes {
            scope.build_index(&policy.rules);
        }
        Self { rules: Arc::clone(&policy.rules), scopes, pending: BinaryHeap::new(), rules_tried: 0 }
    }

    /// The leaf that the packet belongs in, or `None` if it matches nothing.
    pub fn classify(&mut self, headers: &Headers) -> Option<usize> {
        let mut best: Option<Rank> = None;
        let mut last_entered = None;
        self.pending.push(Reverse((LINK_SCOPE, Order::Unspecified)));
        while let Some(Reverse((scope, inherited))) = self.pending.pop() {
            // A class with two matching rules is pending twice. The better order is popped first.
            if last_entered == Some(scope) {
                continue;
            }
            last_entered = Some(scope);

            let scope = &self.scopes[scope];
            scope.visit_candidates(&self.rules, headers, |entry| {
                self.rules_tried += 1;
                if entry.needs_matching && !self.rules.matches(self.rules.get(entry.rule), headers) {
                    return;
                }
                let own_order = if entry.has_order { self.rules.get(entry.rule).order } else { None };
                let order = own_order.map_or(inherited, Order::Given);
                let target = entry.target as usize;
                let position = match entry.action {
                    Action::EnterScope => return self.pending.push(Reverse((target, order))),
                    Action::Leaf => 2 * target,
                    Action::Fallback => 2 * scope.last_leaf + 1,
                };
                let rank = Rank { order, position, leaf: target };
                if best.is_none_or(|best| rank < best) {
                    best = Some(rank);
                }
            });
        }
        best.map(|rank| rank.leaf)
    }

    /// How many rules have been tried against packets so far: the cost of classifying.
    pub fn rules_tried(&self) -> u64 {
        self.rules_tried
    }
}
