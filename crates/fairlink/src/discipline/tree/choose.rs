//! Chooses the leaf that sends next: releases the throttled classes that are due, and walks down the tree.

use super::ClassTree;
use super::bands::{FLOOR_RANK, ROOT_BAND};
use super::rules::{Order, Rules, Throttled};
use crate::collections::threshold;
use crate::discipline::Pick;
use crate::units::time::FixedNanos;

/// The most classes that one decision releases for a caller that is late.
///
/// Such a caller may find all classes due at once, and releasing them all would stall one call. The longest
/// overdue go first. A caller that is on time finds none overdue, and so meets no limit.
pub(super) const RELEASES_WHEN_LATE: u32 = threshold!(32, fuzzing: 2);

impl<R: Rules> ClassTree<R> {
    /// The leaf that sends at `at`, or the time of the next release if no class is ready.
    #[inline(always)]
    pub(super) fn choose<const PLAIN: bool>(&mut self, at: FixedNanos) -> Pick {
        self.release_due::<PLAIN>(at);
        let first = if PLAIN {
            (self.bands[ROOT_BAND].order.ready() > 0).then_some(ROOT_BAND)
        } else {
            self.floors.release_due(at, &self.nodes, &mut self.bands, self.max_item, &mut self.prefetcher);
            self.bands.first_ready(self.bands.first_of_link())
        };
        let Some(mut band_index) = first else {
            // Throttled floor nodes need no wake-up: their classes are ready, so the link is not idle.
            return Pick::Until(self.throttled.next_release(&mut self.nodes, self.max_item));
        };
        loop {
            let band = &mut self.bands[band_index];
            let class = if !PLAIN && band.rank == FLOOR_RANK {
                self.floors.choose(band, self.max_item, &mut self.prefetcher)
            } else {
                band.order.choose(&mut self.nodes, self.max_item.size, &mut self.prefetcher)
            };
            let node = &self.nodes[class as usize];
            if !node.is_inner() {
                return Pick::Class(class);
            }
            band_index = if PLAIN {
                node.first_band()
            } else {
                self.bands.first_ready(node.first_band()).expect("a ready class has a ready child")
            };
        }
    }

    /// [`choose`](Self::choose) for a tree that is not plain, kept out of line so that the plain path stays
    /// small.
    #[inline(never)]
    pub(super) fn choose_in_bands(&mut self, at: FixedNanos) -> Pick {
        self.choose::<false>(at)
    }

    /// Makes ready the throttled classes whose release times are at or before `at`.
    #[inline(always)]
    fn release_due<const PLAIN: bool>(&mut self, at: FixedNanos) {
        if !self.throttled.advance(&mut self.nodes, at, self.max_item) {
            return;
        }
        let mut released = 0;
        while let Some(class) = self.throttled.take_due(&mut self.nodes, self.max_item, &mut self.prefetcher)
        {
            self.release::<PLAIN>(class, at);
            released += 1;
            if released >= RELEASES_WHEN_LATE && self.may_defer_releases(class, at) {
                break;
            }
        }
    }

    /// Whether the other due classes may wait for a later decision: `class` was so overdue that the caller
    /// must be late, and there is something to send meanwhile.
    #[cold]
    fn may_defer_releases(&self, class: u32, at: FixedNanos) -> bool {
        self.nodes[class as usize].is_overdue(at, self.max_item)
            && self.bands.first_ready(self.bands.first_of_link()).is_some()
    }
}
