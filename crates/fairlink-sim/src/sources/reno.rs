//! A sender whose window follows TCP Reno (RFC 5681), with NewReno's one reduction for a window of losses.
//!
//! Packets have no sequence numbers here: the time at which one was sent stands for that. Windows
//! count packets, and times are nanoseconds. `docs/policy.md` says what the model leaves out.

use std::collections::VecDeque;

/// The initial window of RFC 6928.
const INITIAL_WINDOW: f64 = 10.0;

/// The least slow-start threshold, as in RFC 5681.
const MIN_SSTHRESH: f64 = 2.0;

/// A loss is detected when so many later packets have been acknowledged.
const DUPLICATE_ACKS: usize = 3;

/// The retransmission time-out (RTO) before any round trip has been measured, as in RFC 6298.
const INITIAL_RTO: f64 = 1e9;

/// The least that the RTO adds to the smoothed round trip, as in Linux.
const MIN_RTO_MARGIN: f64 = 2e8;

/// Backing off does not raise the RTO above this.
const MAX_RTO: f64 = 6e10;

/// An acknowledgement on its way to the sender.
struct Ack {
    arrives: u64,
    /// When the packet that it acknowledges was sent.
    sent: u64,
    marked: bool,
}

/// The smoothed round-trip time and its mean deviation: SRTT and RTTVAR in RFC 6298.
#[derive(Clone, Copy)]
struct RttEstimate {
    smoothed: f64,
    deviation: f64,
}

pub(super) struct Reno {
    /// The round trip when nothing is queued.
    base_rtt: u64,
    /// The congestion window.
    cwnd: f64,
    /// The slow-start threshold.
    ssthresh: f64,
    receiver_window: f64,
    /// The packets that have been sent, and neither acknowledged nor detected as lost.
    in_flight: u64,
    acks: VecDeque<Ack>,
    /// When each packet was sent whose loss has not been detected yet, in order.
    losses: VecDeque<u64>,
    /// When the last packets to be acknowledged were sent, the earliest first.
    last_acked: [Option<u64>; DUPLICATE_ACKS],
    /// When the window was last reduced. Losses and marks of packets sent before do not reduce it again.
    reduced_at: Option<u64>,
    rtt: Option<RttEstimate>,
    /// When the RTO began to run: at the last acknowledgement or time-out, or the first packet after a pause.
    rto_start: u64,
    /// The factor on the RTO, which doubles with each time-out in a row.
    backoff: f64,
    /// When it has asked to be woken, to check for a time-out.
    timer: Option<u64>,
}

impl Reno {
    pub fn new(base_rtt: u64, receiver_window: Option<u64>) -> Self {
        let receiver_window = receiver_window.map_or(f64::INFINITY, |packets| packets.max(1) as f64);
        Self {
            base_rtt,
            cwnd: INITIAL_WINDOW.min(receiver_window),
            ssthresh: f64::INFINITY,
            receiver_window,
            in_flight: 0,
            acks: VecDeque::new(),
            losses: VecDeque::new(),
            last_acked: [None; DUPLICATE_ACKS],
            reduced_at: None,
            rtt: None,
            rto_start: 0,
            backoff: 1.0,
            timer: None,
        }
    }

    /// Whether the window allows another packet.
    pub fn has_room(&self) -> bool {
        self.in_flight < self.cwnd as u64
    }

    /// Sends a packet if the window allows, and returns whether it did.
    pub fn send(&mut self, now: u64) -> bool {
        if !self.has_room() {
            return false;
        }
        if self.in_flight == 0 {
            self.rto_start = now;
        }
        self.in_flight += 1;
        true
    }

    /// Notes that a packet has crossed the link by `end`. Returns when its acknowledgement arrives, at
    /// which time the sender must be woken.
    pub fn delivered(&mut self, sent: u64, end: u64, marked: bool) -> u64 {
        // Acknowledgements do not overtake one another.
        let previous = self.acks.back().map_or(0, |ack| ack.arrives);
        let arrives = end.saturating_add(self.base_rtt).max(previous);
        self.acks.push_back(Ack { arrives, sent, marked });
        arrives
    }

