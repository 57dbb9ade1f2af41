//! A TOML document whose every value knows its line, so that any fault can be placed.

use std::cell::RefCell;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::keys::Key;
use super::syntax;
use fairlink_text::{Diagnostic, Problem, quoted};

pub(super) struct Document<'a> {
    pub file: &'a str,
    text: &'a str,
    line_starts: Vec<u32>,
    /// Each with the topic that it is about and how often that has come up since.
    warnings: RefCell<Vec<(&'static str, Diagnostic, usize)>>,
}

impl<'a> Document<'a> {
    pub fn new(file: &'a str, text: &'a str) -> Self {
        let line_starts =
            std::iter::once(0).chain(text.match_indices('\n').map(|(at, _)| at as u32 + 1)).collect();
        Self { file, text, line_starts, warnings: RefCell::default() }
    }

    pub fn parse(&self) -> Result<Spanned<DeTable<'a>>, Diagnostic> {
        let early = syntax::false_start(self.text).and_then(|start| DeTable::parse(start).err());
        early.map_or_else(|| DeTable::parse(self.text), Err).map_err(|error| {
            let line = self.line(error.span().map_or(0, |span| span.start));
            let source =
                self.text[self.line_starts[line as usize - 1] as usize..].lines().next().unwrap_or_default();
            let help = syntax::help(source, error.message());
            let message = format!("{} is not valid TOML: {}", quoted(source.trim_ascii()), error.message());
            Problem::new(message, help).at(self.file, line)
        })
    }

    pub fn root(&'a self, root: &'a DeTable<'a>) -> Table<'a> {
        Table { document: self, entries: root, line: 1, name: "the file" }
    }

    pub fn take_warnings(&self) -> Vec<Diagnostic> {
        let counted = self.warnings.take().into_iter().map(|(_, mut warning, others)| {
            if others > 0 {
                warning.problem.message += &format!(" (and {others} more like it)");
            }
            warning
        });
        counted.collect()
    }

    fn line(&self, offset: usize) -> u64 {
        self.line_starts.partition_point(|&start| start as usize <= offset) as u64
    }
}

#[derive(Clone, Copy)]
pub(super) struct Table<'a> {
    document: &'a Document<'a>,
    entries: &'a DeTable<'a>,
    pub line: u64,
    /// What to call it, such as `[link]`.
    name: &'static str,
}

/// Words that other tools use, and the keys that mean the same here.
const SYNONYMS: [(&str, &str); 12] = [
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
    ("bandwidth", "rate"),
    ("mtu", "max_packet"),
];

impl<'a> Table<'a> {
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
        Err(problem.at(self.document.file, self.document.line(key.span().start)))
    }

    pub fn get(self, key: &'static str) -> Option<Value<'a>> {
        self.entries.get(key).map(|value| Value { document: self.document, key, value })
    }

    /// `example` is a value that the key could have.
    pub fn require(self, key: &'static str, example: &str) -> Result<Value<'a>, Diagnostic> {
        let missing = || {
            Problem::new(
                format!("{} has no `{key}`", self.name),
                format!("add a line like {key} = {example}"),
            )
        };
        self.get(key).ok_or_else(|| self.error(missing()))
    }

    /// Reads a key's text with `parse`, if it is there.
    pub fn optional<T>(
        self,
        key: &'static str,
        parse: impl FnOnce(&str) -> Result<T, Problem>,
    ) -> Result<Option<T>, Diagnostic> {
        self.get(key).map(|value| value.read(parse)).transpose()
    }

    pub fn error(self, problem: Problem) -> Diagnostic {
        problem.at(self.document.file, self.line)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Value<'a> {
    document: &'a Document<'a>,
    key: &'static str,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Value<'a> {
    pub fn line(self) -> u64 {
        self.document.line(self.value.span().start)
    }

    pub fn error(self, problem: Problem) -> Diagnostic {
        Problem::new(format!("`{}`: {}", self.key, problem.message), problem.help)
            .at(self.document.file, self.line())
    }

    /// Only the first warning about a key is kept; the others are counted.
    pub fn warn(self, problem: impl FnOnce() -> Problem) {
        let mut warnings = self.document.warnings.borrow_mut();
        match warnings.iter_mut().find(|(key, ..)| *key == self.key) {
            Some((_, _, others)) => *others += 1,
            None => warnings.push((self.key, self.error(problem()), 0)),
        }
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
        let problem = || {
            self.error(Problem::new("it is neither true nor false", "write true or false, without quotes"))
        };
        self.value.get_ref().as_bool().ok_or_else(problem)
    }

    /// The items of a list, or the value itself if it is not one.
    pub fn items(self) -> impl ExactSizeIterator<Item = Self> {
        let items = self.value.get_ref().as_array().map_or(std::slice::from_ref(self.value), |items| items);
        items.iter().map(move |value| Self { value, ..self })
    }

    /// `name` is what to call it, and `example` shows how to write it.
    pub fn table(self, name: &'static str, example: &str) -> Result<Table<'a>, Diagnostic> {
        let wrong = |found| {
            self.error(Problem::new(
                format!("cannot be of the type {found}"),
                format!("write it like {example}"),
            ))
        };
        let entries =
            self.value.get_ref().as_table().ok_or_else(|| wrong(self.value.get_ref().type_str()))?;
        Ok(Table { document: self.document, entries, line: self.line(), name })
    }
}

/// A parser of whole numbers in a range.
pub(super) fn whole_number(low: i64, high: i64) -> impl Fn(&str) -> Result<i64, Problem> {
    move |text| {
        let help = || format!("give a whole number from {low} to {high}");
        let number = text
            .trim()
            .parse()
            .map_err(|_| Problem::new(format!("{} is not a whole number", quoted(text)), help()))?;
        (low..=high)
            .contains(&number)
            .then_some(number)
            .ok_or_else(|| Problem::new(format!("{number} is out of range"), help()))
    }
}

/// A parser of the names in a list, in any letter case.
pub(super) fn one_of<T: Copy>(thing: &str, choices: &[(&str, T)], text: &str) -> Result<T, Problem> {
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
    found
        .map(|&(_, choice)| choice)
        .ok_or_else(|| Problem::unknown(thing, text, choices.iter().map(|&(name, _)| name)))
}

/// The two ends of `low..high` or `low-high`, or a single value twice.
pub(super) fn range_ends(text: &str) -> (&str, &str) {
    text.split_once("..")
        .or_else(|| text.split_once('-').filter(|(low, _)| !low.is_empty()))
        .unwrap_or((text, text))
}
