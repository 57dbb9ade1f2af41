//! Tables indexed by class, and keys that carry a class's index.

use alloc::vec::Vec;

/// An index that points at nothing.
pub(crate) const NONE: u32 = u32::MAX;

/// The low bits of a sort key hold the index of what it belongs to, so that one comparison also
/// breaks ties, in favour of the class that was declared first.
pub(crate) const INDEX_BITS: u32 = 24;
pub(crate) const INDEX_MASK: u128 = (1 << INDEX_BITS) - 1;

const _: () = assert!((crate::MAX_CLASSES as u128) < INDEX_MASK);

/// A sort key: `value`, with its low bits replaced by `index`.
#[inline]
pub(crate) fn key(value: u128, index: u32) -> u128 {
    (value & !INDEX_MASK) | u128::from(index)
}

/// The index that a sort [`key`] carries.
#[inline]
pub(crate) fn index_of(key: u128) -> u32 {
    (key & INDEX_MASK) as u32
}

/// Stores `row` at `index`, which is in use or one past the end.
///
/// The table grows by a sixteenth. Doubling would be quicker, but would double the memory per class.
pub(crate) fn put<T>(table: &mut Vec<T>, index: u32, row: T) {
    if let Some(old) = table.get_mut(index as usize) {
        *old = row;
        return;
    }
    if table.len() == table.capacity() {
        table.reserve_exact(table.len() / 16 + 1);
    }
    table.push(row);
}

/// Extends a sparse table to `length` rows, if it is shorter. A sparse table ends at the last class that has
/// had some setting, so that a tree without that setting takes no memory for it.
pub(crate) fn extend_to<T>(table: &mut Vec<T>, length: usize, blank: impl FnMut() -> T) {
    if length > table.capacity() {
        table.reserve_exact(length + length / 16 - table.len());
    }
    if length > table.len() {
        table.resize_with(length, blank);
    }
}

/// Extends a sparse table towards `length` rows, by about a page of memory. Returns whether it is that long.
pub(crate) fn extend_towards<T>(table: &mut Vec<T>, length: usize, blank: impl FnMut() -> T) -> bool {
    const STEP: usize = 32;
    extend_to(table, length.min(table.len() + STEP), blank);
    table.len() >= length
}

/// Sets aside room for `length` rows in all. If there is none, the table just grows when it must.
pub(crate) fn reserve<T>(table: &mut Vec<T>, length: usize) {
    _ = table.try_reserve_exact(length.saturating_sub(table.len()));
}
