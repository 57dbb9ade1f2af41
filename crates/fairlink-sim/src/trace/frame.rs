//! What is read from one frame of a capture.

use std::time::Duration;

use fairlink_policy::{Headers, LinkType};

use super::transport::Transport;

/// The packet type, in a cooked header, of what the machine itself sent.
const PACKET_OUTGOING: u8 = 4;

pub(super) struct Frame {
    pub time: Duration,
    /// The length on the wire, of which the capture may hold only a part.
    pub length: u32,
    /// The error is the number of a link type whose headers cannot be parsed.
    pub link_type: Result<LinkType, u16>,
    pub headers: Headers,
    pub transport: Option<Transport>,
    /// Whether the capture holds only its start.
    pub is_snapped: bool,
    /// Whether the machine sent it. Only Linux's cooked headers say.
    pub is_outgoing: Option<bool>,
}

impl Frame {
    /// `link` is one of tcpdump's `LINKTYPE_` numbers.
    pub fn new(time: Duration, length: u32, link: u16, data: &[u8]) -> Self {
        let link_type = LinkType::from_number(link).ok_or(link);
        let missing = length.saturating_sub(data.len() as u32);
        let headers = link_type.map(|link_type| Headers::parse_snapped(link_type, data, missing));
        let headers = headers.unwrap_or(Headers { unparsed: true, ..Headers::default() });
        let ip_offset = link_type.ok().and_then(|link_type| link_type.ip_offset(data));
        let transport = ip_offset.and_then(|offset| Transport::parse(&headers, data, offset, length));
        let packet_type = match link_type {
            Ok(LinkType::Cooked) => data.get(1),
            Ok(LinkType::CookedV2) => data.get(10),
            _ => None,
        };
        let is_outgoing = packet_type.map(|&kind| kind == PACKET_OUTGOING);
        Self { time, length, link_type, headers, transport, is_snapped: missing > 0, is_outgoing }
    }
}
