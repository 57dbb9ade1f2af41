//! CSV as programs and spreadsheets save it: with any usual delimiter, and perhaps a title above the header.

use std::io::Read;

use csv::{Reader, ReaderBuilder, StringRecord};

/// In the order in which they are tried.
const DELIMITERS: [u8; 4] = *b",;\t|";

/// How many lines are searched for the header.
const HEADER_SEARCH_LINES: usize = 20;

/// The line that names a file's columns.
pub struct Header<'a> {
    /// The line as it was given.
    pub line: &'a str,
    /// The lines that were given before it.
    pub above: Vec<&'a str>,
    /// The delimiter that makes the line a header.
    pub delimiter: u8,
    /// The line, split at that delimiter.
    pub fields: StringRecord,
}

/// Finds the first of a file's leading `lines` that `is_header` accepts under some delimiter.
pub fn find_header<'a>(
    lines: impl Iterator<Item = &'a str>,
    is_header: impl Fn(&StringRecord) -> bool,
) -> Option<Header<'a>> {
    let mut above = Vec::new();
    for line in lines.take(HEADER_SEARCH_LINES) {
        for delimiter in DELIMITERS {
            let fields = split_line(line, delimiter);
            if is_header(&fields) {
                return Some(Header { line, above, delimiter, fields });
            }
        }
        above.push(line);
    }
    None
}

/// The fields of one line. An empty line has none.
pub fn split_line(line: &str, delimiter: u8) -> StringRecord {
    match reader(line.as_bytes(), delimiter).into_records().next() {
        Some(Ok(fields)) => fields,
        _ => StringRecord::new(),
    }
}

/// A reader of the rows below a header. They may differ in length, which is left to the caller to judge.
pub fn reader<R: Read>(rows: R, delimiter: u8) -> Reader<R> {
    ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).from_reader(rows)
}
