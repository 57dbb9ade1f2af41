//! Where a large ordered set keeps the classes whose turns are far off.
//!
//! A winner tree of 65,536 classes is deep, and every path through it misses the cache. So those classes
//! wait here, in a ring of *buckets* that each cover an equal range of tags. The first bucket begins at the
//! *horizon*. Just before a tag at the horizon can matter, the owner *drains* that bucket into its winner
//! tree, which so stays small, and the horizon moves up by one bucket.
//!
//! Unlike a classic calendar queue, it never sorts a bucket, and decides no order. It stores classes without
//! their tags. Its one promise is that a class is handed back no later than the horizon passes the tag with
//! which it was inserted. The owner must allow for the rest:
//!
//! - It may refuse a class: one below the horizon, beyond the last bucket, or for a bucket that is full.
//! - It may hand a class back early, after the buckets have been resized.
//! - It cannot remove a class. Each insertion is handed back once, even if the owner has lost interest.
//!
//! So buckets of the wrong width, or a crowd with one tag, cost time and change no decision.

use alloc::boxed::Box;
use alloc::vec::Vec;

use crate::collections::prefetch::prefetch;
use crate::collections::table::{INDEX_BITS, NONE};
use crate::collections::threshold;

/// The size of set at which the calendar is enabled. A smaller set is quicker without one.
const ENABLE_AT: usize = threshold!(2048, fuzzing: 8);

/// The size of set below which it is disabled again. The gap keeps it from switching back and forth.
const DISABLE_BELOW: usize = ENABLE_AT / 4;

/// A bucket is as wide as the clock moves during this many insertions, rounded down to a power of two.
const TARGET_BUCKET_LEN: u128 = threshold!(64, fuzzing: 2);

/// No bucket takes more classes than this, so draining one is always quick.
const MAX_BUCKET_LEN: u32 = threshold!(256, fuzzing: 5);

/// The calendar takes no more than this many entries for each bucket, on average. That bounds the memory of
/// classes that have left the set and whose entries are still here.
const MAX_MEAN_BUCKET_LEN: usize = threshold!(8, fuzzing: 3);

/// The number of classes in a cache line.
const CHUNK_LEN: usize = threshold!(16, fuzzing: 2);

/// A part of a bucket's classes.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Chunk([u32; CHUNK_LEN]);

/// A linked list of chunks, from the newest. All but the newest are full.
#[derive(Clone, Copy)]
struct Bucket {
    newest_chunk: u32,
    /// The number of classes in all its chunks.
    len: u32,
}

impl Bucket {
    const EMPTY: Self = Self { newest_chunk: NONE, len: 0 };

    /// The number of classes in the newest chunk of a bucket that is not empty.
    #[inline]
    fn newest_chunk_len(self) -> usize {
        (self.len as usize - 1) % CHUNK_LEN + 1
    }
}

/// A class that has been taken out of its bucket.
struct Drained {
    class: u32,
    /// How many buckets after the first it was.
    offset: u32,
}

pub(crate) struct CalendarQueue {
    horizon: u128,
    /// Allocated when the calendar is first enabled. It is kept after that, so that a crowd which comes back
    /// allocates nothing.
    buckets: Option<Box<Buckets>>,
}

/// The ring of buckets, and the pool of chunks that they share.
#[derive(Default)]
struct Buckets {
    /// Its length is a power of two.
    ring: Vec<Bucket>,
    /// The index in `ring` of the bucket that begins at the horizon.
    first: usize,
    /// A bucket covers 2 to this power of tags, and begins at a multiple of that.
    width_bits: u32,
    chunks: Vec<Chunk>,
    /// For each chunk, the next older one in its bucket, or [`NONE`].
    older_chunk: Vec<u32>,
    free_chunks: Vec<u32>,
    /// The number of entries in all buckets.
    len: usize,
    /// Entries on their way back to the owner, or to new buckets.
    drained: Vec<Drained>,
}

impl Default for CalendarQueue {
    fn default() -> Self {
        Self { horizon: Self::DISABLED, buckets: None }
    }
}

/// Whether a tag is too great to be a horizon. Testing only the top 64 bits saves an instruction.
#[inline]
fn is_at_end(tag: u128) -> bool {
    (tag >> 64) as u64 == u64::MAX
}

/// `tag`, rounded down to a multiple of 2 to the power `width_bits`.
#[inline]
fn bucket_start(tag: u128, width_bits: u32) -> u128 {
    tag >> width_bits << width_bits
}

impl CalendarQueue {
    /// The horizon of a calendar that takes no classes.
    const DISABLED: u128 = u128::MAX;

