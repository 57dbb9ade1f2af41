//! A policy's `[[source]]`s, merged.
//!
//! One seed gives one result on every machine: the generator is a fixed algorithm, logarithms come
//! from `libm` and not from the platform, and the rest is integer or basic IEEE arithmetic. Each
//! source has its own stream, so adding one at the end leaves the others' packets as they were.

mod reno;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::ops::Range;
use std::time::Duration;

use fairlink::Rate;
use fairlink_policy::{Overhead, Pattern, PerHost, Source, TrafficSpec};
use fairlink_text::Diagnostic;
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

use self::reno::Reno;
use crate::traffic::{END_OF_TIME, HostNumbers};
use crate::{Departure, Packet, Traffic};

/// 2⁻⁶⁴ ns, so that gaps that are not whole nanoseconds add up.
type Fine = u128;

const NANOSECOND: f64 = (1_u128 << 64) as f64;

fn fine(time: Duration) -> Fine {
    time.as_nanos().min(END_OF_TIME.into()) << 64
}

fn nearest_nanosecond(time: Fine) -> u64 {
    (time.saturating_add(1 << 63) >> 64) as u64
}

/// The time that a byte takes.
fn pace(rate: Rate) -> Fine {
    (1e9 / rate.as_per_second() * NANOSECOND) as Fine
}

struct Random(Xoshiro256PlusPlus);

impl Random {
    fn below(&mut self, limit: u64) -> u64 {
        ((u128::from(self.0.next_u64()) * u128::from(limit)) >> 64) as u64
    }

    fn exponential(&mut self, mean: f64) -> f64 {
        let above_zero = ((self.0.next_u64() >> 11) + 1) as f64 / (1_u64 << 53) as f64;
        -libm::log(above_zero) * mean
    }

    fn period(&mut self, mean: Duration) -> Fine {
        self.exponential(fine(mean) as f64) as Fine
    }
}

/// A pattern under way. `left` is what remains of the present on period or state.
enum Process {
    Constant {
        pace: Fine,
    },
    Poisson {
        mean_gap: f64,
    },
    OnOff {
        pace: Fine,
        on: Duration,
        off: Duration,
        left: Fine,
    },
    /// Each state is a mean gap, which is infinite in silence, and a mean dwell.
    Modulated {
        states: Vec<(f64, Duration)>,
        state: usize,
        left: Fine,
    },
    /// Keeps `window` packets in its queue: two, so that the queue is not empty while one is replaced.
    Greedy {
        window: u32,
        queued: u32,
    },
    /// It plans nothing ahead, but asks to be woken whenever it may have something to do.
    Tcp(Box<Reno>),
}

struct Generator {
    process: Process,
    random: Random,
    /// Its packets, but for their times and sizes.
    template: Packet,
    overhead: Overhead,
    smallest: u32,
    /// How many different sizes there are.
    spread: u64,
    /// When the pattern gives its next packet, before any bucket.
    clock: Fine,
    stop: u64,
    bucket: Option<Bucket>,
    /// The time between its packets, if they are all alike.
    even_gap: Option<Fine>,
    /// The size of the packet that is in the agenda, if one is.
    planned: Option<u32>,
}

struct Bucket {
    pace: Fine,
    /// σ/ρ.
    depth: Fine,
    /// When it will be empty again.
    drained: Fine,
}

/// On the link. Over a wide range, cells and a least size make next to no difference.
fn mean_size(smallest: u32, largest: u32, overhead: Overhead) -> f64 {
    let step = if largest - smallest < 65_536 { 1 } else { (largest - smallest) as usize };
    let sizes = (smallest..=largest).step_by(step).map(|size| f64::from(overhead.charge(size)));
    sizes.clone().sum::<f64>() / sizes.count() as f64
}

impl Generator {
    #[inline(always)]
    fn draw_size(&mut self) -> u32 {
        let extra = if self.spread > 1 { self.random.below(self.spread) as u32 } else { 0 };
        self.overhead.charge(self.smallest + extra)
    }

