//! The options of a `u32` filter. Every `match` becomes bits at an offset, as it does for the kernel.

use fairlink_text::{Problem, quoted};

use super::args::{Args, Syntax, keyword};
use super::filter::{Filter, Link, Selector, Test, U32Key, Unsupported};
use super::values::{HEX, NUMBER, PREFIX, SIGNED, hex, signed};
use crate::matching::{Mark, ones};

/// A `u32` handle, `table:bucket:node`, which says where a filter goes. A 0 leaves the choice to the kernel.
#[derive(Clone, Copy, Default)]
pub struct U32Handle {
    pub table: u32,
    pub bucket: u32,
    pub node: u32,
    /// The number of buckets, if the command makes a table.
    pub divisor: Option<u32>,
}

const HANDLE: Syntax<U32Handle> = Syntax {
    parse: |text| {
        let mut numbers = [0; 3];
        if text.starts_with("0x") && !text.contains(':') {
            numbers = hex(text).map(|whole| [whole >> 20, whole >> 12 & 0xff, whole & 0xfff])?;
        } else {
            for (at, digits) in text.split(':').enumerate().filter(|(_, digits)| !digits.is_empty()) {
                *numbers.get_mut(at)? = hex(digits)?;
            }
        }
        let [table, bucket, node] = numbers;
        (table < 0x1000 && bucket < 0x100 && node < 0x1000).then_some(U32Handle {
            table,
            bucket,
            node,
            divisor: None,
        })
    },
    help: "write table:bucket:filter in hexadecimal, like 800::801 or 2:7b:",
};

/// Where a test begins, in bytes from the start of the IP header or of the next one.
struct Offset {
    bytes: i32,
    in_next_header: bool,
}

const OFFSET: Syntax<Offset> = Syntax {
    parse: |text| {
        let after = text.strip_prefix("nexthdr+");
        let bytes = signed(after.unwrap_or(text)).filter(|bytes| bytes.abs() < 1 << 16)?;
        Some(Offset { bytes, in_next_header: after.is_some() })
    },
    help: "write it like 12 or nexthdr+2",
};

/// The fields that `match` knows by name: the header, the name, and the offset and width in bytes.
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
    /// Reads what follows `match`. Returns what it tests if that is no field that is known here.
    fn read(&mut self, args: &mut Args<'_>) -> Result<Option<Unsupported>, Problem> {
        let word = args.text("match")?;
        let header =
            keyword(word, &["u32", "u16", "u8", "ip", "ip6", "udp", "tcp", "icmp", "mark"]).unwrap_or(word);
        let (name, offset, mut width) = match header {
            "u8" => (header, 0, 1),
            "u16" => (header, 0, 2),
            "u32" => (header, 0, 4),
            "mark" => {
                let mark = Mark { value: args.read(header, NUMBER)?, mask: args.read(header, NUMBER)? };
                if mark.value & !mark.mask != 0 {
                    return Err(Problem::new(
                        "the mark has bits outside its mask",
                        "write it like `mark 7 0xff`",
                    ));
                }
                self.marks.push(mark);
                return Ok(None);
            }
            _ => {
                let name = args.text(header)?;
                let found = FIELDS
                    .iter()
                    .find(|&&(its_header, its_name, ..)| its_header == header && its_name == name);
                let Some(&(_, name, offset, width)) = found else {
                    return Ok(Some(Unsupported::new(quoted(&format!("{word} {name}")))));
                };
                (name, offset, width)
            }
        };
        if header.starts_with("ip") {
            self.ipv6.get_or_insert(header == "ip6");
        }

        let all = ones(8 * width);
        let (mut value, mut mask) = if header.starts_with("ip") && ["src", "dst"].contains(&name) {
            match args.read(name, PREFIX)? {
                Some(span) if span.ipv6 != (header == "ip6") => {
                    let message =
                        format!("{} is of the wrong IP version for `match {header}`", span.network());
                    return Err(Problem::new(message, "use `match ip` for IPv4 and `match ip6` for IPv6"));
                }
                Some(span) => (span.low, all & !ones(span.host_bits())),
                None => (0, 0),
            }
        } else {
            (args.read(name, NUMBER)?.into(), args.read(name, HEX)?.into())
        };
        if value | mask > all {
            let message = format!("the value or the mask of `{name}` has more than {} bits", 8 * width);
            return Err(Problem::new(message, "give the value and then a hexadecimal mask, like 80 0xffff"));
        }
        if name == "priority" {
            // IPv6's traffic class lies in the middle of the first two bytes.
            value <<= 4;
            mask <<= 4;
            width = 2;
        }
        let offset = match args.keyword(&["=at"]) {
            Some(key) => args.read(key, OFFSET)?,
            None => Offset { bytes: offset, in_next_header: ["tcp", "udp", "icmp"].contains(&header) },
        };
        for start in (0..width).step_by(4) {
            // The four bytes of the field from `start` on, padded with zeros.
            let word = |bits: u128| (bits << (128 - 8 * (width - start)) >> 96) as u32;
            self.keys.push(U32Key {
                value: word(value & mask),
                mask: word(mask),
                offset: offset.bytes + start as i32,
                in_next_header: offset.in_next_header,
            });
        }
        Ok(None)
    }
}

