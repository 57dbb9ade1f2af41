//! The event loop of a network, and its audit.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use fairlink::stamps::{self, Encoder, Label};
use fairlink::{Buffer, Class, ClassId, Dequeue, Discipline, Link, Scheduler, Time, Weight};
use fairlink_policy::network::{Analysis, Flow, Network, Order};
use fairlink_policy::pipeline::DropCause;
use fairlink_text::{Diagnostic, Problem};

use super::Feeds;
use crate::audit::Meter;
use crate::tally::DelayRecorder;
use crate::traffic::END_OF_TIME;
use crate::{Departure, MAX_WAITING, Observer, Packet, Tally};

/// Sources round their times to nanoseconds, so they may be this many ahead of an envelope.
const ROUNDING: f64 = 2.0;

/// What became of a flow. Times are nanoseconds.
#[derive(Clone, Debug)]
pub struct FlowOutcome {
    /// Its counts and delays, from the edge to the far end.
    pub tally: Tally,
    /// Whether it kept to its envelope.
    pub conforms: bool,
    /// Its bound, if it has one and kept to its envelope.
    pub bound: Option<u64>,
    /// Packets that took longer than the bound. For one past the envelope, that has its own lag in place of the flow's.
    pub late_packets: u64,
}

/// What became of a hop.
#[derive(Clone, Debug, Default)]
pub struct HopOutcome {
    /// Bytes sent.
    pub sent_bytes: u64,
    /// Packets that did not fit its buffer.
    pub dropped_packets: u64,
    /// The most bytes that waited.
    pub most_waiting: u64,
    /// The bound on that, if all its flows kept to their envelopes.
    pub buffer_bound: Option<u64>,
}

/// What a run gave.
#[derive(Debug)]
pub struct Outcome {
    /// In the order of the file.
    pub flows: Vec<FlowOutcome>,
    /// Likewise.
    pub hops: Vec<HopOutcome>,
    /// Nanoseconds from the first arrival until the last packet had reached its end.
    pub duration: u64,
}

impl Outcome {
    /// How many flows and hops passed their bounds.
    pub fn broken(&self) -> usize {
        let overflowed = |hop: &&HopOutcome| hop.buffer_bound.is_some_and(|bound| hop.most_waiting > bound);
        self.flows.iter().filter(|flow| flow.late_packets > 0).count()
            + self.hops.iter().filter(overflowed).count()
    }
}

struct Traveller {
    packet: Packet,
    label: Label,
    /// Its present hop's place in its path.
    place: u32,
    /// When it began to leave the first.
    started: u64,
    /// When it must have reached the end.
    due: u64,
}

struct Edge {
    encoder: Encoder,
    /// At each hop of its path: its class, and what is added to its stamps besides its own part.
    steps: Vec<(ClassId, Duration)>,
    /// The lag and the whole of its bound.
    bound: Option<(u64, u64)>,
    meters: (Meter, Option<Meter>),
    delays: DelayRecorder,
    outcome: FlowOutcome,
}

impl Edge {
    fn admit(&mut self, flow: &Flow, packet: Packet) -> Traveller {
        let Packet { arrival, size, .. } = packet;
        let mut within = |meter: &mut Meter, burst: u64| {
            meter.add(arrival, size);
            self.outcome.conforms &=
                meter.ahead(arrival) <= burst as f64 * meter.pace + ROUNDING + arrival as f64 * 1e-15;
        };
        within(&mut self.meters.0, flow.envelope.burst());
        self.meters.1.iter_mut().for_each(|peak| within(peak, flow.max_packet.into()));
        self.outcome.tally.offered(&packet);

        let label = self.encoder.label(Time::from_nanos(arrival), size);
        let due = self.bound.map_or(u64::MAX, |(lag, bound)| match self.outcome.conforms {
            true => arrival.saturating_add(bound).saturating_add(ROUNDING as u64),
            false => label.stamp().as_nanos().saturating_add(bound - lag),
        });
        Traveller { packet, label, place: 0, started: 0, due }
    }
}

struct Station {
    scheduler: Scheduler<Traveller>,
    /// What has left it, and when each reaches the next hop.
    wire: VecDeque<(u64, Traveller)>,
    /// When the scheduler is next asked.
    asks: u64,
    free: u64,
    waiting: u64,
    outcome: HopOutcome,
}

/// At one instant, arrivals come before decisions.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    EndOfWire,
    Decide,
}

struct Run<'a, 'b, O> {
    network: &'a Network,
    feeds: &'a mut Feeds<'b>,
    observer: &'a mut O,
    edges: Vec<Edge>,
    stations: Vec<Station>,
    agenda: BinaryHeap<Reverse<(u64, Event, usize)>>,
    under_way: usize,
    last_delivery: u64,
}

