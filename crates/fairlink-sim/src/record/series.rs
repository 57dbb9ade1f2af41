//! Each leaf's traffic, interval by interval.

use std::ops::Range;

use fairlink_policy::Policy;
use fairlink_text::{Diagnostic, Problem};

use crate::{Departure, Observer, Packet};

/// Intervals times leaves: what is aimed at, and the most where the interval is given.
const USUAL_CELLS: u64 = 1_000_000;
const MOST_CELLS: u64 = 10_000_000;

/// What happened to a class in one interval. A packet is sent in the one in which its last bit leaves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cell {
    /// Bytes that arrived.
    pub offered: u64,
    /// Bytes that were sent.
    pub sent: u64,
    /// Bytes that were lost.
    pub dropped: u64,
    /// Of the packets that were sent.
    pub max_delay: u64,
}

impl Cell {
    pub(crate) fn include(&mut self, other: &Self) {
        self.offered += other.offered;
        self.sent += other.sent;
        self.dropped += other.dropped;
        self.max_delay = self.max_delay.max(other.max_delay);
    }
}

/// Intervals begin at multiples of their width. A run's length is not known beforehand, so unless
/// the width is given, they are merged as it goes on, through the widths 1, 2, 10, 20, 100 and so on.
#[derive(Debug)]
pub struct Series {
    width: u64,
    is_given: bool,
    overflowed: bool,
    most: u64,
    /// From the first arrival to the last event.
    span: Range<u64>,
    /// By class, up to its last event.
    cells: Vec<Vec<Cell>>,
}

impl Series {
    /// With intervals of `width` nanoseconds, or else of one that suits the run.
    pub fn new(policy: &Policy, width: Option<u64>) -> Self {
        let leaves = policy.classes.iter().filter(|class| class.is_leaf()).count() as u64;
        let mut series = Self {
            width: width.unwrap_or(1),
            is_given: width.is_some(),
            overflowed: false,
            most: if width.is_some() { MOST_CELLS / leaves } else { (USUAL_CELLS / leaves).clamp(20, 1000) },
            span: Range { start: u64::MAX, end: 0 },
            cells: vec![Vec::new(); policy.classes.len()],
        };
        let packet = policy.link.rate.time_for(policy.link.max_packet.into());
        series.widen_to(packet.as_nanos().min(1 << 58) as u64);
        series
    }

    /// Gives the series of runs on the same traffic one width, and one end.
    pub fn align(all: &mut [&mut Self]) {
        let width = all.iter().map(|series| series.width).max().unwrap_or(0);
        let end = all.iter().map(|series| series.span.end).max().unwrap_or(0);
        for series in all {
            series.widen_to(width);
            series.span.end = end;
        }
    }

    /// Of an interval.
    pub fn width(&self) -> u64 {
        self.width
    }

    /// When each interval begins.
    pub fn starts(&self) -> impl Iterator<Item = u64> + use<> {
        let width = self.width;
        let intervals =
            self.span.start / width..if self.span.is_empty() { 0 } else { self.span.end.div_ceil(width) };
        intervals.map(move |interval| interval * width)
    }

    /// A leaf's cell in the interval with this place among the [`starts`](Self::starts).
    pub fn cell(&self, leaf: usize, interval: usize) -> Cell {
        self.cells[leaf].get(interval).copied().unwrap_or_default()
    }

    pub(crate) fn span(&self) -> Range<u64> {
        self.span.clone()
    }

    /// Whether all has fitted.
    ///
    /// # Errors
    /// If the width was given, and is too small for the run.
    pub fn check(&self) -> Result<(), Diagnostic> {
        let message = || format!("the series would have more than {MOST_CELLS} rows");
        match self.overflowed {
            true => Err(Problem::new(message(), "give a longer interval, or none").at("--interval", None)),
            false => Ok(()),
        }
    }

    fn widen_to(&mut self, width: u64) {
        while self.width < width && !self.is_given {
            let factor = if self.width == 10_u64.pow(self.width.ilog10()) { 2 } else { 5 };
            let offset = (self.span.start / self.width % factor) as usize;
            for cells in &mut self.cells {
                for at in 0..cells.len() {
                    let cell = std::mem::take(&mut cells[at]);
                    cells[(offset + at) / factor as usize].include(&cell);
                }
                cells.truncate((offset + cells.len()).div_ceil(factor as usize));
            }
            self.width *= factor;
        }
    }

    #[inline]
    fn add(&mut self, time: u64, leaf: u32, cell: Cell) {
        self.span = self.span.start.min(time)..self.span.end.max(time + 1);
        let interval = |series: &Self| time / series.width - series.span.start / series.width;
        while interval(self) >= self.most {
            self.overflowed = self.is_given;
            if self.overflowed {
                return;
            }
            self.widen_to(self.width + 1);
        }
        let (at, cells) = (interval(self) as usize, &mut self.cells[leaf as usize]);
        if cells.len() <= at {
            cells.resize(at + 1, Cell::default());
        }
        cells[at].include(&cell);
    }
}

impl Observer for Series {
    #[inline]
    fn offered(&mut self, packet: &Packet) {
        self.add(packet.arrival, packet.class, Cell { offered: packet.size.into(), ..Cell::default() });
    }

    #[inline]
    fn sent(&mut self, &Departure { packet, start, end, .. }: &Departure) {
        let cell = Cell { sent: packet.size.into(), max_delay: end - packet.arrival, ..Cell::default() };
        self.add(end.saturating_sub(1).max(start), packet.class, cell);
    }

    #[inline]
    fn dropped(&mut self, now: u64, packet: &Packet) {
        self.add(now, packet.class, Cell { dropped: packet.size.into(), ..Cell::default() });
    }

    fn progress(&mut self, _: u64, _: Option<f64>) -> Result<(), Diagnostic> {
        self.check()
    }
}
