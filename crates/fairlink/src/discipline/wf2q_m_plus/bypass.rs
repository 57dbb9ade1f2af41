//! The fast path for an item that finds the link idle, which [`send_now`](crate::Scheduler::send_now) takes.
//!
//! Queueing such an item and sending it at once would put each class on its path into its band's sets,
//! take it out again and reset V. Skipping all that leaves the same state, once caps and floors are charged.

use super::Wf2qMPlus;
use crate::discipline::tree::rules::Transmission;
use crate::units::time::FixedNanos;

impl Wf2qMPlus {
    /// Charges an item that leaves as it arrives, if it may, and returns whether it did.
    ///
    /// The caller must know that no class is ready, and that none is due for release.
    #[inline(always)]
    pub fn try_bypass(&mut self, now: FixedNanos, leaf: u32, size: u32) -> bool {
        if !self.may_bypass(now, leaf) {
            return false;
        }
        // Only throttling reads `end`, and a class with no item is never throttled.
        let sent = Transmission {
            start: now,
            end: now,
            size,
            assumed_size: size,
            busy_leaves: self.busy_leaves + 1,
        };
        self.charge_bypassed(leaf, sent);
        true
    }

    /// Whether every cap on a leaf's path lets it send, and every band on it is idle. In a band that is
    /// not, the item would have to move V and the tags.
    #[inline(always)]
    fn may_bypass(&self, now: FixedNanos, leaf: u32) -> bool {
        let mut class = leaf;
        while let Some(node) = self.nodes.get(class as usize) {
            let band = &self.bands[node.band];
            if node.cap.throttles(now, node.tolerance, self.max_item) || !band.order.is_idle() {
                return false;
            }
            if !self.plain
                && let Some(floor_node) = self.floors.floor_node(class)
                && !self.bands[floor_node.band].order.is_idle()
            {
                return false;
            }
            class = band.parent;
        }
        true
    }
}
