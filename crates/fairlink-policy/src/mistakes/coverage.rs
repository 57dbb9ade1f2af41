//! Proves that other leaves take the packets that a leaf's rules match.
//!
//! A packet reaches a leaf by a *chain*: one rule of each class on its path that has any. The packets of each
//! chain are cut into cells, one condition at a time, until a better claim covers each cell. The first cell
//! that none covers ends the proof, so a leaf without a mistake costs only a few searches.

use hashbrown::HashMap;

use super::budget::Budget;
use super::cell::Cell;
use super::claims::{Claim, Claims, Entered, LINK, Order, Rank, Search, rules_of};
use crate::Policy;
use crate::model::prefix::{Field, Prefix};
use crate::model::rule::{Rule, RuleSet};

/// An inner class with more rules than this is stood in for by its hull, or each leaf below it would have
/// as many chains.
const MAX_CHAINED_RULES: usize = 16;

const AT_LINK: Entered = Entered { scope: LINK, order: Order::Unspecified };

/// What is to be proved of a leaf's packets.
#[derive(Clone, Copy)]
pub(super) enum Goal<'a> {
    /// There are none, by its own rules and those of its ancestors up to this one.
    Empty { up_to: usize },
    /// Other leaves take them all.
    Taken,
    /// Those that match this address, in this rule of the class `owner` on its path, go to classes that
    /// name the address too and merely come earlier.
    AddressTaken { owner: usize, rule: Rule<'a>, address: Prefix },
}

/// Who takes a leaf's packets.
#[derive(Default)]
pub(super) struct Proof {
    /// `None` if there are no packets to take.
    pub first: Option<Loss>,
    pub has_other_winners: bool,
}

/// A cell that goes to another leaf.
#[derive(Clone, Copy)]
pub(super) struct Loss {
    pub cell: Cell,
    pub winner: Claim,
    pub is_by_order: bool,
}

pub(super) struct Coverage<'a> {
    policy: &'a Policy,
    claims: Claims<'a>,
    /// A class's *hull* is one rule that matches all that its rules do, and perhaps more.
    hulls: RuleSet,
    hull_of_class: HashMap<usize, u32>,
    budget: Budget,
}

/// The prefixes of a class's hull: those of the fields that all its rules test.
fn hull(policy: &Policy, class: usize) -> Vec<Prefix> {
    let rules = || rules_of(policy, class);
    let fields =
        Field::ALL.into_iter().filter(|&field| rules().all(|rule| !rule.condition(field).is_empty()));
    fields.flat_map(|field| rules().flat_map(move |rule| rule.condition(field))).copied().collect()
}

impl<'a> Coverage<'a> {
    pub fn new(policy: &'a Policy) -> Self {
        let mut hulls = RuleSet::default();
        let mut hull_of_class = HashMap::new();
        for class in (0..policy.classes.len()).filter(|&class| !policy.classes[class].is_leaf()) {
            let Some(sample) = rules_of(policy, class).nth(MAX_CHAINED_RULES) else { continue };
            if rules_of(policy, class).all(|rule| rule.order == sample.order) {
                hull_of_class.insert(class, hulls.next_index());
                hulls.push(0, sample.order, hull(policy, class));
            }
        }
        Self { policy, claims: Claims::new(policy), hulls, hull_of_class, budget: Budget::new() }
    }

    /// Allows the work for the proofs about one class's rules.
    pub fn begin(&self, class: usize) {
        let size = |rule: Rule<'_>| 1 + rule.conditions().map(<[Prefix]>::len).sum::<usize>();
        self.budget.renew(rules_of(self.policy, class).map(size).sum());
    }

    /// A leaf that matches every packet, and so leaves none unmatched.
    pub fn catch_all(&self) -> Option<usize> {
        self.budget.renew(0);
        Some(self.find_anywhere(&Cell::default(), None, &|_| true)?.rank.leaf)
    }

    /// Whether a leaf has a rule that wins back a cell which it loses by another.
    pub fn regains(&self, leaf: usize, loss: &Loss) -> bool {
        self.find_anywhere(&loss.cell, Some(loss.winner.rank), &|claim| claim.rank.leaf == leaf).is_some()
    }

    fn find_anywhere(
        &self,
        cell: &Cell,
        to_beat: Option<Rank>,
        accepts: &dyn Fn(&Claim) -> bool,
    ) -> Option<Claim> {
        self.claims.find(&Search { cell, entered: &[AT_LINK], to_beat, accepts, budget: &self.budget })
    }

