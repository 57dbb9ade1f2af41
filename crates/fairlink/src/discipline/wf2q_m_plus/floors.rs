//! Floors: the rates that classes get before weights and priorities are considered.
//!
//! A class with a floor has a second [`Node`], its *floor node*, in its parent's first band. The floor
//! node's weight and cap are both the floor. So it is served before any other band, but only up to that
//! rate; and if the floors add up to more than the parent has, they share it in proportion.
//!
//! A floor node has no items or children of its own. It is ready while its class is ready, unless its own
//! cap throttles it. An item that it wins is charged to it and to the class's cap, and leaves the class's
//! start tag alone.

use alloc::vec::Vec;

use super::band::Band;
use super::bands::{Bands, FLOOR_RANK};
use super::cap::{Cap, MaxItem, Tolerance, Transmission};
use super::node::Node;
use super::phase::Phases;
use super::prefetcher::Prefetcher;
use super::throttled::Throttled;
use crate::collections::table::{NONE, extend_to, extend_towards, reserve};
use crate::units::time::FixedNanos;
use crate::units::weight::FloorScale;
use crate::{Rate, Weight};

/// What a floor needs besides its node.
#[derive(Clone, Copy, Default)]
struct FloorState {
    /// The floor itself, from which the weight is worked out afresh when the link's rate changes.
    rate: Option<Rate>,
    /// Whether the class's last item was charged to its floor, as a correction of it must then be.
    charged_last: bool,
}

/// All floor nodes. Both tables are indexed by class, as far as the last class that has had a floor.
pub(super) struct Floors {
    floor_nodes: Vec<Node>,
    states: Vec<FloorState>,
    /// The floor nodes whose classes are ready, and have had their floors for now.
    throttled: Throttled,
    phases: Phases,
    /// Turns a floor into a weight.
    scale: FloorScale,
}

/// A class's floor node, if it has a floor. It borrows only the table, which leaves the other fields free.
#[inline]
fn floor_node_mut(floor_nodes: &mut [Node], class: u32) -> Option<&mut Node> {
    floor_nodes.get_mut(class as usize).filter(|floor_node| floor_node.is_in_use())
}

/// The row of a class that has no floor.
fn unused_node() -> Node {
    Node::new(NONE, Weight::ONE, Cap::new(None), Tolerance::new(1))
}

/// The data path. Wherever a method takes a `node`, it is the class's own.
impl Floors {
    pub fn new(link_rate: Rate) -> Self {
        Self {
            floor_nodes: Vec::new(),
            states: Vec::new(),
            throttled: Throttled::default(),
            phases: Phases::new(),
            scale: FloorScale::new(link_rate),
        }
    }

    /// A class's floor node, if it has a floor.
    pub fn floor_node(&self, class: u32) -> Option<&Node> {
        self.floor_nodes.get(class as usize).filter(|floor_node| floor_node.is_in_use())
    }

    /// Drops a floor's credit as its class's backlog begins, so that an empty class saves up nothing.
    #[inline]
    pub fn begin_backlog(&mut self, class: u32, now: FixedNanos, bands: &Bands) {
        if let Some(floor_node) = floor_node_mut(&mut self.floor_nodes, class) {
            floor_node.begin_backlog(now, bands[floor_node.band].ready);
        }
    }

    /// Tells a floor node the size that its class will send next.
    #[inline]
    pub fn copy_next_size(&mut self, node: &Node, class: u32, bands: &mut Bands, max_item: MaxItem) {
        if let Some(floor_node) = floor_node_mut(&mut self.floor_nodes, class) {
            floor_node.copy_next_size(node);
            bands[floor_node.band].update_finish(floor_node, class, max_item.size);
        }
    }

    /// Brings a floor node's next size and readiness up to date with its class's.
    pub fn sync(&mut self, node: &Node, class: u32, at: FixedNanos, bands: &mut Bands, max_item: MaxItem) {
        self.copy_next_size(node, class, bands, max_item);
        let Some(floor_node) = floor_node_mut(&mut self.floor_nodes, class) else { return };
        if floor_node.is_throttled() {
            self.throttled.unthrottle(floor_node);
        }
        let ready = node.ready && !self.throttled.throttle_if_over_cap(floor_node, class, at, max_item);
        let band = &mut bands[floor_node.band];
        if ready && !floor_node.ready {
            band.make_ready(floor_node, class, max_item.size);
        } else if !ready && floor_node.ready {
            band.make_unready(&mut self.floor_nodes, class);
        }
    }

