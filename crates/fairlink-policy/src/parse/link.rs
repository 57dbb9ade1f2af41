//! The `[link]` table.

use fairlink::{Buffer, MAX_LEVELS};

use super::choices::FRAMINGS;
use super::document::{Table, one_of, whole_number};
use super::{discipline_named, keys, packet_size, read_buffer};
use crate::model::overhead::PRESETS;
use crate::model::{LinkSettings, Overhead};
use fairlink_text::{Diagnostic, Problem, units};

pub(super) fn read(link: Table<'_>) -> Result<LinkSettings, Diagnostic> {
    link.allow(keys::LINK)?;
    let levels = link.optional("levels", whole_number(1, MAX_LEVELS.into()))?.zip(link.get("levels"));
    let preset = link.optional("overhead", overhead)?.unwrap_or_default();
    let overhead = Overhead {
        least: link.optional("min_packet", |text| packet_size(text, 0))?.unwrap_or(preset.least),
        framing: link
            .optional("framing", |text| one_of("framing", FRAMINGS, text))?
            .unwrap_or(preset.framing),
        ..preset
    };
    let max_frame = link.optional("max_packet", |text| packet_size(text, 1))?.unwrap_or(1514);
    let max_packet = overhead.charge(max_frame);
    Ok(LinkSettings {
        rate: link.require("rate", r#""100Mbit""#)?.read(units::rate)?,
        discipline: link.optional("discipline", discipline_named)?.unwrap_or_default(),
        max_frame,
        max_packet,
        overhead,
        buffer: read_buffer(link, "buffer", max_packet)?.unwrap_or(Buffer::Items(1000)),
        total_buffer: read_buffer(link, "total_buffer", max_packet)?.unwrap_or(Buffer::Unlimited),
        flow_queues: super::queues::Queue::read(link)?.flow_queues(),
        levels: levels.map(|(levels, value)| (levels as u32, value.line())),
    })
}

/// Bytes, or a preset's name.
fn overhead(text: &str) -> Result<Overhead, Problem> {
    let bytes = match text.trim().chars().next() {
        Some(first) if first.is_alphabetic() => return one_of("overhead", PRESETS, text),
        Some('-') => whole_number(-64, 0)(text)? as i32,
        _ => packet_size(text, 0)? as i32,
    };
    Ok(Overhead { bytes, ..Overhead::default() })
}
