//! Arithmetic on finish tags, precise enough that tags which are equal in exact arithmetic compare equal.
//!
//! *Work* is a [`FixedNanos`] time multiplied by a rate's ticks, so a unit of cost is about 2¹⁵³ and an item
//! is below 2¹⁸⁵. A tag is work divided by weight, and 256 bits hold 2⁷⁰ of the largest items.
//!
//! Ties go to the class declared first, so rounding errors must not break them. Finishes are therefore
//! compared on a grid that is far coarser than those errors and far finer than anything observable.
//!
//! [`FixedNanos`]: crate::units::time::FixedNanos

use ethnum::U256;

use crate::Weight;
use crate::collections::table::index_of;
use crate::collections::winner_tree::WinnerTree;
use crate::units::rate::TICKS_PER_NANOSECOND;
use crate::units::time::NANOSECOND;

/// The grid for real times, as a number of low bits to round away. It leaves steps of 2⁻¹⁶ ns.
pub(super) const TIME_GRID: u32 = 48;

/// The grid for tags, as a number of low bits to round away. A step is at most 2⁻²⁴ of a unit of cost.
pub(super) const TAG_GRID: u32 = 89;

/// Rounds to a multiple of `2^bits`. It rounds up from 3/7 of a step rather than from a half, since a
/// round number may lie exactly on a half, where the smallest error would decide its direction.
pub(super) fn snap(value: U256, bits: u32) -> U256 {
    value.saturating_add(U256::new((1 << bits) / 7 * 4)) >> bits << bits
}

/// The work in an item of this size.
pub(super) fn work(size: u32) -> U256 {
    U256::new(TICKS_PER_NANOSECOND * u128::from(size)) * NANOSECOND
}

/// What an item adds to its class's finish tag: `size/weight`.
pub(crate) fn tag_increment(size: u32, weight: Weight) -> U256 {
    work(size) / u128::from(weight.units())
}

/// A key that sorts by tag, and then by class. The class's index fills low bits that the grid has cleared.
pub(crate) fn tag_key(tag: U256, class: u32) -> U256 {
    snap(tag, TAG_GRID) | u128::from(class)
}

/// The class of the least [`tag_key`] in a tree, which must not be empty.
pub(crate) fn first_class(keys: &WinnerTree<U256>) -> u32 {
    index_of(keys.least().as_u128())
}

/// Converts a tag from the `old` weight to the `new`, so that as much work remains before V reaches it.
/// A tag that V has passed stays as it is.
pub(crate) fn rescale(tag: U256, virtual_time: U256, old: Weight, new: Weight) -> U256 {
    match tag.checked_sub(virtual_time) {
        Some(ahead) => virtual_time + ahead * u128::from(old.units()) / u128::from(new.units()),
        None => tag,
    }
}
