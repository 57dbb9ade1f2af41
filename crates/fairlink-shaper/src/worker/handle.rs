//! Reaching a worker from another thread.
//!
//! That sends it a *job*, a closure that it runs between packets. Packets wait while a job runs, so long work is
//! sent as many short jobs.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Sender, channel, sync_channel};
use std::time::Duration;

use fairlink::Time;
use rustix::event::{EventfdFlags, eventfd};

use super::{Job, Worker};
use crate::lookups::Lookups;
use crate::{Direction, Engine, PreparedPolicy, sys};

/// A worker spends about this long on a slice of long work before it turns to its packets again.
const SLICE: Duration = Duration::from_micros(100);

/// A step of such work takes about a microsecond, so the clock is read only after so many.
const STEPS_PER_CLOCK_READING: usize = 8;

/// Repeats `step` for a [`SLICE`] from when that `began`, or until it returns that all is done.
pub(crate) fn for_a_slice(began: Time, mut step: impl FnMut(Time) -> bool) {
    let mut now = began;
    while now.since(began) < SLICE {
        if (0..STEPS_PER_CLOCK_READING).any(|_| step(now)) {
            return;
        }
        now = sys::now();
    }
}

/// A worker, as other threads see it. The thread ends soon after it is dropped.
pub(crate) struct WorkerHandle {
    pub direction: Direction,
    jobs: Sender<Job>,
    wake_fd: Arc<OwnedFd>,
    heartbeat: Arc<AtomicU64>,
    thread: std::thread::JoinHandle<()>,
}

impl WorkerHandle {
    pub fn spawn(direction: Direction, prepared: PreparedPolicy, lookups: Lookups) -> io::Result<Self> {
        let wake_fd = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
        let (jobs, inbox) = channel();
        let worker = Worker::new(Engine::new(prepared, random_secret()), lookups);
        let heartbeat = Arc::new(AtomicU64::new(sys::now().as_nanos()));
        let thread = std::thread::Builder::new().name(direction.name().to_owned()).spawn({
            let wake_fd = wake_fd.clone();
            let heartbeat = heartbeat.clone();
            move || worker.run(&inbox, &wake_fd, &heartbeat)
        })?;
        Ok(Self { direction, jobs, wake_fd, heartbeat, thread })
    }

    /// Runs `job` on the worker's thread, between packets. `None` if that has died.
    pub fn call<R: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Worker, Time) -> R + Send + 'static,
    ) -> Option<R> {
        let (reply, answer) = sync_channel(1);
        self.jobs.send(Box::new(move |worker, now| _ = reply.send(job(worker, now)))).ok()?;
        rustix::io::write(&*self.wake_fd, &1_u64.to_ne_bytes()).ok()?;
        answer.recv().ok()
    }

    /// Runs `job` on the worker's engine, between packets. `None` if the worker has died or been flushed.
    pub fn with_engine<R: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Engine, Time) -> R + Send + 'static,
    ) -> Option<R> {
        self.call(|worker, now| Some(job(worker.engine.as_mut()?, now))).flatten()
    }

    /// Runs `slice` on the engine again and again, with packets in between, until `is_done`. `work` goes
    /// to the worker's thread and comes back, so it is neither made nor freed there.
    pub fn in_slices<W: Send + 'static>(
        &self,
        mut work: W,
        slice: fn(&mut W, &mut Engine, Time),
        is_done: fn(&W) -> bool,
    ) -> Option<W> {
        while !is_done(&work) {
            work = self.with_engine(move |engine, now| {
                slice(&mut work, engine, now);
                work
            })?;
        }
        Some(work)
    }

    /// When it was last seen at work.
    pub fn heartbeat(&self) -> Time {
        Time::from_nanos(self.heartbeat.load(Ordering::Relaxed))
    }

    pub fn has_died(&self) -> bool {
        self.thread.is_finished()
    }
}

fn random_secret() -> u128 {
    let random = || u128::from(RandomState::new().hash_one(()));
    random() << 64 | random()
}
