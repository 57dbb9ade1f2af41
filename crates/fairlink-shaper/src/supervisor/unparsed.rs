//! Warning the operator of frames that escape the rules, because their IP header cannot be reached.

use std::time::Duration;

use fairlink::Time;
use fairlink_text::{Problem, show};

use crate::worker::{Worker, WorkerHandle};

/// The worker is asked for its count this often.
const PERIOD: Duration = Duration::from_secs(2);

/// A warning is given again once the count has grown by this factor, so that a shaper's life has only a few.
const GROWTH: u64 = 100;

/// Follows one worker's count of such frames.
pub(super) struct UnparsedWatch {
    checked: Time,
    /// The count that is worth the next warning.
    threshold: u64,
}

impl UnparsedWatch {
    pub fn new(now: Time) -> Self {
        Self { checked: now, threshold: 1 }
    }

    /// A warning, if the count has reached the threshold. The worker must be healthy.
    pub fn check(&mut self, now: Time, worker: &WorkerHandle) -> Option<Problem> {
        if now.since(self.checked) < PERIOD {
            return None;
        }
        self.checked = now;
        let count = worker.call(Worker::health)?.unparsed;
        if count < self.threshold {
            return None;
        }
        self.threshold = count.saturating_mul(GROWTH);

        let frames = show::count(count, "frame");
        let direction = worker.direction.name();
        let message = format!(
            "no IP header could be reached in {frames} on {direction}, so no address or port matched"
        );
        let help = "they are encrypted, malformed or of an unknown EtherType, as `tcpdump -e` shows; \
                    shape the interface that unwraps them, or cap `default`";
        Some(Problem::new(message, help))
    }
}
