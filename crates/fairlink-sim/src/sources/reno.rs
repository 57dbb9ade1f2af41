//! A sender whose window follows TCP Reno (RFC 5681), with NewReno's one cut for a window of losses.
//!
//! Packets have no sequence numbers here: the time at which one was sent stands for that. Windows
//! count packets, and times are nanoseconds. `docs/policy.md` says what it leaves out.

use std::collections::VecDeque;

/// RFC 6928's.
const FIRST_WINDOW: f64 = 10.0;

/// A loss is noticed when so many later packets have been acknowledged.
const DUPLICATES: usize = 3;

/// The time-out is RFC 6298's, with Linux's least.
const FIRST_TIMEOUT: f64 = 1e9;
const LEAST_TIMEOUT: f64 = 2e8;
const MOST_TIMEOUT: f64 = 6e10;

struct Ack {
    heard: u64,
    sent: u64,
    marked: bool,
}

pub(super) struct Reno {
    round_trip: u64,
    window: f64,
    threshold: f64,
    most: f64,
    /// The packets that it has sent, and neither heard of nor given up for lost.
    in_flight: u64,
    acks: VecDeque<Ack>,
    /// When each packet was sent that has been lost unnoticed, in order.
    losses: VecDeque<u64>,
    /// When the last packets to be acknowledged were sent, the earliest first.
    last_acked: [Option<u64>; DUPLICATES],
    /// Packets sent before this belong to a window that has had its cut.
    cut_at: Option<u64>,
    /// The round trip's smoothed mean and deviation.
    estimate: Option<(f64, f64)>,
    /// When it last heard anything or timed out, or began to send after a pause.
    progress: u64,
    backoff: f64,
    /// When it has asked to be woken, to look for a time-out.
    alarm: Option<u64>,
}

impl Reno {
    /// `most` is the receiver's window.
    pub fn new(round_trip: u64, most: Option<u64>) -> Self {
        let most = most.map_or(f64::INFINITY, |most| most.max(1) as f64);
        Self {
            round_trip,
            window: FIRST_WINDOW.min(most),
            threshold: f64::INFINITY,
            most,
            in_flight: 0,
            acks: VecDeque::new(),
            losses: VecDeque::new(),
            last_acked: [None; DUPLICATES],
            cut_at: None,
            estimate: None,
            progress: 0,
            backoff: 1.0,
            alarm: None,
        }
    }

    pub fn has_room(&self) -> bool {
        self.in_flight < self.window as u64
    }

    /// Returns whether it sends a packet.
    pub fn send(&mut self, now: u64) -> bool {
        let sends = self.has_room();
        if sends && self.in_flight == 0 {
            self.progress = now;
        }
        self.in_flight += u64::from(sends);
        sends
    }

    /// A packet has crossed the link by `end`. Returns when to wake it, which is when it hears of that.
    pub fn delivered(&mut self, sent: u64, end: u64, marked: bool) -> u64 {
        let heard = end.saturating_add(self.round_trip).max(self.acks.back().map_or(0, |last| last.heard));
        self.acks.push_back(Ack { heard, sent, marked });
        heard
    }

    /// A packet has been dropped. Returns when else to wake it, as [`wake`](Self::wake) does.
    pub fn lost(&mut self, now: u64, sent: u64) -> Option<u64> {
        self.losses.insert(self.losses.partition_point(|&earlier| earlier <= sent), sent);
        self.set_alarm(now)
    }

    /// Takes in what has happened by `now`.
    pub fn wake(&mut self, now: u64) -> Option<u64> {
        while let Some(&Ack { heard, sent, marked }) = self.acks.front().filter(|ack| ack.heard <= now) {
            self.acks.pop_front();
            self.acknowledged(heard, sent, marked);
        }
        if self.alarm.take_if(|&mut alarm| alarm <= now).is_some()
            && !self.losses.is_empty()
            && self.deadline() <= now
        {
            self.in_flight -= self.losses.len() as u64;
            self.losses.clear();
            self.threshold = if self.backoff > 1.0 { self.threshold } else { (self.window / 2.0).max(2.0) };
            (self.window, self.cut_at, self.progress) = (1.0, Some(now), now);
            self.backoff *= 2.0;
        }
        self.set_alarm(now)
    }

    fn acknowledged(&mut self, now: u64, sent: u64, marked: bool) {
        let sample = (now - sent) as f64;
        self.estimate = Some(self.estimate.map_or((sample, sample / 2.0), |(mean, deviation)| {
            (0.875 * mean + 0.125 * sample, 0.75 * deviation + 0.25 * (mean - sample).abs())
        }));
        (self.progress, self.backoff) = (now, 1.0);
        self.in_flight -= 1;
        self.last_acked.rotate_left(1);
        self.last_acked[DUPLICATES - 1] = Some(sent);

        // A packet that was sent at the same instant as a lost one may have been ahead of it.
        let mut congested = marked.then_some(sent);
        while let Some(&lost) = self.losses.front().filter(|&&lost| Some(lost) < self.last_acked[0]) {
            self.losses.pop_front();
            self.in_flight -= 1;
            congested = congested.max(Some(lost));
        }
        if congested.is_some() && congested >= self.cut_at {
            self.threshold = (self.window / 2.0).max(2.0);
            (self.window, self.cut_at) = (self.threshold.min(self.window), Some(now));
        } else if Some(sent) >= self.cut_at {
            let growth = if self.window < self.threshold { 1.0 } else { 1.0 / self.window };
            self.window = (self.window + growth).min(self.most);
        }
    }

    fn deadline(&self) -> u64 {
        let timeout = self
            .estimate
            .map_or(FIRST_TIMEOUT, |(mean, deviation)| mean + LEAST_TIMEOUT.max(4.0 * deviation));
        self.progress.saturating_add((timeout * self.backoff).min(MOST_TIMEOUT.max(timeout)) as u64)
    }

    /// It never times out while nothing is lost, so it needs no alarm then.
    fn set_alarm(&mut self, now: u64) -> Option<u64> {
        let needed = self.alarm.is_none() && !self.losses.is_empty();
        let alarm = needed.then(|| self.deadline().max(now));
        self.alarm = self.alarm.or(alarm);
        alarm
    }
}
