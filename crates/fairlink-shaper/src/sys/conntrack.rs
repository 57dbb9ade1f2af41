//! Looking up one connection in the kernel's connection tracker, over netlink.
//!
//! The eBPF programs could ask too, but only for TCP and UDP, and only of a kernel that has BTF.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use super::netlink::{Message, Netlink, attribute};

/// `IPCTNL_MSG_CT_GET`, in conntrack's subsystem.
const GET_CONNECTION: u16 = (libc::NFNL_SUBSYS_CTNETLINK as u16) << 8 | 1;

/// The length of `struct nfgenmsg`.
const FIXED: usize = 4;

const NESTED: u16 = libc::NLA_F_NESTED as u16;
const CTA_TUPLE_ORIG: u16 = 1;
const CTA_TUPLE_REPLY: u16 = 2;
const CTA_TUPLE_IP: u16 = 1;
const CTA_TUPLE_PROTO: u16 = 2;
const CTA_IP_V4_SRC: u16 = 1;
const CTA_IP_V4_DST: u16 = 2;
const CTA_IP_V6_SRC: u16 = 3;
const CTA_IP_V6_DST: u16 = 4;
const CTA_PROTO_NUM: u16 = 1;
const CTA_PROTO_SRC_PORT: u16 = 2;
const CTA_PROTO_DST_PORT: u16 = 3;
/// Each is followed by the attributes of the type and of the code.
const CTA_PROTO_ICMP_ID: u16 = 4;
const CTA_PROTO_ICMPV6_ID: u16 = 7;

/// One end of a connection.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Endpoint {
    pub address: IpAddr,
    /// It is 0 in a protocol without ports. In ICMP, the source has the identifier here, and the destination
    /// the type.
    pub port: u16,
}

/// What identifies the packets of one direction of a connection.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Tuple {
    pub protocol: u8,
    pub source: Endpoint,
    pub destination: Endpoint,
}

/// A connection's tuples, each as its packets arrive at this machine: before any translation.
pub(crate) struct Connection {
    pub original: Tuple,
    pub reply: Tuple,
}

pub(crate) struct Conntrack(Netlink);

impl Conntrack {
    /// Opens a socket, and makes sure that the kernel answers on it.
    pub fn open() -> io::Result<Self> {
        let conntrack = Self(Netlink::open_netfilter()?);
        let nowhere = Endpoint { address: Ipv4Addr::UNSPECIFIED.into(), port: 0 };
        conntrack.find(&Tuple {
            protocol: libc::IPPROTO_UDP as u8,
            source: nowhere,
            destination: nowhere,
        })?;
        Ok(conntrack)
    }

    /// The connection that has this tuple in either direction.
    pub fn find(&self, tuple: &Tuple) -> io::Result<Option<Connection>> {
        let family = if tuple.source.address.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
        let request = Message::new(GET_CONNECTION, 0, &[family as u8, 0, 0, 0])
            .nested(CTA_TUPLE_ORIG | NESTED, |message| append_tuple(message, tuple));
        match self.0.query_one(request, parse_connection) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            result => result,
        }
    }
}

/// The attribute of the identifier, if the protocol is a kind of ICMP.
fn icmp_id_attribute(protocol: u8) -> Option<u16> {
    match i32::from(protocol) {
        libc::IPPROTO_ICMP => Some(CTA_PROTO_ICMP_ID),
        libc::IPPROTO_ICMPV6 => Some(CTA_PROTO_ICMPV6_ID),
        _ => None,
    }
}

fn append_tuple(message: Message, tuple: &Tuple) -> Message {
    let addresses = |message| {
        let message = append_address(message, tuple.source.address, CTA_IP_V4_SRC, CTA_IP_V6_SRC);
        append_address(message, tuple.destination.address, CTA_IP_V4_DST, CTA_IP_V6_DST)
    };
    let ports = |message: Message| {
        let message = message.bytes(CTA_PROTO_NUM, &[tuple.protocol]);
        match icmp_id_attribute(tuple.protocol) {
            Some(id) => message
                .bytes(id, &tuple.source.port.to_be_bytes())
                .bytes(id + 1, &[tuple.destination.port as u8])
                .bytes(id + 2, &[0]),
            None => message
                .bytes(CTA_PROTO_SRC_PORT, &tuple.source.port.to_be_bytes())
                .bytes(CTA_PROTO_DST_PORT, &tuple.destination.port.to_be_bytes()),
        }
    };
    message.nested(CTA_TUPLE_IP | NESTED, addresses).nested(CTA_TUPLE_PROTO | NESTED, ports)
}

fn append_address(message: Message, address: IpAddr, if_ipv4: u16, if_ipv6: u16) -> Message {
    match address {
        IpAddr::V4(address) => message.bytes(if_ipv4, &address.octets()),
        IpAddr::V6(address) => message.bytes(if_ipv6, &address.octets()),
    }
}

fn parse_connection(reply: &[u8]) -> Option<Connection> {
    Some(Connection {
        original: parse_tuple(attribute(reply, FIXED, CTA_TUPLE_ORIG)?)?,
        reply: parse_tuple(attribute(reply, FIXED, CTA_TUPLE_REPLY)?)?,
    })
}

fn parse_tuple(tuple: &[u8]) -> Option<Tuple> {
    let addresses = attribute(tuple, 0, CTA_TUPLE_IP)?;
    let address = |if_ipv4, if_ipv6| match attribute(addresses, 0, if_ipv4) {
        Some(octets) => Some(IpAddr::from(*octets.first_chunk::<4>()?)),
        None => Some(IpAddr::from(*attribute(addresses, 0, if_ipv6)?.first_chunk::<16>()?)),
    };
    let ports = attribute(tuple, 0, CTA_TUPLE_PROTO)?;
    let number = |kind| match attribute(ports, 0, kind) {
        Some(&[high, low]) => u16::from_be_bytes([high, low]),
        Some(&[only]) => only.into(),
        _ => 0,
    };
    let protocol = number(CTA_PROTO_NUM) as u8;
    let (source_port, destination_port) = match icmp_id_attribute(protocol) {
        Some(id) => (number(id), number(id + 1)),
        None => (number(CTA_PROTO_SRC_PORT), number(CTA_PROTO_DST_PORT)),
    };
    Some(Tuple {
        protocol,
        source: Endpoint { address: address(CTA_IP_V4_SRC, CTA_IP_V6_SRC)?, port: source_port },
        destination: Endpoint { address: address(CTA_IP_V4_DST, CTA_IP_V6_DST)?, port: destination_port },
    })
}