    /// Makes ready the throttled floor nodes whose release times are at or before `at`.
    #[inline]
    pub fn release_due(&mut self, at: FixedNanos, bands: &mut Bands, max_item: MaxItem) {
        if !self.throttled.advance(&mut self.floor_nodes, at, max_item) {
            return;
        }
        while let Some(class) =
            self.throttled.due(&mut self.floor_nodes, max_item, &mut Prefetcher::default())
        {
            let floor_node = &mut self.floor_nodes[class as usize];
            self.throttled.unthrottle(floor_node);
            bands[floor_node.band].make_ready(floor_node, class, max_item.size);
        }
    }

    /// Picks the class that sends next from a band of floor nodes.
    #[inline]
    pub fn choose(&mut self, band: &mut Band, max_item: MaxItem) -> u32 {
        band.choose(&mut self.floor_nodes, max_item.size, &mut Prefetcher::default())
    }

    /// Records and returns whether a class that has just been chosen was chosen for its floor.
    ///
    /// It was if its floor node is ready, since the band of floor nodes is served first.
    #[inline]
    pub fn note_chosen(&mut self, class: u32) -> bool {
        let Some(floor_node) = floor_node_mut(&mut self.floor_nodes, class) else { return false };
        self.states[class as usize].charged_last = floor_node.ready;
        floor_node.ready
    }

    /// Charges an item to the floor node that won it. `node` must have been charged already.
    #[inline]
    pub fn charge_chosen(
        &mut self,
        node: &Node,
        class: u32,
        sent: Transmission,
        bands: &mut Bands,
        max_item: MaxItem,
    ) {
        let floor_node = &mut self.floor_nodes[class as usize];
        let band = &mut bands[floor_node.band];
        band.advance(sent.size);
        floor_node.copy_next_size(node);
        let lost_credit = floor_node.cap.charge(sent, floor_node.tolerance, max_item);
        self.phases.update(floor_node, class, lost_credit, sent.start, max_item);
        let ready = node.ready && !self.throttled.throttle_if_over_cap(floor_node, class, sent.end, max_item);
        band.charge(&mut self.floor_nodes, class, sent, ready, max_item.size);
    }

    /// Charges an item that was never queued to the class's floor, if that would have won it.
    /// `begins_backlog` is whether the class had nothing waiting.
    #[inline]
    pub fn charge_bypassed(
        &mut self,
        class: u32,
        sent: Transmission,
        begins_backlog: bool,
        max_item: MaxItem,
    ) {
        let Some(floor_node) = floor_node_mut(&mut self.floor_nodes, class) else { return };
        if begins_backlog {
            floor_node.begin_backlog(sent.start, 0);
        }
        let on_floor = !floor_node.cap.throttles(sent.start, floor_node.tolerance, max_item);
        if on_floor {
            let lost_credit = floor_node.cap.charge(sent, floor_node.tolerance, max_item);
            self.phases.update(floor_node, class, lost_credit, sent.start, max_item);
        }
        self.states[class as usize].charged_last = on_floor;
    }

    /// Whether the band of a class's floor node is [idle](Band::is_idle), or the class has no floor.
    #[inline]
    pub fn is_band_idle(&self, class: u32, bands: &Bands) -> bool {
        self.floor_node(class).is_none_or(|floor_node| bands[floor_node.band].is_idle())
    }
}

/// Changes. Wherever a method takes `nodes`, they are the classes' own.
impl Floors {
    /// Charges a floor `extra` units more, or refunds them, if the class's last item was charged to it.
    /// Returns whether it was.
    pub fn try_correct(
        &mut self,
        now: FixedNanos,
        class: u32,
        extra: i64,
        bands: &mut Bands,
        max_item: MaxItem,
    ) -> bool {
        let Some(floor_node) = floor_node_mut(&mut self.floor_nodes, class) else { return false };
        if !self.states[class as usize].charged_last {
            return false;
        }
        floor_node.cap.correct(now, extra);
        bands[floor_node.band].correct(&mut self.floor_nodes, class, extra, max_item.size);
        true
    }

    /// Gives a floor to a class that has none. The caller must then [`sync`](Self::sync) it.
    pub fn add(&mut self, now: FixedNanos, class: u32, floor: Rate, nodes: &mut [Node], bands: &mut Bands) {
        let Node { tolerance, band: own_band, .. } = nodes[class as usize];
        extend_to(&mut self.floor_nodes, class as usize + 1, unused_node);
        extend_to(&mut self.states, class as usize + 1, FloorState::default);
        let parent = bands[own_band].parent;
        let weight = self.scale.weight(floor);
        let band = bands.join(nodes, parent, FLOOR_RANK, weight.units());
        let mut floor_node = Node::new(band, weight, Cap::new(Some(floor)), tolerance.reset());
        floor_node.cap.drop_credit(now);
        self.floor_nodes[class as usize] = floor_node;
        self.states[class as usize] = FloorState { rate: Some(floor), charged_last: false };
    }

