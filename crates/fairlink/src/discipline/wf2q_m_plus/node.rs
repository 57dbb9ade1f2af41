//! A class's tags and its cap.

use super::cap::{Cap, Largest, Lead};
use crate::Weight;
use crate::collections::table::{INDEX_BITS, NONE};
use crate::units::time::FixedNanos;

/// Where a child is among its siblings. It counts in W unless it is `Out`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    /// Not ready, and `S ≤ V`: its tag says nothing any more.
    Out,
    /// `S > V` when last looked at. It may or may not be ready.
    Ahead,
    /// Ready, and waiting for its finish tag to be the least. If it then has `S > V`, it goes `Ahead`.
    Eligible,
}

/// Aligned, so that it never spans three cache lines.
#[repr(align(32))]
pub(super) struct Node {
    /// S.
    pub start: u128,
    /// 1/weight, in tag units.
    pub stride: u128,
    pub cap: Cap,
    pub weight: u64,
    /// The band that it is in.
    pub siblings: u32,
    /// For an inner class, its first band. For a leaf, the size of its first item.
    pub below: u32,
    pub seat: u32,
    /// Its seat among the classes that have work and wait for their caps.
    pub held: u32,
    pub lead: Lead,
    pub place: Place,
    pub inner: bool,
    /// An item waits in it or below it.
    pub backlogged: bool,
    pub ready: bool,
}

impl Node {
    pub fn new(siblings: u32, weight: Weight, cap: Cap, lead: Lead) -> Self {
        Self {
            start: 0,
            stride: stride(weight),
            cap,
            weight: weight.units(),
            siblings,
            below: 0,
            seat: NONE,
            held: NONE,
            lead,
            place: Place::Out,
            inner: false,
            backlogged: false,
            ready: false,
        }
    }

    /// When its cap lets it send.
    #[inline]
    pub fn release(&self, largest: Largest) -> FixedNanos {
        self.cap.release(self.lead, largest)
    }

    /// A guess, for a class that is near the front of some set. One that is neither ready nor out is only about to leave W.
    #[inline]
    pub fn may_send_soon(&self) -> bool {
        self.ready || self.place == Place::Out
    }

    /// An inner class does not know its next item yet, and assumes the largest.
    #[inline]
    pub fn next_size(&self, largest: u32) -> u32 {
        if self.inner { largest } else { self.below }
    }

    /// `S + size/weight`
    #[inline]
    pub fn finish(&self, largest: u32) -> u128 {
        self.start + self.stride * u128::from(self.next_size(largest))
    }
}

pub(super) fn stride(weight: Weight) -> u128 {
    (1 << (64 + INDEX_BITS)) / u128::from(weight.units())
}
