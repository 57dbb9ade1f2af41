//! The fields that rules match on, read from as much of a frame as there is.

use std::net::IpAddr;

use etherparse::{Ipv6ExtensionSlice, LaxIpSlice};
use serde::{Deserialize, Serialize};

use crate::model::{LinkSettings, Overhead, WITH_PORTS};

const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
const VLAN_TAGS: [u16; 3] = [0x8100, 0x88a8, 0x9100];
const PPPOE_SESSION: u16 = 0x8864;
const PPP_IPV4: u16 = 0x0021;
const PPP_IPV6: u16 = 0x0057;

const ETHERNET_HEADER: i32 = 14;
const IPV6_HEADER: u32 = 40;

/// What a frame begins with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkType {
    /// An Ethernet header.
    Ethernet,
    /// Linux's 16-byte cooked header.
    Cooked,
    /// Linux's 20-byte cooked header.
    CookedV2,
    /// A PPPoE header, with no Ethernet header before it.
    Pppoe,
    /// BSD's 4-byte address family.
    Loopback,
    /// The IP header.
    RawIp,
}

/// The header fields of a packet. One is `None` if the packet has no such thing, or was cut off before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Headers {
    /// The outermost tag's id.
    pub vlan: Option<u16>,
    /// The source address.
    pub src: Option<IpAddr>,
    /// The destination address.
    pub dst: Option<IpAddr>,
    /// The upper six bits of the traffic class.
    pub dscp: Option<u8>,
    /// The protocol that follows IP and its extension headers.
    pub proto: Option<u8>,
    /// The source port. Of a fragmented datagram, only the first fragment has ports.
    pub src_port: Option<u16>,
    /// The destination port.
    pub dst_port: Option<u16>,
    /// Whether it is a fragment of a datagram.
    pub fragment: bool,
    /// Whether its ECN field says that its sender reacts to a mark.
    pub markable: bool,
    /// The length of the IP packet, with its header.
    pub length: Option<u32>,
    /// The firewall mark. It is not in the frame, so [`parse`](Self::parse) leaves it `None`, as it does
    /// `in_dev` and `cgroup`.
    pub mark: Option<u32>,
    /// The interface that it came in by, from [`Policy::interface_number`](crate::Policy::interface_number).
    #[serde(skip)]
    pub in_dev: Option<u32>,
    /// Its sender's cgroup, from [`Policy::cgroup_number`](crate::Policy::cgroup_number).
    #[serde(skip)]
    pub cgroup: Option<u32>,
}

/// The big-endian 16 bits at an offset.
fn word(bytes: &[u8], at: usize) -> Option<u16> {
    bytes.get(at..)?.first_chunk().map(|&pair| u16::from_be_bytes(pair))
}

/// The packet's length as its header gives it, unless the field there is 0.
fn stated_length(ip: &LaxIpSlice<'_>) -> Option<u32> {
    let (field, uncounted) = match ip {
        LaxIpSlice::Ipv4(ip) => (ip.header().total_len(), 0),
        LaxIpSlice::Ipv6(ip) => (ip.header().payload_length(), IPV6_HEADER),
    };
    (field != 0).then_some(u32::from(field) + uncounted)
}

impl LinkType {
    /// Where a frame's IP packet begins, if it has one.
    pub fn ip_offset(self, frame: &[u8]) -> Option<usize> {
        Headers::default().read_link_layer(self, frame).map(|packet| frame.len() - packet.len())
    }

    /// The type of an Ethernet frame behind any VLAN tags, and what follows it.
    pub fn ether_type(frame: &[u8]) -> Option<(u16, &[u8])> {
        Headers::default().read_tags(word(frame, 12)?, frame.get(14..)?)
    }
}

