//! Allocation over a hierarchy, in two passes.
//!
//! Going up, each class's demand is limited to what its cap and its busy descendants can use. Going down, each
//! parent's rate is shared among its busy children by [`bands::share`]. Parents are stored before their
//! children, so each pass is one walk along the list of classes.

use alloc::vec;
use alloc::vec::Vec;

use super::Claim;
use super::bands::{self, Demand};
use super::promises::{Service, Siblings};
use crate::units::weight::FloorScale;
use crate::{Class, ConfigError, Link, MAX_CLASSES, MAX_DEPTH, Rate};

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
    /// The rate that it gets. A class that gets nothing has one of less than 10⁻¹⁷ a second.
    pub rate: Rate,
    /// Why it gets no more.
    pub limit: Limit,
}

/// A class in a [`Tree`].
#[derive(Clone, Debug)]
pub(crate) struct Node {
    /// The number of its parent, or `None` if it is directly under the link.
    pub parent: Option<usize>,
    pub settings: Class,
    /// 1 for a class directly under the link.
    pub depth: usize,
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
    /// The classes by number. Parents come before their children.
    nodes: Vec<Node>,
    /// The classes directly under the link.
    top: Vec<usize>,
}

impl Tree {
    /// A tree with no classes.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a class under `parent`, or under the link, and returns its number. Classes are numbered from 0.
    ///
    /// # Errors
    /// If there is no such parent, or past [`MAX_DEPTH`] or [`MAX_CLASSES`].
    pub fn add(&mut self, parent: Option<usize>, claim: Claim) -> Result<usize, ConfigError> {
        self.add_class(parent, Class::new().weight(claim.weight).cap(claim.cap))
    }

    /// Adds a class with any settings, such as a floor or a priority, under `parent` or under the link, and
    /// returns its number. The [`parent`](Class::parent) in its settings is ignored.
    ///
    /// # Errors
    /// As for [`add`](Self::add).
    pub fn add_class(&mut self, parent: Option<usize>, settings: Class) -> Result<usize, ConfigError> {
        let class = self.nodes.len();
        let (depth, siblings) = match parent {
            None => (1, &mut self.top),
            Some(parent) => {
                let parent = self.nodes.get_mut(parent).ok_or(ConfigError::NoSuchClass)?;
                (parent.depth + 1, &mut parent.children)
            }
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
        let demands = self.demands(capacity, is_busy);
        let mut shares: Vec<Option<Share>> = vec![None; self.nodes.len()];
        for (parent, children) in self.sibling_sets() {
            let parent_share = match parent {
                None => Some(Share { rate: capacity, limit: Limit::Link }),
                Some(parent) => shares[parent],
            };
            let Some(parent_share) = parent_share else { continue };

            let mut busy_children = Vec::new();
            let mut busy_demands = Vec::new();
            for &class in children {
                if let Some(demand) = demands[class] {
                    busy_children.push(class);
                    busy_demands.push(demand);
                }
            }

            let allotments = bands::share(parent_share.rate.ticks(), &busy_demands);
            for (at, allotment) in allotments.into_iter().enumerate() {
                let class = busy_children[at];
                let rate = Rate::from_ticks(allotment.rate);
                let limit = if Some(rate) == self.nodes[class].settings.cap {
                    Limit::Cap(class)
                } else if Some(allotment.rate) == busy_demands[at].limit {
                    Limit::Descendants
                } else if allotment.outranked {
                    Limit::Outranked(class)
                } else {
                    parent_share.limit
                };
                shares[class] = Some(Share { rate, limit });
            }
        }
        shares
    }

    /// Each class's demand, which is no more than its children can use, or `None` if it has no busy leaf.
    fn demands(&self, capacity: Rate, is_busy: impl Fn(usize) -> bool) -> Vec<Option<Demand>> {
        let floor_scale = FloorScale::new(capacity);
        let mut demands: Vec<Option<Demand>> = vec![None; self.nodes.len()];
        for (class, Node { settings, children, .. }) in self.nodes.iter().enumerate().rev() {
            let mut limit = settings.cap.map(Rate::ticks);
            if children.is_empty() {
                if !is_busy(class) {
                    continue;
                }
            } else {
                if children.iter().all(|&child| demands[child].is_none()) {
                    continue;
                }
                let mut usable: u128 = 0;
                for demand in children.iter().filter_map(|&child| demands[child]) {
                    usable = usable.saturating_add(demand.limit.unwrap_or(u128::MAX));
                }
                // Children that can fill the link do not limit their parent.
                if usable < capacity.ticks() {
                    limit = Some(usable.min(limit.unwrap_or(u128::MAX)));
                }
            }
            demands[class] = Some(Demand::new(settings, limit, floor_scale));
        }
        demands
    }

    /// Each parent, with `None` for the link, and its children. A parent comes before its descendants.
    fn sibling_sets(&self) -> impl Iterator<Item = (Option<usize>, &[usize])> {
        let inner = self.nodes.iter().enumerate().filter(|(_, node)| !node.children.is_empty());
        let inner = inner.map(|(class, node)| (Some(class), &node.children[..]));
        core::iter::once((None, &self.top[..])).chain(inner)
    }

    /// The classes, by number.
    pub(crate) fn classes(&self) -> &[Node] {
        &self.nodes
    }

    /// The rates that each class is promised, by class number.
    pub(crate) fn promised(&self, link: &Link) -> Vec<Service> {
        let floor_scale = FloorScale::new(link.rate);
        let all_busy = self.demands(link.rate, |_| true);
        // Caps below a class limit what it can take from its siblings, but not the floor that it is promised.
        let demand_of = |&class: &usize| {
            let settings = &self.nodes[class].settings;
            let mut demand = Demand::new(settings, settings.cap.map(Rate::ticks), floor_scale);
            let usable = all_busy[class].and_then(|busy| busy.limit);
            demand.limit = usable.map(|usable| usable.max(demand.floor_rate()));
            (settings, demand)
        };

        let mut services = vec![Service::default(); self.nodes.len()];
        for (parent, children) in self.sibling_sets() {
            let siblings = Siblings {
                link,
                parent: parent.map_or(Service::of_link(link), |parent| services[parent]),
                depth: parent.map_or(1, |parent| self.nodes[parent].depth + 1),
                children: &children.iter().map(demand_of).collect::<Vec<_>>(),
            };
            for (&class, service) in children.iter().zip(siblings.services()) {
                services[class] = service;
            }
        }
        services
    }
}
