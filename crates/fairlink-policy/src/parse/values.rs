//! Parsers for the values that several kinds of table have.

use fairlink::{Buffer, Discipline};
use fairlink_text::{Problem, quoted, units};

use super::table::Table;

/// The most characters in the name of a class, a hop or a flow.
pub const LONGEST_NAME: usize = 256;

/// The largest packet that a policy may name, and its largest overhead.
pub(super) const MAX_PACKET: u64 = 16 << 20;

/// The `max_packet` of a link or a flow that gives none: a full Ethernet frame.
pub(super) const DEFAULT_MAX_FRAME: u32 = 1514;

/// A parser of the whole numbers from `low` to `high`.
pub(super) fn whole_number(low: i64, high: i64) -> impl Fn(&str) -> Result<i64, Problem> {
    move |text| {
        let message = match text.trim().parse() {
            Ok(number) if (low..=high).contains(&number) => return Ok(number),
            Ok(number) => format!("{number} is out of range"),
            Err(_) => format!("{} is not a whole number", quoted(text)),
        };
        Err(Problem::new(message, format!("give a whole number from {low} to {high}")))
    }
}

/// The choice that `text` names, in any letter case. `thing` is what messages call a choice.
pub(super) fn one_of<T: Copy>(thing: &str, choices: &[(&str, T)], text: &str) -> Result<T, Problem> {
    match choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim())) {
        Some(&(_, choice)) => Ok(choice),
        None => Err(Problem::unknown(thing, text, choices.iter().map(|&(name, _)| name))),
    }
}

/// The two ends of `low..high` or `low-high`, or a single value twice.
pub(super) fn range_ends(text: &str) -> (&str, &str) {
    if let Some(ends) = text.split_once("..") {
        return ends;
    }
    match text.split_once('-') {
        // A leading minus is a sign.
        Some((low, high)) if !low.is_empty() => (low, high),
        _ => (text, text),
    }
}

/// The discipline with this name.
///
/// # Errors
/// If there is none.
pub fn discipline_named(name: &str) -> Result<Discipline, Problem> {
    let choices: Vec<_> = Discipline::ALL.iter().map(|&discipline| (discipline.name(), discipline)).collect();
    one_of("discipline", &choices, name).map_err(|problem| {
        let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
        Problem::new(problem.message, format!("use one of {}", names.join(", ")))
    })
}

/// The name of a class, a hop, a flow or a source.
pub(super) fn valid_name(name: &str) -> Result<String, Problem> {
    let fault = if name.is_empty() {
        "is empty"
    } else if name.chars().count() > LONGEST_NAME {
        "is too long"
    } else if name.chars().any(char::is_control) {
        "has a control character"
    } else if name.trim() != name {
        "begins or ends with a space"
    } else {
        return Ok(name.to_owned());
    };
    let help = format!("use 1 to {LONGEST_NAME} printable characters, with no space at either end");
    Err(Problem::new(format!("{} {fault}", quoted(name)), help))
}

/// The buffer under `key`, with a warning if a packet of `max_packet` bytes cannot fit in it.
pub(super) fn read_buffer(table: Table<'_>, key: &'static str, max_packet: u32) -> Option<Buffer> {
    let buffer = table.optional(key, units::buffer);
    if matches!(buffer, Some(Buffer::Size(bytes)) if bytes < max_packet.into()) {
        let help = format!("give at least {max_packet} bytes");
        table.warn(key, "the largest packets never fit, and are all lost", &help);
    }
    buffer
}

/// A token bucket's `burst`, which must have room for the `largest` packet.
pub(super) fn bucket_depth(text: &str, largest: u32) -> Result<u64, Problem> {
    let burst = units::size(text)?;
    if burst < largest.into() {
        return Err(Problem::new(
            "the largest packet would never pass",
            format!("give at least {largest} bytes"),
        ));
    }
    Ok(burst)
}

/// A packet's size, of at least `least` bytes.
pub(super) fn packet_size(text: &str, least: u64) -> Result<u32, Problem> {
    let size = units::size(text)?;
    if !(least..=MAX_PACKET).contains(&size) {
        let help = format!("give from {least} to {MAX_PACKET}");
        return Err(Problem::new(format!("{size} bytes is out of range"), help));
    }
    Ok(size as u32)
}

/// The most classes in a policy, and the most hops or flows in a network.
pub const MAX_CLASSES: usize = 1_000_000;

/// The problem with a list of more than [`MAX_CLASSES`] tables under `key`.
pub(super) fn too_many(key: &str) -> Problem {
    if key == "class" {
        let message = format!("there are more than the limit of {MAX_CLASSES} classes");
        return Problem::new(message, "merge some, or split the policy");
    }
    Problem::new(format!("there are more than the limit of {MAX_CLASSES} {key}s"), "merge some")
}
