//! The thread on which all reloads run, whether they are asked for by SIGHUP or on the control socket.
//!
//! At most one reload runs and one is pending. A request never joins the running reload, which may have read
//! the files before they were changed; it joins the pending one. Using a single thread also keeps reloaded
//! policies in a single malloc arena, where each can reuse the memory of an earlier one.

use std::io;
use std::sync::{Arc, Condvar, Mutex, OnceLock, PoisonError};
use std::thread::JoinHandle;

use fairlink_text::Diagnostic;

use crate::shaper::{Shaper, lock};

/// The result of a reload, which is set when that has finished: the policies' warnings, or why it was refused.
pub(crate) type Outcome = Arc<OnceLock<Result<Vec<Diagnostic>, Diagnostic>>>;

/// The queue of the reload thread, which has room for one reload.
#[derive(Default)]
pub(crate) struct Reloader {
    pending: Mutex<Option<Outcome>>,
    has_pending: Condvar,
}

impl Reloader {
    /// Starts the thread, which lives as long as the process. It calls `on_finished` after each reload.
    pub fn spawn(
        self: Arc<Self>,
        shaper: Arc<Shaper>,
        on_finished: impl Fn() + Send + 'static,
    ) -> io::Result<JoinHandle<()>> {
        std::thread::Builder::new().name("reload".to_owned()).spawn(move || {
            loop {
                let outcome = self.take_pending();
                _ = outcome.set(shaper.reload());
                on_finished();
            }
        })
    }

    /// Asks for a reload that begins after this call, and returns at once.
    pub fn request(&self) -> Outcome {
        let outcome = lock(&self.pending).get_or_insert_default().clone();
        self.has_pending.notify_one();
        outcome
    }

    /// Waits for a request, and takes it out of the queue.
    fn take_pending(&self) -> Outcome {
        let mut pending = lock(&self.pending);
        loop {
            if let Some(outcome) = pending.take() {
                return outcome;
            }
            pending = self.has_pending.wait(pending).unwrap_or_else(PoisonError::into_inner);
        }
    }
}
