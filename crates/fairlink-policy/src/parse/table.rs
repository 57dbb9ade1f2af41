//! TOML tables and values that know their lines, so that any error can be placed.
//!
//! A table also hides where a value comes from: it gives a live change in place of the file's value, and of
//! `{ up, down }` the one for the direction that is being read.

use fairlink_text::{Diagnostic, Problem, quoted};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::changes::{self, Settings};
use super::document::{Document, Fragment};
use super::keys::{COMMON_KEYS, Key};
use super::unknown_key::unknown_key;
use crate::model::Stream;

/// A parsed table.
#[derive(Clone, Copy)]
pub(super) struct Table<'a> {
    fragment: &'a Fragment<'a>,
    entries: &'a DeTable<'a>,
    pub line: u64,
    /// What messages call it, such as `[link]`.
    name: &'static str,
    /// Whether it lies inside an `up` or a `down`.
    pub is_for_one_stream: bool,
    /// Its live changes, and the table that they make.
    changes: Option<(&'a Settings, &'a Table<'a>)>,
}

impl<'a> Table<'a> {
    /// The top-level table, given the `entries` that `fragment` was parsed into.
    pub fn root(fragment: &'a Fragment<'a>, entries: &'a DeTable<'a>) -> Self {
        Self { fragment, entries, line: 1, name: "the file", is_for_one_stream: false, changes: None }
    }

    pub fn document(self) -> &'a Document<'a> {
        self.fragment.document
    }

