//! Ways to make one [`Observer`] of several: a borrowed one, an optional one, and a pair.
//!
//! They are generic, so that an event costs no dynamic call.

use fairlink_text::Diagnostic;

use crate::{Departure, Observer, Packet};

impl<O: Observer> Observer for &mut O {
    #[inline]
    fn offered(&mut self, packet: &Packet) {
        O::offered(self, packet);
    }

    #[inline]
    fn sent(&mut self, departure: &Departure) {
        O::sent(self, departure);
    }

    #[inline]
    fn dropped(&mut self, now: u64, packet: &Packet) {
        O::dropped(self, now, packet);
    }

    fn progress(&mut self, packets: u64, fraction: Option<f64>) -> Result<(), Diagnostic> {
        O::progress(self, packets, fraction)
    }
}

impl<O: Observer> Observer for Option<O> {
    #[inline(always)]
    fn offered(&mut self, packet: &Packet) {
        if let Some(observer) = self {
            observer.offered(packet);
        }
    }

    #[inline(always)]
    fn sent(&mut self, departure: &Departure) {
        if let Some(observer) = self {
            observer.sent(departure);
        }
    }

    #[inline(always)]
    fn dropped(&mut self, now: u64, packet: &Packet) {
        if let Some(observer) = self {
            observer.dropped(now, packet);
        }
    }

    fn progress(&mut self, packets: u64, fraction: Option<f64>) -> Result<(), Diagnostic> {
        match self {
            Some(observer) => observer.progress(packets, fraction),
            None => Ok(()),
        }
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

    fn progress(&mut self, packets: u64, fraction: Option<f64>) -> Result<(), Diagnostic> {
        self.0.progress(packets, fraction)?;
        self.1.progress(packets, fraction)
    }
}
