//! The columns of `ShapedDevices.csv`, which differ among versions of LibreQoS and among exports.

use csv::StringRecord;
use fairlink_text::{Diagnostic, Problem, delimited, quoted};

use crate::input::Input;
use crate::notes::Notes;

/// A column that is imported.
#[derive(Clone, Copy)]
pub enum Column {
    CircuitId,
    CircuitName,
    Parent,
    ParentId,
    AnchorId,
    Ipv4,
    Ipv6,
    Comment,
    Sqm,
    DownloadMin,
    UploadMin,
    DownloadMax,
    UploadMax,
}

/// The title of each [`Column`] in order, and then those that only describe a device and are ignored.
#[rustfmt::skip]
const TITLES: [&str; 16] = [
    "Circuit ID", "Circuit Name", "Parent Node", "Parent Node ID", "Anchor Node ID", "IPv4", "IPv6",
    "Comment", "sqm", "Download Min Mbps", "Upload Min Mbps", "Download Max Mbps", "Upload Max Mbps",
    "Device ID", "Device Name", "MAC",
];

impl Column {
    pub fn title(self) -> &'static str {
        TITLES[self as usize]
    }
}

/// Where a file has each column.
#[derive(Clone)]
pub struct Layout {
    pub delimiter: u8,
    /// Where each of [`TITLES`] is.
    positions: [Option<usize>; TITLES.len()],
    /// The number of fields in the header.
    pub width: usize,
}

/// The index in [`TITLES`] of a field of the header, whatever its case and punctuation, and with or without `Mbps`.
fn title_index(field: &str) -> Option<usize> {
    let letters = |text: &str| text.replace(|it: char| !it.is_alphanumeric(), "").to_lowercase();
    let field = letters(field);
    TITLES.iter().position(|title| letters(title).trim_end_matches("mbps") == field.trim_end_matches("mbps"))
}

impl Layout {
    /// Finds the header, and returns its layout and the text after it.
    pub fn find<'a>(input: &'a Input, notes: &mut Notes) -> Result<(Self, &'a str), Diagnostic> {
        let lines = input.text.split_inclusive('\n').filter(|line| !line.starts_with(['#', '\n']));
        let is_header = |fields: &StringRecord| fields.iter().filter_map(title_index).count() >= 3;
        let Some(header) = delimited::find_header(lines, is_header) else {
            let help = "give ShapedDevices.csv first; it begins with Circuit ID,Circuit Name,Device ID";
            return Err(Problem::new("there is no header of a ShapedDevices.csv", help).at(&input.name, 1));
        };
        for above in header.above.iter().filter(|line| line.contains(char::is_alphanumeric)) {
            let message = "this line is above the header, and is left out";
            notes.add(input.line_of(above), Problem::new(message, "if it is a device, move it down"));
        }
        let line = input.line_of(header.line);
        let layout = Self::from_header(header.delimiter, &header.fields, |problem| notes.add(line, problem))
            .map_err(|problem| problem.at(&input.name, line))?;
        let body_start = input.offset_of(header.line) + header.line.len();
        Ok((layout, &input.text[body_start..]))
    }

    fn from_header(
        delimiter: u8,
        header: &StringRecord,
        mut note: impl FnMut(Problem),
    ) -> Result<Self, Problem> {
        let mut positions = [None; TITLES.len()];
        for (position, field) in header.iter().enumerate().filter(|(_, field)| !field.trim().is_empty()) {
            match title_index(field) {
                Some(title) if positions[title].replace(position).is_some() => {
                    return Err(Problem::new(
                        format!("there are two `{}` columns", TITLES[title]),
                        "remove one",
                    ));
                }
                Some(_) => {}
                None => note(Problem::new(
                    format!("the column {} is left out", quoted(field.trim())),
                    "if it is one of LibreQoS's, correct its title",
                )),
            }
        }
        let addresses = if positions[Column::Ipv6 as usize].is_some() { Column::Ipv6 } else { Column::Ipv4 };
        let required = [
            Column::CircuitId,
            addresses,
            Column::DownloadMin,
            Column::UploadMin,
            Column::DownloadMax,
            Column::UploadMax,
        ];
        for column in required {
            if positions[column as usize].is_none() {
                let message = format!("there is no `{}` column", column.title());
                return Err(Problem::new(message, "add it, or correct its title"));
            }
        }
        Ok(Self { delimiter, positions, width: header.len() })
    }

    /// The layout of a row from an older LibreQoS, which lacks `Parent Node ID` and `Anchor Node ID`.
    /// `None` unless the header has both.
    pub fn legacy(&self) -> Option<Self> {
        let ids = [self.positions[Column::ParentId as usize]?, self.positions[Column::AnchorId as usize]?];
        let moved = |position: usize| {
            (!ids.contains(&position)).then(|| position - ids.iter().filter(|&&id| id < position).count())
        };
        Some(Self {
            positions: self.positions.map(|position| position.and_then(moved)),
            width: self.width - 2,
            ..*self
        })
    }

    /// The trimmed text of a cell. It is empty if the file or the row lacks the column.
    pub fn cell<'a>(&self, row: &'a StringRecord, column: Column) -> &'a str {
        self.positions[column as usize].and_then(|position| row.get(position)).unwrap_or_default().trim()
    }

    /// Whether the row has text past the header's last column.
    pub fn overflows(&self, row: &StringRecord) -> bool {
        row.iter().skip(self.width).any(|field| !field.trim().is_empty())
    }
}
