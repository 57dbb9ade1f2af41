//! A file to import, as text.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use fairlink_text::decode::{self, Accept, Decoded};
use fairlink_text::{Diagnostic, Problem, printable};

use crate::notes::Notes;

/// The text of a file, in which every line ends in `\n` and no character is NUL.
#[derive(Clone, Debug)]
pub struct Input {
    pub(super) name: String,
    pub(super) text: String,
    line_starts: Vec<u32>,
    guess: Option<decode::Guess>,
}

/// Removes the ANSI colour codes, such as `ESC [ 1 ; 32 m`, that a terminal's log has in it.
fn without_colours(text: &str) -> String {
    const INTRODUCER: &str = "\u{1b}[";
    let mut pieces = text.split(INTRODUCER);
    let mut plain = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let after_parameters = piece.trim_start_matches(|it: char| it.is_ascii_digit() || it == ';');
        if let Some(rest) = after_parameters.strip_prefix('m') {
            plain += rest;
        } else {
            plain += INTRODUCER;
            plain += piece;
        }
    }
    plain
}

impl Input {
    /// Reads a file, or standard input for `-`. It may be UTF-8, UTF-16 with a byte-order mark, or in a
    /// legacy encoding such as Windows-1252.
    ///
    /// # Errors
    /// If it cannot be read, is too large, or is not text.
    pub fn load(path: &Path) -> Result<Self, Diagnostic> {
        if path == Path::new("-") {
            return Self::decode("standard input".to_owned(), io::stdin());
        }
        let name = printable(&path.to_string_lossy());
        let file = File::open(path).map_err(|error| Problem::unreadable(&error).at(&name, None))?;
        Self::decode(name, file)
    }

    /// Reads an open file, or bytes in memory. `name` is for diagnostics.
    ///
    /// # Errors
    /// If it cannot be read, is too large, or is not text.
    pub fn decode(name: String, source: impl Read) -> Result<Self, Diagnostic> {
        let Decoded { text, guess } = decode::load(source, Accept::Legacy).map_err(|error| {
            error.problem("check that this is the right file, or split it").at(&name, None)
        })?;
        let text = without_colours(&text).replace("\r\n", "\n").replace('\r', "\n");
        let mut line_starts = vec![0];
        line_starts.extend(text.match_indices('\n').map(|(offset, _)| offset as u32 + 1));

        let input = Self { name, text, line_starts, guess };
        if let Some(offset) = input.text.find('\0') {
            let problem = Problem::new("this is not text", "unpack or export it, and save it as UTF-8");
            return Err(problem.at(&input.name, input.line_at(offset)));
        }
        if input.text.trim().is_empty() {
            return Err(Problem::new("it is empty", "check what was to write it").at(&input.name, None));
        }
        Ok(input)
    }

    /// The line that holds this byte.
    pub(super) fn line_at(&self, offset: usize) -> u64 {
        self.line_starts.partition_point(|&start| start as usize <= offset) as u64
    }

    /// The byte at which `part`, a slice of the text, begins.
    pub(super) fn offset_of(&self, part: &str) -> usize {
        part.as_ptr().addr() - self.text.as_ptr().addr()
    }

    /// The line on which `part`, a slice of the text, begins.
    pub(super) fn line_of(&self, part: &str) -> u64 {
        self.line_at(self.offset_of(part))
    }

    /// Starts the notes on this file, with one about its encoding if that was guessed.
    pub(super) fn notes(&self) -> Notes {
        let mut notes = Notes::new(&self.name);
        if let Some(guess) = &self.guess {
            let encoding = guess.encoding.replace("windows", "Windows");
            let message = format!("this is not UTF-8, so the file was read as {encoding}");
            notes.add(guess.line, Problem::new(message, "if names look wrong, save the file as UTF-8"));
        }
        notes
    }
}
