//! A class's `match` list.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use super::choices::{CODE_POINTS, PROTOCOLS};
use super::document::{Value, one_of, range_ends, whole_number};
use super::keys;
use crate::model::rule::{Condition, Field, Prefix, Rule};
use fairlink_text::{Diagnostic, Problem, quoted};

/// The protocol with this name or number.
///
/// # Errors
/// If there is none.
pub fn protocol_named(name: &str) -> Result<u8, Problem> {
    single(name, numbers(name, 255, "protocol", PROTOCOLS)?)
}

/// The DSCP with this name or number.
///
/// # Errors
/// If there is none.
pub fn code_point_named(name: &str) -> Result<u8, Problem> {
    single(name, numbers(name, 63, "DSCP", CODE_POINTS)?)
}

fn single(text: &str, range: RangeInclusive<u16>) -> Result<u8, Problem> {
    let problem = || Problem::new(format!("{} is a range", quoted(text)), "give one value");
    (range.start() == range.end()).then_some(*range.start() as u8).ok_or_else(problem)
}

pub(super) fn read(list: Value<'_>) -> Result<Vec<Rule>, Diagnostic> {
    list.items().map(read_rule).collect()
}

fn read_rule(entry: Value<'_>) -> Result<Rule, Diagnostic> {
    let table = entry
        .table("a `match` entry", r#"match = [{ proto = "udp", dst_port = 53 }]"#)?
        .allow(keys::MATCH)?;
    let present = Field::ALL.into_iter().filter_map(|field| Some((field, table.get(field.key())?)));
    let rule = Rule {
        line: table.line,
        order: table.optional("order", whole_number(i64::MIN, i64::MAX))?,
        conditions: present.map(|(field, values)| read_condition(field, values)).collect::<Result<_, _>>()?,
    };
    if let Some(reason) = rule.contradiction() {
        entry.warn(|| {
            Problem::new(
                format!("this entry matches nothing, since {reason}"),
                "split it into two entries, or remove a key",
            )
        });
    }
    Ok(rule)
}

fn read_condition(field: Field, values: Value<'_>) -> Result<Condition, Diagnostic> {
    let mut prefixes = Vec::new();
    for value in values.items() {
        let (highest, thing, names) = match field {
            Field::Src | Field::Dst => {
                prefixes.push(read_prefix(field, value)?);
                continue;
            }
            Field::SrcPort | Field::DstPort => (u16::MAX, "port", &[][..]),
            Field::Proto => (255, "protocol", PROTOCOLS),
            Field::Dscp => (63, "DSCP", CODE_POINTS),
            Field::Vlan => (4095, "VLAN", &[][..]),
        };
        prefixes.extend(Prefix::covering(field, value.read(|text| numbers(text, highest, thing, names))?));
    }
    if prefixes.is_empty() {
        return Err(values.error(Problem::new(
            "an empty list matches nothing",
            "fill it, or remove the key to match anything",
        )));
    }
    Ok(Condition::new(field, prefixes))
}

/// A number, a range of them, or a name.
fn numbers(
    text: &str,
    highest: u16,
    thing: &str,
    names: &[(&str, u16)],
) -> Result<RangeInclusive<u16>, Problem> {
    if !names.is_empty() && text.trim().starts_with(char::is_alphabetic) {
        return one_of(thing, names, text).map(|number| number..=number);
    }
    let ((low, high), number) = (range_ends(text), whole_number(0, highest.into()));
    match (number(low)? as u16, number(high)? as u16) {
        (low, high) if low <= high => Ok(low..=high),
        (low, high) => Err(Problem::new(
            format!("the range {} runs backwards", quoted(text)),
            format!(r#"write "{high}-{low}""#),
        )),
    }
}

fn read_prefix(field: Field, value: Value<'_>) -> Result<Prefix, Diagnostic> {
    value.read(|text| {
        let (address, length) =
            text.split_once('/').map_or((text, None), |(address, length)| (address, Some(length)));
        let address: IpAddr = address.trim().parse().map_err(|_| {
            let help = r#"write it like "10.0.1.7", "10.0.1.0/24" or "2001:db8::/48""#;
            Problem::new(format!("{} is not an IP address or prefix", quoted(text)), help)
        })?;
        let length = length.map(whole_number(0, if address.is_ipv4() { 32 } else { 128 })).transpose();
        let length = length.map_err(|problem| {
            Problem::new(format!("{} has a bad prefix length", quoted(text)), problem.help)
        })?;
        let prefix = Prefix::address(field, address, length.map(|length| length as u8));
        if prefix.bits != Prefix::address(field, address, None).bits {
            let message = || format!("{} has host bits set, and matches its whole network", quoted(text));
            value.warn(|| {
                Problem::new(message(), "clear those bits, or remove the length to match the one address")
            });
        }
        Ok(prefix)
    })
}
