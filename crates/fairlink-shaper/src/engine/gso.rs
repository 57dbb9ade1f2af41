//! Splitting a TCP GSO packet into chunks.
//!
//! With GSO or GRO, the kernel hands over up to 64 kB of TCP *segments* under one set of headers (with BIG TCP,
//! up to 512 kB), and a virtio header before the frame gives their size. Sent whole, such a packet would hold a
//! slow link for a long time. So the engine splits it into *chunks*: smaller GSO packets, or single segments. A
//! chunk's TCP checksum is left partial (the sum of the pseudo-header only), for the kernel or the card to finish.

use fairlink_policy::{LinkType, Overhead, Segments};

use super::checksum::{set_ipv4_word, set_word, sum, word, words};
use super::frame::{
    GSO_NONE, IPV4_MIN_HEADER, IPV6_HEADER, NEEDS_CHECKSUM, VIRTIO_CHECKSUM_START, VIRTIO_FLAGS,
    VIRTIO_GSO_SIZE, VIRTIO_GSO_TYPE, VIRTIO_HEADER, shift_virtio_offsets, virtio_field,
};

const GSO_TCP_V4: u8 = 1;
const GSO_TCP_V6: u8 = 4;
/// A flag in the GSO type: the first segment has CWR.
const GSO_ECN: u8 = 0x80;

/// The longest frame that the kernel takes back in one piece.
const LARGEST_CHUNK: usize = u16::MAX as usize;

// Offsets in the IP and TCP headers.
const IPV4_TOTAL_LENGTH: usize = 2;
const IPV4_ID: usize = 4;
const IPV6_PAYLOAD_LENGTH: usize = 4;
const IPV6_NEXT_HEADER: usize = 6;
const TCP_SEQUENCE: usize = 4;
const TCP_DATA_OFFSET: usize = 12;
const TCP_FLAGS: usize = 13;
const TCP_CHECKSUM: usize = 16;

const TCP_MIN_HEADER: usize = 20;

/// The length of an Ethernet header, a PPPoE header and PPP's protocol number.
const PPPOE_HEADERS: usize = 22;
const PPP_IPV4: u16 = 0x0021;
const PPP_IPV6: u16 = 0x0057;

const TCP: u8 = 6;
const FIN_AND_PSH: u8 = 0x09;
const CWR: u8 = 0x80;

/// Removes the hop-by-hop header in which BIG TCP over IPv6 gives its length. No chunk may have it.
#[inline]
pub(super) fn remove_jumbo_header(link_type: LinkType, bytes: &mut Vec<u8>) {
    const HOP_BY_HOP: u8 = 0;
    /// TCP follows, and the only option is the four bytes of Jumbo Payload (RFC 2675).
    const JUMBO_START: [u8; 4] = [TCP, 0, 0xc2, 4];
    const JUMBO_HEADER: usize = 8;
    if bytes.len() <= LARGEST_CHUNK || bytes[VIRTIO_GSO_TYPE] & !GSO_ECN != GSO_TCP_V6 {
        return;
    }
    let Some(ip_offset) = link_type.ip_offset(&bytes[VIRTIO_HEADER..]) else { return };
    let ip = VIRTIO_HEADER + ip_offset;
    let jumbo = ip + IPV6_HEADER;
    let is_jumbo =
        bytes.get(jumbo..jumbo + JUMBO_HEADER).is_some_and(|header| header.starts_with(&JUMBO_START));
    if is_jumbo && bytes[ip + IPV6_NEXT_HEADER] == HOP_BY_HOP {
        bytes[ip + IPV6_NEXT_HEADER] = TCP;
        bytes.drain(jumbo..jumbo + JUMBO_HEADER);
        shift_virtio_offsets(bytes, -(JUMBO_HEADER as i16));
    }
}

/// A GSO packet: many TCP segments under one set of headers. Offsets are from the start of the frame.
pub(super) struct GsoPacket<'a> {
    gso_type: u8,
    frame: &'a [u8],
    ip_offset: usize,
    tcp_offset: usize,
    segments: Segments,
    /// The sum of TCP's pseudo-header, without the length.
    pseudo_header_sum: u16,
    in_pppoe: bool,
    /// Whether more than VLAN tags lie between Ethernet and IP.
    is_wrapped: bool,
    /// Whether the kernel could send the packet unchanged.
    is_sendable: bool,
}

