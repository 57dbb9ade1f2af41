//! Errors and warnings that name the place, the cause and the cure.

use std::{fmt, io};

use serde::{Deserialize, Serialize};

use crate::quoted;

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

fn has_loose_accent(text: &str) -> bool {
    text.contains(|it| matches!(it, '\u{300}'..='\u{36f}'))
}

impl Problem {
    /// A fault with this cause and cure.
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
        let (lower, allowed) = (word.to_lowercase(), word.len().div_ceil(3).clamp(1, 4));
        let near =
            known.iter().filter(|name| name.len().abs_diff(word.len()) <= allowed && word.len() <= 256);
        let distances = near.map(|name| (strsim::osa_distance(&lower, &name.to_lowercase()), name));
        let help = match distances
            .min_by_key(|&(distance, _)| distance)
            .filter(|&(distance, _)| distance <= allowed)
        {
            Some((_, name)) if has_loose_accent(word) != has_loose_accent(name) => {
                format!(
                    "did you mean {}? One has an accent as a character of its own, as macOS may save it; retype that",
                    quoted(name)
                )
            }
            Some((_, name)) => format!("did you mean {}?", quoted(name)),
            None => {
                let names: Vec<String> = known.iter().take(LISTED).map(|name| quoted(name)).collect();
                format!("use one of {}{}", names.join(", "), if known.len() > LISTED { ", …" } else { "" })
            }
        };
        Self::new(format!("unknown {thing} {}", quoted(word)), help)
    }

    /// Places it in a file, on a line counted from 1 if it has one.
    pub fn at(self, file: &str, line: impl Into<Option<u64>>) -> Diagnostic {
        Diagnostic { file: file.to_owned(), line: line.into(), problem: self }
    }
}

/// A [`Problem`] and its place.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Diagnostic {
    /// The file's name, or the flag's.
    pub file: String,
    /// Counted from 1.
    pub line: Option<u64>,
    /// The cause and the cure.
    #[serde(rename = "fault")]
    pub problem: Problem,
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        write!(f, "{}{line}: {}\n  help: {}", self.file, self.problem.message, self.problem.help)
    }
}

impl std::error::Error for Diagnostic {}
