//! The counters of one class or one host: totals, what waits, and the last moments' traffic.

use std::time::Duration;

use fairlink::Time;
use fairlink_policy::pipeline::DropCause;

use super::conformance::ArrivalMeter;
use super::totals::{Departure, Totals};

/// Rates and delays are shown over periods of 2²⁹ ns, about half a second.
const DISPLAY_PERIOD_BITS: u32 = 29;

/// The length of the periods that rates and delays are shown over, in seconds.
pub(crate) const DISPLAY_PERIOD: f64 = (1_u64 << DISPLAY_PERIOD_BITS) as f64 / 1e9;

/// Chunks are sized by the rate over periods of 2²⁴ ns, about 17 ms.
const CHUNK_PERIOD_BITS: u32 = 24;

/// Figures for the present period of 2^`BITS` ns, and for the one before. It needs no timer, since it
/// moves on to a new period when it is next used.
#[derive(Clone, Copy, Default)]
pub(crate) struct Recent<T, const BITS: u32> {
    period: u64,
    pub present: T,
    pub last: T,
}

impl<T: Copy + Default, const BITS: u32> Recent<T, BITS> {
    #[inline]
    pub fn at(mut self, now: Time) -> Self {
        self.advance(now);
        self
    }

    /// Moves on to the period that `now` is in, and returns its figures.
    #[inline]
    fn advance(&mut self, now: Time) -> &mut T {
        let period = now.as_nanos() >> BITS;
        if period > self.period {
            let last = if period == self.period + 1 { self.present } else { T::default() };
            *self = Self { period, present: T::default(), last };
        }
        &mut self.present
    }
}

/// The traffic of one period.
#[derive(Clone, Copy, Default)]
pub(crate) struct Traffic {
    pub sent_bytes: u64,
    pub sent_packets: u64,
    pub dropped_packets: u64,
    /// The dropped packets that a policer refused.
    pub policed_packets: u64,
    pub total_delay_nanos: u64,
    pub longest_delay_nanos: u64,
}

/// All that is counted for a leaf or a host. An inner class and the link have only `totals`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Counters {
    pub totals: Totals,
    pub queued_packets: u64,
    pub queued_bytes: u64,
    pub recent: Recent<Traffic, DISPLAY_PERIOD_BITS>,
    pub(super) arrivals: ArrivalMeter,
    chunk_bytes: Recent<u64, CHUNK_PERIOD_BITS>,
}

impl Counters {
    /// The bytes that it sends in this time, going by the last few milliseconds.
    #[inline]
    pub fn sends_in(&self, now: Time, time: Duration) -> u64 {
        let recent = self.chunk_bytes.at(now);
        recent.present.max(recent.last).saturating_mul(time.as_nanos() as u64) >> CHUNK_PERIOD_BITS
    }

    /// When the last period began in which a packet was sent or dropped.
    pub fn last_active(&self) -> Time {
        Time::from_nanos(self.recent.period << DISPLAY_PERIOD_BITS)
    }

    #[inline]
    pub(super) fn count_arrival(&mut self, segments: u64, bytes: u64) {
        self.queued_packets += segments;
        self.queued_bytes += bytes;
    }

    #[inline]
    pub(super) fn count_sent(&mut self, now: Time, packet: Departure) {
        self.queued_packets -= packet.segments;
        self.queued_bytes -= packet.bytes;
        self.totals.count_sent(packet);
        *self.chunk_bytes.advance(now) += packet.bytes;
        let traffic = self.recent.advance(now);
        traffic.sent_bytes += packet.bytes;
        traffic.sent_packets += packet.segments;
        let delays = packet.delay_nanos.saturating_mul(packet.segments);
        traffic.total_delay_nanos = traffic.total_delay_nanos.saturating_add(delays);
        traffic.longest_delay_nanos = traffic.longest_delay_nanos.max(packet.delay_nanos);
    }

    pub(super) fn count_dropped(&mut self, now: Time, segments: u64, bytes: u64, cause: DropCause) {
        self.queued_packets -= segments;
        self.queued_bytes -= bytes;
        self.totals.count_dropped(segments, bytes, cause);
        let traffic = self.recent.advance(now);
        traffic.dropped_packets += segments;
        if cause == DropCause::Policer {
            traffic.policed_packets += segments;
        }
    }
}
