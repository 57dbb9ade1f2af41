//! The rows of `ShapedDevices.csv`, as LibreQoS, billing systems and spreadsheets save them.

use csv::StringRecord;
use fairlink_text::{Diagnostic, Problem, delimited, quoted};

use super::columns::{Column, Layout};
use super::totals::is_total;
use super::values::{Direction, megabits};
use crate::input::Input;
use crate::matching::Span;
use crate::notes::Notes;

/// One device. Rates are in bits a second, and like `sqm` are those of one direction.
pub struct Device {
    pub line: u64,
    pub circuit_id: String,
    pub circuit_name: String,
    pub parent: String,
    pub parent_id: String,
    pub anchor_id: String,
    pub addresses: Vec<Span>,
    pub min: u64,
    /// 0 suspends the circuit.
    pub max: u64,
    pub sqm: String,
    pub comment: String,
}

/// The minimum and maximum of one direction, in bits a second.
struct Rates {
    min: u64,
    max: u64,
}

/// Whether a number begins like `1,000`, `12.500` or `1 000`.
fn may_group_thousands(number: &str) -> bool {
    let mut groups = number.split([',', '.', ' ', '\'', '’', '\u{a0}', '\u{202f}']);
    let is_digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    groups
        .next()
        .is_some_and(|first| (1..=3).contains(&first.len()) && is_digits(first) && !first.starts_with('0'))
        && groups.next().is_some_and(|second| second.len() == 3 && is_digits(second))
}

fn rate(layout: &Layout, row: &StringRecord, column: Column) -> Result<u64, Problem> {
    let cell = layout.cell(row, column);
    // Commas between fields are LibreQoS's own form, in which a point is always the decimal mark.
    let is_own_form = layout.delimiter == b',';
    let result = match megabits(cell) {
        Ok(bits) if is_own_form => Ok(bits),
        _ if may_group_thousands(cell) => Err(Problem::new(
            format!("{} may have a separator of thousands, or a decimal mark", quoted(cell)),
            "write thousands with no separator, like 1000, and a fraction with fewer or more than three decimals",
        )),
        Err(_) if !is_own_form && cell.contains(',') => megabits(&cell.replacen(',', ".", 1)),
        result => result,
    };
    result.map_err(|mut problem| {
        if row.len() != layout.width {
            let counts = format!("the row has {} fields and the header {}", row.len(), layout.width);
            problem.help = format!("{counts}; give every column, and quote a cell that has a comma in it");
        }
        Problem::new(format!("`{}`: {}", column.title(), problem.message), problem.help)
    })
}

/// Reads the rates of one direction. Those of the other are checked too, to catch a row whose cells are shifted.
fn rates(layout: &Layout, row: &StringRecord, direction: Direction) -> Result<Rates, Problem> {
    let download_min = rate(layout, row, Column::DownloadMin)?;
    let upload_min = rate(layout, row, Column::UploadMin)?;
    let download_max = rate(layout, row, Column::DownloadMax)?;
    let upload_max = rate(layout, row, Column::UploadMax)?;
    Ok(match direction {
        Direction::Download => Rates { min: download_min, max: download_max },
        Direction::Upload => Rates { min: upload_min, max: upload_max },
    })
}

/// The `sqm` of one direction. The cell has one value for both, or `download/upload`.
fn sqm(cell: &str, direction: Direction) -> String {
    let (download, upload) = cell.split_once('/').unwrap_or((cell, cell));
    let value = match direction {
        Direction::Download => download,
        Direction::Upload => upload,
    };
    value.trim().to_lowercase()
}

fn device(
    layout: &Layout,
    row: &StringRecord,
    line: u64,
    direction: Direction,
    notes: &mut Notes,
) -> Result<Device, Problem> {
    let cell = |column| layout.cell(row, column);
    let Rates { min, max } = rates(layout, row, direction)?;
    if cell(Column::CircuitId).is_empty() {
        return Err(Problem::new(
            "`Circuit ID` is empty",
            "give each circuit an id, and all its devices the same",
        ));
    }
    if layout.overflows(row) {
        let help = "quote a cell that has a comma in it";
        notes.add(line, Problem::new("the fields past the header's last column are left out", help));
    }
    let mut addresses = Vec::new();
    for list in [cell(Column::Ipv4), cell(Column::Ipv6)] {
        for text in list.split([',', ';', ' ', '\n']).filter(|text| !text.is_empty()) {
            addresses.push(address(text, line, notes)?);
        }
    }
    Ok(Device {
        line,
        circuit_id: cell(Column::CircuitId).to_owned(),
        circuit_name: cell(Column::CircuitName).to_owned(),
        parent: cell(Column::Parent).to_owned(),
        parent_id: cell(Column::ParentId).to_owned(),
        anchor_id: cell(Column::AnchorId).to_owned(),
        addresses,
        min,
        max,
        sqm: sqm(cell(Column::Sqm), direction),
        comment: cell(Column::Comment).to_owned(),
    })
}

