//! A capture, taken apart into the data of its TCP senders and all other packets.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};

use fairlink_policy::Policy;
use fairlink_text::{Diagnostic, Problem, show};

use super::round_trip::RoundTrip;
use super::stream::ByteStream;
use crate::Packet;
use crate::trace::{Payload, Tcp, TraceFile, Unplaced};

/// The most packets in a recording. They take about two gigabytes.
const MAX_PACKETS: usize = 50_000_000;

/// A connection takes as much memory as this many packets.
const PACKETS_PER_CONNECTION: usize = 40;

/// A sender that has been silent for longer begins a new transfer.
const PAUSE: u64 = 1_000_000_000;

/// One direction of a TCP connection that carried data.
pub(super) struct Sender {
    /// Its data in the order first sent, without retransmissions. A segment's `arrival` is when that was, and its
    /// `source` is the index of its transfer.
    pub segments: Vec<Packet>,
    pub round_trip: u64,
    /// When it last sent data, new or not.
    last_active: u64,
}

/// A sender's data between two pauses.
pub(super) struct Transfer {
    pub sender: usize,
    /// The class of its largest segment, and that segment's size.
    pub class: u32,
    largest: u32,
    pub segments: u32,
    /// When its first and its last segment were captured.
    pub start: u64,
    pub end: u64,
}

#[derive(Default)]
struct Direction {
    /// The sequence number of its SYN.
    initial_sequence: Option<u32>,
    /// `None` until it has sent a SYN or data.
    bytes: Option<ByteStream>,
    sender: Option<usize>,
}

struct Connection {
    hosts: [IpAddr; 2],
    directions: [Direction; 2],
    round_trip: RoundTrip,
}

/// All of a capture, in memory: a sender that is slowed down may still be at its first bytes when the file ends.
#[derive(Default)]
pub struct Recording {
    pub(super) senders: Vec<Sender>,
    pub(super) transfers: Vec<Transfer>,
    /// The packets that are replayed as they were captured, in order of time.
    pub(super) others: Vec<Packet>,
    /// The time of the last packet. That of the first is 0.
    pub(super) duration: u64,
    pub(super) packets: usize,
    /// How many senders got the default round trip.
    unknown_round_trips: u64,
    warnings: Vec<Diagnostic>,
    unplaced: Option<Unplaced>,
}

impl Recording {
    /// Reads a capture. A connection whose round trip it does not show gets `default_round_trip`, in nanoseconds.
    ///
    /// # Errors
    /// If the capture is invalid or too large.
    pub fn read(file: TraceFile, policy: &Policy, default_round_trip: u64) -> Result<Self, Diagnostic> {
        let name = file.name().to_owned();
        let mut records = file.records(policy)?;
        let mut reader = Reader::default();
        let mut times = None;
        while let Some(packet) = records.next()? {
            let (first, last) = times.unwrap_or((packet.arrival, packet.arrival));
            times = Some((first.min(packet.arrival), last.max(packet.arrival)));
            reader.add(packet, records.payload());
            if reader.recording.packets + PACKETS_PER_CONNECTION * reader.connections.len() > MAX_PACKETS {
                let message = "the capture is too large to hold in memory, as senders that react need it";
                return Err(
                    records.locate(Problem::new(message, "cut it before this packet, with editcap -r"))
                );
            }
        }

        let mut problems = reader.set_round_trips(default_round_trip).into_iter().collect::<Vec<_>>();
        let mut recording = reader.recording;
        match times {
            Some((first, last)) => recording.count_from(first, last),
            None => {
                problems.push(Problem::new("it has no packets", "check the filter that it was recorded with"))
            }
        }
        if times.is_some() && recording.senders.is_empty() {
            let help = "if it should have some, capture with a snap length of 128 or more";
            problems.push(Problem::new(
                "it shows no TCP data, so every packet is replayed as it was captured",
                help,
            ));
        }
        recording.warnings = records.warnings();
        recording.warnings.extend(problems.into_iter().map(|problem| problem.at(&name, None)));
        recording.unplaced = records.unplaced();
        Ok(recording)
    }

    /// Warnings about the capture.
    pub fn warnings(&self) -> &[Diagnostic] {
        &self.warnings
    }

    /// Whether the capture shows the round trip of every sender, so that none got the default.
    pub fn shows_all_round_trips(&self) -> bool {
        self.unknown_round_trips == 0
    }

    /// How many of the capture's packets the rules could not place.
    pub fn unplaced(&self) -> Option<Unplaced> {
        self.unplaced
    }

    /// Makes the time of the `first` packet time zero.
    fn count_from(&mut self, first: u64, last: u64) {
        self.duration = last - first;
        self.others.sort_by_key(|packet| packet.arrival);
        let segments = self.senders.iter_mut().flat_map(|sender| &mut sender.segments);
        for packet in segments.chain(&mut self.others) {
            packet.arrival -= first;
        }
        for transfer in &mut self.transfers {
            transfer.start -= first;
            transfer.end -= first;
        }
    }

    fn add_other(&mut self, packet: Packet) {
        self.packets += 1;
        self.others.push(packet);
    }

