//! All that the limiter needs of locks and of tokio. `model/runtime.rs` stands in for it under shuttle.

use std::pin::Pin;
pub(crate) use std::sync::{Mutex, MutexGuard};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::runtime::Handle;
pub(crate) use tokio::runtime::Id as RuntimeId;
use tokio::time::{Instant, Sleep};

/// Tokio's clock, in nanoseconds since the limiter was made.
#[derive(Clone, Copy)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    #[inline]
    pub fn now(self) -> u64 {
        // It wraps after five centuries, and is quicker than a sum that cannot.
        self.0.elapsed().as_nanos() as u64
    }

    pub fn nanos_at(self, instant: Instant) -> u64 {
        u64::try_from(instant.duration_since(self.0).as_nanos()).unwrap_or(u64::MAX)
    }
}

pub(crate) struct Alarm {
    clock: Clock,
    sleep: Pin<Box<Sleep>>,
}

impl Alarm {
    /// Ready once the clock shows `nanos`.
    pub fn poll_until(&mut self, nanos: u64, context: &mut Context<'_>) -> Poll<()> {
        // Some systems' clocks cannot hold a time that is centuries away. Waking early does no harm.
        const FURTHEST: Duration = Duration::from_secs(30 * 365 * 86_400);
        let deadline = self.clock.0 + Duration::from_nanos(nanos).min(self.clock.0.elapsed() + FURTHEST);
        if self.sleep.deadline() != deadline {
            self.sleep.as_mut().reset(deadline);
        }
        self.sleep.as_mut().poll(context)
    }
}

pub(crate) fn current() -> Option<RuntimeId> {
    Handle::try_current().ok().map(|runtime| runtime.id())
}

/// Runs a task that has an alarm, on the [`current`] runtime.
pub(crate) fn spawn<F: Future<Output = ()> + Send + 'static>(clock: Clock, task: impl FnOnce(Alarm) -> F) {
    tokio::spawn(task(Alarm { clock, sleep: Box::pin(tokio::time::sleep_until(clock.0)) }));
}
