//! Changes to the classes and the link while items wait.
//!
//! No change forgives a debt. A class that is ahead of its siblings or of its cap stays ahead by the same
//! amount of cost, so that changing a setting back and forth gains nothing.

use super::ClassTree;
use super::bands::{FLOOR_RANK, rank};
use super::node::Node;
use super::rules::{Cap, MaxItem, Order, Rules, Throttled, Tolerance, ceiling_for};
use crate::collections::table::{NONE, put, reserve};
use crate::units::time::FixedNanos;
use crate::{Class, Link, Priority, Rate, Weight};

/// What the scheduler can ask of a discipline that has trees, apart from the data path.
pub(crate) trait TreeAlgorithm {
    /// Moves a class, and all below it, to another parent. `None` is the link.
    ///
    /// Moving an inner class to another depth takes time in proportion to all classes: its descendants
    /// change depth too, and nothing here lists them.
    fn set_parent(&mut self, now: FixedNanos, class: u32, parent: Option<u32>);

    /// Moves a class to its parent's band for `priority`.
    fn set_priority(&mut self, now: FixedNanos, class: u32, priority: Priority);

    /// Gives, changes or takes away a class's floor.
    fn set_floor(&mut self, now: FixedNanos, class: u32, floor: Option<Rate>);

    /// Gives, changes or takes away the burst allowance of a class's cap.
    fn set_burst(&mut self, now: FixedNanos, class: u32, burst: Option<u64>);

    /// Records the size of a leaf's first item, or that it has none, after its queue has been replaced.
    fn set_head(&mut self, now: FixedNanos, class: u32, head: Option<u32>);

    /// Whether the discipline's range has room for these settings, in a new class or in place of those of `class`.
    fn has_range_for(&self, class: Option<u32>, settings: &Class) -> bool;

    /// Whether the class is ahead of its cap, its floor or its siblings, so that a new class would be
    /// better off.
    fn is_in_debt(&self, now: FixedNanos, class: u32) -> bool;

    /// The latest release time of a class and its ancestors, or zero if none of them has a cap.
    fn path_release_time(&self, class: u32) -> FixedNanos;

    /// Sets aside address space for so many classes.
    fn reserve(&mut self, classes: usize);

    /// Extends towards `classes` rows, by a step, the sparse tables that these settings need. Returns
    /// whether they all are that long.
    fn prepare_for(&mut self, settings: &Class, classes: usize) -> bool;

    /// Panics if any invariant is broken. `has_items` says whether a leaf's queue holds anything.
    #[cfg(any(test, fuzzing))]
    fn check_invariants(&self, has_items: &dyn Fn(u32) -> bool);
}

impl<R: Rules> TreeAlgorithm for ClassTree<R> {
    fn set_parent(&mut self, now: FixedNanos, class: u32, parent: Option<u32>) {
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

    fn set_priority(&mut self, now: FixedNanos, class: u32, priority: Priority) {
        let band = &self.bands[self.nodes[class as usize].band];
        if band.rank != rank(priority) {
            let parent = band.parent;
            self.plain = false;
            self.move_to_band(now, class, parent, rank(priority));
            self.update_readiness(class, now);
            self.update_readiness(parent, now);
        }
    }

    fn set_floor(&mut self, now: FixedNanos, class: u32, floor: Option<Rate>) {
        let Some(floor) = floor else {
            self.floors.remove(class, &mut self.nodes, &mut self.bands, self.max_item);
            return;
        };
        self.plain = false;
        if self.floors.floor_node(class).is_some() {
            self.floors.set_rate(now, class, floor, &mut self.bands, self.max_item);
        } else {
            self.floors.add(now, class, floor, &mut self.nodes, &mut self.bands, self.max_item);
        }
        self.sync_floor(class, now);
    }

    fn set_burst(&mut self, now: FixedNanos, class: u32, burst: Option<u64>) {
        if burst.is_some() {
            self.plain = false;
        }
        self.bursts.set(class, &mut self.nodes[class as usize].cap, burst);
        self.update_readiness(class, now);
    }

    fn set_head(&mut self, now: FixedNanos, class: u32, head: Option<u32>) {
        self.update_head(now, now, class, head);
    }

    fn has_range_for(&self, class: Option<u32>, settings: &Class) -> bool {
        let parent = settings.parent.map_or(NONE, |parent| parent.index);
        let fits = |rank: u8, weight: Weight, old: Option<&Node<R>>| {
            let Some(band) = self.bands.of_rank(&self.nodes, parent, rank) else { return true };
            let old = old.filter(|old| old.band == band);
            old.is_some_and(|old| old.weight == weight.units())
                || self.bands[band].order.has_range_for(weight, old)
        };
        let floor_node = class.and_then(|class| self.floors.floor_node(class));
        fits(rank(settings.priority), settings.weight, class.map(|class| &self.nodes[class as usize]))
            && settings.floor.is_none_or(|floor| fits(FLOOR_RANK, self.floors.weight(floor), floor_node))
    }

    fn is_in_debt(&self, now: FixedNanos, class: u32) -> bool {
        let owes =
            |node: &Node<R>, cap: R::Cap| cap.is_in_debt(now) || self.bands[node.band].order.is_ahead(node);
        let node = &self.nodes[class as usize];
        owes(node, self.bursts.true_cap(class, &node.cap))
            || self.floors.floor_node(class).is_some_and(|floor_node| owes(floor_node, floor_node.cap))
    }

    fn path_release_time(&self, mut class: u32) -> FixedNanos {
        let mut latest = 0;
        while let Some(node) = self.nodes.get(class as usize) {
            if node.cap.applies() {
                latest = latest.max(node.release_time(self.max_item));
            }
            class = self.bands[node.band].parent;
        }
        latest
    }

    fn reserve(&mut self, classes: usize) {
        reserve(&mut self.nodes, classes);
        self.floors.reserve(classes);
        self.bursts.reserve(classes);
    }

    fn prepare_for(&mut self, settings: &Class, classes: usize) -> bool {
        let has_floors = settings.floor.is_none() || self.floors.extend_towards(classes);
        let has_bursts = settings.burst.is_none() || self.bursts.extend_towards(classes);
        has_floors && has_bursts
    }

    #[cfg(any(test, fuzzing))]
    fn check_invariants(&self, has_items: &dyn Fn(u32) -> bool) {
        self.check(has_items);
    }
}

impl<R: Rules> ClassTree<R> {
    pub(super) fn add_class(&mut self, index: u32, class: &Class) {
        let parent = class.parent.map_or(NONE, |parent| parent.index);
        let band = self.bands.join(&mut self.nodes, parent, rank(class.priority), self.max_item);
        let depth = self.bands.depth(&self.nodes, band);
        put(&mut self.nodes, index, Node::new(band, class.weight, R::Cap::new(class.cap), depth));
        self.bands[band].order.add(&mut self.nodes, index, Default::default(), self.max_item.size);
        if class.priority != Priority::NORMAL {
            self.plain = false;
        }
        // A new class has no backlog, so the time makes no difference.
        self.set_floor(0, index, class.floor);
        self.set_burst(0, index, class.burst);
    }

