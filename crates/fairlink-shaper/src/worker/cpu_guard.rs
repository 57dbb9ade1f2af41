//! Keeping real-time threads from starving the machine.
//!
//! Under a flood they would never sleep, and nothing else would run on their CPUs. Giving up real time would
//! make them late just when that matters. So they keep it, and under a heavy load they pause at the start of
//! each short period. The periods go by the clock, so threads that share a CPU pause together.

use std::time::Duration;

use fairlink::Time;

use crate::sys;
use crate::sys::scheduling::{self, CpuTime, Scheduling};

/// Periods are 2²⁰ ns, about a millisecond. A pause must be far shorter than what a worker may be late by.
const PERIOD_BITS: u32 = 20;

/// The pause in each period while more threads want to run than there are CPUs.
const PAUSE_WHEN_CONTENDED: Duration = Duration::from_micros(250);

/// The pause otherwise. Other processes can move to an idle CPU, but the kernel's threads for this one cannot.
const LEAST_PAUSE: Duration = Duration::from_micros(20);

/// The part of a CPU, or of all of them, above which the load is heavy. The pauses leave more than this, so a
/// flood goes on counting as heavy.
const HEAVY_LOAD: f64 = 0.65;

/// How often the load is measured.
const MEASURING_INTERVAL: Duration = Duration::from_millis(20);

pub(super) struct CpuGuard {
    cpus: usize,
    measured: Time,
    used: CpuTime,
    pause: Duration,
    /// The number of the last period in which it paused.
    period: u64,
}

impl CpuGuard {
    /// Gives the calling thread the most punctual scheduling that it may have, and guards that.
    pub fn for_this_thread() -> Self {
        scheduling::be_punctual();
        Self {
            cpus: std::thread::available_parallelism().map_or(1, usize::from),
            measured: sys::now(),
            used: CpuTime::now(),
            pause: Duration::ZERO,
            period: 0,
        }
    }

    /// Pauses if that is due, and returns the time. Call it before each batch of work.
    pub fn pause_if_due(&mut self) -> Time {
        let now = sys::now();
        if now.since(self.measured) >= MEASURING_INTERVAL {
            self.pause = self.measure(now);
        }
        let period = now.as_nanos() >> PERIOD_BITS;
        if self.pause.is_zero() || period == self.period {
            return now;
        }
        self.period = period;
        std::thread::sleep(self.pause);
        sys::now()
    }

    /// The pause that the load since the last measuring calls for.
    fn measure(&mut self, now: Time) -> Duration {
        let heavy = now.since(self.measured).mul_f64(HEAVY_LOAD);
        let used = CpuTime::now();
        let is_heavy = used.thread.saturating_sub(self.used.thread) > heavy
            || used.process.saturating_sub(self.used.process) > heavy * self.cpus as u32;
        self.measured = now;
        self.used = used;
        if !is_heavy || scheduling::present_scheduling() != Scheduling::RealTime {
            Duration::ZERO
        } else if scheduling::runnable_threads().is_none_or(|threads| threads > self.cpus) {
            PAUSE_WHEN_CONTENDED
        } else {
            LEAST_PAUSE
        }
    }
}
