//! An HTB's classes as a tree, and a fluid model of how HTB shares a link among them.
//!
//! A busy leaf sends at its `rate`, whatever is above it. Then each inner class, from the bottom up,
//! lends what is left of its own `rate` to the leaves anywhere below it: to the lowest `prio` first, and
//! among equals by the leaves' quanta, within every `ceil` on the way. An inner class's own `prio` and
//! `quantum` count for nothing, and a class at the top has nobody to borrow from.

use std::collections::HashMap;

use crate::tc::attached::AttachedQdisc;
use crate::tc::class::Class;
use crate::tc::values::Id;

/// The number of HTB's priorities.
pub const PRIORITIES: u8 = 8;

/// A class, with the `quantum` and `prio` that the kernel gives it. Parent and children are indices into the tree.
pub struct Node<'a> {
    pub id: Id,
    pub class: &'a Class,
    pub parent: Option<usize>,
    pub children: Vec<usize>,
    pub quantum: f64,
    pub prio: u8,
}

impl Node<'_> {
    pub fn is_leaf(&self) -> bool {
        self.children.is_empty()
    }
}

pub struct Tree<'a> {
    /// The nodes in pre-order, with siblings in the order of their ids.
    pub nodes: Vec<Node<'a>>,
}

/// The terms on which a class competes with its siblings for what their parent lends.
#[derive(Clone, Copy)]
pub struct Demand {
    pub prio: u8,
    /// The sum of the quanta of its leaves that borrow at that priority.
    pub quanta: f64,
}

/// A leaf that can borrow.
#[derive(Clone, Copy)]
struct Borrower {
    leaf: usize,
    /// How much it can borrow for each byte of its quantum, in bits a second.
    level: f64,
}

/// A rate below this, in bits a second, is a rounding error.
const EPSILON: f64 = 1e-3;

impl<'a> Tree<'a> {
    pub fn new(htb: &'a AttachedQdisc) -> Self {
        // The children are in descending order, so that they come off the stack in ascending order.
        let mut children: HashMap<Option<u16>, Vec<u16>> = HashMap::new();
        for (&minor, node) in htb.classes.iter().rev() {
            children.entry(node.parent).or_default().push(minor);
        }
        let children_of = |minor: Option<u16>| children.get(&minor).into_iter().flatten().copied();
        let r2q = htb.qdisc.options.get("r2q").map_or(10, |&r2q| r2q.max(1));

        let mut nodes: Vec<Node<'_>> = Vec::new();
        let mut pending: Vec<(u16, Option<usize>)> = children_of(None).map(|minor| (minor, None)).collect();
        while let Some((minor, parent)) = pending.pop() {
            let index = nodes.len();
            let class = &htb.classes[&minor].class;
            pending.extend(children_of(Some(minor)).map(|child| (child, Some(index))));
            if let Some(parent) = parent {
                nodes[parent].children.push(index);
            }
            let quantum = match class.quantum {
                0 => (class.rate / 8 / r2q).clamp(1000, 200_000) as f64,
                given => given.into(),
            };
            let id = Id { major: htb.qdisc.handle, minor };
            let prio = class.prio.min(u32::from(PRIORITIES - 1)) as u8;
            nodes.push(Node { id, class, parent, children: Vec::new(), quantum, prio });
        }
        Self { nodes }
    }

    /// Each class's rate in bits a second when these leaves are busy.
    pub fn shares(&self, is_busy: impl Fn(usize) -> bool) -> Vec<f64> {
        self.lend(&is_busy, |_, _| {}, |_, _| {})
    }

    /// The demand of each class when all leaves are busy.
    ///
    /// That of an inner class comes from the leaves of the best priority that can still borrow once it has
    /// lent out its own rate. If none can, it comes from its children of the best priority.
    pub fn demands(&self) -> Vec<Demand> {
        let mut demands: Vec<_> =
            self.nodes.iter().map(|node| Demand { prio: node.prio, quanta: node.quantum }).collect();
        let after_lending = |index: usize, rates: &[f64]| {
            demands[index] = self.unmet_demand(index, rates).unwrap_or_else(|| {
                let children = self.nodes[index].children.iter().map(|&child| demands[child]);
                let prio = children.clone().map(|child| child.prio).min().unwrap_or(0);
                let quanta = children.filter(|child| child.prio == prio).map(|child| child.quanta).sum();
                Demand { prio, quanta }
            });
        };
        self.lend(&|_| true, |_, _| {}, after_lending);
        demands
    }

    /// The best priority at which leaves under an inner class could borrow more, and their quanta.
    fn unmet_demand(&self, index: usize, rates: &[f64]) -> Option<Demand> {
        for prio in 0..PRIORITIES {
            let borrowers = self.borrowers_below(index, prio, rates);
            if !borrowers.is_empty() {
                return Some(Demand { prio, quanta: self.total_quanta(&borrowers) });
            }
        }
        None
    }

