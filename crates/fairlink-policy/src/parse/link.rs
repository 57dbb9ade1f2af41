//! The `[link]` table.

use fairlink::{Buffer, MAX_LEVELS};
use fairlink_text::{Diagnostic, Problem, units};

use super::choices::FRAMINGS;
use super::keys;
use super::queues::QueueKeys;
use super::table::Table;
use super::values::{DEFAULT_MAX_FRAME, discipline_named, one_of, packet_size, read_buffer, whole_number};
use crate::model::overhead::PRESETS;
use crate::model::{LinkSettings, Overhead};

pub(super) fn read(link: Table<'_>) -> Result<LinkSettings, Diagnostic> {
    link.allow(keys::LINK)?;
    let levels = match link.get("levels") {
        Some(value) => Some((value.read(whole_number(1, MAX_LEVELS.into()))? as u32, value.line())),
        None => None,
    };
    let mut overhead = link.optional("overhead", overhead)?.unwrap_or_default();
    if let Some(least) = link.optional("min_packet", |text| packet_size(text, 0))? {
        overhead.least = least;
    }
    if let Some(framing) = link.optional("framing", |text| one_of("framing", FRAMINGS, text))? {
        overhead.framing = framing;
    }
    let max_frame = link.optional("max_packet", |text| packet_size(text, 1))?.unwrap_or(DEFAULT_MAX_FRAME);
    let max_packet = overhead.charge(max_frame);
    let overhead_is_preset = link.optional("overhead", |text| Ok(names_preset(text)))?.unwrap_or(false);
    let nat_line = match link.get("nat") {
        Some(value) if value.boolean()? => Some(value.line()),
        _ => None,
    };
    Ok(LinkSettings {
        rate: link.require("rate", r#""100Mbit""#)?.read(units::rate)?,
        discipline: link.optional("discipline", discipline_named)?.unwrap_or_default(),
        max_frame,
        max_packet,
        overhead,
        overhead_is_preset,
        buffer: read_buffer(link, "buffer", max_packet)?.unwrap_or(Buffer::Items(1000)),
        total_buffer: read_buffer(link, "total_buffer", max_packet)?.unwrap_or(Buffer::Unlimited),
        flow_queues: QueueKeys::flow_queues([&QueueKeys::read(link)?]),
        levels,
        nat: nat_line.is_some(),
        nat_line,
    })
}

/// Whether the value of `overhead` is a name, and not a number.
fn names_preset(text: &str) -> bool {
    text.trim().starts_with(char::is_alphabetic)
}

/// The `overhead` key: a number of bytes, or a preset's name.
fn overhead(text: &str) -> Result<Overhead, Problem> {
    if names_preset(text) {
        return one_of("overhead", PRESETS, text);
    }
    let bytes = match text.trim().chars().next() {
        Some('-') => whole_number(-64, 0)(text)? as i32,
        _ => packet_size(text, 0)? as i32,
    };
    Ok(Overhead { bytes, ..Overhead::default() })
}
