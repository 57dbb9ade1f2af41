//! The counts that only rise, and that a state file keeps.

use std::ops::AddAssign;

use fairlink_policy::pipeline::{DropCause, DropCounts};
use serde::{Deserialize, Serialize};

/// The upper ends of the delay histogram's buckets, in microseconds. One more bucket has all longer delays.
///
/// They are part of the state file's format.
pub(crate) const DELAY_BUCKETS_US: [u64; 10] =
    [500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 1_000_000];

/// How many packets had a delay in each of the [buckets](DELAY_BUCKETS_US), and not in an earlier one.
pub(crate) type DelayHistogram = [u64; DELAY_BUCKETS_US.len() + 1];

/// What has become of packets. The fields' names are keys of the state file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Totals {
    pub sent_packets: u64,
    pub sent_bytes: u64,
    pub dropped_by: DropCounts,
    pub dropped_bytes: u64,
    pub marked_packets: u64,
    /// The sum of the delays of the packets that were sent.
    pub total_delay_s: f64,
    pub delay_histogram: DelayHistogram,
}

/// A packet that is being sent, as each of its counters sees it.
#[derive(Clone, Copy)]
pub(super) struct Departure {
    pub segments: u64,
    pub bytes: u64,
    pub delay_nanos: u64,
    pub is_marked: bool,
}

impl Totals {
    #[inline]
    pub(super) fn count_sent(&mut self, packet: Departure) {
        self.sent_packets += packet.segments;
        self.sent_bytes += packet.bytes;
        if packet.is_marked {
            self.marked_packets += packet.segments;
        }
        self.total_delay_s += packet.delay_nanos as f64 * 1e-9 * packet.segments as f64;
        let bucket = DELAY_BUCKETS_US.iter().filter(|&&end| packet.delay_nanos > 1000 * end).count();
        self.delay_histogram[bucket] += packet.segments;
    }

    pub(super) fn count_dropped(&mut self, segments: u64, bytes: u64, cause: DropCause) {
        self.dropped_by[cause] += segments;
        self.dropped_bytes += bytes;
    }
}

impl AddAssign<&Self> for Totals {
    fn add_assign(&mut self, other: &Self) {
        self.sent_packets += other.sent_packets;
        self.sent_bytes += other.sent_bytes;
        self.dropped_by += other.dropped_by;
        self.dropped_bytes += other.dropped_bytes;
        self.marked_packets += other.marked_packets;
        self.total_delay_s += other.total_delay_s;
        for (count, more) in self.delay_histogram.iter_mut().zip(other.delay_histogram) {
            *count += more;
        }
    }
}
