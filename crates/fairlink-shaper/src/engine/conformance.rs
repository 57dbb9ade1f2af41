//! Whether a class is being offered no more than its guarantee, counting the CPU as well as the link.
//!
//! It decides which flows are spared when the shaper cannot read fast enough.
//! Small packets can use up the CPU long before the link, so a guarantee is also a number of packets a second.

use fairlink::{Rate, Time};

/// The packets a second that a floor protects at most, and that the guaranteed rates share in proportion.
/// It is about a fifth of what one core reads, so that a few classes together leave room for the rest.
const PROTECTED_PACKET_RATE: f64 = 50_000.0;

/// A class may be this far ahead of its allowance, since video comes a picture at a time, and packets that
/// have waited in the ring are read together.
const TOLERANCE_NANOS: u64 = 200_000_000;

/// It may be no more packets ahead than this, or the start of a flood could fill the ring before it was known for one.
const TOLERANCE_PACKETS: u64 = 500;

/// How long a class must leave between packets to conform, in nanoseconds. Either of its rates will do.
#[derive(Clone, Copy)]
pub(super) struct Allowance {
    per_byte_of_floor: f32,
    per_byte_of_guarantee: f32,
    per_packet_of_guarantee: f32,
}

impl Allowance {
    pub fn new(link: Rate, floor: Option<Rate>, guaranteed: Option<Rate>) -> Self {
        let per_byte = |rate: Option<Rate>| rate.map_or(f64::INFINITY, |rate| 1e9 / rate.as_per_second());
        Self {
            per_byte_of_floor: per_byte(floor) as f32,
            per_byte_of_guarantee: per_byte(guaranteed) as f32,
            per_packet_of_guarantee: (per_byte(guaranteed) * link.as_per_second() / PROTECTED_PACKET_RATE)
                as f32,
        }
    }

    #[inline]
    fn interval(self, size: u32) -> u64 {
        let on_floor = (size as f32 * self.per_byte_of_floor).max((1e9 / PROTECTED_PACKET_RATE) as f32);
        let on_guarantee = (size as f32 * self.per_byte_of_guarantee).max(self.per_packet_of_guarantee);
        on_floor.min(on_guarantee) as u64
    }
}

/// The generic cell rate algorithm, except that packets that do not conform are charged too. Otherwise a few of
/// a flood's packets would conform, and get their flows spared.
#[derive(Clone, Copy, Default)]
pub(super) struct ArrivalMeter {
    /// The theoretical arrival time, in nanoseconds.
    tat: u64,
}

impl ArrivalMeter {
    /// Charges an arrival, and returns whether it conforms.
    #[inline]
    pub fn charge(&mut self, now: Time, size: u32, allowance: Allowance) -> bool {
        let ahead = self.tat.saturating_sub(now.as_nanos());
        let interval = allowance.interval(size);
        // A class is forgiven soon after its flood has ended.
        self.tat = now.as_nanos() + ahead.saturating_add(interval).min(2 * TOLERANCE_NANOS);
        ahead <= interval.saturating_mul(TOLERANCE_PACKETS).min(TOLERANCE_NANOS)
    }
}
