//! Turns the bytes of a user's file into text.
//!
//! A byte-order mark always decides the encoding (UTF-8 or UTF-16), and is removed.

use std::collections::HashSet;
use std::io::{self, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytes;

use crate::Problem;

/// The size in bytes of the largest file that [`load`] reads.
pub const MAX_FILE_SIZE: u64 = 128 << 20;

/// The encodings that a file with no byte-order mark may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accept {
    /// UTF-8 only.
    Utf8,
    /// UTF-8 or a legacy encoding, such as the Windows-1252 in which spreadsheets save CSV.
    Legacy,
}

/// The contents of a file.
#[derive(Debug)]
pub struct Decoded {
    /// The text, with its line endings as they were.
    pub text: String,
    /// Set if the file was read in a legacy encoding. That may be the wrong one, so tell the user.
    pub guess: Option<Guess>,
}

/// The legacy encoding in which a file was read.
#[derive(Clone, Debug)]
pub struct Guess {
    /// Its name in the WHATWG Encoding Standard, such as `windows-1252`.
    pub encoding: &'static str,
    /// The first line that is not valid UTF-8, counted from 1.
    pub line: u64,
}

/// Why a file could not be loaded.
#[derive(Debug)]
pub enum LoadError {
    /// Opening or reading it failed.
    Io(io::Error),
    /// It is larger than [`MAX_FILE_SIZE`].
    TooLarge,
    /// It is not valid UTF-8, and nothing else was accepted.
    NotUtf8 {
        /// The first invalid line, counted from 1.
        line: u64,
    },
}

impl From<io::Error> for LoadError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl LoadError {
    /// The error in the user's terms. `help` is used unless it is an I/O error.
    pub fn problem(&self, help: &str) -> Problem {
        match self {
            Self::Io(error) => Problem::unreadable(error),
            Self::TooLarge => {
                Problem::new(format!("it is larger than the limit of {} MiB", MAX_FILE_SIZE >> 20), help)
            }
            Self::NotUtf8 { .. } => Problem::new("this is not UTF-8 text", help),
        }
    }
}

/// Reads a whole file as text.
///
/// # Errors
/// If it cannot be read, is too large, or is not in an accepted encoding.
pub fn load(source: impl Read, accept: Accept) -> Result<Decoded, LoadError> {
    let mut bytes = Vec::new();
    source.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_SIZE {
        return Err(LoadError::TooLarge);
    }
    let encoding = match accept {
        Accept::Utf8 => UTF_8,
        Accept::Legacy => detect(&bytes),
    };
    let (text, encoding, _) = encoding.decode(&bytes);
    let guess = match first_line_not_utf8(&bytes) {
        None => None,
        Some(line) if accept == Accept::Utf8 => return Err(LoadError::NotUtf8 { line }),
        Some(line) => Some(Guess { encoding: encoding.name(), line }),
    };
    Ok(Decoded { text: text.into_owned(), guess })
}

/// Decodes a file of any size to UTF-8 as it is read.
///
/// With no byte-order mark the bytes pass unchanged, so the caller must validate those that it uses.
pub fn stream(source: impl Read) -> impl Read {
    DecodeReaderBytes::new(source)
}

fn detect(bytes: &[u8]) -> &'static Encoding {
    // A file with few accented letters fits many encodings. The hint of a Western European domain
    // makes the detector choose Windows-1252 among them.
    const WESTERN_DOMAIN: &[u8] = b"fr";
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    // ASCII tells the detector nothing, and it is slow. A word is given once, since a symbol that recurs
    // in every row, such as the pound sign, would add up to evidence for Shift_JIS.
    let mut seen = HashSet::new();
    for word in bytes.split_inclusive(|&byte| byte.is_ascii_whitespace() || byte == b',') {
        if !word.is_ascii() && seen.insert(word) {
            detector.feed(word, false);
        }
    }
    detector.feed(&[], true);
    detector.guess(Some(WESTERN_DOMAIN), Utf8Detection::Allow)
}

/// The line to name in a diagnostic about the encoding, if a file with no byte-order mark needs one.
fn first_line_not_utf8(bytes: &[u8]) -> Option<u64> {
    if Encoding::for_bom(bytes).is_some() {
        return None;
    }
    let valid = str::from_utf8(bytes).err()?.valid_up_to();
    Some(bytes[..valid].split(|&byte| byte == b'\n').count() as u64)
}
