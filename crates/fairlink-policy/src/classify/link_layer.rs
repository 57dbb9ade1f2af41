//! Finds the IP packet in a frame, behind any nesting of link headers.
//!
//! Each header says what follows it, and each step consumes bytes, so the walk ends with the frame.

use super::layers::{IPV4, IPV6, LONGEST_802_3, Layer, Step, VLAN_TAGS, pppoe, typed, typed_at, word};
use super::mpls;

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
    /// PPP, with or without HDLC's address and control bytes, or Cisco HDLC.
    Serial,
    /// A byte for the direction, and then as [`Serial`](Self::Serial).
    SerialWithDirection,
    /// PPP as `pppd` records it, with the direction in place of HDLC's address.
    Pppd,
    /// Frame Relay, as in RFC 2427 or with Cisco's EtherType.
    FrameRelay,
    /// An 802.2 LLC header, as over ATM.
    Llc,
    /// An FDDI header.
    Fddi,
    /// A stack of MPLS labels.
    Mpls,
    /// The attributes of Linux's netfilter log.
    Nflog,
    /// The header of the log of BSD's packet filter.
    Pflog,
    /// The header of BSD's IPsec interface.
    Enc,
}

/// What a frame's link headers lead to.
pub(super) enum Payload<'a> {
    /// The frame from its IP header on.
    Ip(&'a [u8]),
    NotIp,
    /// Something that may hide an IP packet.
    Unparsed,
}

impl LinkType {
    /// The type that tcpdump's `LINKTYPE_` number stands for, if its headers can be read.
    pub fn from_number(number: u16) -> Option<Self> {
        Some(match number {
            0 | 108 => Self::Loopback,
            1 => Self::Ethernet,
            9 | 50 | 104 | 112 => Self::Serial,
            10 => Self::Fddi,
            11 | 100 | 106 => Self::Llc,
            12 | 14 | 101 | 228 | 229 => Self::RawIp,
            51 => Self::Pppoe,
            107 => Self::FrameRelay,
            109 => Self::Enc,
            113 => Self::Cooked,
            117 => Self::Pflog,
            166 => Self::Pppd,
            204 | 205 => Self::SerialWithDirection,
            219 => Self::Mpls,
            239 => Self::Nflog,
            276 => Self::CookedV2,
            _ => return None,
        })
    }

    /// Where a frame's IP packet begins, if it has one.
    pub fn ip_offset(self, frame: &[u8]) -> Option<usize> {
        match self.payload(frame, 0, &mut None) {
            Payload::Ip(packet) => Some(frame.len() - packet.len()),
            Payload::NotIp | Payload::Unparsed => None,
        }
    }

    /// The type of an Ethernet frame behind any VLAN tags, and what follows it.
    pub fn ether_type(frame: &[u8]) -> Option<(u16, &[u8])> {
        let mut at = 12;
        while VLAN_TAGS.contains(&word(frame, at)?) {
            at += 4;
        }
        Some((word(frame, at)?, frame.get(at + 2..)?))
    }

    /// Walks a frame whose last `missing` bytes were not captured, and notes its outermost tag in `vlan`.
    #[inline]
    pub(super) fn payload<'a>(self, frame: &'a [u8], missing: u32, vlan: &mut Option<u16>) -> Payload<'a> {
        // Nearly every frame that a shaper sees is of this kind.
        if self == Self::Ethernet && matches!(word(frame, 12), Some(IPV4 | IPV6)) {
            return Payload::Ip(&frame[14..]);
        }
        walk(self.first_step(frame), missing, vlan)
    }

    fn first_step(self, frame: &[u8]) -> Step<'_> {
        let (layer, header) = match self {
            Self::Ethernet => (Layer::Ethernet, 0),
            Self::Cooked => (cooked(word(frame, 14)?), 16),
            Self::CookedV2 => (cooked(word(frame, 0)?), 20),
            Self::Pppoe => return pppoe(frame),
            Self::Loopback => (Layer::Ip, 4),
            Self::RawIp => (Layer::Ip, 0),
            Self::Serial => return serial(frame),
            Self::SerialWithDirection => return serial(frame.get(1..)?),
            Self::Pppd => (Layer::Ppp, 2),
            Self::FrameRelay => return frame_relay(frame),
            Self::Llc => (Layer::Llc, 0),
            Self::Fddi => (Layer::Llc, 13),
            Self::Mpls => (Layer::Mpls, 0),
            Self::Nflog => return nflog(frame),
            Self::Pflog => (Layer::Ip, usize::from(*frame.first()?).next_multiple_of(4)),
            Self::Enc => (Layer::Ip, 12),
        };
        Some((layer, frame.get(header..)?))
    }
}

