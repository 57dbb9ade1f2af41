//! A progress bar, if standard error is a terminal and the run is long.

use std::time::{Duration, Instant};

use fairlink_sim::Observer;
use fairlink_text::{Diagnostic, show};
use indicatif::{ProgressBar, ProgressStyle};

/// A run shorter than this shows no bar, which would only flicker.
const LONG_RUN: Duration = Duration::from_millis(500);

/// The steps from an empty bar to a full one.
const STEPS: u64 = 10_000;

/// An observer that shows a run's progress, and clears the bar when it is dropped.
pub struct Progress {
    began: Instant,
    bar: Option<ProgressBar>,
}

impl Progress {
    pub fn new() -> Self {
        Self { began: Instant::now(), bar: None }
    }
}

/// A bar, or only a count of packets if the length of the run is not known.
fn new_bar(is_length_known: bool) -> ProgressBar {
    let template = if is_length_known { "{bar:40} {percent}%  {msg}, {eta} left" } else { "{msg}" };
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(STEPS).with_style(style)
}

impl Observer for Progress {
    fn progress(&mut self, packets: u64, fraction: Option<f64>) -> Result<(), Diagnostic> {
        if self.began.elapsed() > LONG_RUN {
            let bar = self.bar.get_or_insert_with(|| new_bar(fraction.is_some()));
            bar.set_position((fraction.unwrap_or(0.0) * STEPS as f64) as u64);
            bar.set_message(show::count(packets, "packet"));
        }
        Ok(())
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some(bar) = &self.bar {
            bar.finish_and_clear();
        }
    }
}
