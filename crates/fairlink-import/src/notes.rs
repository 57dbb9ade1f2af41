//! What an import leaves out or changes.

use std::collections::{BTreeMap, BTreeSet};

use fairlink_text::{Diagnostic, Problem, printable};

/// One thing that was left out or changed, and every line that it applies to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Note {
    /// The file's name.
    pub file: String,
    /// Ascending, and never empty.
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
        let (mut problem, others) = (self.problem.clone(), self.other_lines());
        problem.message +=
            &match (self.lines.len() - 1, others.get(..LISTED).filter(|_| others.len() > LISTED)) {
                (0, _) => String::new(),
                (1, _) => format!(" (also on line {})", others[0]),
                (_, None) => format!(" (also on lines {})", others.join(", ")),
                (count, Some(first)) => {
                    format!(" (also on lines {}, …; the policy lists all {count})", first.join(", "))
                }
            };
        problem.at(&self.file, self.lines[0])
    }
}

/// The notes on one file. Those that say the same are merged.
pub(super) struct Notes {
    file: String,
    lines: BTreeMap<(String, String), BTreeSet<u64>>,
}

impl Notes {
    pub fn new(file: &str) -> Self {
        Self { file: file.to_owned(), lines: BTreeMap::new() }
    }

    pub fn add(&mut self, line: u64, problem: Problem) {
        self.lines.entry((problem.message, problem.help)).or_default().insert(line);
    }

    /// In the order of their first lines.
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
