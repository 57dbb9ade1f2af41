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

use super::bands::{Band, Bands, FLOOR_RANK};
use super::node::Node;
use super::rules::{Backlog, Cap, MaxItem, Order, Rules, Throttled, Tolerance, Transmission};
use crate::collections::table::{NONE, extend_to, extend_towards, reserve};
use crate::units::time::FixedNanos;
use crate::units::weight::FloorScale;
use crate::{Rate, Weight};

/// All floor nodes. The tables are indexed by class, as far as the last class that has had a floor.
pub(crate) struct Floors<R: Rules> {
    floor_nodes: Vec<Node<R>>,
    /// The floors themselves, from which the weights are worked out afresh when the link's rate changes.
    rates: Vec<Option<Rate>>,
    /// Whether the class's last item was charged to its floor, as a correction of it must then be.
    charged_last: Vec<bool>,
    /// The floor nodes whose classes are ready, and have had their floors for now.
    throttled: R::Throttled,
    /// Turns a floor into a weight.
    scale: FloorScale,
}

/// A class's floor node, if it has a floor. It borrows only the table, which leaves the other fields free.
#[inline]
fn floor_node_mut<R: Rules>(floor_nodes: &mut [Node<R>], class: u32) -> Option<&mut Node<R>> {
    floor_nodes.get_mut(class as usize).filter(|floor_node| floor_node.is_in_use())
}

/// The row of a class that has no floor.
fn unused_node<R: Rules>() -> Node<R> {
    Node::new(NONE, Weight::ONE, R::Cap::new(None), 1)
}

/// The data path. Wherever a method takes a `node`, it is the class's own.
impl<R: Rules> Floors<R> {
    pub fn new(link_rate: Rate) -> Self {
        Self {
            floor_nodes: Vec::new(),
            rates: Vec::new(),
            charged_last: Vec::new(),
            throttled: R::Throttled::default(),
            scale: FloorScale::new(link_rate),
        }
    }

    /// A class's floor node, if it has a floor.
    pub fn floor_node(&self, class: u32) -> Option<&Node<R>> {
        self.floor_nodes.get(class as usize).filter(|floor_node| floor_node.is_in_use())
    }

    /// Drops a floor's credit as its class's backlog begins, so that an empty class saves up nothing.
    #[inline]
    pub fn begin_backlog(&mut self, backlog: Backlog, bands: &Bands<R>) {
        if let Some(floor_node) = floor_node_mut(&mut self.floor_nodes, backlog.class) {
            floor_node
                .begin_backlog(Backlog { ready_siblings: bands[floor_node.band].order.ready(), ..backlog });
        }
    }

    /// Tells a floor node the size that its class will send next.
    #[inline]
    pub fn copy_next_size(&mut self, node: &Node<R>, class: u32, bands: &mut Bands<R>, max_item: MaxItem) {
        if let Some(floor_node) = floor_node_mut(&mut self.floor_nodes, class) {
            floor_node.copy_next_size(node);
            bands[floor_node.band].order.update_finish(floor_node, class, max_item.size);
        }
    }

    /// Brings a floor node's next size and readiness up to date with its class's.
    pub fn sync(
        &mut self,
        node: &Node<R>,
        class: u32,
        at: FixedNanos,
        bands: &mut Bands<R>,
        max_item: MaxItem,
    ) {
        self.copy_next_size(node, class, bands, max_item);
        let Some(floor_node) = floor_node_mut(&mut self.floor_nodes, class) else { return };
        if floor_node.is_throttled() {
            self.throttled.unthrottle(&mut self.floor_nodes, class);
        }
        let floor_node = &mut self.floor_nodes[class as usize];
        let ready = node.ready && !self.throttled.throttle_if_over_cap(floor_node, class, at, max_item);
        let band = &mut bands[floor_node.band];
        if ready && !floor_node.ready {
            band.order.make_ready(floor_node, class, max_item.size);
        } else if !ready && floor_node.ready {
            band.order.make_unready(&mut self.floor_nodes, class);
        }
    }

