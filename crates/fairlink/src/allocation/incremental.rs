//! The [`Level`] of a changing set of claims.
//!
//! The capped claims are kept in an AVL tree in order of `cap/weight`, which is the order in which they
//! saturate. One descent then does what [`Algorithm::Partition`](super::Algorithm::Partition) does, with each
//! node as a pivot and the sums ready made.
//!
//! # Invariants
//! - Equal claims share one node.
//! - Each node holds the sum and the height of its subtree, and its children's heights differ by at most 1.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::collections::btree_map::Entry;
use core::cmp::Ordering;

use super::{Claim, Level, Sum};
use crate::{Rate, Weight};

/// A set of busy classes. Joining, leaving and finding the level each take O(log n) at worst.
///
/// ```
/// use fairlink::allocation::{Claim, Incremental};
/// use fairlink::{Rate, Weight};
///
/// let link = Rate::per_second(100)?;
/// let (free, capped) = (Claim::new(Weight::ONE, None), Claim::new(Weight::ONE, Rate::per_second(20)?));
/// let mut busy = Incremental::new();
/// busy.join(free);
/// busy.join(capped);
/// assert_eq!(busy.level(link).rate(free), Rate::per_second(80)?);
/// busy.leave(capped);
/// assert_eq!(busy.level(link).rate(free), link);
/// # Ok::<(), fairlink::OutOfRange>(())
/// ```
#[derive(Debug, Default)]
pub struct Incremental {
    capped: Subtree,
    /// How many claims with no cap there are of each weight.
    uncapped: BTreeMap<Weight, u64>,
    /// The total weight of all claims.
    weight: u128,
}

impl Incremental {
    /// An empty set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a class. Equal claims may join any number of times.
    pub fn join(&mut self, claim: Claim) {
        self.weight += Sum::of(claim).weight;
        match claim.cap {
            Some(_) => insert(&mut self.capped, claim),
            None => *self.uncapped.entry(claim.weight).or_default() += 1,
        }
    }

    /// Takes out one class with this claim, and returns whether there was one.
    pub fn leave(&mut self, claim: Claim) -> bool {
        let found = match claim.cap {
            Some(_) => remove(&mut self.capped, claim),
            None => self.remove_uncapped(claim.weight),
        };
        if found {
            self.weight -= Sum::of(claim).weight;
        }
        found
    }

    /// Shares `capacity` among the classes that are in the set now.
    pub fn level(&self, capacity: Rate) -> Level {
        let mut level = Level { rest: capacity.ticks(), weight: self.weight };
        let mut at = &self.capped;
        while let Some(node) = at {
            let trial = level.without(sum(&node.children[LOWER]) + node.own_sum());
            if trial.saturates(node.claim) {
                level = trial;
                at = &node.children[HIGHER];
            } else {
                at = &node.children[LOWER];
            }
        }
        level
    }

    /// Takes out one claim of this weight that has no cap, and returns whether there was one.
    fn remove_uncapped(&mut self, weight: Weight) -> bool {
        let Entry::Occupied(mut count) = self.uncapped.entry(weight) else { return false };
        if *count.get() > 1 {
            *count.get_mut() -= 1;
        } else {
            count.remove();
        }
        true
    }
}

// Indices into a node's children. `1 - side` is the other side.
const LOWER: usize = 0;
const HIGHER: usize = 1;

type Subtree = Option<Box<Node>>;

#[derive(Debug)]
struct Node {
    claim: Claim,
    /// How many classes have this claim.
    copies: u128,
    /// The sum over the whole subtree, this node included.
    sum: Sum,
    height: u8,
    children: [Subtree; 2],
}

impl Node {
    /// The sum of this node's own copies, without its children.
    fn own_sum(&self) -> Sum {
        let one = Sum::of(self.claim);
        Sum { caps: one.caps.saturating_mul(self.copies), weight: one.weight * self.copies }
    }

    /// The side on which `claim` belongs, or `None` if it is this node's.
    fn side(&self, claim: Claim) -> Option<usize> {
        match claim.saturation_order(&self.claim).then(claim.weight.cmp(&self.claim.weight)) {
            Ordering::Less => Some(LOWER),
            Ordering::Equal => None,
            Ordering::Greater => Some(HIGHER),
        }
    }

    /// Works out the node's sum and height from its children's.
    fn update_summary(&mut self) {
        let [lower, higher] = &self.children;
        self.sum = sum(lower) + self.own_sum() + sum(higher);
        self.height = 1 + height(lower).max(height(higher));
    }
}

fn sum(tree: &Subtree) -> Sum {
    tree.as_ref().map_or_else(Sum::default, |node| node.sum)
}

fn height(tree: &Subtree) -> u8 {
    tree.as_ref().map_or(0, |node| node.height)
}

/// Makes the child on `side` the root.
fn rotate(root: &mut Box<Node>, side: usize) {
    let Some(mut other) = root.children[side].take() else { return };
    root.children[side] = other.children[1 - side].take();
    root.update_summary();
    core::mem::swap(root, &mut other);
    root.children[1 - side] = Some(other);
    root.update_summary();
}

/// Restores the invariants at `root`, after one insertion or removal below it.
fn rebalance(root: &mut Box<Node>) {
    root.update_summary();
    for side in [LOWER, HIGHER] {
        if height(&root.children[side]) > height(&root.children[1 - side]) + 1 {
            if let Some(child) = &mut root.children[side]
                && height(&child.children[1 - side]) > height(&child.children[side])
            {
                rotate(child, 1 - side);
            }
            rotate(root, side);
        }
    }
}

fn insert(tree: &mut Subtree, claim: Claim) {
    let node = tree.get_or_insert_with(|| {
        Box::new(Node { claim, copies: 0, sum: Sum::default(), height: 1, children: [None, None] })
    });
    match node.side(claim) {
        Some(side) => insert(&mut node.children[side], claim),
        None => node.copies += 1,
    }
    rebalance(node);
}

/// Takes out one copy of `claim`, and returns whether there was one.
fn remove(tree: &mut Subtree, claim: Claim) -> bool {
    let Some(node) = tree else { return false };
    match node.side(claim) {
        Some(side) => {
            if !remove(&mut node.children[side], claim) {
                return false;
            }
        }
        None if node.copies > 1 => node.copies -= 1,
        None => {
            let Some(next) = take_lowest(&mut node.children[HIGHER]) else {
                *tree = node.children[LOWER].take();
                return true;
            };
            node.claim = next.claim;
            node.copies = next.copies;
        }
    }
    rebalance(node);
    true
}

/// Detaches and returns the node that saturates first.
fn take_lowest(tree: &mut Subtree) -> Subtree {
    let node = tree.as_mut()?;
    if let Some(lowest) = take_lowest(&mut node.children[LOWER]) {
        rebalance(node);
        return Some(lowest);
    }
    let higher = node.children[HIGHER].take();
    core::mem::replace(tree, higher)
}
