//! Fetching into the cache ahead of need.
//!
//! The state of 65,536 busy classes does not fit the cache, and an item meets half a dozen misses,
//! each of which waits for the one before. Fetching ahead overlaps them.
//!
//! The scheme is the same under every discipline. The discipline names classes that will send soon, since
//! only it knows the order. What they need is then fetched in stages, some items apart, because each address
//! is read from what the stage before it fetched: first a class's state, then its queue, then its first item.

use crate::collections::threshold;

/// With no more classes than this, their state is in the cache anyway.
pub(crate) const FEW_CLASSES: usize = threshold!(1024, fuzzing: 16);

const CACHE_LINE: usize = 64;

/// No more of a row than this is fetched, since a row may hold a caller's item of any size.
const MAX_BYTES: usize = 512;

/// The alignment that allocators give a table, whatever its rows need.
const ALLOCATOR_ALIGN: usize = 16;

/// Asks for the cache lines of `table[index]`, if there is such a row.
#[inline]
pub(crate) fn prefetch<T>(table: &[T], index: usize) {
    if index < table.len() {
        prefetch_likely(table, index);
    }
}

/// [`prefetch`] for an index that is nearly always in range. Any other does no harm, but costs a walk of the page tables.
#[inline(always)]
pub(crate) fn prefetch_likely<T>(table: &[T], index: usize) {
    let start = table.as_ptr().wrapping_add(index).cast::<u8>();
    let last_byte = size_of::<T>().clamp(1, MAX_BYTES) - 1;
    for line in 0..last_byte / CACHE_LINE + 1 {
        prefetch_line(start.wrapping_add(line * CACHE_LINE));
    }
    // A row that does not begin at the start of a line may reach into one more.
    if last_byte % CACHE_LINE >= align_of::<T>().max(ALLOCATOR_ALIGN) {
        prefetch_line(start.wrapping_add(last_byte));
    }
}

/// Asks for the cache line at `address`. It does nothing except on x86-64 and AArch64.
#[inline]
#[allow(unsafe_code, unused_variables)]
fn prefetch_line(address: *const u8) {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse"))]
    // SAFETY: the target has SSE, and a prefetch of any address has no effect that a program can see.
    unsafe {
        core::arch::x86_64::_mm_prefetch::<{ core::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: every AArch64 processor has the instruction, and a prefetch of any address has no effect that a program can see.
    unsafe {
        core::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(readonly, nostack, preserves_flags));
    }
}
