//! How a GSO packet falls into segments, and what they take on the link. The shaper and the simulator share it.

use std::ops::Range;

use super::overhead::Overhead;

/// The segments of a GSO packet. Each is sent with a copy of the packet's headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segments {
    /// The bytes from the start of the frame to the payload.
    pub headers: usize,
    /// The payload of all segments together.
    pub payload: usize,
    /// The payload of each segment but the last. It is not 0.
    pub segment_size: usize,
}

impl Segments {
    /// How many there are.
    #[inline]
    pub fn count(self) -> usize {
        self.payload.div_ceil(self.segment_size)
    }

    /// The part of the payload that is in `count` segments from the `first`.
    #[inline]
    pub fn payload_of(self, first: usize, count: usize) -> Range<usize> {
        first * self.segment_size..self.payload.min((first + count) * self.segment_size)
    }

    /// The IP length of the first segment, which is the `length` that rules see.
    #[inline]
    pub fn ip_length(self, ip_offset: usize) -> u32 {
        (self.headers - ip_offset + self.payload_of(0, 1).len()) as u32
    }

    /// The bytes that `count` segments from the `first` take on the link, each with its headers and overhead.
    #[inline]
    pub fn charge(self, first: usize, count: usize, overhead: Overhead) -> u32 {
        let charge_of = |payload: usize| u64::from(overhead.charge((self.headers + payload) as u32));
        let length = self.payload_of(first, count).len();
        let full_segments = (length / self.segment_size) as u64;
        let remainder = length % self.segment_size;
        let mut total = full_segments * charge_of(self.segment_size);
        if remainder > 0 {
            total += charge_of(remainder);
        }
        total.try_into().unwrap_or(u32::MAX)
    }
}