    /// Hands `read` this table as it is with its live changes. It is that of a `class`, or with `None` the link's.
    pub fn with_changes<T>(
        self,
        class: Option<&str>,
        read: impl FnOnce(Table<'_>) -> Result<T, Diagnostic>,
    ) -> Result<T, Diagnostic> {
        let changes = self.document().changes;
        let settings = class.map_or(Some(&changes.link), |name| changes.classes.get(name));
        let Some(settings) = settings.filter(|settings| !settings.is_empty()) else { return read(self) };
        let origin = format!("live change to {}", class.map_or_else(|| "the link".to_owned(), quoted));
        let fragment = self.document().addition(changes::as_toml(settings), origin, self.line);
        let entries = fragment.parse()?;
        read(Table { changes: Some((settings, &Table::root(&fragment, &entries))), ..self })
    }

    /// Notes an error for each key that is not one of these.
    pub fn allow(self, keys: &[Key]) -> Self {
        let unknown = self.entries.keys().filter(|key| keys.iter().all(|known| known.name != key.get_ref()));
        for key in unknown.take_while(|_| !self.document().has_too_many_errors()) {
            self.fragment.has_faulty_keys.set(true);
            let problem = unknown_key(key.get_ref(), keys, self.name);
            self.refuse(self.fragment.place(problem, self.fragment.line(key.span().start)));
        }
        self
    }

    pub fn has(self, key: &'static str) -> bool {
        self.get(key).is_some()
    }

    /// The value of a key in the direction that is being read.
    pub fn get(self, key: &'static str) -> Option<Value<'a>> {
        self.get_whole(key)?.in_stream()
    }

    /// The value of a key, which may be `{ up, down }`.
    pub fn get_whole(self, key: &'static str) -> Option<Value<'a>> {
        if let Some((settings, changed)) = self.changes
            && settings.contains_key(key)
        {
            return changed.get_whole(key);
        }
        let value = self.entries.get(key)?;
        Some(Value { fragment: self.fragment, key, value, is_for_one_stream: self.is_for_one_stream })
    }

    /// The value of a key that must be there. `example` is a value to suggest if it is not.
    pub fn require(self, key: &'static str, example: &str) -> Result<Value<'a>, Diagnostic> {
        self.get(key).ok_or_else(|| {
            let message = format!("{} has no `{key}`", self.name);
            self.missing(Problem::new(message, format!("add a line like {key} = {example}")))
        })
    }

    /// The error for something that the table lacks. If that may only be misspelt, it is the error that says so.
    pub fn missing(self, problem: Problem) -> Diagnostic {
        match self.document().findings.borrow().last_error() {
            Some(known) if self.fragment.has_faulty_keys.get() => known,
            _ => self.error(problem),
        }
    }

    /// Reads a key's text with `parse`, if the key is there. An error is noted, and gives `None` too.
    pub fn optional<T>(self, key: &'static str, parse: impl FnOnce(&str) -> Result<T, Problem>) -> Option<T> {
        self.note(self.get(key)?.read(parse))
    }

    /// Reads a key that is true or false, if it is there. An error is noted, and gives `None` too.
    pub fn flag(self, key: &'static str) -> Option<bool> {
        self.note(self.get(key)?.boolean())
    }

    /// Keeps the error of a `result`, so that reading can go on.
    pub fn note<T>(self, result: Result<T, Diagnostic>) -> Option<T> {
        self.document().note(result)
    }

    /// Keeps an error, so that reading can go on.
    pub fn refuse(self, error: Diagnostic) {
        self.note::<()>(Err(error));
    }

    /// Warns about a key, if it is there.
    pub fn warn(self, key: &'static str, message: &str, help: &str) {
        if let Some(value) = self.get(key) {
            value.warn(|| Problem::new(message, help));
        }
    }

    /// Places a problem at the table's first line.
    pub fn error(self, problem: Problem) -> Diagnostic {
        self.fragment.place(problem, self.line)
    }
}

/// The value of a key, or one item of it if it is a list.
#[derive(Clone, Copy)]
pub(super) struct Value<'a> {
    fragment: &'a Fragment<'a>,
    key: &'static str,
    value: &'a Spanned<DeValue<'a>>,
    /// Whether it lies inside an `up` or a `down`.
    pub is_for_one_stream: bool,
}

impl<'a> Value<'a> {
    pub fn line(self) -> u64 {
        self.fragment.line(self.value.span().start)
    }

    /// Places a problem at the value, and names its key.
    pub fn error(self, problem: Problem) -> Diagnostic {
        self.fragment
            .place(Problem::new(format!("`{}`: {}", self.key, problem.message), problem.help), self.line())
    }

    /// Warns about the value. Only a file's first warning about each key is kept, and the others are counted.
    pub fn warn(self, problem: impl FnOnce() -> Problem) {
        self.warn_of(self.key, problem);
    }

    /// Warns about the value. Only a file's first warning of each `kind` is kept, and the others are counted.
    pub fn warn_of(self, kind: &'static str, problem: impl FnOnce() -> Problem) {
        self.fragment.document.findings.borrow_mut().add_warning(kind, || self.error(problem()));
    }

    /// Whether it is a table with a value for this direction.
    pub fn has_stream(self, stream: Stream) -> bool {
        self.value.get_ref().as_table().is_some_and(|pair| pair.contains_key(stream.name()))
    }

    /// Of `{ up, down }`, the value for the direction that is being read, if it has one. Any other value is itself.
    fn in_stream(self) -> Option<Self> {
        let pair = match self.value.get_ref().as_table() {
            Some(pair) if Stream::ALL.into_iter().any(|stream| self.has_stream(stream)) => pair,
            _ => return Some(self),
        };
        let document = self.fragment.document;
        let stray = pair.keys().find_map(|key| Stream::named(key.get_ref()).err());
        let problem = match (document.stream.get(), stray) {
            (_, Some(problem)) => problem,
            (None, _) => Problem::new(
                "it has a value for each direction, but the link has only one rate",
                r#"give one value, or give the link rate = { up = "19Mbit", down = "92Mbit" }"#,
            ),
            _ if COMMON_KEYS.contains(&self.key) => Problem::new(
                "it cannot differ between the directions, which share their classes",
                "give one value",
            ),
            (Some(stream), None) => {
                return Some(Self { value: pair.get(stream.name())?, is_for_one_stream: true, ..self });
            }
        };
        self.fragment.has_faulty_keys.set(true);
        document.note(Err(self.error(problem)))
    }

    /// Reads a string or a number with `parse`, which sees both as text.
    pub fn read<T>(self, parse: impl FnOnce(&str) -> Result<T, Problem>) -> Result<T, Diagnostic> {
        let parsed = match self.value.get_ref() {
            DeValue::String(text) => parse(text),
            DeValue::Float(number) => parse(number.as_str().trim_start_matches('+')),
            DeValue::Integer(number) => match i128::from_str_radix(number.as_str(), number.radix()) {
                Ok(number) => parse(&number.to_string()),
                Err(_) => Err(Problem::new("the number is too large", "give a smaller one")),
            },
            other => Err(Problem::new(
                format!("cannot be of the type {}", other.type_str()),
                "give one string or number",
            )),
        };
        parsed.map_err(|problem| self.error(problem))
    }

    fn boolean(self) -> Result<bool, Diagnostic> {
        self.value.get_ref().as_bool().ok_or_else(|| {
            self.error(Problem::new("it is neither true nor false", "write true or false, without quotes"))
        })
    }

    fn as_slice(self) -> &'a [Spanned<DeValue<'a>>] {
        match self.value.get_ref().as_array() {
            Some(items) => items,
            None => std::slice::from_ref(self.value),
        }
    }

    /// The items of a list, or the value itself if it is not one.
    pub fn items(self) -> impl ExactSizeIterator<Item = Self> {
        self.as_slice().iter().map(move |value| Self { value, ..self })
    }

    /// The item of a list that has this index, or the value itself if it is not a list.
    pub fn item(self, index: usize) -> Option<Self> {
        Some(Self { value: self.as_slice().get(index)?, ..self })
    }

    /// The value as a table. `name` is what messages call it, and `example` shows how to write it.
    pub fn table(self, name: &'static str, example: &str) -> Result<Table<'a>, Diagnostic> {
        let Some(entries) = self.value.get_ref().as_table() else {
            let message = format!("cannot be of the type {}", self.value.get_ref().type_str());
            return Err(self.error(Problem::new(message, format!("write it like {example}"))));
        };
        let Self { fragment, is_for_one_stream, .. } = self;
        Ok(Table { fragment, entries, line: self.line(), name, is_for_one_stream, changes: None })
    }
}
