//! What an import leaves out or changes.

use std::collections::{BTreeMap, BTreeSet};

use fairlink_text::{Diagnostic, Problem, printable};

/// One thing that was left out or changed, and every line that it applies to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Note {
    /// The file's name.
    pub file: String,
    /// The lines in ascending order. There is at least one.
    pub lines: Vec<u64>,
    /// What happened, and what to do about it.
    pub problem: Problem,
}

impl Note {
    /// The lines after the first, as numbers and ranges.
    pub(super) fn other_lines(&self) -> Vec<String> {
        let runs = self.lines[1..].chunk_by(|line, next| line + 1 == *next);
        runs.map(|run| match run {
            [first, .., last] => format!("{first}-{last}"),
            _ => run[0].to_string(),
        })
        .collect()
    }

    /// The note at its first line. A long list of the others is cut short.
    pub fn warning(&self) -> Diagnostic {
        const LISTED: usize = 20;
        let count = self.lines.len() - 1;
        let others = self.other_lines();
        let mut problem = self.problem.clone();
        if others.len() > LISTED {
            let first = others[..LISTED].join(", ");
            problem.message += &format!(" (also on lines {first}, …; the policy lists all {count})");
        } else if count > 1 {
            problem.message += &format!(" (also on lines {})", others.join(", "));
        } else if count == 1 {
            problem.message += &format!(" (also on line {})", others[0]);
        }
        problem.at(&self.file, self.lines[0])
    }
}

/// A problem and its line, in a file that the caller knows.
#[derive(Clone)]
pub(super) struct LineProblem {
    pub line: u64,
    pub problem: Problem,
}

impl LineProblem {
    pub fn new(line: u64, message: impl Into<String>, help: impl Into<String>) -> Self {
        Self { line, problem: Problem::new(message, help) }
    }

    pub fn in_file(self, file: &str) -> Diagnostic {
        self.problem.at(file, self.line)
    }
}

/// The notes on one file. Those that say the same are merged.
pub(super) struct Notes {
    file: String,
    /// The lines of each pair of a message and its help.
    lines: BTreeMap<(String, String), BTreeSet<u64>>,
}

impl Notes {
    pub fn new(file: &str) -> Self {
        Self { file: file.to_owned(), lines: BTreeMap::new() }
    }

    pub fn add(&mut self, line: u64, problem: Problem) {
        self.lines.entry((problem.message, problem.help)).or_default().insert(line);
    }

    /// The notes, in the order of their first lines.
    pub fn finish(self) -> Vec<Note> {
        let notes = self.lines.into_iter().map(|((message, help), lines)| Note {
            file: self.file.clone(),
            lines: lines.into_iter().collect(),
            problem: Problem::new(printable(&message), printable(&help)),
        });
        let mut notes: Vec<Note> = notes.collect();
        notes.sort_by_key(|note| note.lines[0]);
        notes
    }
}
