//! Each leaf's traffic, interval by interval.

use std::ops::Range;

use fairlink_policy::Policy;
use fairlink_text::{Diagnostic, Problem};

use crate::{Departure, Observer, Packet};

/// The number of bins, intervals times leaves, that a series aims for when it chooses its own width.
const TARGET_BINS: u64 = 1_000_000;

/// The most bins that a series may have when its width is given.
const MAX_BINS: u64 = 10_000_000;

/// What happened to a class in one interval. A packet is sent in the one in which its last bit leaves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bin {
    /// Bytes that arrived.
    pub offered: u64,
    /// Bytes that were sent.
    pub sent: u64,
    /// Bytes that were lost.
    pub dropped: u64,
    /// The longest delay of a packet that was sent, in nanoseconds.
    pub max_delay: u64,
}

impl Bin {
    pub(crate) fn merge(&mut self, other: &Self) {
        self.offered += other.offered;
        self.sent += other.sent;
        self.dropped += other.dropped;
        self.max_delay = self.max_delay.max(other.max_delay);
    }
}

/// A histogram over time of each leaf's traffic.
///
/// Intervals begin at multiples of their width. A run's length is not known beforehand, so unless
/// the width is given, they are merged as it goes on, through the widths 1, 2, 10, 20, 100 and so on.
#[derive(Debug)]
pub struct Series {
    width: u64,
    /// Whether the caller gave the width, so that it may not change.
    is_width_fixed: bool,
    /// Whether the run has outlasted `max_intervals` of a fixed width.
    overflowed: bool,
    max_intervals: u64,
    /// From the first arrival to the last event.
    span: Range<u64>,
    /// Each class's bins, from the first interval up to that of the class's last event.
    bins: Vec<Vec<Bin>>,
}

impl Series {
    /// An empty series with intervals of `width` nanoseconds, or else of one that suits the run.
    pub fn new(policy: &Policy, width: Option<u64>) -> Self {
        let leaves = policy.classes.iter().filter(|class| class.is_leaf()).count() as u64;
        let mut series = Self {
            width: width.unwrap_or(1),
            is_width_fixed: width.is_some(),
            overflowed: false,
            max_intervals: match width {
                Some(_) => MAX_BINS / leaves,
                None => (TARGET_BINS / leaves).clamp(20, 1000),
            },
            span: Range { start: u64::MAX, end: 0 },
            bins: vec![Vec::new(); policy.classes.len()],
        };
        // An interval shorter than one packet would show only noise.
        let packet_time = policy.link.rate.time_for(policy.link.max_packet.into());
        series.widen_to(packet_time.as_nanos().min(1 << 58) as u64);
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

    /// The length of an interval, in nanoseconds.
    pub fn width(&self) -> u64 {
        self.width
    }

    /// When each interval begins.
    pub fn starts(&self) -> impl Iterator<Item = u64> + use<> {
        let width = self.width;
        let intervals =
            if self.span.is_empty() { 0..0 } else { self.span.start / width..self.span.end.div_ceil(width) };
        intervals.map(move |interval| interval * width)
    }

    /// A leaf's bin in the interval with this index among the [`starts`](Self::starts).
    pub fn bin(&self, leaf: usize, interval: usize) -> Bin {
        self.bins[leaf].get(interval).copied().unwrap_or_default()
    }

    pub(crate) fn span(&self) -> Range<u64> {
        self.span.clone()
    }

    /// Checks that the whole run has fitted in the series.
    ///
    /// # Errors
    /// If the width was given, and is too small for the run.
    pub fn check(&self) -> Result<(), Diagnostic> {
        if self.overflowed {
            let message = format!("the series would have more than {MAX_BINS} rows");
            return Err(Problem::new(message, "give a longer interval, or none").at("--interval", None));
        }
        Ok(())
    }

    /// Merges intervals until they are at least `width` long, unless the width is fixed.
    fn widen_to(&mut self, width: u64) {
        while self.width < width && !self.is_width_fixed {
            let is_power_of_ten = self.width == 10_u64.pow(self.width.ilog10());
            let factor = if is_power_of_ten { 2 } else { 5 };
            // The first interval may begin partway through the wider one that takes it in.
            let offset = (self.span.start / self.width % factor) as usize;
            for bins in &mut self.bins {
                for at in 0..bins.len() {
                    let bin = std::mem::take(&mut bins[at]);
                    bins[(offset + at) / factor as usize].merge(&bin);
                }
                bins.truncate((offset + bins.len()).div_ceil(factor as usize));
            }
            self.width *= factor;
        }
    }

    #[inline]
    fn add(&mut self, time: u64, leaf: u32, bin: Bin) {
        self.span = self.span.start.min(time)..self.span.end.max(time + 1);
        let interval = |series: &Self| time / series.width - series.span.start / series.width;
        while interval(self) >= self.max_intervals {
            if self.is_width_fixed {
                self.overflowed = true;
                return;
            }
            self.widen_to(self.width + 1);
        }
        let at = interval(self) as usize;
        let bins = &mut self.bins[leaf as usize];
        if bins.len() <= at {
            bins.resize(at + 1, Bin::default());
        }
        bins[at].merge(&bin);
    }
}

impl Observer for Series {
    #[inline]
    fn offered(&mut self, packet: &Packet) {
        self.add(packet.arrival, packet.class, Bin { offered: packet.size.into(), ..Bin::default() });
    }

    #[inline]
    fn sent(&mut self, &Departure { packet, start, end, .. }: &Departure) {
        let bin = Bin { sent: packet.size.into(), max_delay: end - packet.arrival, ..Bin::default() };
        // A packet that ends exactly on a boundary belongs to the interval before it.
        self.add(end.saturating_sub(1).max(start), packet.class, bin);
    }

    #[inline]
    fn dropped(&mut self, now: u64, packet: &Packet) {
        self.add(now, packet.class, Bin { dropped: packet.size.into(), ..Bin::default() });
    }

    fn progress(&mut self, _: u64, _: Option<f64>) -> Result<(), Diagnostic> {
        self.check()
    }
}
