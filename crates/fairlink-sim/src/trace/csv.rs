//! Traces with the columns `time`, `class` and `size`, as programs and spreadsheets save them.

use std::cell::Cell;
use std::io::{Read, Take};

use csv::{ByteRecord, StringRecord};
use fairlink_policy::FlowKey;
use fairlink_text::delimited::{self, Header};
use fairlink_text::units::Decimal;
use fairlink_text::{Diagnostic, Problem, decode, quoted};

use super::{MAX_PACKET, Records, Sorter, Stream, peek, unreadable};
use crate::Packet;
use crate::traffic::{END_OF_TIME, HostNumbers};

const COLUMNS: [&str; 3] = ["time", "class", "size"];

/// No row may be much longer than this, in bytes.
const LONGEST_ROW: u64 = 1 << 16;

struct Layout {
    delimiter: u8,
    /// The lines up to and with the header.
    skipped: usize,
    /// Where each of [`COLUMNS`] is, and how many columns there are.
    at: [usize; 3],
    width: usize,
    /// Where the optional columns of these names are.
    flow: Option<usize>,
    host: Option<usize>,
}

/// A field without its spaces and stray quotes, in lower case.
fn normalize(field: &str) -> String {
    field.trim().trim_matches('"').to_lowercase()
}

/// Whether a row has that field, and it begins with a digit.
fn is_numeric(row: &StringRecord, index: usize) -> bool {
    row.get(index).is_some_and(|field| normalize(field).starts_with(|first: char| first.is_ascii_digit()))
}

/// Two of the three names are enough, so that a missing column is reported as such.
fn is_header(fields: &StringRecord) -> bool {
    let has = |column: &&str| fields.iter().any(|field| normalize(field) == *column);
    COLUMNS.into_iter().filter(has).count() >= 2
}

fn layout_of_header(name: &str, header: &Header<'_>) -> Result<Layout, Diagnostic> {
    let line = header.above.len() + 1;
    let titles: Vec<String> = header.fields.iter().map(normalize).collect();
    let position = |column: &str| titles.iter().position(|title| title == column);
    let required = |column: &str| {
        let Some(index) = position(column) else {
            let help = "name the columns time, class and size";
            return Err(Problem::new(format!("there is no `{column}` column"), help).at(name, line as u64));
        };
        if titles[index + 1..].iter().any(|title| title == column) {
            let message = format!("there are two `{column}` columns");
            return Err(Problem::new(message, "rename or remove one").at(name, line as u64));
        }
        Ok(index)
    };
    let time = required("time")?;
    let class = required("class")?;
    let size = required("size")?;
    for (number, text) in (1..).zip(&header.above) {
        let row = delimited::split_line(text, header.delimiter);
        if is_numeric(&row, time) && is_numeric(&row, size) {
            let problem = Problem::new("this row is above the header", "move the header to the top");
            return Err(problem.at(name, number));
        }
    }
    Ok(Layout {
        delimiter: header.delimiter,
        skipped: line,
        at: [time, class, size],
        width: titles.len(),
        flow: position("flow"),
        host: position("host"),
    })
}

/// Finds the layout from the `start` of the file called `name`.
fn find_layout(name: &str, start: &str) -> Result<Layout, Diagnostic> {
    let lines = start.split_inclusive('\n');
    if let Some(header) = delimited::find_header(lines.clone(), is_header) {
        return layout_of_header(name, &header);
    }
    // A file with no header must have just the three columns, and its first row shows the delimiter.
    let is_row = |row: &StringRecord| row.len() == 3 && is_numeric(row, 0) && is_numeric(row, 2);
    if let Some(Header { delimiter, .. }) = delimited::find_header(lines.take(1), is_row) {
        return Ok(Layout { delimiter, skipped: 0, at: [0, 1, 2], width: 3, flow: None, host: None });
    }

    if start.is_empty() {
        return Err(Problem::new("it is empty", "check what was to write it").at(name, None));
    }
    let problem = if start.contains('\0') && start.replace('\0', "").to_lowercase().contains("class") {
        Problem::new("this looks like UTF-16 with no byte-order mark", "save the trace as CSV in UTF-8")
    } else {
        let help =
            "give a pcap or pcapng file, or a CSV that begins with time,class,size; only gzip is unpacked";
        Problem::new("this is neither a capture nor a CSV trace", help)
    };
    Err(problem.at(name, 1))
}

