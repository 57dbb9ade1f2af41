//! An engine with a clock, and frames for it.

use etherparse::{PacketBuilder, PacketBuilderStep};
use fairlink::Time;
use fairlink_policy::Policy;
use fairlink_shaper::status::{Counts, Side};
use fairlink_shaper::{Direction, Engine, PreparedPolicy, Reload, Snapshot, VIRTIO_HEADER};

pub const SECOND: u64 = 1_000_000_000;
pub const MS: u64 = SECOND / 1000;

pub fn prepared(policy: &str) -> PreparedPolicy {
    PreparedPolicy::new(Policy::parse("p.toml", policy).unwrap())
}

pub struct Rig {
    pub engine: Engine,
    pub now: u64,
    /// How late it wakes.
    pub tick: u64,
}

impl Rig {
    pub fn new(policy: &str) -> Self {
        Self { engine: Engine::new(prepared(policy), 7), now: 0, tick: 0 }
    }

    /// A frame with its virtio header.
    pub fn offer(&mut self, bytes: &[u8]) {
        self.conforms(bytes);
    }

    /// Offers a frame, and returns whether its class is inside its guarantee.
    pub fn conforms(&mut self, bytes: &[u8]) -> bool {
        self.engine.receive(Time::from_nanos(self.now), &mut bytes.to_vec(), self.engine.parse(bytes))
    }

    /// What leaves in so many nanoseconds, and when.
    pub fn run(&mut self, time: u64) -> Vec<(u64, Vec<u8>)> {
        let (end, mut sent) = (self.now + time, Vec::new());
        while self.now < end {
            let mut out = Vec::new();
            let next = self.engine.poll(Time::from_nanos(self.now), &mut out).map_or(end, Time::as_nanos);
            sent.extend(out.into_iter().map(|frame| (self.now, frame.bytes)));
            self.now = if next > self.now { (next + self.tick).min(end) } else { self.now };
        }
        sent
    }

    /// Offers these frames every millisecond, and returns what leaves.
    pub fn flood(&mut self, milliseconds: u64, frames: &[Vec<u8>]) -> Vec<(u64, Vec<u8>)> {
        let step = |_| {
            frames.iter().for_each(|frame| self.offer(frame));
            self.run(MS)
        };
        (0..milliseconds).flat_map(step).collect()
    }

    pub fn side(&self) -> Side {
        let mut snapshot = Snapshot::new(self.engine.info());
        while !snapshot.is_complete() {
            snapshot.copy_slice(&self.engine, Time::from_nanos(self.now));
        }
        Side::new(Direction::Egress, snapshot)
    }

    pub fn reload(&mut self, policy: &str) {
        let mut reload = Reload::new(&self.engine.info(), prepared(policy)).unwrap();
        while !reload.is_done() {
            self.engine.reload_step(Time::from_nanos(self.now), &mut reload);
        }
    }

    pub fn counts(&self, class: &str) -> Counts {
        self.side().classes.into_iter().find(|it| it.name == class).unwrap().counts
    }
}

pub fn bytes(sent: &[(u64, Vec<u8>)]) -> usize {
    sent.iter().map(|(_, bytes)| bytes.len() - VIRTIO_HEADER).sum()
}

/// How a packet is wrapped in its Ethernet frame.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wrap {
    Plain,
    Vlan,
    Pppoe,
}

/// With an empty virtio header.
pub fn ethernet(kind: u16, payload: &[u8]) -> Vec<u8> {
    [&[0; VIRTIO_HEADER][..], &[2; 12], &kind.to_be_bytes(), payload].concat()
}

pub fn wrap(wrap: Wrap, packet: &[u8]) -> Vec<u8> {
    let (kind, ppp) = if packet[0] >> 4 == 4 { (0x0800_u16, 0x21) } else { (0x86dd, 0x57) };
    match wrap {
        Wrap::Plain => ethernet(kind, packet),
        Wrap::Vlan => ethernet(0x8100, &[&[0, 30][..], &kind.to_be_bytes(), packet].concat()),
        Wrap::Pppoe => {
            let length = (packet.len() as u16 + 2).to_be_bytes();
            ethernet(0x8864, &[&[0x11, 0, 0, 1][..], &length, &[0, ppp], packet].concat())
        }
    }
}

/// To 10.0.0.7 or 2001:db8::7.
pub fn ip(version: u8) -> PacketBuilderStep<etherparse::IpHeaders> {
    let six = |last: u128| {
        "2001:db8::".parse::<std::net::Ipv6Addr>().map(|it| (it.to_bits() | last).to_be_bytes()).unwrap()
    };
    if version == 4 {
        PacketBuilder::ipv4([10, 0, 0, 1], [10, 0, 0, 7], 64)
    } else {
        PacketBuilder::ipv6(six(1), six(7), 255)
    }
}

pub fn udp_packet(version: u8, ports: [u16; 2], data: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    ip(version).udp(ports[0], ports[1]).write(&mut packet, data).unwrap();
    packet
}

/// An IPv4 frame of 1,000 bytes that ends in its number.
pub fn udp(port: u16, number: u32) -> Vec<u8> {
    wrap(Wrap::Plain, &udp_packet(4, [9, port], &[&[0; 954][..], &number.to_be_bytes()].concat()))
}

/// The port and the number of such a frame.
pub fn label(bytes: &[u8]) -> (u16, u32) {
    (u16::from_be_bytes([bytes[46], bytes[47]]), u32::from_be_bytes(*bytes.last_chunk().unwrap()))
}

pub const SEGMENT: usize = 1400;

/// A GSO packet to this port, with all the flags that belong to one of its segments only.
pub fn gso_packet(version: u8, how: Wrap, port: u16, data: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    ip(version).tcp(9, port, u32::MAX - 2000, 100).psh().fin().cwr().write(&mut packet, data).unwrap();
    let mut bytes = wrap(how, &packet);
    let payload = bytes.len() - VIRTIO_HEADER - data.len();
    let fields = [payload, SEGMENT, payload - 20, 16].map(|field| (field as u16).to_ne_bytes());
    bytes[..VIRTIO_HEADER]
        .copy_from_slice(&[&[1, if version == 4 { 1 } else { 4 }][..], fields.as_flattened()].concat());
    bytes
}