fn walk<'a>(mut step: Step<'a>, missing: u32, vlan: &mut Option<u16>) -> Payload<'a> {
    while let Some((layer, rest)) = step {
        step = match layer {
            Layer::Ip => return Payload::Ip(rest),
            Layer::NotIp => return Payload::NotIp,
            Layer::Ethernet => typed_at(rest, 12),
            Layer::Typed(ether_type) => {
                if vlan.is_none() && VLAN_TAGS.contains(&ether_type) {
                    *vlan = word(rest, 0).map(|tag| tag & 0x0fff);
                }
                typed(ether_type, rest)
            }
            Layer::Llc => llc(rest),
            Layer::Ppp => ppp(rest),
            Layer::Mpls => mpls::skip_labels(rest, missing),
        };
    }
    Payload::Unparsed
}

/// Linux gives protocols that have no EtherType small numbers of its own.
fn cooked(protocol: u16) -> Layer {
    match protocol {
        3 => Layer::Ethernet,
        4 => Layer::Llc,
        0..=LONGEST_802_3 => Layer::NotIp,
        _ => Layer::Typed(protocol),
    }
}

fn llc(header: &[u8]) -> Step<'_> {
    match header.split_first_chunk()? {
        ([0xaa, 0xaa, 3], rest) => snap(rest),
        ([6, 6, 3], rest) => Some((Layer::Ip, rest)),
        (_, rest) => Some((Layer::NotIp, rest)),
    }
}

fn snap(header: &[u8]) -> Step<'_> {
    match header.first_chunk()? {
        // The organisations of RFC 1042 and 802.1H, whose protocol numbers are EtherTypes.
        [0, 0, 0 | 0xf8, _, _] => typed_at(header, 3),
        // Bridged Ethernet as in RFC 2684, behind two bytes of padding.
        [0, 0x80, 0xc2, 0, 1 | 7] => Some((Layer::Ethernet, header.get(7..)?)),
        _ => Some((Layer::NotIp, header)),
    }
}

/// No PPP protocol that carries traffic begins with one of HDLC's addresses, so the first byte tells them apart.
fn serial(frame: &[u8]) -> Step<'_> {
    match frame.first()? {
        0x0f | 0x8f => typed_at(frame, 2),
        0xff => Some((Layer::Ppp, frame.get(2..)?)),
        _ => Some((Layer::Ppp, frame)),
    }
}

fn ppp(header: &[u8]) -> Step<'_> {
    // An odd first byte is a protocol number that was compressed to one byte.
    let (protocol, rest) = match header.split_first()? {
        (&first, rest) if first & 1 == 1 => (first.into(), rest),
        _ => (word(header, 0)?, header.get(2..)?),
    };
    match protocol {
        0x0021 | 0x0057 => Some((Layer::Ip, rest)),
        0x0281 | 0x0283 => Some((Layer::Mpls, rest)),
        // Bridging, whose second byte is 1 for Ethernet.
        0x0031 if *rest.get(1)? == 1 => Some((Layer::Ethernet, rest.get(2..)?)),
        // OSI, AppleTalk, IPX, the spanning tree, CDP, and PPP's own protocols.
        0x0023 | 0x0029 | 0x002b | 0x0201 | 0x0207 | 0x4000.. => Some((Layer::NotIp, rest)),
        _ => None,
    }
}

fn frame_relay(frame: &[u8]) -> Step<'_> {
    // The address ends with the first byte whose lowest bit is set.
    let address = frame.iter().take(4).position(|byte| byte & 1 == 1)? + 1;
    match &frame[address..] {
        [3, 0xcc | 0x8e, rest @ ..] => Some((Layer::Ip, rest)),
        [3, 0xcf, rest @ ..] => Some((Layer::Ppp, rest)),
        [3, 0, 0x80, rest @ ..] | [3, 0x80, rest @ ..] => snap(rest),
        [3, rest @ ..] => Some((Layer::NotIp, rest)),
        rest => typed_at(rest, 0),
    }
}

fn nflog(frame: &[u8]) -> Step<'_> {
    const PACKET_HEADER: u16 = 1;
    const PAYLOAD: u16 = 9;
    let is_ip = matches!(frame.first()?, 2 | 10);
    let mut layer = is_ip.then_some(Layer::Ip);
    let mut attributes = frame.get(4..)?;
    // Attributes are in the byte order of the machine that logged them, and the first one's type is small.
    let is_little_endian = *attributes.get(3)? == 0;
    let in_order = |field: u16| if is_little_endian { field.swap_bytes() } else { field };
    loop {
        let length = usize::from(in_order(word(attributes, 0)?));
        match in_order(word(attributes, 2)?) {
            PAYLOAD => return Some((layer?, &attributes[4..])),
            PACKET_HEADER if !is_ip => layer = Some(Layer::Typed(word(attributes, 4)?)),
            _ => {}
        }
        attributes = attributes.get(length.max(4).next_multiple_of(4)..)?;
    }
}