    /// Forgets a class that has neither items nor children.
    pub(super) fn remove_class(&mut self, class: u32) {
        self.floors.remove(class, &mut self.nodes, &mut self.bands, self.max_item);
        let node = &mut self.nodes[class as usize];
        self.bursts.set(class, &mut node.cap, None);
        let band = core::mem::replace(&mut node.band, NONE);
        self.bands[band].order.remove(&mut self.nodes, class, self.max_item.size);
        self.bands.leave(&mut self.nodes, band);
    }

    pub(super) fn change_weight(&mut self, class: u32, weight: Weight) {
        let band = self.nodes[class as usize].band;
        self.bands[band].order.set_weight(&mut self.nodes, class, weight, self.max_item.size);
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
        self.max_item = MaxItem::of(link, self.max_item.ceiling);
        if self.max_item.size != old_size {
            self.follow_max_item();
        }
        self.throttled.rebuild(now, &mut self.nodes, self.max_item);
        self.floors.set_link(now, link.rate, &mut self.bands, self.max_item);
    }

    /// Makes room in the tags for an item of this size, if the rules need that.
    #[inline(always)]
    pub(super) fn keep_ceiling_above(&mut self, size: u32) {
        if R::SCALES_BY_SIZE && size > self.max_item.ceiling {
            self.max_item.ceiling = ceiling_for(size);
            self.follow_max_item();
        }
    }

    /// Brings every band up to date with a new L or ceiling.
    #[cold]
    fn follow_max_item(&mut self) {
        for index in 0..self.bands.len() as u32 {
            let band = &mut self.bands[index];
            let nodes = if band.rank == FLOOR_RANK { self.floors.nodes_mut() } else { &mut self.nodes };
            band.order.set_max_item(nodes, self.max_item);
        }
        // There are far fewer bands than classes to look through for the inner ones.
        for band in 0..self.bands.len() as u32 {
            let class = self.bands[band].parent;
            if self.bands[band].members > 0 && class != NONE {
                let node = &mut self.nodes[class as usize];
                self.bands[node.band].order.update_finish(node, class, self.max_item.size);
                self.floors.copy_next_size(node, class, &mut self.bands, self.max_item);
            }
        }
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
        let old_band = self.nodes[class as usize].band;
        let debt = self.bands[old_band].order.remove(&mut self.nodes, class, self.max_item.size);

        // It joins before it leaves, so that a common ancestor's backlog is not interrupted.
        let new_band = self.bands.join(&mut self.nodes, parent, rank, self.max_item);
        self.nodes[class as usize].band = new_band;
        self.bands[new_band].order.add(&mut self.nodes, class, debt, self.max_item.size);
        if self.nodes[class as usize].backlogged {
            self.bands[new_band].backlogged += 1;
            self.begin_backlog(parent, now);
            self.remove_backlogged_member(old_band);
        }
        self.bands.leave(&mut self.nodes, old_band);
    }
}
