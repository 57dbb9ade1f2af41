//! What a network's flows send: their sources and their traces, merged in order of time.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use fairlink_policy::Pattern;
use fairlink_policy::network::Network;
use fairlink_text::{Diagnostic, Problem, quoted};

use crate::{Departure, Grouping, Packet, Sources, Trace, TraceFile, Traffic, check_limits};

/// The packets that arrive at a network's edges. Each [`Packet::class`] is the index of a flow.
pub struct Arrivals<'a> {
    network: &'a Network,
    sources: Option<Sources>,
    traces: Vec<FlowTrace<'a>>,
    /// The time of each trace's next packet, and the trace's index.
    trace_queue: BinaryHeap<Reverse<(u64, usize)>>,
}

struct FlowTrace<'a> {
    trace: Trace<'a>,
    /// The flow of all its packets, unless they name their own.
    flow: Option<u32>,
}

impl<'a> Arrivals<'a> {
    /// Starts the network's sources and traces, or in place of them all the one `trace`.
    ///
    /// # Errors
    /// If a trace cannot be read, if `trace` is a capture, or if the sources would pass a limit.
    pub fn new(network: &'a Network, seed: u64, trace: Option<TraceFile>) -> Result<Self, Diagnostic> {
        let mut arrivals =
            Self { network, sources: None, traces: Vec::new(), trace_queue: BinaryHeap::new() };
        if let Some(file) = trace {
            arrivals.add_trace(file.replay(network)?, None);
            return Ok(arrivals);
        }
        check_limits(network)?;
        for (index, flow) in (0..).zip(&network.flows) {
            if let Some(path) = &flow.trace {
                let (trace, _) = TraceFile::open(path)?.replay_grouped(Grouping::All)?;
                arrivals.add_trace(trace, Some(index));
            }
        }
        arrivals.sources = Some(Sources::new(network, seed));
        Ok(arrivals)
    }

    fn add_trace(&mut self, trace: Trace<'a>, flow: Option<u32>) {
        if let Some(time) = trace.next_arrival() {
            self.trace_queue.push(Reverse((time, self.traces.len())));
        }
        self.traces.push(FlowTrace { trace, flow });
    }

    /// What was odd about the traces.
    pub fn warnings(&self) -> Vec<Diagnostic> {
        self.traces.iter().flat_map(|it| it.trace.warnings()).collect()
    }

    pub(super) fn next_arrival(&self) -> Option<u64> {
        let of_traces = self.trace_queue.peek().map(|&Reverse((time, _))| time);
        let of_sources = self.sources.as_ref().and_then(Sources::next_arrival);
        match (of_traces, of_sources) {
            (Some(one), Some(other)) => Some(one.min(other)),
            _ => of_traces.or(of_sources),
        }
    }

    /// Takes the packet of the [next arrival](Self::next_arrival), which is `now`. There may turn out to be none.
    pub(super) fn take(&mut self, now: u64) -> Result<Option<Packet>, Diagnostic> {
        let packet = match (self.trace_queue.peek(), &mut self.sources) {
            (Some(&Reverse((time, index))), _) if time == now => self.take_from_trace(index)?,
            (_, Some(sources)) => sources.take()?,
            (_, None) => None,
        };
        let Some(packet) = packet else { return Ok(None) };
        let flow = &self.network.flows[packet.class as usize];
        // A larger packet would hold up other flows for longer than their bounds allow for.
        if packet.size > flow.max_packet {
            let message = format!(
                "flow {} has a packet of {} B, above its `max_packet`",
                quoted(&flow.name),
                packet.size
            );
            let help = "raise that; `fairlink fit` gives a trace's";
            return Err(Problem::new(message, help).at(&self.network.file, flow.line));
        }
        Ok(Some(packet))
    }

    /// Takes a packet from the trace that is first in the queue, and has this index.
    fn take_from_trace(&mut self, index: usize) -> Result<Option<Packet>, Diagnostic> {
        let FlowTrace { trace, flow } = &mut self.traces[index];
        let packet = trace.take()?;
        self.trace_queue.pop();
        if let Some(time) = trace.next_arrival() {
            self.trace_queue.push(Reverse((time, index)));
        }
        Ok(packet.map(|packet| Packet { class: flow.unwrap_or(packet.class), ..packet }))
    }

    /// Tells a packet's source that it has begun to leave a hop. `delivered` is when it reaches the far
    /// end, if that hop is its last. TCP hears of the last hop, and other sources of the first.
    pub(super) fn sent(&mut self, departure: &Departure, is_first_hop: bool, delivered: Option<u64>) {
        let Some(source) = self.network.sources.get(departure.packet.source as usize) else { return };
        let Some(sources) = &mut self.sources else { return };
        if let Pattern::Tcp { .. } = source.pattern {
            if let Some(end) = delivered {
                let transmission = departure.end - departure.start;
                sources.sent(&Departure { start: end - transmission, end, ..*departure });
            }
        } else if is_first_hop {
            sources.sent(departure);
        }
    }

    /// Tells a packet's source that it has been dropped. Only TCP hears of drops after the first hop.
    pub(super) fn dropped(&mut self, now: u64, packet: &Packet, is_first_hop: bool) {
        let Some(source) = self.network.sources.get(packet.source as usize) else { return };
        let Some(sources) = &mut self.sources else { return };
        if is_first_hop || matches!(source.pattern, Pattern::Tcp { .. }) {
            sources.dropped(now, packet);
        }
    }

    /// How much of the traffic is past: of the first trace, or else of the sources.
    pub(super) fn progress(&self) -> Option<f64> {
        match self.traces.first() {
            Some(first) => first.trace.progress(),
            None => self.sources.as_ref()?.progress(),
        }
    }
}