/// Turns every line ending into `\n`, so that lines are counted alike in all files.
struct Newlines<R> {
    inner: R,
    after_return: bool,
}

impl<R: Read> Read for Newlines<R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        loop {
            let count = self.inner.read(buffer)?;
            if count == 0 || !(self.after_return || buffer[..count].contains(&b'\r')) {
                return Ok(count);
            }
            let mut kept = 0;
            for at in 0..count {
                let byte = buffer[at];
                if !(std::mem::replace(&mut self.after_return, byte == b'\r') && byte == b'\n') {
                    buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                    kept += 1;
                }
            }
            if kept > 0 {
                return Ok(kept);
            }
        }
    }
}

pub(super) struct Rows<'a> {
    name: String,
    sorter: Sorter<'a>,
    layout: Layout,
    reader: csv::Reader<Take<Stream>>,
    row: ByteRecord,
    hosts: HostNumbers,
    /// The point or the comma that the times have had.
    decimal_mark: Cell<Option<u8>>,
}

impl<'a> Rows<'a> {
    pub fn new(name: String, stream: Stream, sorter: Sorter<'a>) -> Result<Self, Diagnostic> {
        let failed = |error| unreadable(&error).at(&name, None);
        let text = Newlines { inner: decode::stream(stream), after_return: false };
        let (first, mut stream) = peek(Box::new(text), LONGEST_ROW).map_err(failed)?;
        let layout = find_layout(&name, &String::from_utf8_lossy(&first))?;
        let preamble: usize =
            first.split_inclusive(|&byte| byte == b'\n').take(layout.skipped).map(<[u8]>::len).sum();
        stream.read_exact(&mut vec![0; preamble]).map_err(failed)?;
        // The last row, too, is made to end with a newline.
        let stream: Stream = Box::new(stream.chain(&b"\n"[..]));
        Ok(Self {
            reader: delimited::reader(stream.take(0), layout.delimiter),
            row: ByteRecord::new(),
            hosts: HostNumbers::default(),
            decimal_mark: Cell::default(),
            layout,
            sorter,
            name,
        })
    }

    fn field(&self, column: usize) -> Result<&str, Problem> {
        let name = COLUMNS[column];
        let bytes = self.row.get(self.layout.at[column]).unwrap_or_default();
        match std::str::from_utf8(bytes).map(str::trim) {
            Ok("") => Err(Problem::new(
                format!("the row has no {name}"),
                "give each row a time, a class and a size",
            )),
            Ok(text) => Ok(text),
            Err(_) => {
                Err(Problem::new(format!("the {name} is not UTF-8 text"), "save the trace as CSV in UTF-8"))
            }
        }
    }

    /// Where commas do not separate fields, they may be decimal marks.
    fn number(&self, text: &str) -> Option<Decimal> {
        let whole =
            |text: &str| Decimal::split(text).filter(|(_, rest)| rest.is_empty()).map(|(number, _)| number);
        whole(text).or_else(|| whole(&text.replacen(',', ".", 1)).filter(|_| self.layout.delimiter != b','))
    }

    /// Where some times have commas and some have points, one of the two separates thousands.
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

