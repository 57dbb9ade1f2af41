//! Seeing through this machine's NAT.
//!
//! The outer interface has packets after their source has been translated, and before their destination has
//! been translated back. Conntrack knows the true ends of each connection. Asking it takes a few microseconds,
//! so the answers are cached.

use std::hash::BuildHasher;
use std::io;
use std::time::Duration;

use etherparse::LaxIpSlice;
use fairlink::Time;
use fairlink_policy::{Fragment, Headers, LinkType};
use hashbrown::DefaultHashBuilder;

use crate::Direction;
use crate::sys::conntrack::{Conntrack, Endpoint, Tuple};

/// Flows that share a place in the cache are still translated rightly, but each asks again after the other.
const CACHED_FLOWS: usize = 1 << 16;

/// How many fragmented datagrams can be on their way at once.
const CACHED_DATAGRAMS: usize = 1 << 10;

/// How long an answer stands. Conntrack gives a port to another host only after its connection has timed out.
const LIFETIME: Duration = Duration::from_secs(2);

/// How long it first stands that there is no connection; that doubles each time. An incoming connection is
/// tracked only when its first packet has been shaped.
const FIRST_RETRY: Duration = Duration::from_millis(1);

const ICMP: u8 = libc::IPPROTO_ICMP as u8;
const ICMPV6: u8 = libc::IPPROTO_ICMPV6 as u8;

/// The hosts that a packet is really from and for.
#[derive(Clone, Copy)]
struct Ends {
    source: Endpoint,
    destination: Endpoint,
}

#[derive(Clone, Copy)]
struct CachedFlow {
    /// As it is on the interface.
    tuple: Tuple,
    ends: Option<Ends>,
    asked: Time,
    expires: Time,
}

/// The ends of a fragmented datagram, since only its first fragment has the ports to ask by.
#[derive(Clone, Copy)]
struct CachedDatagram {
    /// As it is on the interface, with the datagram's id in place of the ports.
    tuple: Tuple,
    ends: Option<Ends>,
}

pub(super) struct Nat {
    conntrack: Conntrack,
    direction: Direction,
    hasher: DefaultHashBuilder,
    flows: Vec<Option<CachedFlow>>,
    datagrams: Vec<Option<CachedDatagram>>,
}

impl Nat {
    pub fn open(direction: Direction) -> io::Result<Self> {
        Ok(Self {
            conntrack: Conntrack::open()?,
            direction,
            hasher: DefaultHashBuilder::default(),
            flows: vec![None; CACHED_FLOWS],
            datagrams: vec![None; CACHED_DATAGRAMS],
        })
    }

    /// Puts the true addresses and ports in a frame's headers, if it belongs to a tracked connection.
    #[inline]
    pub fn translate(&mut self, now: Time, link_type: LinkType, frame: &[u8], headers: &mut Headers) {
        let Some(tuple) = tuple_of(headers) else { return };
        let ends = if headers.fragment || matches!(tuple.protocol, ICMP | ICMPV6) {
            link_type.ip_offset(frame).and_then(|ip| self.ends_of_unusual(now, tuple, &frame[ip..]))
        } else {
            self.ends_of_flow(now, tuple)
        };
        let Some(Ends { source, destination }) = ends else { return };
        headers.src = Some(source.address);
        headers.dst = Some(destination.address);
        if headers.src_port.is_some() {
            headers.src_port = Some(source.port);
            headers.dst_port = Some(destination.port);
        }
    }

    /// For ICMP and for fragments, whose tuples need more than the headers that rules match on.
    fn ends_of_unusual(&mut self, now: Time, tuple: Tuple, packet: &[u8]) -> Option<Ends> {
        let (ip, _) = LaxIpSlice::from_slice(packet).ok()?;
        let Some(fragment) = Fragment::of(&ip) else {
            return self.ends_of_flow(now, with_icmp_fields(tuple, &ip)?);
        };
        let datagram = with_ports(tuple, (fragment.id >> 16) as u16, fragment.id as u16);
        let place = self.hasher.hash_one(datagram) as usize % CACHED_DATAGRAMS;
        if fragment.is_first {
            let ends = self.ends_of_flow(now, with_icmp_fields(tuple, &ip)?);
            self.datagrams[place] = Some(CachedDatagram { tuple: datagram, ends });
        }
        self.datagrams[place].filter(|cached| cached.tuple == datagram)?.ends
    }

