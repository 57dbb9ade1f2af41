//! All that the limiter needs of threads and of tokio. `model/runtime.rs` stands in for it under shuttle.

use std::pin::Pin;
pub(crate) use std::sync::{Mutex, MutexGuard};
use std::task::{Context, Poll};
use std::time::Duration;

use fairlink::Time;
use tokio::runtime::Handle;
use tokio::time::{Instant, Sleep};

/// Where the clock starts, so that there is room before it for a cap that has saved up a burst.
const ORIGIN: Time = Time::from_nanos(1 << 60);

#[derive(Clone, Copy)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    #[inline]
    pub fn now(self) -> Time {
        // It wraps after five centuries, and is quicker than a sum that cannot.
        let passed = self.0.elapsed();
        Time::from_nanos(ORIGIN.as_nanos().wrapping_add(passed.as_nanos() as u64))
    }
}

pub(crate) struct Alarm {
    clock: Clock,
    sleep: Pin<Box<Sleep>>,
}

impl Alarm {
    /// Ready once `time` has come.
    pub fn poll_until(&mut self, time: Time, context: &mut Context<'_>) -> Poll<()> {
        // Some systems' clocks cannot hold a time that is centuries away. Waking early does no harm.
        const FURTHEST: Duration = Duration::from_secs(30 * 365 * 86_400);
        let deadline = self.clock.0 + time.since(ORIGIN).min(self.clock.0.elapsed() + FURTHEST);
        if self.sleep.deadline() != deadline {
            self.sleep.as_mut().reset(deadline);
        }
        self.sleep.as_mut().poll(context)
    }
}

/// Runs a task that has an alarm. Returns whether there was a runtime for it.
pub(crate) fn spawn<F: Future<Output = ()> + Send + 'static>(
    clock: Clock,
    task: impl FnOnce(Alarm) -> F,
) -> bool {
    let alarm = || Alarm { clock, sleep: Box::pin(tokio::time::sleep_until(clock.0)) };
    Handle::try_current().map(|runtime| runtime.spawn(task(alarm()))).is_ok()
}
