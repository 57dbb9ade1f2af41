//! Traces with a row for each packet, as programs and spreadsheets save them.

use std::cell::Cell;
use std::io::{Read, Take};

use csv::ByteRecord;
use fairlink_text::units::Decimal;
use fairlink_text::{Diagnostic, Problem, decode, delimited, quoted, show};

use super::classification::Classification;
use super::csv_layout::{Grid, Labels, Layout, find_layout};
use super::named_classes::{NamedClasses, required};
use super::packet_list::PacketList;
use super::records::{Classes, MAX_PACKET, Records, Unplaced};
use super::stream::{Newlines, Stream, peek, unreadable};
use crate::Packet;
use crate::traffic::END_OF_TIME;

/// The length in bytes up to which a row is always read. The limit keeps an unclosed quote from filling memory.
const MAX_ROW: u64 = 1 << 16;

/// A packet list's times count from its first packet, and are negative for an earlier one that comes later.
/// This many nanoseconds are added to each.
const HEAD_START: u64 = 1 << 50;

/// Finds a trace's layout, and returns its text from the first row on.
pub(super) fn open(name: &str, stream: Stream) -> Result<(Layout, Stream), Diagnostic> {
    let failed = |error| unreadable(&error).at(name, None);
    let text = Newlines::new(decode::stream(stream));
    let (first, mut stream) = peek(Box::new(text), MAX_ROW).map_err(failed)?;
    let layout = find_layout(name, &String::from_utf8_lossy(&first))?;
    let preamble: usize =
        first.split_inclusive(|&byte| byte == b'\n').take(layout.grid.header_lines).map(<[u8]>::len).sum();
    stream.read_exact(&mut vec![0; preamble]).map_err(failed)?;
    // `locate` counts on a newline after every row, which the last may lack.
    Ok((layout, Box::new(stream.chain(&b"\n"[..]))))
}

/// How a row gets its class.
enum Placing<'a> {
    ByName(NamedClasses<'a>),
    ByHeaders(PacketList, Classification<'a>),
}

/// The packets of a CSV trace.
pub(super) struct Rows<'a> {
    name: String,
    placing: Placing<'a>,
    grid: Grid,
    /// The limit of the `Take` is renewed for each row, and so bounds its length.
    reader: csv::Reader<Take<Stream>>,
    row: ByteRecord,
    /// The decimal mark, `.` or `,`, of the last time that had one.
    decimal_mark: Cell<Option<u8>>,
}

impl<'a> Rows<'a> {
    /// `layout` and `rows` come from [`open`].
    pub fn new(name: String, rows: Stream, layout: Layout, classes: Classes<'a>) -> Result<Self, Diagnostic> {
        let Layout { labels, grid } = layout;
        let placing = match labels {
            Labels::Headers(list) => Placing::ByHeaders(list, Classification::new(classes)?),
            Labels::Names(columns) => {
                let header_line = grid.header_lines.max(1) as u64;
                let named = NamedClasses::new(columns, classes);
                Placing::ByName(named.map_err(|problem| problem.at(&name, header_line))?)
            }
        };
        let reader = delimited::reader(rows.take(0), grid.delimiter);
        Ok(Self { name, placing, grid, reader, row: ByteRecord::new(), decimal_mark: Cell::default() })
    }

    /// Reads a number. It may have a decimal comma, unless commas separate the fields.
    fn number(&self, text: &str) -> Option<Decimal> {
        match Decimal::parse(text) {
            None if self.grid.delimiter != b',' => Decimal::parse(&text.replacen(',', ".", 1)),
            number => number,
        }
    }

    /// Refuses a mix of commas and points among the times, since one of the two would separate thousands.
    fn check_decimal_mark(&self, time: &str) -> Result<(), Problem> {
        let Some(mark) = time.bytes().find(|byte| b".,".contains(byte)) else { return Ok(()) };
        match self.decimal_mark.replace(Some(mark)) {
            Some(earlier) if earlier != mark => Err(Problem::new(
                format!(
                    "{} has a `{}`, and an earlier time a `{}`",
                    quoted(time),
                    mark as char,
                    earlier as char
                ),
                "use one decimal mark throughout, and separate thousands with nothing",
            )),
            _ => Ok(()),
        }
    }

    /// Reads a time in seconds, as nanoseconds.
    fn arrival(&self, text: &str) -> Result<u64, Problem> {
        let nanoseconds = |text: &str| self.number(text)?.times(1_000_000_000);
        let (arrival, help) = match self.placing {
            Placing::ByName(_) => (nanoseconds(text), "give seconds from 0 to 9e9, such as 0.0015"),
            Placing::ByHeaders(..) => {
                let arrival = match text.strip_prefix('-') {
                    Some(before) => nanoseconds(before).and_then(|time| HEAD_START.checked_sub(time)),
                    None => nanoseconds(text).and_then(|time| HEAD_START.checked_add(time)),
                };
                (
                    arrival,
                    "give seconds; in Wireshark, choose those since the first packet in View > Time Display Format",
                )
            }
        };
        let Some(arrival) = arrival.filter(|&time| time < END_OF_TIME) else {
            return Err(Problem::new(format!("{} is not a time", quoted(text)), help));
        };
        if self.grid.delimiter != b',' {
            self.check_decimal_mark(text)?;
        }
        Ok(arrival)
    }

