//! The phase u of each cap, which keeps classes of one rate from being released together.
//!
//! A crowd that is released at one instant keeps a faster class waiting for longer than that class may catch
//! up, and so costs it rate. So each class is released on a grid of its own: its period is L/P, and its offset
//! is the class's index times the golden ratio. The grids are fixed against the clock, so it does not matter
//! when each class's backlog began.
//!
//! Whenever a cap loses credit, its TAT jumps and leaves the grid. Its phase is then *unset*, and counts as 0.
//! It is set again just before the cap would first throttle the class. So between two losses a release only
//! ever comes sooner than with u = 0, which is all that the proof of the delay bound needs.

use super::Node;
use super::cap::PHASE_BITS;
use crate::collections::table::NONE;
use crate::discipline::tree::rules::MaxItem;
use crate::units::time::FixedNanos;

/// 2³² divided by the golden ratio. Its multiples spread evenly however many of them are taken.
const GOLDEN: u32 = 0x9E37_79B9;

/// The phase that is nearest to 1.
const GREATEST: u32 = (1 << PHASE_BITS) - 1;

/// Sets the phases of one table of nodes.
pub(super) struct Phases {
    /// Where all grids begin: the start of the first item that was charged to any of these caps. So a schedule
    /// does not depend on the clock's epoch.
    origin: FixedNanos,
    /// The last class that lost credit by waiting, although its phase was set.
    ///
    /// It gets the greatest phase, with which it can wait longest. Only one class is remembered, or a crowd
    /// that was kept waiting together would all get the same phase.
    last_to_lose_credit: u32,
}

impl Default for Phases {
    fn default() -> Self {
        Self { origin: FixedNanos::MAX, last_to_lose_credit: NONE }
    }
}

impl Phases {
    /// Brings a node's phase up to date, after its cap has been charged for an item that started at `start`.
    #[inline(always)]
    pub fn update(
        &mut self,
        node: &mut Node,
        class: u32,
        lost_credit: bool,
        start: FixedNanos,
        max_item: MaxItem,
    ) {
        if lost_credit {
            if node.tolerance.has_phase() {
                self.last_to_lose_credit = class;
            }
            node.tolerance = node.tolerance.reset();
        } else if node.tolerance.has_phase() {
            return;
        }
        self.origin = self.origin.min(start);
        if node.cap.throttles(start, node.tolerance, max_item) {
            self.set(node, class, max_item);
        }
    }

    #[inline(never)]
    fn set(&self, node: &mut Node, class: u32, max_item: MaxItem) {
        let phase = if class == self.last_to_lose_credit {
            GREATEST
        } else {
            let offset = class.wrapping_mul(GOLDEN) >> (32 - PHASE_BITS);
            (offset + node.cap.position_in_period(self.origin, max_item)) % (1 << PHASE_BITS)
        };
        node.tolerance = node.tolerance.with_phase(phase);
    }
}