    /// Sets aside address space for the floor nodes of so many classes.
    pub fn reserve(&mut self, classes: usize) {
        reserve(&mut self.floor_nodes, classes);
        reserve(&mut self.states, classes);
    }

    /// Extends the tables towards `classes` rows, by a step. Returns whether they are that long.
    pub fn extend_towards(&mut self, classes: usize) -> bool {
        extend_towards(&mut self.states, classes, FloorState::default);
        extend_towards(&mut self.floor_nodes, classes, unused_node)
    }

    /// Changes the floor of a class that has one. The caller must then [`sync`](Self::sync) it.
    pub fn set_rate(
        &mut self,
        now: FixedNanos,
        class: u32,
        floor: Rate,
        bands: &mut Bands,
        max_item: MaxItem,
    ) {
        let floor_node = &mut self.floor_nodes[class as usize];
        floor_node.cap.set_rate(now, Some(floor));
        bands[floor_node.band].set_weight(floor_node, class, self.scale.weight(floor), max_item.size);
        self.states[class as usize].rate = Some(floor);
    }

    /// Takes away a class's floor, if it has one.
    pub fn remove(&mut self, class: u32, nodes: &mut [Node], bands: &mut Bands) {
        let Some(floor_node) = floor_node_mut(&mut self.floor_nodes, class) else { return };
        if floor_node.is_throttled() {
            self.throttled.unthrottle(floor_node);
        }
        let band = core::mem::replace(&mut floor_node.band, NONE);
        bands[band].withdraw(&mut self.floor_nodes, class);
        bands.leave(nodes, band, self.floor_nodes[class as usize].weight);
        self.states[class as usize].rate = None;
    }

    /// Moves a class's floor node, if it has one, to another parent. The caller must then
    /// [`sync`](Self::sync) it.
    pub fn set_parent(
        &mut self,
        class: u32,
        parent: u32,
        nodes: &mut [Node],
        bands: &mut Bands,
        max_item: MaxItem,
    ) {
        let Some(floor_node) = self.floor_node(class) else { return };
        let old_band = floor_node.band;
        let offset = bands[old_band].withdraw(&mut self.floor_nodes, class);
        let floor_node = &mut self.floor_nodes[class as usize];
        floor_node.band = bands.join(nodes, parent, FLOOR_RANK, floor_node.weight);
        bands[floor_node.band].attach(floor_node, class, offset, max_item.size);
        bands.leave(nodes, old_band, floor_node.weight);
    }

    /// Tells a class's floor node, if it has one, the class's new depth.
    pub fn set_depth(&mut self, class: u32, depth: u32) {
        if let Some(floor_node) = floor_node_mut(&mut self.floor_nodes, class) {
            floor_node.tolerance = floor_node.tolerance.at_depth(depth);
        }
    }

    /// Sorts the throttled floor nodes afresh, after their release times have changed.
    pub fn rebuild_throttled(&mut self, now: FixedNanos, max_item: MaxItem) {
        self.throttled.rebuild(now, &mut self.floor_nodes, max_item);
    }

    /// Sorts the throttled floor nodes afresh, after C or L has changed. Every floor node's weight is worked
    /// out afresh too, but only if C has changed by so much that the scale no longer suits it.
    pub fn set_link(&mut self, now: FixedNanos, link_rate: Rate, bands: &mut Bands, max_item: MaxItem) {
        self.rebuild_throttled(now, max_item);
        if self.scale.suits(link_rate) {
            return;
        }
        self.scale = FloorScale::new(link_rate);
        for (class, floor_node) in self.floor_nodes.iter_mut().enumerate() {
            if let Some(floor) = self.states[class].rate {
                let weight = self.scale.weight(floor);
                bands[floor_node.band].set_weight(floor_node, class as u32, weight, max_item.size);
            }
        }
    }
}

#[cfg(any(test, fuzzing))]
impl Floors {
    /// The table of floor nodes, with the set of those that are throttled.
    pub fn nodes_and_throttled(&self) -> (&[Node], &Throttled) {
        (&self.floor_nodes, &self.throttled)
    }
}
