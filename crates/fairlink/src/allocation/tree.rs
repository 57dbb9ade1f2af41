//! Allocation over a hierarchy.

use alloc::vec;
use alloc::vec::Vec;

use super::{Claim, Level};
use crate::time::scale;
use crate::{ConfigError, MAX_CLASSES, MAX_DEPTH, Rate};

/// Why a class gets no more than it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Limit {
    /// The link is full, and this is the class's share of it.
    Link,
    /// The class with this number is at its cap. It is the class itself or an ancestor.
    Cap(usize),
    /// Caps further down keep its busy descendants from using more.
    Descendants,
}

/// What a busy class gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Share {
    /// Its rate.
    pub rate: Rate,
    /// Why it gets no more.
    pub limit: Limit,
}

#[derive(Clone, Debug)]
struct Node {
    parent: Option<usize>,
    claim: Claim,
    depth: usize,
    children: Vec<usize>,
}

/// Claims in a hierarchy: each class shares its rate among its children.
///
/// ```
/// use fairlink::allocation::{Claim, Limit, Tree};
/// use fairlink::{Rate, Weight};
///
/// let mut tree = Tree::new();
/// let site = tree.add(None, Claim::new(Weight::ONE, Rate::per_second(30)?))?;
/// let user = tree.add(Some(site), Claim::new(Weight::ONE, None))?;
/// let other = tree.add(None, Claim::new(Weight::ONE, None))?;
///
/// let shares = tree.allocate(Rate::per_second(100)?, |_| true);
/// assert_eq!(shares[user].unwrap().limit, Limit::Cap(site));
/// assert_eq!(shares[other].unwrap().rate, Rate::per_second(70)?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Tree {
    /// Parents come before their children.
    nodes: Vec<Node>,
    top: Vec<usize>,
}

impl Tree {
    /// A tree with no classes.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a class under `parent`, or under the link, and returns its number. They count from 0.
    ///
    /// # Errors
    /// If there is no such parent, or past [`MAX_DEPTH`] or [`MAX_CLASSES`].
    pub fn add(&mut self, parent: Option<usize>, claim: Claim) -> Result<usize, ConfigError> {
        let class = self.nodes.len();
        let (depth, siblings) = match parent.map(|parent| self.nodes.get_mut(parent)) {
            None => (1, &mut self.top),
            Some(Some(parent)) => (parent.depth + 1, &mut parent.children),
            Some(None) => return Err(ConfigError::NoSuchClass),
        };
        if depth > MAX_DEPTH {
            return Err(ConfigError::TooDeep);
        }
        if class == MAX_CLASSES {
            return Err(ConfigError::TooManyClasses);
        }
        siblings.push(class);
        self.nodes.push(Node { parent, claim, depth, children: Vec::new() });
        Ok(class)
    }

    /// What each class gets while the leaves for which `is_busy` holds are busy, by class number.
    /// A class with no busy leaf gets `None`. O(n) expected.
    pub fn allocate(&self, capacity: Rate, is_busy: impl Fn(usize) -> bool) -> Vec<Option<Share>> {
        // Upwards: a class asks for no more than its children can use.
        let mut asks: Vec<Option<Claim>> = vec![None; self.nodes.len()];
        for (class, node) in self.nodes.iter().enumerate().rev() {
            let mut below = node.children.iter().filter_map(|&child| asks[child]).peekable();
            asks[class] = if node.children.is_empty() {
                is_busy(class).then_some(node.claim)
            } else if below.peek().is_some() {
                let usable = below.try_fold(0, |sum, ask| Some(capacity.ticks().min(sum + ask.cap?.ticks())));
                let usable = usable.filter(|&sum| sum < capacity.ticks()).map(Rate::from_ticks);
                Some(Claim::new(node.claim.weight, node.claim.cap.into_iter().chain(usable).min()))
            } else {
                None
            };
        }

        // Downwards: each parent shares out what it got.
        let mut shares = vec![None; self.nodes.len()];
        self.share_out(Share { rate: capacity, limit: Limit::Link }, &self.top, &asks, &mut shares);
        for (class, node) in self.nodes.iter().enumerate().filter(|(_, node)| !node.children.is_empty()) {
            if let Some(share) = shares[class] {
                self.share_out(share, &node.children, &asks, &mut shares);
            }
        }
        shares
    }

    fn share_out(
        &self,
        whole: Share,
        classes: &[usize],
        asks: &[Option<Claim>],
        shares: &mut [Option<Share>],
    ) {
        let claims: Vec<Claim> = classes.iter().filter_map(|&class| asks[class]).collect();
        let level = Level::find(whole.rate, &claims);
        for &class in classes {
            shares[class] = asks[class].map(|ask| {
                let rate = level.rate(ask);
                let limit = if Some(rate) == self.nodes[class].claim.cap {
                    Limit::Cap(class)
                } else if Some(rate) == ask.cap {
                    Limit::Descendants
                } else {
                    whole.limit
                };
                Share { rate, limit }
            });
        }
    }

    /// Each class's parent, claim and depth.
    pub(crate) fn classes(&self) -> impl Iterator<Item = (Option<usize>, Claim, usize)> {
        self.nodes.iter().map(|node| (node.parent, node.claim, node.depth))
    }

    /// Each class's part by weight of its parent's guaranteed rate, at most its cap if `capped`.
    pub(crate) fn guaranteed(&self, capacity: Rate, capped: bool) -> Vec<Rate> {
        let mut rates = vec![capacity; self.nodes.len()];
        let families = self.nodes.iter().enumerate().map(|(class, node)| (Some(class), &node.children));
        for (parent, children) in core::iter::once((None, &self.top)).chain(families) {
            let whole = parent.map_or(capacity, |parent| rates[parent]);
            let weight = |class: usize| u128::from(self.nodes[class].claim.weight.units());
            let total = children.iter().map(|&class| weight(class)).sum();
            for &class in children {
                let part = Rate::from_ticks(scale(whole.ticks(), weight(class), total));
                rates[class] =
                    self.nodes[class].claim.cap.filter(|_| capped).map_or(part, |cap| cap.min(part));
            }
        }
        rates
    }
}
