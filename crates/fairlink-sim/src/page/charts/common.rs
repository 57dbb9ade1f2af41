//! What the charts of a run have in common: their time axis, titles and pens.

use fairlink_text::show;

use crate::chart::{Axis, Pen, Unit, shorten};
use crate::page::run::Run;
use crate::report::Class;

/// The most points in a line over time.
pub const MAX_POINTS: usize = 150;

/// The time that is zero on a chart's axis.
pub struct TimeOrigin {
    pub nanos: u64,
}

impl TimeOrigin {
    /// The origin for a chart from `start` to `end`. It is zero, unless the chart begins so late that its
    /// ticks would all read alike, as with a capture's time stamps. Then it is a round time just before `start`.
    pub fn for_span(start: u64, end: u64) -> Self {
        let length = end.saturating_sub(start).max(1);
        if start / 100 > length {
            Self { nanos: start - start % 10_u64.pow(length.ilog10()) }
        } else {
            Self { nanos: 0 }
        }
    }

    pub fn for_run(run: &Run<'_>) -> Self {
        let span = run.series.span();
        Self::for_span(span.start, span.end)
    }

    /// The seconds from the origin to `time`, which may be before it.
    pub fn seconds_to(&self, time: u64) -> f64 {
        (i128::from(time) - i128::from(self.nanos)) as f64 / 1e9
    }

    pub fn axis(&self) -> Axis {
        let exact = show::Seconds(self.nanos).to_string();
        let since = format!("Time since {} s", exact.trim_end_matches('0').trim_end_matches('.'));
        Axis::new(if self.nanos == 0 { "Time" } else { &since }, Unit::Seconds).tight()
    }
}

pub fn class_title(class: &Class<'_>) -> String {
    shorten(class.name, 80)
}

/// The pen for the run with this index. A chart's only run needs no markers.
pub fn run_pen(runs: &[Run<'_>], index: usize) -> Pen {
    if runs.len() > 1 { Pen::Line(index) } else { Pen::Plain(0) }
}
