//! Errors and warnings that say where the problem is, what it is and how to fix it.

use std::{fmt, io};

use serde::{Deserialize, Serialize};

use crate::{printable, quoted};

/// What is wrong with a value and what to do about it, before the place is known.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    /// What is wrong.
    #[serde(rename = "cause")]
    pub message: String,
    /// What to do.
    #[serde(rename = "cure")]
    pub help: String,
}

/// Whether it has a combining accent, as text in Unicode's decomposed form (NFD) has.
fn has_combining_accent(text: &str) -> bool {
    text.contains(|it| matches!(it, '\u{300}'..='\u{36f}'))
}

/// The known name that `word` is most likely a misspelling of, if any is close enough.
fn closest<'a>(word: &str, known: &[&'a str]) -> Option<&'a str> {
    // The edit distance takes quadratic time, and no name is longer than this.
    const MAX_LENGTH: usize = 256;
    if word.len() > MAX_LENGTH {
        return None;
    }
    let lowercase = word.to_lowercase();
    let max_distance = word.len().div_ceil(3).clamp(1, 4);
    let (distance, name) = known
        .iter()
        .filter(|name| name.len().abs_diff(word.len()) <= max_distance)
        .map(|&name| (strsim::osa_distance(&lowercase, &name.to_lowercase()), name))
        .min_by_key(|&(distance, _)| distance)?;
    (distance <= max_distance).then_some(name)
}

impl Problem {
    /// A problem with this description and this advice.
    pub fn new(message: impl Into<String>, help: impl Into<String>) -> Self {
        Self { message: message.into(), help: help.into() }
    }

    /// A file could not be opened or read.
    pub fn unreadable(error: &io::Error) -> Self {
        Self::new(format!("cannot read it: {error}"), "check the path and its permissions")
    }

    /// `word` is not among the `known` names of a `thing`. Suggests the closest, or lists some.
    pub fn unknown<'a>(thing: &str, word: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        const LISTED: usize = 14;
        let known: Vec<&str> = known.into_iter().collect();
        let help = match closest(word, &known) {
            Some(name) if has_combining_accent(word) != has_combining_accent(name) => {
                format!(
                    "did you mean {}? One has an accent as a character of its own, as macOS may save it; retype that",
                    quoted(name)
                )
            }
            Some(name) => format!("did you mean {}?", quoted(name)),
            None => {
                let names: Vec<String> = known.iter().take(LISTED).map(|name| quoted(name)).collect();
                format!("use one of {}{}", names.join(", "), if known.len() > LISTED { ", …" } else { "" })
            }
        };
        Self::new(format!("unknown {thing} {}", quoted(word)), help)
    }

    /// Places it in a file, on a line counted from 1 if it has one.
    pub fn at(self, file: &str, line: impl Into<Option<u64>>) -> Diagnostic {
        Diagnostic {
            file: file.to_owned(),
            line: line.into(),
            problem: self,
            excerpt: None,
            others: Box::default(),
        }
    }
}

/// A [`Problem`] and its place.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Diagnostic {
    /// The file's name, or the flag's.
    pub file: String,
    /// The line, counted from 1, if the problem is on one.
    pub line: Option<u64>,
    /// What is wrong, and how to fix it.
    #[serde(rename = "fault")]
    pub problem: Problem,
    /// The text of its line.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    excerpt: Option<Box<str>>,
    /// The errors that were found together with it.
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    others: Box<[Diagnostic]>,
}

impl Diagnostic {
    /// Several single errors as one, which is the first of them. `None` if there are none.
    pub fn join(errors: impl IntoIterator<Item = Self>) -> Option<Self> {
        let mut all: Vec<Self> = Vec::new();
        for error in errors {
            if !all.contains(&error) {
                all.push(error);
            }
        }
        let mut all = all.into_iter();
        let first = all.next()?;
        Some(Self { others: all.collect(), ..first })
    }

    /// These errors and any `more` from the same file, in the order of their lines.
    #[must_use]
    pub fn merged_with(self, more: Option<Self>) -> Self {
        let Some(more) = more else { return self };
        let single = |error: &Self| Self { others: Box::default(), ..error.clone() };
        let mut all: Vec<Self> = self.all().chain(more.all()).map(single).collect();
        all.sort_by_key(|error| error.line.unwrap_or(u64::MAX));
        Self::join(all).unwrap_or(self)
    }

    /// This error, and then those that were found together with it.
    pub fn all(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(&self.others)
    }

    /// Has it shown with the text of its line, or with the start of a long one.
    #[must_use]
    pub fn showing(self, line: &str) -> Self {
        const MAX_CHARACTERS: usize = 160;
        let mut characters = line.trim().chars();
        let mut start: String = characters.by_ref().take(MAX_CHARACTERS).collect();
        if characters.next().is_some() {
            start.push('…');
        }
        Self { excerpt: (!start.is_empty()).then(|| printable(&start).into()), ..self }
    }
}

/// Writes this one error, without [the others](Diagnostic::all).
impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        writeln!(f, "{}{line}: {}", self.file, self.problem.message)?;
        if let (Some(line), Some(excerpt)) = (self.line, &self.excerpt) {
            writeln!(f, "{line:>6} | {excerpt}")?;
        }
        write!(f, "  help: {}", self.problem.help)
    }
}

impl std::error::Error for Diagnostic {}
