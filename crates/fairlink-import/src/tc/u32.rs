//! The options of a `u32` filter. Every `match` becomes bits at an offset, as it does for the kernel.

use super::args::{Args, HEX, NUMBER, PREFIX, SIGNED, Syntax, hex, keyword, signed};
use super::filter::{Bits, Filter, Link, Selector, Test};
use crate::matching::ones;
use fairlink_text::{Problem, quoted};

/// Where a filter goes among the tables. A 0 leaves the choice to the kernel.
#[derive(Clone, Copy, Default)]
pub struct Slot {
    pub table: u32,
    pub bucket: u32,
    pub node: u32,
    /// The command makes the table, with this many buckets.
    pub divisor: Option<u32>,
}

const HANDLE: Syntax<Slot> = Syntax(
    |text| {
        let mut numbers = [0; 3];
        if text.starts_with("0x") && !text.contains(':') {
            numbers = hex(text).map(|whole| [whole >> 20, whole >> 12 & 0xff, whole & 0xfff])?;
        } else {
            for (at, digits) in text.split(':').enumerate().filter(|(_, digits)| !digits.is_empty()) {
                *numbers.get_mut(at)? = hex(digits)?;
            }
        }
        let [table, bucket, node] = numbers;
        (table < 0x1000 && bucket < 0x100 && node < 0x1000).then_some(Slot {
            table,
            bucket,
            node,
            divisor: None,
        })
    },
    "write table:bucket:filter in hexadecimal, like 800::801 or 2:7b:",
);

/// `12` or `nexthdr+2`
const OFFSET: Syntax<(i32, bool)> = Syntax(
    |text| {
        let after = text.strip_prefix("nexthdr+");
        signed(after.unwrap_or(text))
            .filter(|offset| offset.abs() < 1 << 16)
            .map(|offset| (offset, after.is_some()))
    },
    "write it like 12 or nexthdr+2",
);

/// The header, the name, and the field's offset and width in bytes.
#[rustfmt::skip]
const FIELDS: [(&str, &str, i32, u32); 25] = [
    ("ip", "src", 12, 4), ("ip", "dst", 16, 4), ("ip", "ihl", 0, 1), ("ip", "protocol", 9, 1),
    ("ip", "tos", 1, 1), ("ip", "dsfield", 1, 1), ("ip", "precedence", 1, 1),
    ("ip", "sport", 20, 2), ("ip", "dport", 22, 2), ("ip", "icmp_type", 20, 1), ("ip", "icmp_code", 21, 1),
    ("ip6", "src", 8, 16), ("ip6", "dst", 24, 16), ("ip6", "protocol", 6, 1), ("ip6", "priority", 0, 1),
    ("ip6", "sport", 40, 2), ("ip6", "dport", 42, 2), ("ip6", "icmp_type", 40, 1), ("ip6", "icmp_code", 41, 1),
    ("tcp", "src", 0, 2), ("tcp", "dst", 2, 2), ("udp", "src", 0, 2), ("udp", "dst", 2, 2),
    ("icmp", "type", 0, 1), ("icmp", "code", 1, 1),
];

impl Selector {
    /// Reads what follows `match`. Returns what it tests if that is not bits that we know.
    fn read(&mut self, args: &mut Args<'_>) -> Result<Option<String>, Problem> {
        let word = args.text("match")?;
        let header =
            keyword(word, &["u32", "u16", "u8", "ip", "ip6", "udp", "tcp", "icmp", "mark"]).unwrap_or(word);
        let (name, offset, width) = match header {
            "u8" => (header, 0, 1),
            "u16" => (header, 0, 2),
            "u32" => (header, 0, 4),
            "mark" => return Ok(Some("a firewall mark".to_owned())),
            _ => {
                let name = args.text(header)?;
                let Some(&(_, name, offset, width)) = FIELDS.iter().find(|it| (it.0, it.1) == (header, name))
                else {
                    return Ok(Some(quoted(&format!("{word} {name}"))));
                };
                (name, offset, width)
            }
        };
        self.ipv6 = self.ipv6.or(header.starts_with("ip").then_some(header == "ip6"));

        let all = ones(8 * width);
        let (mut value, mut mask, mut width) = if header.starts_with("ip") && ["src", "dst"].contains(&name) {
            match args.read(name, PREFIX)? {
                Some(span) if span.ipv6 != (header == "ip6") => {
                    let message =
                        format!("{} is of the wrong IP version for `match {header}`", span.network());
                    return Err(Problem::new(message, "use `match ip` for IPv4 and `match ip6` for IPv6"));
                }
                span => span.map_or((0, 0, width), |span| (span.low, all & !ones(span.host_bits()), width)),
            }
        } else {
            (args.read(name, NUMBER)?.into(), args.read(name, HEX)?.into(), width)
        };
        if value | mask > all {
            let message = format!("the value or the mask of `{name}` has more than {} bits", 8 * width);
            return Err(Problem::new(message, "give the value and then a hexadecimal mask, like 80 0xffff"));
        }
        if name == "priority" {
            (value, mask, width) = (value << 4, mask << 4, 2);
        }
        let (offset, in_next_header) = match args.keyword(&["=at"]) {
            Some(key) => args.read(key, OFFSET)?,
            None => (offset, ["tcp", "udp", "icmp"].contains(&header)),
        };
        for start in (0..width).step_by(4) {
            let word = |bits: u128| (bits << (128 - 8 * (width - start)) >> 96) as u32;
            self.bits.push(Bits {
                value: word(value & mask),
                mask: word(mask),
                offset: offset + start as i32,
                in_next_header,
            });
        }
        Ok(None)
    }
}

