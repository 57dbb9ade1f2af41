//! Allocation over a hierarchy.

use alloc::vec;
use alloc::vec::Vec;

use super::Claim;
use super::bands::{self, Ask};
use crate::units::weight::FloorScale;
use crate::{Class, ConfigError, MAX_CLASSES, MAX_DEPTH, Rate};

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
    /// The class with this number gets only its floor, if it has one: its siblings' floors and higher
    /// priorities take the rest. It is the class itself or an ancestor.
    Outranked(usize),
}

/// What a busy class gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Share {
    /// Its rate. A class that gets nothing has one of less than 10⁻¹⁷ a second.
    pub rate: Rate,
    /// Why it gets no more.
    pub limit: Limit,
}

#[derive(Clone, Debug)]
struct Node {
    parent: Option<usize>,
    settings: Class,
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
        self.add_class(parent, Class::new().weight(claim.weight).cap(claim.cap))
    }

    /// The same, for a class with any settings, such as a floor or a priority. Its own
    /// [`parent`](Class::parent) is not looked at.
    ///
    /// # Errors
    /// As for [`add`](Self::add).
    pub fn add_class(&mut self, parent: Option<usize>, settings: Class) -> Result<usize, ConfigError> {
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
        self.nodes.push(Node { parent, settings, depth, children: Vec::new() });
        Ok(class)
    }

    /// What each class gets while the leaves for which `is_busy` holds are busy, by class number.
    /// A class with no busy leaf gets `None`. O(n) expected.
    pub fn allocate(&self, capacity: Rate, is_busy: impl Fn(usize) -> bool) -> Vec<Option<Share>> {
        let asks = self.asks(capacity, is_busy);
        let mut shares: Vec<Option<Share>> = vec![None; self.nodes.len()];
        for (parent, children) in self.families() {
            let link = Share { rate: capacity, limit: Limit::Link };
            let Some(whole) = parent.map_or(Some(link), |parent| shares[parent]) else { continue };
            let (busy, asks): (Vec<usize>, Vec<Ask>) =
                children.iter().filter_map(|&class| Some((class, asks[class]?))).unzip();
            for ((class, ask), part) in
                busy.into_iter().zip(&asks).zip(bands::share(whole.rate.ticks(), &asks))
            {
                let rate = Rate::from_ticks(part.rate);
                let limit = if Some(rate) == self.nodes[class].settings.cap {
                    Limit::Cap(class)
                } else if Some(part.rate) == ask.limit {
                    Limit::Descendants
                } else if part.outranked {
                    Limit::Outranked(class)
                } else {
                    whole.limit
                };
                shares[class] = Some(Share { rate, limit });
            }
        }
        shares
    }

    /// What each busy class asks for, which is no more than its children can use.
    fn asks(&self, capacity: Rate, is_busy: impl Fn(usize) -> bool) -> Vec<Option<Ask>> {
        let (mut asks, scale) = (vec![None::<Ask>; self.nodes.len()], FloorScale::new(capacity));
        for (class, Node { settings, children, .. }) in self.nodes.iter().enumerate().rev() {
            let mut below = children.iter().filter_map(|&child| asks[child]).peekable();
            let cap = settings.cap.map(Rate::ticks);
            asks[class] = if children.is_empty() {
                is_busy(class).then(|| Ask::new(settings, cap, scale))
            } else if below.peek().is_some() {
                let usable = below.try_fold(0, |sum, ask| Some(capacity.ticks().min(sum + ask.limit?)));
                let usable = usable.filter(|&sum| sum < capacity.ticks());
                Some(Ask::new(settings, cap.into_iter().chain(usable).min(), scale))
            } else {
                None
            };
        }
        asks
    }

    /// The link and each inner class, with its children. Parents come first.
    fn families(&self) -> impl Iterator<Item = (Option<usize>, &[usize])> {
        let inner = self.nodes.iter().enumerate().filter(|(_, node)| !node.children.is_empty());
        core::iter::once((None, &self.top[..]))
            .chain(inner.map(|(class, node)| (Some(class), &node.children[..])))
    }

    /// Each class's parent, settings and depth.
    pub(crate) fn classes(&self) -> impl Iterator<Item = (Option<usize>, &Class, usize)> + Clone {
        self.nodes.iter().map(|node| (node.parent, &node.settings, node.depth))
    }

    /// Each class's guaranteed rate, and its reserved rate, in ticks.
    pub(crate) fn promised(&self, capacity: Rate) -> Vec<[u128; 2]> {
        let (mut rates, scale) = (vec![[0; 2]; self.nodes.len()], FloorScale::new(capacity));
        let all_busy = self.asks(capacity, |_| true);
        for (parent, children) in self.families() {
            let whole = parent.map_or([capacity.ticks(); 2], |parent| rates[parent]);
            // What the caps below a class leave it is all that it can take from others, but limits no promise.
            let ask = |&class: &usize| {
                let settings = &self.nodes[class].settings;
                let own = Ask::new(settings, settings.cap.map(Rate::ticks), scale);
                let usable = all_busy[class].and_then(|ask| ask.limit);
                Ask { limit: usable.map(|limit| limit.max(own.floor.map_or(0, |floor| floor.1))), ..own }
            };
            let asks: Vec<Ask> = children.iter().map(ask).collect();
            let parts = bands::guaranteed(whole[0], &asks).into_iter().zip(bands::reserved(whole[1], &asks));
            for (&class, (guaranteed, reserved)) in children.iter().zip(parts) {
                let cap = self.nodes[class].settings.cap.map_or(u128::MAX, Rate::ticks);
                rates[class] = [guaranteed.min(cap), reserved.min(cap)];
            }
        }
        rates
    }
}
