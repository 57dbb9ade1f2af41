//! A tree of backlogs, in which a leaf that is over its share is found in O(depth) steps.
//!
//! # Shares
//!
//! All amounts are parts of the buffer. A rate is worth the same part of the [`PROTECTED`] half of the buffer
//! as it is of the link. That half is shared out as the link is, with backlogs in place of demands:
//!
//! - A class *counts* towards its parent's backlog with its own, but with no more than its cap is worth.
//!   So a capped class that is overloaded takes nothing from the shares of later priorities.
//! - Within a parent's share, what the children hold up to their floors is served first. The *excess* over
//!   the floors is served priority by priority, and within a priority by weight.
//!
//! Only classes with a backlog take part, and none takes more than it could use of the link. So a class's
//! share is at least what its guaranteed rate is worth, and it is safe to push out one that is over its share.
//!
//! If a parent is over its share then so is a child: in the last priority that has any excess, the one with
//! the most for its weight; or, if there is no excess, the one that holds most for its floor. Those ratios
//! depend on no other class, so they can be the keys of heaps, and a change to a class moves no key but its
//! own and its ancestors'. The search starts at the link, or at a class that is over its cap's worth.
//!
//! # Tiers
//!
//! Where shares are smaller than an item, every class with an item is over its share, and the ratios alone
//! would always pick the class with the least rate. So there is a heap for each *tier* of backlog: up to 1,
//! 2, 4 and 8 largest items, and more. Of the classes that are over their shares, the highest tier loses.

use alloc::boxed::Box;
use alloc::vec::Vec;

use super::heap::Heap;
use crate::collections::table::put;

/// The amount that stands for the whole buffer.
pub(super) const BUFFER: u64 = 1 << 36;

/// The part of the buffer that is shared out by guaranteed rates.
pub(super) const PROTECTED: u64 = BUFFER / 2;

/// The most that a leaf's backlog counts for, so that the sum over 2²⁴ classes fits an `i64`. Only a buffer
/// that was made much smaller than its contents gets there.
pub(super) const MAX_BACKLOG: u64 = 8 * BUFFER;

/// The id of the link, which is the root of the tree.
pub(super) const LINK: u32 = 0;

const PRIORITIES: usize = 8;
const TOP_TIER: u8 = 4;

/// A class's settings, with its rates given as what they are worth of the buffer.
#[derive(Clone, Copy, Default)]
pub(super) struct Claim {
    /// The id of its parent.
    pub parent: u32,
    pub weight: u64,
    pub priority: u8,
    /// 0 if it has none.
    pub floor: u64,
    /// `u64::MAX` if it has none.
    pub cap: u64,
    /// Greater for a class that has sent more of late. Of two equals, the one with the greater loses.
    pub recency: u64,
}

/// Names one of a set of [`Heaps`].
#[derive(Clone, Copy, PartialEq, Eq)]
struct Group {
    band: Band,
    tier: u8,
}

/// Which ratio a class is ranked by.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Band {
    /// It holds no more than its floor is worth: backlog / floor.
    WithinFloor,
    /// It holds more, and has this priority: excess / weight.
    Excess(u8),
    /// It holds more than its cap is worth: backlog / cap. These heaps span the whole tree.
    OverCap,
}

/// Where a class belongs in a set of [`Heaps`].
#[derive(Clone, Copy)]
struct Rank {
    group: Group,
    key: u128,
}

impl Rank {
    fn new(group: Group, ratio: f64, recency: u64) -> Self {
        // The bits of positive floats sort as the floats do.
        Self { group, key: u128::from(ratio.to_bits()) << 64 | u128::from(recency) }
    }
}

/// A heap for each group that has ever had a member. There are seldom more than a few.
#[derive(Default)]
struct Heaps(Vec<(Group, Heap)>);

impl Heaps {
    fn heap(&mut self, group: Group) -> &mut Heap {
        let known = self.0.iter().position(|(other, _)| *other == group);
        let index = known.unwrap_or_else(|| {
            self.0.push((group, Heap::default()));
            self.0.len() - 1
        });
        &mut self.0[index].1
    }

