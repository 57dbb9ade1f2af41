//! Charges an item to its leaf and to every ancestor.
//!
//! At each level the item counts against the class's cap, and against one share: that of its floor if it
//! was chosen for its floor, and otherwise that of its weight. An item that bypassed the
//! queues competed with nobody, so it moves no tag and counts only against caps and floors.

use super::ClassTree;
use super::rules::{Backlog, Cap, Order, Rules, Throttled, Transmission};
use crate::units::time::FixedNanos;

/// How an item came to be sent.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Route {
    /// [`ClassTree::choose`] picked its leaf, so every class on the path is ready and eligible.
    Chosen,
    /// It left as it arrived, so every class on the path is idle.
    Bypass,
}

impl<R: Rules> ClassTree<R> {
    /// Charges an item of the leaf that was just chosen. `has_more` is whether the leaf has another.
    #[inline(always)]
    pub(super) fn charge_dequeued(&mut self, leaf: u32, sent: Transmission, has_more: bool) {
        if self.plain {
            self.charge_path::<true>(Route::Chosen, leaf, sent, has_more);
        } else {
            self.charge_in_bands(leaf, sent.start, sent.end, sent.size, sent.assumed_size, sent.busy_leaves);
        }
    }

    /// Charges an item that was never queued.
    #[inline(always)]
    pub fn charge_bypassed(&mut self, leaf: u32, sent: Transmission) {
        if self.plain {
            self.charge_path::<true>(Route::Bypass, leaf, sent, false);
        } else {
            self.charge_path::<false>(Route::Bypass, leaf, sent, false);
        }
    }

    /// Charges a chosen item in a tree that is not plain.
    ///
    /// It is out of line so that the plain path stays small. It takes a [`Transmission`]'s fields one by
    /// one, since passing the struct would make the plain path keep it in memory too.
    #[inline(never)]
    fn charge_in_bands(
        &mut self,
        leaf: u32,
        start: FixedNanos,
        end: FixedNanos,
        size: u32,
        assumed_size: u32,
        busy_leaves: u32,
    ) {
        let sent = Transmission { start, end, size, assumed_size, busy_leaves };
        let has_more = self.nodes[leaf as usize].backlogged;
        self.charge_path::<false>(Route::Chosen, leaf, sent, has_more);
    }

    /// Walks from `leaf` up to the link, charging each class and deciding whether it stays ready.
    ///
    /// It is always inlined with a constant `route`, so each caller keeps only the branches that it needs.
    #[inline(always)]
    fn charge_path<const PLAIN: bool>(
        &mut self,
        route: Route,
        leaf: u32,
        sent: Transmission,
        has_more: bool,
    ) {
        let mut class = leaf;
        let mut has_work = has_more;
        while let Some(node) = self.nodes.get_mut(class as usize) {
            if !PLAIN && route == Route::Chosen {
                // An inner class may have work in other bands than the one that was just charged.
                has_work = self.bands.has_work(node);
            }
            let on_floor = !PLAIN && route == Route::Chosen && self.floors.note_chosen(class);
            let band = &mut self.bands[node.band];
            if route == Route::Chosen && !on_floor {
                // This comes first so that its division runs while the branches below are being resolved.
                band.order.advance(sent.size);
            }

            // A bypassed item is a backlog that begins and ends at once. But an ancestor that is backlogged
            // already, with throttled children, keeps what it may catch up.
            let backlog =
                (route == Route::Bypass && !node.backlogged).then(|| Backlog::new(class, sent.start, 0));
            let mut ready = has_work;
            if node.cap.applies() {
                if let Some(backlog) = backlog {
                    self.bursts.begin_backlog(node, backlog);
                }
                let lost_credit = if PLAIN {
                    node.cap.charge(sent, node.tolerance, self.max_item)
                } else {
                    self.bursts.charge(class, node, sent, self.max_item)
                };
                self.throttled.on_charged(node, class, lost_credit, sent.start, self.max_item);
                // Nothing is decided before the item ends, so a class that is released by then stays ready.
                ready =
                    has_work && !self.throttled.throttle_if_over_cap(node, class, sent.end, self.max_item);
            }

            if on_floor {
                // The class's own start tag stays as it is, but its next item has changed or gone.
                if ready {
                    band.order.update_finish(node, class, self.max_item.size);
                } else {
                    band.order.make_unready(&mut self.nodes, class);
                }
            } else if route == Route::Chosen {
                let next_size = ready.then(|| node.next_size(self.max_item.size));
                band.order.charge(&mut self.nodes, class, sent, next_size, self.max_item.size);
                has_work = band.order.ready() > 0;
            }
            let parent = band.parent;

            if !PLAIN {
                if route == Route::Bypass {
                    self.floors.charge_bypassed(class, sent, backlog, self.max_item);
                } else if on_floor {
                    let node = &self.nodes[class as usize];
                    self.floors.charge_chosen(node, class, sent, &mut self.bands, self.max_item);
                } else if !ready {
                    // A floor node that did not win is throttled, and stays so while its class is ready.
                    self.sync_floor(class, sent.end);
                }
            }
            class = parent;
        }
    }
}
