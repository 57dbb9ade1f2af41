//! Who is to be woken once the lock is free, and the timers that keep time while requests wait.
//!
//! Each runtime on which a request waits has a timer task of its own, and blocked threads share a timer thread. So a
//! runtime that stands still holds up only its own requests.

use std::mem::swap;
use std::task::Waker;

use crate::runtime::RuntimeId;

/// Where a timer runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Host {
    Runtime(RuntimeId),
    Thread,
}

/// A timer's generation. A stopped timer may be polled once more; it then finds no entry of its own, and exits.
pub(crate) type Generation = u64;

struct Timer {
    host: Host,
    generation: Generation,
    /// While it sleeps.
    waker: Option<Waker>,
    /// In nanoseconds.
    alarm: u64,
}

#[derive(Default)]
pub(crate) struct Wakeups {
    pub wakers: Vec<Waker>,
    timers: Vec<Timer>,
    generation: Generation,
}

impl Wakeups {
    /// If the caller must start a timer on this host, that timer's generation.
    pub fn add_timer(&mut self, host: Host) -> Option<Generation> {
        if self.timers.iter().any(|timer| timer.host == host) {
            return None;
        }
        self.generation += 1;
        self.timers.push(Timer { host, generation: self.generation, waker: None, alarm: 0 });
        Some(self.generation)
    }

    /// Notes until when a timer sleeps, and exchanges its waker. Returns whether it is still wanted.
    pub(super) fn set_alarm(
        &mut self,
        generation: Generation,
        alarm: u64,
        waker: &mut Option<Waker>,
    ) -> bool {
        let Some(timer) = self.timers.iter_mut().find(|timer| timer.generation == generation) else {
            return false;
        };
        timer.alarm = alarm;
        swap(&mut timer.waker, waker);
        true
    }

    /// Returns whether it was still wanted.
    pub(super) fn remove_timer(&mut self, generation: Generation) -> bool {
        let Some(position) = self.timers.iter().position(|timer| timer.generation == generation) else {
            return false;
        };
        self.wakers.extend(self.timers.swap_remove(position).waker);
        true
    }

    /// Wakes the timers that would sleep past `alarm`. With no alarm all are stopped at once, since their runtimes may
    /// never run them again.
    pub(super) fn need_timers_at(&mut self, alarm: Option<u64>) {
        let Some(alarm) = alarm else {
            self.wakers.extend(self.timers.drain(..).filter_map(|timer| timer.waker));
            return;
        };
        let late = self.timers.iter_mut().filter(|timer| timer.alarm > alarm);
        self.wakers.extend(late.filter_map(|timer| timer.waker.take()));
    }
}
