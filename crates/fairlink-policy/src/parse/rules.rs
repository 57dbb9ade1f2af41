//! A class's `match` list.

use std::net::IpAddr;
use std::ops::{Range, RangeInclusive};

use fairlink_text::{Diagnostic, Problem, quoted};

use super::choices::{CODE_POINTS, End, PROTOCOLS};
use super::metadata::{MaskedMark, cgroup_in_rule, interface_named, masked_mark};
use super::table::{Table, Value};
use super::values::{MAX_PACKET, one_of, range_ends, whole_number};
use super::{ends, keys};
use crate::model::LinkSettings;
use crate::model::metadata::MetadataUse;
use crate::model::prefix::{Field, Prefix};
use crate::model::rule::RuleSet;

/// The values that a numeric field can have.
struct Domain {
    /// What messages call a value.
    noun: &'static str,
    highest: u32,
    /// The values that have names.
    names: &'static [(&'static str, u16)],
}

const PORT: Domain = Domain { noun: "port", highest: 65_535, names: &[] };
const PROTOCOL: Domain = Domain { noun: "protocol", highest: 255, names: PROTOCOLS };
const DSCP: Domain = Domain { noun: "DSCP", highest: 63, names: CODE_POINTS };
const VLAN: Domain = Domain { noun: "VLAN", highest: 4095, names: &[] };
const LENGTH: Domain = Domain { noun: "length", highest: MAX_PACKET as u32, names: &[] };