    /// Makes ready the throttled floor nodes that are due at `at`. `nodes` are the classes' own.
    #[inline]
    pub fn release_due(
        &mut self,
        at: FixedNanos,
        nodes: &[Node<R>],
        bands: &mut Bands<R>,
        max_item: MaxItem,
        prefetcher: &mut R::Prefetcher,
    ) {
        if !self.throttled.advance(&mut self.floor_nodes, at, max_item) {
            return;
        }
        while let Some(class) = self.throttled.take_due(&mut self.floor_nodes, max_item, prefetcher) {
            let floor_node = &mut self.floor_nodes[class as usize];
            floor_node.copy_next_size(&nodes[class as usize]);
            bands[floor_node.band].order.make_ready(floor_node, class, max_item.size);
        }
    }

    /// Picks the class that sends next from a band of floor nodes.
    #[inline]
    pub fn choose(&mut self, band: &mut Band<R>, max_item: MaxItem, prefetcher: &mut R::Prefetcher) -> u32 {
        band.order.choose(&mut self.floor_nodes, max_item.size, prefetcher)
    }

    /// Records and returns whether a class that has just been chosen was chosen for its floor.
    ///
    /// It was if its floor node is ready, since the band of floor nodes is served first.
    #[inline]
    pub fn note_chosen(&mut self, class: u32) -> bool {
        let Some(floor_node) = floor_node_mut(&mut self.floor_nodes, class) else { return false };
        self.charged_last[class as usize] = floor_node.ready;
        floor_node.ready
    }

    /// Charges an item to the floor node that won it. `node` must have been charged already.
    #[inline]
    pub fn charge_chosen(
        &mut self,
        node: &Node<R>,
        class: u32,
        sent: Transmission,
        bands: &mut Bands<R>,
        max_item: MaxItem,
    ) {
        let floor_node = &mut self.floor_nodes[class as usize];
        let band = &mut bands[floor_node.band];
        band.order.advance(sent.size);
        floor_node.copy_next_size(node);
        let lost_credit = floor_node.cap.charge(sent, floor_node.tolerance, max_item);
        self.throttled.on_charged(floor_node, class, lost_credit, sent.start, max_item);
        let ready = node.ready && !self.throttled.throttle_if_over_cap(floor_node, class, sent.end, max_item);
        let next_size = ready.then(|| node.next_size(max_item.size));
        band.order.charge(&mut self.floor_nodes, class, sent, next_size, max_item.size);
    }

    /// Charges an item that was never queued to the class's floor, if that would have won it.
    /// `backlog` is the one that it begins, if the class had nothing waiting.
    #[inline]
    pub fn charge_bypassed(
        &mut self,
        class: u32,
        sent: Transmission,
        backlog: Option<Backlog>,
        max_item: MaxItem,
    ) {
        let Some(floor_node) = floor_node_mut(&mut self.floor_nodes, class) else { return };
        if let Some(backlog) = backlog {
            floor_node.begin_backlog(backlog);
        }
        let on_floor = floor_node.release_time(max_item) <= sent.start;
        if on_floor {
            let lost_credit = floor_node.cap.charge(sent, floor_node.tolerance, max_item);
            self.throttled.on_charged(floor_node, class, lost_credit, sent.start, max_item);
        }
        self.charged_last[class as usize] = on_floor;
    }
}

/// Changes. Wherever a method takes `nodes`, they are the classes' own.
impl<R: Rules> Floors<R> {
    /// The table of floor nodes.
    pub fn nodes(&self) -> &[Node<R>] {
        &self.floor_nodes
    }

    pub fn nodes_mut(&mut self) -> &mut [Node<R>] {
        &mut self.floor_nodes
    }

    /// Whether a class has a floor, and its last item was charged to that.
    pub fn was_charged_last(&self, class: u32) -> bool {
        self.floor_node(class).is_some() && self.charged_last[class as usize]
    }

    /// The weight that a floor node with this floor has.
    pub fn weight(&self, floor: Rate) -> Weight {
        self.scale.weight(floor)
    }

