//! A TCP sender's window and its recovery from loss: Reno (RFC 5681) with NewReno's one reduction for a window of
//! losses, or CUBIC with what Linux puts around it.
//!
//! Packets have no sequence numbers here: the time at which one was sent stands for that. Windows
//! count packets, and times are nanoseconds. `docs/policy.md` says what the model leaves out.

mod cubic;

use std::collections::VecDeque;

use fairlink_policy::CongestionControl;

use self::cubic::Cubic;
use crate::random::Random;
use crate::traffic::Departure;

/// The initial window of RFC 6928.
const INITIAL_WINDOW: f64 = 10.0;

/// The least slow-start threshold, as in RFC 5681.
const MIN_SSTHRESH: f64 = 2.0;

/// Reno detects a loss when so many later packets have been acknowledged. With RACK (RFC 8985), as CUBIC has it,
/// one is enough, since nothing is reordered here.
const DUPLICATE_ACKS: usize = 3;

/// The retransmission time-out (RTO) before any round trip has been measured, as in RFC 6298.
const INITIAL_RTO: f64 = 1e9;

/// The least that the RTO adds to the smoothed round trip, as in Linux.
const MIN_RTO_MARGIN: f64 = 2e8;

/// What Linux adds to two round trips before it probes for a loss at the tail of several packets.
const PROBE_MARGIN: f64 = 2e6;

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

pub(crate) struct TcpSender {
    /// `None` for Reno.
    cubic: Option<Cubic>,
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
    /// The losses that have been detected, and that the caller has not yet been told to retransmit.
    detected: u64,
    /// When the last packets to be acknowledged were sent, the earliest first.
    last_acked: [Option<u64>; DUPLICATE_ACKS],
    /// When the window was last reduced. Losses and marks of packets sent before do not reduce it again.
    reduced_at: Option<u64>,
    rtt: Option<RttEstimate>,
    min_rtt: u64,
    /// When the last packet was sent.
    last_sent: u64,
    /// When a packet last filled the window. One that is not used does not grow (RFC 7661).
    filled_at: Option<u64>,
    /// The most packets that were in flight at once since slow start began.
    most_in_flight: u64,
    /// Whether a tail loss probe has been allowed since the last acknowledgement.
    has_probed: bool,
    /// Whether one packet may be sent whatever the window, as that probe.
    may_probe: bool,
    /// When the RTO began to run: at the last acknowledgement or time-out, or the first packet after a pause.
    rto_start: u64,
    /// How many time-outs there have been since the last acknowledgement. Each doubles the RTO.
    timeouts: u32,
    /// When it has asked to be woken, to check for a time-out.
    timer: Option<u64>,
}

impl TcpSender {
    pub fn new(congestion_control: CongestionControl, base_rtt: u64, receiver_window: Option<u64>) -> Self {
        let receiver_window = receiver_window.map_or(f64::INFINITY, |packets| packets.max(1) as f64);
        Self {
            cubic: (congestion_control == CongestionControl::Cubic).then(Cubic::default),
            base_rtt,
            cwnd: INITIAL_WINDOW.min(receiver_window),
            ssthresh: f64::INFINITY,
            receiver_window,
            in_flight: 0,
            acks: VecDeque::new(),
            losses: VecDeque::new(),
            last_acked: [None; DUPLICATE_ACKS],
            reduced_at: None,
            detected: 0,
            rtt: None,
            min_rtt: u64::MAX,
            last_sent: 0,
            filled_at: None,
            most_in_flight: 0,
            has_probed: false,
            may_probe: false,
            rto_start: 0,
            timeouts: 0,
            timer: None,
        }
    }

    /// Gives it the round trip that its handshake would have measured.
    pub fn after_handshake(mut self) -> Self {
        self.sample_rtt(self.base_rtt as f64);
        self
    }

    /// Whether the window allows another packet.
    pub fn has_room(&self) -> bool {
        self.may_probe || self.in_flight < self.cwnd as u64
    }

