//! The tree of classes that `wf2q-m+` and `wf2q-m-fast` share: floors, priorities, bursts and live changes.
//!
//! Weights are enforced in virtual time, and caps in real time. The two disciplines differ only in how they keep those,
//! which is their [`Rules`]. To send an item, [`choose`] walks down from the link and picks one child at each level. Then
//! [`charge`] walks back up and charges the item to every class on the path.
//!
//! | Symbol | Meaning | Field |
//! |---|---|---|
//! | C, L | The link's rate, and its largest item | [`MaxItem`] has L and L/C |
//! | P | A class's cap | [`Node::cap`] |
//! | d | A class's depth, which is 1 under the link | [`Node::tolerance`] |
//! | n | The number of leaves that have items | [`ClassTree::busy_leaves`] |
//! | S | A class's start tag, in its band's virtual time | [`Node::start`] |
//! | V, W | A band's virtual time, and the weight of its members that are not idle | [`Band::order`](bands::Band::order) |
//!
//! # The states of a class
//! [`readiness`] keeps track of whether a class could send now. A leaf *has work* if it has an item, and an inner class
//! if it has a ready child.
//!
//! | State | Meaning | Recorded in |
//! |---|---|---|
//! | *Backlogged* | An item waits in it or below it, whatever the caps say | [`Node::backlogged`] |
//! | *Ready* | It has work, and its cap lets it send | [`Node::ready`] |
//! | *Throttled* | It has work, and waits for its cap | The one [`Throttled`](rules::Throttled) set |
//!
//! A class with work is either ready or throttled. An inner class whose backlogged children are all
//! throttled is backlogged, but has no work, and so is neither.
//!
//! # Plain trees
//! With [`floors`] or priorities, a parent's children form several [`bands`], each with a V of its own.
//! A *plain* tree has never had a floor, a priority or a [burst](bursts). The data path is compiled with
//! `PLAIN` true and false, so that such a tree does not pay for them.

pub(super) mod bands;
mod bursts;
mod changes;
pub(super) mod charge;
mod choose;
mod flat;
pub(super) mod floors;
#[cfg(any(test, fuzzing))]
mod invariants;
pub(super) mod node;
mod readiness;
pub(super) mod rules;
pub(super) mod weights;

use alloc::vec::Vec;

use self::bands::Bands;
use self::bursts::Bursts;
pub(crate) use self::changes::TreeAlgorithm;
use self::floors::Floors;
use self::node::Node;
use self::rules::{MaxItem, Rules, Transmission};
use super::{Algorithm, Change, ItemEvent, Pick, Queued, Run, send_picks};
use crate::units::time::FixedNanos;
use crate::{Class, Link};

pub(crate) struct ClassTree<R: Rules> {
    /// Indexed by class. The link has no node, so a walk up the tree ends when a lookup fails.
    pub(super) nodes: Vec<Node<R>>,
    pub(super) bands: Bands<R>,
    throttled: R::Throttled,
    pub(super) max_item: MaxItem,
    /// n: the number of backlogged leaves.
    pub(super) busy_leaves: u32,
    pub(super) prefetcher: R::Prefetcher,
    /// Whether no class has ever had a floor, a priority or a burst.
    pub(super) plain: bool,
    pub(super) floors: Floors<R>,
    pub(super) bursts: Bursts<R>,
}

impl<R: Rules> ClassTree<R> {
    pub fn new(link: &Link) -> Self {
        let max_item = MaxItem::of(link, 0);
        Self {
            nodes: Vec::new(),
            bands: Bands::new(max_item),
            throttled: R::Throttled::default(),
            max_item,
            busy_leaves: 0,
            prefetcher: R::Prefetcher::default(),
            plain: true,
            floors: Floors::new(link.rate),
            bursts: Bursts::new(),
        }
    }
}

impl<R: Rules> Algorithm for ClassTree<R> {
    fn add(&mut self, index: u32, class: &Class) {
        self.add_class(index, class);
    }

    fn change(&mut self, now: FixedNanos, class: u32, change: Change) {
        match change {
            Change::Weight(weight) => self.change_weight(class, weight),
            Change::Cap(rate) => self.change_cap(now, class, rate),
        }
    }

    fn remove(&mut self, class: u32) {
        self.remove_class(class);
    }

    fn set_link(&mut self, now: FixedNanos, link: &Link) {
        self.change_link(now, link);
    }

    #[inline(always)]
    fn on_enqueue(&mut self, now: FixedNanos, free: FixedNanos, item: ItemEvent) {
        self.keep_ceiling_above(item.size);
        if item.new_head {
            self.update_head(now, free, item.class, item.head);
        }
    }

    fn on_drop(&mut self, now: FixedNanos, item: ItemEvent) {
        self.update_head(now, now, item.class, item.head);
    }

    #[inline(always)]
    fn pick(&mut self, at: FixedNanos, _: &impl Queued) -> Pick {
        if self.plain { self.choose::<true>(at) } else { self.choose_in_bands(at) }
    }

    /// A queue that is not served in order can put small items before a large one that has waited. If
    /// that brought its finish tag forward, they would all be overdue, and make its siblings late.
    #[inline]
    fn assumed_head_size(&mut self, class: u32, sent: u32, head: Option<u32>) -> Option<u32> {
        // A custom queue may give out an item that it was never given.
        self.keep_ceiling_above(sent.max(head.unwrap_or(0)));
        Some(self.nodes[class as usize].head_size().saturating_sub(sent).max(head?))
    }

    #[inline(always)]
    fn on_sent(&mut self, start: FixedNanos, end: FixedNanos, item: ItemEvent) {
        let assumed_size = self.nodes[item.class as usize].head_size();
        let sent = Transmission { start, end, size: item.size, assumed_size, busy_leaves: self.busy_leaves };
        match item.head {
            Some(size) => self.nodes[item.class as usize].set_head_size(size),
            None => self.end_backlog(item.class),
        }
        self.charge_dequeued(item.class, sent, item.head.is_some());
    }

    #[inline(always)]
    fn look_ahead(&mut self, sender: u32, queued: &impl Queued) {
        R::look_ahead(self, sender, queued);
    }

    #[inline(always)]
    fn send_run(&mut self, run: &mut impl Run) -> Option<Pick> {
        if self.is_flat() { self.send_flat_run(run) } else { send_picks(self, run) }
    }
}
