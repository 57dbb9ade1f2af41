//! Values as tc reads them (iproute2's `lib/utils.c` and `tc/tc_util.c`).

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use fairlink_text::units::Decimal;

use super::args::Syntax;
use crate::draft::HIGHEST_RATE;
use crate::matching::Span;

/// The handle of a qdisc, whose minor number is 0, or the id of a class.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id {
    pub major: u16,
    pub minor: u16,
}

impl Id {
    pub const ROOT: Self = Self { major: 0xffff, minor: 0xffff };
    pub const INGRESS: Self = Self { major: 0xffff, minor: 0xfff1 };
    /// The egress hook of `clsact`.
    pub const EGRESS: Self = Self { major: 0xffff, minor: 0xfff3 };
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}:{:x}", self.major, self.minor)
    }
}

pub const DECIMAL: Syntax<u32> = Syntax { parse: |text| text.parse().ok(), help: "write a whole number" };
pub const SIGNED: Syntax<i32> = Syntax { parse: signed, help: "write a whole number" };
pub const NUMBER: Syntax<u32> = Syntax { parse: number, help: "write a whole number, like 80 or 0x50" };
pub const HEX: Syntax<u32> = Syntax { parse: hex, help: "write a hexadecimal number, like 10 or 0xff" };
pub const ID: Syntax<Id> =
    Syntax { parse: id, help: "write it like 1:10, with up to four hexadecimal digits on each side" };
pub const SIZE: Syntax<u64> = Syntax { parse: size, help: "write bytes like 1500 or 15k" };
pub const TIME: Syntax<u64> = Syntax { parse: microseconds, help: "write it like 5ms" };
pub const PREFIX: Syntax<Option<Span>> =
    Syntax { parse: prefix, help: "write it like 10.0.1.7, 10.0.1.0/24 or 2001:db8::/48" };
pub const RATE: Syntax<u64> = Syntax {
    parse: rate,
    help: "write it like 10mbit or 512kbit, up to 80tbit; a percentage needs the device's speed, so write it out",
};

pub fn hex(text: &str) -> Option<u32> {
    u32::from_str_radix(text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text), 16).ok()
}

/// Reads a number as C does: a leading 0 makes it octal.
pub fn number(text: &str) -> Option<u32> {
    match text.as_bytes() {
        [b'0', b'x' | b'X', ..] => hex(text),
        [b'0', ..] => u32::from_str_radix(text, 8).ok(),
        _ => text.parse().ok(),
    }
}

pub fn signed(text: &str) -> Option<i32> {
    let (sign, digits) = text.strip_prefix('-').map_or((1, text), |digits| (-1, digits));
    Some(sign * i32::try_from(number(digits)?).ok()?)
}

fn id(text: &str) -> Option<Id> {
    let half = |text: &str| if text.is_empty() { Some(0) } else { u16::try_from(hex(text)?).ok() };
    match (text, text.split_once(':')) {
        ("root", _) => Some(Id::ROOT),
        ("none", _) => Some(Id { major: 0, minor: 0 }),
        (_, Some((major, minor))) => Some(Id { major: half(major)?, minor: half(minor)? }),
        (_, None) => hex(text).map(|whole| Id { major: (whole >> 16) as u16, minor: whole as u16 }),
    }
}

/// A number times the factor of its unit.
fn quantity(text: &str, factor: impl FnOnce(&str) -> Option<u64>) -> Option<u64> {
    // A policy may have these in a number, but tc refuses them.
    if text.contains(['_', ' ']) {
        return None;
    }
    let (number, unit) = Decimal::split(text)?;
    number.times(factor(&unit.to_ascii_lowercase())?)
}

/// Reads a rate as bits a second, rounded down to whole bytes. `mbps` is bytes, and a bare number is bits.
fn rate(text: &str) -> Option<u64> {
    let bits = quantity(text, |unit| {
        let (prefix, bits) = match (unit.strip_suffix("bit"), unit.strip_suffix("bps")) {
            (Some(prefix), _) => (prefix, 1),
            (_, Some(prefix)) => (prefix, 8),
            _ => return unit.is_empty().then_some(1),
        };
        let multiple: u64 = match prefix {
            "" => 1,
            "k" => 1000,
            "m" => 1_000_000,
            "g" => 1_000_000_000,
            "t" => 1_000_000_000_000,
            "ki" => 1 << 10,
            "mi" => 1 << 20,
            "gi" => 1 << 30,
            "ti" => 1 << 40,
            _ => return None,
        };
        Some(bits * multiple)
    });
    bits.map(|bits| bits / 8 * 8).filter(|&bits| bits <= HIGHEST_RATE)
}

/// Reads a size in bytes. All prefixes are powers of 1,024, and a cell size after a slash has no effect.
fn size(text: &str) -> Option<u64> {
    let bytes = quantity(text.split('/').next()?, |unit| {
        Some(match unit {
            "" | "b" => 1,
            "k" | "kb" => 1 << 10,
            "m" | "mb" => 1 << 20,
            "g" | "gb" => 1 << 30,
            "kbit" => 1 << 7,
            "mbit" => 1 << 17,
            "gbit" => 1 << 27,
            _ => return None,
        })
    });
    bytes.filter(|&bytes| bytes <= u32::MAX.into())
}

fn microseconds(text: &str) -> Option<u64> {
    let time = quantity(text, |unit| match unit {
        "s" | "sec" | "secs" => Some(1_000_000),
        "ms" | "msec" | "msecs" => Some(1000),
        "" | "us" | "usec" | "usecs" => Some(1),
        _ => None,
    });
    time.filter(|&time| time <= u32::MAX.into())
}

/// Reads an address prefix. `Some(None)` is any address. `10/8` is 10.0.0.0/8, and the length may be a netmask.
fn prefix(text: &str) -> Option<Option<Span>> {
    if ["any", "all", "default"].contains(&text) {
        return Some(None);
    }
    let ipv4 = |text: &str| {
        let mut octets = [0; 4];
        for (at, octet) in text.split('.').enumerate() {
            *octets.get_mut(at)? = number(octet)?.try_into().ok()?;
        }
        Some(Ipv4Addr::from(octets))
    };
    let netmask = |text| ipv4(text).map(Ipv4Addr::to_bits).filter(|it| it.leading_ones() == it.count_ones());
    let (address, length) = match text.split_once('/') {
        Some((address, length)) => {
            (address, Some(number(length).or_else(|| netmask(length).map(u32::count_ones))?))
        }
        None => (text, None),
    };
    let address =
        if address.contains(':') { IpAddr::V6(address.parse().ok()?) } else { ipv4(address)?.into() };
    Span::prefix(address, length).map(Some)
}
