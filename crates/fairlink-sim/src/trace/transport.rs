//! What a captured frame's TCP or UDP header says, beyond the fields that rules match on.

use std::net::SocketAddr;

use etherparse::{LaxIpSlice, TcpOptionElement, TcpOptionsIterator};
use fairlink_policy::Headers;

const TCP: u8 = 6;
const UDP: u8 = 17;

const UDP_HEADER: usize = 8;
const TCP_MIN_HEADER: usize = 20;

/// TCP's header up to its flags. A short snap length may cut off the rest.
const TCP_FIELDS: usize = 14;

const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

/// A TCP segment or a UDP datagram. Offsets are from the start of the frame.
#[derive(Clone, Copy)]
pub(crate) struct Transport {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub ip_offset: usize,
    pub payload_offset: usize,
    /// The length of the payload, of which the capture may hold nothing.
    pub payload: usize,
    pub tcp: Option<Tcp>,
}

#[derive(Clone, Copy)]
pub(crate) struct Tcp {
    pub sequence: u32,
    pub acknowledgement: Option<u32>,
    pub is_syn: bool,
    /// Whether it has FIN or RST.
    pub closes: bool,
    /// The bytes of its options, which leave that much less room for payload.
    pub options: usize,
    /// The largest payload that its sender takes, which only a SYN gives.
    pub mss: Option<u16>,
    pub timestamps: Option<Timestamps>,
}

/// TSval and TSecr of RFC 7323.
#[derive(Clone, Copy)]
pub(crate) struct Timestamps {
    pub value: u32,
    pub echo: u32,
}

impl Transport {
    /// Reads the captured `bytes` of a frame that was `length` long, and whose IP packet is at `ip_offset`.
    /// Returns `None` for other protocols, for fragments, and if too little was captured.
    pub fn parse(headers: &Headers, bytes: &[u8], ip_offset: usize, length: u32) -> Option<Self> {
        if headers.fragment || !matches!(headers.proto, Some(TCP | UDP)) {
            return None;
        }
        let (ip, _) = LaxIpSlice::from_slice(bytes.get(ip_offset..)?).ok()?;
        let header = ip.payload().payload;
        let header_offset = header.as_ptr().addr() - bytes.as_ptr().addr();
        let tcp = if headers.proto == Some(TCP) { Some(Tcp::parse(header)?) } else { None };
        let payload_offset = header_offset + tcp.map_or(UDP_HEADER, |tcp| TCP_MIN_HEADER + tcp.options);
        // A frame may be padded past its IP packet, and a damaged IP header may claim more than the frame has.
        let end = (ip_offset + headers.length? as usize).min(length as usize);
        Some(Self {
            source: SocketAddr::new(headers.src?, headers.src_port?),
            destination: SocketAddr::new(headers.dst?, headers.dst_port?),
            ip_offset,
            payload_offset,
            payload: end.checked_sub(payload_offset)?,
            tcp,
        })
    }

    /// Its two ends, in an order that is the same for both directions.
    pub fn ends(&self) -> [SocketAddr; 2] {
        [self.source.min(self.destination), self.source.max(self.destination)]
    }

    pub fn is_tcp_data(&self) -> bool {
        self.tcp.is_some() && self.payload > 0
    }
}

impl Tcp {
    fn parse(header: &[u8]) -> Option<Self> {
        let &[_, _, _, _, s0, s1, s2, s3, a0, a1, a2, a3, data_offset, flags] =
            header.first_chunk::<TCP_FIELDS>()?;
        let length = 4 * usize::from(data_offset >> 4);
        let mut tcp = Self {
            sequence: u32::from_be_bytes([s0, s1, s2, s3]),
            acknowledgement: (flags & ACK != 0).then_some(u32::from_be_bytes([a0, a1, a2, a3])),
            is_syn: flags & SYN != 0,
            closes: flags & (FIN | RST) != 0,
            options: length.checked_sub(TCP_MIN_HEADER)?,
            mss: None,
            timestamps: None,
        };
        let options = header.get(TCP_MIN_HEADER..length.min(header.len())).unwrap_or_default();
        for option in TcpOptionsIterator::from_slice(options).map_while(Result::ok) {
            match option {
                TcpOptionElement::MaximumSegmentSize(mss) if tcp.is_syn => tcp.mss = Some(mss),
                TcpOptionElement::Timestamp(value, echo) => tcp.timestamps = Some(Timestamps { value, echo }),
                _ => {}
            }
        }
        Some(tcp)
    }
}
