//! Each flow's delay bound and each hop's need for buffer, in time linear in the lengths of all paths.
//!
//! Every hop gives a flow its reservation back whole, so no bound depends on another, and paths may form cycles.

use std::collections::VecDeque;
use std::time::Duration;

use fairlink::Rate;
use fairlink::stamps::{self, Envelope, Reservation};

use super::{HopDiscipline, Network};

/// Why a flow has no bound. Hops and flows are indices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoBound {
    /// It reserves less than its rate.
    Underreserved,
    /// More is reserved on this hop than it has.
    Overloaded(usize),
    /// This hop is `fifo`.
    Fifo(usize),
    /// At a hop it meets a flow whose stamps may be overdue.
    Disturbed {
        /// The hop at which they meet.
        hop: usize,
        /// The other flow.
        by: usize,
        /// The overloaded or `fifo` hop that first let stamps fall overdue.
        origin: usize,
    },
}

/// A flow's delay bound, term by term.
#[derive(Clone, Debug)]
pub struct DelayBound {
    /// The most by which a packet's stamp is later than its arrival at the edge.
    pub edge_lag: Duration,
    /// What each hop of the flow's path adds.
    pub hops: Vec<HopDelay>,
}

/// What one hop adds to a flow's delay bound.
#[derive(Clone, Copy, Debug)]
pub struct HopDelay {
    /// The most by which the flow's packets leave the hop after their stamps.
    pub virtual_delay: Duration,
    /// The hop's `delay`.
    pub propagation: Duration,
    /// L/α: the time of the flow's largest packet at its reserved rate. It is zero at the last hop.
    pub packet_time: Duration,
}

impl DelayBound {
    /// The sum of all terms.
    pub fn total(&self) -> Duration {
        let terms = self.hops.iter().flat_map(|hop| [hop.virtual_delay, hop.propagation, hop.packet_time]);
        terms.fold(self.edge_lag, Duration::saturating_add)
    }
}

/// Where a flow loses its bound.
#[derive(Clone, Copy)]
struct Failure {
    /// The position in its path of the first hop at which it has none.
    position: usize,
    reason: NoBound,
}

/// A hop that promises its flows nothing.
struct UnboundedHop {
    hop: usize,
    /// The overloaded or `fifo` hop that is to blame, which may be this one.
    origin: usize,
    reason: NoBound,
}

/// A flow's passage through a hop.
#[derive(Clone, Copy)]
struct Crossing {
    flow: usize,
    /// The hop's position in the flow's path.
    position: usize,
}

/// Finds where each flow loses its bound, if it does.
///
/// An overloaded or `fifo` hop lets its flows' stamps fall overdue. At each later hop that goes by stamps,
/// those packets overtake all others, so that hop's flows lose their bounds too, and so on. This is a
/// breadth-first search over such hops.
fn find_failures(network: &Network, reserved: &[stamps::Hop]) -> Vec<Option<Failure>> {
    let Network { hops, flows, .. } = network;
    let mut crossings = vec![Vec::new(); hops.len()];
    for (index, flow) in flows.iter().enumerate() {
        for (position, &hop) in flow.path.iter().enumerate() {
            crossings[hop].push(Crossing { flow: index, position });
        }
    }

    let mut pending = VecDeque::new();
    let mut is_unbounded = vec![false; hops.len()];
    for hop in 0..hops.len() {
        let reason = if reserved[hop].virtual_delay().is_none() {
            NoBound::Overloaded(hop)
        } else if hops[hop].discipline == HopDiscipline::Fifo {
            NoBound::Fifo(hop)
        } else {
            continue;
        };
        is_unbounded[hop] = true;
        pending.push_back(UnboundedHop { hop, origin: hop, reason });
    }

    let mut failures: Vec<Option<Failure>> = vec![None; flows.len()];
    while let Some(UnboundedHop { hop, origin, reason }) = pending.pop_front() {
        for &Crossing { flow, position } in &crossings[hop] {
            let path = &flows[flow].path;
            let known = failures[flow];
            // The path from a known failure on has been searched already.
            let searched_from = known.map_or(path.len(), |known| known.position);
            if position >= searched_from {
                continue;
            }
            // The reason found first is kept: a faulty hop on its own path tells more than a flow that it meets.
            failures[flow] = Some(Failure { position, reason: known.map_or(reason, |known| known.reason) });
            for &later in &path[position + 1..searched_from] {
                if hops[later].discipline == HopDiscipline::Stamp && !is_unbounded[later] {
                    is_unbounded[later] = true;
                    let reason = NoBound::Disturbed { hop: later, by: flow, origin };
                    pending.push_back(UnboundedHop { hop: later, origin, reason });
                }
            }
        }
    }
    failures
}

/// The traffic that can arrive at a hop, as its flows are summed up.
#[derive(Clone, Copy)]
enum Aggregate {
    Nothing,
    Within(Envelope),
    Unbounded,
}

impl Aggregate {
    /// Adds a flow, whose `envelope` is `None` if its bursts have no bound here.
    fn add(&mut self, envelope: Option<Envelope>) {
        *self = match (*self, envelope) {
            (Self::Unbounded, _) | (_, None) => Self::Unbounded,
            (Self::Nothing, Some(envelope)) => Self::Within(envelope),
            (Self::Within(sum), Some(envelope)) => Self::Within(sum.and(envelope)),
        };
    }

