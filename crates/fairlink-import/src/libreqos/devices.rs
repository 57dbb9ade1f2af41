//! The rows of `ShapedDevices.csv`, as LibreQoS, billing systems and spreadsheets save them.

use csv::StringRecord;

use super::{Direction, megabits};
use crate::Input;
use crate::matching::Span;
use crate::notes::Notes;
use fairlink_text::{Diagnostic, Problem, delimited, quoted};

/// The columns that we read. The four rates are last.
#[derive(Clone, Copy)]
enum Column {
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

/// Those of [`Column`], and then those that only describe a device.
#[rustfmt::skip]
const TITLES: [&str; 16] = [
    "Circuit ID", "Circuit Name", "Parent Node", "Parent Node ID", "Anchor Node ID", "IPv4", "IPv6",
    "Comment", "sqm", "Download Min Mbps", "Upload Min Mbps", "Download Max Mbps", "Upload Max Mbps",
    "Device ID", "Device Name", "MAC",
];

const RATES: [Column; 4] = [Column::DownloadMin, Column::UploadMin, Column::DownloadMax, Column::UploadMax];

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
    pub max: u64,
    pub sqm: String,
    pub comment: String,
}

#[derive(Clone)]
struct Layout {
    delimiter: u8,
    /// Where each of [`TITLES`] is.
    places: [Option<usize>; TITLES.len()],
    width: usize,
}

/// Which of [`TITLES`] it is, whatever its case and punctuation, and with or without `Mbps`.
fn title(field: &str) -> Option<usize> {
    let letters = |text: &str| text.replace(|it: char| !it.is_alphanumeric(), "").to_lowercase();
    let field = letters(field);
    TITLES.iter().position(|title| letters(title).trim_end_matches("mbps") == field.trim_end_matches("mbps"))
}

impl Layout {
    /// The layout, and the text after the header.
    fn find<'a>(input: &'a Input, notes: &mut Notes) -> Result<(Self, &'a str), Diagnostic> {
        let lines = input.text.split_inclusive('\n').filter(|line| !line.starts_with(['#', '\n']));
        let is_header = |fields: &StringRecord| fields.iter().filter_map(title).count() >= 3;
        let Some(header) = delimited::find_header(lines, is_header) else {
            let help = "give ShapedDevices.csv first; it begins with Circuit ID,Circuit Name,Device ID";
            return Err(Problem::new("there is no header of a ShapedDevices.csv", help).at(&input.name, 1));
        };
        for above in header.above.iter().filter(|line| line.contains(char::is_alphanumeric)) {
            let message = "this line is above the header, and is left out";
            notes.add(input.line_of(above), Problem::new(message, "if it is a device, move it down"));
        }
        let line = input.line_of(header.line);
        let layout = Self::of(header.delimiter, &header.fields, |problem| notes.add(line, problem))
            .map_err(|problem| problem.at(&input.name, line))?;
        let body_start = input.offset_of(header.line) + header.line.len();
        Ok((layout, &input.text[body_start..]))
    }

    fn of(delimiter: u8, header: &StringRecord, mut note: impl FnMut(Problem)) -> Result<Self, Problem> {
        let mut places = [None; TITLES.len()];
        for (place, field) in header.iter().enumerate().filter(|(_, field)| !field.trim().is_empty()) {
            match title(field) {
                Some(title) if places[title].replace(place).is_some() => {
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
        let addresses = if places[Column::Ipv6 as usize].is_some() { Column::Ipv6 } else { Column::Ipv4 };
        match [Column::CircuitId, addresses]
            .into_iter()
            .chain(RATES)
            .find(|&it| places[it as usize].is_none())
        {
            Some(missing) => Err(Problem::new(
                format!("there is no `{}` column", TITLES[missing as usize]),
                "add it, or correct its title",
            )),
            None => Ok(Self { delimiter, places, width: header.len() }),
        }
    }

    /// The same without the two columns of ids, if it has them.
    fn legacy(&self) -> Option<Self> {
        let ids = [self.places[Column::ParentId as usize]?, self.places[Column::AnchorId as usize]?];
        let moved = |place: usize| {
            (!ids.contains(&place)).then(|| place - ids.iter().filter(|&&id| id < place).count())
        };
        Some(Self { places: self.places.map(|place| place.and_then(moved)), width: self.width - 2, ..*self })
    }

    fn cell<'a>(&self, row: &'a StringRecord, column: Column) -> &'a str {
        self.places[column as usize].and_then(|place| row.get(place)).unwrap_or_default().trim()
    }

    fn overflows(&self, row: &StringRecord) -> bool {
        row.iter().skip(self.width).any(|field| !field.trim().is_empty())
    }

    /// All four are read for either direction, since a row whose cells have slipped fails on one.
    fn rates(&self, row: &StringRecord) -> Result<[u64; 4], Problem> {
        let mut rates = [0; 4];
        for (rate, column) in rates.iter_mut().zip(RATES) {
            let cell = self.cell(row, column);
            let decimal_comma = self.delimiter != b','
                && cell.split_once(',').is_some_and(|(whole, rest)| whole == "0" || rest.len() != 3);
            *rate = megabits(&cell.replacen(',', ".", decimal_comma.into())).map_err(|mut problem| {
                if row.len() != self.width {
                    let counts = format!("the row has {} fields and the header {}", row.len(), self.width);
                    problem.help =
                        format!("{counts}; give every column, and quote a cell that has a comma in it");
                }
                Problem::new(format!("`{}`: {}", TITLES[column as usize], problem.message), problem.help)
            })?;
        }
        Ok(rates)
    }

    fn device(
        &self,
        row: &StringRecord,
        line: u64,
        direction: Direction,
        notes: &mut Notes,
    ) -> Result<Device, Problem> {
        let cell = |column| self.cell(row, column).to_owned();
        let (rates, side) = (self.rates(row)?, direction as usize);
        if rates[2 + side] == 0 {
            let message = format!("`{}` is zero", TITLES[RATES[2 + side] as usize]);
            return Err(Problem::new(message, "give at least 0.01, or remove the row"));
        }
        if self.cell(row, Column::CircuitId).is_empty() {
            return Err(Problem::new(
                "`Circuit ID` is empty",
                "give each circuit an id, and all its devices the same",
            ));
        }
        if self.overflows(row) {
            let help = "quote a cell that has a comma in it";
            notes.add(line, Problem::new("the fields past the header's last column are left out", help));
        }
        let lists = [Column::Ipv4, Column::Ipv6].map(|column| self.cell(row, column));
        let addresses =
            lists.iter().flat_map(|list| list.split([',', ';', ' ', '\n'])).filter(|it| !it.is_empty());
        let sqm = self.cell(row, Column::Sqm);
        Ok(Device {
            line,
            circuit_id: cell(Column::CircuitId),
            circuit_name: cell(Column::CircuitName),
            parent: cell(Column::Parent),
            parent_id: cell(Column::ParentId),
            anchor_id: cell(Column::AnchorId),
            addresses: addresses.map(|text| address(text, line, notes)).collect::<Result<_, _>>()?,
            min: rates[side],
            max: rates[2 + side],
            sqm: sqm.split_once('/').map_or(sqm, |(down, up)| [down, up][side]).trim().to_lowercase(),
            comment: cell(Column::Comment),
        })
    }
}

