//! `local` and `remote`, by which a file for both directions names the ends of a packet.

use fairlink_text::{Diagnostic, Problem};

use super::choices::End;
use super::table::Value;
use crate::model::{LinkSettings, Stream};

/// Whether an end is the packet's source in the link's direction. `value` is where the policy names it.
pub(super) fn is_source(end: End, value: Value<'_>, link: &LinkSettings) -> Result<bool, Diagnostic> {
    match (end, link.stream) {
        (End::Source | End::Destination, _) => Ok(end == End::Source),
        (_, Some(stream)) => Ok((end == End::Local) == (stream == Stream::Up)),
        (_, None) => Err(value.error(Problem::new(
            "`local` and `remote` need to know the direction, and the link has only one rate",
            r#"use `src` or `dst`, or give the link rate = { up = "19Mbit", down = "92Mbit" }"#,
        ))),
    }
}

/// Warns of an address that is the local host's in one direction, and the remote host's in the other.
pub(super) fn warn_if_one_sided(end: End, value: Value<'_>, link: &LinkSettings) {
    if matches!(end, End::Source | End::Destination) && link.has_opposite && !value.is_for_one_stream {
        value.warn_of("one-sided", || {
            Problem::new(
                "`src` and `dst` are the local host in one direction and the remote one in the other",
                "write `local` or `remote`, or put it under `up` or `down`",
            )
        });
    }
}