    /// Moves a class from its `old` group, if it had one, to its `new` rank, if it has one.
    #[inline]
    fn update(&mut self, id: u32, old: Option<Group>, new: Option<Rank>, positions: &mut [u32]) {
        if let Some(new) = new
            && old == Some(new.group)
        {
            self.heap(new.group).change(id, new.key, positions);
            return;
        }
        if let Some(old) = old {
            self.heap(old).remove(id, positions);
        }
        if let Some(new) = new {
            self.heap(new.group).insert(id, new.key, positions);
        }
    }

    /// The first class of each group that has any.
    fn tops(&self) -> impl Iterator<Item = (Group, u32)> {
        self.0.iter().filter_map(|(group, heap)| Some((*group, heap.top()?)))
    }
}

/// The children of one parent that have backlogs, and sums over them.
#[derive(Default)]
struct Children {
    heaps: Heaps,
    /// All that they count for.
    counted: u64,
    /// The part of that which is within their floors.
    within_floors: u64,
    floors: u128,
    /// By priority: their excess, and the weight of those that have any.
    excess: [u64; PRIORITIES],
    weights: [u64; PRIORITIES],
}

impl Children {
    fn add(&mut self, counted: u64, claim: &Claim) {
        self.counted += counted;
        self.within_floors += counted.min(claim.floor);
        self.floors += u128::from(claim.floor);
        if counted > claim.floor {
            self.excess[usize::from(claim.priority)] += counted - claim.floor;
            self.weights[usize::from(claim.priority)] += claim.weight;
        }
    }

    fn subtract(&mut self, counted: u64, claim: &Claim) {
        self.counted -= counted;
        self.within_floors -= counted.min(claim.floor);
        self.floors -= u128::from(claim.floor);
        if counted > claim.floor {
            self.excess[usize::from(claim.priority)] -= counted - claim.floor;
            self.weights[usize::from(claim.priority)] -= claim.weight;
        }
    }

    /// A child's part of its parent's share.
    fn share(&self, parents_share: f64, band: Band, claim: &Claim) -> f64 {
        let floor = claim.floor as f64;
        let spare = parents_share - self.within_floors as f64;
        if spare <= 0.0 && claim.floor > 0 {
            // The floors are oversold, and shrink in proportion.
            return floor.min(parents_share * floor / self.floors as f64);
        }
        let Band::Excess(priority) = band else { return floor };
        let priority = usize::from(priority);
        let earlier: u64 = self.excess[..priority].iter().sum();
        let left = (spare - earlier as f64).max(0.0);
        floor + left * claim.weight as f64 / self.weights[priority] as f64
    }
}

/// A class, or the link.
#[derive(Default)]
struct Node {
    /// What waits in its own queue.
    queued: u64,
    /// What it counts for in its parent's sums, and the settings with which it was added to them.
    counted: u64,
    claim: Claim,
    /// Its group among its siblings, and among the classes that are over their caps.
    group: Option<Group>,
    cap_group: Option<Group>,
    children: Option<Box<Children>>,
}

impl Node {
    fn backlog(&self) -> u64 {
        self.queued + self.children.as_ref().map_or(0, |children| children.counted)
    }
}

/// A class that could lose an item.
#[derive(Clone, Copy)]
struct Candidate {
    id: u32,
    share: f64,
    precedence: Precedence,
}

/// The greatest loses. Fields are compared in order.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Precedence {
    /// Its tier if it is over its share, or else `None`.
    tier: Option<u8>,
    backlog_per_share: f64,
    /// Decides among classes with no share at all.
    priority: u8,
    recency: u64,
}

impl Candidate {
    fn new(id: u32, group: Group, backlog: u64, share: f64, claim: &Claim) -> Self {
        let precedence = Precedence {
            tier: (backlog as f64 > share).then_some(group.tier),
            backlog_per_share: backlog as f64 / share,
            priority: claim.priority,
            recency: claim.recency,
        };
        Self { id, share, precedence }
    }

    fn replace_if_worse(self, worst: &mut Option<Self>) {
        if worst.is_none_or(|worst| self.precedence > worst.precedence) {
            *worst = Some(self);
        }
    }
}

/// The backlogs of some of the leaves, and of their ancestors. The caller gives out the ids.
#[derive(Default)]
pub(super) struct Ranking {
    nodes: Vec<Node>,
    /// By id: its position in a heap of its siblings, and in one of `over_cap`.
    positions: Vec<u32>,
    cap_positions: Vec<u32>,
    over_cap: Heaps,
    /// The sum of the leaves' backlogs, whatever their caps.
    total: u64,
}

