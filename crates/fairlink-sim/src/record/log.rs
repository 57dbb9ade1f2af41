//! The first packets of a run, one by one.

use crate::{Departure, Observer, Packet};

/// After this many departures, a log takes only those of the packets that are already queued.
/// It is also the most drops that a log keeps.
const SOFT_LIMIT: usize = 500_000;

/// The most departures that a log keeps, however many packets were queued at the soft limit.
const HARD_LIMIT: usize = 4 * SOFT_LIMIT;

/// The fate of every packet, from the beginning of a run until the log is full.
#[derive(Debug)]
pub struct Log {
    /// The departures, in the order in which they were sent.
    pub(crate) sent: Vec<Departure>,
    pub(crate) dropped: Vec<Packet>,
    /// The time up to which the log is complete: `sent` has every packet that reached the scheduler
    /// before it and was sent. It is `u64::MAX` if the log has the whole run.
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
        if departure.ready < self.until && self.sent.len() < HARD_LIMIT {
            self.sent.push(*departure);
            if self.sent.len() == SOFT_LIMIT {
                self.until = departure.start;
            }
        } else {
            // A packet that the hard limit keeps out leaves the log incomplete from the time it was queued.
            self.until = self.until.min(departure.ready);
        }
    }

    #[inline]
    fn dropped(&mut self, _: u64, packet: &Packet) {
        if self.dropped.len() < SOFT_LIMIT {
            self.dropped.push(*packet);
        }
    }
}
