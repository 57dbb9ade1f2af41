//! From the bits that `u32` tests to the fields that a policy matches.

use super::filter::{Protocol, Selector};
use super::flower::ECN_BITS;
use crate::matching::{Key, Match, Span, ones};
use fairlink_policy::WITH_PORTS;

/// An IPv6 header and two ports.
const BYTES: usize = 44;

/// Each key, and the first bit and the width of its field.
type Layout = [(Key, usize, u32); 6];

#[rustfmt::skip]
const IPV4: Layout = [
    (Key::Dscp, 8, 6), (Key::Proto, 72, 8), (Key::Src, 96, 32), (Key::Dst, 128, 32),
    (Key::SrcPort, 160, 16), (Key::DstPort, 176, 16),
];

#[rustfmt::skip]
const IPV6: Layout = [
    (Key::Dscp, 4, 6), (Key::Proto, 48, 8), (Key::Src, 64, 128), (Key::Dst, 192, 128),
    (Key::SrcPort, 320, 16), (Key::DstPort, 336, 16),
];

/// What each bit of a packet must be, if anything.
struct Pattern([Option<bool>; 8 * BYTES]);

impl Pattern {
    /// Removes a field's bits, and returns their value and mask.
    fn take(&mut self, first: usize, width: u32) -> (u128, u128) {
        let bits = self.0[first..][..width as usize].iter_mut().map(Option::take);
        bits.fold((0, 0), |(value, mask), bit| {
            (value << 1 | u128::from(bit == Some(true)), mask << 1 | u128::from(bit.is_some()))
        })
    }
}

fn at_byte(byte: i64, ipv6: bool) -> String {
    match (byte, ipv6) {
        (..0, _) => "the Ethernet header",
        (1, false) => ECN_BITS,
        (0, false) => "the length of the IP header",
        (2 | 3, false) | (4 | 5, true) => "a packet's length",
        (6 | 7, false) => "fragments",
        (8, false) | (7, true) => "the TTL",
        (1..=3, true) => "the ECN bits or the flow label",
        (33, false) | (53, true) => "TCP's flags",
        _ => return format!("byte {byte} of a packet"),
    }
    .to_owned()
}

/// The packets that the selector takes, if any. The error names what a policy cannot match.
///
/// Offsets into the next header are those that a link has found it for.
pub fn translate(selector: &Selector, protocol: &Protocol) -> Result<Option<Match>, String> {
    let mut entry = protocol.frames()?;
    if selector.bits.iter().all(|bits| bits.mask == 0) && selector.ipv6.is_none() {
        return Ok(Some(entry));
    }
    // A listing does not say for which version a filter was written, but no IPv4 field fills these words.
    let looks_like_ipv6 =
        || selector.bits.iter().any(|it| [8, 24].contains(&it.offset) && it.mask == u32::MAX);
    let ipv6 = match *protocol {
        Protocol::Ip { ipv6 } if selector.ipv6 == Some(!ipv6) => {
            return Err("the fields of one IP version in a packet of the other".to_owned());
        }
        Protocol::Ip { ipv6 } => ipv6,
        Protocol::All => selector.ipv6.unwrap_or_else(looks_like_ipv6),
        _ => return Err("the bytes after a VLAN tag".to_owned()),
    };

    let mut pattern = Pattern([None; 8 * BYTES]);
    for bits in &selector.bits {
        let start = i64::from(bits.offset) + if bits.in_next_header { 20 << u8::from(ipv6) } else { 0 };
        for place in (0..32).filter(|place| bits.mask << place >> 31 == 1) {
            let (at, wanted) = (8 * start + place, bits.value << place >> 31 == 1);
            let bit = usize::try_from(at).ok().and_then(|at| pattern.0.get_mut(at));
            if bit.ok_or_else(|| at_byte(at >> 3, ipv6))?.replace(wanted) == Some(!wanted) {
                return Ok(None);
            }
        }
    }

    let (version, mask) = pattern.take(0, 4);
    if version != mask & if ipv6 { 6 } else { 4 } {
        return Err("the fields of one IP version in a packet of the other".to_owned());
    }
    entry.require_version(ipv6);
    for (key, first, width) in if ipv6 { IPV6 } else { IPV4 } {
        let (value, mask) = pattern.take(first, width);
        if mask & ones(width) != 0 {
            entry.require(key, Span::masked(value, mask, width).ok_or("a mask with over six gaps in it")?);
        }
    }
    if let Some(at) = pattern.0.iter().position(Option::is_some) {
        return Err(at_byte(at as i64 / 8, ipv6));
    }
    let has_ports =
        |span: &Span| WITH_PORTS.iter().any(|&proto| (span.low..=span.high).contains(&u128::from(proto)));
    let portless = entry.values(Key::Proto).is_some_and(|spans| !spans.iter().any(has_ports));
    if portless && entry.values(Key::SrcPort).or(entry.values(Key::DstPort)).is_some() {
        return Err("the header of a protocol without ports, such as ICMP's type".to_owned());
    }
    Ok(Some(entry))
}
