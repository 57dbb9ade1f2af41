//! Changes to the classes and the link while items wait.
//!
//! No change forgives a debt. A class that is ahead of its siblings or of its cap stays ahead by the same
//! amount of cost, so that changing a setting back and forth gains nothing.

use super::Wf2qMPlus;
use super::bands::rank;
use super::cap::{Cap, MaxItem, Tolerance};
use super::node::Node;
use crate::collections::prefetch::FEW_CLASSES;
use crate::collections::table::{NONE, put, reserve};
use crate::units::time::FixedNanos;
use crate::{Class, Link, Priority, Rate, Weight};

impl Wf2qMPlus {
    /// Moves a class, and all below it, to another parent. `None` is the link.
    ///
    /// Moving an inner class to another depth takes time in proportion to all classes: its descendants
    /// change depth too, and nothing here lists them.
    pub fn set_parent(&mut self, now: FixedNanos, class: u32, parent: Option<u32>) {
        let parent = parent.unwrap_or(NONE);
        let node = &self.nodes[class as usize];
        let is_inner = node.is_inner();
        let old_parent = self.bands[node.band].parent;
        let rank = self.bands[node.band].rank;
        let old_depth = self.bands.depth(&self.nodes, node.band);
        self.floors.set_parent(class, parent, &mut self.nodes, &mut self.bands, self.max_item);
        self.move_to_band(now, class, parent, rank);

        let depth = self.bands.depth(&self.nodes, self.nodes[class as usize].band);
        if is_inner && depth != old_depth {
            for any_class in 0..self.nodes.len() as u32 {
                self.update_depth(any_class);
            }
            self.throttled.rebuild(now, &mut self.nodes, self.max_item);
            self.floors.rebuild_throttled(now, self.max_item);
        } else {
            self.update_depth(class);
        }
        self.update_readiness(class, now);
        self.update_readiness(old_parent, now);
    }

    /// Moves a class to its parent's band for `priority`.
    pub fn set_priority(&mut self, now: FixedNanos, class: u32, priority: Priority) {
        let band = &self.bands[self.nodes[class as usize].band];
        if band.rank != rank(priority) {
            let parent = band.parent;
            self.plain = false;
            self.move_to_band(now, class, parent, rank(priority));
            self.update_readiness(class, now);
            self.update_readiness(parent, now);
        }
    }

    /// Gives, changes or takes away a class's floor.
    pub fn set_floor(&mut self, now: FixedNanos, class: u32, floor: Option<Rate>) {
        let Some(floor) = floor else {
            self.floors.remove(class, &mut self.nodes, &mut self.bands);
            return;
        };
        self.plain = false;
        if self.floors.floor_node(class).is_some() {
            self.floors.set_rate(now, class, floor, &mut self.bands, self.max_item);
        } else {
            self.floors.add(now, class, floor, &mut self.nodes, &mut self.bands);
        }
        self.sync_floor(class, now);
    }

    /// Gives, changes or takes away the burst allowance of a class's cap.
    pub fn set_burst(&mut self, now: FixedNanos, class: u32, burst: Option<u64>) {
        if burst.is_some() {
            self.plain = false;
        }
        self.bursts.set(class, &mut self.nodes[class as usize].cap, burst);
        self.update_readiness(class, now);
    }

    /// Charges a class and its ancestors `extra` units more, or refunds them if it is negative.
    pub fn correct(&mut self, now: FixedNanos, mut class: u32, extra: i64) {
        while let Some(node) = self.nodes.get_mut(class as usize) {
            self.bursts.update_cap(class, &mut node.cap, |cap| cap.correct(now, extra));
            let band = node.band;
            if !self.floors.try_correct(now, class, extra, &mut self.bands, self.max_item) {
                self.bands[band].correct(&mut self.nodes, class, extra, self.max_item.size);
            }
            self.update_readiness(class, now);
            class = self.bands[band].parent;
        }
    }

    /// Whether the class is ahead of its cap, its floor or its siblings, so that a new class would be
    /// better off.
    pub fn is_in_debt(&self, now: FixedNanos, class: u32) -> bool {
        let owes = |node: &Node, cap: Cap| cap.is_in_debt(now) || self.bands[node.band].is_ahead(node);
        let node = &self.nodes[class as usize];
        owes(node, self.bursts.true_cap(class, &node.cap))
            || self.floors.floor_node(class).is_some_and(|floor_node| owes(floor_node, floor_node.cap))
    }

