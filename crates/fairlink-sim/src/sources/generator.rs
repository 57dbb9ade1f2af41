//! One source at work: the time and the size of each of its packets.

use std::time::Duration;

use fairlink_policy::{Overhead, Pattern, Source};

use crate::Packet;
use crate::random::Random;
use crate::tcp::TcpSender;
use crate::time::{self, FixedNanos, nearest_nanosecond, time_per_byte};

/// How many packets a greedy source keeps in its queue. With two, the queue is not empty while one is replaced.
const GREEDY_WINDOW: u32 = 2;

/// A source's [`Pattern`], and how far it has got.
pub(super) enum Process {
    Constant {
        time_per_byte: FixedNanos,
    },
    Poisson {
        mean_gap: f64,
    },
    OnOff {
        time_per_byte: FixedNanos,
        mean_on: Duration,
        mean_off: Duration,
        /// What remains of the present on period.
        remaining: FixedNanos,
    },
    Modulated {
        states: Vec<ModulatedState>,
        current: usize,
        /// What remains of the stay in the current state.
        remaining: FixedNanos,
    },
    /// Keeps `window` packets in its queue.
    Greedy {
        window: u32,
        queued: u32,
    },
    /// Plans no packet ahead, but is woken whenever it may have something to do.
    Tcp(Box<TcpSender>),
}

/// A state of a Markov-modulated Poisson process.
pub(super) struct ModulatedState {
    /// The mean time between packets, which is infinite in a silent state.
    mean_gap: f64,
    mean_dwell: Duration,
}

impl Process {
    fn new(source: &Source, overhead: Overhead, random: &mut Random) -> Self {
        let mean_gap = |rate| time_per_byte(rate) as f64 * mean_size(source, overhead);
        match source.pattern {
            Pattern::Constant(rate) => Self::Constant { time_per_byte: time_per_byte(rate) },
            Pattern::Poisson(rate) => Self::Poisson { mean_gap: mean_gap(rate) },
            Pattern::OnOff { rate, on, off } => Self::OnOff {
                time_per_byte: time_per_byte(rate),
                mean_on: on,
                mean_off: off,
                remaining: random.dwell(on),
            },
            Pattern::Modulated(ref given) => {
                let states = given.iter().map(|state| ModulatedState {
                    mean_gap: state.rate.map_or(f64::INFINITY, mean_gap),
                    mean_dwell: state.dwell,
                });
                Self::Modulated {
                    states: states.collect(),
                    current: 0,
                    remaining: random.dwell(given[0].dwell),
                }
            }
            // It offers all its packets at once, and its bucket alone spaces them.
            Pattern::Greedy if source.bucket.is_some() => Self::Constant { time_per_byte: 0 },
            Pattern::Greedy => Self::Greedy { window: GREEDY_WINDOW, queued: 0 },
            Pattern::Tcp { congestion_control, round_trip, window, .. } => {
                let round_trip = nearest_nanosecond(time::from_duration(round_trip));
                let window = window.map(|bytes| bytes / u64::from(*source.sizes.end()));
                Self::Tcp(Box::new(TcpSender::new(congestion_control, round_trip, window)))
            }
        }
    }
}

/// The mean size of a source's packets, with the link's overhead.
fn mean_size(source: &Source, overhead: Overhead) -> f64 {
    let width = source.sizes.end() - source.sizes.start();
    // Over a wide range, cells and a least size make next to no difference, so its two ends are enough.
    let step = if width < 65_536 { 1 } else { width as usize };
    let sizes = source.sizes.clone().step_by(step).map(|size| f64::from(overhead.charge(size)));
    sizes.clone().sum::<f64>() / sizes.count() as f64
}

/// Delays a source's packets until they conform to a token bucket, by the generic cell rate algorithm.
struct Gcra {
    time_per_byte: FixedNanos,
    /// The bucket's depth as a time, σ/ρ.
    tolerance: FixedNanos,
    /// The theoretical arrival time: when all the tokens that have been taken will be back.
    tat: FixedNanos,
}

impl Gcra {
    /// Takes the tokens for a packet, and returns the first time from `ready` on at which it conforms.
    #[inline]
    fn release(&mut self, ready: FixedNanos, size: u32) -> FixedNanos {
        let cost = self.time_per_byte.saturating_mul(size.into());
        let time = ready.max(self.tat.saturating_add(cost).saturating_sub(self.tolerance));
        self.tat = self.tat.max(time).saturating_add(cost);
        time
    }
}

/// Makes the packets of one source. It plans one packet ahead.
pub(super) struct Generator {
    pub process: Process,
    pub random: Random,
    /// What its packets have in common: all but their times and sizes.
    pub template: Packet,
    overhead: Overhead,
    min_size: u32,
    /// How many different sizes there are.
    size_count: u64,
    /// When the process gives its next packet, before any bucket delays that.
    pub clock: FixedNanos,
    /// Its last packet arrives before this.
    pub stop: u64,
    bucket: Option<Gcra>,
    /// The time between its packets, if they are all of one size and evenly spaced.
    constant_gap: Option<FixedNanos>,
    /// The size of the packet that has been planned and not yet taken.
    pub planned_size: Option<u32>,
}

