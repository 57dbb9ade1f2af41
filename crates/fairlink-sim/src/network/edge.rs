//! One flow during a run: its edge, which stamps its packets and checks them against its envelope.

use std::time::Duration;

use fairlink::stamps::Encoder;
use fairlink::{ClassId, Time};
use fairlink_policy::network::{Analysis, Flow, Network};

use super::hop::{HopState, InFlight};
use super::outcome::FlowOutcome;
use crate::audit::Meter;
use crate::tally::DelayRecorder;
use crate::traffic::END_OF_TIME;
use crate::{Packet, Tally};

/// Sources round their times to nanoseconds, so they may be this many nanoseconds ahead of an envelope.
pub(super) const ROUNDING: f64 = 2.0;

/// A duration in nanoseconds, cut off at [`END_OF_TIME`].
pub(super) fn nanos(time: Duration) -> u64 {
    time.as_nanos().min(END_OF_TIME.into()) as u64
}

/// How one hop of its path treats a flow.
#[derive(Clone, Copy)]
pub(super) struct Leg {
    /// The flow's class in the hop's scheduler.
    pub class: ClassId,
    /// The hop's part of what is added to a stamp for the next hop: its virtual delay and its propagation.
    pub stamp_advance: Duration,
}

/// A flow's delay bound, in nanoseconds.
#[derive(Clone, Copy)]
struct Bound {
    total: u64,
    /// The part of it by which a conforming packet's stamp can be later than its arrival.
    edge_lag: u64,
}

pub(super) struct Edge {
    encoder: Encoder,
    /// One for each hop of the flow's path.
    pub legs: Vec<Leg>,
    bound: Option<Bound>,
    rate_meter: Meter,
    peak_meter: Option<Meter>,
    pub delays: DelayRecorder,
    pub outcome: FlowOutcome,
}

/// Counts a packet, and returns whether the traffic is still within `burst` bytes of the meter's rate.
fn conforms(meter: &mut Meter, packet: &Packet, burst: u64) -> bool {
    meter.add(packet.arrival, packet.size);
    let float_error = packet.arrival as f64 * 1e-15;
    meter.ahead(packet.arrival) <= burst as f64 * meter.nanos_per_byte + ROUNDING + float_error
}

impl Edge {
    /// The edge of the flow with this index. Adds the flow's classes to the `hops` that have one for each flow.
    pub fn new(network: &Network, analysis: &Analysis<'_>, index: usize, hops: &mut [HopState]) -> Self {
        let flow = &network.flows[index];
        let mut legs = Vec::with_capacity(flow.path.len());
        for &hop in &flow.path {
            let settings = &network.hops[hop];
            let virtual_delay = analysis.virtual_delay(hop, flow.reservation).unwrap_or_default();
            legs.push(Leg {
                class: hops[hop].class_for(settings, &analysis.reserved[hop], flow.reservation),
                stamp_advance: virtual_delay.saturating_add(settings.delay),
            });
        }
        let bound = analysis.delay_bound(index).ok();
        Self {
            encoder: Encoder::new(flow.reservation),
            legs,
            bound: bound.map(|bound| Bound { total: nanos(bound.total()), edge_lag: nanos(bound.edge_lag) }),
            rate_meter: Meter::new(flow.envelope.rate()),
            peak_meter: flow.peak.map(Meter::new),
            delays: DelayRecorder::default(),
            outcome: FlowOutcome {
                tally: Tally::default(),
                conforms: true,
                bound: None,
                packets_past_bound: 0,
            },
        }
    }

    /// Stamps a packet, and works out when it is due at the far end.
    pub fn admit(&mut self, flow: &Flow, packet: Packet) -> InFlight {
        self.outcome.conforms &= conforms(&mut self.rate_meter, &packet, flow.envelope.burst());
        if let Some(meter) = &mut self.peak_meter {
            self.outcome.conforms &= conforms(meter, &packet, flow.max_packet.into());
        }
        self.outcome.tally.offered(&packet);

        let label = self.encoder.label(Time::from_nanos(packet.arrival), packet.size);
        let due = match self.bound {
            None => u64::MAX,
            Some(bound) if self.outcome.conforms => {
                packet.arrival.saturating_add(bound.total).saturating_add(ROUNDING as u64)
            }
            // Beyond the envelope the lag has no bound, but the hops' promise holds from the stamp on.
            Some(bound) => label.stamp().as_nanos().saturating_add(bound.total - bound.edge_lag),
        };
        InFlight { packet, label, position: 0, first_start: 0, due }
    }

    pub fn finish(mut self) -> FlowOutcome {
        self.outcome.tally.delays = self.delays.summary();
        if self.outcome.conforms {
            self.outcome.bound = self.bound.map(|bound| bound.total);
        }
        self.outcome
    }
}