    pub(super) fn add_class(&mut self, index: u32, class: &Class) {
        let parent = class.parent.map_or(NONE, |parent| parent.index);
        let band = self.bands.join(&mut self.nodes, parent, rank(class.priority), class.weight.units());
        let tolerance = Tolerance::new(self.bands.depth(&self.nodes, band));
        put(&mut self.nodes, index, Node::new(band, class.weight, Cap::new(class.cap), tolerance));
        if self.nodes.len() > FEW_CLASSES {
            self.prefetcher.enable();
        }
        if class.priority != Priority::NORMAL {
            self.plain = false;
        }
        // A new class has no backlog, so the time makes no difference.
        self.set_floor(0, index, class.floor);
        self.set_burst(0, index, class.burst);
    }

    /// Forgets a class that has neither items nor children.
    pub(super) fn remove_class(&mut self, class: u32) {
        self.floors.remove(class, &mut self.nodes, &mut self.bands);
        let node = &mut self.nodes[class as usize];
        self.bursts.set(class, &mut node.cap, None);
        let band = core::mem::replace(&mut node.band, NONE);
        let weight = node.weight;
        self.bands[band].withdraw(&mut self.nodes, class);
        self.bands.leave(&mut self.nodes, band, weight);
    }

    pub(super) fn change_weight(&mut self, class: u32, weight: Weight) {
        let node = &mut self.nodes[class as usize];
        self.bands[node.band].set_weight(node, class, weight, self.max_item.size);
    }

    pub(super) fn change_cap(&mut self, now: FixedNanos, class: u32, rate: Option<Rate>) {
        // Judging the class afresh, while an item is on the link, could cost it its place.
        if self.nodes[class as usize].cap.has_rate(rate) {
            return;
        }
        self.bursts.update_cap(class, &mut self.nodes[class as usize].cap, |cap| cap.set_rate(now, rate));
        self.update_readiness(class, now);
    }

    /// Takes on a new C, L or slack. Every release time depends on those, and every inner class's finish
    /// tag on L.
    pub(super) fn change_link(&mut self, now: FixedNanos, link: &Link) {
        let old_size = self.max_item.size;
        self.max_item = MaxItem::of(link);
        self.throttled.rebuild(now, &mut self.nodes, self.max_item);
        self.floors.set_link(now, link.rate, &mut self.bands, self.max_item);
        if self.max_item.size == old_size {
            return;
        }
        // There are far fewer bands than classes to look through.
        for band in 0..self.bands.len() as u32 {
            let class = self.bands[band].parent;
            if self.bands[band].members > 0 && class != NONE {
                let node = &mut self.nodes[class as usize];
                self.bands[node.band].update_finish(node, class, self.max_item.size);
                self.floors.copy_next_size(node, class, &mut self.bands, self.max_item);
            }
        }
    }

    /// Sets aside address space for so many classes.
    pub fn reserve(&mut self, classes: usize) {
        reserve(&mut self.nodes, classes);
        self.floors.reserve(classes);
        self.bursts.reserve(classes);
    }

    /// Extends towards `classes` rows, by a step, the sparse tables that these settings need. Returns
    /// whether they all are that long.
    pub fn prepare_for(&mut self, settings: &Class, classes: usize) -> bool {
        let has_floors = settings.floor.is_none() || self.floors.extend_towards(classes);
        let has_bursts = settings.burst.is_none() || self.bursts.extend_towards(classes);
        has_floors && has_bursts
    }

    /// Brings the depth in a class's tolerance up to date. That changes its release time.
    fn update_depth(&mut self, class: u32) {
        let node = &self.nodes[class as usize];
        if node.is_in_use() {
            let depth = self.bands.depth(&self.nodes, node.band);
            let node = &mut self.nodes[class as usize];
            node.tolerance = node.tolerance.at_depth(depth);
            self.floors.set_depth(class, depth);
        }
    }

    /// Moves a class to the band of `parent` that has `rank`.
    ///
    /// The class is left not ready. The caller must update its readiness, and that of its old parent.
    fn move_to_band(&mut self, now: FixedNanos, class: u32, parent: u32, rank: u8) {
        let Node { band: old_band, weight, .. } = self.nodes[class as usize];
        let offset = self.bands[old_band].withdraw(&mut self.nodes, class);

        // It joins before it leaves, so that a common ancestor's backlog is not interrupted.
        let new_band = self.bands.join(&mut self.nodes, parent, rank, weight);
        let node = &mut self.nodes[class as usize];
        node.band = new_band;
        self.bands[new_band].attach(node, class, offset, self.max_item.size);
        if node.backlogged {
            self.bands[new_band].backlogged += 1;
            self.begin_backlog(parent, now);
            self.remove_backlogged_member(old_band);
        }
        self.bands.leave(&mut self.nodes, old_band, weight);
    }
}
