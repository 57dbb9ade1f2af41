//! What is kept for each class. The [parent module](super) explains the states.

use super::rules::{Backlog, Cap, MaxItem, Rules, Tolerance};
use crate::Weight;
use crate::collections::table::NONE;
use crate::units::time::FixedNanos;

/// One class's tags, cap and states. The fields are in an order that leaves no padding under either discipline.
#[repr(C)]
pub(crate) struct Node<R: Rules> {
    _alignment: [R::Alignment; 0],
    pub weight: u64,
    /// The band that it is a member of, or [`NONE`] if the node is not in use.
    pub band: u32,
    /// [`first_band`](Self::first_band) for an inner class, and [`head_size`](Self::head_size) for a leaf.
    /// They share a field to keep the node small.
    first_band_or_head_size: u32,
    /// S: the virtual time at which its next item starts.
    pub start: R::Tag,
    /// 1/weight, in tag units: how far one unit of cost moves S.
    pub stride: R::Tag,
    pub cap: R::Cap,
    /// Where its band has it.
    pub slot: u32,
    /// Its slot in the throttled set, or [`NONE`] if it is not throttled.
    pub throttled_slot: u32,
    pub tolerance: R::Tolerance,
    pub standing: R::Standing,
    /// Whether it has children.
    inner: bool,
    /// Whether an item waits in it or below it.
    pub backlogged: bool,
    /// Whether it has an item or a ready child, and its cap lets it send.
    pub ready: bool,
}

impl<R: Rules> Node<R> {
    /// An idle, empty leaf that its band has yet to [take in](super::rules::Order::add).
    pub fn new(band: u32, weight: Weight, cap: R::Cap, depth: u32) -> Self {
        Self {
            start: R::Tag::default(),
            stride: R::Tag::default(),
            cap,
            weight: weight.units(),
            band,
            first_band_or_head_size: 0,
            slot: NONE,
            throttled_slot: NONE,
            tolerance: R::Tolerance::new(depth),
            standing: R::Standing::default(),
            inner: false,
            backlogged: false,
            ready: false,
            _alignment: [],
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
        self.first_band_or_head_size = if self.inner { band } else { 0 };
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

    /// Tells its cap that a backlog begins. A cap with a burst goes through [`Bursts`](super::bursts::Bursts) instead.
    #[inline]
    pub fn begin_backlog(&mut self, backlog: Backlog) {
        self.cap.begin_backlog(&mut self.tolerance, backlog);
    }

    /// The time from which its cap is sure to let it send.
    #[inline]
    pub fn release_time(&self, max_item: MaxItem) -> FixedNanos {
        self.cap.release_time(self.tolerance, max_item)
    }

    /// Whether its release is so long before `at` that the caller must be late.
    pub fn is_overdue(&self, at: FixedNanos, max_item: MaxItem) -> bool {
        self.release_time(max_item).saturating_add(max_item.time_with_slack) < at
    }
}
