//! The thread that does what can wait: bringing guarantees up to date after a live change, and saving the state.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::Event;
use crate::shaper::Shaper;

/// The least time between two rounds, so that a rate controller that makes many changes a second costs only one.
const PAUSE: Duration = Duration::from_secs(1);

/// After a refresh, the next waits so many times as long as that took. For 100,000 classes one takes a tenth of a second,
/// in which it competes for the CPU with live changes.
const REST_FACTOR: u32 = 100;

/// Starts the thread, which lives as long as the process. Unpark it after each change. With a `save_interval`, it also
/// does a round that often.
pub(super) fn spawn(shaper: Arc<Shaper>, save_interval: Option<Duration>) -> io::Result<JoinHandle<()>> {
    std::thread::Builder::new().name("housekeeping".to_owned()).spawn(move || {
        let mut last_failure = None;
        let mut began = Instant::now();
        let mut rested = began;
        let mut is_refresh_postponed = false;
        loop {
            let next_save = save_interval.map(|interval| began + interval);
            match next_save.into_iter().chain(is_refresh_postponed.then_some(rested)).min() {
                Some(due) => std::thread::park_timeout(due.saturating_duration_since(Instant::now())),
                None => std::thread::park(),
            }
            began = Instant::now();
            let failure = shaper.save().err();
            // A full disk is reported once, and not every few seconds.
            if let Some(failure) = &failure
                && last_failure.as_ref() != Some(failure)
            {
                (shaper.tell)(Event::Warning(failure.clone()));
            }
            last_failure = failure;

            let now = Instant::now();
            is_refresh_postponed = now < rested;
            if !is_refresh_postponed {
                // It fails only when the shaper is stopping.
                _ = shaper.refresh();
                rested = now + REST_FACTOR * now.elapsed();
            }
            std::thread::sleep(PAUSE.saturating_sub(began.elapsed()));
        }
    })
}
