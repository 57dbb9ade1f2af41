//! The options of a `flower` filter, and of `matchall`, which has none of its own.

use fairlink_text::{Problem, quoted};

use super::args::{Args, Syntax};
use super::filter::{ECN_BITS, Filter, Protocol, Test, Unsupported};
use super::values::{DECIMAL, PREFIX, hex};
use crate::matching::{Key, Match, Span};

/// An IP protocol. A number is hexadecimal, both when tc reads it and when it prints it.
const IP_PROTOCOL: Syntax<u8> = Syntax {
    parse: |text| {
        let names = [
            ("tcp", 6),
            ("udp", 17),
            ("sctp", 132),
            ("icmp", 1),
            ("icmpv6", 58),
            ("esp", 50),
            ("ah", 51),
            ("l2tp", 115),
        ];
        names
            .iter()
            .find(|(name, _)| *name == text)
            .map(|&(_, number)| number)
            .or_else(|| hex(text)?.try_into().ok())
    },
    help: "write tcp, udp, sctp, icmp, icmpv6 or a hexadecimal number",
};

/// A port, a range, or a port and a mask. The value is `None` for a mask with too many gaps.
const PORTS: Syntax<Option<Vec<Span>>> = Syntax {
    parse: |text| {
        if let Some((port, mask)) = text.split_once('/') {
            return Some(Span::masked(
                port.parse::<u16>().ok()?.into(),
                u16::try_from(hex(mask)?).ok()?.into(),
                16,
            ));
        }
        let (low, high) = text.split_once('-').unwrap_or((text, text));
        let low = low.parse().ok()?;
        let high = high.parse().ok()?;
        (low <= high).then(|| Some(vec![Span::numbers(low, high)]))
    },
    help: "write it like 443 or 8000-8099",
};

/// The TOS byte and its mask. The first is decimal if it can be, and the second is hexadecimal.
const TOS: Syntax<(u8, u8)> = Syntax {
    parse: |text| {
        let (value, mask) = text.split_once('/').unwrap_or((text, "ff"));
        Some((value.parse().ok().or_else(|| hex(value))?.try_into().ok()?, hex(mask)?.try_into().ok()?))
    },
    help: "write it like 0xb8/0xfc",
};

/// Parses the options into the `filter`.
pub fn parse(filter: &mut Filter, mut args: Args<'_>) -> Result<(), Problem> {
    let mut entry = Match::default();
    // The first test that a policy cannot express.
    let mut unsupported = None;
    while let Some(word) = args.next() {
        let (key, spans) = match word {
            "src_ip" | "dst_ip" => match args.read(word, PREFIX)? {
                Some(span) => (if word == "src_ip" { Key::Src } else { Key::Dst }, Some(vec![span])),
                None => continue,
            },
            "src_port" => (Key::SrcPort, args.read(word, PORTS)?),
            "dst_port" => (Key::DstPort, args.read(word, PORTS)?),
            "ip_proto" => (Key::Proto, Span::masked(args.read(word, IP_PROTOCOL)?.into(), 0xff, 8)),
            "vlan_id" => match args.read(word, DECIMAL)? {
                id @ ..4096 => (Key::Vlan, Span::masked(id.into(), 0xfff, 12)),
                id => return Err(Problem::new(format!("there is no VLAN {id}"), "give from 0 to 4095")),
            },
            "ip_tos" => {
                let (value, mask) = args.read(word, TOS)?;
                if value & mask & 3 != 0 || (1..=3).contains(&mask) {
                    unsupported.get_or_insert_with(|| Unsupported::new(ECN_BITS));
                } else if mask & 3 != 0 {
                    filter.untested = Some(ECN_BITS);
                }
                (Key::Dscp, Span::masked((value >> 2).into(), (mask >> 2).into(), 6))
            }
            "eth_type" | "vlan_ethtype" => {
                match Protocol::named(args.text(word)?) {
                    Protocol::Ip { ipv6 } => entry.require_version(ipv6),
                    _ => {
                        unsupported.get_or_insert_with(|| Unsupported::new(format!("this `{word}`")));
                    }
                }
                continue;
            }
            _ if filter.common_option(word, &mut args)? => continue,
            _ => {
                unsupported.get_or_insert_with(|| Unsupported::new(quoted(word)));
                continue;
            }
        };
        match spans {
            Some(spans) => entry.require(key, spans),
            None => {
                unsupported.get_or_insert_with(|| Unsupported::new(quoted(word)));
            }
        }
    }
    filter.test = unsupported.map_or(Test::Fields(entry), Test::Unsupported);
    Ok(())
}
