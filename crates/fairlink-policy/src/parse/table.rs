//! TOML tables and values that know their lines, so that any error can be placed.

use fairlink_text::{Diagnostic, Problem};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::document::Fragment;
use super::keys::Key;
use super::sections::LaterTables;

/// Words that other tools use, and the keys that mean the same here.
const SYNONYMS: [(&str, &str); 17] = [
    ("ceil", "max"),
    ("cap", "max"),
    ("limit", "max"),
    ("rate", "max"),
    ("floor", "min"),
    ("prio", "priority"),
    ("protocol", "proto"),
    ("port", "dst_port"),
    ("dport", "dst_port"),
    ("sport", "src_port"),
    ("fwmark", "mark"),
    ("iif", "in_dev"),
    ("iifname", "in_dev"),
    ("len", "length"),
    ("size", "length"),
    ("bandwidth", "rate"),
    ("mtu", "max_packet"),
];

/// A parsed table.
#[derive(Clone, Copy)]
pub(super) struct Table<'a> {
    fragment: &'a Fragment<'a>,
    entries: &'a DeTable<'a>,
    pub line: u64,
    /// What messages call it, such as `[link]`.
    name: &'static str,
}

impl<'a> Table<'a> {
    /// The top-level table, given the `entries` that `fragment` was parsed into.
    pub fn root(fragment: &'a Fragment<'a>, entries: &'a DeTable<'a>) -> Self {
        Self { fragment, entries, line: 1, name: "the file" }
    }

    /// Refuses the first key that is not one of these.
    pub fn allow(self, keys: &[Key]) -> Result<Self, Diagnostic> {
        let knows = |name: &str| keys.iter().any(|key| key.name == name);
        let unknown = self.entries.keys().filter(|key| !knows(key.get_ref()));
        let Some(key) = unknown.min_by_key(|key| key.span().start) else { return Ok(self) };
        let mut problem = Problem::unknown("key", key.get_ref(), keys.iter().map(|key| key.name));
        if let Some((_, ours)) = SYNONYMS.iter().find(|(theirs, ours)| theirs == key.get_ref() && knows(ours))
        {
            problem.help = format!("did you mean `{ours}`?");
        }
        problem.message += &format!(" in {}", self.name);
        Err(problem.at(self.fragment.document.file, self.fragment.line(key.span().start)))
    }

    pub fn has(self, key: &str) -> bool {
        self.entries.contains_key(key)
    }

    pub fn get(self, key: &'static str) -> Option<Value<'a>> {
        self.entries.get(key).map(|value| Value { fragment: self.fragment, key, value })
    }

    /// The value of a key that must be there. `example` is a value to suggest if it is not.
    pub fn require(self, key: &'static str, example: &str) -> Result<Value<'a>, Diagnostic> {
        self.get(key).ok_or_else(|| {
            let message = format!("{} has no `{key}`", self.name);
            self.error(Problem::new(message, format!("add a line like {key} = {example}")))
        })
    }

    /// Reads a key's text with `parse`, if the key is there.
    pub fn optional<T>(
        self,
        key: &'static str,
        parse: impl FnOnce(&str) -> Result<T, Problem>,
    ) -> Result<Option<T>, Diagnostic> {
        self.get(key).map(|value| value.read(parse)).transpose()
    }

    /// Warns about a key, if it is there.
    pub fn warn(self, key: &'static str, message: &str, help: &str) {
        if let Some(value) = self.get(key) {
            value.warn(|| Problem::new(message, help));
        }
    }

    /// Places a problem at the table's first line.
    pub fn error(self, problem: Problem) -> Diagnostic {
        problem.at(self.fragment.document.file, self.line)
    }

    /// The list of tables under a key of the root, such as `class` with the `header` `[[class]]`.
    pub fn list(self, key: &'static str, header: &'static str) -> TableList<'a> {
        let in_root = self.get(key).map_or(&[][..], Value::as_slice);
        let later = self.fragment.document.later_tables(key);
        TableList { root: self.fragment, key, header, in_root, later }
    }
}

/// A list of tables, each of which is parsed when it is read and then dropped.
#[derive(Clone, Copy)]
pub(super) struct TableList<'a> {
    root: &'a Fragment<'a>,
    key: &'static str,
    header: &'static str,
    /// The first table, or all of them if the list is written inline.
    in_root: &'a [Spanned<DeValue<'a>>],
    later: &'a LaterTables,
}

impl TableList<'_> {
    pub fn len(self) -> usize {
        self.in_root.len() + self.later.len()
    }

    /// Parses the table with this index, and hands it to `read`.
    pub fn read<T>(
        self,
        index: usize,
        read: impl FnOnce(Table<'_>) -> Result<T, Diagnostic>,
    ) -> Result<T, Diagnostic> {
        if let Some(value) = self.in_root.get(index) {
            let value = Value { fragment: self.root, key: self.key, value };
            return read(value.table(self.header, self.header)?);
        }
        let fragment = self.root.document.fragment(self.later.get(index - self.in_root.len()));
        let entries = fragment.parse()?;
        let list = Table::root(&fragment, &entries).get(self.key);
        let value = list.and_then(|list| list.items().next());
        read(value.expect("a table's sections begin with its header").table(self.header, self.header)?)
    }

    /// Places a problem at a table's `key`, or at the table if it lacks that key.
    pub fn error_at(self, index: usize, key: &'static str, problem: Problem) -> Diagnostic {
        let placed = self.read(index, |table| match table.get(key) {
            Some(value) => Ok(value.error(problem)),
            None => Ok(table.error(problem)),
        });
        placed.unwrap_or_else(|unreadable| unreadable)
    }
}

/// The value of a key, or one item of it if it is a list.
#[derive(Clone, Copy)]
pub(super) struct Value<'a> {
    fragment: &'a Fragment<'a>,
    key: &'static str,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Value<'a> {
    pub fn line(self) -> u64 {
        self.fragment.line(self.value.span().start)
    }

    /// Places a problem at the value, and names its key.
    pub fn error(self, problem: Problem) -> Diagnostic {
        Problem::new(format!("`{}`: {}", self.key, problem.message), problem.help)
            .at(self.fragment.document.file, self.line())
    }

    /// Warns about the value. Only a file's first warning about each key is kept, and the others are counted.
    pub fn warn(self, problem: impl FnOnce() -> Problem) {
        self.fragment.document.warn(self.key, || self.error(problem()));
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

    pub fn boolean(self) -> Result<bool, Diagnostic> {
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

    /// The value as a table. `name` is what messages call it, and `example` shows how to write it.
    pub fn table(self, name: &'static str, example: &str) -> Result<Table<'a>, Diagnostic> {
        let Some(entries) = self.value.get_ref().as_table() else {
            let message = format!("cannot be of the type {}", self.value.get_ref().type_str());
            return Err(self.error(Problem::new(message, format!("write it like {example}"))));
        };
        Ok(Table { fragment: self.fragment, entries, line: self.line(), name })
    }
}