fn address(text: &str, line: u64, notes: &mut Notes) -> Result<Span, Problem> {
    let (address, length) =
        text.split_once('/').map_or((text, None), |(address, length)| (address, Some(length)));
    let parsed = address.parse().ok().zip(length.map(str::parse).transpose().ok());
    let (address, span) = parsed
        .and_then(|(address, length)| Some((address, Span::prefix(address, length)?)))
        .ok_or_else(|| {
            let help = "write it like 100.64.0.7, 100.64.1.0/29 or 2001:db8::/56";
            Problem::new(format!("{} is not an IP address or prefix", quoted(text)), help)
        })?;
    if span.first_address() != address {
        let help = "clear those bits, or remove the length to match the one address";
        notes.add(line, Problem::new("a prefix has host bits set, and matches its whole network", help));
    }
    Ok(span)
}

pub fn read(input: &Input, direction: Direction, notes: &mut Notes) -> Result<Vec<Device>, Diagnostic> {
    let (layout, body) = Layout::find(input, notes)?;
    // A comment is emptied and not removed, so that the lines keep their numbers.
    let rows: String =
        body.split_inclusive('\n').map(|line| if line.starts_with('#') { "\n" } else { line }).collect();
    let (legacy, first_line) = (layout.legacy(), input.line_of(body));
    let (mut reader, mut row, mut devices) =
        (delimited::reader(rows.as_bytes(), layout.delimiter), StringRecord::new(), Vec::new());
    loop {
        let start = reader.position().clone();
        let text = &rows[start.byte() as usize..];
        let line = first_line + start.line() - 1 + (text.len() - text.trim_start_matches('\n').len()) as u64;
        let unreadable =
            |error| Problem::new(format!("cannot read it: {error}"), "save it as CSV").at(&input.name, line);
        if !reader.read_record(&mut row).map_err(unreadable)? {
            return Ok(devices);
        }
        let text = text[..(reader.position().byte() - start.byte()) as usize].trim();
        if text.contains('\n') && text.matches('"').count() % 2 == 1 {
            return Err(Problem::new("a quote in this row is never closed", "close it, or remove it")
                .at(&input.name, line));
        }
        if row.iter().all(|field| field.trim().is_empty()) {
            continue;
        }
        let fits = |legacy: &&Layout| {
            layout.rates(&row).is_err() && !legacy.overflows(&row) && legacy.rates(&row).is_ok()
        };
        let legacy = legacy.as_ref().filter(fits).inspect(|_| {
            let message = "the row lacks the header's `Parent Node ID` and `Anchor Node ID`, and is read in the legacy form";
            notes.add(line, Problem::new(message, "add two empty fields after `Parent Node` to silence this"));
        });
        let device = legacy.unwrap_or(&layout).device(&row, line, direction, notes);
        devices.push(device.map_err(|problem| problem.at(&input.name, line))?);
    }
}