    fn packet(&mut self) -> Result<Packet, Problem> {
        if self.row.iter().skip(self.layout.width).any(|extra| !extra.trim_ascii().is_empty()) {
            let message =
                format!("the row has {} fields, and the header {}", self.row.len(), self.layout.width);
            return Err(Problem::new(
                message,
                "write decimals with a point, and quote a name that has a comma",
            ));
        }
        let (time, class, size) = (self.field(0)?, self.field(1)?, self.field(2)?);
        let arrival =
            self.number(time).and_then(|time| time.times(1_000_000_000)).filter(|&time| time < END_OF_TIME);
        let arrival = arrival.ok_or_else(|| {
            Problem::new(
                format!("{} is not a time", quoted(time)),
                "give seconds from 0 to 9e9, such as 0.0015",
            )
        })?;
        if self.layout.delimiter != b',' {
            self.check_decimal_mark(time)?;
        }
        // In 1.000 the mark may as well separate thousands.
        let grouped = size.rsplit_once(['.', ',']).is_some_and(|(_, last)| last.len() == 3);
        let bytes = self.number(size).and_then(|size| size.exactly(1)).filter(|_| !grouped);
        let bytes = bytes.filter(|bytes| (1..=MAX_PACKET).contains(bytes)).ok_or_else(|| {
            let help = format!("give whole bytes from 1 to {MAX_PACKET}, with no separators");
            Problem::new(format!("{} is not a size", quoted(size)), help)
        })?;
        let text =
            |column: Option<usize>| column.and_then(|at| self.row.get(at)).unwrap_or_default().trim_ascii();
        let spec = match &self.sorter {
            Sorter::Targets(spec) => spec,
            Sorter::Groups(groups) => {
                let group = groups.of_row(class, text(self.layout.flow))?;
                return Ok(Packet::new(arrival, group, bytes as u32));
            }
        };
        let class = spec.target_named(class)?;
        let (leaf, key) = (spec.target(class), FlowKey::new(0));
        let host = |per_host: &fairlink_policy::PerHost| {
            let name = text(self.layout.host);
            let address = std::str::from_utf8(name).ok().and_then(|name| name.parse().ok());
            self.hosts.of(address.map_or_else(|| hash_of_name(name), |address| per_host.host(address)))
        };
        Ok(Packet {
            flow: if leaf.has_flow_queues { key.of_bytes(text(self.layout.flow)) } else { 0 },
            host: leaf.per_host.map_or(0, host),
            ..Packet::new(arrival, class as u32, spec.overhead.charge(bytes as u32))
        })
    }
}

/// Wide enough that no two names meet.
fn hash_of_name(name: &[u8]) -> u128 {
    (0..4).fold(0, |hash, part| hash << 32 | u128::from(FlowKey::new(part).of_bytes(name)))
}

impl Records for Rows<'_> {
    fn next(&mut self) -> Result<Option<Packet>, Diagnostic> {
        loop {
            let line = self.layout.skipped as u64 + self.reader.position().line();
            self.reader.get_mut().set_limit(2 * LONGEST_ROW);
            let more = self.reader.read_byte_record(&mut self.row).map_err(|error| match error.kind() {
                csv::ErrorKind::Io(error) => unreadable(error).at(&self.name, line),
                _ => Problem::new(error.to_string(), "save it as CSV again").at(&self.name, line),
            })?;
            if self.reader.get_ref().limit() == 0 {
                let message = format!("the row is longer than the limit of {LONGEST_ROW} bytes");
                return Err(Problem::new(message, "look for a quote that is not closed").at(&self.name, line));
            }
            if !more {
                return Ok(None);
            }
            if !self.row.as_slice().trim_ascii().is_empty() {
                return self.packet().map(Some).map_err(|problem| self.place(problem));
            }
        }
    }

    /// The reader stands at the start of the line after the row's last.
    fn place(&self, problem: Problem) -> Diagnostic {
        let inside = self.row.as_slice().iter().filter(|&&byte| byte == b'\n').count() as u64;
        let line = (self.reader.position().line() - 1).saturating_sub(inside).max(1);
        problem.at(&self.name, self.layout.skipped as u64 + line)
    }
}
