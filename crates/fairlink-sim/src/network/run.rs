//! The event loop of a network.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use fairlink::{Dequeue, Time};
use fairlink_policy::network::{Analysis, Network};
use fairlink_policy::pipeline::DropCause;
use fairlink_text::{Diagnostic, Problem};

use super::arrivals::Arrivals;
use super::edge::{Edge, ROUNDING, nanos};
use super::hop::{HopState, InFlight, NEVER};
use super::outcome::Outcome;
use crate::traffic::END_OF_TIME;
use crate::{Departure, MAX_WAITING, Observer};

/// The observer hears of the run's progress once in so many packets.
const PROGRESS_INTERVAL: u64 = 1 << 16;

/// Something that happens at a hop. Events sort by time, and then by kind.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Event {
    time: u64,
    kind: EventKind,
    hop: usize,
}

/// The kinds of event, in their order at one instant: a hop picks from all packets that have arrived by then.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum EventKind {
    /// The first packet that is propagating from the hop reaches its next hop.
    Propagated,
    /// The hop's scheduler is asked for a packet.
    Dequeue,
}

struct Run<'a, 'b, O> {
    network: &'a Network,
    arrivals: &'a mut Arrivals<'b>,
    observer: &'a mut O,
    edges: Vec<Edge>,
    hops: Vec<HopState>,
    event_queue: BinaryHeap<Reverse<Event>>,
    offered: u64,
    /// How many packets are in the network.
    in_flight: usize,
    last_delivery: u64,
}

/// Sends the traffic through the network until no packet is left in it. The `observer` sees each packet once:
/// from its start on the first hop until it has reached the far end.
///
/// # Errors
/// If the traffic cannot be read, the observer fails, or the run passes a limit.
pub fn run(
    network: &Network,
    arrivals: &mut Arrivals<'_>,
    observer: &mut impl Observer,
) -> Result<Outcome, Diagnostic> {
    let analysis = Analysis::new(network);
    let mut hops: Vec<_> = network
        .hops
        .iter()
        .zip(&analysis.reserved)
        .map(|(hop, reserved)| HopState::new(hop, reserved))
        .collect();
    let edges = (0..network.flows.len()).map(|flow| Edge::new(network, &analysis, flow, &mut hops)).collect();
    let first_arrival = arrivals.next_arrival().unwrap_or(0);
    let mut run = Run {
        network,
        arrivals,
        observer,
        edges,
        hops,
        event_queue: BinaryHeap::new(),
        offered: 0,
        in_flight: 0,
        last_delivery: first_arrival,
    };
    run.until_empty()?;
    Ok(run.finish(&analysis, first_arrival))
}

impl<O: Observer> Run<'_, '_, O> {
    fn until_empty(&mut self) -> Result<(), Diagnostic> {
        loop {
            if let Some(now) = self.arrivals.next_arrival()
                && self.event_queue.peek().is_none_or(|Reverse(event)| now <= event.time)
            {
                self.admit_next(now)?;
                continue;
            }
            let Some(Reverse(Event { time, kind, hop })) = self.event_queue.pop() else { break };
            if time >= END_OF_TIME {
                return Err(self.too_long());
            }
            match kind {
                EventKind::Propagated => self.forward(time, hop),
                EventKind::Dequeue if self.hops[hop].next_dequeue == time => self.dequeue(time, hop),
                EventKind::Dequeue => {}
            }
        }
        if self.last_delivery >= END_OF_TIME {
            return Err(self.too_long());
        }
        Ok(())
    }

    fn too_long(&self) -> Diagnostic {
        let help = "raise the hops' rates, shorten their `delay`, or offer less";
        Problem::new("the run would last more than 292 years", help).at(&self.network.file, None)
    }

    /// Takes the packet that arrives `now` through its flow's edge to its first hop.
    fn admit_next(&mut self, now: u64) -> Result<(), Diagnostic> {
        let Some(packet) = self.arrivals.take(now)? else { return Ok(()) };
        self.offered += 1;
        self.in_flight += 1;
        if self.offered.is_multiple_of(PROGRESS_INTERVAL) {
            self.observer.progress(self.offered, self.arrivals.progress())?;
        }
        if self.in_flight > MAX_WAITING {
            let message = format!("more than {MAX_WAITING} packets are under way at once");
            return Err(
                Problem::new(message, "give the hops a `buffer`, or offer less").at(&self.network.file, None)
            );
        }
        let flow = packet.class as usize;
        let item = self.edges[flow].admit(&self.network.flows[flow], packet);
        self.enqueue(now, item);
        Ok(())
    }

