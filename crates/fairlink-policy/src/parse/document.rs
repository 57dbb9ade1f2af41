//! A TOML file that is parsed a fragment at a time. [`sections`](super::sections) says why, and where it is cut.

use std::cell::{Cell, OnceCell, RefCell};

use fairlink_text::{Diagnostic, Problem, quoted};
use toml::de::DeTable;

use super::changes::Changes;
use super::findings::Findings;
use super::sections::{LIST_KEYS, LaterTables, Section, Sections};
use super::syntax;
use crate::model::Stream;

/// A file's text and its sections, what it is being read for, and what that has found.
pub(super) struct Document<'a> {
    pub file: &'a str,
    text: &'a str,
    sections: Sections,
    pub changes: &'a Changes,
    /// The direction that is being read, once the link's rate has shown that the file has directions.
    pub stream: Cell<Option<Stream>>,
    pub findings: RefCell<Findings>,
}

impl<'a> Document<'a> {
    /// Finds the sections of `text`, without parsing them.
    ///
    /// # Errors
    /// If the first statement shows that the text is not TOML.
    pub fn new(file: &'a str, text: &'a str, changes: &'a Changes) -> Result<Self, Diagnostic> {
        let mut document = Self {
            file,
            text,
            sections: Sections::default(),
            changes,
            stream: Cell::new(None),
            findings: RefCell::default(),
        };
        if let Some(start) = syntax::false_start(text) {
            document.fragment(&[Section { bytes: 0..start.len() as u32, line: 1 }]).parse()?;
        }
        document.sections = Sections::of(text);
        Ok(document)
    }

    /// All of the file but the [later tables](Self::later_tables) of its lists.
    pub fn root(&self) -> Fragment<'_> {
        self.fragment(&self.sections.root)
    }

    /// The tables of a list that are not in the [root](Self::root). `key` is one of the [`LIST_KEYS`].
    pub fn later_tables(&self, key: &str) -> &LaterTables {
        let list = LIST_KEYS.iter().position(|&name| name == key);
        &self.sections.lists[list.expect("only the listed keys are read as lists")]
    }

    /// Puts sections end to end.
    pub fn fragment(&self, sections: &[Section]) -> Fragment<'_> {
        let mut text = String::new();
        let mut lines = Vec::new();
        for section in sections {
            let part = &self.text[section.bytes.start as usize..section.bytes.end as usize];
            let starts = std::iter::once(0).chain(part.match_indices('\n').map(|(at, _)| at + 1));
            for (number, start) in (section.line..).zip(starts) {
                lines.push(Line { offset: (text.len() + start) as u32, number });
            }
            text.push_str(part);
        }
        Fragment {
            document: self,
            text,
            repaired: OnceCell::new(),
            lines,
            origin: None,
            has_faulty_keys: Cell::new(false),
        }
    }

    /// A fragment that is not from the file, and that adds to the table on `line`. Errors in it name its `origin`.
    pub fn addition(&self, text: String, origin: String, line: u64) -> Fragment<'_> {
        let lines = vec![Line { offset: 0, number: line as u32 }];
        Fragment { text, lines, origin: Some(origin), ..self.fragment(&[]) }
    }

    /// Keeps the error of a `result`, so that reading can go on.
    pub fn note<T>(&self, result: Result<T, Diagnostic>) -> Option<T> {
        result.map_err(|error| self.findings.borrow_mut().add_error(error)).ok()
    }

    /// Whether so many errors have been found that reading should stop.
    pub fn has_too_many_errors(&self) -> bool {
        self.findings.borrow().is_full()
    }

    /// Notes the errors of syntax in the lists' tables, for when reading has ended before it reached them.
    pub fn check_syntax(&self) {
        for list in &self.sections.lists {
            for index in (0..list.len()).take_while(|_| !self.has_too_many_errors()) {
                self.note(self.fragment(list.get(index)).parse());
            }
        }
    }

    /// Ends the reading, as [`Findings::finish`] does.
    pub fn finish(self) -> Result<Vec<Diagnostic>, Diagnostic> {
        self.findings.into_inner().finish(self.file, self.text)
    }
}

/// Some sections of a [`Document`], which can be parsed on their own and know their lines in the file.
pub(super) struct Fragment<'a> {
    pub document: &'a Document<'a>,
    text: String,
    /// The text without the lines that break TOML's grammar, if it has any.
    repaired: OnceCell<String>,
    lines: Vec<Line>,
    /// What diagnostics call it, if it is not from the file.
    origin: Option<String>,
    /// Whether a key has been reported as unknown or garbled. That may be the one that seems to be missing.
    pub has_faulty_keys: Cell<bool>,
}

struct Line {
    /// Where it begins in the fragment's text.
    offset: u32,
    /// Its number in the file.
    number: u32,
}

impl Fragment<'_> {
    /// Parses it. Faults that stay within their lines, such as a value without quotes, are only noted.
    pub fn parse(&self) -> Result<DeTable<'_>, Diagnostic> {
        let first_error = match DeTable::parse(&self.text) {
            Ok(table) => return Ok(table.into_inner()),
            Err(error) => error,
        };
        let Some((text, errors)) = syntax::without_garbled_lines(&self.text) else {
            return Err(self.syntax_error(&first_error));
        };
        self.has_faulty_keys.set(true);
        let (table, more_errors) = DeTable::parse_recoverable(self.repaired.get_or_init(|| text));
        let mut findings = self.document.findings.borrow_mut();
        for error in errors.iter().chain(&more_errors) {
            if !findings.is_full() {
                findings.add_syntax_error(self.syntax_error(error));
            }
        }
        Ok(table.into_inner())
    }

    /// The line of the file that has this offset of the fragment's text.
    pub fn line(&self, offset: usize) -> u64 {
        let after = self.lines.partition_point(|line| line.offset as usize <= offset);
        self.lines[after - 1].number.into()
    }

    /// Places a problem on one of its lines.
    pub fn place(&self, problem: Problem, line: u64) -> Diagnostic {
        match &self.origin {
            Some(origin) => problem.at(origin, None),
            None => problem.at(self.document.file, line),
        }
    }

    fn syntax_error(&self, error: &toml::de::Error) -> Diagnostic {
        let line = self.line(error.span().map_or(0, |span| span.start));
        let source = self.document.text.lines().nth(line as usize - 1).unwrap_or_default();
        let message = format!("{} is not valid TOML: {}", quoted(source.trim_ascii()), error.message());
        self.place(Problem::new(message, syntax::help(source, error.message())), line)
    }
}
