//! Correcting the charge for an item whose cost was not known when it was sent.

use super::Wf2qMPlus;
use crate::units::time::FixedNanos;

impl Wf2qMPlus {
    /// Charges a class and its ancestors `extra` units more, or refunds them if it is negative.
    pub fn correct(&mut self, now: FixedNanos, mut class: u32, extra: i64) {
        while let Some(node) = self.nodes.get_mut(class as usize) {
            self.bursts.update_cap(class, &mut node.cap, |cap| cap.correct(now, extra));
            let parent = self.bands[node.band].parent;
            let on_floor = self.floors.was_charged_last(class);
            let nodes = if on_floor { self.floors.nodes_mut() } else { &mut self.nodes };
            let charged = &mut nodes[class as usize];
            if on_floor {
                charged.cap.correct(now, extra);
            }
            self.bands[charged.band].order.correct(nodes, class, extra, self.max_item.size);
            self.update_readiness(class, now);
            class = parent;
        }
    }
}
