//! Finish tags that are exact enough to tie.
//!
//! *Work* is a [`FixedNanos`] time multiplied by a rate's ticks, so a unit of cost is about 2¹⁵³ and an
//! item below 2¹⁸⁵. A tag is work per weight, and 256 bits hold 2⁷⁰ of the largest items.
//!
//! [`FixedNanos`]: crate::units::time::Fine

use ethnum::U256;

use crate::Weight;
use crate::collections::table::index_of;
use crate::collections::winner_tree::WinnerTree;
use crate::units::rate::TICKS_PER_NANOSECOND;
use crate::units::time::NANOSECOND;

/// Finishes that are equal in exact arithmetic must be equal here, for ties go to the class
/// declared first. So they are compared on a grid that is far coarser than rounding errors and far
/// finer than anything observable: 2⁻¹⁶ ns, and at most 2⁻²⁴ of a unit of cost.
pub(super) const TIME_GRID: u32 = 48;
pub(super) const TAG_GRID: u32 = 89;

/// Rounds to a multiple of `2^bits`, turning at 3/7 of the way, where no round number lies.
pub(super) fn snap(value: U256, bits: u32) -> U256 {
    value.saturating_add(U256::new((1 << bits) / 7 * 4)) >> bits << bits
}

pub(super) fn work(size: u32) -> U256 {
    U256::new(TICKS_PER_NANOSECOND * u128::from(size)) * NANOSECOND
}

/// What an item adds to its class's tag.
pub(crate) fn length(size: u32, weight: Weight) -> U256 {
    work(size) / u128::from(weight.units())
}

/// Sorts by tag, and then by class.
pub(crate) fn tag_key(tag: U256, class: u32) -> U256 {
    snap(tag, TAG_GRID) | u128::from(class)
}

/// The class of the least [`tag_key`], if there is any.
pub(crate) fn first_class(keys: &WinnerTree<U256>) -> u32 {
    index_of(keys.least().as_u128())
}

/// The tag that is as much work ahead of `v` at the `new` weight as `tag` is at the `old`.
pub(crate) fn rescale(tag: U256, v: U256, old: Weight, new: Weight) -> U256 {
    tag.checked_sub(v).map_or(tag, |ahead| v + ahead * u128::from(old.units()) / u128::from(new.units()))
}
