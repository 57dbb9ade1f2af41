//! GSO packets in a capture: telling them, and the size of their segments.
//!
//! The kernel tells the shaper the size of a packet's segments, but a capture does not record it. So it is taken
//! to be what fits the link's MTU, or the MSS of the connection's handshake if that is less.

use std::net::SocketAddr;

use fairlink_policy::{FlowKey, Headers, Overhead, Segments};

use super::transport::Transport;
use crate::Packet;

const ETHERNET_HEADER: usize = 14;
const ETHERNET_MTU: usize = 1500;

/// The most that BIG TCP puts in one packet.
const LARGEST_GSO_PAYLOAD: usize = 8 * u16::MAX as usize;

/// Linux sends no smaller segments, whatever MSS it is asked for.
const LEAST_MSS: usize = 48;

/// How many handshakes are remembered. A later one takes the place of one with the same hash.
const HANDSHAKES: usize = 1 << 16;

/// The TCP or UDP of a captured frame, with all that it takes to charge its segments.
#[derive(Clone, Copy)]
pub(crate) struct Payload {
    pub transport: Transport,
    pub segments: Segments,
    pub overhead: Overhead,
}

impl Payload {
    pub fn is_gso(&self) -> bool {
        self.segments.payload > self.segments.segment_size
    }

    /// The segment with this index, of the packet that this is the payload of.
    pub fn segment(&self, whole: Packet, index: usize) -> Packet {
        Packet { size: self.segments.charge(index, 1, self.overhead), ..whole }
    }
}

/// The least MSS that the SYNs of a connection gave.
#[derive(Clone, Copy)]
struct Handshake {
    hash: u32,
    mss: u16,
}

/// Finds the size of the segments in each packet, in bounded memory.
pub(super) struct SegmentSizes {
    mtu: usize,
    handshakes: Vec<Option<Handshake>>,
}

impl SegmentSizes {
    /// `max_frame` is the link's `max_packet`, without the overhead.
    pub fn new(max_frame: u32) -> Self {
        // A small `max_packet` is there to tighten the bounds, and does not make a full frame a GSO packet.
        let mtu = (max_frame as usize).saturating_sub(ETHERNET_HEADER).max(ETHERNET_MTU);
        Self { mtu, handshakes: vec![None; HANDSHAKES] }
    }

    /// Must be given every TCP and UDP packet, in order. One that is no GSO packet is one segment.
    pub fn segments(&mut self, transport: &Transport) -> Segments {
        let mut room = self.mtu.saturating_sub(transport.payload_offset - transport.ip_offset);
        if let Some(tcp) = transport.tcp {
            let hash = hash(transport.ends());
            let slot = &mut self.handshakes[hash as usize % HANDSHAKES];
            let known = slot.filter(|handshake| handshake.hash == hash).map(|handshake| handshake.mss);
            if let Some(mss) = tcp.mss {
                // A SYN that acknowledges nothing begins a new connection between the same ports.
                let other = known.filter(|_| tcp.acknowledgement.is_some());
                *slot = Some(Handshake { hash, mss: other.map_or(mss, |other| other.min(mss)) });
            } else if let Some(mss) = known {
                room = room.min(usize::from(mss).saturating_sub(tcp.options));
            }
        }
        let payload = transport.payload;
        let segment_size = if payload > LARGEST_GSO_PAYLOAD { payload } else { room.max(LEAST_MSS) };
        Segments { headers: transport.payload_offset, payload, segment_size }
    }
}

fn hash([one, other]: [SocketAddr; 2]) -> u32 {
    let mut headers = Headers::default();
    (headers.src, headers.src_port) = (Some(one.ip()), Some(one.port()));
    (headers.dst, headers.dst_port) = (Some(other.ip()), Some(other.port()));
    FlowKey::new(0).of(&headers)
}