    pub fn timeouts_in_a_row(&self) -> u32 {
        self.timeouts
    }

    /// Whether a packet is known to be lost. If so, the caller takes on to send it again.
    pub fn take_detected_loss(&mut self) -> bool {
        let has_one = self.detected > 0;
        self.detected -= u64::from(has_one);
        has_one
    }

    /// Notes that a packet has been sent, for which there was room.
    pub fn send(&mut self, now: u64) {
        if self.in_flight == 0 {
            self.restart_after_pause(now - self.last_sent);
            self.rto_start = now;
        }
        self.in_flight += 1;
        self.may_probe = false;
        self.last_sent = now;
        self.most_in_flight = self.most_in_flight.max(self.in_flight);
        if !self.has_room() {
            self.filled_at = Some(now);
        }
    }

    /// Halves the window for each RTO of a pause, down to the initial one (RFC 2861).
    fn restart_after_pause(&mut self, pause: u64) {
        if let Some(cubic) = &mut self.cubic {
            cubic.skip(pause);
        }
        let halvings = (pause as f64 / self.rto()).floor();
        if halvings >= 1.0 && self.cwnd > INITIAL_WINDOW {
            self.ssthresh = self.ssthresh.max(0.75 * self.cwnd);
            self.cwnd = (self.cwnd / libm::exp2(halvings)).max(INITIAL_WINDOW);
            self.most_in_flight = 0;
        }
    }