    #[inline]
    fn ends_of_flow(&mut self, now: Time, tuple: Tuple) -> Option<Ends> {
        let place = self.hasher.hash_one(tuple) as usize % CACHED_FLOWS;
        let mut retry = FIRST_RETRY;
        if let Some(cached) = &self.flows[place]
            && cached.tuple == tuple
        {
            if now < cached.expires {
                return cached.ends;
            }
            if cached.ends.is_none() {
                retry = (2 * cached.expires.since(cached.asked)).min(LIFETIME);
            }
        }
        let ends = self.ask(tuple);
        let expires = now + if ends.is_some() { LIFETIME } else { retry };
        self.flows[place] = Some(CachedFlow { tuple, ends, asked: now, expires });
        ends
    }

    #[inline(never)]
    fn ask(&self, tuple: Tuple) -> Option<Ends> {
        // Conntrack has tuples as they arrive. A packet that leaves is the inverse of the answers to it.
        let is_leaving = self.direction == Direction::Egress;
        let arriving = if is_leaving { inverse(tuple)? } else { tuple };
        let connection = self.conntrack.find(&arriving).ok()??;
        let initiator = connection.original.source;
        let responder = connection.reply.source;
        let is_from_initiator = (arriving == connection.original) != is_leaving;
        Some(if is_from_initiator {
            Ends { source: initiator, destination: responder }
        } else {
            Ends { source: responder, destination: initiator }
        })
    }
}

#[inline]
fn tuple_of(headers: &Headers) -> Option<Tuple> {
    Some(Tuple {
        protocol: headers.proto?,
        source: Endpoint { address: headers.src?, port: headers.src_port.unwrap_or(0) },
        destination: Endpoint { address: headers.dst?, port: headers.dst_port.unwrap_or(0) },
    })
}

fn with_ports(mut tuple: Tuple, source: u16, destination: u16) -> Tuple {
    tuple.source.port = source;
    tuple.destination.port = destination;
    tuple
}

/// Gives an ICMP tuple its identifier and type, and leaves any other as it is. `None` unless the message is a
/// query or an answer, since no other is a connection of its own.
fn with_icmp_fields(tuple: Tuple, ip: &LaxIpSlice<'_>) -> Option<Tuple> {
    if !matches!(tuple.protocol, ICMP | ICMPV6) {
        return Some(tuple);
    }
    let &[kind, _code, _, _, id_high, id_low] = ip.payload().payload.first_chunk()?;
    icmp_counterpart(tuple.protocol, kind.into())?;
    Some(with_ports(tuple, u16::from_be_bytes([id_high, id_low]), kind.into()))
}

/// The type that answers an ICMP query, or that an answer is to. These are the echoes and the timestamps.
fn icmp_counterpart(protocol: u8, kind: u16) -> Option<u16> {
    let pairs: &[[u16; 2]] = if protocol == ICMP { &[[8, 0], [13, 14]] } else { &[[128, 129]] };
    let &[query, answer] = pairs.iter().find(|pair| pair.contains(&kind))?;
    Some(if kind == query { answer } else { query })
}

/// The tuple of the packets that answer this one's.
fn inverse(tuple: Tuple) -> Option<Tuple> {
    let Tuple { protocol, source, destination } = tuple;
    let swapped = Tuple { protocol, source: destination, destination: source };
    if !matches!(protocol, ICMP | ICMPV6) {
        return Some(swapped);
    }
    Some(with_ports(swapped, source.port, icmp_counterpart(protocol, destination.port)?))
}
