//! A frame on its way through the engine, the virtio header before it, and the small edits that it may need.

use fairlink_policy::{Headers, LinkType};

use super::checksum::{set_ipv4_word, set_word, sum, word, words};

/// The length of `struct virtio_net_hdr`, whose fields are in the machine's own byte order.
pub const VIRTIO_HEADER: usize = 10;

// Offsets in the virtio header. All but the first two are of 16-bit fields.
pub(super) const VIRTIO_FLAGS: usize = 0;
pub(super) const VIRTIO_GSO_TYPE: usize = 1;
const VIRTIO_HEADERS_LENGTH: usize = 2;
pub(super) const VIRTIO_GSO_SIZE: usize = 4;
pub(super) const VIRTIO_CHECKSUM_START: usize = 6;
const VIRTIO_CHECKSUM_OFFSET: usize = 8;

pub(super) const NEEDS_CHECKSUM: u8 = 1;
pub(super) const GSO_NONE: u8 = 0;

pub(crate) const ETHERNET_HEADER: usize = 14;
pub(super) const IPV4_MIN_HEADER: usize = 20;
pub(super) const IPV6_HEADER: usize = 40;

/// What the kernel knows of a packet beside its bytes, and gets back with it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Metadata {
    /// The firewall mark.
    pub mark: u32,
    /// The priority, by which qdiscs and VLANs choose a class.
    pub priority: u32,
    /// Whether the kernel took an incoming frame to be addressed to another host.
    pub is_for_other_host: bool,
}

/// All that the engine is told of a frame beside its bytes. It comes from [`parse`](super::Engine::parse), and
/// the caller adds what it knows.
#[derive(Clone, Copy)]
pub struct Arrival {
    /// What the rules match on.
    pub headers: Headers,
    /// What the frame is to leave with.
    pub metadata: Metadata,
    /// Whether it is known that a socket of this machine sent it.
    pub is_local: bool,
}

/// A frame that is to be sent.
pub struct Frame {
    /// The frame, behind its [virtio header](VIRTIO_HEADER).
    pub bytes: Vec<u8>,
    /// What it arrived with.
    pub metadata: Metadata,
    /// All frames of one flow have the same hash.
    pub flow_hash: u32,
}

pub(super) fn virtio_field(virtio: &[u8], at: usize) -> usize {
    u16::from_ne_bytes([virtio[at], virtio[at + 1]]).into()
}

/// Corrects a virtio header for bytes that were added to the start of its frame, or taken from there.
#[inline]
pub(crate) fn shift_virtio_offsets(virtio: &mut [u8], by: i16) {
    let mut shift = |at: usize| {
        let offset = virtio_field(virtio, at) as u16;
        if offset != 0 {
            virtio[at..at + 2].copy_from_slice(&offset.saturating_add_signed(by).to_ne_bytes());
        }
    };
    shift(VIRTIO_HEADERS_LENGTH);
    shift(VIRTIO_CHECKSUM_START);
}

/// Finishes a partial checksum that is not that of the outermost transport header, as in a tunnel's packet.
/// The kernel will no longer know that the packet is encapsulated, and some cards would finish the wrong one.
#[inline]
pub(super) fn finish_inner_checksum(link_type: LinkType, bytes: &mut [u8]) -> Option<()> {
    let (virtio, frame) = bytes.split_first_chunk_mut::<VIRTIO_HEADER>()?;
    if virtio[VIRTIO_FLAGS] & NEEDS_CHECKSUM == 0 || virtio[VIRTIO_GSO_TYPE] != GSO_NONE {
        return None;
    }
    let ip = link_type.ip_offset(frame)?;
    let first_byte = *frame.get(ip)?;
    let ip_header = if first_byte >> 4 == 4 { 4 * usize::from(first_byte & 15) } else { IPV6_HEADER };
    let start = virtio_field(virtio, VIRTIO_CHECKSUM_START);
    let field = start + virtio_field(virtio, VIRTIO_CHECKSUM_OFFSET);
    if start <= ip + ip_header || field + 2 > frame.len() {
        return None;
    }
    // In UDP, 0 says that there is no checksum, and 0xffff is the same number.
    let checksum = match !sum(words(&frame[start..])) {
        0 => 0xffff,
        checksum => checksum,
    };
    set_word(frame, field, checksum);
    *virtio = [0; VIRTIO_HEADER];
    Some(())
}

/// Sets Congestion Experienced in an IP packet.
pub(super) fn mark_congestion(link_type: LinkType, frame: &mut [u8]) {
    let Some(ip) = link_type.ip_offset(frame) else { return };
    let packet = &mut frame[ip..];
    match packet.first().map(|first| first >> 4) {
        Some(4) if packet.len() >= IPV4_MIN_HEADER => set_ipv4_word(packet, 0, word(packet, 0) | 3),
        Some(6) if packet.len() >= IPV6_HEADER => packet[1] |= 0x30,
        _ => {}
    }
}