    /// A tag that no class in the buckets is below. It is `u128::MAX` while the calendar is disabled.
    /// Otherwise its low [`INDEX_BITS`] are zero, so a sort key compares with it as the key's tag does.
    #[inline]
    pub fn horizon(&self) -> u128 {
        self.horizon
    }

    /// Whether it takes classes at all. Only [`resize`](Self::resize) enables it.
    #[inline]
    pub fn is_enabled(&self) -> bool {
        !is_at_end(self.horizon)
    }

    /// The number of entries in the buckets.
    pub fn len(&self) -> usize {
        self.buckets.as_ref().map_or(0, |buckets| buckets.len)
    }

    /// Adds a class if a bucket covers its tag and has room, and returns whether it did.
    #[inline(always)]
    pub fn try_insert(&mut self, class: u32, tag: u128) -> bool {
        let horizon = self.horizon;
        self.is_enabled()
            && tag >= horizon
            && self.buckets.as_mut().is_some_and(|buckets| buckets.try_insert(class, tag - horizon))
    }

    /// Drains the first bucket and moves the horizon past it. The caller must then
    /// [pop](Self::pop_drained) all its classes.
    ///
    /// If every bucket is empty, the horizon jumps to just past `needed`. `upcoming` is shown the classes
    /// that the next call will drain, so that they can be fetched meanwhile.
    #[inline]
    pub fn drain_first_bucket(&mut self, needed: u128, mut upcoming: impl FnMut(&[u32])) {
        let Some(buckets) = &mut self.buckets else { return };
        let start = if buckets.len == 0 { bucket_start(needed, buckets.width_bits) } else { self.horizon };
        self.horizon = start.saturating_add(1 << buckets.width_bits);
        buckets.drain_bucket(0);
        buckets.first = buckets.ring_index(1);
        // The next call reads the chunks of what is now the second bucket.
        buckets.visit_chunks(1, |chunk, _| prefetch(&buckets.chunks, chunk));
        buckets.visit_chunks(0, |chunk, len| upcoming(&buckets.chunks[chunk].0[..len]));
        if !self.is_enabled() {
            self.disable();
        }
    }

    /// Drains every bucket, and takes no more classes. The caller must then [pop](Self::pop_drained) them all.
    pub fn disable(&mut self) {
        self.horizon = Self::DISABLED;
        if let Some(buckets) = &mut self.buckets {
            buckets.drain_all();
        }
    }

    /// Hands back one of the classes that have been drained.
    #[inline]
    pub fn pop_drained(&mut self) -> Option<u32> {
        let drained = self.buckets.as_mut()?.drained.pop()?;
        Some(drained.class)
    }

    /// Fits the buckets to a set of `size` classes, which had `insertions` while its `clock` moved on by
    /// `elapsed`.
    ///
    /// That may enable or [disable](Self::disable) the calendar, so the caller must then
    /// [pop](Self::pop_drained) what was drained.
    pub fn resize(&mut self, size: usize, clock: u128, elapsed: u128, insertions: usize) {
        let width = (elapsed / insertions.max(1) as u128).saturating_mul(TARGET_BUCKET_LEN);
        let width_bits = width.max(1 << INDEX_BITS).ilog2();
        let count = (size / 2).next_power_of_two();
        if self.len() == 0 {
            // With nothing to keep, start afresh from the clock.
            self.disable();
        }
        if self.horizon == Self::DISABLED {
            if size >= ENABLE_AT && !is_at_end(clock) {
                self.buckets.get_or_insert_default().rebucket(width_bits, count);
                self.horizon = bucket_start(clock, width_bits);
            }
            return;
        }
        let Some(buckets) = &mut self.buckets else { return };
        // A horizon that is a whole ring ahead of the clock is above nearly every new tag, so it takes none.
        let buckets_ahead = self.horizon.saturating_sub(clock) >> buckets.width_bits;
        if size < DISABLE_BELOW || buckets_ahead > count as u128 {
            self.disable();
        } else if buckets.is_far_from(width_bits, count) {
            buckets.rebucket(width_bits, count);
            self.horizon = bucket_start(self.horizon, width_bits);
        }
    }
}

impl Buckets {
    /// The index in the ring of the bucket that is `offset` after the first.
    #[inline]
    fn ring_index(&self, offset: usize) -> usize {
        self.first.wrapping_add(offset) & self.ring.len().wrapping_sub(1)
    }

    /// Whether the buckets differ enough from this width and count to be worth rebuilding.
    fn is_far_from(&self, width_bits: u32, count: usize) -> bool {
        width_bits.abs_diff(self.width_bits) > 1 || count > 2 * self.ring.len() || 8 * count < self.ring.len()
    }