fn nanos(time: Duration) -> u64 {
    time.as_nanos().min(END_OF_TIME.into()) as u64
}

fn build(network: &Network, analysis: &Analysis<'_>) -> (Vec<Edge>, Vec<Station>) {
    const FITS: &str = "a network is within the library's limits";
    let station = |(hop, sums): (&fairlink_policy::network::Hop, &stamps::Hop)| {
        let link = Link::new(hop.rate).max_size(sums.max_size());
        let (scheduler, shared) = match hop.order {
            Order::Stamp => {
                let (scheduler, class) =
                    stamps::scheduler(link, hop.buffer, |it: &Traveller| it.label.stamp());
                (scheduler, Some(class))
            }
            Order::Fifo => {
                let mut scheduler = Scheduler::new(link.discipline(Discipline::Fifo));
                let class = scheduler.add_class(Class::new().buffer(hop.buffer)).expect(FITS);
                (scheduler, Some(class))
            }
            Order::PerFlow => (Scheduler::new(link.total_buffer(hop.buffer)), None),
        };
        (
            Station {
                scheduler,
                wire: VecDeque::new(),
                asks: u64::MAX,
                free: 0,
                waiting: 0,
                outcome: HopOutcome::default(),
            },
            shared,
        )
    };
    let (mut stations, shared): (Vec<_>, Vec<_>) =
        network.hops.iter().zip(&analysis.sums).map(station).unzip();
    let edge = |(index, flow): (usize, &Flow)| {
        let step = |&hop: &usize| {
            let (own, reservation) = (&network.hops[hop], flow.reservation);
            let part = reservation.alpha().as_per_second()
                / own.rate.as_per_second()
                / analysis.sums[hop].load().max(1.0);
            let class = Class::new()
                .weight(Weight::new((1e6 * part).clamp(1e-6, 1e6)).expect(FITS))
                .buffer(Buffer::Unlimited);
            let class = shared[hop].unwrap_or_else(|| stations[hop].scheduler.add_class(class).expect(FITS));
            (class, analysis.virtual_delay(hop, reservation).unwrap_or_default().saturating_add(own.delay))
        };
        Edge {
            encoder: Encoder::new(flow.reservation),
            steps: flow.path.iter().map(step).collect(),
            bound: analysis.terms(index).ok().map(|terms| (nanos(terms.lag), nanos(terms.total()))),
            meters: (Meter::new(flow.envelope.rate()), flow.peak.map(Meter::new)),
            delays: DelayRecorder::default(),
            outcome: FlowOutcome { tally: Tally::default(), conforms: true, bound: None, late_packets: 0 },
        }
    };
    let edges = network.flows.iter().enumerate().map(edge).collect();
    (edges, stations)
}

impl<O: Observer> Run<'_, '_, O> {
    fn ask_at(&mut self, hop: usize, time: u64) {
        if std::mem::replace(&mut self.stations[hop].asks, time) != time {
            self.agenda.push(Reverse((time, Event::Decide, hop)));
        }
    }

    fn arrive(&mut self, now: u64, traveller: Traveller) {
        let (flow, place, size) =
            (traveller.packet.class as usize, traveller.place as usize, traveller.packet.size);
        let (hop, (class, _)) = (self.network.flows[flow].path[place], self.edges[flow].steps[place]);
        let station = &mut self.stations[hop];
        station.waiting += u64::from(size);
        station.scheduler.enqueue(Time::from_nanos(now), class, size, traveller, |lost| {
            let Traveller { packet, place, .. } = lost.item;
            station.waiting -= u64::from(packet.size);
            station.outcome.dropped_packets += 1;
            self.under_way -= 1;
            self.edges[packet.class as usize].outcome.tally.dropped(&packet, DropCause::PushOut);
            self.observer.dropped(now, &packet);
            self.feeds.dropped(now, &packet, place == 0);
        });
        station.outcome.most_waiting = station.outcome.most_waiting.max(station.waiting);
        let free = station.free;
        self.ask_at(hop, now.max(free));
    }