impl LinkSettings {
    /// What the link adds to a frame of this type. A preset counts on an Ethernet header, so it adds that
    /// to a bare IP packet. A number of bytes is taken as it was written.
    #[inline]
    pub fn overhead_on(&self, link_type: LinkType) -> Overhead {
        if self.overhead_is_preset && link_type == LinkType::RawIp {
            Overhead { bytes: self.overhead.bytes + ETHERNET_HEADER, ..self.overhead }
        } else {
            self.overhead
        }
    }
}

impl Headers {
    /// Reads the fields that a frame has. It takes any bytes, however short or malformed.
    pub fn parse(link_type: LinkType, frame: &[u8]) -> Self {
        Self::parse_snapped(link_type, frame, 0)
    }

    /// Reads the fields from the start of a frame, of which a capture left out the last `missing` bytes.
    pub fn parse_snapped(link_type: LinkType, frame: &[u8], missing: u32) -> Self {
        let mut headers = Self::default();
        if let Some(packet) = headers.read_link_layer(link_type, frame) {
            headers.read_ip(packet, missing);
        }
        headers
    }

    /// Notes any VLAN tag, and returns the IP packet if there is one.
    fn read_link_layer<'a>(&mut self, link_type: LinkType, frame: &'a [u8]) -> Option<&'a [u8]> {
        let (kind, rest) = match link_type {
            LinkType::Ethernet => (word(frame, 12)?, frame.get(14..)?),
            LinkType::Cooked => (word(frame, 14)?, frame.get(16..)?),
            LinkType::CookedV2 => (word(frame, 0)?, frame.get(20..)?),
            LinkType::Pppoe => (PPPOE_SESSION, frame),
            LinkType::Loopback => return frame.get(4..),
            LinkType::RawIp => return Some(frame),
        };
        let (kind, rest) = self.read_tags(kind, rest)?;
        match kind {
            IPV4 | IPV6 => Some(rest),
            PPPOE_SESSION if matches!(word(rest, 6)?, PPP_IPV4 | PPP_IPV6) => rest.get(8..),
            _ => None,
        }
    }

    /// Skips VLAN tags, noting the outermost. Returns the EtherType behind them, and the bytes after that.
    fn read_tags<'a>(&mut self, mut kind: u16, mut rest: &'a [u8]) -> Option<(u16, &'a [u8])> {
        while VLAN_TAGS.contains(&kind) {
            self.vlan.get_or_insert(word(rest, 0)? & 0x0fff);
            kind = word(rest, 2)?;
            rest = rest.get(4..)?;
        }
        Some((kind, rest))
    }

    fn read_ip(&mut self, packet: &[u8], missing: u32) {
        let Ok((ip, cut_off)) = LaxIpSlice::from_slice(packet) else { return };
        self.src = Some(ip.source_addr());
        self.dst = Some(ip.destination_addr());
        let is_later_fragment = match &ip {
            LaxIpSlice::Ipv4(ip) => {
                self.dscp = Some(ip.header().dcp().value());
                self.markable = ip.header().ecn().value() != 0;
                ip.header().fragments_offset().value() != 0
            }
            LaxIpSlice::Ipv6(ip) => {
                self.dscp = Some(ip.header().traffic_class() >> 2);
                self.markable = ip.header().traffic_class() & 3 != 0;
                ip.extensions().clone().into_iter().any(|extension| match extension {
                    Ipv6ExtensionSlice::Fragment(header) => header.fragment_offset().value() != 0,
                    _ => false,
                })
            }
        };
        // Segmentation offload, BIG TCP and jumbograms leave the header's length 0.
        self.length = stated_length(&ip).or(Some(missing.saturating_add(packet.len() as u32)));
        let payload = ip.payload();
        self.fragment = payload.fragmented;
        self.proto = cut_off.is_none().then_some(payload.ip_number.0);
        if !is_later_fragment && self.proto.is_some_and(|proto| WITH_PORTS.contains(&proto)) {
            self.src_port = word(payload.payload, 0);
            self.dst_port = word(payload.payload, 2);
        }
    }
}
