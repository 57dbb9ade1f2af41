//! What a run of a network gave. Times are nanoseconds.

use crate::Tally;

/// What became of a flow.
#[derive(Clone, Debug)]
pub struct FlowOutcome {
    /// Its counts and delays, from the edge to the far end.
    pub tally: Tally,
    /// Whether it kept to its envelope.
    pub conforms: bool,
    /// Its delay bound, if it has one and kept to its envelope.
    pub bound: Option<u64>,
    /// How many packets took longer than the bound. Once the flow has exceeded its envelope, each
    /// packet's bound is counted from its own stamp.
    pub packets_past_bound: u64,
}

/// What became of a hop.
#[derive(Clone, Debug, Default)]
pub struct HopOutcome {
    /// The bytes that it sent.
    pub sent_bytes: u64,
    /// The packets that did not fit its buffer.
    pub dropped_packets: u64,
    /// The most bytes that waited at once.
    pub max_backlog: u64,
    /// The bound on `max_backlog`, if it has one and all its flows kept to their envelopes.
    pub buffer_bound: Option<u64>,
}

/// What became of all flows and hops.
#[derive(Debug)]
pub struct Outcome {
    /// The flows, in the order of the file.
    pub flows: Vec<FlowOutcome>,
    /// The hops, in the order of the file.
    pub hops: Vec<HopOutcome>,
    /// The time from the first arrival until the last packet had reached its end.
    pub duration: u64,
}

impl Outcome {
    /// How many flows and hops exceeded their bounds.
    pub fn broken(&self) -> usize {
        let overflowed = |hop: &&HopOutcome| hop.buffer_bound.is_some_and(|bound| hop.max_backlog > bound);
        let flows = self.flows.iter().filter(|flow| flow.packets_past_bound > 0).count();
        let hops = self.hops.iter().filter(overflowed).count();
        flows + hops
    }
}