    /// Adds a class whose tag is `distance` past the horizon, if there is room, and returns whether it did.
    #[inline]
    fn try_insert(&mut self, class: u32, distance: u128) -> bool {
        let offset = distance >> self.width_bits;
        let count = self.ring.len();
        let index = self.ring_index(offset as usize);
        let fits = offset < count as u128
            && self.ring[index].len < MAX_BUCKET_LEN
            && self.len < MAX_MEAN_BUCKET_LEN * count;
        if fits {
            self.push(index, class);
        }
        fits
    }

    /// Adds a class to the bucket at `index` in the ring.
    #[inline]
    fn push(&mut self, index: usize, class: u32) {
        let Bucket { mut newest_chunk, len } = self.ring[index];
        let position = len as usize % CHUNK_LEN;
        if position == 0 {
            let chunk = self.free_chunks.pop().unwrap_or_else(|| self.allocate_chunk());
            self.older_chunk[chunk as usize] = newest_chunk;
            newest_chunk = chunk;
        }
        self.chunks[newest_chunk as usize].0[position] = class;
        self.ring[index] = Bucket { newest_chunk, len: len + 1 };
        self.len += 1;
    }

    #[cold]
    fn allocate_chunk(&mut self) -> u32 {
        self.chunks.push(Chunk([NONE; CHUNK_LEN]));
        self.older_chunk.push(NONE);
        // Room for all, so that freeing a chunk never allocates.
        self.free_chunks.reserve(self.chunks.len());
        self.chunks.len() as u32 - 1
    }

    /// Calls `visit` with the index and the length of each chunk of the bucket `offset` after the first.
    #[inline]
    fn visit_chunks(&self, offset: usize, mut visit: impl FnMut(usize, usize)) {
        let mut rest = self.ring[self.ring_index(offset)];
        while rest.len > 0 {
            let chunk = rest.newest_chunk as usize;
            let len = rest.newest_chunk_len();
            visit(chunk, len);
            rest = Bucket { newest_chunk: self.older_chunk[chunk], len: rest.len - len as u32 };
        }
    }

    /// Empties the bucket `offset` after the first into `drained`, and frees its chunks.
    #[inline]
    fn drain_bucket(&mut self, offset: usize) {
        let index = self.ring_index(offset);
        let mut rest = core::mem::replace(&mut self.ring[index], Bucket::EMPTY);
        self.len -= rest.len as usize;
        while rest.len > 0 {
            let chunk = rest.newest_chunk as usize;
            let len = rest.newest_chunk_len();
            let classes = &self.chunks[chunk].0[..len];
            self.drained.extend(classes.iter().map(|&class| Drained { class, offset: offset as u32 }));
            self.free_chunks.push(rest.newest_chunk);
            rest = Bucket { newest_chunk: self.older_chunk[chunk], len: rest.len - len as u32 };
        }
    }

    fn drain_all(&mut self) {
        for offset in 0..self.ring.len() {
            if self.len == 0 {
                break;
            }
            self.drain_bucket(offset);
        }
    }

    /// Changes the width and the number of the buckets.
    ///
    /// It reads no tag, which would miss the cache for every class. It only sees to it that no class's new
    /// bucket begins later than its old one did: wider buckets merge old ones, narrower ones keep their
    /// offsets, and offsets beyond a shorter ring wrap round. The last two hand classes back early.
    fn rebucket(&mut self, width_bits: u32, count: usize) {
        self.drain_all();
        let widened_by = width_bits.saturating_sub(self.width_bits);
        self.first = 0;
        self.width_bits = width_bits;
        self.ring.resize(count, Bucket::EMPTY);
        while let Some(Drained { class, offset }) = self.drained.pop() {
            let new_offset = offset.unbounded_shr(widened_by) as usize;
            self.push(new_offset & (count - 1), class);
        }
    }
}

#[cfg(any(test, fuzzing))]
impl CalendarQueue {
    /// Every entry's class, with the tag at which its bucket begins. It panics if the counts disagree.
    pub fn checked_entries(&self) -> Vec<(u32, u128)> {
        let mut entries = Vec::new();
        let Some(buckets) = &self.buckets else { return entries };
        let mut start = self.horizon;
        let mut chunks_in_use = 0;
        for offset in 0..buckets.ring.len() {
            buckets.visit_chunks(offset, |chunk, len| {
                entries.extend(buckets.chunks[chunk].0[..len].iter().map(|&class| (class, start)));
                chunks_in_use += 1;
            });
            start = start.saturating_add(1 << buckets.width_bits);
        }
        assert_eq!(entries.len(), buckets.len, "the calendar has miscounted its entries");
        assert_eq!(chunks_in_use + buckets.free_chunks.len(), buckets.chunks.len(), "a chunk has leaked");
        entries
    }
}

#[cfg(test)]
mod tests;
