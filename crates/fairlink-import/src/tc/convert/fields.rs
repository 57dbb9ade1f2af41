//! From the bits that `u32` tests to the fields that a policy matches.

use fairlink_policy::WITH_PORTS;

use crate::matching::{Key, Match, Span, ones};
use crate::tc::filter::{ECN_BITS, Protocol, Selector, Unsupported};

/// How many bytes of a packet a filter that is carried over may look at: an IPv6 header, and a TCP header up to its flags.
const BYTES: usize = 54;

const TCP_FLAGS: &str = "TCP's flags";

/// The longest packet that counts as short. Nearly all such packets of TCP are acknowledgements.
const SHORT: u128 = 255;

const MANY_GAPS: &str = "a mask with over six gaps in it";
const MIXED_VERSIONS: &str = "the fields of one IP version in a packet of the other";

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
struct Pattern {
    bits: [Option<bool>; 8 * BYTES],
}

impl Pattern {
    /// Removes a field's bits, and returns their value and mask.
    fn take(&mut self, first: usize, width: u32) -> (u128, u128) {
        let mut value = 0;
        let mut mask = 0;
        for bit in self.bits[first..][..width as usize].iter_mut().map(Option::take) {
            value = value << 1 | u128::from(bit == Some(true));
            mask = mask << 1 | u128::from(bit.is_some());
        }
        (value, mask)
    }
}

/// Names what lies at a byte that a policy cannot match.
fn at_byte(byte: i64, ipv6: bool) -> Unsupported {
    Unsupported::new(match (byte, ipv6) {
        (..0, _) => "the Ethernet header",
        (1, false) => ECN_BITS,
        (0, false) => "the length of the IP header",
        (6 | 7, false) => "fragments",
        (8, false) | (7, true) => "the TTL",
        (1..=3, true) => "the ECN bits or the flow label",
        (33, false) | (53, true) => TCP_FLAGS,
        _ => return Unsupported::new(format!("byte {byte} of a packet")),
    })
}

/// Moves a test of IPv4's total length, or of IPv6's payload length, to the `entry`.
fn take_length(pattern: &mut Pattern, ipv6: bool, entry: &mut Match) -> Result<(), Unsupported> {
    let (first, header) = if ipv6 { (32, 40) } else { (16, 0) };
    let (value, mask) = pattern.take(first, 16);
    if mask != 0 {
        let spans = Span::masked(value, mask, 16).ok_or_else(|| Unsupported::new(MANY_GAPS))?;
        let whole = |length: u128| (length + header).min(ones(16));
        let spans =
            spans.into_iter().map(|span| Span { low: whole(span.low), high: whole(span.high), ..span });
        entry.require(Key::Length, spans.collect());
    }
    Ok(())
}

/// Removes the tests that are written along with others and barely narrow them.
fn take_approximations(
    pattern: &mut Pattern,
    ipv6: bool,
    entry: &Match,
    untested: &mut Vec<&'static str>,
) -> Result<(), Unsupported> {
    // A filter asks for a header with no options only so that its fixed offsets are right.
    if !ipv6 && ![(0, 0), (5, 0xf)].contains(&pattern.take(4, 4)) {
        return Err(at_byte(0, ipv6));
    }
    // A test of the whole TOS byte is meant for the DSCP.
    match pattern.take(if ipv6 { 10 } else { 14 }, 2) {
        (_, 0) => {}
        (0, _) if entry.values(Key::Dscp).is_some() => untested.push(ECN_BITS),
        _ => return Err(Unsupported::new(ECN_BITS)),
    }
    const ACK: u128 = 0x10;
    let is_short = entry.values(Key::Length).is_some_and(|spans| spans.iter().all(|span| span.high <= SHORT));
    match pattern.take(8 * if ipv6 { 53 } else { 33 }, 8) {
        (_, 0) => {}
        (ACK, _) if is_short => untested.push(TCP_FLAGS),
        _ => return Err(Unsupported::new(TCP_FLAGS)),
    }
    Ok(())
}

/// The rule for the packets that the selector matches. `None` if its tests contradict each other.
///
/// What the rule goes without, and is none the less near enough, is added to `untested`.
pub fn translate(
    selector: &Selector,
    protocol: &Protocol,
    untested: &mut Vec<&'static str>,
) -> Result<Option<Match>, Unsupported> {
    let marked =
        selector.marks.iter().try_fold(protocol.to_match()?, |entry, &mark| entry.and(&Match::marked(mark)));
    let Some(mut entry) = marked else { return Ok(None) };
    if selector.keys.iter().all(|key| key.mask == 0) && selector.ipv6.is_none() {
        return Ok(Some(entry));
    }
    // A listing does not say for which version a filter was written, but no IPv4 field fills these words.
    let looks_like_ipv6 =
        || selector.keys.iter().any(|it| [8, 24].contains(&it.offset) && it.mask == u32::MAX);
    let ipv6 = match *protocol {
        Protocol::Ip { ipv6 } if selector.ipv6 == Some(!ipv6) => {
            return Err(Unsupported::new(MIXED_VERSIONS));
        }
        Protocol::Ip { ipv6 } => ipv6,
        Protocol::All => selector.ipv6.unwrap_or_else(looks_like_ipv6),
        _ => return Err(Unsupported::new("the bytes after a VLAN tag")),
    };

    let mut pattern = Pattern { bits: [None; 8 * BYTES] };
    let ip_header_length = if ipv6 { 40 } else { 20 };
    for key in &selector.keys {
        let start = i64::from(key.offset) + if key.in_next_header { ip_header_length } else { 0 };
        for index in 0..32 {
            let bit = 1 << (31 - index);
            if key.mask & bit == 0 {
                continue;
            }
            let position = 8 * start + index;
            let wanted = key.value & bit != 0;
            let Some(slot) =
                usize::try_from(position).ok().and_then(|position| pattern.bits.get_mut(position))
            else {
                return Err(at_byte(position.div_euclid(8), ipv6));
            };
            if slot.replace(wanted) == Some(!wanted) {
                return Ok(None);
            }
        }
    }

    let (version, mask) = pattern.take(0, 4);
    if version != mask & if ipv6 { 6 } else { 4 } {
        return Err(Unsupported::new(MIXED_VERSIONS));
    }
    entry.require_version(ipv6);
    for (key, first, width) in if ipv6 { IPV6 } else { IPV4 } {
        let (value, mask) = pattern.take(first, width);
        if mask & ones(width) != 0 {
            entry.require(key, Span::masked(value, mask, width).ok_or_else(|| Unsupported::new(MANY_GAPS))?);
        }
    }
    take_length(&mut pattern, ipv6, &mut entry)?;
    take_approximations(&mut pattern, ipv6, &entry, untested)?;
    if let Some(at) = pattern.bits.iter().position(Option::is_some) {
        return Err(at_byte(at as i64 / 8, ipv6));
    }
    let has_ports =
        |span: &Span| WITH_PORTS.iter().any(|&proto| (span.low..=span.high).contains(&u128::from(proto)));
    let portless = entry.values(Key::Proto).is_some_and(|spans| !spans.iter().any(has_ports));
    if portless && entry.values(Key::SrcPort).or(entry.values(Key::DstPort)).is_some() {
        return Err(Unsupported::new("the header of a protocol without ports, such as ICMP's type"));
    }
    Ok(Some(entry))
}