    fn total_quanta(&self, borrowers: &[Borrower]) -> f64 {
        borrowers.iter().map(|borrower| self.nodes[borrower.leaf].quantum).sum()
    }

    /// What a leaf borrows, in bits a second.
    fn loan(&self, borrower: Borrower) -> f64 {
        borrower.level * self.nodes[borrower.leaf].quantum
    }

    /// Estimates by how many bits a second each leaf falls short of its share when these are busy.
    ///
    /// During its turn a leaf sends at the whole rate that is being lent. If its `ceil` is below that, the
    /// turn ends when its `cburst` is used up, and so may be far shorter than its quantum.
    pub fn lost_to_short_turns(&self, is_busy: impl Fn(usize) -> bool) -> Vec<f64> {
        let mut lost = vec![0.0; self.nodes.len()];
        let estimate = |borrowers: &[Borrower], rates: &[f64]| {
            let lent: f64 = borrowers.iter().map(|&borrower| self.loan(borrower)).sum();
            let bytes_per_turn = |leaf: usize| {
                let Node { class, quantum, .. } = self.nodes[leaf];
                // The last packet overdraws the bucket, by half of 1,514 bytes on average.
                let bucket = (class.cburst.max(1600) + 757) as f64;
                let refill = class.ceil as f64 - rates[leaf];
                quantum.min(bucket * lent / (lent - refill).max(EPSILON))
            };
            let bytes_per_round: f64 = borrowers.iter().map(|borrower| bytes_per_turn(borrower.leaf)).sum();
            for &borrower in borrowers {
                let turn = bytes_per_turn(borrower.leaf);
                if turn < self.nodes[borrower.leaf].quantum {
                    lost[borrower.leaf] += self.loan(borrower) - lent * turn / bytes_per_round;
                }
            }
        };
        self.lend(&is_busy, estimate, |_, _| {});
        lost
    }

    /// Runs the model, and returns each class's rate.
    ///
    /// `before_loans` gets the borrowers of each priority at each inner class, and `after_lending` each
    /// inner class once it has lent all that it can. Both also get the rates so far.
    fn lend(
        &self,
        is_busy: &dyn Fn(usize) -> bool,
        mut before_loans: impl FnMut(&[Borrower], &[f64]),
        mut after_lending: impl FnMut(usize, &[f64]),
    ) -> Vec<f64> {
        let mut rates = vec![0.0; self.nodes.len()];
        for (index, node) in self.nodes.iter().enumerate().rev() {
            let own = node.class.rate.min(node.class.ceil) as f64;
            if node.is_leaf() {
                rates[index] = if is_busy(index) { own } else { 0.0 };
                continue;
            }
            rates[index] = node.children.iter().map(|&child| rates[child]).sum();
            for prio in 0..PRIORITIES {
                let borrowers = self.borrowers(index, prio, own, &rates);
                before_loans(&borrowers, &rates);
                for borrower in borrowers {
                    for on_path in std::iter::successors(Some(borrower.leaf), |&node| self.nodes[node].parent)
                    {
                        rates[on_path] += self.loan(borrower);
                        if on_path == index {
                            break;
                        }
                    }
                }
            }
            after_lending(index, &rates);
        }
        rates
    }

    /// The busy leaves of one `prio` in a class's subtree, and what they can borrow until its rate is `limit`.
    fn borrowers(&self, index: usize, prio: u8, limit: f64, rates: &[f64]) -> Vec<Borrower> {
        let node = &self.nodes[index];
        let mut room = limit - rates[index];
        if room < EPSILON || rates[index] == 0.0 || node.is_leaf() && node.prio != prio {
            return Vec::new();
        }
        if node.is_leaf() {
            return vec![Borrower { leaf: index, level: room / node.quantum }];
        }
        // Water-filling: those that can take least go first, and leave the rest of their share to the others.
        let mut borrowers = self.borrowers_below(index, prio, rates);
        borrowers.sort_by(|one, other| one.level.total_cmp(&other.level));
        let mut quanta = self.total_quanta(&borrowers);
        for borrower in &mut borrowers {
            borrower.level = borrower.level.min(room / quanta);
            room -= self.loan(*borrower);
            quanta -= self.nodes[borrower.leaf].quantum;
        }
        borrowers
    }

    /// The borrowers of all a class's children, each child being limited only by its `ceil`.
    fn borrowers_below(&self, index: usize, prio: u8, rates: &[f64]) -> Vec<Borrower> {
        let mut borrowers = Vec::new();
        for &child in &self.nodes[index].children {
            borrowers.extend(self.borrowers(child, prio, self.nodes[child].class.ceil as f64, rates));
        }
        borrowers
    }
}