    fn add_segment(&mut self, sender: usize, segment: Packet) {
        let Sender { segments, last_active, .. } = &mut self.senders[sender];
        // A capture may be out of time order, but a sender's bytes are in the order of the file.
        let time = segment.arrival.max(*last_active);
        let index = match segments.last() {
            Some(last) if time - *last_active <= PAUSE => last.source,
            _ => {
                self.transfers.push(Transfer {
                    sender,
                    class: 0,
                    largest: 0,
                    segments: 0,
                    start: time,
                    end: 0,
                });
                self.transfers.len() as u32 - 1
            }
        };
        let transfer = &mut self.transfers[index as usize];
        transfer.segments += 1;
        transfer.end = time;
        if segment.size > transfer.largest {
            (transfer.class, transfer.largest) = (segment.class, segment.size);
        }
        *last_active = time;
        segments.push(Packet { arrival: time, source: index, ..segment });
        self.packets += 1;
    }
}

#[derive(Default)]
struct Reader {
    recording: Recording,
    connections: Vec<Connection>,
    /// The index of the latest connection between two ends.
    latest: HashMap<[SocketAddr; 2], usize>,
}

impl Reader {
    fn add(&mut self, packet: Packet, payload: Option<Payload>) {
        match payload {
            Some(payload) if payload.transport.tcp.is_some() => self.add_tcp(packet, &payload),
            Some(payload) if payload.is_gso() => {
                for index in 0..payload.segments.count() {
                    self.recording.add_other(payload.segment(packet, index));
                }
            }
            _ => self.recording.add_other(packet),
        }
    }

    /// The index of a packet's connection, which is a new one if the packet begins one.
    fn connection_of(&mut self, ends: [SocketAddr; 2], direction: usize, tcp: &Tcp) -> usize {
        if let Some(&index) = self.latest.get(&ends) {
            let own = &self.connections[index].directions[direction];
            let uses_ports_again =
                tcp.is_syn && own.bytes.is_some() && own.initial_sequence != Some(tcp.sequence);
            if !uses_ports_again {
                return index;
            }
        }
        let hosts = ends.map(|end| end.ip());
        self.connections.push(Connection {
            hosts,
            directions: Default::default(),
            round_trip: RoundTrip::default(),
        });
        self.latest.insert(ends, self.connections.len() - 1);
        self.connections.len() - 1
    }

    fn add_tcp(&mut self, packet: Packet, payload: &Payload) {
        let Some(tcp) = payload.transport.tcp else { return };
        let ends = payload.transport.ends();
        let direction = usize::from(payload.transport.source != ends[0]);
        let index = self.connection_of(ends, direction, &tcp);
        let Connection { directions, round_trip, .. } = &mut self.connections[index];
        let acknowledges_a_sender = directions[1 - direction].sender.is_some();
        let own = &mut directions[direction];
        let recording = &mut self.recording;

        // A SYN takes a sequence number of its own.
        let data_sequence = tcp.sequence.wrapping_add(tcp.is_syn.into());
        if tcp.is_syn {
            own.initial_sequence = Some(tcp.sequence);
            own.bytes.get_or_insert_with(|| ByteStream::new(data_sequence));
        }
        let mut new_bytes = 0;
        for index in 0..payload.segments.count() {
            let range = payload.segments.payload_of(index, 1);
            let bytes = own.bytes.get_or_insert_with(|| ByteStream::new(data_sequence));
            let new = bytes.add(data_sequence.wrapping_add(range.start as u32), range.len());
            let sender = *own.sender.get_or_insert_with(|| {
                recording.senders.push(Sender { segments: Vec::new(), round_trip: 0, last_active: 0 });
                recording.senders.len() - 1
            });
            if new == payload.segments.payload {
                recording.add_segment(sender, packet);
            } else if new > 0 {
                let size = payload.overhead.charge((payload.segments.headers + new) as u32);
                recording.add_segment(sender, Packet { size, ..packet });
            } else {
                recording.senders[sender].note_retransmission(packet.arrival);
            }
            new_bytes += new;
        }
        round_trip.observe(direction, packet.arrival, &tcp, new_bytes);

        // A sender that reacts gets acknowledgements of its own, by the way back.
        let is_replaced = acknowledges_a_sender && !tcp.is_syn && !tcp.closes;
        if payload.segments.payload == 0 && !is_replaced {
            recording.add_other(packet);
        }
    }

    /// Gives each sender its connection's round trip, or else the least between the same hosts, or else the
    /// default. Returns a warning if any got the default.
    fn set_round_trips(&mut self, default: u64) -> Option<Problem> {
        let mut of_hosts = HashMap::<[IpAddr; 2], u64>::new();
        for connection in &self.connections {
            if let Some(time) = connection.round_trip.whole() {
                of_hosts
                    .entry(connection.hosts)
                    .and_modify(|least| *least = time.min(*least))
                    .or_insert(time);
            }
        }
        let mut unknown = 0;
        for connection in &self.connections {
            let shown = connection.round_trip.whole().or_else(|| of_hosts.get(&connection.hosts).copied());
            for sender in connection.directions.iter().filter_map(|direction| direction.sender) {
                self.recording.senders[sender].round_trip = shown.unwrap_or(default);
                unknown += u64::from(shown.is_none());
            }
        }
        self.recording.unknown_round_trips = unknown;
        (unknown > 0).then(|| {
            let message = format!(
                "it does not show the round trip of {} of its {}, so that is taken to be {}",
                show::grouped(unknown),
                show::count(self.recording.senders.len() as u64, "TCP sender"),
                show::time(default as f64 / 1e9)
            );
            Problem::new(message, "give another with --rtt, or start the capture before the connections open")
        })
    }
}

impl Sender {
    /// A retransmission keeps a transfer going, but a keep-alive after a pause does not revive it.
    fn note_retransmission(&mut self, time: u64) {
        if time.saturating_sub(self.last_active) <= PAUSE {
            self.last_active = self.last_active.max(time);
        }
    }
}
