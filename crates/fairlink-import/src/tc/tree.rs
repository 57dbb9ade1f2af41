//! An HTB's classes as a tree, and a fluid model of how HTB shares a link among them.
//!
//! A busy leaf sends at its `rate`, whatever is above it. Then each inner class, from the bottom up,
//! lends what is left of its own `rate` to the leaves anywhere below it: to the lowest `prio` first, and
//! among equals by the leaves' quanta, within every `ceil` on the way. An inner class's own `prio` and
//! `quantum` count for nothing, and a class at the top has nobody to borrow from.

use std::collections::HashMap;

use super::args::Id;
use super::class::Class;
use super::device::Attached;

pub struct Node<'a> {
    pub id: Id,
    pub class: &'a Class,
    pub parent: Option<usize>,
    pub children: Vec<usize>,
    pub quantum: f64,
    pub prio: u8,
}

/// Each node is followed by its descendants, and siblings are in the order of their ids.
pub struct Tree<'a>(pub Vec<Node<'a>>);

/// A leaf that can borrow, and how much for each byte of its quantum.
type Borrower = (usize, f64);

/// Less than this many bits a second is rounding.
const NOTHING: f64 = 1e-3;

impl<'a> Tree<'a> {
    pub fn new(htb: &'a Attached) -> Self {
        let mut children: HashMap<Option<u16>, Vec<u16>> = HashMap::new();
        htb.classes.iter().rev().for_each(|(&minor, it)| children.entry(it.parent).or_default().push(minor));
        let below =
            |minor, index| children.get(&minor).into_iter().flatten().map(move |&child| (child, index));
        let r2q = htb.qdisc.options.get("r2q").map_or(10, |&r2q| r2q.max(1));

        let (mut nodes, mut pending): (Vec<Node<'_>>, Vec<_>) =
            (Vec::new(), below(None, None::<usize>).collect());
        while let Some((minor, parent)) = pending.pop() {
            let (index, class) = (nodes.len(), &htb.classes[&minor].class);
            pending.extend(below(Some(minor), Some(index)));
            parent.into_iter().for_each(|parent| nodes[parent].children.push(index));
            let quantum = match class.quantum {
                0 => (class.rate / 8 / r2q).clamp(1000, 200_000) as f64,
                given => given.into(),
            };
            let (id, prio) = (Id { major: htb.qdisc.handle, minor }, class.prio.min(7) as u8);
            nodes.push(Node { id, class, parent, children: Vec::new(), quantum, prio });
        }
        Self(nodes)
    }

    /// Each class's rate in bits a second when these leaves are busy.
    pub fn shares(&self, is_busy: impl Fn(usize) -> bool) -> Vec<f64> {
        self.lend(&is_busy, |_, _| {}, |_, _| {})
    }

    /// For each class, the `prio` and the sum of quanta with which it asks its parent for more when all
    /// leaves are busy: those of the first leaves in line, once it has lent them what it has itself.
    pub fn claims(&self) -> Vec<(u8, f64)> {
        let mut claims: Vec<_> = self.0.iter().map(|node| (node.prio, node.quantum)).collect();
        self.lend(
            &|_| true,
            |_, _| {},
            |index, used| {
                let children = &self.0[index].children;
                let in_line = (0..8).find_map(|prio| {
                    let leaves = children.iter().flat_map(|&child| self.borrowers(child, prio, None, used));
                    Some((prio, leaves.map(|(leaf, _)| self.0[leaf].quantum).reduce(|sum, next| sum + next)?))
                });
                let first = children.iter().map(|&child| claims[child].0).min().unwrap_or(0);
                let of_first = children.iter().map(|&child| claims[child]).filter(|claim| claim.0 == first);
                claims[index] = in_line.unwrap_or((first, of_first.map(|claim| claim.1).sum()));
            },
        );
        claims
    }

    /// About how many bits a second each leaf falls short of its share when these are busy.
    ///
    /// A leaf takes its turn at the lender's whole pace. If its `ceil` is below that, the turn ends when its
    /// `cburst` is used up, and so may be far shorter than its quantum.
    pub fn lost_to_short_turns(&self, is_busy: impl Fn(usize) -> bool) -> Vec<f64> {
        let mut lost = vec![0.0; self.0.len()];
        let estimate = |borrowers: &[Borrower], used: &[f64]| {
            let pace: f64 = borrowers.iter().map(|&(leaf, level)| level * self.0[leaf].quantum).sum();
            let turn = |&(leaf, _): &Borrower| {
                let Node { class, quantum, .. } = self.0[leaf];
                // The last packet overdraws the bucket, by half its size on average.
                let bucket = (class.cburst.max(1600) + 757) as f64;
                quantum.min(bucket * pace / (pace - (class.ceil as f64 - used[leaf])).max(NOTHING))
            };
            let round: f64 = borrowers.iter().map(turn).sum();
            for borrower @ &(leaf, level) in borrowers.iter().filter(|it| turn(it) < self.0[it.0].quantum) {
                lost[leaf] += level * self.0[leaf].quantum - pace * turn(borrower) / round;
            }
        };
        self.lend(&is_busy, estimate, |_, _| {});
        lost
    }

    /// `lending` is told of each loan before it is made, and `lent` of each inner class when it has made
    /// all of its own. Both are also given what the classes below then use.
    fn lend(
        &self,
        is_busy: &dyn Fn(usize) -> bool,
        mut lending: impl FnMut(&[Borrower], &[f64]),
        mut lent: impl FnMut(usize, &[f64]),
    ) -> Vec<f64> {
        let mut used = vec![0.0; self.0.len()];
        for (index, node) in self.0.iter().enumerate().rev() {
            let own = node.class.rate.min(node.class.ceil) as f64;
            if node.children.is_empty() {
                used[index] = if is_busy(index) { own } else { 0.0 };
                continue;
            }
            used[index] = node.children.iter().map(|&child| used[child]).sum();
            for prio in 0..8 {
                let borrowers = self.borrowers(index, prio, Some(own), &used);
                lending(&borrowers, &used);
                for (leaf, level) in borrowers {
                    let path =
                        std::iter::successors(Some(leaf), |&at| self.0[at].parent.filter(|_| at != index));
                    path.for_each(|at| used[at] += level * self.0[leaf].quantum);
                }
            }
            lent(index, &used);
        }
        used
    }

    /// The busy leaves of one `prio` under a class, and what they can take until it is at `limit` or its `ceil`.
    fn borrowers(&self, index: usize, prio: u8, limit: Option<f64>, used: &[f64]) -> Vec<Borrower> {
        let node = &self.0[index];
        let mut room = limit.unwrap_or(node.class.ceil as f64) - used[index];
        if room < NOTHING || used[index] == 0.0 || node.children.is_empty() && node.prio != prio {
            return Vec::new();
        }
        if node.children.is_empty() {
            return vec![(index, room / node.quantum)];
        }
        let mut leaves: Vec<_> =
            node.children.iter().flat_map(|&child| self.borrowers(child, prio, None, used)).collect();
        leaves.sort_by(|one, other| one.1.total_cmp(&other.1));
        let mut quanta: f64 = leaves.iter().map(|&(leaf, _)| self.0[leaf].quantum).sum();
        for (leaf, level) in &mut leaves {
            *level = level.min(room / quanta);
            room -= *level * self.0[*leaf].quantum;
            quanta -= self.0[*leaf].quantum;
        }
        leaves
    }
}
