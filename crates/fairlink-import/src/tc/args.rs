//! The words of a command, and values as tc reads them (iproute2's `lib/utils.c` and `tc/tc_util.c`).

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use crate::draft::HIGHEST_RATE;
use crate::matching::Span;
use fairlink_text::units::Decimal;
use fairlink_text::{Problem, quoted};

/// The handle of a qdisc, whose minor number is 0, or the id of a class.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id {
    pub major: u16,
    pub minor: u16,
}

impl Id {
    pub const ROOT: Self = Self { major: 0xffff, minor: 0xffff };
    pub const INGRESS: Self = Self { major: 0xffff, minor: 0xfff1 };
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}:{:x}", self.major, self.minor)
    }
}

/// The first keyword that `word` is or begins. One written with `=` in front cannot be shortened.
pub fn keyword(word: &str, keywords: &[&'static str]) -> Option<&'static str> {
    keywords.iter().find_map(|keyword| match keyword.strip_prefix('=') {
        Some(whole) => (whole == word).then_some(whole),
        None => (!word.is_empty() && keyword.starts_with(word)).then_some(keyword),
    })
}

/// `word` is none of the `keywords` of a `thing`.
pub fn unknown(thing: &str, word: &str, keywords: &[&str]) -> Problem {
    Problem::unknown(thing, word, keywords.iter().map(|keyword| keyword.trim_start_matches('=')))
}

/// A way to read a value, and how to write one.
pub struct Syntax<T>(pub fn(&str) -> Option<T>, pub &'static str);

pub struct Args<'a>(pub &'a [String]);

impl<'a> Iterator for Args<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        self.0.split_off_first().map(String::as_str)
    }
}

impl<'a> Args<'a> {
    /// Takes the next word if it is one of these.
    pub fn keyword(&mut self, keywords: &[&'static str]) -> Option<&'static str> {
        keyword(self.0.first()?, keywords).inspect(|_| _ = self.next())
    }

    /// The word after `key`.
    pub fn text(&mut self, key: &str) -> Result<&'a str, Problem> {
        self.next()
            .ok_or_else(|| Problem::new(format!("the command ends after {}", quoted(key)), "give the value"))
    }

    pub fn read<T>(&mut self, key: &str, Syntax(parse, help): Syntax<T>) -> Result<T, Problem> {
        let text = self.text(key)?;
        parse(text).ok_or_else(|| Problem::new(format!("{} is not valid after `{key}`", quoted(text)), help))
    }
}

pub const DECIMAL: Syntax<u32> = Syntax(|text| text.parse().ok(), "write a whole number");
pub const SIGNED: Syntax<i32> = Syntax(signed, "write a whole number");
pub const NUMBER: Syntax<u32> = Syntax(number, "write a whole number, like 80 or 0x50");
pub const HEX: Syntax<u32> = Syntax(hex, "write a hexadecimal number, like 10 or 0xff");
pub const ID: Syntax<Id> = Syntax(id, "write it like 1:10, with up to four hexadecimal digits on each side");
pub const SIZE: Syntax<u64> = Syntax(size, "write bytes like 1500 or 15k");
pub const TIME: Syntax<u64> = Syntax(microseconds, "write it like 5ms");
pub const PREFIX: Syntax<Option<Span>> =
    Syntax(prefix, "write it like 10.0.1.7, 10.0.1.0/24 or 2001:db8::/48");
pub const RATE: Syntax<u64> = Syntax(
    rate,
    "write it like 10mbit or 512kbit, up to 80tbit; a percentage needs the device's speed, so write it out",
);

pub fn hex(text: &str) -> Option<u32> {
    u32::from_str_radix(text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text), 16).ok()
}

/// As in C: a leading 0 makes it octal.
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
    let (number, unit) = Decimal::split(text).filter(|_| !text.contains(['_', ' ']))?;
    number.times(factor(&unit.to_ascii_lowercase())?)
}

/// In bits a second, of whole bytes. `mbps` is bytes, and a bare number is bits.
fn rate(text: &str) -> Option<u64> {
    let bits = quantity(text, |unit| {
        let (prefix, bits) = match (unit.strip_suffix("bit"), unit.strip_suffix("bps")) {
            (Some(prefix), _) => (prefix, 1),
            (_, Some(prefix)) => (prefix, 8),
            _ => return unit.is_empty().then_some(1),
        };
        let place =
            ["", "k", "ki", "m", "mi", "g", "gi", "t", "ti"].iter().position(|it| *it == prefix)? as u32;
        Some(bits * if place % 2 == 1 { 1000_u64 } else { 1024 }.pow(place.div_ceil(2)))
    });
    bits.map(|bits| bits / 8 * 8).filter(|&bits| bits <= HIGHEST_RATE)
}

/// In bytes. All prefixes are powers of 1,024, and a cell size after a slash has no effect.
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

/// `None` inside stands for any address. `10/8` is 10.0.0.0/8, and the length may be a netmask.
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
    let (address, length) =
        text.split_once('/').map_or((text, None), |(address, length)| (address, Some(length)));
    let address =
        if address.contains(':') { IpAddr::V6(address.parse().ok()?) } else { ipv4(address)?.into() };
    let length = match length {
        Some(length) => Some(number(length).or_else(|| netmask(length).map(u32::count_ones))?),
        None => None,
    };
    Span::prefix(address, length).map(Some)
}
