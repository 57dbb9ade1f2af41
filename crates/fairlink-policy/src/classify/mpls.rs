//! What lies behind a stack of MPLS labels.
//!
//! Only the routers that agreed on a label know what it carries, so this is told from the bytes, as in RFC 4928.
//! The first four bits are not enough: an Ethernet pseudowire with no control word may begin with any address.

use super::layers::{IPV4, IPV6, LONGEST_802_3, Layer, Step, typed, word};

/// The label that marks an operator's own messages (RFC 5586).
const ASSOCIATED_CHANNEL: u32 = 13;

const CONTROL_WORD: usize = 4;

/// A packet of up to this length may be followed by Ethernet's padding.
const PADDED: usize = 64;
const FRAME_CHECKSUM: usize = 4;

/// Steps over all labels. The last `missing` bytes of the frame were not captured.
pub(super) fn skip_labels(mut rest: &[u8], missing: u32) -> Step<'_> {
    let bottom_label = loop {
        let (entry, after) = rest.split_first_chunk()?;
        rest = after;
        if entry[2] & 1 == 1 {
            break u32::from_be_bytes(*entry) >> 12;
        }
    };
    let nibble = rest.first()? >> 4;
    if bottom_label == ASSOCIATED_CHANNEL {
        Some((Layer::NotIp, rest))
    } else if is_whole_ip_packet(rest, missing) {
        Some((Layer::Ip, rest))
    } else if nibble == 0 && rest.get(CONTROL_WORD..).is_some_and(is_ethernet) {
        Some((Layer::Ethernet, &rest[CONTROL_WORD..]))
    } else if is_ethernet(rest) {
        Some((Layer::Ethernet, rest))
    } else {
        match nibble {
            4 | 6 => Some((Layer::Ip, rest)),
            // A pseudowire's own channel (RFC 4385).
            1 if word(rest, 0) == Some(0x1000) => Some((Layer::NotIp, rest)),
            _ => None,
        }
    }
}

/// Whether the bytes begin with an IP header whose length is that of the rest of the frame.
fn is_whole_ip_packet(bytes: &[u8], missing: u32) -> bool {
    let stated = match bytes.first() {
        Some(0x45..=0x4f) => word(bytes, 2).map(usize::from),
        Some(0x60..=0x6f) => word(bytes, 4).map(|payload| usize::from(payload) + 40),
        _ => None,
    };
    let actual = bytes.len().saturating_add(missing as usize);
    stated.is_some_and(|stated| {
        actual == stated || actual == stated + FRAME_CHECKSUM || (stated..=PADDED).contains(&actual)
    })
}

/// Whether the bytes have a known EtherType in its place, and what follows fits that.
fn is_ethernet(bytes: &[u8]) -> bool {
    let (Some(ether_type), Some(rest)) = (word(bytes, 12), bytes.get(14..)) else { return false };
    match ether_type {
        IPV4 => matches!(rest, [0x45..=0x4f, ..]),
        IPV6 => matches!(rest, [0x60..=0x6f, ..]),
        // SNAP, the spanning tree and IS-IS.
        0..=LONGEST_802_3 => matches!(rest, [0xaa, 0xaa, 3, ..] | [0x42, 0x42, 3, ..] | [0xfe, 0xfe, 3, ..]),
        _ => typed(ether_type, rest).is_some(),
    }
}