    fn new(source: &Source, template: Packet, overhead: Overhead, mut random: Random) -> Self {
        let (smallest, largest) = source.sizes.clone().into_inner();
        let mean_gap = |rate| pace(rate) as f64 * mean_size(smallest, largest, overhead);
        let process = match source.pattern {
            Pattern::Constant(rate) => Process::Constant { pace: pace(rate) },
            Pattern::Poisson(rate) => Process::Poisson { mean_gap: mean_gap(rate) },
            Pattern::OnOff { rate, on, off } => {
                Process::OnOff { pace: pace(rate), on, off, left: random.period(on) }
            }
            Pattern::Modulated(ref states) => Process::Modulated {
                states: states
                    .iter()
                    .map(|state| (state.rate.map_or(f64::INFINITY, mean_gap), state.dwell))
                    .collect(),
                state: 0,
                left: random.period(states[0].dwell),
            },
            // The bucket alone sets its pace.
            Pattern::Greedy if source.bucket.is_some() => Process::Constant { pace: 0 },
            Pattern::Greedy => Process::Greedy { window: 2, queued: 0 },
            Pattern::Tcp { round_trip, window, .. } => {
                let window = window.map(|bytes| bytes / u64::from(largest));
                Process::Tcp(Box::new(Reno::new(nearest_nanosecond(fine(round_trip)), window)))
            }
        };
        let bucket = source.bucket.map(|bucket| {
            let pace = pace(bucket.rate);
            Bucket { pace, depth: pace.saturating_mul(bucket.burst.into()), drained: 0 }
        });
        let even_gap = match process {
            Process::Constant { pace } if smallest == largest && bucket.is_none() => {
                Some(pace.saturating_mul(overhead.charge(smallest).into()))
            }
            _ => None,
        };
        Self {
            even_gap,
            process,
            random,
            template,
            overhead,
            smallest,
            spread: u64::from(largest - smallest) + 1,
            clock: fine(source.start),
            stop: nearest_nanosecond(fine(source.stop)),
            bucket,
            planned: None,
        }
    }

    /// Plans the next packet and returns its time, unless there is none for now.
    #[inline(always)]
    fn compiled(&mut self) -> Option<u64> {
        let Some(gap) = self.even_gap.filter(|_| self.planned.is_some()) else { return self.plan_afresh() };
        let time = nearest_nanosecond(self.clock);
        self.clock = self.clock.saturating_add(gap);
        self.planned = self.planned.filter(|_| time < self.stop);
        self.planned.map(|_| time)
    }

    fn plan_afresh(&mut self) -> Option<u64> {
        self.planned = None;
        let size = self.draw_size();
        let mut time = self.next_time(size)?;
        if let Some(bucket) = &mut self.bucket {
            let cost = bucket.pace.saturating_mul(size.into());
            time = time.max(bucket.drained.saturating_add(cost).saturating_sub(bucket.depth));
            bucket.drained = bucket.drained.max(time).saturating_add(cost);
        }
        let time = nearest_nanosecond(time);
        self.planned = (time < self.stop).then_some(size);
        self.planned.map(|_| time)
    }

    #[inline]
    fn next_time(&mut self, size: u32) -> Option<Fine> {
        let (now, stop) = (self.clock, Fine::from(self.stop) << 64);
        match &mut self.process {
            Process::Constant { pace } => self.clock = now.saturating_add(pace.saturating_mul(size.into())),
            Process::Poisson { mean_gap } => {
                self.clock = now.saturating_add(self.random.exponential(*mean_gap) as Fine);
                return Some(self.clock);
            }
            // Only time spent on counts towards the gap, so the mean rate is exact.
            Process::OnOff { pace, on, off, left } => {
                let mut gap = pace.saturating_mul(size.into());
                while gap >= *left && self.clock < stop {
                    gap -= *left;
                    self.clock = self.clock.saturating_add(*left).saturating_add(self.random.period(*off));
                    *left = self.random.period(*on);
                }
                *left = left.saturating_sub(gap);
                self.clock = self.clock.saturating_add(gap);
            }
            // A gap that outlasts its state is drawn again, which changes nothing: it has no memory.
            Process::Modulated { states, state, left } => {
                while self.clock < stop {
                    let mean_gap = states[*state].0;
                    let gap = if mean_gap.is_finite() {
                        self.random.exponential(mean_gap) as Fine
                    } else {
                        Fine::MAX
                    };
                    self.clock = self.clock.saturating_add(gap.min(*left));
                    if gap < *left {
                        *left -= gap;
                        break;
                    }
                    *state =
                        (*state + 1 + self.random.below(states.len() as u64 - 1) as usize) % states.len();
                    *left = self.random.period(states[*state].1);
                }
                return Some(self.clock);
            }
            Process::Greedy { window, queued } if *queued < *window => *queued += 1,
            Process::Greedy { .. } => return None,
            Process::Tcp(_) => {}
        }
        Some(now)
    }
}

/// The packets of all of a policy's sources. At one instant, those of an earlier source come first.
pub struct Sources {
    generators: Vec<Generator>,
    /// Each source's next packet: its time in the high half, the source in the low.
    agenda: BinaryHeap<Reverse<u128>>,
    period: Range<u64>,
    link_pace: Fine,
}

fn appointment(time: u64, source: usize) -> Reverse<u128> {
    Reverse(u128::from(time) << 64 | source as u128)
}

