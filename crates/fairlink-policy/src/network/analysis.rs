//! Each flow's bound and each hop's needs, in time linear in the lengths of all paths.
//!
//! Every hop gives a flow its reservation back whole, so no bound depends on another, and paths may form cycles.

use std::time::Duration;

use fairlink::Rate;
use fairlink::stamps::{self, Envelope, Reservation};

use super::{Network, Order};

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
        /// Where.
        hop: usize,
        /// The other flow.
        by: usize,
        /// The overloaded or `fifo` hop where that began.
        origin: usize,
    },
}

/// A flow's bound, term by term.
#[derive(Clone, Debug)]
pub struct Terms {
    /// At the edge.
    pub lag: Duration,
    /// For each hop of its path: its virtual delay there, the propagation, and its L/α, which the last hop lacks.
    pub hops: Vec<[Duration; 3]>,
}

impl Terms {
    /// The bound.
    pub fn total(&self) -> Duration {
        self.hops.iter().flatten().fold(self.lag, |sum, &term| sum.saturating_add(term))
    }
}

/// What follows from a network's reservations.
pub struct Analysis<'a> {
    network: &'a Network,
    /// What is reserved on each hop.
    pub sums: Vec<stamps::Hop>,
    /// For each flow: the first place on its path where it has no bound, and why.
    failures: Vec<Option<(usize, NoBound)>>,
}

impl<'a> Analysis<'a> {
    /// Works out which flows have bounds.
    pub fn new(network: &'a Network) -> Self {
        let Network { hops, flows, .. } = network;
        let mut sums: Vec<_> = hops.iter().map(|hop| stamps::Hop::new(hop.rate, hop.delay)).collect();
        let mut crossing = vec![Vec::new(); hops.len()];
        for (index, flow) in flows.iter().enumerate() {
            for (place, &hop) in flow.path.iter().enumerate() {
                sums[hop].add(flow.reservation);
                crossing[hop].push((index, place));
            }
        }

        // A hop with no bound lets stamps fall overdue. Those flows then take it from all at each later hop
        // that goes by stamps. Each hop is in `failed` once, with its cause.
        let own_fault = |hop: usize| match (sums[hop].virtual_delay(), hops[hop].order) {
            (None, _) => Some(NoBound::Overloaded(hop)),
            (_, Order::Fifo) => Some(NoBound::Fifo(hop)),
            _ => None,
        };
        let mut failed: Vec<_> =
            (0..hops.len()).filter_map(|hop| Some((hop, hop, own_fault(hop)?))).collect();
        let mut has_failed: Vec<bool> = (0..hops.len()).map(|hop| own_fault(hop).is_some()).collect();
        let mut failures: Vec<Option<(usize, NoBound)>> = vec![None; flows.len()];
        let mut next = 0;
        while let Some(&(hop, origin, message)) = failed.get(next) {
            next += 1;
            for &(by, place) in &crossing[hop] {
                let (path, known) = (&flows[by].path, failures[by]);
                let end = known.map_or(path.len(), |(first, _)| first);
                if place < end {
                    // A hop that it crosses itself tells more than a flow that it meets.
                    failures[by] = Some((place, known.map_or(message, |(_, earlier)| earlier)));
                    for &hop in path[place + 1..end].iter().filter(|&&hop| hops[hop].order == Order::Stamp) {
                        if !std::mem::replace(&mut has_failed[hop], true) {
                            failed.push((hop, origin, NoBound::Disturbed { hop, by, origin }));
                        }
                    }
                }
            }
        }
        Self { network, sums, failures }
    }

    /// The most by which a flow's packets leave a hop after their stamps, if that is not overloaded.
    ///
    /// Under `wf2q-m+` a packet leaves within 2·L/c of its clock at α, and that is within β/α of its stamp.
    pub fn virtual_delay(&self, hop: usize, reservation: Reservation) -> Option<Duration> {
        let (own, sums) = (&self.network.hops[hop], &self.sums[hop]);
        let by_stamp = sums.virtual_delay()?;
        let by_class = || {
            reservation.alpha().time_for(reservation.beta())
                + own.rate.time_for(2 * u64::from(sums.max_size()))
        };
        Some(if own.order == Order::PerFlow { by_class() } else { by_stamp })
    }

