//! The level of a changing set of claims.
//!
//! The capped claims are kept in an AVL tree in order of saturation, each node with the sums of its
//! subtree. One descent then does what the partition algorithm does, with the sums ready made.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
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
    /// How many there are of each weight.
    uncapped: BTreeMap<Weight, u64>,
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
            None => self.uncapped.remove(&claim.weight).is_some_and(|count| {
                self.uncapped.extend((count > 1).then_some((claim.weight, count - 1)));
                true
            }),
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
            let trial = level.without(sum(&node.children[LOWER]) + node.own());
            (level, at) = if trial.saturates(node.claim) {
                (trial, &node.children[HIGHER])
            } else {
                (level, &node.children[LOWER])
            };
        }
        level
    }
}

const LOWER: usize = 0;
const HIGHER: usize = 1;

type Subtree = Option<Box<Node>>;

#[derive(Debug)]
struct Node {
    claim: Claim,
    copies: u128,
    sum: Sum,
    height: u8,
    children: [Subtree; 2],
}

impl Node {
    fn own(&self) -> Sum {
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

    fn recount(&mut self) {
        let [lower, higher] = &self.children;
        self.sum = sum(lower) + self.own() + sum(higher);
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
    root.recount();
    core::mem::swap(root, &mut other);
    root.children[1 - side] = Some(other);
    root.recount();
}

fn rebalance(root: &mut Box<Node>) {
    root.recount();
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
            (node.claim, node.copies) = (next.claim, next.copies);
        }
    }
    rebalance(node);
    true
}

fn take_lowest(tree: &mut Subtree) -> Subtree {
    let node = tree.as_mut()?;
    if let Some(lowest) = take_lowest(&mut node.children[LOWER]) {
        rebalance(node);
        return Some(lowest);
    }
    let higher = node.children[HIGHER].take();
    core::mem::replace(tree, higher)
}
