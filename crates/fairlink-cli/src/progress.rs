//! A progress bar, if standard error is a terminal and the run is long.

use std::time::{Duration, Instant};

use fairlink_sim::Observer;
use fairlink_text::Diagnostic;
use fairlink_text::show;
use indicatif::{ProgressBar, ProgressStyle};

const LONG_RUN: Duration = Duration::from_millis(500);

pub struct Progress {
    began: Instant,
    bar: Option<ProgressBar>,
}

impl Progress {
    pub fn new() -> Self {
        Self { began: Instant::now(), bar: None }
    }
}

impl Observer for Progress {
    fn progress(&mut self, packets: u64, part: Option<f64>) -> Result<(), Diagnostic> {
        if self.began.elapsed() > LONG_RUN {
            let bar = self.bar.get_or_insert_with(|| {
                let template =
                    if part.is_some() { "{bar:40} {percent}%  {msg}, {eta} left" } else { "{msg}" };
                let style =
                    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
                ProgressBar::new(10_000).with_style(style)
            });
            bar.set_position((part.unwrap_or(0.0) * 10_000.0) as u64);
            bar.set_message(show::count(packets, "packet"));
        }
        Ok(())
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}
