//! Packets, and where they come from.

use std::collections::HashMap;
use std::ops::Range;

use fairlink_text::Diagnostic;

/// Times stay below this, 292 years, so that any difference of two fits an `i64`.
pub(crate) const END_OF_TIME: u64 = i64::MAX as u64;

/// A packet that is offered to a leaf.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Packet {
    /// When it is offered, in nanoseconds.
    pub arrival: u64,
    /// The leaf's index in the policy, or in a network the flow's.
    pub class: u32,
    /// Its bytes, with the link's overhead.
    pub size: u32,
    /// The index of the source that it came from, or in a [`Replay`](crate::Replay) that of its transfer. A packet
    /// that comes as it was recorded has a number that is too large for either.
    pub source: u32,
    /// The hash by which a leaf with flow queues picks its queue.
    pub flow: u32,
    /// In a class per host, a number for its host.
    pub host: u32,
    /// 1 if its sender reacts to a mark. A `bool` would leave padding, and copying around that stalls the processor.
    pub markable: u32,
}

impl Packet {
    /// A packet that comes from no source, and has flow and host 0.
    pub fn new(arrival: u64, class: u32, size: u32) -> Self {
        Self { arrival, class, size, source: u32::MAX, flow: 0, host: 0, markable: 0 }
    }
}

/// The [`Packet::source`] of a capture's TCP data, while no sender that reacts stands for it.
pub(crate) const REPLAYED_TCP: u32 = u32::MAX - 1;

/// The [`Packet::host`] that a run gives to the hosts that share a class, because they are past the limit.
pub(crate) const OVERFLOW: u32 = u32::MAX;

/// Numbers hosts in the order in which they are first seen.
#[derive(Default)]
pub(crate) struct HostNumbers(HashMap<u128, u32>);

impl HostNumbers {
    /// The number of a host, which is the next free one if the host is new.
    pub fn of(&mut self, host: u128) -> u32 {
        let next = self.0.len() as u32;
        *self.0.entry(host).or_insert(next)
    }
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
    /// Whether its flow queue marked it in place of dropping it.
    pub marked: bool,
}

/// How long a TCP transfer took, from when its first packet was captured.
#[derive(Clone, Copy, Debug)]
pub struct TransferTime {
    /// The leaf's index in the policy.
    pub class: u32,
    /// Until its last packet was captured.
    pub captured: u64,
    /// Until all of it had crossed the link. `None` if its sender gave up.
    pub simulated: Option<u64>,
}

/// Packets in order of arrival.
pub trait Traffic {
    /// When the next packet arrives, as things stand.
    fn next_arrival(&self) -> Option<u64>;

    /// Takes the packet of the [next arrival](Self::next_arrival). There may turn out to be none, as when
    /// a TCP sender wakes to a full window.
    ///
    /// # Errors
    /// If what follows it cannot be read.
    fn take(&mut self) -> Result<Option<Packet>, Diagnostic>;

    /// Tells the sender that its packet has begun to leave.
    fn sent(&mut self, _departure: &Departure) {}

    /// Tells the sender that its packet has been dropped.
    fn dropped(&mut self, _now: u64, _packet: &Packet) {}

    /// The time over which rates are to be measured, if it is known beforehand.
    fn period(&self) -> Option<Range<u64>> {
        None
    }

    /// Whether a packet's `source` is one of the policy's.
    fn is_from_sources(&self) -> bool {
        false
    }

    /// After the run, the times of the transfers, if the traffic is made of such.
    fn transfers(&self) -> Option<Vec<TransferTime>> {
        None
    }

    /// How much of the traffic is past, from 0 to 1, if that is known.
    fn progress(&self) -> Option<f64>;
}
