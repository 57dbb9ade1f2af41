//! A frame behind its virtio header: cutting a TCP super-packet into pieces, and marking congestion.

use fairlink_policy::{LinkType, Overhead};

/// The length of `struct virtio_net_hdr`, whose fields are in the machine's own byte order.
pub const VIRTIO_HEADER: usize = 10;

const NEEDS_CHECKSUM: u8 = 1;
const GSO_TCP_V4: u8 = 1;
const GSO_TCP_V6: u8 = 4;

const TCP: u8 = 6;
const FIN_AND_PSH: u8 = 0x09;
const CWR: u8 = 0x80;

fn word(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

fn set_word(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

/// The one's complement sum.
fn sum(words: impl IntoIterator<Item = u16>) -> u16 {
    let total: u32 = words.into_iter().map(u32::from).sum();
    let folded = (total & 0xffff) + (total >> 16);
    (folded + (folded >> 16)) as u16
}

fn words(bytes: &[u8]) -> impl Iterator<Item = u16> {
    bytes.chunks_exact(2).map(|pair| word(pair, 0))
}

/// Changes a word of an IPv4 header, and its checksum with it (RFC 1624).
fn set_ipv4_word(header: &mut [u8], at: usize, value: u16) {
    set_word(header, 10, !sum([!word(header, 10), !word(header, at), value]));
    set_word(header, at, value);
}

/// Sets Congestion Experienced in an IP packet.
pub(super) fn mark_congestion(link_type: LinkType, frame: &mut [u8]) {
    let Some(packet) = link_type.ip_offset(frame).map(|ip| &mut frame[ip..]) else { return };
    match packet.first().map(|first| first >> 4) {
        Some(4) if packet.len() >= 20 => set_ipv4_word(packet, 0, word(packet, 0) | 3),
        Some(6) if packet.len() >= 40 => packet[1] |= 0x30,
        _ => {}
    }
}

/// Many TCP segments under one set of headers. Offsets are from the start of the frame.
pub(super) struct GsoPacket<'a> {
    kind: u8,
    frame: &'a [u8],
    ip: usize,
    tcp: usize,
    payload: usize,
    segment: usize,
    /// The sum of TCP's pseudo-header, without the length.
    addresses: u16,
    in_pppoe: bool,
    /// The kernel can send it as it is.
    complete: bool,
}

impl<'a> GsoPacket<'a> {
    /// `None` for a single packet, and for one whose headers make no sense.
    pub fn parse(link_type: LinkType, bytes: &'a [u8]) -> Option<Self> {
        let (virtio, frame) = bytes.split_first_chunk::<VIRTIO_HEADER>()?;
        let field = |at: usize| usize::from(u16::from_ne_bytes([virtio[at], virtio[at + 1]]));
        let (kind, segment) =
            (Some(virtio[1]).filter(|&kind| kind == GSO_TCP_V4 || kind == GSO_TCP_V6)?, field(4));
        let ip = link_type.ip_offset(frame)?;
        let header = frame.get(ip..ip + 40)?;
        let (plain_tcp, protocol, addresses) = match (kind, header[0] >> 4) {
            (GSO_TCP_V4, 4) => (ip + 4 * usize::from(header[0] & 15).max(5), header[9], &header[12..20]),
            (GSO_TCP_V6, 6) => (ip + 40, header[6], &header[8..40]),
            _ => return None,
        };
        // A device that merges segments itself leaves no partial checksum.
        let partial = virtio[0] & NEEDS_CHECKSUM != 0;
        let tcp = if partial { field(6) } else { plain_tcp };
        let is_tcp = if tcp == plain_tcp { protocol == TCP } else { kind == GSO_TCP_V6 && tcp > plain_tcp };
        let payload = tcp + 4 * usize::from(frame.get(tcp + 12)? >> 4);
        let length = u16::try_from(frame.len() - tcp).ok()?;
        if !is_tcp || segment == 0 || payload < tcp + 20 || payload >= frame.len() {
            return None;
        }
        let addresses = match tcp == plain_tcp {
            true => sum(words(addresses).chain([TCP.into()])),
            // An extension header may have changed the destination.
            false => sum([word(frame, tcp + 16), !length]),
        };
        let in_pppoe =
            link_type == LinkType::Ethernet && ip >= 22 && matches!(word(frame, ip - 2), 0x0021 | 0x0057);
        Some(Self {
            kind,
            frame,
            ip,
            tcp,
            payload,
            segment,
            addresses,
            in_pppoe,
            complete: partial && !in_pppoe,
        })
    }

    pub fn segments(&self) -> usize {
        (self.frame.len() - self.payload).div_ceil(self.segment)
    }

    /// How many segments a piece of up to this size has. The kernel cannot always cut up PPPoE.
    pub fn segments_in(&self, size: u64) -> usize {
        if self.in_pppoe { 1 } else { (size as usize / (self.payload + self.segment)).max(1) }
    }

    /// Whether it may go on as it is, if a piece can have so many segments.
    pub fn fits(&self, segments: usize) -> bool {
        self.complete && self.segments() <= segments
    }

    /// What these segments take on the link.
    pub fn charge(&self, first: usize, count: usize, overhead: Overhead) -> u32 {
        let length = self.data(first, count).len();
        let frame = |data: usize| u64::from(overhead.charge((self.payload + data) as u32));
        let (full, rest) = ((length / self.segment) as u64, length % self.segment);
        (full * frame(self.segment) + if rest > 0 { frame(rest) } else { 0 }).try_into().unwrap_or(u32::MAX)
    }

    fn data(&self, first: usize, count: usize) -> &[u8] {
        let rest = &self.frame[self.payload + first * self.segment..];
        &rest[..rest.len().min(count * self.segment)]
    }

    /// A virtio header and a frame with `count` of its segments.
    pub fn chunk(&self, first: usize, count: usize) -> Vec<u8> {
        let data = self.data(first, count);
        let (kind, segment) = if data.len() > self.segment { (self.kind, self.segment) } else { (0, 0) };
        let fields = [self.payload, segment, self.tcp, 16].map(|field| (field as u16).to_ne_bytes());
        let mut bytes =
            [&[NEEDS_CHECKSUM, kind][..], fields.as_flattened(), &self.frame[..self.payload], data].concat();

        let frame = &mut bytes[VIRTIO_HEADER..];
        let length = (frame.len() - self.ip) as u16;
        if self.in_pppoe {
            set_word(frame, self.ip - 4, length.wrapping_add(2));
        }
        let packet = &mut frame[self.ip..];
        if self.kind == GSO_TCP_V4 {
            set_ipv4_word(packet, 2, length);
            set_ipv4_word(packet, 4, word(packet, 4).wrapping_add(first as u16));
        } else {
            set_word(packet, 4, length.wrapping_sub(40));
        }

        let tcp = &mut frame[self.tcp..];
        let sequence = u32::from(word(tcp, 4)) << 16 | u32::from(word(tcp, 6));
        tcp[4..8].copy_from_slice(&sequence.wrapping_add((first * self.segment) as u32).to_be_bytes());
        tcp[13] &= !(if first > 0 { CWR } else { 0 }
            | if first + count < self.segments() { FIN_AND_PSH } else { 0 });
        set_word(tcp, 16, sum([self.addresses, tcp.len() as u16]));
        bytes
    }
}