impl Generator {
    pub fn new(source: &Source, template: Packet, overhead: Overhead, mut random: Random) -> Self {
        let min_size = *source.sizes.start();
        let size_count = u64::from(source.sizes.end() - min_size) + 1;
        let process = Process::new(source, overhead, &mut random);
        let bucket = source.bucket.map(|bucket| {
            let time_per_byte = time_per_byte(bucket.rate);
            Gcra { time_per_byte, tolerance: time_per_byte.saturating_mul(bucket.burst.into()), tat: 0 }
        });
        let constant_gap = match process {
            Process::Constant { time_per_byte } if size_count == 1 && bucket.is_none() => {
                Some(time_per_byte.saturating_mul(overhead.charge(min_size).into()))
            }
            _ => None,
        };
        Self {
            process,
            random,
            template,
            overhead,
            min_size,
            size_count,
            clock: time::from_duration(source.start),
            stop: nearest_nanosecond(time::from_duration(source.stop)),
            bucket,
            constant_gap,
            planned_size: None,
        }
    }

    /// A packet's size, with the link's overhead.
    #[inline(always)]
    pub fn draw_size(&mut self) -> u32 {
        let extra = if self.size_count > 1 { self.random.below(self.size_count) as u32 } else { 0 };
        self.overhead.charge(self.min_size + extra)
    }

    /// Plans the next packet and returns its time, unless there is none for now.
    #[inline(always)]
    pub fn plan_next(&mut self) -> Option<u64> {
        // Fast path: an evenly spaced source repeats its last packet, one gap later.
        if let Some(gap) = self.constant_gap
            && self.planned_size.is_some()
        {
            let time = nearest_nanosecond(self.clock);
            self.clock = self.clock.saturating_add(gap);
            if time < self.stop {
                return Some(time);
            }
            self.planned_size = None;
            return None;
        }
        self.plan_by_process()
    }

    fn plan_by_process(&mut self) -> Option<u64> {
        self.planned_size = None;
        let size = self.draw_size();
        let mut time = self.next_time(size)?;
        if let Some(bucket) = &mut self.bucket {
            time = bucket.release(time, size);
        }
        let time = nearest_nanosecond(time);
        if time >= self.stop {
            return None;
        }
        self.planned_size = Some(size);
        Some(time)
    }

    /// Advances the process by one packet of this size, and returns that packet's time.
    #[inline]
    fn next_time(&mut self, size: u32) -> Option<FixedNanos> {
        let now = self.clock;
        let stop = time::from_nanos(self.stop);
        match &mut self.process {
            Process::Constant { time_per_byte } => {
                self.clock = now.saturating_add(time_per_byte.saturating_mul(size.into()));
                Some(now)
            }
            Process::Poisson { mean_gap } => {
                self.clock = now.saturating_add(self.random.exponential(*mean_gap));
                Some(self.clock)
            }
            // Only time spent on counts towards the gap after a packet, so the mean rate is exact.
            Process::OnOff { time_per_byte, mean_on, mean_off, remaining } => {
                let mut gap = time_per_byte.saturating_mul(size.into());
                while gap >= *remaining && self.clock < stop {
                    gap -= *remaining;
                    self.clock =
                        self.clock.saturating_add(*remaining).saturating_add(self.random.dwell(*mean_off));
                    *remaining = self.random.dwell(*mean_on);
                }
                *remaining = remaining.saturating_sub(gap);
                self.clock = self.clock.saturating_add(gap);
                Some(now)
            }
            // A gap that outlasts its state is drawn again in the next. That adds no bias, since the
            // exponential distribution is memoryless.
            Process::Modulated { states, current, remaining } => {
                while self.clock < stop {
                    let mean_gap = states[*current].mean_gap;
                    let gap = if mean_gap.is_finite() {
                        self.random.exponential(mean_gap)
                    } else {
                        FixedNanos::MAX
                    };
                    self.clock = self.clock.saturating_add(gap.min(*remaining));
                    if gap < *remaining {
                        *remaining -= gap;
                        break;
                    }
                    // Any other state is equally likely.
                    let step = 1 + self.random.below(states.len() as u64 - 1) as usize;
                    *current = (*current + step) % states.len();
                    *remaining = self.random.dwell(states[*current].mean_dwell);
                }
                Some(self.clock)
            }
            Process::Greedy { window, queued } => {
                if *queued >= *window {
                    return None;
                }
                *queued += 1;
                Some(now)
            }
            Process::Tcp(_) => Some(now),
        }
    }
}
