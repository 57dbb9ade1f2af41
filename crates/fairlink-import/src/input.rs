//! A file to import, as text.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

use super::notes::Notes;
use super::text::printable;
use fairlink_policy::MAX_FILE_SIZE;
use fairlink_text::{Diagnostic, Problem};

/// The text of a file, in which every line ends in `\n` and no character is NUL.
#[derive(Clone, Debug)]
pub struct Input {
    pub(super) name: String,
    pub(super) text: String,
    line_starts: Vec<u32>,
    /// The first line that is not UTF-8, if the encoding had to be assumed.
    assumed_from: Option<u64>,
}

/// A terminal's log has sequences like `ESC [ 1 ; 32 m` in it.
fn without_colours(text: &str) -> String {
    let mut pieces = text.split("\u{1b}[");
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |text, piece| {
        match piece.trim_start_matches(|it: char| it.is_ascii_digit() || it == ';').strip_prefix('m') {
            Some(rest) => text + rest,
            None => text + "\u{1b}[" + piece,
        }
    })
}

impl Input {
    /// Reads a file, or standard input for `-`. It may be UTF-8, UTF-16 with a byte-order mark, or
    /// Windows-1252.
    ///
    /// # Errors
    /// If it cannot be read, is too large, or is not text.
    pub fn load(path: &Path) -> Result<Self, Diagnostic> {
        let mut bytes = Vec::new();
        let mut read = |source: &mut dyn Read| source.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes);
        let (name, result) = match path.to_str() {
            Some("-") => ("standard input".to_owned(), read(&mut io::stdin())),
            _ => (printable(&path.to_string_lossy()), File::open(path).and_then(|mut file| read(&mut file))),
        };
        let problem = match result {
            Ok(size) if size as u64 <= MAX_FILE_SIZE => return Self::decode(name, &bytes),
            Ok(_) => Problem::new(
                format!("it is larger than the limit of {} MiB", MAX_FILE_SIZE >> 20),
                "check that this is the right file, or split it",
            ),
            Err(error) => {
                Problem::new(format!("cannot read it: {error}"), "check the path and its permissions")
            }
        };
        Err(problem.at(&name, None))
    }

    /// The same from bytes in memory. `name` is for diagnostics.
    ///
    /// # Errors
    /// If they are not text.
    pub fn decode(name: String, bytes: &[u8]) -> Result<Self, Diagnostic> {
        let invalid = std::str::from_utf8(bytes).err().filter(|_| Encoding::for_bom(bytes).is_none());
        let assumed_from =
            invalid.map(|error| bytes[..error.valid_up_to()].split(|&it| it == b'\n').count() as u64);
        let (text, ..) = if invalid.is_some() { WINDOWS_1252 } else { UTF_8 }.decode(bytes);
        let text = without_colours(&text).replace("\r\n", "\n").replace('\r', "\n");
        let line_starts =
            [0].into_iter().chain(text.match_indices('\n').map(|(at, _)| at as u32 + 1)).collect();

        let input = Self { name, text, line_starts, assumed_from };
        if let Some(at) = input.text.find('\0') {
            let problem = Problem::new("this is not text", "unpack or export it, and save it as UTF-8");
            return Err(problem.at(&input.name, input.line_at(at)));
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

    /// The line on which `part`, a slice of the text, begins.
    pub(super) fn line_of(&self, part: &str) -> u64 {
        self.line_at(part.as_ptr().addr() - self.text.as_ptr().addr())
    }

    /// A list for the notes on this file.
    pub(super) fn notes(&self) -> Notes {
        let mut notes = Notes::new(&self.name);
        if let Some(line) = self.assumed_from {
            let help = "if names look wrong, save the file as UTF-8";
            notes.add(line, Problem::new("this is not UTF-8, so the file was read as Windows-1252", help));
        }
        notes
    }
}
