//! The figures of a class, a host or the link.

use fairlink::Time;
use fairlink_policy::pipeline::{DropCause, DropCounts};
use serde::{Deserialize, Serialize};

use crate::engine::{Counters, DISPLAY_PERIOD, DelayHistogram, Totals};

/// What has become of some packets. Rates, means and the longest delay are of the last moments.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Counts {
    pub rate_bps: f64,
    pub max_delay_s: f64,
    pub mean_delay_s: f64,
    pub sent_packets_per_s: f64,
    pub dropped_packets_per_s: f64,
    /// The part of `dropped_packets_per_s` that policers refused.
    #[serde(skip)]
    pub(super) policed_packets_per_s: f64,
    pub sent_packets: u64,
    pub sent_bytes: u64,
    pub dropped_packets: u64,
    pub dropped_bytes: u64,
    pub dropped_by: DropCounts,
    pub late_packets: u64,
    pub marked_packets: u64,
    pub queued_packets: u64,
    pub queued_bytes: u64,
    pub total_delay_s: f64,
    /// The index of its histogram among its direction's, if it has one.
    #[serde(skip)]
    pub(crate) histogram: Option<u32>,
}

impl Counts {
    pub(crate) fn new(counters: &Counters, now: Time) -> Self {
        let totals = &counters.totals;
        let recent = counters.recent.at(now);
        let last = recent.last;
        let per_second = |count: u64| count as f64 / DISPLAY_PERIOD;
        Self {
            rate_bps: 8.0 * per_second(last.sent_bytes),
            max_delay_s: last.longest_delay_nanos.max(recent.present.longest_delay_nanos) as f64 / 1e9,
            mean_delay_s: last.total_delay_nanos as f64 / 1e9 / last.sent_packets.max(1) as f64,
            sent_packets_per_s: per_second(last.sent_packets),
            dropped_packets_per_s: per_second(last.dropped_packets),
            policed_packets_per_s: per_second(last.policed_packets),
            sent_packets: totals.sent_packets,
            sent_bytes: totals.sent_bytes,
            dropped_packets: totals.dropped_by.total(),
            dropped_bytes: totals.dropped_bytes,
            dropped_by: totals.dropped_by,
            late_packets: totals.dropped_by[DropCause::Codel],
            marked_packets: totals.marked_packets,
            queued_packets: counters.queued_packets,
            queued_bytes: counters.queued_bytes,
            total_delay_s: totals.total_delay_s,
            histogram: None,
        }
    }

    /// How many packets waited on average in the last moments, by Little's law.
    pub(super) fn mean_queue(&self) -> f64 {
        self.mean_delay_s * self.sent_packets_per_s
    }

    /// Takes in a child's queue and its last moments. A parent has totals of its own.
    pub(super) fn include_recent(&mut self, child: &Self) {
        let mean_queue = self.mean_queue() + child.mean_queue();
        self.rate_bps += child.rate_bps;
        self.max_delay_s = self.max_delay_s.max(child.max_delay_s);
        self.sent_packets_per_s += child.sent_packets_per_s;
        self.dropped_packets_per_s += child.dropped_packets_per_s;
        self.policed_packets_per_s += child.policed_packets_per_s;
        self.queued_packets += child.queued_packets;
        self.queued_bytes += child.queued_bytes;
        if self.sent_packets_per_s > 0.0 {
            self.mean_delay_s = mean_queue / self.sent_packets_per_s;
        }
    }

    /// Its histogram, given all of its direction's.
    pub(crate) fn delay_histogram(&self, histograms: &[DelayHistogram]) -> DelayHistogram {
        self.histogram.map(|index| histograms[index as usize]).unwrap_or_default()
    }

    pub(crate) fn totals(&self, histograms: &[DelayHistogram]) -> Totals {
        Totals {
            sent_packets: self.sent_packets,
            sent_bytes: self.sent_bytes,
            dropped_by: self.dropped_by,
            dropped_bytes: self.dropped_bytes,
            marked_packets: self.marked_packets,
            total_delay_s: self.total_delay_s,
            delay_histogram: self.delay_histogram(histograms),
        }
    }
}
