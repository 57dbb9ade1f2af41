//! How long each class's TCP transfers took.

use crate::tally::{DelayRecorder, Delays};
use crate::traffic::TransferTime;

/// The transfers of one leaf. Times are from a transfer's first packet in the capture until its last.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Transfers {
    /// How many there were.
    pub count: u64,
    /// How many of them never ended, because their senders gave up.
    pub failed: u64,
    /// The times of those that ended.
    pub simulated: Option<Delays>,
    /// The times of all of them in the capture.
    pub captured: Option<Delays>,
}

impl Transfers {
    /// The summary for each of so many classes.
    pub(crate) fn by_class(classes: usize, mut times: Vec<TransferTime>) -> Vec<Self> {
        let mut summaries = vec![Self::default(); classes];
        times.sort_by_key(|time| time.class);
        for times in times.chunk_by(|one, other| one.class == other.class) {
            summaries[times[0].class as usize] = Self {
                count: times.len() as u64,
                failed: times.iter().filter(|time| time.simulated.is_none()).count() as u64,
                simulated: summary(times.iter().filter_map(|time| time.simulated)),
                captured: summary(times.iter().map(|time| time.captured)),
            };
        }
        summaries
    }
}

fn summary(times: impl Iterator<Item = u64>) -> Option<Delays> {
    let mut recorder = DelayRecorder::default();
    for time in times {
        recorder.record(time, 1);
    }
    recorder.summary()
}
