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