    /// The most bytes that wait at a hop of this rate.
    fn max_backlog(self, rate: Rate) -> Option<u64> {
        match self {
            Self::Nothing => Some(0),
            Self::Within(sum) if sum.rate() <= rate => Some(sum.burst()),
            Self::Within(_) | Self::Unbounded => None,
        }
    }
}

/// What follows from a network's reservations.
pub struct Analysis<'a> {
    network: &'a Network,
    /// What is reserved on each hop.
    pub reserved: Vec<stamps::Hop>,
    /// For each flow, where it loses its bound.
    failures: Vec<Option<Failure>>,
}

impl<'a> Analysis<'a> {
    /// Works out which flows have bounds.
    pub fn new(network: &'a Network) -> Self {
        let mut reserved: Vec<_> =
            network.hops.iter().map(|hop| stamps::Hop::new(hop.rate, hop.delay)).collect();
        for flow in &network.flows {
            for &hop in &flow.path {
                reserved[hop].add(flow.reservation);
            }
        }
        let failures = find_failures(network, &reserved);
        Self { network, reserved, failures }
    }

    /// The most by which a flow's packets leave a hop after their stamps, unless the hop is overloaded.
    pub fn virtual_delay(&self, hop: usize, reservation: Reservation) -> Option<Duration> {
        let settings = &self.network.hops[hop];
        let reserved = &self.reserved[hop];
        let by_stamps = reserved.virtual_delay()?;
        if settings.discipline != HopDiscipline::PerFlow {
            return Some(by_stamps);
        }
        // Under `wf2q-m+` a packet leaves within 2·L/c of its clock at α, and that is within β/α of its stamp.
        let two_packets = settings.rate.time_for(2 * u64::from(reserved.max_size()));
        Some(reservation.alpha().time_for(reservation.beta()) + two_packets)
    }

    /// The bound that a flow would have with this reservation, over the hops before any at which it fails.
    fn partial_bound(&self, index: usize, reservation: Reservation) -> Option<DelayBound> {
        let flow = &self.network.flows[index];
        let bounded = self.failures[index].map_or(flow.path.len(), |failure| failure.position);
        let edge_lag = reservation.lag(flow.envelope)?;
        let mut hops = Vec::with_capacity(bounded);
        for (position, &hop) in flow.path[..bounded].iter().enumerate() {
            let is_last = position + 1 == flow.path.len();
            hops.push(HopDelay {
                virtual_delay: self.virtual_delay(hop, reservation)?,
                propagation: self.network.hops[hop].delay,
                packet_time: if is_last { Duration::ZERO } else { reservation.item_time() },
            });
        }
        Some(DelayBound { edge_lag, hops })
    }

    /// A flow's delay bound.
    ///
    /// # Errors
    /// If it has none.
    pub fn delay_bound(&self, flow: usize) -> Result<DelayBound, NoBound> {
        if let Some(failure) = self.failures[flow] {
            return Err(failure.reason);
        }
        self.partial_bound(flow, self.network.flows[flow].reservation).ok_or(NoBound::Underreserved)
    }

    /// The least reservation, in whole bits a second, that meets a flow's deadline and that its hops have room
    /// for while the other flows stay as they are.
    pub fn least_reservation(&self, index: usize) -> Option<u64> {
        let flow = &self.network.flows[index];
        let deadline = flow.deadline?;
        if self.failures[index].is_some() {
            return None;
        }
        let suffices = |bits: u64| {
            let Ok(alpha) = Rate::bits_per_second(bits) else { return false };
            let reservation = Reservation::new(alpha, flow.reservation.beta(), flow.max_packet);
            self.partial_bound(index, reservation).is_some_and(|bound| bound.total() <= deadline)
        };

        let mut high = u64::MAX;
        for &hop in &flow.path {
            let room = self.reserved[hop].room_for(flow.reservation)?;
            high = high.min(room.as_bits_per_second() as u64);
        }
        if !suffices(high) {
            return None;
        }
        // Bisect: `high` suffices, and `low` does not.
        let mut low = 0;
        while high - low > 1 {
            let middle = low.midpoint(high);
            if suffices(middle) {
                high = middle;
            } else {
                low = middle;
            }
        }
        Some(high)
    }

    /// For each hop, the most bytes that wait there while all flows keep to their envelopes: the sum of their
    /// bursts, each grown by the jitter that it can have met before. `None` where that has no bound.
    pub fn buffers(&self) -> Vec<Option<u64>> {
        let Network { hops, flows, .. } = self.network;
        let mut arriving = vec![Aggregate::Nothing; hops.len()];
        for (index, flow) in flows.iter().enumerate() {
            // The jitter with which the flow reaches each hop, as far as that has a bound.
            let mut jitters = vec![Duration::ZERO];
            if let Some(bound) = self.partial_bound(index, flow.reservation) {
                let mut stamp_lag = bound.edge_lag;
                for delay in &bound.hops {
                    let jitter = stamp_lag.saturating_add(delay.virtual_delay);
                    jitters.push(jitter);
                    stamp_lag = jitter.saturating_add(delay.packet_time);
                }
            }
            for (position, &hop) in flow.path.iter().enumerate() {
                arriving[hop].add(jitters.get(position).map(|&jitter| flow.envelope.after(jitter)));
            }
        }
        hops.iter().zip(arriving).map(|(hop, aggregate)| aggregate.max_backlog(hop.rate)).collect()
    }
}
