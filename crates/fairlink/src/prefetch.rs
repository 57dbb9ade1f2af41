//! Fetching into the cache ahead of need.
//!
//! The state of 65,536 busy classes does not fit the cache, and an item meets half a dozen misses,
//! each of which waits for the one before. Fetching ahead overlaps them, and halves its cost.

use crate::table::NONE;

/// With no more classes than this, their state is in the cache anyway.
pub(crate) const FEW_CLASSES: usize = 1024;

/// Asks for the cache lines of `table[index]`, if there is such a row.
#[inline]
pub(crate) fn prefetch<T>(table: &[T], index: usize) {
    let Some(row) = table.get(index) else { return };
    let (first, last) = (core::ptr::from_ref(row).cast::<u8>(), size_of::<T>().clamp(1, 128) - 1);
    prefetch_line(first);
    if last > 64 {
        prefetch_line(first.wrapping_add(64));
    }
    if last > 16 {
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

const SIGHTINGS: usize = 16;

/// By this many sightings later, what was fetched at one has arrived, and can be followed further.
const DELAY: usize = 6;

/// The classes that were last seen to be close to their turn. It holds hints only: a wrong one
/// costs a little time and changes nothing.
pub(crate) struct Radar {
    sightings: [u32; SIGHTINGS],
    seen: usize,
    handled: usize,
}

impl Radar {
    pub fn new() -> Self {
        Self { sightings: [NONE; SIGHTINGS], seen: 0, handled: 0 }
    }

    #[inline]
    pub fn sight(&mut self, class: Option<u32>) {
        if let Some(class) = class {
            self.sightings[self.seen % SIGHTINGS] = class;
            self.seen = self.seen.wrapping_add(1);
        }
    }

    /// A class that was just sighted, and one that was sighted a little earlier.
    #[inline]
    pub fn next(&mut self) -> Option<(usize, usize)> {
        let at = self.handled;
        self.handled = if at == self.seen { return None } else { at.wrapping_add(1) };
        Some((
            self.sightings[at % SIGHTINGS] as usize,
            self.sightings[at.wrapping_sub(DELAY) % SIGHTINGS] as usize,
        ))
    }
}
