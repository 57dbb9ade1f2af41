//! The `[link]` table.

use fairlink::{Buffer, MAX_LEVELS};
use fairlink_text::{Problem, units};

use super::choices::FRAMINGS;
use super::keys;
use super::queues::QueueKeys;
use super::table::{Table, Value};
use super::values::{DEFAULT_MAX_FRAME, discipline_named, one_of, packet_size, read_buffer, whole_number};
use crate::model::overhead::PRESETS;
use crate::model::{LinkSettings, Overhead, Stream};

/// Has the rest of the file read for the `wanted` direction, or for the only one that the link has a rate for.
/// Returns whether it has a rate for both.
pub(super) fn choose_stream(link: Table<'_>, wanted: Stream) -> bool {
    let has_rate = |stream| link.get_whole("rate").is_some_and(|rate| rate.has_stream(stream));
    link.document().stream.set([wanted, wanted.opposite()].into_iter().find(|&stream| has_rate(stream)));
    Stream::ALL.into_iter().all(has_rate)
}

pub(super) fn read(link: Table<'_>, has_opposite: bool) -> LinkSettings {
    link.allow(keys::LINK);
    let line_of = |key| link.get(key).map(Value::line);
    let rate = link.note(link.require("rate", r#""100Mbit""#).and_then(|rate| rate.read(units::rate)));
    let levels = link.optional("levels", whole_number(1, MAX_LEVELS.into())).map(|levels| levels as u32);
    let mut overhead = link.optional("overhead", overhead_named).unwrap_or_default();
    if let Some(least) = link.optional("min_packet", |text| packet_size(text, 0)) {
        overhead.least = least;
    }
    if let Some(framing) = link.optional("framing", |text| one_of("framing", FRAMINGS, text)) {
        overhead.framing = framing;
    }
    let max_frame = link.optional("max_packet", |text| packet_size(text, 1)).unwrap_or(DEFAULT_MAX_FRAME);
    let max_packet = overhead.charge(max_frame);
    let overhead_is_preset = link.optional("overhead", |text| Ok(names_preset(text))).unwrap_or(false);
    let nat = link.flag("nat").unwrap_or(false);
    LinkSettings {
        // Any rate will do for finding the other errors.
        rate: rate.unwrap_or_else(units::highest_rate),
        stream: link.document().stream.get(),
        has_opposite,
        discipline: link.optional("discipline", discipline_named).unwrap_or_default(),
        max_frame,
        max_packet,
        overhead,
        overhead_is_preset,
        buffer: read_buffer(link, "buffer", max_packet).unwrap_or(Buffer::Items(1000)),
        total_buffer: read_buffer(link, "total_buffer", max_packet).unwrap_or(Buffer::Unlimited),
        flow_queues: QueueKeys::flow_queues([&QueueKeys::read(link)]),
        has_implied_total_buffer: false,
        levels: levels.zip(line_of("levels")),
        nat,
        nat_line: if nat { line_of("nat") } else { None },
    }
}

/// Whether the value of `overhead` is a name, and not a number.
fn names_preset(text: &str) -> bool {
    text.trim().starts_with(char::is_alphabetic)
}

/// The overhead with this number of bytes, or the preset with this name.
///
/// # Errors
/// If there is none.
pub fn overhead_named(text: &str) -> Result<Overhead, Problem> {
    if names_preset(text) {
        return one_of("overhead", PRESETS, text);
    }
    let bytes = match text.trim().chars().next() {
        Some('-') => whole_number(-64, 0)(text)? as i32,
        _ => packet_size(text, 0)? as i32,
    };
    Ok(Overhead { bytes, ..Overhead::default() })
}
