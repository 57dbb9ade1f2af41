//! What each class offered, got, lost and waited.

use hdrhistogram::Histogram;

/// Up to this many delays are kept as they are. A histogram is larger than that.
const KEPT_EXACTLY: usize = 4096;

/// A summary of the times from arrival until the last bit had left.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Delays {
    /// Exact.
    pub mean: f64,
    /// Exact for a class that sent up to 4,096 packets. Otherwise it is up to 0.1% high, or 1% in a
    /// policy of more than 1,000 classes.
    pub p50: u64,
    /// Likewise.
    pub p99: u64,
    /// Exact.
    pub max: u64,
}

/// A class's counts. Those of an inner class are the sums of its leaves'.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    /// Packets that arrived.
    pub offered_packets: u64,
    /// Their bytes.
    pub offered_bytes: u64,
    /// Packets that were sent.
    pub sent_packets: u64,
    /// Their bytes.
    pub sent_bytes: u64,
    /// The part of those that had left by the end of the measured period.
    pub period_bytes: u64,
    /// Packets that were lost.
    pub dropped_packets: u64,
    /// Their bytes.
    pub dropped_bytes: u64,
    /// The part of those packets that a policer refused.
    pub policed_packets: u64,
    /// For a leaf that sent anything.
    pub delays: Option<Delays>,
}

impl Tally {
    pub(crate) fn include(&mut self, other: &Self) {
        self.offered_packets += other.offered_packets;
        self.offered_bytes += other.offered_bytes;
        self.sent_packets += other.sent_packets;
        self.sent_bytes += other.sent_bytes;
        self.period_bytes += other.period_bytes;
        self.dropped_packets += other.dropped_packets;
        self.dropped_bytes += other.dropped_bytes;
        self.policed_packets += other.policed_packets;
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
    /// `classes` is how many recorders there are; many get coarser histograms.
    #[inline]
    pub fn record(&mut self, delay: u64, classes: usize) {
        self.sum += u128::from(delay);
        self.max = self.max.max(delay);
        match &mut self.histogram {
            Some(histogram) => *histogram.as_mut() += delay,
            None if self.exact.len() < KEPT_EXACTLY => self.exact.push(delay),
            None => {
                let mut histogram =
                    Histogram::new(if classes > 1000 { 2 } else { 3 }).expect("a valid precision");
                std::mem::take(&mut self.exact)
                    .into_iter()
                    .chain([delay])
                    .for_each(|delay| histogram += delay);
                self.histogram = Some(Box::new(histogram));
            }
        }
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
