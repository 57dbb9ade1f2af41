//! Shuttle's threads, and a clock that an alarm moves on at once, unless it is set for over a minute ahead. So a keeper
//! that is not told of an earlier time sleeps for ever, and shuttle reports a deadlock.

use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll};
use std::time::Duration;

use fairlink::Time;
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

    pub fn now(self) -> Time {
        Time::from_nanos(NOW.load(SeqCst))
    }
}

pub(crate) struct Alarm;

impl Alarm {
    pub fn poll_until(&mut self, time: Time, _: &mut Context<'_>) -> Poll<()> {
        if time.since(Clock.now()) > Duration::from_secs(60) {
            return Poll::Pending;
        }
        NOW.fetch_max(time.as_nanos(), SeqCst);
        Poll::Ready(())
    }
}

pub(crate) fn spawn<F: Future<Output = ()> + Send + 'static>(
    _: Clock,
    task: impl FnOnce(Alarm) -> F,
) -> bool {
    let task = task(Alarm);
    // A thread, so that a keeper which outstays the waiters is a deadlock too.
    shuttle::thread::spawn(|| shuttle::future::block_on(task));
    true
}
