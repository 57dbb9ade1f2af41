//! The fields that rules match on, read from as much of a frame as there is.

use std::net::IpAddr;

use etherparse::{Ipv6ExtensionSlice, LaxIpSlice};
use serde::{Deserialize, Serialize};

use super::layers::word;
use super::link_layer::{LinkType, Payload};
use crate::model::{LinkSettings, Overhead, WITH_PORTS};

const ETHERNET_HEADER: i32 = 14;
const IPV6_HEADER: u32 = 40;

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
    /// Which fragment it is, if it is one that was read from a frame.
    #[serde(skip)]
    pub which_fragment: Option<Fragment>,
    /// Whether the frame may have an IP header that could not be reached or read.
    #[serde(skip)]
    pub unparsed: bool,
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

/// The packet's length as its header gives it, unless the field there is 0.
fn stated_length(ip: &LaxIpSlice<'_>) -> Option<u32> {
    let (field, uncounted) = match ip {
        LaxIpSlice::Ipv4(ip) => (ip.header().total_len(), 0),
        LaxIpSlice::Ipv6(ip) => (ip.header().payload_length(), IPV6_HEADER),
    };
    (field != 0).then_some(u32::from(field) + uncounted)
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
        match link_type.payload(frame, missing, &mut headers.vlan) {
            Payload::Ip(packet) => headers.read_ip(packet, missing),
            Payload::NotIp => {}
            Payload::Unparsed => headers.unparsed = true,
        }
        headers
    }

    fn read_ip(&mut self, packet: &[u8], missing: u32) {
        let Ok((ip, cut_off)) = LaxIpSlice::from_slice(packet) else {
            self.unparsed = true;
            return;
        };
        self.src = Some(ip.source_addr());
        self.dst = Some(ip.destination_addr());
        match &ip {
            LaxIpSlice::Ipv4(ip) => {
                self.dscp = Some(ip.header().dcp().value());
                self.markable = ip.header().ecn().value() != 0;
            }
            LaxIpSlice::Ipv6(ip) => {
                self.dscp = Some(ip.header().traffic_class() >> 2);
                self.markable = ip.header().traffic_class() & 3 != 0;
            }
        }
        // Segmentation offload, BIG TCP and jumbograms leave the header's length 0.
        self.length = stated_length(&ip).or(Some(missing.saturating_add(packet.len() as u32)));
        let payload = ip.payload();
        self.fragment = payload.fragmented;
        self.which_fragment = Fragment::of(&ip);
        let is_later_fragment = self.which_fragment.is_some_and(|fragment| !fragment.is_first);
        self.proto = cut_off.is_none().then_some(payload.ip_number.0);
        if !is_later_fragment && self.proto.is_some_and(|proto| WITH_PORTS.contains(&proto)) {
            self.src_port = word(payload.payload, 0);
            self.dst_port = word(payload.payload, 2);
        }
    }
}

/// A packet's place in a fragmented datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment {
    /// All fragments of one datagram have the same identification.
    pub id: u32,
    /// Whether its offset is 0.
    pub is_first: bool,
}

impl Fragment {
    /// `None` for a packet that is whole.
    #[inline]
    pub fn of(ip: &LaxIpSlice<'_>) -> Option<Self> {
        if !ip.payload().fragmented {
            return None;
        }
        match ip {
            LaxIpSlice::Ipv4(ip) => Some(Self {
                id: ip.header().identification().into(),
                is_first: ip.header().fragments_offset().value() == 0,
            }),
            LaxIpSlice::Ipv6(ip) => ip.extensions().clone().into_iter().find_map(|extension| {
                let Ipv6ExtensionSlice::Fragment(header) = extension else { return None };
                Some(Self { id: header.identification(), is_first: header.fragment_offset().value() == 0 })
            }),
        }
    }
}
