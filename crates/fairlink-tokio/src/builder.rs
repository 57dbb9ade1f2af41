//! The settings that stay as they are while a limiter runs.

use std::hash::Hash;
use std::marker::PhantomData;
use std::time::Duration;

use fairlink::Rate;

use crate::Limiter;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub usual_cost: u32,
    pub credit: Duration,
    pub max_tenants: usize,
    pub keep_idle: Duration,
}

impl Settings {
    /// How far the scheduler lets a tenant run ahead of its cap. It sets the size of a piece, which is about the timer's step.
    pub fn slack(self) -> Duration {
        self.credit.min(Duration::from_millis(10))
    }
}

/// Makes a [`Limiter`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder<K> {
    total: Rate,
    settings: Settings,
    key: PhantomData<fn() -> K>,
}

impl<K: Hash + Eq + Send + 'static> Builder<K> {
    pub(crate) fn new(total: Rate) -> Self {
        let (credit, keep_idle) = (Duration::from_millis(10), Duration::from_secs(60));
        Self {
            total,
            settings: Settings { usual_cost: 1, credit, max_tenants: 100_000, keep_idle },
            key: PhantomData,
        }
    }

    /// The largest usual cost. The default, 1, suits requests; for bytes, try 1500.
    ///
    /// A capped tenant may run two or three of these ahead of its cap. That is what lets it make up for waiting
    /// behind others. With 0, caps are strict, and a capped tenant that has rivals gets somewhat less than its cap.
    pub fn usual_cost(mut self, cost: u32) -> Self {
        self.settings.usual_cost = cost;
        self
    }

    /// How far [a tenant may run ahead](Limiter#what-it-promises) of its exact schedule. The default is 10 ms.
    ///
    /// Time by which your tasks are later than this is lost. Tokio's timer alone is up to 2 ms late, and a busy virtual
    /// machine can stall for tens of milliseconds.
    pub fn credit(mut self, time: Duration) -> Self {
        self.settings.credit = time;
        self
    }

    /// How many tenants there may be, beside those with [plans of their own](Limiter::set_plan). The default is
    /// 100,000. If none can be forgotten, newcomers share one *overflow* tenant on the default plan.
    pub fn max_tenants(mut self, count: usize) -> Self {
        self.settings.max_tenants = count;
        self
    }

    /// How long an idle tenant, and so its counters, are kept while there is room. The default is a minute.
    ///
    /// A tenant is never forgotten before its debt is paid, so it gains nothing by going quiet.
    pub fn keep_idle(mut self, time: Duration) -> Self {
        self.settings.keep_idle = time;
        self
    }

    /// The limiter. Its default plan is [`Plan::new`](crate::Plan::new).
    pub fn build(self) -> Limiter<K> {
        Limiter::with(self.total, self.settings)
    }
}