impl<'a> GsoPacket<'a> {
    /// Parses a virtio header and its frame. Returns `None` unless they are a well-formed TCP GSO packet.
    pub fn parse(link_type: LinkType, bytes: &'a [u8]) -> Option<Self> {
        let (virtio, frame) = bytes.split_first_chunk::<VIRTIO_HEADER>()?;
        let gso_type = virtio[VIRTIO_GSO_TYPE] & !GSO_ECN;
        if gso_type != GSO_TCP_V4 && gso_type != GSO_TCP_V6 {
            return None;
        }
        let segment_size = virtio_field(virtio, VIRTIO_GSO_SIZE);
        let ip_offset = link_type.ip_offset(frame)?;
        let ip = IpHeader::parse(gso_type, frame.get(ip_offset..)?)?;

        // A card that merges segments itself (LRO) leaves no partial checksum, and so no offset of TCP.
        let has_partial_checksum = virtio[VIRTIO_FLAGS] & NEEDS_CHECKSUM != 0;
        let ip_end = ip_offset + ip.length;
        let tcp_offset =
            if has_partial_checksum { virtio_field(virtio, VIRTIO_CHECKSUM_START) } else { ip_end };
        let follows_ip = tcp_offset == ip_end;
        let follows_extensions = gso_type == GSO_TCP_V6 && tcp_offset > ip_end;
        let is_tcp = (follows_ip && ip.protocol == TCP) || follows_extensions;

        let tcp_header_length = 4 * usize::from(frame.get(tcp_offset + TCP_DATA_OFFSET)? >> 4);
        let payload_offset = tcp_offset + tcp_header_length;
        let tcp_length = frame.len() - tcp_offset;
        if !is_tcp || segment_size == 0 || tcp_header_length < TCP_MIN_HEADER || payload_offset >= frame.len()
        {
            return None;
        }

        let pseudo_header_sum = if follows_ip {
            sum(words(ip.addresses).chain([TCP.into()]))
        } else {
            // A routing header may hold the true destination, so take the sender's sum and subtract the length.
            sum([word(frame, tcp_offset + TCP_CHECKSUM), !(tcp_length as u16), !((tcp_length >> 16) as u16)])
        };
        let in_pppoe = link_type == LinkType::Ethernet
            && ip_offset >= PPPOE_HEADERS
            && matches!(word(frame, ip_offset - 2), PPP_IPV4 | PPP_IPV6);
        let is_wrapped = link_type == LinkType::Ethernet
            && LinkType::ether_type(frame).is_some_and(|(_, rest)| rest.len() > frame.len() - ip_offset);
        Some(Self {
            gso_type,
            frame,
            ip_offset,
            tcp_offset,
            segments: Segments {
                headers: payload_offset,
                payload: frame.len() - payload_offset,
                segment_size,
            },
            pseudo_header_sum,
            in_pppoe,
            is_wrapped,
            is_sendable: has_partial_checksum && !is_wrapped && frame.len() <= LARGEST_CHUNK,
        })
    }

    /// How many segments the packet has.
    pub fn segments(&self) -> usize {
        self.segments.count()
    }

    /// The IP length of its first segment.
    pub fn segment_ip_length(&self) -> u32 {
        self.segments.ip_length(self.ip_offset)
    }

    /// How many segments go into a chunk of up to `size` bytes on the wire. It is at least one, and exactly one
    /// in PPPoE, MPLS and the like, which the kernel cannot always segment.
    pub fn segments_in(&self, size: u64) -> usize {
        if self.is_wrapped {
            return 1;
        }
        let Segments { headers, segment_size, .. } = self.segments;
        let most = LARGEST_CHUNK.saturating_sub(headers) / segment_size;
        (size as usize / (headers + segment_size)).min(most).max(1)
    }

    /// Whether the packet can be sent unchanged, if a chunk may have this many segments.
    pub fn fits(&self, segments: usize) -> bool {
        self.is_sendable && self.segments() <= segments
    }

