//! Tells `tracing` and `metrics` what the limiter does, where those features are on.
//!
//! Keys are left out: they may be secrets, and are too many for labels. An event is sent in the caller's span.

#![cfg_attr(not(all(feature = "metrics", feature = "tracing")), allow(unused_variables))]

use std::time::Duration;

use crate::Error;

pub(crate) struct Events {
    #[cfg(any(feature = "metrics", feature = "tracing"))]
    name: std::sync::Arc<str>,
    /// Registered once, since every grant counts in them. A panic leaves a counter whole.
    #[cfg(feature = "metrics")]
    granted: std::panic::AssertUnwindSafe<(metrics::Counter, metrics::Counter)>,
}

#[cfg(feature = "metrics")]
const REQUESTS: &str = "fairlink_limiter_requests_total";

impl Events {
    pub fn new(name: &str) -> Self {
        Self {
            #[cfg(any(feature = "metrics", feature = "tracing"))]
            name: name.into(),
            #[cfg(feature = "metrics")]
            granted: std::panic::AssertUnwindSafe((
                metrics::counter!(REQUESTS, "limiter" => name.to_owned(), "outcome" => "granted"),
                metrics::counter!("fairlink_limiter_charged_total", "limiter" => name.to_owned()),
            )),
        }
    }

    #[inline(always)]
    pub fn granted_at_once(&self, cost: u64) {
        #[cfg(feature = "metrics")]
        {
            let (requests, charged) = &*self.granted;
            requests.increment(1);
            charged.increment(cost);
        }
    }

    /// The answer is how long a grant took, or why there is none.
    pub fn answered(&self, cost: u64, answer: Result<Duration, &Error>) {
        match answer {
            Ok(Duration::ZERO) => self.granted_at_once(cost),
            Ok(waited) => {
                self.granted_at_once(cost);
                #[cfg(feature = "metrics")]
                metrics::histogram!("fairlink_limiter_wait_seconds", "limiter" => self.name.clone())
                    .record(waited);
                #[cfg(feature = "tracing")]
                tracing::debug!(limiter = &*self.name, cost, ?waited, "granted after a wait");
            }
            Err(error) => {
                self.count(outcome(error));
                #[cfg(feature = "tracing")]
                tracing::debug!(limiter = &*self.name, cost, outcome = outcome(error), %error, "refused");
            }
        }
    }

    pub fn cancelled(&self) {
        self.count("cancelled");
    }

    pub fn corrected(&self, charged: u64, actual: u64) {
        #[cfg(feature = "metrics")]
        if actual >= charged {
            let (_, total_charged) = &*self.granted;
            total_charged.increment(actual - charged);
        } else {
            metrics::counter!("fairlink_limiter_refunded_total", "limiter" => self.name.clone())
                .increment(charged - actual);
        }
    }

    /// The limiter as a whole has been changed.
    pub fn changed(&self, what: std::fmt::Arguments<'_>) {
        #[cfg(feature = "tracing")]
        tracing::info!(limiter = &*self.name, "{what}");
    }

    fn count(&self, outcome: &'static str) {
        #[cfg(feature = "metrics")]
        metrics::counter!(REQUESTS, "limiter" => self.name.clone(), "outcome" => outcome).increment(1);
    }
}

fn outcome(error: &Error) -> &'static str {
    match error {
        Error::Busy { .. } => "busy",
        Error::QueueFull { .. } => "queue_full",
        Error::TimedOut { .. } => "timed_out",
        Error::TooLarge { .. } => "too_large",
        Error::Closed => "closed",
        _ => "error",
    }
}
