//! What is kept of a run beyond its totals, in bounded memory, for charts and time series.

pub(crate) mod fluid;
mod series;

use fairlink_text::Diagnostic;

pub use self::series::{Cell, Series};
use crate::{Departure, Observer, Packet};

/// A log ends after this many departures, and those of the packets that then wait.
const LOGGED: usize = 500_000;

/// The fate of every packet, from the beginning of a run until the log is full.
#[derive(Debug)]
pub struct Log {
    /// In the order sent.
    pub(crate) sent: Vec<Departure>,
    pub(crate) dropped: Vec<Packet>,
    /// `sent` has all the packets that reached the scheduler before this, and were sent.
    pub(crate) until: u64,
}

impl Default for Log {
    fn default() -> Self {
        Self { sent: Vec::new(), dropped: Vec::new(), until: u64::MAX }
    }
}

impl Observer for Log {
    #[inline]
    fn sent(&mut self, departure: &Departure) {
        if departure.ready < self.until && self.sent.len() < 4 * LOGGED {
            self.sent.push(*departure);
            if self.sent.len() == LOGGED {
                self.until = departure.start;
            }
        } else {
            // So much waited that the log is full after all.
            self.until = self.until.min(departure.ready);
        }
    }

    #[inline]
    fn dropped(&mut self, _: u64, packet: &Packet) {
        if self.dropped.len() < LOGGED {
            self.dropped.push(*packet);
        }
    }
}

impl<O: Observer> Observer for Option<O> {
    #[inline]
    fn offered(&mut self, packet: &Packet) {
        self.iter_mut().for_each(|observer| observer.offered(packet));
    }

    #[inline]
    fn sent(&mut self, departure: &Departure) {
        self.iter_mut().for_each(|observer| observer.sent(departure));
    }

    #[inline]
    fn dropped(&mut self, now: u64, packet: &Packet) {
        self.iter_mut().for_each(|observer| observer.dropped(now, packet));
    }

    fn progress(&mut self, packets: u64, part: Option<f64>) -> Result<(), Diagnostic> {
        self.as_mut().map_or(Ok(()), |observer| observer.progress(packets, part))
    }
}

impl<A: Observer, B: Observer> Observer for (A, B) {
    #[inline]
    fn offered(&mut self, packet: &Packet) {
        self.0.offered(packet);
        self.1.offered(packet);
    }

    #[inline]
    fn sent(&mut self, departure: &Departure) {
        self.0.sent(departure);
        self.1.sent(departure);
    }

    #[inline]
    fn dropped(&mut self, now: u64, packet: &Packet) {
        self.0.dropped(now, packet);
        self.1.dropped(now, packet);
    }

    fn progress(&mut self, packets: u64, part: Option<f64>) -> Result<(), Diagnostic> {
        self.0.progress(packets, part).and_then(|()| self.1.progress(packets, part))
    }
}
