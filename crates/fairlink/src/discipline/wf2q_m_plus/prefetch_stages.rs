//! Brings the classes that will send soon into the cache. [`prefetch`](mod@crate::collections::prefetch)
//! says why.
//!
//! It is one pipeline. Whatever learns that a class is close to its turn puts a *hint* in a ring: a
//! calendar queue hints the classes of its next bucket, and in a tree, whose sets may be too small for
//! calendars, a band hints its [likely next](super::band::ExactOrder::likely_next) members. Each decision then
//! takes a few hints one stage further. A stage reads only what the stage before it fetched:
//!
//! | Stage | For a leaf it fetches | For an inner class it fetches |
//! |---|---|---|
//! | 1 | Its node | Its node |
//! | 2 | Its queue | Its first band |
//! | 3 | Its first item | That band's sets; and it hints the band's likely next members |
//!
//! The work is spread over many decisions, since a burst of fetches would stall the processor. A wrong or
//! lost hint costs a little time, and changes no decision.

use super::prefetcher::{RING_SIZE, Ring};
use super::{Eligibility, Node, Plus, Wf2qMPlus};
use crate::collections::prefetch::prefetch;
use crate::discipline::Queued;
use crate::discipline::tree::bands::Bands;

/// How many hints lie between one stage and the next. By then, what the earlier stage fetched has arrived.
const STAGE_GAP: usize = 8;

impl Ring {
    /// Takes a few hints one stage further. A flat tree has no inner class, and need not give its `bands`.
    #[inline(always)]
    pub(super) fn step(&mut self, nodes: &[Node], bands: Option<&Bands<Plus>>, queued: &impl Queued) {
        // Hints that are more than half a ring behind are skipped, before newer ones overwrite them.
        let pending = self.hinted.wrapping_sub(self.started).min(RING_SIZE / 2);
        self.started = self.hinted.wrapping_sub(pending);
        // An item brings about two hints, one from each set that it passes through. More clear a backlog.
        let batch = pending.min(2 + pending / 64);
        for _ in 0..batch {
            let first_stage = self.class_at(0);
            let second_stage = self.class_at(STAGE_GAP);
            let third_stage = self.class_at(2 * STAGE_GAP);
            self.started = self.started.wrapping_add(1);

            prefetch(nodes, first_stage as usize);
            match (nodes.get(second_stage as usize), bands) {
                (Some(node), Some(bands)) if node.is_inner() => bands.prefetch(node.first_band()),
                (Some(node), _) if may_send_soon(node) => queued.prefetch_slot(second_stage),
                _ => {}
            }
            match (nodes.get(third_stage as usize), bands) {
                (Some(node), Some(bands)) if node.is_inner() => {
                    let band = &bands[node.first_band()].order;
                    band.prefetch_sets();
                    self.extend(band.likely_next());
                }
                (Some(node), _) if may_send_soon(node) => queued.prefetch_first(third_stage),
                _ => {}
            }
        }
    }
}

/// Whether a hinted leaf's queue is worth fetching.
///
/// An idle leaf was probably hinted because its cap is about to release it. One that is ineligible and not
/// ready was probably hinted because V is about to pass it, which only makes it idle.
#[inline]
fn may_send_soon(node: &Node) -> bool {
    node.ready || node.standing == Eligibility::Idle
}

impl Wf2qMPlus {
    /// Fetches a class's node at once, for a caller that is about to use it.
    #[inline]
    pub fn prefetch(&self, class: usize) {
        prefetch(&self.nodes, class);
    }

    /// Hints the classes that are likely to follow the parent of a leaf that has just sent, and takes a few hints one
    /// stage further.
    #[inline(never)]
    pub(super) fn prefetch_next(&mut self, leaf: u32, queued: &impl Queued) {
        let ring = self.prefetcher.enable();
        let parent = self.bands[self.nodes[leaf as usize].band].parent;
        if let Some(parent) = self.nodes.get(parent as usize) {
            ring.extend(self.bands[parent.band].order.likely_next());
        }
        ring.step(&self.nodes, Some(&self.bands), queued);
    }
}
