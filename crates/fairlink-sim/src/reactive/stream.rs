//! Which bytes of one direction of a TCP connection a capture has shown, so that each counts once.

use std::collections::BTreeMap;

/// Only so many gaps are remembered, since a capture that misses packets never fills its gaps.
const MAX_GAPS: usize = 4096;

/// Positions count bytes from the first sequence number that was seen, and do not wrap.
pub(super) struct ByteStream {
    first_sequence: u32,
    /// The position after the last byte so far.
    end: i64,
    /// The start and the end of each run of bytes that was skipped: lost before the capture, or overtaken.
    gaps: BTreeMap<i64, i64>,
}

impl ByteStream {
    pub fn new(first_sequence: u32) -> Self {
        Self { first_sequence, end: 0, gaps: BTreeMap::new() }
    }

    /// Takes in `length` bytes from a sequence number, and returns how many of them had not been seen.
    pub fn add(&mut self, sequence: u32, length: usize) -> usize {
        let end_sequence = self.first_sequence.wrapping_add(self.end as u32);
        let start = self.end + i64::from(sequence.wrapping_sub(end_sequence) as i32);
        let end = start + length as i64;
        let mut new = self.fill_gaps(start, end);
        if start > self.end {
            self.gaps.insert(self.end, start);
        }
        if end > self.end {
            new += end - start.max(self.end);
            self.end = end;
        }
        if self.gaps.len() > MAX_GAPS {
            self.gaps.pop_first();
        }
        new as usize
    }

    /// Takes these positions out of the gaps, and returns how many were in one.
    fn fill_gaps(&mut self, start: i64, end: i64) -> i64 {
        let mut filled = 0;
        while let Some((&gap_start, &gap_end)) = self.gaps.range(..end).next_back()
            && gap_end > start
        {
            self.gaps.remove(&gap_start);
            filled += gap_end.min(end) - gap_start.max(start);
            if gap_end > end {
                self.gaps.insert(end, gap_end);
            }
            if gap_start < start {
                self.gaps.insert(gap_start, start);
            }
        }
        filled
    }
}
