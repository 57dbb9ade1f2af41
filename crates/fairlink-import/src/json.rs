//! JSON that keeps what a map would lose: the order of keys, keys that repeat, and each value's line.

use std::fmt;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::Input;
use fairlink_text::{Diagnostic, Problem};

/// A valid value, as a slice of its [`Input`]. Each level is parsed when it is asked for.
#[derive(Clone, Copy)]
pub struct Json<'a>(pub &'a str);

impl<'a> Json<'a> {
    /// The value that begins at or after byte `start`, and the byte after its end.
    pub fn read(input: &'a Input, start: usize, help: &str) -> Result<(Self, usize), Diagnostic> {
        let mut values = serde_json::Deserializer::from_str(&input.text[start..]).into_iter::<&RawValue>();
        let (problem, lines) = match values.next() {
            Some(Ok(value)) => return Ok((Self(value.get()), start + values.byte_offset())),
            Some(Err(error)) => (error.to_string(), error.line().saturating_sub(1)),
            None => ("there is no value".to_owned(), 0),
        };
        let message =
            format!("this is not valid JSON: {}", problem.split(" at line ").next().unwrap_or_default());
        Err(Problem::new(message, help).at(&input.name, input.line_at(start) + lines as u64))
    }

    /// `None` unless it is an object.
    pub fn members(self) -> Option<Vec<(String, Self)>> {
        serde_json::Deserializer::from_str(self.0).deserialize_map(Members).ok()
    }

    /// `None` unless it is an array.
    pub fn items(self) -> Option<Vec<Self>> {
        let items: Vec<&RawValue> = serde_json::from_str(self.0).ok()?;
        Some(items.into_iter().map(|item| Self(item.get())).collect())
    }

    /// A string's contents, or any other value as it is written.
    pub fn text(self) -> String {
        serde_json::from_str(self.0).unwrap_or_else(|_| self.0.to_owned())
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
            members.push((key, Json(value.get())));
        }
        Ok(members)
    }
}