    /// `None` if the goal is false, or the budget runs out.
    pub fn prove(&self, leaf: usize, goal: Goal<'_>) -> Option<Proof> {
        let has_rules = |&class: &usize| self.policy.classes[class].rules.is_some();
        let mut classes: Vec<usize> = self.policy.path(leaf).filter(has_rules).collect();
        if let Goal::Empty { up_to } = goal {
            classes.truncate(classes.iter().position(|&class| class == up_to)? + 1);
        }
        let mut attempt = Attempt {
            coverage: self,
            leaf,
            goal,
            entered: vec![AT_LINK],
            conditions: Vec::new(),
            proof: Proof::default(),
        };
        attempt.holds_for_chains(&classes, Order::Unspecified).then_some(attempt.proof)
    }
}

/// A proof in progress.
struct Attempt<'a> {
    coverage: &'a Coverage<'a>,
    leaf: usize,
    goal: Goal<'a>,
    /// The scopes of the present chain, from the link down.
    entered: Vec<Entered>,
    /// The conditions of the present chain, from the link down.
    conditions: Vec<&'a [Prefix]>,
    proof: Proof,
}

impl<'a> Attempt<'a> {
    /// Tries each way to go on with the present chain through `classes`, which are listed upwards.
    fn holds_for_chains(&mut self, classes: &[usize], order: Order) -> bool {
        let coverage = self.coverage;
        let Some((&class, below)) = classes.split_last() else {
            let cell = match self.goal {
                Goal::AddressTaken { address, .. } => Cell::default().with(address),
                _ => Cell::default(),
            };
            return self.holds_for_cell(&cell, self.conditions.len(), coverage.claims.rank(self.leaf, order));
        };
        let only_rule = match self.goal {
            Goal::AddressTaken { owner, rule, .. } if owner == class => Some(rule),
            _ => coverage.hull_of_class.get(&class).map(|&hull| coverage.hulls.get(hull)),
        };
        let mut holds_for = |rule| self.holds_for_rule(class, rule, below, order.handed_to(rule));
        match only_rule {
            Some(rule) => holds_for(rule),
            None => rules_of(coverage.policy, class).all(holds_for),
        }
    }

    fn holds_for_rule(&mut self, class: usize, rule: Rule<'a>, below: &[usize], order: Order) -> bool {
        let (scopes, conditions) = (self.entered.len(), self.conditions.len());
        if class != self.leaf {
            self.entered.push(Entered { scope: class as u32, order });
        }
        // `Rule::conditions` reads every prefix, and a parent's rule comes here once for each leaf below it.
        self.conditions.extend(rule.fields().map(|field| rule.condition(field)));
        let holds = self.coverage.budget.step() && self.holds_for_chains(below, order);
        self.entered.truncate(scopes);
        self.conditions.truncate(conditions);
        holds
    }

    /// Whether the goal holds for the cell's packets that also meet the chain's first `unmet` conditions.
    fn holds_for_cell(&mut self, cell: &Cell, unmet: usize, rank: Rank) -> bool {
        let Coverage { policy, claims, budget, .. } = self.coverage;
        // An address is named as lost only if the leaf's other conditions would let it through.
        let is_too_soon = unmet > 0 && matches!(self.goal, Goal::AddressTaken { .. });
        if !is_too_soon && let Some(winner) = self.winner(cell, rank) {
            let is_by_order = winner.rank.order < rank.order;
            let first = self.proof.first.get_or_insert(Loss { cell: *cell, winner, is_by_order });
            self.proof.has_other_winners |= first.winner.rank.leaf != winner.rank.leaf;
            return true;
        }
        if let Some(next) = unmet.checked_sub(1) {
            return cell.overlapping(self.conditions[next]).iter().all(|&prefix| {
                let part = cell.narrowed(&policy.rules, prefix);
                budget.step() && part.is_none_or(|part| self.holds_for_cell(&part, next, rank))
            });
        }
        if !matches!(self.goal, Goal::Taken) {
            return false;
        }
        // Narrower rules may cover a prefix between them, but only if both its halves have some.
        let mut splits = cell.prefixes().filter_map(Prefix::halves);
        let split = splits.find(|halves| halves.iter().all(|&half| claims.names_part_of(half)));
        split.is_some_and(|halves| {
            halves.iter().all(|&half| budget.step() && self.holds_for_cell(&cell.with(half), 0, rank))
        })
    }

    fn winner(&self, cell: &Cell, rank: Rank) -> Option<Claim> {
        let Coverage { claims, budget, .. } = self.coverage;
        let find = |entered: &[Entered], accepts: &dyn Fn(&Claim) -> bool| {
            claims.find(&Search { cell, entered, to_beat: Some(rank), accepts, budget })
        };
        match self.goal {
            Goal::Empty { .. } => None,
            Goal::Taken => find(&self.entered, &|claim| claim.rank.leaf != self.leaf),
            Goal::AddressTaken { owner, address, .. } => find(&self.entered, &|claim| {
                let is_outside = |rival| self.coverage.policy.path(rival).all(|above| above != owner);
                claim.rank.order == rank.order && claim.address_owner(address.field()).is_some_and(is_outside)
            }),
        }
    }
}
