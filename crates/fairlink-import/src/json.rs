//! JSON that keeps what a map would lose: the order of keys, keys that repeat, and each value's line.

use std::fmt;

use fairlink_text::{Diagnostic, Problem};
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::input::Input;

/// A valid value, as a slice of its [`Input`]. Each level is parsed when it is asked for.
#[derive(Clone, Copy)]
pub struct Json<'a> {
    pub source: &'a str,
}

impl<'a> Json<'a> {
    /// The value that begins at or after byte `start`, and the byte after its end.
    pub fn read(input: &'a Input, start: usize, help: &str) -> Result<(Self, usize), Diagnostic> {
        let mut values = serde_json::Deserializer::from_str(&input.text[start..]).into_iter::<&RawValue>();
        let (reason, lines_down) = match values.next() {
            Some(Ok(value)) => return Ok((Self { source: value.get() }, start + values.byte_offset())),
            Some(Err(error)) => (error.to_string(), error.line().saturating_sub(1)),
            None => ("there is no value".to_owned(), 0),
        };
        // serde_json ends its message with a position, which counts from `start` and so would mislead.
        let reason = reason.split(" at line ").next().unwrap_or_default();
        let message = format!("this is not valid JSON: {reason}");
        Err(Problem::new(message, help).at(&input.name, input.line_at(start) + lines_down as u64))
    }

    /// An object's keys and values, or `None` if it is not an object.
    pub fn members(self) -> Option<Vec<(String, Self)>> {
        serde_json::Deserializer::from_str(self.source).deserialize_map(Members).ok()
    }

    /// An array's items, or `None` if it is not an array.
    pub fn items(self) -> Option<Vec<Self>> {
        let items: Vec<&RawValue> = serde_json::from_str(self.source).ok()?;
        Some(items.into_iter().map(|item| Self { source: item.get() }).collect())
    }

    /// A string's contents, or any other value as it is written.
    pub fn text(self) -> String {
        serde_json::from_str(self.source).unwrap_or_else(|_| self.source.to_owned())
    }
}

struct Members;

impl<'a> Visitor<'a> for Members {
    type Value = Vec<(String, Json<'a>)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Self::Value, M::Error> {
        let mut members = Vec::new();
        while let Some((key, value)) = map.next_entry::<String, &RawValue>()? {
            members.push((key, Json { source: value.get() }));
        }
        Ok(members)
    }
}
