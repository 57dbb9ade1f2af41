//! The thread on which all changes run in turn, whether they are asked for by SIGHUP or on the control socket.
//!
//! At most one reload runs and one is pending. A request never joins the running reload, which may have read
//! the files before they were changed; it joins the pending one. Using a single thread also keeps reloaded
//! policies in a single malloc arena, where each can reuse the memory of an earlier one.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Condvar, Mutex, OnceLock, PoisonError};
use std::thread::JoinHandle;

use super::{SetRequest, UndoRequest};
use crate::control::to_json;
use crate::shaper::{Shaper, lock};

/// The answer to a job, which is set when that has finished.
pub(crate) type Outcome = Arc<OnceLock<Answer>>;

/// A job's result in JSON.
pub(crate) struct Answer {
    pub whole: Vec<u8>,
    /// That of a reload, with only the warnings in place of the report.
    pub warnings_only: Vec<u8>,
}

#[derive(PartialEq)]
pub(crate) enum Job {
    Reload,
    DryRun,
    Set(SetRequest),
    Undo(UndoRequest),
}

/// The jobs that have not begun.
#[derive(Default)]
pub(crate) struct ChangeQueue {
    pending: Mutex<VecDeque<(Job, Outcome)>>,
    has_pending: Condvar,
}

impl ChangeQueue {
    /// Starts the thread, which lives as long as the process. It calls `on_finished` after each job.
    pub fn spawn(
        self: Arc<Self>,
        shaper: Arc<Shaper>,
        on_finished: impl Fn() + Send + 'static,
    ) -> io::Result<JoinHandle<()>> {
        std::thread::Builder::new().name("reload".to_owned()).spawn(move || {
            loop {
                let (job, outcome) = self.take_pending();
                let mut warnings_only = Vec::new();
                let whole = match job {
                    Job::Reload => {
                        let result = shaper.reload();
                        warnings_only = to_json(&result.as_ref().map(|report| &report.warnings));
                        to_json(&result)
                    }
                    Job::DryRun => to_json(&shaper.dry_run()),
                    Job::Set(request) => to_json(&shaper.set(&request)),
                    Job::Undo(request) => to_json(&shaper.undo(&request)),
                };
                _ = outcome.set(Answer { whole, warnings_only });
                on_finished();
            }
        })
    }

    /// Asks for a job that begins after this call, and returns at once.
    pub fn request(&self, job: Job) -> Outcome {
        let mut pending = lock(&self.pending);
        if matches!(job, Job::Reload | Job::DryRun)
            && let Some((_, outcome)) = pending.iter().find(|(other, _)| *other == job)
        {
            return outcome.clone();
        }
        let outcome = Outcome::default();
        pending.push_back((job, outcome.clone()));
        self.has_pending.notify_one();
        outcome
    }

    /// How many jobs have not begun.
    pub fn len(&self) -> usize {
        lock(&self.pending).len()
    }

    /// Waits for a job, and takes it out of the queue.
    fn take_pending(&self) -> (Job, Outcome) {
        let mut pending = lock(&self.pending);
        loop {
            if let Some(next) = pending.pop_front() {
                return next;
            }
            pending = self.has_pending.wait(pending).unwrap_or_else(PoisonError::into_inner);
        }
    }
}