/// Reads what follows `offset`. Tells whether it is the length of an IPv4 header, and whether it has `eat`.
fn read_offset(args: &mut Args<'_>) -> Result<(bool, bool), Problem> {
    let (mut plus, mut at, mut mask, mut shift, mut eats) = (0, 0, 0, 0, false);
    while let Some(key) = args.keyword(&["plus", "at", "mask", "shift", "eat"]) {
        match key {
            "plus" => plus = args.read(key, SIGNED)?,
            "at" => at = args.read(key, SIGNED)?,
            "mask" => mask = args.read(key, HEX)?,
            "shift" => shift = args.read(key, SIGNED)?,
            _ => eats = true,
        }
    }
    Ok((matches!((plus, at, mask, shift), (0, 0, 0x0f00, 6) | (20, _, 0, _)), eats))
}

pub fn parse(handle: Option<&str>, filter: &mut Filter, mut args: Args<'_>) -> Result<Slot, Problem> {
    let handle: Vec<String> = handle.map(String::from).into_iter().collect();
    let mut slot = if handle.is_empty() { Slot::default() } else { Args(&handle).read("handle", HANDLE)? };
    let (mut selector, mut link, mut beyond, mut sample) = (Selector::default(), Link::default(), None, None);
    while let Some(word) = args.next() {
        match keyword(word, &["match", "offset", "hashkey", "divisor", "order", "=link", "=ht", "=sample"]) {
            Some("match") => beyond = beyond.or(selector.read(&mut args)?),
            Some("offset") => {
                (link.finds_next_header, link.eats) = read_offset(&mut args)?;
                beyond =
                    beyond.or((!link.finds_next_header).then(|| "what lies at this `offset`".to_owned()));
            }
            Some("hashkey") => {
                while let Some(key) = args.keyword(&["mask", "at"]) {
                    match key {
                        "mask" => link.hash.0 = args.read(key, HEX)?,
                        _ => link.hash.1 = args.read(key, OFFSET)?.0,
                    }
                }
            }
            Some(key @ "divisor") => slot.divisor = Some(args.read(key, NUMBER)?),
            Some(key @ "order") => slot.node = args.read(key, NUMBER)?,
            Some(key @ "link") => link.table = args.read(key, HANDLE)?.table,
            Some(key @ "ht") => {
                let place = args.read(key, HANDLE)?;
                (slot.table, slot.bucket) = (place.table, place.bucket);
            }
            Some(_) => {
                let mut probe = Selector::default();
                beyond = beyond.or(probe.read(&mut args)?);
                let buckets = args.keyword(&["=divisor"]).map_or(Ok(256), |key| args.read(key, NUMBER))?;
                let hash =
                    |bits: &Bits| bits.value.checked_shr(bits.mask.trailing_zeros())?.checked_rem(buckets);
                sample = probe.bits.iter().find_map(hash);
            }
            None if filter.common_option(word, &mut args)? => {}
            None => beyond = beyond.or_else(|| Some(quoted(word))),
        }
    }
    if slot.divisor.is_some_and(|divisor| !divisor.is_power_of_two() || divisor > 256) {
        return Err(Problem::new("tc refuses this `divisor`", "give a power of two, up to 256"));
    }
    filter.link = (link.table > 0).then_some(link);
    filter.test = beyond.map_or(Test::Bits(selector), Test::Beyond);
    Ok(Slot { bucket: sample.unwrap_or(slot.bucket), ..slot })
}