    /// Notes that a packet has been dropped. Returns a new time at which to wake the sender, if it needs one.
    pub fn lost(&mut self, now: u64, sent: u64) -> Option<u64> {
        let position = self.losses.partition_point(|&earlier| earlier <= sent);
        self.losses.insert(position, sent);
        self.arm_timer(now)
    }

    /// Takes in the acknowledgements and the time-out that are due by `now`. Returns a new time at which
    /// to wake the sender, if it needs one.
    pub fn wake(&mut self, now: u64) -> Option<u64> {
        while let Some(&Ack { arrives, sent, marked }) = self.acks.front()
            && arrives <= now
        {
            self.acks.pop_front();
            self.on_ack(arrives, sent, marked);
        }
        if self.timer.is_some_and(|timer| timer <= now) {
            self.timer = None;
            if !self.losses.is_empty() && self.rto_deadline() <= now {
                self.on_timeout(now);
            }
        }
        self.arm_timer(now)
    }

    fn on_timeout(&mut self, now: u64) {
        self.in_flight -= self.losses.len() as u64;
        self.losses.clear();
        // Only the first time-out in a row lowers the threshold (RFC 5681, section 3.1).
        if self.backoff <= 1.0 {
            self.ssthresh = (self.cwnd / 2.0).max(MIN_SSTHRESH);
        }
        self.cwnd = 1.0;
        self.reduced_at = Some(now);
        self.rto_start = now;
        self.backoff *= 2.0;
    }

    fn on_ack(&mut self, now: u64, sent: u64, marked: bool) {
        self.sample_rtt((now - sent) as f64);
        self.rto_start = now;
        self.backoff = 1.0;
        self.in_flight -= 1;
        self.last_acked.rotate_left(1);
        self.last_acked[DUPLICATE_ACKS - 1] = Some(sent);

        // When the latest packet was sent that has now shown congestion, by a mark or by its loss.
        let mut congested = marked.then_some(sent);
        // The comparison is strict, since a packet sent at the same instant as a lost one may have been ahead of it.
        while let Some(&lost) = self.losses.front()
            && self.last_acked[0].is_some_and(|acked| lost < acked)
        {
            self.losses.pop_front();
            self.in_flight -= 1;
            congested = congested.max(Some(lost));
        }

        if congested.is_some_and(|sent| self.is_since_reduction(sent)) {
            self.ssthresh = (self.cwnd / 2.0).max(MIN_SSTHRESH);
            self.cwnd = self.ssthresh.min(self.cwnd);
            self.reduced_at = Some(now);
        } else if self.is_since_reduction(sent) {
            let growth = if self.cwnd < self.ssthresh { 1.0 } else { 1.0 / self.cwnd };
            self.cwnd = (self.cwnd + growth).min(self.receiver_window);
        }
    }

    fn is_since_reduction(&self, sent: u64) -> bool {
        self.reduced_at.is_none_or(|reduced_at| sent >= reduced_at)
    }

    /// Updates the estimate of the round trip, with the gains of RFC 6298.
    fn sample_rtt(&mut self, sample: f64) {
        self.rtt = Some(match self.rtt {
            None => RttEstimate { smoothed: sample, deviation: sample / 2.0 },
            Some(RttEstimate { smoothed, deviation }) => RttEstimate {
                smoothed: 0.875 * smoothed + 0.125 * sample,
                deviation: 0.75 * deviation + 0.25 * (smoothed - sample).abs(),
            },
        });
    }

    /// When the RTO expires, unless an acknowledgement comes first.
    fn rto_deadline(&self) -> u64 {
        let rto = self.rtt.map_or(INITIAL_RTO, |rtt| rtt.smoothed + MIN_RTO_MARGIN.max(4.0 * rtt.deviation));
        let backed_off = (rto * self.backoff).min(MAX_RTO.max(rto));
        self.rto_start.saturating_add(backed_off as u64)
    }

    /// Sets the timer if it is needed and not set, and then returns its time. The model has no spurious
    /// time-outs, so it needs no timer while nothing is lost.
    fn arm_timer(&mut self, now: u64) -> Option<u64> {
        if self.timer.is_some() || self.losses.is_empty() {
            return None;
        }
        self.timer = Some(self.rto_deadline().max(now));
        self.timer
    }
}
