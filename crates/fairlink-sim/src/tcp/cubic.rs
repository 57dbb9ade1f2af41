//! CUBIC's window (RFC 9438), and HyStart as Linux has it. Windows count packets, and times are nanoseconds.

/// The constants of RFC 9438: the curve's scale, and what a reduction leaves of the window.
const C: f64 = 0.4;
const BETA: f64 = 0.7;

/// The growth in a round trip with which a flow that reduces by [`BETA`] gets what Reno would.
const RENO_GROWTH: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);

/// The window grows by at most half in a round trip.
const MAX_GROWTH_PER_ACK: f64 = 0.5;

const NANOSECONDS: f64 = 1e9;

/// The time since the window last began to grow along the curve.
struct Epoch {
    start: u64,
    /// The window at which the curve is flat.
    plateau: f64,
    /// The seconds that the curve takes to get there: K in the RFC.
    time_to_plateau: f64,
    /// The window that Reno would have by now.
    reno_window: f64,
}

#[derive(Default)]
pub(super) struct Cubic {
    /// The window at the last reduction: W_max in the RFC.
    last_max: f64,
    epoch: Option<Epoch>,
    pub hystart: HyStart,
}

impl Cubic {
    /// Notes congestion at this window, and returns the new slow-start threshold.
    pub fn reduce(&mut self, cwnd: f64) -> f64 {
        // Fast convergence: a flow that is losing ground aims lower, which makes room for a new one.
        self.last_max = if cwnd < self.last_max { cwnd * (1.0 + BETA) / 2.0 } else { cwnd };
        self.epoch = None;
        cwnd * BETA
    }

    /// Leaves time in which the window was not in use out of the curve.
    pub fn skip(&mut self, pause: u64) {
        if let Some(epoch) = &mut self.epoch {
            epoch.start += pause;
        }
    }

    /// What an acknowledgement adds to the window after slow start.
    pub fn growth(&mut self, now: u64, cwnd: f64, min_rtt: u64) -> f64 {
        let plateau = self.last_max.max(cwnd);
        let epoch = self.epoch.get_or_insert_with(|| Epoch {
            start: now,
            plateau,
            time_to_plateau: libm::cbrt((plateau - cwnd) / C),
            reno_window: cwnd,
        });
        epoch.reno_window += RENO_GROWTH / cwnd;
        // It aims at where the curve will be in a round trip.
        let elapsed = now.saturating_sub(epoch.start).saturating_add(min_rtt);
        let past_plateau = elapsed as f64 / NANOSECONDS - epoch.time_to_plateau;
        let target = epoch.plateau + C * past_plateau * past_plateau * past_plateau;
        ((target.max(epoch.reno_window) - cwnd) / cwnd).clamp(0.0, MAX_GROWTH_PER_ACK)
    }
}

/// Ends slow start before the first loss, once the path is seen to be full ("Taming the Elephants: New TCP
/// Slow Start", by Ha and Rhee).
#[derive(Default)]
pub(super) struct HyStart {
    /// When the present round trip began. It ends when a packet sent since then is acknowledged.
    round_start: u64,
    /// When the latest acknowledgement of this round's first train arrived.
    train_end: u64,
    samples: u32,
    least_sample: u64,
}

impl HyStart {
    const LEAST_WINDOW: f64 = 16.0;
    const SAMPLES: u32 = 8;
    /// Acknowledgements that are further apart are no train.
    const TRAIN_GAP: u64 = 2_000_000;
    /// The limits on the rise in the round trip that shows a queue.
    const LEAST_RISE: u64 = 4_000_000;
    const MOST_RISE: u64 = 16_000_000;

    /// Takes in an acknowledgement in slow start, and returns whether that should end.
    pub fn is_path_full(&mut self, now: u64, sent: u64, cwnd: f64, min_rtt: u64) -> bool {
        if sent >= self.round_start {
            *self = Self { round_start: now, train_end: now, samples: 0, least_sample: u64::MAX };
        }
        if cwnd < Self::LEAST_WINDOW {
            return false;
        }
        if now - self.train_end <= Self::TRAIN_GAP {
            self.train_end = now;
        }
        self.samples += 1;
        self.least_sample = self.least_sample.min(now - sent);
        let rise = (min_rtt / 8).clamp(Self::LEAST_RISE, Self::MOST_RISE);
        let has_queue = self.samples > Self::SAMPLES && self.least_sample > min_rtt + rise;
        has_queue || self.train_end - self.round_start > min_rtt / 2
    }
}