    /// Hands the first packet that is propagating from a hop to its next hop.
    fn forward(&mut self, now: u64, hop: usize) {
        let propagating = &mut self.hops[hop].propagating;
        let Some((_, item)) = propagating.pop_front() else { return };
        if let Some(&(time, _)) = propagating.front() {
            self.event_queue.push(Reverse(Event { time, kind: EventKind::Propagated, hop }));
        }
        self.enqueue(now, item);
    }

    fn schedule_dequeue(&mut self, hop: usize, time: u64) {
        if self.hops[hop].next_dequeue != time {
            self.hops[hop].next_dequeue = time;
            self.event_queue.push(Reverse(Event { time, kind: EventKind::Dequeue, hop }));
        }
    }

    /// Queues a packet at the hop that it has reached.
    fn enqueue(&mut self, now: u64, item: InFlight) {
        let flow = item.packet.class as usize;
        let size = item.packet.size;
        let hop = self.network.flows[flow].path[item.position as usize];
        let class = self.edges[flow].legs[item.position as usize].class;
        let state = &mut self.hops[hop];
        state.backlog += u64::from(size);
        state.scheduler.enqueue(Time::from_nanos(now), class, size, item, |dropped| {
            let InFlight { packet, position, .. } = dropped.item;
            state.backlog -= u64::from(packet.size);
            state.outcome.dropped_packets += 1;
            self.in_flight -= 1;
            let tally = &mut self.edges[packet.class as usize].outcome.tally;
            tally.dropped(&packet, DropCause::PushOut);
            self.observer.dropped(now, &packet);
            self.arrivals.dropped(now, &packet, position == 0);
        });
        state.outcome.max_backlog = state.outcome.max_backlog.max(state.backlog);
        let when_idle = now.max(state.busy_until);
        self.schedule_dequeue(hop, when_idle);
    }

    /// Has a hop send its next packet.
    fn dequeue(&mut self, now: u64, hop: usize) {
        let flow_count = self.edges.len();
        let state = &mut self.hops[hop];
        state.next_dequeue = NEVER;
        let sent = match state.scheduler.dequeue(Time::from_nanos(now), drop) {
            Dequeue::Send(sent) => sent,
            Dequeue::Wait(until) => return self.schedule_dequeue(hop, until.as_nanos()),
            Dequeue::Empty => return,
        };
        let end = sent.end.as_nanos().min(END_OF_TIME);
        let mut item = sent.item;
        let packet = item.packet;
        state.busy_until = end;
        state.backlog -= u64::from(packet.size);
        state.outcome.sent_bytes += u64::from(packet.size);

        let edge = &mut self.edges[packet.class as usize];
        let position = item.position as usize;
        let is_first = position == 0;
        let is_last = position + 1 == edge.legs.len();
        if is_first {
            item.first_start = now;
        }
        let received = end + nanos(self.network.hops[hop].delay);
        let departure = Departure { packet, ready: packet.arrival, start: now, end, marked: false };
        self.arrivals.sent(&departure, is_first, is_last.then_some(received));

        if is_last {
            let end_to_end = Departure { start: item.first_start, end: received, ..departure };
            edge.outcome.tally.sent(&end_to_end, u64::MAX);
            edge.outcome.packets_past_bound += u64::from(received > item.due);
            edge.delays.record(received - packet.arrival, flow_count);
            self.observer.sent(&end_to_end);
            self.in_flight -= 1;
            self.last_delivery = self.last_delivery.max(received);
        } else {
            item.label = item.label.advanced(edge.legs[position].stamp_advance);
            item.position += 1;
            // Packets leave a wire in order, so only the first needs an event.
            if state.propagating.is_empty() {
                self.event_queue.push(Reverse(Event { time: received, kind: EventKind::Propagated, hop }));
            }
            state.propagating.push_back((received, item));
        }
        if !state.scheduler.is_empty() {
            self.schedule_dequeue(hop, end);
        }
    }

    fn finish(self, analysis: &Analysis<'_>, first_arrival: u64) -> Outcome {
        let mut hops: Vec<_> = self.hops.into_iter().map(|state| state.outcome).collect();
        for (index, needed) in analysis.buffers().into_iter().enumerate() {
            // The rounding of times may add what the hop sends in a few nanoseconds.
            let slack = (2e-9 * ROUNDING * self.network.hops[index].rate.as_per_second()) as u64;
            hops[index].buffer_bound = needed.map(|bytes| bytes.saturating_add(slack));
        }
        let flows: Vec<_> = self.edges.into_iter().map(Edge::finish).collect();
        for (outcome, flow) in flows.iter().zip(&self.network.flows) {
            if !outcome.conforms {
                for &hop in &flow.path {
                    hops[hop].buffer_bound = None;
                }
            }
        }
        Outcome { flows, hops, duration: self.last_delivery - first_arrival }
    }
}