impl Sources {
    /// Starts the policy's sources.
    pub fn new<'a>(spec: impl Into<TrafficSpec<'a>>, seed: u64) -> Self {
        let spec = spec.into();
        let mut seeds = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut stream = || Random(Xoshiro256PlusPlus::seed_from_u64(seeds.next_u64()));
        let mut hosts = HostNumbers::default();
        let start = |(index, source): (u32, &Source)| {
            // No host has an address from ::2 to ::ffff:ffff.
            let host = |per_host: &PerHost| source.host.map_or(u128::from(index) + 2, |it| per_host.host(it));
            let template = Packet {
                source: index,
                flow: index,
                host: spec.target(source.class).per_host.map_or(0, |per_host| hosts.of(host(per_host))),
                markable: matches!(source.pattern, Pattern::Tcp { ecn: true, .. }).into(),
                ..Packet::new(0, source.class as u32, 0)
            };
            Generator::new(source, template, spec.overhead, stream())
        };
        let mut generators: Vec<_> = (0..).zip(spec.sources).map(start).collect();
        let start = generators.iter().map(|generator| nearest_nanosecond(generator.clock)).min().unwrap_or(0);
        let period = start..generators.iter().map(|generator| generator.stop).max().unwrap_or(0);
        let all_compiled = generators.iter_mut().enumerate();
        let agenda = all_compiled
            .filter_map(|(source, generator)| Some(appointment(generator.compiled()?, source)))
            .collect();
        Self { generators, agenda, period, link_pace: pace(spec.link_rate) }
    }

    #[inline(always)]
    fn appoint(&mut self, time: Option<u64>, source: usize) {
        let time = time.filter(|&time| time < self.generators[source].stop);
        self.agenda.extend(time.map(|time| appointment(time, source)));
    }

    /// A greedy source's packet has left its queue.
    fn replace(&mut self, now: u64, packet: Packet, sent: bool) {
        let generator = &mut self.generators[packet.source as usize];
        let Process::Greedy { window, queued } = &mut generator.process else { return };
        *queued -= 1;
        generator.clock = generator.clock.max(Fine::from(now) << 64);
        if !sent {
            // There is no room for two. Try again with one, no sooner than the link could have made room.
            *window = 1;
            generator.clock =
                generator.clock.saturating_add(self.link_pace.saturating_mul(packet.size.into()));
        }
        if generator.planned.is_none() {
            let time = generator.compiled();
            self.appoint(time, packet.source as usize);
        }
    }

    #[inline(never)]
    fn wake_tcp(&mut self, now: u64, source: usize) -> Option<Packet> {
        let generator = &mut self.generators[source];
        let Process::Tcp(reno) = &mut generator.process else { return None };
        let (timeout, sends) = (reno.wake(now), reno.send(now));
        let again = reno.has_room().then_some(now);
        let packet =
            sends.then(|| Packet { arrival: now, size: generator.draw_size(), ..generator.template });
        [timeout, again].into_iter().for_each(|time| self.appoint(time, source));
        packet
    }
}

impl Traffic for Sources {
    #[inline]
    fn next_arrival(&self) -> Option<u64> {
        self.agenda.peek().map(|next| (next.0 >> 64) as u64)
    }

    #[inline(always)]
    fn take(&mut self) -> Result<Option<Packet>, Diagnostic> {
        let Some(mut next) = self.agenda.peek_mut() else { return Ok(None) };
        let (arrival, source) = ((next.0 >> 64) as u64, next.0 as u32);
        let generator = &mut self.generators[source as usize];
        if let Process::Tcp(_) = generator.process {
            PeekMut::pop(next);
            return Ok(self.wake_tcp(arrival, source as usize));
        }
        let packet = generator.planned.map(|size| Packet { arrival, size, ..generator.template });
        match generator.compiled() {
            Some(time) => *next = appointment(time, source as usize),
            None => _ = PeekMut::pop(next),
        }
        Ok(packet)
    }

    #[inline(always)]
    fn sent(&mut self, departure: &Departure) {
        let Departure { packet, start, end, marked, .. } = *departure;
        let generator = &mut self.generators[packet.source as usize];
        match &mut generator.process {
            Process::Greedy { .. } => self.replace(start, packet, true),
            Process::Tcp(reno) => {
                // Without some jitter, flows lock into step and one may lose all the races for a buffer.
                let heard =
                    reno.delivered(packet.arrival, end + generator.random.below(end - start + 1), marked);
                self.appoint(Some(heard), packet.source as usize);
            }
            _ => {}
        }
    }

    #[inline]
    fn dropped(&mut self, now: u64, packet: &Packet) {
        match &mut self.generators[packet.source as usize].process {
            Process::Greedy { .. } => self.replace(now, *packet, false),
            Process::Tcp(reno) => {
                let timeout = reno.lost(now, packet.arrival);
                self.appoint(timeout, packet.source as usize);
            }
            _ => {}
        }
    }

    fn period(&self) -> Option<Range<u64>> {
        Some(self.period.clone())
    }

    fn progress(&self) -> Option<f64> {
        let Range { start, end } = self.period;
        Some(self.next_arrival().map_or(1.0, |now| (now - start) as f64 / (end - start) as f64))
    }
}
