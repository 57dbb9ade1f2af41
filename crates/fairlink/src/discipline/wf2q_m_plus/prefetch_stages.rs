//! Brings the classes that will send soon into the cache. [`prefetch`](mod@crate::collections::prefetch)
//! says why.
//!
//! It is one pipeline. Whatever learns that a class is close to its turn puts a *hint* in a ring: a
//! calendar queue hints the classes of its next bucket, and in a tree, whose sets may be too small for
//! calendars, a band hints its [likely next](super::band::Band::likely_next) members. Each decision then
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

use super::Wf2qMPlus;
use super::bands::Bands;
use super::node::{Eligibility, Node};
use super::prefetcher::{Prefetcher, RING_SIZE, Ring};
use crate::collections::prefetch::prefetch;
use crate::discipline::Queued;

/// How many hints lie between one stage and the next. By then, what the earlier stage fetched has arrived.
const STAGE_GAP: usize = 8;

impl Prefetcher {
    /// Takes a few hints one stage further. Call it once for each decision.
    #[inline(always)]
    pub fn step(&mut self, nodes: &[Node], bands: &Bands, queued: &impl Queued) {
        if let Some(ring) = &mut self.ring {
            ring.step(nodes, bands, queued);
        }
    }
}

impl Ring {
    #[inline(never)]
    fn step(&mut self, nodes: &[Node], bands: &Bands, queued: &impl Queued) {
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
            match nodes.get(second_stage as usize) {
                Some(node) if node.is_inner() => bands.prefetch(node.first_band()),
                Some(node) if may_send_soon(node) => queued.prefetch_slot(second_stage),
                _ => {}
            }
            match nodes.get(third_stage as usize) {
                Some(node) if node.is_inner() => {
                    let band = &bands[node.first_band()];
                    band.prefetch_sets();
                    self.extend(band.likely_next());
                }
                Some(node) if may_send_soon(node) => queued.prefetch_first(third_stage),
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
    node.ready || node.eligibility == Eligibility::Idle
}

impl Wf2qMPlus {
    /// Fetches a class's node at once, for a caller that is about to use it.
    #[inline]
    pub fn prefetch(&self, class: usize) {
        prefetch(&self.nodes, class);
    }

    /// Hints the classes that are likely to follow the parent of a leaf that has just sent.
    #[inline(never)]
    pub(super) fn hint_next_parent(&mut self, leaf: u32) {
        let parent = self.bands[self.nodes[leaf as usize].band].parent;
        if let Some(parent) = self.nodes.get(parent as usize) {
            self.prefetcher.hint(self.bands[parent.band].likely_next());
        }
    }
}
