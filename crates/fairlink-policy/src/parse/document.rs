//! A TOML file that is parsed a fragment at a time. [`sections`](super::sections) says why, and where it is cut.

use std::cell::RefCell;

use fairlink_text::{Diagnostic, Problem, quoted};
use toml::de::DeTable;

use super::sections::{LIST_KEYS, LaterTables, Section, Sections};
use super::syntax;

/// A file's text, its sections, and the warnings that reading it has raised.
pub(super) struct Document<'a> {
    pub file: &'a str,
    text: &'a str,
    sections: Sections,
    warnings: RefCell<Vec<Warning>>,
}

/// The first warning about a key.
struct Warning {
    key: &'static str,
    diagnostic: Diagnostic,
    /// How many more there were about the same key.
    repeats: usize,
}

impl<'a> Document<'a> {
    /// Finds the sections of `text`, without parsing them.
    ///
    /// # Errors
    /// If the first statement shows that the text is not TOML.
    pub fn new(file: &'a str, text: &'a str) -> Result<Self, Diagnostic> {
        let mut document = Self { file, text, sections: Sections::default(), warnings: RefCell::default() };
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
        Fragment { document: self, text, lines }
    }

    /// Looks for the error that the TOML parser would give for the whole file.
    ///
    /// The parser reports the first fault in the grammar, or failing that the first other fault, such as a
    /// duplicate key. So it is enough to give it the root, and each list's first table of either sort.
    pub fn check_syntax(&self) -> Result<(), Diagnostic> {
        let mut suspects = self.sections.root.clone();
        for list in &self.sections.lists {
            let mut has_suspect = false;
            for index in 0..list.len() {
                let fragment = self.fragment(list.get(index));
                if !syntax::is_well_formed(&fragment.text) {
                    suspects.extend_from_slice(list.get(index));
                    break;
                }
                if !has_suspect && DeTable::parse(&fragment.text).is_err() {
                    suspects.extend_from_slice(list.get(index));
                    has_suspect = true;
                }
            }
        }
        suspects.sort_by_key(|section| section.bytes.start);
        self.fragment(&suspects).parse()?;
        Ok(())
    }

    /// Keeps the first warning about each key, and only counts the others.
    pub fn warn(&self, key: &'static str, diagnostic: impl FnOnce() -> Diagnostic) {
        let mut warnings = self.warnings.borrow_mut();
        match warnings.iter_mut().find(|warning| warning.key == key) {
            Some(first) => first.repeats += 1,
            None => warnings.push(Warning { key, diagnostic: diagnostic(), repeats: 0 }),
        }
    }

    pub fn take_warnings(&self) -> Vec<Diagnostic> {
        let mut diagnostics = Vec::new();
        for Warning { mut diagnostic, repeats, .. } in self.warnings.take() {
            if repeats > 0 {
                diagnostic.problem.message += &format!(" (and {repeats} more like it)");
            }
            diagnostics.push(diagnostic);
        }
        diagnostics
    }
}

/// Some sections of a [`Document`], which can be parsed on their own and know their lines in the file.
pub(super) struct Fragment<'a> {
    pub document: &'a Document<'a>,
    text: String,
    lines: Vec<Line>,
}

struct Line {
    /// Where it begins in the fragment's text.
    offset: u32,
    /// Its number in the file.
    number: u32,
}

impl Fragment<'_> {
    pub fn parse(&self) -> Result<DeTable<'_>, Diagnostic> {
        match DeTable::parse(&self.text) {
            Ok(table) => Ok(table.into_inner()),
            Err(error) => Err(self.syntax_error(&error)),
        }
    }

    /// The line of the file that has this offset of the fragment's text.
    pub fn line(&self, offset: usize) -> u64 {
        let after = self.lines.partition_point(|line| line.offset as usize <= offset);
        self.lines[after - 1].number.into()
    }

    fn syntax_error(&self, error: &toml::de::Error) -> Diagnostic {
        let line = self.line(error.span().map_or(0, |span| span.start));
        let source = self.document.text.lines().nth(line as usize - 1).unwrap_or_default();
        let message = format!("{} is not valid TOML: {}", quoted(source.trim_ascii()), error.message());
        Problem::new(message, syntax::help(source, error.message())).at(self.document.file, line)
    }
}
