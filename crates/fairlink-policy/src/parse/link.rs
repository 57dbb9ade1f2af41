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
    Ok(LinkSettings {
        rate: link.require("rate", r#""100Mbit""#)?.read(units::rate)?,
        discipline: link.optional("discipline", discipline_named)?.unwrap_or_default(),
        max_frame,
        max_packet,
        overhead,
        buffer: read_buffer(link, "buffer", max_packet)?.unwrap_or(Buffer::Items(1000)),
        total_buffer: read_buffer(link, "total_buffer", max_packet)?.unwrap_or(Buffer::Unlimited),
        flow_queues: QueueKeys::flow_queues([&QueueKeys::read(link)?]),
        levels,
    })
}

/// The `overhead` key: a number of bytes, or a preset's name.
fn overhead(text: &str) -> Result<Overhead, Problem> {
    let bytes = match text.trim().chars().next() {
        Some(first) if first.is_alphabetic() => return one_of("overhead", PRESETS, text),
        Some('-') => whole_number(-64, 0)(text)? as i32,
        _ => packet_size(text, 0)? as i32,
    };
    Ok(Overhead { bytes, ..Overhead::default() })
}
