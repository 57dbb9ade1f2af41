//! Fetching into the cache ahead of need.
//!
//! The state of 65,536 busy classes does not fit the cache, and an item meets half a dozen misses,
//! each of which waits for the one before. Fetching ahead overlaps them.

/// With no more classes than this, their state is in the cache anyway.
pub(crate) const FEW_CLASSES: usize = 1024;

/// Asks for the cache lines of `table[index]`, if there is such a row.
#[inline]
pub(crate) fn prefetch<T>(table: &[T], index: usize) {
    let Some(row) = table.get(index) else { return };
    let (first, last) = (core::ptr::from_ref(row).cast::<u8>(), size_of::<T>().clamp(1, 512) - 1);
    (0..=last).step_by(64).for_each(|offset| prefetch_line(first.wrapping_add(offset)));
    // A row that is not aligned may reach into one more.
    if last % 64 >= align_of::<T>().max(16) {
        prefetch_line(first.wrapping_add(last));
    }
}

#[inline]
#[allow(unsafe_code, unused_variables)]
fn prefetch_line(address: *const u8) {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse"))]
    // SAFETY: the target has SSE, and a prefetch of any address has no effect that a program can see.
    unsafe {
        core::arch::x86_64::_mm_prefetch::<{ core::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
}