    /// Reads a size in bytes.
    fn size(&self, text: &str) -> Result<u32, Problem> {
        // `1.000` may mean one or a thousand.
        let is_ambiguous = text.rsplit_once(['.', ',']).is_some_and(|(_, last)| last.len() == 3);
        match self.number(text).and_then(|size| size.exactly(1)) {
            Some(bytes @ 1..=MAX_PACKET) if !is_ambiguous => Ok(bytes as u32),
            _ => {
                let help = format!("give whole bytes from 1 to {MAX_PACKET}, with no separators");
                Err(Problem::new(format!("{} is not a size", quoted(text)), help))
            }
        }
    }

    /// Refuses a row with more fields than the header, since its values may have slipped.
    fn check_width(&self) -> Result<(), Problem> {
        let width = self.grid.width;
        if self.row.iter().skip(width).all(|extra| extra.trim_ascii().is_empty()) {
            return Ok(());
        }
        let help = match &self.placing {
            Placing::ByName(_) => "write decimals with a point, and quote a name that has a comma",
            Placing::ByHeaders(list, _) if list.ends_with_info(width) => return Ok(()),
            Placing::ByHeaders(..) => "give tshark -E quote=d, since a field may have several values",
        };
        Err(Problem::new(format!("the row has {} fields, and the header {width}", self.row.len()), help))
    }

    /// The packet of the row that was read last.
    fn packet(&mut self) -> Result<Packet, Problem> {
        self.check_width()?;
        let time = required(&self.row, self.grid.time, "time")?;
        let size = required(&self.row, self.grid.size, "size")?;
        let arrival = self.arrival(time)?;
        let size = self.size(size)?;
        match &mut self.placing {
            Placing::ByName(named) => named.packet(&self.row, arrival, size),
            Placing::ByHeaders(list, classification) => {
                classification.packet(arrival, size, None, &list.headers(&self.row)?, 1)
            }
        }
    }
}

impl Records for Rows<'_> {
    fn next(&mut self) -> Result<Option<Packet>, Diagnostic> {
        loop {
            let line = self.grid.header_lines as u64 + self.reader.position().line();
            // Twice the row's limit, since the CSV reader fills its buffer ahead of the row.
            self.reader.get_mut().set_limit(2 * MAX_ROW);
            let more = self.reader.read_byte_record(&mut self.row).map_err(|error| match error.kind() {
                csv::ErrorKind::Io(error) => unreadable(error).at(&self.name, line),
                _ => Problem::new(error.to_string(), "save it as CSV again").at(&self.name, line),
            })?;
            if self.reader.get_ref().limit() == 0 {
                let message = format!("the row is longer than the limit of {MAX_ROW} bytes");
                return Err(Problem::new(message, "look for a quote that is not closed").at(&self.name, line));
            }
            if !more {
                return Ok(None);
            }
            if !self.row.as_slice().trim_ascii().is_empty() {
                return self.packet().map(Some).map_err(|problem| self.locate(problem));
            }
        }
    }

    fn locate(&self, problem: Problem) -> Diagnostic {
        // The reader is at the line after the row, and quoted fields may have line breaks in them.
        let line_breaks = self.row.as_slice().iter().filter(|&&byte| byte == b'\n').count() as u64;
        let line = (self.reader.position().line() - 1).saturating_sub(line_breaks).max(1);
        problem.at(&self.name, self.grid.header_lines as u64 + line)
    }

    fn warnings(&self) -> Vec<Diagnostic> {
        let Placing::ByHeaders(list, classification) = &self.placing else { return Vec::new() };
        let mut warnings = classification.warnings();
        warnings.extend(classification.policy().into_iter().flat_map(|policy| list.warnings(policy)));
        if classification.unplaced.unparsed > 0 {
            let rows = show::count(classification.unplaced.unparsed, "row");
            let message = format!("there is no IP address in {rows}, so no address or port matched");
            let help = "turn name resolution off, and give tshark the fields of both `ip` and `ipv6`";
            warnings.push(Problem::new(message, help).at(&self.name, None));
        }
        warnings
    }

    fn unplaced(&self) -> Option<Unplaced> {
        match &self.placing {
            Placing::ByName(_) => None,
            Placing::ByHeaders(_, classification) => Some(classification.unplaced),
        }
    }
}
