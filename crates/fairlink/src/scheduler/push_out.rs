//! Finds the class that is furthest over its share of the total buffer.
//!
//! Shares follow the guaranteed rates, so that is the class with the greatest backlog for its rate.
//! Classes are ranked by a high-water mark, which changes only when a backlog grows past it or ends.
//! Marks are brought down to the truth only when a loser is needed.

use alloc::vec::Vec;

use super::hierarchy::Hierarchy;
use crate::collections::table::{NONE, index_of, put};
use crate::collections::winner_tree::WinnerTree;

#[derive(Clone, Copy)]
struct Mark {
    /// At least the class's backlog, unless that is past `u32::MAX`.
    backlog: u32,
    seat: u32,
}

const UNRANKED: Mark = Mark { backlog: 0, seat: NONE };

/// Adding or removing a class shifts the others' rates. They are ranked afresh after one such change
/// for every so many ranked classes, which keeps classes that come and go at O(1) each.
const RANKED_PER_CHANGE: usize = 64;

#[derive(Default)]
pub(super) struct PushOut {
    marks: Vec<Mark>,
    ranking: WinnerTree<u128>,
    ranked: usize,
    changes: usize,
}

fn rank(class: u32, backlog: u64, hierarchy: &Hierarchy) -> u128 {
    // The bits of positive floats sort as the floats do.
    let drain_time = backlog as f64 / hierarchy.buffer_rate(class).max(f64::MIN_POSITIVE);
    u128::from(f64::INFINITY.to_bits() - drain_time.to_bits()) << 64 | u128::from(class)
}

impl PushOut {
    /// A class has been added or removed.
    pub fn membership_changed(&mut self) {
        self.changes = self.changes.saturating_add(1);
    }

    /// Any guaranteed rate may have changed by any amount.
    pub fn rates_changed(&mut self) {
        self.changes = usize::MAX;
    }

    /// An item has arrived in the class.
    #[inline]
    pub fn note(&mut self, class: u32, backlog: u64, hierarchy: &Hierarchy) {
        if self.marks.get(class as usize).is_none_or(|mark| backlog > mark.backlog.into()) {
            self.mark(class, backlog, hierarchy);
        }
    }

    /// The class has no backlog any more.
    #[inline]
    pub fn forget(&mut self, class: u32) {
        if let Some(mark) = self.marks.get_mut(class as usize).filter(|mark| mark.seat != NONE) {
            self.ranking.remove(core::mem::replace(mark, UNRANKED).seat);
            self.ranked -= 1;
        }
    }

    pub fn victim(&mut self, backlog: impl Fn(u32) -> u64, hierarchy: &Hierarchy) -> Option<u32> {
        if self.changes > self.ranked / RANKED_PER_CHANGE {
            self.changes = 0;
            self.ranking.rekey(|old| {
                let class = index_of(old);
                self.marks[class as usize].backlog = backlog(class).try_into().unwrap_or(u32::MAX);
                rank(class, backlog(class), hierarchy)
            });
        }
        loop {
            let first = self.ranking.first()?;
            let class = index_of(first);
            match backlog(class) {
                0 => self.forget(class),
                actual if self.mark(class, actual, hierarchy) <= first => return Some(class),
                _ => {}
            }
        }
    }

    /// Returns the class's new rank.
    fn mark(&mut self, class: u32, backlog: u64, hierarchy: &Hierarchy) -> u128 {
        for missing in self.marks.len() as u32..=class {
            put(&mut self.marks, missing, UNRANKED);
        }
        let (mark, rank) = (&mut self.marks[class as usize], rank(class, backlog, hierarchy));
        mark.backlog = backlog.try_into().unwrap_or(u32::MAX);
        self.ranked += usize::from(mark.seat == NONE);
        self.ranking.update(&mut mark.seat, Some(rank));
        rank
    }
}
