//! Warning the operator when a worker is so late that the link goes unused.

use std::time::Duration;

use fairlink::Time;
use fairlink_text::Problem;

use crate::Scheduling;
use crate::worker::{Worker, WorkerHandle};

/// The loss is judged over periods of this length.
const PERIOD: Duration = Duration::from_secs(2);

/// The part of a period whose loss is worth a warning.
const TOLERATED_LOSS: f64 = 0.02;

/// A warning is given again after this long, if the loss goes on.
const REPEAT_INTERVAL: Duration = Duration::from_secs(600);

/// Follows one worker's lost link time.
pub(super) struct LatenessWatch {
    checked: Time,
    lost: Duration,
    warned: Option<Time>,
}

impl LatenessWatch {
    pub fn new(now: Time) -> Self {
        Self { checked: now, lost: Duration::ZERO, warned: None }
    }

    /// A warning, if a period has just ended in which too much was lost. The worker must be healthy.
    pub fn check(&mut self, now: Time, worker: &WorkerHandle) -> Option<Problem> {
        let period = now.since(self.checked);
        if period < PERIOD {
            return None;
        }
        let health = worker.call(Worker::health)?;
        let part = health.lost_link_time.saturating_sub(self.lost).as_secs_f64() / period.as_secs_f64();
        self.checked = now;
        self.lost = health.lost_link_time;
        if part <= TOLERATED_LOSS || self.warned.is_some_and(|warned| now.since(warned) < REPEAT_INTERVAL) {
            return None;
        }
        self.warned = Some(now);

        let direction = worker.direction.name();
        let percent = 100.0 * part.min(1.0);
        let message =
            format!("{percent:.0}% of the link's time was lost on {direction}, because the shaper ran late");
        let help = match health.scheduling {
            Scheduling::Normal => {
                "let it run in real time: give it CAP_SYS_NICE, leave its scheduling policy and its nice \
                 value alone, and put it in a cgroup that allows that"
            }
            Scheduling::RealTime => {
                "it runs in real time already, so the CPU is too slow or the hypervisor takes it away; try \
                 --senders, or a core of its own"
            }
        };
        Some(Problem::new(message, help))
    }
}