fn address(text: &str, line: u64, notes: &mut Notes) -> Result<Span, Problem> {
    let invalid = || {
        let help = "write it like 100.64.0.7, 100.64.1.0/29 or 2001:db8::/56";
        Problem::new(format!("{} is not an IP address or prefix", quoted(text)), help)
    };
    let (address, length) = match text.split_once('/') {
        Some((address, length)) => (address, Some(length.parse().map_err(|_| invalid())?)),
        None => (text, None),
    };
    let address = address.parse().map_err(|_| invalid())?;
    let span = Span::prefix(address, length).ok_or_else(invalid)?;
    if span.first_address() != address {
        let help = "clear those bits, or remove the length to match the one address";
        notes.add(line, Problem::new("a prefix has host bits set, and matches its whole network", help));
    }
    Ok(span)
}

/// Reads every row, with the rates of one `direction`.
pub fn read(input: &Input, direction: Direction, notes: &mut Notes) -> Result<Vec<Device>, Diagnostic> {
    let (layout, body) = Layout::find(input, notes)?;
    let legacy = layout.legacy();
    let first_line = input.line_of(body);
    // A comment is emptied and not removed, so that the lines keep their numbers.
    let rows: String =
        body.split_inclusive('\n').map(|line| if line.starts_with('#') { "\n" } else { line }).collect();
    let mut reader = delimited::reader(rows.as_bytes(), layout.delimiter);
    let mut row = StringRecord::new();
    let mut devices = Vec::new();
    // Of the download for either direction, so that both take the same rows for circuits.
    let mut sum_of_maximums: u64 = 0;
    loop {
        let start = reader.position().clone();
        let rest = &rows[start.byte() as usize..];
        let empty_lines = rest.len() - rest.trim_start_matches('\n').len();
        let line = first_line + start.line() - 1 + empty_lines as u64;
        let unreadable =
            |error| Problem::new(format!("cannot read it: {error}"), "save it as CSV").at(&input.name, line);
        if !reader.read_record(&mut row).map_err(unreadable)? {
            return Ok(devices);
        }
        let text = rest[..(reader.position().byte() - start.byte()) as usize].trim();
        if text.contains('\n') && text.matches('"').count() % 2 == 1 {
            return Err(Problem::new("a quote in this row is never closed", "close it, or remove it")
                .at(&input.name, line));
        }
        if row.iter().all(|field| field.trim().is_empty()) {
            continue;
        }
        let after = &rows[reader.position().byte() as usize..];
        let is_last = !after.contains(char::is_alphanumeric);
        let adds_up = || {
            devices.len() > 1
                && rate(&layout, &row, Column::DownloadMax).is_ok_and(|max| max == sum_of_maximums)
        };
        if is_total(&layout, &row, is_last, adds_up) {
            let help = "if it is a circuit, give it an id and an address";
            notes.add(line, Problem::new("this row is taken for a total, and is left out", help));
            continue;
        }
        let mut row_layout = &layout;
        if let Some(legacy) = &legacy
            && rates(&layout, &row, direction).is_err()
            && !legacy.overflows(&row)
            && rates(legacy, &row, direction).is_ok()
        {
            let message = "the row lacks the header's `Parent Node ID` and `Anchor Node ID`, and is read in the legacy form";
            notes
                .add(line, Problem::new(message, "add two empty fields after `Parent Node` to silence this"));
            row_layout = legacy;
        }
        sum_of_maximums =
            sum_of_maximums.saturating_add(rate(row_layout, &row, Column::DownloadMax).unwrap_or(0));
        let device = device(row_layout, &row, line, direction, notes);
        devices.push(device.map_err(|problem| problem.at(&input.name, line))?);
    }
}