    /// Gives a floor to a class that has none. The caller must then [`sync`](Self::sync) it.
    pub fn add(
        &mut self,
        now: FixedNanos,
        class: u32,
        floor: Rate,
        nodes: &mut [Node<R>],
        bands: &mut Bands<R>,
        max_item: MaxItem,
    ) {
        let Node { tolerance, band: own_band, .. } = nodes[class as usize];
        extend_to(&mut self.floor_nodes, class as usize + 1, unused_node);
        extend_to(&mut self.rates, class as usize + 1, || None);
        extend_to(&mut self.charged_last, class as usize + 1, || false);
        let band = bands.join(nodes, bands[own_band].parent, FLOOR_RANK, max_item);
        let mut cap = R::Cap::new(None);
        cap.set_rate(now, Some(floor));
        self.floor_nodes[class as usize] = Node::new(band, self.weight(floor), cap, tolerance.depth());
        self.rates[class as usize] = Some(floor);
        self.charged_last[class as usize] = false;
        bands[band].order.add(&mut self.floor_nodes, class, Default::default(), max_item.size);
    }

    /// Sets aside address space for the floor nodes of so many classes.
    pub fn reserve(&mut self, classes: usize) {
        reserve(&mut self.floor_nodes, classes);
        reserve(&mut self.rates, classes);
        reserve(&mut self.charged_last, classes);
    }

    /// Extends the tables towards `classes` rows, by a step. Returns whether they are that long.
    pub fn extend_towards(&mut self, classes: usize) -> bool {
        extend_towards(&mut self.rates, classes, || None);
        extend_towards(&mut self.charged_last, classes, || false);
        extend_towards(&mut self.floor_nodes, classes, unused_node)
    }

    /// Changes the floor of a class that has one. The caller must then [`sync`](Self::sync) it.
    pub fn set_rate(
        &mut self,
        now: FixedNanos,
        class: u32,
        floor: Rate,
        bands: &mut Bands<R>,
        max_item: MaxItem,
    ) {
        let floor_node = &mut self.floor_nodes[class as usize];
        floor_node.cap.set_rate(now, Some(floor));
        let order = &mut bands[floor_node.band].order;
        order.set_weight(&mut self.floor_nodes, class, self.scale.weight(floor), max_item.size);
        self.rates[class as usize] = Some(floor);
    }

    /// Takes away a class's floor, if it has one.
    pub fn remove(&mut self, class: u32, nodes: &mut [Node<R>], bands: &mut Bands<R>, max_item: MaxItem) {
        let Some(floor_node) = floor_node_mut(&mut self.floor_nodes, class) else { return };
        if floor_node.is_throttled() {
            self.throttled.unthrottle(&mut self.floor_nodes, class);
        }
        let floor_node = &mut self.floor_nodes[class as usize];
        let band = core::mem::replace(&mut floor_node.band, NONE);
        bands[band].order.remove(&mut self.floor_nodes, class, max_item.size);
        bands.leave(nodes, band);
        self.rates[class as usize] = None;
    }

    /// Moves a class's floor node, if it has one, to another parent. The caller must then
    /// [`sync`](Self::sync) it.
    pub fn set_parent(
        &mut self,
        class: u32,
        parent: u32,
        nodes: &mut [Node<R>],
        bands: &mut Bands<R>,
        max_item: MaxItem,
    ) {
        let Some(floor_node) = self.floor_node(class) else { return };
        let old_band = floor_node.band;
        let debt = bands[old_band].order.remove(&mut self.floor_nodes, class, max_item.size);
        let band = bands.join(nodes, parent, FLOOR_RANK, max_item);
        self.floor_nodes[class as usize].band = band;
        bands[band].order.add(&mut self.floor_nodes, class, debt, max_item.size);
        bands.leave(nodes, old_band);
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
    pub fn set_link(&mut self, now: FixedNanos, link_rate: Rate, bands: &mut Bands<R>, max_item: MaxItem) {
        self.rebuild_throttled(now, max_item);
        if self.scale.suits(link_rate) {
            return;
        }
        self.scale = FloorScale::new(link_rate);
        for (class, &rate) in self.rates.iter().enumerate() {
            if let Some(floor) = rate {
                let order = &mut bands[self.floor_nodes[class].band].order;
                order.set_weight(
                    &mut self.floor_nodes,
                    class as u32,
                    self.scale.weight(floor),
                    max_item.size,
                );
            }
        }
    }
}

#[cfg(any(test, fuzzing))]
impl<R: Rules> Floors<R> {
    /// The table of floor nodes, with the set of those that are throttled.
    pub fn nodes_and_throttled(&self) -> (&[Node<R>], &R::Throttled) {
        (&self.floor_nodes, &self.throttled)
    }
}