impl Domain {
    /// Parses a number, a range of numbers, or a name.
    fn range(&self, text: &str) -> Result<RangeInclusive<u32>, Problem> {
        if !self.names.is_empty() && text.trim().starts_with(char::is_alphabetic) {
            let number = u32::from(one_of(self.noun, self.names, text)?);
            return Ok(number..=number);
        }
        let number = whole_number(0, self.highest.into());
        let (low, high) = range_ends(text);
        if low.is_empty() != high.is_empty() || text.trim().starts_with(['<', '>']) {
            let message = format!("the range {} lacks an end", quoted(text));
            return Err(Problem::new(message, format!(r#"give both, like "0-{}""#, self.highest)));
        }
        let low = number(low)? as u32;
        let high = number(high)? as u32;
        if low > high {
            let message = format!("the range {} runs backwards", quoted(text));
            return Err(Problem::new(message, format!(r#"write "{high}-{low}""#)));
        }
        Ok(low..=high)
    }

    /// Parses a number or a name, but not a range.
    fn single(&self, text: &str) -> Result<u32, Problem> {
        let range = self.range(text)?;
        if range.start() != range.end() {
            return Err(Problem::new(format!("{} is a range", quoted(text)), "give one value"));
        }
        Ok(*range.start())
    }
}

/// The protocol with this name or number.
///
/// # Errors
/// If there is none.
pub fn protocol_named(name: &str) -> Result<u8, Problem> {
    Ok(PROTOCOL.single(name)? as u8)
}

/// The DSCP with this name or number.
///
/// # Errors
/// If there is none.
pub fn code_point_named(name: &str) -> Result<u8, Problem> {
    Ok(DSCP.single(name)? as u8)
}

/// The IP length with this number of bytes.
///
/// # Errors
/// If no packet is that long, or it is not one number.
pub fn length_named(text: &str) -> Result<u32, Problem> {
    LENGTH.single(text)
}

/// The keys of an entry that name an end of the packet, with the fields that they test if that is its source, and if not.
const END_KEYS: [(&str, End, [Field; 2]); 4] = [
    ("local", End::Local, [Field::Src, Field::Dst]),
    ("remote", End::Remote, [Field::Src, Field::Dst]),
    ("local_port", End::Local, [Field::SrcPort, Field::DstPort]),
    ("remote_port", End::Remote, [Field::SrcPort, Field::DstPort]),
];

/// Adds the rules of a class's `match` list to `rule_set`, and returns their indices there.
///
/// A list that is only for the other direction is an empty one here, so that the class matches nothing.
pub(super) fn read(class: Table<'_>, link: &LinkSettings, rule_set: &mut RuleSet) -> Option<Range<u32>> {
    class.get_whole("match")?;
    let first = rule_set.next_index();
    for entry in class.get("match").into_iter().flat_map(Value::items) {
        class.note(read_rule(entry, link, rule_set));
    }
    Some(first..rule_set.next_index())
}

/// The values of each field that an entry tests.
fn conditions<'a>(entry: Table<'a>, link: &LinkSettings) -> Vec<(Field, Value<'a>)> {
    let mut conditions = Vec::new();
    for field in Field::ALL {
        let Some(values) = entry.get(field.key()) else { continue };
        match field {
            Field::Src => ends::warn_if_one_sided(End::Source, values, link),
            Field::Dst => ends::warn_if_one_sided(End::Destination, values, link),
            _ => {}
        }
        conditions.push((field, values));
    }
    for (key, end, [of_source, of_destination]) in END_KEYS {
        let Some(values) = entry.get(key) else { continue };
        let Some(is_source) = entry.note(ends::is_source(end, values, link)) else { continue };
        let field = if is_source { of_source } else { of_destination };
        if entry.has(field.key()) {
            let message = format!("it is the same as `{}` in one direction", field.key());
            entry.refuse(values.error(Problem::new(message, "use only `local` and `remote` in this entry")));
        }
        conditions.push((field, values));
    }
    conditions
}

fn read_rule(entry: Value<'_>, link: &LinkSettings, rule_set: &mut RuleSet) -> Result<(), Diagnostic> {
    const EXAMPLE: &str = r#"match = [{ proto = "udp", dst_port = 53 }]"#;
    let table = entry.table("a `match` entry", EXAMPLE)?.allow(keys::MATCH);
    let order = table.optional("order", whole_number(i64::MIN, i64::MAX));
    let mut prefixes = Vec::new();
    for (field, values) in conditions(table, link) {
        if values.items().len() == 0 {
            let help = "fill it, or remove the key to match anything";
            table.refuse(values.error(Problem::new("an empty list matches nothing", help)));
        }
        for value in values.items() {
            table.note(read_value(field, value, &mut rule_set.metadata, &mut prefixes));
        }
    }
    let rule = rule_set.push(table.line, order, prefixes);
    if let Some(reason) = rule.contradiction() {
        let help = "split it into two entries, or remove a key";
        entry.warn(|| Problem::new(format!("this entry matches nothing, since {reason}"), help));
    }
    Ok(())
}

/// Adds the prefixes that cover one value of a key, and notes any mark, interface or cgroup in `metadata`.
fn read_value(
    field: Field,
    value: Value<'_>,
    metadata: &mut MetadataUse,
    prefixes: &mut Vec<Prefix>,
) -> Result<(), Diagnostic> {
    let numbers = match field {
        Field::Src | Field::Dst => {
            prefixes.push(read_address_prefix(field, value)?);
            return Ok(());
        }
        Field::Mark => {
            let MaskedMark { value: mark, mask } = value.read(masked_mark)?;
            metadata.first_mark_line.get_or_insert_with(|| value.line());
            prefixes.push(Prefix::mark(mark, mask));
            return Ok(());
        }
        Field::InDev => {
            let number = metadata.interfaces.intern(&value.read(interface_named)?, value.line());
            number..=number
        }
        Field::Cgroup => {
            let number = metadata.cgroups.intern(&value.read(cgroup_in_rule)?, value.line());
            number..=number
        }
        Field::SrcPort | Field::DstPort => value.read(|text| PORT.range(text))?,
        Field::Proto => value.read(|text| PROTOCOL.range(text))?,
        Field::Dscp => value.read(|text| DSCP.range(text))?,
        Field::Vlan => value.read(|text| VLAN.range(text))?,
        Field::Length => value.read(|text| LENGTH.range(text))?,
    };
    prefixes.extend(Prefix::covering(field, numbers));
    Ok(())
}

fn read_address_prefix(field: Field, value: Value<'_>) -> Result<Prefix, Diagnostic> {
    value.read(|text| {
        let (address, length) = match text.split_once('/') {
            Some((address, length)) => (address, Some(length)),
            None => (text, None),
        };
        let Ok(address) = address.trim().parse::<IpAddr>() else {
            let help = r#"write it like "10.0.1.7", "10.0.1.0/24" or "2001:db8::/48""#;
            return Err(Problem::new(format!("{} is not an IP address or prefix", quoted(text)), help));
        };
        let whole = Prefix::address(field, address);
        let Some(length) = length else { return Ok(whole) };
        let length = whole_number(0, whole.length.into())(length).map_err(|problem| {
            Problem::new(format!("{} has a bad prefix length", quoted(text)), problem.help)
        })?;
        let prefix = whole.cut_to(length as u8);
        // Lengthening a prefix again fills it with zeros.
        if prefix.cut_to(whole.length) != whole {
            value.warn(|| {
                let message = format!("{} has host bits set, and matches its whole network", quoted(text));
                Problem::new(message, "clear those bits, or remove the length to match the one address")
            });
        }
        Ok(prefix)
    })
}
