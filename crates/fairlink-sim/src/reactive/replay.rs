//! A recording's packets, with a TCP sender for each connection's data.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::ops::Range;

use fairlink_policy::CongestionControl;
use fairlink_text::Diagnostic;

use super::recording::Recording;
use crate::random::Random;
use crate::tcp::TcpSender;
use crate::traffic::{Departure, Packet, Traffic, TransferTime};

/// A sender gives up after so many time-outs in a row, as Linux does.
const MAX_TIMEOUTS: u32 = 15;

/// Rates over a shorter capture would say more of its first round trips than of the policy.
const SHORTEST_PERIOD: u64 = 1_000_000_000;

struct Sender {
    tcp: TcpSender,
    /// The index of its first segment that has not been sent.
    next: usize,
    /// The segments that were dropped and have not been sent again, in that order.
    dropped: VecDeque<Packet>,
    /// When it last asked to be woken for new data.
    waits_until: u64,
}

/// How far a transfer has come.
#[derive(Clone, Copy)]
struct Progress {
    undelivered: u32,
    last_delivery: u64,
}

/// One run's traffic from a [`Recording`].
pub struct Replay<'a> {
    recording: &'a Recording,
    senders: Vec<Sender>,
    transfers: Vec<Progress>,
    /// When to wake which sender.
    wake_ups: BinaryHeap<Reverse<(u64, usize)>>,
    /// The packets that are not a sender's, and are still to come.
    others: &'a [Packet],
    /// How many of the recording's packets have been offered, once or more.
    offered: usize,
    random: Random,
}

impl<'a> Replay<'a> {
    /// Starts the senders of a recording.
    pub fn new(recording: &'a Recording, congestion_control: CongestionControl, seed: u64) -> Self {
        let mut senders = Vec::with_capacity(recording.senders.len());
        let mut wake_ups = BinaryHeap::new();
        for (index, recorded) in recording.senders.iter().enumerate() {
            let tcp = TcpSender::new(congestion_control, recorded.round_trip, None).after_handshake();
            senders.push(Sender { tcp, next: 0, dropped: VecDeque::new(), waits_until: 0 });
            wake_ups.extend(recorded.segments.first().map(|first| Reverse((first.arrival, index))));
        }
        let progress = |undelivered| Progress { undelivered, last_delivery: 0 };
        Self {
            recording,
            senders,
            transfers: recording.transfers.iter().map(|transfer| progress(transfer.segments)).collect(),
            wake_ups,
            others: &recording.others,
            offered: 0,
            random: Random::new(seed),
        }
    }

    fn schedule(&mut self, time: Option<u64>, sender: usize) {
        self.wake_ups.extend(time.map(|time| Reverse((time, sender))));
    }

    /// Lets a sender take in its acknowledgements, and send one segment if it has one and its window allows.
    fn wake(&mut self, now: u64, index: usize) -> Option<Packet> {
        let sender = &mut self.senders[index];
        if sender.tcp.timeouts_in_a_row() > MAX_TIMEOUTS {
            return None;
        }
        let timeout = sender.tcp.wake(now);
        let new = self.recording.senders[index].segments.get(sender.next);
        let mut again = None;
        let segment = if !sender.tcp.has_room() {
            None
        } else if sender.tcp.take_detected_loss() {
            sender.dropped.pop_front()
        } else if let Some(&new) = new.filter(|new| new.arrival <= now) {
            sender.next += 1;
            self.offered += 1;
            Some(new)
        } else {
            // Every acknowledgement wakes it, and one wake-up for the data is enough.
            again = new.map(|new| new.arrival).filter(|&time| time > sender.waits_until);
            sender.waits_until = again.unwrap_or(sender.waits_until);
            None
        };
        if segment.is_some() {
            sender.tcp.send(now);
            again = sender.tcp.has_room().then_some(now);
        }
        self.schedule(timeout, index);
        self.schedule(again, index);
        segment.map(|segment| Packet { arrival: now, ..segment })
    }

    /// The index of a packet's sender, if it has one.
    fn sender_of(&self, packet: &Packet) -> Option<usize> {
        self.recording.transfers.get(packet.source as usize).map(|transfer| transfer.sender)
    }
}

impl Traffic for Replay<'_> {
    fn next_arrival(&self) -> Option<u64> {
        let wake_up = self.wake_ups.peek().map(|&Reverse((time, _))| time);
        wake_up.into_iter().chain(self.others.first().map(|other| other.arrival)).min()
    }

    fn take(&mut self) -> Result<Option<Packet>, Diagnostic> {
        if let Some((&other, rest)) = self.others.split_first()
            && self.next_arrival() == Some(other.arrival)
        {
            self.others = rest;
            self.offered += 1;
            return Ok(Some(other));
        }
        Ok(self.wake_ups.pop().and_then(|Reverse((now, sender))| self.wake(now, sender)))
    }

    fn sent(&mut self, departure: &Departure) {
        let Some(sender) = self.sender_of(&departure.packet) else { return };
        let progress = &mut self.transfers[departure.packet.source as usize];
        progress.undelivered -= 1;
        progress.last_delivery = departure.end;
        let acknowledged = self.senders[sender].tcp.delivered(departure, &mut self.random);
        self.schedule(Some(acknowledged), sender);
    }

    fn dropped(&mut self, now: u64, packet: &Packet) {
        let Some(index) = self.sender_of(packet) else { return };
        let sender = &mut self.senders[index];
        sender.dropped.push_back(*packet);
        let timeout = sender.tcp.lost(now, packet.arrival);
        self.schedule(timeout, index);
    }

    fn period(&self) -> Option<Range<u64>> {
        (self.recording.duration >= SHORTEST_PERIOD).then_some(0..self.recording.duration)
    }

    fn progress(&self) -> Option<f64> {
        Some(self.offered as f64 / self.recording.packets.max(1) as f64)
    }

    fn transfers(&self) -> Option<Vec<TransferTime>> {
        let both = self.recording.transfers.iter().zip(&self.transfers);
        let times = both.map(|(transfer, progress)| TransferTime {
            class: transfer.class,
            captured: transfer.end - transfer.start,
            simulated: (progress.undelivered == 0).then(|| progress.last_delivery - transfer.start),
        });
        Some(times.collect())
    }
}
