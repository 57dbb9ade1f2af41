//! Keeps track of which classes are backlogged, ready and throttled. The [parent module](super) defines
//! those states.
//!
//! A change starts at one class, and climbs the tree only as far as it changes an ancestor's state.

use super::ClassTree;
use super::rules::{Backlog, Cap, Order, Rules, Throttled};
use crate::collections::table::NONE;
use crate::units::time::FixedNanos;

impl<R: Rules> ClassTree<R> {
    /// Records the size of a leaf's first item, or that it has none, after any change but sending.
    ///
    /// `free` is the earliest that the next item can start. While the leaf stays backlogged, its finish
    /// tag never comes forward.
    #[inline(never)]
    pub(super) fn update_head(&mut self, now: FixedNanos, free: FixedNanos, class: u32, head: Option<u32>) {
        self.keep_ceiling_above(head.unwrap_or(0));
        let node = &mut self.nodes[class as usize];
        match head {
            Some(size) if node.backlogged => {
                if node.head_size() < size {
                    node.set_head_size(size);
                    self.bands[node.band].order.update_finish(node, class, self.max_item.size);
                    self.floors.copy_next_size(node, class, &mut self.bands, self.max_item);
                }
                return;
            }
            Some(size) => {
                node.set_head_size(size);
                self.busy_leaves += 1;
                self.begin_backlog(class, now);
            }
            None if node.backlogged => self.end_backlog(class),
            None => return,
        }
        self.update_readiness(class, free);
    }

    /// Marks a class and its ancestors as backlogged.
    #[inline(always)]
    pub(super) fn begin_backlog(&mut self, mut class: u32, now: FixedNanos) {
        while let Some(node) = self.nodes.get_mut(class as usize)
            && !node.backlogged
        {
            node.backlogged = true;
            let backlog = Backlog::new(class, now, self.bands[node.band].order.ready());
            if self.plain {
                node.begin_backlog(backlog);
            } else {
                self.bursts.begin_backlog(node, backlog);
                self.floors.begin_backlog(backlog, &self.bands);
            }
            let band = &mut self.bands[node.band];
            band.backlogged += 1;
            class = band.parent;
        }
    }

    /// Ends the backlog of a leaf that has become empty, and of the ancestors that had no other.
    #[inline]
    pub(super) fn end_backlog(&mut self, leaf: u32) {
        self.busy_leaves -= 1;
        let node = &mut self.nodes[leaf as usize];
        node.backlogged = false;
        let band = node.band;
        self.remove_backlogged_member(band);
    }

    /// Counts one backlogged member fewer in a band, and ends the backlog of each ancestor that is left
    /// with none.
    #[inline]
    pub(super) fn remove_backlogged_member(&mut self, mut band_index: u32) {
        loop {
            let band = &mut self.bands[band_index];
            band.backlogged -= 1;
            let Some(parent) = self.nodes.get_mut(band.parent as usize) else { return };
            if self.bands.list(parent.first_band()).any(|(_, band)| band.backlogged > 0) {
                return;
            }
            parent.backlogged = false;
            band_index = parent.band;
        }
    }

    /// Works out afresh whether a class is ready or throttled at `at`, and then each ancestor that this
    /// affects. It does nothing for [`NONE`], which stands for the link.
    pub fn update_readiness(&mut self, mut class: u32, at: FixedNanos) {
        while let Some(node) = self.nodes.get(class as usize) {
            let has_work = self.bands.has_work(node);
            if node.is_throttled() {
                self.throttled.unthrottle(&mut self.nodes, class);
            }
            let node = &mut self.nodes[class as usize];
            let mut ready = has_work;
            if has_work && node.cap.applies() {
                ready = !self.throttled.throttle_if_over_cap(node, class, at, self.max_item);
            }

            // The parent is affected only if this is the band's first ready member, or was its last.
            let band = &mut self.bands[node.band];
            let mut affects_parent = false;
            if ready && !node.ready {
                band.order.make_ready(node, class, self.max_item.size);
                affects_parent = band.order.ready() == 1;
            } else if !ready && node.ready {
                band.order.make_unready(&mut self.nodes, class);
                affects_parent = band.order.ready() == 0;
            }
            let next = if affects_parent { band.parent } else { NONE };
            if !self.plain {
                self.sync_floor(class, at);
            }
            class = next;
        }
    }

    /// Makes ready a throttled class that is due, and has been taken out of the set. It has work, or it would not have been there.
    #[inline(always)]
    pub(super) fn release<const PLAIN: bool>(&mut self, class: u32, at: FixedNanos) {
        let node = &mut self.nodes[class as usize];
        let band = &mut self.bands[node.band];
        band.order.make_ready(node, class, self.max_item.size);
        if band.order.ready() == 1 {
            let parent = band.parent;
            self.update_readiness(parent, at);
        }
        if !PLAIN {
            self.sync_floor(class, at);
        }
    }

    /// Brings a class's floor node, if it has one, up to date with the class.
    #[inline]
    pub(super) fn sync_floor(&mut self, class: u32, at: FixedNanos) {
        self.floors.sync(&self.nodes[class as usize], class, at, &mut self.bands, self.max_item);
    }
}