    fn decide(&mut self, now: u64, hop: usize) {
        let (flows, station) = (self.edges.len(), &mut self.stations[hop]);
        station.asks = u64::MAX;
        let (mut traveller, end) = match station.scheduler.dequeue(Time::from_nanos(now), drop) {
            Dequeue::Send(sent) => (sent.item, sent.end.as_nanos().min(END_OF_TIME)),
            Dequeue::Wait(until) => return self.ask_at(hop, until.as_nanos()),
            Dequeue::Empty => return,
        };
        let (packet, place) = (traveller.packet, traveller.place as usize);
        (station.free, station.waiting) = (end, station.waiting - u64::from(packet.size));
        station.outcome.sent_bytes += u64::from(packet.size);
        let (edge, reaches) =
            (&mut self.edges[packet.class as usize], end + nanos(self.network.hops[hop].delay));
        let (is_last, started) =
            (place + 1 == edge.steps.len(), if place == 0 { now } else { traveller.started });
        let departure = Departure { packet, ready: packet.arrival, start: now, end, marked: false };
        self.feeds.sent(&departure, place == 0, is_last.then_some(reaches));

        if is_last {
            let whole = Departure { start: started, end: reaches, ..departure };
            edge.outcome.tally.sent(&whole, u64::MAX);
            edge.outcome.late_packets += u64::from(reaches > traveller.due);
            edge.delays.record(reaches - packet.arrival, flows);
            self.observer.sent(&whole);
            (self.under_way, self.last_delivery) = (self.under_way - 1, self.last_delivery.max(reaches));
        } else {
            traveller.label = traveller.label.advanced(edge.steps[place].1);
            (traveller.place, traveller.started) = (traveller.place + 1, started);
            station.wire.push_back((reaches, traveller));
            self.agenda.extend((station.wire.len() == 1).then_some(Reverse((
                reaches,
                Event::EndOfWire,
                hop,
            ))));
        }
        if !self.stations[hop].scheduler.is_empty() {
            self.ask_at(hop, end);
        }
    }
}

/// Sends the traffic through the network until nothing is under way. The `observer` sees each packet once:
/// from its start on the first hop until it has reached the far end.
///
/// # Errors
/// If the traffic cannot be read, the observer fails, or the run passes a limit.
pub fn run(
    network: &Network,
    feeds: &mut Feeds<'_>,
    observer: &mut impl Observer,
) -> Result<Outcome, Diagnostic> {
    let (analysis, began) = (Analysis::new(network), feeds.next_arrival().unwrap_or(0));
    let (edges, stations) = build(network, &analysis);
    let mut run = Run {
        network,
        feeds,
        observer,
        edges,
        stations,
        agenda: BinaryHeap::new(),
        under_way: 0,
        last_delivery: began,
    };
    let too_much = |message: String| {
        Err(Problem::new(message, "give the hops a `buffer`, or offer less").at(&network.file, None))
    };
    let too_long = || {
        let help = "raise the hops' rates, shorten their `delay`, or offer less";
        Err(Problem::new("the run would last more than 292 years", help).at(&network.file, None))
    };
    let mut offered = 0_u64;
    loop {
        let (arrival, next) = (run.feeds.next_arrival(), run.agenda.peek().map(|next| next.0));
        if let Some(now) = arrival.filter(|&arrival| next.is_none_or(|(time, ..)| arrival <= time)) {
            let Some(packet) = run.feeds.take(now)? else { continue };
            (offered, run.under_way) = (offered + 1, run.under_way + 1);
            if offered.is_multiple_of(1 << 16) {
                run.observer.progress(offered, run.feeds.progress())?;
            }
            if run.under_way > MAX_WAITING {
                return too_much(format!("more than {MAX_WAITING} packets are under way at once"));
            }
            let traveller =
                run.edges[packet.class as usize].admit(&network.flows[packet.class as usize], packet);
            run.arrive(now, traveller);
            continue;
        }
        match run.agenda.pop().map(|next| next.0) {
            None => break,
            Some((END_OF_TIME.., ..)) => return too_long(),
            Some((now, Event::Decide, hop)) if run.stations[hop].asks == now => run.decide(now, hop),
            Some((_, Event::Decide, _)) => {}
            Some((now, Event::EndOfWire, hop)) => {
                let wire = &mut run.stations[hop].wire;
                let Some((_, traveller)) = wire.pop_front() else { continue };
                run.agenda.extend(wire.front().map(|&(time, _)| Reverse((time, Event::EndOfWire, hop))));
                run.arrive(now, traveller);
            }
        }
    }
    if run.last_delivery >= END_OF_TIME {
        return too_long();
    }

    let mut hops: Vec<_> = run.stations.into_iter().map(|station| station.outcome).collect();
    // Rounding may add what a hop sends in a few nanoseconds.
    for ((outcome, needed), hop) in hops.iter_mut().zip(analysis.buffers()).zip(&network.hops) {
        outcome.buffer_bound =
            needed.map(|bytes| bytes.saturating_add((2e-9 * ROUNDING * hop.rate.as_per_second()) as u64));
    }
    let close = |(mut edge, flow): (Edge, &Flow)| {
        flow.path.iter().filter(|_| !edge.outcome.conforms).for_each(|&hop| hops[hop].buffer_bound = None);
        edge.outcome.tally.delays = edge.delays.summary();
        FlowOutcome {
            bound: edge.bound.filter(|_| edge.outcome.conforms).map(|(_, bound)| bound),
            ..edge.outcome
        }
    };
    let flows = run.edges.into_iter().zip(&network.flows).map(close).collect();
    Ok(Outcome { flows, hops, duration: run.last_delivery - began })
}
