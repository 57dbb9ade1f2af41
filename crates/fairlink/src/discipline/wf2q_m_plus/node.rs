//! What `wf2q-m+` keeps for each class. The [parent module](super) explains the states.

use super::cap::{Cap, MaxItem, Tolerance};
use crate::Weight;
use crate::collections::table::{INDEX_BITS, NONE};
use crate::units::time::FixedNanos;

/// So many ready members of a band are a crowd. If each class that joined one sent a few items at once, a capped
/// sibling would wait for longer than it may catch up. Among fewer, those items are worth sending without delay.
const CROWD: u32 = 3;

/// Where a class stands against its band's virtual time, and so which of the band's sets it is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Eligibility {
    /// In neither set, and not counted in W. It is not ready, and its start tag means nothing.
    Idle,
    /// In the ineligible set, because `S > V` when that was last checked. It may or may not be ready.
    Ineligible,
    /// In the eligible set, and ready. `S ≤ V` is checked once more when its finish tag is the least.
    Eligible,
}

/// One class's tags, cap and states. It is aligned so that it never spans three cache lines.
#[repr(align(32))]
pub(super) struct Node {
    /// S: the virtual time at which its next item starts.
    pub start: u128,
    /// 1/weight, in tag units: how far one unit of cost moves S.
    pub stride: u128,
    pub cap: Cap,
    pub weight: u64,
    /// The band that it is a member of, or [`NONE`] if the node is not in use.
    pub band: u32,
    /// [`first_band`](Self::first_band) for an inner class, and [`head_size`](Self::head_size) for a leaf.
    /// They share a field to keep the node small.
    first_band_or_head_size: u32,
    /// Its slot in the set that `eligibility` names.
    pub slot: u32,
    /// Its slot in the throttled set, or [`NONE`] if it is not throttled.
    pub throttled_slot: u32,
    pub tolerance: Tolerance,
    pub eligibility: Eligibility,
    /// Whether it has children.
    inner: bool,
    /// Whether an item waits in it or below it.
    pub backlogged: bool,
    /// Whether it has an item or a ready child, and its cap lets it send.
    pub ready: bool,
}

impl Node {
    /// An idle, empty leaf.
    pub fn new(band: u32, weight: Weight, cap: Cap, tolerance: Tolerance) -> Self {
        Self {
            start: 0,
            stride: stride(weight),
            cap,
            weight: weight.units(),
            band,
            first_band_or_head_size: 0,
            slot: NONE,
            throttled_slot: NONE,
            tolerance,
            eligibility: Eligibility::Idle,
            inner: false,
            backlogged: false,
            ready: false,
        }
    }

    #[inline(always)]
    pub fn is_in_use(&self) -> bool {
        self.band != NONE
    }

    #[inline(always)]
    pub fn is_inner(&self) -> bool {
        self.inner
    }

    #[inline(always)]
    pub fn is_throttled(&self) -> bool {
        self.throttled_slot != NONE
    }

    /// The first band in an inner class's list.
    #[inline(always)]
    pub fn first_band(&self) -> u32 {
        debug_assert!(self.inner, "a leaf has no bands");
        self.first_band_or_head_size
    }

    /// Makes the class an inner one whose list begins with `band`, or a leaf if that is [`NONE`].
    pub fn set_first_band(&mut self, band: u32) {
        self.inner = band != NONE;
        self.first_band_or_head_size = band;
    }

    /// The size of a backlogged leaf's first item.
    #[inline(always)]
    pub fn head_size(&self) -> u32 {
        debug_assert!(!self.inner, "an inner class has no items");
        self.first_band_or_head_size
    }

    #[inline(always)]
    pub fn set_head_size(&mut self, size: u32) {
        debug_assert!(!self.inner, "an inner class has no items");
        self.first_band_or_head_size = size;
    }

    /// The size that its finish tag assumes. An inner class does not know its next item yet, and assumes L.
    #[inline]
    pub fn next_size(&self, max_size: u32) -> u32 {
        if self.inner { max_size } else { self.head_size() }
    }

    /// Gives a floor node the same [`next_size`](Self::next_size) as its class's own node.
    #[inline(always)]
    pub fn copy_next_size(&mut self, from: &Self) {
        self.inner = from.inner;
        self.first_band_or_head_size = from.first_band_or_head_size;
    }

    /// The finish tag of its next item: `S + size/weight`.
    #[inline]
    pub fn finish(&self, max_size: u32) -> u128 {
        self.start + self.stride * u128::from(self.next_size(max_size))
    }

    /// Drops its cap's credit as a backlog begins, so that a class saves up nothing while it is empty.
    /// A cap with a burst goes through [`Bursts`](super::bursts::Bursts) instead.
    ///
    /// If `ready_siblings` make a [crowd](CROWD), the class does without its lead until it next loses credit.
    #[inline]
    pub fn begin_backlog(&mut self, now: FixedNanos, ready_siblings: u32) {
        if self.cap.drop_credit(now) {
            let tolerance = self.tolerance.reset();
            self.tolerance = if ready_siblings >= CROWD { tolerance.without_lead() } else { tolerance };
        }
    }

    /// The earliest time at which its cap lets it send.
    #[inline]
    pub fn release_time(&self, max_item: MaxItem) -> FixedNanos {
        self.cap.release_time(self.tolerance, max_item)
    }
}

/// 1/weight, in tag units.
pub(super) fn stride(weight: Weight) -> u128 {
    (1 << (64 + INDEX_BITS)) / u128::from(weight.units())
}
