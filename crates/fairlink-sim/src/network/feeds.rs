//! What a network's flows send: their sources and their traces, merged.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use fairlink_policy::Pattern;
use fairlink_policy::network::Network;
use fairlink_text::{Diagnostic, Problem, quoted};

use crate::{Departure, Grouping, Packet, Sources, Trace, TraceFile, Traffic};

/// Its packets' classes are flows.
pub struct Feeds<'a> {
    network: &'a Network,
    sources: Option<Sources>,
    /// Each with the flow that all of its packets are of, unless they name their own.
    traces: Vec<(Trace<'a>, Option<u32>)>,
    /// When each trace has its next packet.
    agenda: BinaryHeap<Reverse<(u64, usize)>>,
}

impl<'a> Feeds<'a> {
    /// A `trace` replaces all other traffic.
    ///
    /// # Errors
    /// If a trace cannot be read, or that one is a capture.
    pub fn new(network: &'a Network, seed: u64, trace: Option<TraceFile>) -> Result<Self, Diagnostic> {
        if let Some(trace) = trace {
            return Ok(Self::of(network, None, vec![(trace.replay(network)?, None)]));
        }
        crate::check_limits(network)?;
        let files = (0..).zip(&network.flows).filter_map(|(index, flow)| Some((index, flow.trace.as_ref()?)));
        let open = |(index, file): (u32, &std::path::PathBuf)| {
            Ok((TraceFile::open(file)?.replay_grouped(Grouping::All)?.0, Some(index)))
        };
        let traces = files.map(open).collect::<Result<_, Diagnostic>>()?;
        Ok(Self::of(network, Some(Sources::new(network, seed)), traces))
    }

    fn of(network: &'a Network, sources: Option<Sources>, traces: Vec<(Trace<'a>, Option<u32>)>) -> Self {
        let agenda = traces
            .iter()
            .enumerate()
            .filter_map(|(index, (trace, _))| Some(Reverse((trace.next_arrival()?, index))));
        Self { network, sources, agenda: agenda.collect(), traces }
    }

    /// What was odd about the traces.
    pub fn warnings(&self) -> Vec<Diagnostic> {
        self.traces.iter().flat_map(|(trace, _)| trace.warnings()).collect()
    }

    pub(super) fn next_arrival(&self) -> Option<u64> {
        let of_traces = self.agenda.peek().map(|next| next.0.0).into_iter();
        of_traces.chain(self.sources.as_ref().and_then(Sources::next_arrival)).min()
    }

    pub(super) fn take(&mut self, now: u64) -> Result<Option<Packet>, Diagnostic> {
        let packet = match self.agenda.peek() {
            Some(&Reverse((time, index))) if time == now => {
                let (trace, flow) = &mut self.traces[index];
                let packet = trace.take()?;
                self.agenda.pop();
                self.agenda.extend(trace.next_arrival().map(|time| Reverse((time, index))));
                packet.map(|packet| Packet { class: flow.unwrap_or(packet.class), ..packet })
            }
            _ => self.sources.as_mut().map_or(Ok(None), Sources::take)?,
        };
        // It would hold up other flows for longer than their bounds allow for.
        match packet.map(|packet| (packet.size, &self.network.flows[packet.class as usize])) {
            Some((size, flow)) if size > flow.max_packet => {
                let message =
                    format!("flow {} has a packet of {size} B, above its `max_packet`", quoted(&flow.name));
                Err(Problem::new(message, "raise that; `fairlink fit` gives a trace's")
                    .at(&self.network.file, flow.line))
            }
            _ => Ok(packet),
        }
    }

    fn source_of(&mut self, packet: &Packet) -> Option<(&mut Sources, bool)> {
        let source = self.network.sources.get(packet.source as usize)?;
        Some((self.sources.as_mut()?, matches!(source.pattern, Pattern::Tcp { .. })))
    }

    /// A packet has begun to leave a hop. TCP hears of it from the far end, and other sources from the edge.
    pub(super) fn sent(&mut self, departure: &Departure, is_first: bool, delivered: Option<u64>) {
        match (self.source_of(&departure.packet), delivered) {
            (Some((sources, true)), Some(end)) => {
                sources.sent(&Departure {
                    start: end - (departure.end - departure.start),
                    end,
                    ..*departure
                });
            }
            (Some((sources, false)), _) if is_first => sources.sent(departure),
            _ => {}
        }
    }

    pub(super) fn dropped(&mut self, now: u64, packet: &Packet, at_first: bool) {
        if let Some((sources, _)) = self.source_of(packet).filter(|(_, is_tcp)| *is_tcp || at_first) {
            sources.dropped(now, packet);
        }
    }

    pub(super) fn progress(&self) -> Option<f64> {
        self.traces.first().map_or_else(|| self.sources.as_ref()?.progress(), |(trace, _)| trace.progress())
    }
}
