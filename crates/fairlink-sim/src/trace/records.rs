//! The interface that the reader of each format has.

use fairlink_policy::TrafficSpec;
use fairlink_text::{Diagnostic, Problem};

use super::groups::Groups;
use super::gso::Payload;
use crate::Packet;

/// The largest packet in a trace. A greater length means that the file is damaged.
pub(super) const MAX_PACKET: u64 = 1 << 30;

/// What a packet's class is an index into.
pub(super) enum Classes<'a> {
    /// The classes of a policy, or the flows of a network.
    Targets(TrafficSpec<'a>),
    /// Groups that are made as the packets are read.
    Groups(Groups),
}

/// How many packets the rules could not place.
#[derive(Clone, Copy, Default)]
pub struct Unplaced {
    /// They matched no rule, and went to `default`.
    pub unmatched: u64,
    /// They may have had an IP header that could not be reached or read.
    pub unparsed: u64,
}

/// A trace's packets, in the order of the file.
pub(crate) trait Records {
    fn next(&mut self) -> Result<Option<Packet>, Diagnostic>;

    /// Places a problem at the packet that was read last.
    fn locate(&self, problem: Problem) -> Diagnostic;

    /// Warnings about the part that has been read.
    fn warnings(&self) -> Vec<Diagnostic> {
        Vec::new()
    }

    /// For a capture that is read by a policy, the TCP or UDP of the packet that was read last.
    fn payload(&self) -> Option<Payload> {
        None
    }

    /// For a capture, how many packets the rules could not place.
    fn unplaced(&self) -> Option<Unplaced> {
        None
    }
}