    /// The bytes that `count` segments from the `first` take on the link, each with its headers and overhead.
    pub fn charge(&self, first: usize, count: usize, overhead: Overhead) -> u32 {
        self.segments.charge(first, count, overhead)
    }

    /// Builds a chunk: a virtio header and a frame with `count` segments from the `first`.
    pub fn chunk(&self, first: usize, count: usize) -> Vec<u8> {
        let (headers, whole_payload) = self.frame.split_at(self.segments.headers);
        let payload = &whole_payload[self.segments.payload_of(first, count)];
        let segment_size = self.segments.segment_size;
        let is_gso = payload.len() > segment_size;
        let has_cwr = first == 0 && self.frame[self.tcp_offset + TCP_FLAGS] & CWR != 0;
        let ecn = if has_cwr { GSO_ECN } else { 0 };
        let gso_type = if is_gso { self.gso_type | ecn } else { GSO_NONE };
        let gso_size = if is_gso { segment_size } else { 0 };
        // The virtio header's `hdr_len`, `gso_size`, `csum_start` and `csum_offset`.
        let fields = [headers.len(), gso_size, self.tcp_offset, TCP_CHECKSUM]
            .map(|field| (field as u16).to_ne_bytes());
        let mut bytes = [&[NEEDS_CHECKSUM, gso_type][..], fields.as_flattened(), headers, payload].concat();

        let frame = &mut bytes[VIRTIO_HEADER..];
        let ip_length = (frame.len() - self.ip_offset) as u16;
        if self.in_pppoe {
            // PPPoE's length comes before PPP's two-byte protocol number, and includes it.
            set_word(frame, self.ip_offset - 4, ip_length.wrapping_add(2));
        }
        let packet = &mut frame[self.ip_offset..];
        if self.gso_type == GSO_TCP_V4 {
            set_ipv4_word(packet, IPV4_TOTAL_LENGTH, ip_length);
            set_ipv4_word(packet, IPV4_ID, word(packet, IPV4_ID).wrapping_add(first as u16));
        } else {
            set_word(packet, IPV6_PAYLOAD_LENGTH, ip_length.wrapping_sub(IPV6_HEADER as u16));
        }

        let tcp = &mut frame[self.tcp_offset..];
        let sequence = u32::from(word(tcp, TCP_SEQUENCE)) << 16 | u32::from(word(tcp, TCP_SEQUENCE + 2));
        let sequence = sequence.wrapping_add((first * segment_size) as u32);
        tcp[TCP_SEQUENCE..TCP_SEQUENCE + 4].copy_from_slice(&sequence.to_be_bytes());
        // As in the kernel's segmentation, only the first segment keeps CWR, and only the last FIN and PSH.
        if first > 0 {
            tcp[TCP_FLAGS] &= !CWR;
        }
        if first + count < self.segments() {
            tcp[TCP_FLAGS] &= !FIN_AND_PSH;
        }
        set_word(tcp, TCP_CHECKSUM, sum([self.pseudo_header_sum, tcp.len() as u16]));
        bytes
    }
}

/// The parts of an IPv4 or IPv6 header that splitting needs.
struct IpHeader<'a> {
    /// The length with IPv4's options, but without IPv6's extension headers.
    length: usize,
    protocol: u8,
    /// The source address and then the destination.
    addresses: &'a [u8],
}

impl<'a> IpHeader<'a> {
    /// Reads the header at the start of `packet`, if it has the IP version that the GSO type calls for.
    fn parse(gso_type: u8, packet: &'a [u8]) -> Option<Self> {
        // An IPv4 header and a TCP header together are at least as long as this too.
        let header = packet.first_chunk::<IPV6_HEADER>()?;
        match header[0] >> 4 {
            4 if gso_type == GSO_TCP_V4 => {
                let length = (4 * usize::from(header[0] & 15)).max(IPV4_MIN_HEADER);
                Some(Self { length, protocol: header[9], addresses: &header[12..20] })
            }
            6 if gso_type == GSO_TCP_V6 => {
                Some(Self { length: IPV6_HEADER, protocol: header[6], addresses: &header[8..40] })
            }
            _ => None,
        }
    }
}