impl Ranking {
    /// Makes `id` a node with no backlog. It is one past the last, or has no backlog already.
    pub fn reset(&mut self, id: u32) {
        put(&mut self.nodes, id, Node::default());
        put(&mut self.positions, id, 0);
        put(&mut self.cap_positions, id, 0);
    }

    pub fn total(&self) -> u64 {
        self.total
    }

    /// Sets a leaf's backlog. The leaf and its ancestors must then be [updated](Self::update), upwards.
    pub fn set_queued(&mut self, id: u32, queued: u64) {
        let node = &mut self.nodes[id as usize];
        self.total = self.total - node.queued + queued;
        node.queued = queued;
    }

    /// Ranks a class by its present backlog and these settings. `item` is the amount of a largest item; 0 puts
    /// every class in the top tier.
    #[inline]
    pub fn update(&mut self, id: u32, claim: &Claim, item: u64) {
        let node = &self.nodes[id as usize];
        let backlog = node.backlog();
        if backlog > 0 || node.counted > 0 {
            self.rerank(id, backlog, claim, item);
        }
    }

    fn rerank(&mut self, id: u32, backlog: u64, claim: &Claim, item: u64) {
        let mut tier = if item == 0 { TOP_TIER } else { 0 };
        while tier < TOP_TIER && backlog > item << tier {
            tier += 1;
        }
        let rank = |band, amount: u64, per: u64| {
            Some(Rank::new(Group { band, tier }, amount as f64 / per as f64, claim.recency))
        };
        let counted = backlog.min(claim.cap);
        let cap_rank = if backlog > claim.cap { rank(Band::OverCap, backlog, claim.cap) } else { None };
        let sibling_rank = if counted > claim.floor {
            rank(Band::Excess(claim.priority), counted - claim.floor, claim.weight)
        } else if counted > 0 {
            rank(Band::WithinFloor, counted, claim.floor)
        } else {
            None
        };

        let node = &mut self.nodes[id as usize];
        self.over_cap.update(id, node.cap_group, cap_rank, &mut self.cap_positions);
        node.cap_group = cap_rank.map(|rank| rank.group);
        let mut old_group = core::mem::replace(&mut node.group, sibling_rank.map(|rank| rank.group));
        let old_counted = core::mem::replace(&mut node.counted, counted);
        let old_claim = core::mem::replace(&mut node.claim, *claim);

        if old_counted > 0 {
            let siblings = self.nodes[old_claim.parent as usize].children.get_or_insert_default();
            siblings.subtract(old_counted, &old_claim);
            if old_claim.parent != claim.parent {
                siblings.heaps.update(id, old_group.take(), None, &mut self.positions);
            }
        }
        let siblings = self.nodes[claim.parent as usize].children.get_or_insert_default();
        if counted > 0 {
            siblings.add(counted, claim);
        }
        siblings.heaps.update(id, old_group, sibling_rank, &mut self.positions);
    }

    /// The leaf that should lose an item. It is over its part of `links_share` if the [total](Self::total) is
    /// over that.
    pub fn victim(&self, links_share: u64) -> Option<u32> {
        let mut worst = self.worst_child(LINK, links_share as f64);
        for (group, id) in self.over_cap.tops() {
            let node = &self.nodes[id as usize];
            let candidate = Candidate::new(id, group, node.backlog(), node.claim.cap as f64, &node.claim);
            candidate.replace_if_worse(&mut worst);
        }
        let mut victim = worst?;
        while let Some(child) = self.worst_child(victim.id, victim.share) {
            victim = child;
        }
        Some(victim.id)
    }

    fn worst_child(&self, parent: u32, parents_share: f64) -> Option<Candidate> {
        let children = self.nodes[parent as usize].children.as_ref()?;
        let mut worst = None;
        for (group, id) in children.heaps.tops() {
            let node = &self.nodes[id as usize];
            let share = children.share(parents_share, group.band, &node.claim);
            Candidate::new(id, group, node.counted, share, &node.claim).replace_if_worse(&mut worst);
        }
        worst
    }
}
