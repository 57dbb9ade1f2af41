//! The `[[source]]`s of a policy or a network, merged in order of time.
//!
//! One seed gives one result on every machine. Each source has its own stream of random numbers, so
//! adding one at the end leaves the others' packets as they were.

mod generator;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::ops::Range;

use fairlink_policy::{Pattern, Source, TrafficSpec};
use fairlink_text::Diagnostic;

use self::generator::{Generator, Process};
use crate::random::Random;
use crate::time::{self, FixedNanos, nearest_nanosecond, time_per_byte};
use crate::traffic::HostNumbers;
use crate::{Departure, Packet, Traffic};

/// A source's next packet, or a TCP sender's wake-up.
///
/// The time is in the high half and the source in the low, so that one comparison orders two events.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Event(u128);

impl Event {
    #[inline(always)]
    fn new(time: u64, source: usize) -> Self {
        Self(u128::from(time) << 64 | source as u128)
    }

    #[inline(always)]
    fn time(self) -> u64 {
        (self.0 >> 64) as u64
    }

    #[inline(always)]
    fn source(self) -> usize {
        self.0 as u32 as usize
    }
}

/// The packets of all of a file's sources. At one instant, those of an earlier source come first.
pub struct Sources {
    generators: Vec<Generator>,
    event_queue: BinaryHeap<Reverse<Event>>,
    /// From the first source's start to the last one's stop.
    period: Range<u64>,
    link_time_per_byte: FixedNanos,
}

/// What all packets of the source with this index have in common.
fn template(spec: TrafficSpec<'_>, index: u32, source: &Source, hosts: &mut HostNumbers) -> Packet {
    let mut packet = Packet::new(0, source.class as u32, 0);
    packet.source = index;
    packet.flow = index;
    packet.markable = matches!(source.pattern, Pattern::Tcp { ecn: true, .. }).into();
    if let Some(per_host) = spec.target(source.class).per_host {
        // A source with no address is a host of its own. It gets one from ::2 to ::ffff:ffff, which no real host has.
        let host = source.host.map_or(u128::from(index) + 2, |address| per_host.host(address));
        packet.host = hosts.of(host);
    }
    packet
}

impl Sources {
    /// Starts the sources of a policy or a network.
    pub fn new<'a>(spec: impl Into<TrafficSpec<'a>>, seed: u64) -> Self {
        let spec = spec.into();
        let mut seeds = Random::new(seed);
        let mut hosts = HostNumbers::default();
        let mut generators = Vec::with_capacity(spec.sources.len());
        for (index, source) in (0..).zip(spec.sources) {
            let template = template(spec, index, source, &mut hosts);
            generators.push(Generator::new(source, template, spec.overhead, seeds.fork()));
        }
        let start = generators.iter().map(|generator| nearest_nanosecond(generator.clock)).min().unwrap_or(0);
        let stop = generators.iter().map(|generator| generator.stop).max().unwrap_or(0);

        let mut first_events = Vec::with_capacity(generators.len());
        for (source, generator) in generators.iter_mut().enumerate() {
            if let Some(time) = generator.plan_next() {
                first_events.push(Reverse(Event::new(time, source)));
            }
        }
        Self {
            generators,
            event_queue: first_events.into(),
            period: start..stop,
            link_time_per_byte: time_per_byte(spec.link_rate),
        }
    }

    /// Queues an event for a source, unless it will have stopped by then.
    #[inline(always)]
    fn schedule(&mut self, time: u64, source: usize) {
        if time < self.generators[source].stop {
            self.event_queue.push(Reverse(Event::new(time, source)));
        }
    }

    /// Replaces a greedy source's packet that has left its queue, by being sent or dropped.
    #[inline(never)]
    fn refill_greedy(&mut self, now: u64, packet: Packet, was_sent: bool) {
        let generator = &mut self.generators[packet.source as usize];
        let Process::Greedy { window, queued } = &mut generator.process else { return };
        *queued -= 1;
        generator.clock = generator.clock.max(time::from_nanos(now));
        if !was_sent {
            // There is no room for two. Try again with one, no sooner than the link could have made room.
            *window = 1;
            let transmission = self.link_time_per_byte.saturating_mul(packet.size.into());
            generator.clock = generator.clock.saturating_add(transmission);
        }
        if generator.planned_size.is_none()
            && let Some(time) = generator.plan_next()
        {
            self.schedule(time, packet.source as usize);
        }
    }

    /// Lets a TCP sender take in its acknowledgements, and send one packet if its window allows.
    #[inline(never)]
    fn wake_tcp(&mut self, now: u64, source: usize) -> Option<Packet> {
        let generator = &mut self.generators[source];
        let Process::Tcp(tcp) = &mut generator.process else { return None };
        let timeout = tcp.wake(now);
        let sends = tcp.has_room();
        if sends {
            tcp.send(now);
        }
        let can_send_more = tcp.has_room();
        let packet =
            sends.then(|| Packet { arrival: now, size: generator.draw_size(), ..generator.template });
        if let Some(timeout) = timeout {
            self.schedule(timeout, source);
        }
        if can_send_more {
            self.schedule(now, source);
        }
        packet
    }
}

impl Traffic for Sources {
    #[inline]
    fn next_arrival(&self) -> Option<u64> {
        self.event_queue.peek().map(|Reverse(next)| next.time())
    }

    #[inline(always)]
    fn take(&mut self) -> Result<Option<Packet>, Diagnostic> {
        let Some(mut first) = self.event_queue.peek_mut() else { return Ok(None) };
        let Reverse(event) = *first;
        let arrival = event.time();
        let generator = &mut self.generators[event.source()];
        if let Process::Tcp(_) = generator.process {
            PeekMut::pop(first);
            return Ok(self.wake_tcp(arrival, event.source()));
        }
        let packet = generator.planned_size.map(|size| Packet { arrival, size, ..generator.template });
        match generator.plan_next() {
            // Replacing the heap's first takes one pass through it, where a pop and a push take two.
            Some(time) => *first = Reverse(Event::new(time, event.source())),
            None => {
                PeekMut::pop(first);
            }
        }
        Ok(packet)
    }

    #[inline(always)]
    fn sent(&mut self, departure: &Departure) {
        let Departure { packet, start, .. } = *departure;
        let generator = &mut self.generators[packet.source as usize];
        match &mut generator.process {
            Process::Greedy { .. } => self.refill_greedy(start, packet, true),
            Process::Tcp(tcp) => {
                let ack_arrival = tcp.delivered(departure, &mut generator.random);
                self.schedule(ack_arrival, packet.source as usize);
            }
            _ => {}
        }
    }

    #[inline(always)]
    fn dropped(&mut self, now: u64, packet: &Packet) {
        match &mut self.generators[packet.source as usize].process {
            Process::Greedy { .. } => self.refill_greedy(now, *packet, false),
            Process::Tcp(tcp) => {
                if let Some(timeout) = tcp.lost(now, packet.arrival) {
                    self.schedule(timeout, packet.source as usize);
                }
            }
            _ => {}
        }
    }

    fn period(&self) -> Option<Range<u64>> {
        Some(self.period.clone())
    }

    fn is_from_sources(&self) -> bool {
        true
    }

    fn progress(&self) -> Option<f64> {
        let Range { start, end } = self.period;
        Some(self.next_arrival().map_or(1.0, |now| (now - start) as f64 / (end - start) as f64))
    }
}