/// Reads what follows `offset` into the `link`.
fn read_offset(args: &mut Args<'_>, link: &mut Link) -> Result<(), Problem> {
    let mut plus = 0;
    let mut at = 0;
    let mut mask = 0;
    let mut shift = 0;
    link.eats = false;
    while let Some(key) = args.keyword(&["plus", "at", "mask", "shift", "eat"]) {
        match key {
            "plus" => plus = args.read(key, SIGNED)?,
            "at" => at = args.read(key, SIGNED)?,
            "mask" => mask = args.read(key, HEX)?,
            "shift" => shift = args.read(key, SIGNED)?,
            _ => link.eats = true,
        }
    }
    // The two usual ways to skip an IPv4 header: by its length field, or by a fixed 20 bytes.
    let reads_length = plus == 0 && at == 0 && mask == 0x0f00 && shift == 6;
    let skips_20_bytes = plus == 20 && mask == 0;
    link.finds_next_header = reads_length || skips_20_bytes;
    Ok(())
}

/// Parses the options into the `filter`, and returns where it goes.
pub fn parse(handle: Option<&str>, filter: &mut Filter, mut args: Args<'_>) -> Result<U32Handle, Problem> {
    let mut slot = match handle {
        Some(handle) => Args::new(&[handle.to_owned()]).read("handle", HANDLE)?,
        None => U32Handle::default(),
    };
    let mut selector = Selector::default();
    let mut link = Link::default();
    // The first test that a policy cannot express.
    let mut unsupported = None;
    // The bucket that `sample` hashes to.
    let mut sample = None;
    while let Some(word) = args.next() {
        match keyword(word, &["match", "offset", "hashkey", "divisor", "order", "=link", "=ht", "=sample"]) {
            Some("match") => unsupported = unsupported.or(selector.read(&mut args)?),
            Some("offset") => {
                read_offset(&mut args, &mut link)?;
                if !link.finds_next_header {
                    unsupported.get_or_insert_with(|| Unsupported::new("what lies at this `offset`"));
                }
            }
            Some("hashkey") => {
                while let Some(key) = args.keyword(&["mask", "at"]) {
                    match key {
                        "mask" => link.hash_key.mask = args.read(key, HEX)?,
                        _ => link.hash_key.offset = args.read(key, OFFSET)?.bytes,
                    }
                }
            }
            Some(key @ "divisor") => slot.divisor = Some(args.read(key, NUMBER)?),
            Some(key @ "order") => slot.node = args.read(key, NUMBER)?,
            Some(key @ "link") => link.table = args.read(key, HANDLE)?.table,
            Some(key @ "ht") => {
                let target = args.read(key, HANDLE)?;
                slot.table = target.table;
                slot.bucket = target.bucket;
            }
            // `sample`
            Some(_) => {
                let mut probe = Selector::default();
                unsupported = unsupported.or(probe.read(&mut args)?);
                let buckets = args.keyword(&["=divisor"]).map_or(Ok(256), |key| args.read(key, NUMBER))?;
                let hash =
                    |key: &U32Key| key.value.checked_shr(key.mask.trailing_zeros())?.checked_rem(buckets);
                sample = probe.keys.iter().find_map(hash);
            }
            None if filter.common_option(word, &mut args)? => {}
            None => {
                unsupported.get_or_insert_with(|| Unsupported::new(quoted(word)));
            }
        }
    }
    if slot.divisor.is_some_and(|divisor| !divisor.is_power_of_two() || divisor > 256) {
        return Err(Problem::new("tc refuses this `divisor`", "give a power of two, up to 256"));
    }
    filter.link = (link.table > 0).then_some(link);
    filter.test = unsupported.map_or(Test::Selector(selector), Test::Unsupported);
    Ok(U32Handle { bucket: sample.unwrap_or(slot.bucket), ..slot })
}