    /// As far as the flow has a bound, if it had this reservation.
    fn terms_with(&self, flow: usize, reservation: Reservation) -> Option<Terms> {
        let own = &self.network.flows[flow];
        let bounded = &own.path[..self.failures[flow].map_or(own.path.len(), |(first, _)| first)];
        let hops = bounded.iter().enumerate().map(|(place, &hop)| {
            let onward = if place + 1 < own.path.len() { reservation.item_time() } else { Duration::ZERO };
            Some([self.virtual_delay(hop, reservation)?, self.network.hops[hop].delay, onward])
        });
        Some(Terms { lag: reservation.lag(own.envelope)?, hops: hops.collect::<Option<_>>()? })
    }

    /// A flow's bound.
    ///
    /// # Errors
    /// If it has none.
    pub fn terms(&self, flow: usize) -> Result<Terms, NoBound> {
        match self.failures[flow] {
            Some((_, message)) => Err(message),
            None => self.terms_with(flow, self.network.flows[flow].reservation).ok_or(NoBound::Underreserved),
        }
    }

    /// The least reservation, in whole bits a second, that meets a flow's deadline and that its hops have room
    /// for while the other flows stay as they are.
    pub fn least_reservation(&self, flow: usize) -> Option<u64> {
        let own = &self.network.flows[flow];
        let deadline = own.deadline.filter(|_| self.failures[flow].is_none())?;
        let room = own.path.iter().map(|&hop| self.sums[hop].room_for(own.reservation)).min()??;
        let suffices = |bits: u64| {
            let reservation = Rate::bits_per_second(bits)
                .map(|alpha| Reservation::new(alpha, own.reservation.beta(), own.max_packet));
            reservation
                .ok()
                .and_then(|it| self.terms_with(flow, it))
                .is_some_and(|terms| terms.total() <= deadline)
        };
        let (mut low, mut high) = (0, Some(room.as_bits_per_second() as u64).filter(|&most| suffices(most))?);
        while high - low > 1 {
            let middle = low.midpoint(high);
            *(if suffices(middle) { &mut high } else { &mut low }) = middle;
        }
        Some(high)
    }

    /// For each hop, the most bytes that wait there while all flows keep to their envelopes: the sum of their
    /// bursts, each grown by the jitter that it can have met before.
    pub fn buffers(&self) -> Vec<Option<u64>> {
        let Network { hops, flows, .. } = self.network;
        // `None` once it is unbounded, and `Some(None)` before the first flow.
        let mut arriving: Vec<Option<Option<Envelope>>> = vec![Some(None); hops.len()];
        for (index, flow) in flows.iter().enumerate() {
            let terms = self.terms_with(index, flow.reservation);
            let (mut jitter, mut stamp) =
                (Some(Duration::ZERO), terms.as_ref().map_or(Duration::ZERO, |it| it.lag));
            for (place, &hop) in flow.path.iter().enumerate() {
                let own = jitter.map(|jitter| flow.envelope.after(jitter));
                arriving[hop] =
                    arriving[hop].zip(own).map(|(sum, own)| Some(sum.map_or(own, |sum| sum.and(own))));
                let here = terms.as_ref().and_then(|terms| terms.hops.get(place));
                jitter = here.map(|[virtual_delay, ..]| stamp.saturating_add(*virtual_delay));
                stamp =
                    jitter.zip(here).map_or(stamp, |(jitter, [.., onward])| jitter.saturating_add(*onward));
            }
        }
        let needed = |(hop, sum): (&super::Hop, Option<Option<Envelope>>)| {
            sum?.map_or(Some(0), |sum| (sum.rate() <= hop.rate).then_some(sum.burst()))
        };
        hops.iter().zip(arriving).map(needed).collect()
    }
}
