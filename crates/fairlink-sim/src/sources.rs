//! A policy's `[[source]]`s, merged.
//!
//! One seed gives one result on every machine: the generator is a fixed algorithm, logarithms come
//! from `libm` and not from the platform, and the rest is integer or basic IEEE arithmetic. Each
//! source has its own stream, so adding one at the end leaves the others' packets as they were.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::ops::Range;
use std::time::Duration;

use fairlink::Rate;
use fairlink_policy::{Diagnostic, Pattern, Policy, Source};
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

use crate::traffic::END_OF_TIME;
use crate::{Packet, Traffic};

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
}

struct Generator {
    process: Process,
    random: Random,
    class: u32,
    smallest: u32,
    /// How many different sizes there are.
    spread: u64,
    /// When the pattern gives its next packet, before any bucket.
    clock: Fine,
    stop: u64,
    bucket: Option<Bucket>,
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

impl Generator {
    fn new(source: &Source, overhead: u32, mut random: Random) -> Self {
        let (smallest, largest) = (source.sizes.start() + overhead, source.sizes.end() + overhead);
        let mean_gap = |rate| pace(rate) as f64 * (f64::from(smallest) + f64::from(largest)) / 2.0;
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
        };
        let bucket = source.bucket.map(|bucket| {
            let pace = pace(bucket.rate);
            Bucket { pace, depth: pace.saturating_mul(bucket.burst.into()), drained: 0 }
        });
        Self {
            process,
            random,
            class: source.class as u32,
            smallest,
            spread: u64::from(largest - smallest) + 1,
            clock: fine(source.start),
            stop: nearest_nanosecond(fine(source.stop)),
            bucket,
            planned: None,
        }
    }

    /// Plans the next packet and returns its time, unless there is none for now.
    #[inline]
    fn plan(&mut self) -> Option<u64> {
        self.planned = None;
        let size = self.smallest + if self.spread > 1 { self.random.below(self.spread) as u32 } else { 0 };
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
    pub fn new(policy: &Policy, seed: u64) -> Self {
        let mut seeds = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut stream = || Random(Xoshiro256PlusPlus::seed_from_u64(seeds.next_u64()));
        let mut generators: Vec<_> = policy
            .sources
            .iter()
            .map(|source| Generator::new(source, policy.link.overhead, stream()))
            .collect();
        let start = generators.iter().map(|generator| nearest_nanosecond(generator.clock)).min().unwrap_or(0);
        let period = start..generators.iter().map(|generator| generator.stop).max().unwrap_or(0);
        let plans = generators.iter_mut().enumerate();
        let agenda =
            plans.filter_map(|(source, generator)| Some(appointment(generator.plan()?, source))).collect();
        Self { generators, agenda, period, link_pace: pace(policy.link.rate) }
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
        let packet = generator.planned.map(|size| Packet { arrival, class: generator.class, size, source });
        match generator.plan() {
            Some(time) => *next = appointment(time, source as usize),
            None => _ = PeekMut::pop(next),
        }
        Ok(packet)
    }

    #[inline]
    fn left_queue(&mut self, now: u64, packet: &Packet, sent: bool) {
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
            self.agenda.extend(generator.plan().map(|time| appointment(time, packet.source as usize)));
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
