//! Shuttle's threads, and a clock that an alarm moves on at once, unless it is set for over a minute ahead. So a timer
//! that is not told of an earlier time sleeps for ever, and shuttle reports a deadlock.

use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll};
use std::time::Duration;

use shuttle::sync::atomic::AtomicU64;
pub(crate) use shuttle::sync::{Mutex, MutexGuard};

shuttle::lazy_static! {
    static ref NOW: AtomicU64 = AtomicU64::new(0);
}

#[derive(Clone, Copy)]
pub(crate) struct Clock;

impl Clock {
    pub fn start() -> Self {
        Self
    }

    pub fn now(self) -> u64 {
        NOW.load(SeqCst)
    }

    pub fn nanos_at(self, _: tokio::time::Instant) -> u64 {
        unimplemented!("the model has no deadlines")
    }
}

pub(crate) struct Alarm;

impl Alarm {
    pub fn poll_until(&mut self, nanos: u64, _: &mut Context<'_>) -> Poll<()> {
        if Duration::from_nanos(nanos.saturating_sub(Clock.now())) > Duration::from_secs(60) {
            return Poll::Pending;
        }
        NOW.fetch_max(nanos, SeqCst);
        Poll::Ready(())
    }
}

pub(crate) type RuntimeId = usize;

/// The threads are on two runtimes, so that some share a timer and some do not.
pub(crate) fn current() -> Option<RuntimeId> {
    Some(usize::from(shuttle::thread::current().id()) % 2)
}

pub(crate) fn spawn<F: Future<Output = ()> + Send + 'static>(_: Clock, task: impl FnOnce(Alarm) -> F) {
    let task = task(Alarm);
    // A thread, so that a timer which outstays the waiters is a deadlock too.
    shuttle::thread::spawn(|| shuttle::future::block_on(task));
}
