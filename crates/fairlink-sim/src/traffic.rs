//! Packets, and where they come from.

use std::ops::Range;

use fairlink_policy::Diagnostic;

/// Times stay below this, 292 years, so that any difference of two fits an `i64`.
pub(crate) const END_OF_TIME: u64 = i64::MAX as u64;

/// A packet that is offered to a leaf.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Packet {
    /// When it is offered.
    pub arrival: u64,
    /// The leaf.
    pub class: u32,
    /// With the link's overhead.
    pub size: u32,
    /// Which of the traffic's sources it came from.
    pub source: u32,
}

/// A packet that was sent.
#[derive(Clone, Copy, Debug)]
pub struct Departure {
    /// The packet.
    pub packet: Packet,
    /// When it reached the scheduler: on its arrival, unless a regulator held it.
    pub ready: u64,
    /// When its first bit left.
    pub start: u64,
    /// When its last bit left.
    pub end: u64,
}

/// Packets in order of arrival.
pub trait Traffic {
    /// When the next packet arrives, as things stand.
    fn next_arrival(&self) -> Option<u64>;

    /// Takes that packet.
    ///
    /// # Errors
    /// If what follows it cannot be read.
    fn take(&mut self) -> Result<Option<Packet>, Diagnostic>;

    /// A packet has left its queue, to be sent or else dropped.
    fn left_queue(&mut self, _now: u64, _packet: &Packet, _sent: bool) {}

    /// The time over which rates are to be measured, if it is known beforehand.
    fn period(&self) -> Option<Range<u64>> {
        None
    }

    /// How much of the traffic is past, from 0 to 1, if that is known.
    fn progress(&self) -> Option<f64>;
}
