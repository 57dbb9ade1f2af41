//! Getting a thread the CPU on time, and measuring how much of it is used.

use std::io;
use std::num::NonZeroU64;
use std::time::Duration;

use rustix::thread::set_current_timer_slack;
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use super::check;

/// The lowest real-time priority. It is above every ordinary process, and below the threads of interrupts.
const REAL_TIME_PRIORITY: u32 = 1;

/// The nice value where real time is not allowed. It counts only within the process's own cgroup or session.
const NICE: i32 = -15;

/// From Linux 6.12, an ordinary thread that asks for short time slices is scheduled sooner.
const TIME_SLICE_NANOS: u64 = 100_000;

/// How the kernel schedules the threads that move packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scheduling {
    /// They take turns with other processes, and are late when those are busy.
    #[default]
    Normal,
    /// They run ahead of all ordinary processes.
    RealTime,
}

fn attributes(policy: i32) -> libc::sched_attr {
    libc::sched_attr {
        size: size_of::<libc::sched_attr>() as u32,
        sched_policy: policy as u32,
        sched_flags: 0,
        sched_nice: 0,
        sched_priority: 0,
        sched_runtime: 0,
        sched_deadline: 0,
        sched_period: 0,
    }
}

#[expect(unsafe_code, reason = "sched_getattr(2) has no safe wrapper")]
fn present_attributes() -> libc::sched_attr {
    let mut present = attributes(libc::SCHED_OTHER);
    let size = present.size;
    // SAFETY: the kernel writes a structure whose size it is told.
    _ = unsafe { libc::syscall(libc::SYS_sched_getattr, 0, &raw mut present, size, 0) };
    present
}

#[expect(unsafe_code, reason = "sched_setattr(2) has no safe wrapper")]
fn set_attributes(attributes: libc::sched_attr) -> io::Result<()> {
    // SAFETY: the kernel reads a structure that gives its own size.
    check(unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) }).map(drop)
}

/// Gives the calling thread a real-time policy, or else the best of the ordinary one that it is allowed.
/// A policy that the operator has chosen stays, and so does a priority that they have lowered.
pub(crate) fn be_punctual() -> Scheduling {
    _ = set_current_timer_slack(NonZeroU64::new(1));
    let present = present_attributes();
    if present.sched_policy == libc::SCHED_OTHER as u32 && present.sched_nice <= 0 {
        let real_time =
            libc::sched_attr { sched_priority: REAL_TIME_PRIORITY, ..attributes(libc::SCHED_FIFO) };
        let ordinary =
            |sched_nice| libc::sched_attr { sched_nice, sched_runtime: TIME_SLICE_NANOS, ..present };
        _ = set_attributes(real_time)
            .or_else(|_| set_attributes(ordinary(NICE.min(present.sched_nice))))
            .or_else(|_| set_attributes(ordinary(present.sched_nice)));
    }
    present_scheduling()
}

/// How the calling thread is scheduled now.
pub(crate) fn present_scheduling() -> Scheduling {
    match present_attributes().sched_policy as i32 {
        libc::SCHED_FIFO | libc::SCHED_RR | libc::SCHED_DEADLINE => Scheduling::RealTime,
        _ => Scheduling::Normal,
    }
}

/// The CPU time that has been used so far.
#[derive(Clone, Copy)]
pub(crate) struct CpuTime {
    pub thread: Duration,
    pub process: Duration,
}

impl CpuTime {
    pub fn now() -> Self {
        let read = |clock| Duration::try_from(clock_gettime(clock)).unwrap_or_default();
        Self { thread: read(ClockId::ThreadCPUTime), process: read(ClockId::ProcessCPUTime) }
    }
}

/// How many of the machine's threads are running, or waiting for a CPU.
pub(crate) fn runnable_threads() -> Option<usize> {
    let load = std::fs::read_to_string("/proc/loadavg").ok()?;
    let (runnable, _all) = load.split(' ').nth(3)?.split_once('/')?;
    runnable.parse().ok()
}
