//! What each class offered, got, lost and waited.

use fairlink_policy::pipeline::{DropCause, DropCounts};
use hdrhistogram::Histogram;

use crate::traffic::REPLAYED_TCP;
use crate::{Departure, Packet};

/// Up to this many delays are kept as they are. A histogram is larger than that.
const KEPT_EXACTLY: usize = 4096;

/// A summary of the times from arrival until the last bit had left.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Delays {
    /// The mean, which is exact.
    pub mean: f64,
    /// The median. It is exact for a class that sent up to 4,096 packets. Otherwise it is up to 0.1% high,
    /// or 1% in a policy of more than 1,000 classes.
    pub p50: u64,
    /// The 99th percentile, which is as exact as the median.
    pub p99: u64,
    /// The longest, which is exact.
    pub max: u64,
}

/// A class's counts, or those of the sources of one name. Those of an inner class are the sums of its leaves'.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    /// Packets that arrived.
    pub offered_packets: u64,
    /// The bytes of the packets that arrived.
    pub offered_bytes: u64,
    /// Packets that were sent.
    pub sent_packets: u64,
    /// The bytes of the packets that were sent.
    pub sent_bytes: u64,
    /// The bytes that had left by the end of the measured period.
    pub period_bytes: u64,
    /// Packets that were dropped, by cause.
    pub dropped_by: DropCounts,
    /// The bytes of the packets that were dropped.
    pub dropped_bytes: u64,
    /// The part of a leaf's dropped packets that were a capture's TCP data, and whose senders did not react.
    pub replayed_tcp_drops: u64,
    /// The part of the sent packets that CoDel marked.
    pub marked_packets: u64,
    /// The part of the offered packets whose hosts were past the limit, and shared a class.
    pub overflow_packets: u64,
    /// The delays of a leaf that sent anything.
    pub delays: Option<Delays>,
}

impl Tally {
    /// How many packets were dropped, for any cause.
    pub fn dropped_packets(&self) -> u64 {
        self.dropped_by.total()
    }

    #[inline]
    pub(crate) fn offered(&mut self, packet: &Packet) {
        self.offered_packets += 1;
        self.offered_bytes += u64::from(packet.size);
    }

    #[inline]
    pub(crate) fn dropped(&mut self, packet: &Packet, cause: DropCause) {
        self.dropped_by[cause] += 1;
        self.dropped_bytes += u64::from(packet.size);
        self.replayed_tcp_drops += u64::from(packet.source == REPLAYED_TCP);
    }

    #[inline]
    pub(crate) fn sent(&mut self, departure: &Departure, period_end: u64) {
        self.sent_packets += 1;
        self.sent_bytes += u64::from(departure.packet.size);
        self.marked_packets += u64::from(departure.marked);
        if departure.end <= period_end {
            self.period_bytes += u64::from(departure.packet.size);
        }
    }

    pub(crate) fn include(&mut self, other: &Self) {
        self.offered_packets += other.offered_packets;
        self.offered_bytes += other.offered_bytes;
        self.sent_packets += other.sent_packets;
        self.sent_bytes += other.sent_bytes;
        self.period_bytes += other.period_bytes;
        self.dropped_by += other.dropped_by;
        self.dropped_bytes += other.dropped_bytes;
        self.marked_packets += other.marked_packets;
        self.overflow_packets += other.overflow_packets;
    }
}

/// Takes in any number of delays in bounded memory.
#[derive(Debug, Default)]
pub(crate) struct DelayRecorder {
    sum: u128,
    max: u64,
    exact: Vec<u64>,
    histogram: Option<Box<Histogram<u64>>>,
}

impl DelayRecorder {
    /// Records a delay. Among many `recorders`, each gets a coarser histogram, to save memory.
    #[inline(always)]
    pub fn record(&mut self, delay: u64, recorders: usize) {
        self.sum += u128::from(delay);
        self.max = self.max.max(delay);
        match &mut self.histogram {
            Some(histogram) => *histogram.as_mut() += delay,
            None => self.record_exactly(delay, recorders),
        }
    }

    /// Keeps a delay as it is, or moves all of them to a histogram if they have become too many.
    fn record_exactly(&mut self, delay: u64, recorders: usize) {
        if self.exact.len() < KEPT_EXACTLY {
            return self.exact.push(delay);
        }
        let mut histogram = Histogram::new(if recorders > 1000 { 2 } else { 3 }).expect("a valid precision");
        for earlier in std::mem::take(&mut self.exact) {
            histogram += earlier;
        }
        histogram += delay;
        self.histogram = Some(Box::new(histogram));
    }

    /// Ends the recording.
    pub fn summary(&mut self) -> Option<Delays> {
        self.exact.sort_unstable();
        let count = self.histogram.as_ref().map_or(self.exact.len() as u64, |histogram| histogram.len());
        (count > 0).then(|| Delays {
            mean: self.sum as f64 / count as f64,
            p50: self.permille(500),
            p99: self.permille(990),
            max: self.max,
        })
    }

    /// The delay that so many thousandths of the packets did not exceed, once there is a summary.
    pub fn permille(&self, permille: usize) -> u64 {
        match &self.histogram {
            Some(histogram) => histogram.value_at_percentile(permille as f64 / 10.0).min(self.max),
            None => self.exact[(self.exact.len() * permille).div_ceil(1000).saturating_sub(1)],
        }
    }
}