    /// Notes that a packet has crossed the link. Returns when its acknowledgement arrives, at which time the
    /// sender must be woken.
    pub fn delivered(&mut self, departure: &Departure, random: &mut Random) -> u64 {
        let Departure { packet, start, end, marked, .. } = *departure;
        // Without some jitter, flows lock into step and one may lose all the races for a buffer.
        let jitter = random.below(end - start + 1);
        // Acknowledgements do not overtake one another.
        let previous = self.acks.back().map_or(0, |ack| ack.arrives);
        let arrives = (end + jitter).saturating_add(self.base_rtt).max(previous);
        self.acks.push_back(Ack { arrives, sent: packet.arrival, marked });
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
            } else if self.probe_deadline().is_some_and(|deadline| deadline <= now) {
                self.on_probe_timeout(now);
            }
        }
        self.arm_timer(now)
    }

    fn on_timeout(&mut self, now: u64) {
        self.in_flight -= self.losses.len() as u64;
        self.detected += self.losses.len() as u64;
        self.losses.clear();
        // Only the first time-out in a row lowers the threshold (RFC 5681, section 3.1).
        if self.timeouts == 0 {
            self.lower_threshold();
        }
        // The curve and HyStart begin anew.
        self.cubic = self.cubic.as_ref().map(|_| Cubic::default());
        self.cwnd = 1.0;
        self.most_in_flight = 0;
        self.reduced_at = Some(now);
        self.rto_start = now;
        self.timeouts += 1;
    }

    /// Has one lost packet sent again, whose acknowledgement will show the other losses.
    fn on_probe_timeout(&mut self, now: u64) {
        let Some(sent) = self.losses.pop_back() else { return };
        self.in_flight -= 1;
        self.detected += 1;
        self.has_probed = true;
        self.may_probe = true;
        self.on_congestion(now, sent);
    }

    fn on_ack(&mut self, now: u64, sent: u64, marked: bool) {
        self.sample_rtt((now - sent) as f64);
        self.min_rtt = self.min_rtt.min(now - sent);
        self.rto_start = now;
        self.timeouts = 0;
        self.has_probed = false;
        self.in_flight -= 1;
        self.last_acked.rotate_left(1);
        self.last_acked[DUPLICATE_ACKS - 1] = Some(sent);
        let shows_loss = if self.cubic.is_some() { Some(sent) } else { self.last_acked[0] };

        // When the latest packet was sent that has now shown congestion, by a mark or by its loss.
        let mut congested = marked.then_some(sent);
        // The comparison is strict, since a packet sent at the same instant as a lost one may have been ahead of it.
        while let Some(&lost) = self.losses.front()
            && shows_loss.is_some_and(|acked| lost < acked)
        {
            self.losses.pop_front();
            self.in_flight -= 1;
            self.detected += 1;
            congested = congested.max(Some(lost));
        }

        if let Some(sent) = congested {
            self.on_congestion(now, sent);
        }
        if self.is_since_reduction(sent) {
            self.grow(now, sent);
        }
    }

    /// Reduces the window for the loss or the mark of a packet, unless it was reduced since that was sent.
    fn on_congestion(&mut self, now: u64, sent: u64) {
        if self.is_since_reduction(sent) {
            self.lower_threshold();
            self.cwnd = self.ssthresh.min(self.cwnd);
            self.reduced_at = Some(now);
        }
    }

    fn lower_threshold(&mut self) {
        let threshold = self.cubic.as_mut().map_or(self.cwnd / 2.0, |cubic| cubic.reduce(self.cwnd));
        self.ssthresh = threshold.max(MIN_SSTHRESH);
    }

    /// Grows the window for the acknowledgement of a packet, if the window is what holds the sender back.
    fn grow(&mut self, now: u64, sent: u64) {
        let is_slow_start = self.cwnd < self.ssthresh;
        let was_filled = self.filled_at.is_some_and(|filled_at| filled_at >= sent);
        let is_half_used = self.cwnd < 2.0 * self.most_in_flight as f64;
        if !(was_filled || (is_slow_start && is_half_used)) {
            return;
        }
        let growth = match &mut self.cubic {
            None if is_slow_start => 1.0,
            None => 1.0 / self.cwnd,
            Some(cubic) if !is_slow_start => cubic.growth(now, self.cwnd, self.min_rtt),
            Some(cubic) => {
                if cubic.hystart.is_path_full(now, sent, self.cwnd, self.min_rtt) {
                    self.ssthresh = self.cwnd;
                }
                1.0
            }
        };
        self.cwnd = (self.cwnd + growth).min(self.receiver_window);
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

    /// The RTO before any backing off.
    fn rto(&self) -> f64 {
        self.rtt.map_or(INITIAL_RTO, |rtt| rtt.smoothed + MIN_RTO_MARGIN.max(4.0 * rtt.deviation))
    }

    /// When the RTO expires, unless an acknowledgement comes first.
    fn rto_deadline(&self) -> u64 {
        let rto = self.rto();
        let backed_off = (rto * libm::exp2(self.timeouts.into())).min(MAX_RTO.max(rto));
        self.rto_start.saturating_add(backed_off as u64)
    }

    /// When to probe for a loss that no later packet shows (RFC 8985), unless an acknowledgement comes first.
    fn probe_deadline(&self) -> Option<u64> {
        // A receiver may delay the acknowledgement of a single packet, so that waits for the RTO.
        let may_probe = self.cubic.is_some() && !self.has_probed && self.timeouts == 0 && self.in_flight > 1;
        let wait = 2.0 * self.rtt.filter(|_| may_probe)?.smoothed + PROBE_MARGIN;
        Some(self.rto_start.max(self.last_sent).saturating_add(wait as u64))
    }

    /// Sets the timer if it is needed and not set early enough, and then returns its time. The model has no
    /// spurious time-outs, so it needs no timer while nothing is lost.
    fn arm_timer(&mut self, now: u64) -> Option<u64> {
        if self.losses.is_empty() {
            return None;
        }
        let deadline = self.rto_deadline().min(self.probe_deadline().unwrap_or(u64::MAX)).max(now);
        if self.timer.is_some_and(|timer| timer <= deadline) {
            return None;
        }
        self.timer = Some(deadline);
        self.timer
    }
}
