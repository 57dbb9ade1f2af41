//! The answer to a status request, written as JSON a few classes at a time.
//!
//! Serde cannot pause in the middle of a value. So the two lists that can be long, `directions` and `classes`,
//! are opened and closed here, and serde writes all the rest.

use std::io::{self, Write};

use serde::Serialize;

use crate::server::{CHUNK_BYTES, Lookup, Progress, Response, SharedStatus, StatusReader};
use crate::status::Status;

/// A status that is being sent.
#[derive(Default)]
pub(super) struct StatusResponse {
    reader: StatusReader,
    next: Position,
}

/// A part of the JSON, by its indices in the status.
#[derive(Clone, Copy, Default)]
enum Position {
    #[default]
    Start,
    /// A direction's own fields, or the end of the list after the last direction.
    Side { side: usize },
    /// A class, or the end of the list after the direction's last class.
    Class { side: usize, class: usize },
}

impl Response for StatusResponse {
    fn next_chunk(&mut self, shared: &mut SharedStatus, out: &mut Vec<u8>) -> io::Result<Progress> {
        let status = match shared.read(&mut self.reader)? {
            Lookup::Waiting => return Ok(Progress::Waiting),
            Lookup::Ready(status) => status,
            Lookup::Unavailable(error) => {
                serde_json::to_writer(out, &Err::<(), _>(error))?;
                return Ok(Progress::Done);
            }
        };
        while out.len() < CHUNK_BYTES {
            match write_part(status, self.next, out)? {
                Some(next) => self.next = next,
                None => return Ok(Progress::Done),
            }
        }
        Ok(Progress::More)
    }
}

/// Writes the part at `position`, and returns the position of the next if there is one.
fn write_part(status: &mut Status, position: Position, out: &mut Vec<u8>) -> io::Result<Option<Position>> {
    match position {
        Position::Start => {
            out.extend(br#"{"Ok":"#);
            open_object(status, "directions", |status| &mut status.directions, out)?;
            Ok(Some(Position::Side { side: 0 }))
        }
        Position::Side { side } if side == status.directions.len() => {
            out.extend(b"]}}");
            Ok(None)
        }
        Position::Side { side } => {
            if side > 0 {
                out.push(b',');
            }
            open_object(&mut status.directions[side], "classes", |side| &mut side.classes, out)?;
            Ok(Some(Position::Class { side, class: 0 }))
        }
        Position::Class { side, class } if class == status.directions[side].classes.len() => {
            out.extend(b"]}");
            Ok(Some(Position::Side { side: side + 1 }))
        }
        Position::Class { side, class } => {
            if class > 0 {
                out.push(b',');
            }
            serde_json::to_writer(out, &status.directions[side].classes[class])?;
            Ok(Some(Position::Class { side, class: class + 1 }))
        }
    }
}

/// Writes all of an object's fields but one list, and then the start of that list: `{…,"list_key":[`.
fn open_object<T: Serialize, Item>(
    object: &mut T,
    list_key: &str,
    list_of: fn(&mut T) -> &mut Vec<Item>,
    out: &mut Vec<u8>,
) -> io::Result<()> {
    // The list is set aside for a moment, so that serde does not copy it.
    let list = std::mem::take(list_of(object));
    let fields = serde_json::to_value(&*object);
    *list_of(object) = list;

    out.push(b'{');
    for (key, value) in fields?.as_object().into_iter().flatten() {
        if key != list_key {
            write!(out, "\"{key}\":{value},")?;
        }
    }
    write!(out, "\"{list_key}\":[")
}
