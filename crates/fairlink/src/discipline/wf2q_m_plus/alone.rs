//! An item that finds no class ready. It has no rival, so only caps and floors need hear of it.

use super::Wf2qMPlus;
use super::node::Node;
use crate::units::time::FixedNanos;

impl Wf2qMPlus {
    #[inline]
    pub fn prefetch(&self, class: usize) {
        crate::collections::prefetch::prefetch(&self.nodes, class);
    }

    /// The latest release of a class and its ancestors.
    pub fn held_until(&self, class: u32) -> FixedNanos {
        let above = |node: &&Node| self.nodes.get(self.bands[node.siblings].parent as usize);
        let path = core::iter::successors(self.nodes.get(class as usize), above);
        path.filter(|node| node.cap.applies()).map(|node| node.release(self.largest)).max().unwrap_or(0)
    }

    /// Charges an item that leaves as it arrives, unless a cap holds it or a tag would outlive
    /// it. No class is ready or due.
    #[inline(always)]
    pub fn send_alone(&mut self, now: FixedNanos, leaf: u32, size: u32) -> bool {
        let (mut class, largest, busy) = (leaf, self.largest, self.busy_leaves + 1);
        while let Some(node) = self.nodes.get(class as usize) {
            let siblings = &self.bands[node.siblings];
            if node.cap.holds(now, node.lead, largest)
                || !siblings.is_blank()
                || !(self.plain || self.floors.is_blank(class, &self.bands))
            {
                return false;
            }
            class = siblings.parent;
        }
        class = leaf;
        while let Some(node) = self.nodes.get_mut(class as usize) {
            // While an ancestor has a backlog, it keeps what it may catch up.
            let since = if node.backlogged { 0 } else { now };
            if node.cap.applies() && (self.plain || !self.bursts.charge(class, &mut node.cap, now, size)) {
                node.cap.begin_backlog(since);
                node.cap.charge(now, size, busy, node.lead, largest);
            }
            if !self.plain {
                self.floors.send_alone(class, (since, now), size, busy, largest);
            }
            class = self.bands[node.siblings].parent;
        }
        true
    }
}
