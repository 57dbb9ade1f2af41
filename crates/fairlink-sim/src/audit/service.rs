//! How far a leaf or a host falls behind its guaranteed rate, in any window in which it is busy throughout.

use fairlink::Rate;

/// What one leaf or host has been sent while it was busy.
#[derive(Clone, Copy, Default)]
pub(super) struct Service {
    /// Its guaranteed rate, in bytes a nanosecond.
    guaranteed: f64,
    /// When its present or last backlog began.
    pub began: u64,
    /// When a packet last left it, or else when the backlog began.
    pub updated: u64,
    /// How many bytes it is behind its guaranteed rate, counted from the instant that makes that greatest.
    behind: f64,
    pub most_behind: f64,
    pub sent_bytes: u64,
}

impl Service {
    /// The service of a leaf that is held to this `part` of its guaranteed rate.
    pub fn new(guaranteed: Option<Rate>, part: f64) -> Self {
        Self { guaranteed: part * guaranteed.map_or(0.0, bytes_per_nanosecond), ..Self::default() }
    }

    #[inline]
    pub fn begin_backlog(&mut self, now: u64) {
        self.began = now;
        self.updated = now;
        self.behind = 0.0;
    }

    /// A packet has left its queue. `sent` is its size, or 0 if it was dropped.
    #[inline]
    pub fn left(&mut self, now: u64, sent: u32) {
        let behind = self.behind + now.wrapping_sub(self.updated) as i64 as f64 * self.guaranteed;
        self.most_behind = self.most_behind.max(behind);
        self.behind = (behind - f64::from(sent)).max(0.0);
        self.updated = now;
        self.sent_bytes += u64::from(sent);
    }
}

pub(super) fn bytes_per_nanosecond(rate: Rate) -> f64 {
    rate.as_per_second() / 1e9
}
