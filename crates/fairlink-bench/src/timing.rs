//! What all the benchmarks measure and draw with.

use cpu_time::ThreadTime;

/// Each figure is the median of this many passes, which alternate between us and the peer.
pub const PASSES: usize = 11;

/// The nanoseconds of this thread's CPU time that `work` takes, and its result.
pub fn timed<T>(work: impl FnOnce() -> T) -> (f64, T) {
    let began = ThreadTime::now();
    let result = std::hint::black_box(work());
    (began.elapsed().as_nanos() as f64, result)
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// A generator that costs next to nothing, and that `peers/rte_sched.c` repeats.
#[derive(Clone, Copy)]
pub struct Random(u64);

impl Random {
    pub fn new() -> Self {
        Self(1)
    }

    #[inline]
    pub fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        self.0
    }

    pub fn below(&mut self, limit: usize) -> usize {
        below(self.next(), limit)
    }
}

/// A number below `limit`, from the high half of `random`.
#[inline]
pub fn below(random: u64, limit: usize) -> usize {
    (((random >> 32) * limit as u64) >> 32) as usize
}

/// A size from 64 to 1514 bytes, independent of [`below`] on the same number.
#[inline]
pub fn packet_size(random: u64) -> u32 {
    64 + ((((random >> 16) & 0xffff) * 1451) >> 16) as u32
}
