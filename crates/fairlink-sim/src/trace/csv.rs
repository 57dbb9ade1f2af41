//! Traces with the columns `time`, `class` and `size`, as programs and spreadsheets save them.

use std::cell::Cell;
use std::io::{Read, Take};

use csv::ByteRecord;
use fairlink_policy::FlowKey;
use fairlink_text::units::Decimal;
use fairlink_text::{Diagnostic, Problem, decode, delimited, quoted};

use super::csv_layout::{Layout, find_layout};
use super::records::{Classes, MAX_PACKET, Records};
use super::stream::{Newlines, Stream, peek, unreadable};
use crate::Packet;
use crate::traffic::{END_OF_TIME, HostNumbers};

/// The length in bytes up to which a row is always read. The limit keeps an unclosed quote from filling memory.
const MAX_ROW: u64 = 1 << 16;

/// The packets of a CSV trace.
pub(super) struct Rows<'a> {
    name: String,
    classes: Classes<'a>,
    layout: Layout,
    /// The limit of the `Take` is renewed for each row, and so bounds its length.
    reader: csv::Reader<Take<Stream>>,
    row: ByteRecord,
    hosts: HostNumbers,
    /// The decimal mark, `.` or `,`, of the last time that had one.
    decimal_mark: Cell<Option<u8>>,
}

impl<'a> Rows<'a> {
    pub fn new(name: String, stream: Stream, classes: Classes<'a>) -> Result<Self, Diagnostic> {
        let failed = |error| unreadable(&error).at(&name, None);
        let text = Newlines::new(decode::stream(stream));
        let (first, mut stream) = peek(Box::new(text), MAX_ROW).map_err(failed)?;
        let layout = find_layout(&name, &String::from_utf8_lossy(&first))?;
        let preamble: usize =
            first.split_inclusive(|&byte| byte == b'\n').take(layout.header_lines).map(<[u8]>::len).sum();
        stream.read_exact(&mut vec![0; preamble]).map_err(failed)?;
        // `locate` counts on a newline after every row, which the last may lack.
        let stream: Stream = Box::new(stream.chain(&b"\n"[..]));
        Ok(Self {
            reader: delimited::reader(stream.take(0), layout.delimiter),
            row: ByteRecord::new(),
            hosts: HostNumbers::default(),
            decimal_mark: Cell::default(),
            layout,
            classes,
            name,
        })
    }

    /// The text of a required column, whose `name` is for diagnostics.
    fn field(&self, column: usize, name: &str) -> Result<&str, Problem> {
        let bytes = self.row.get(column).unwrap_or_default();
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

    /// Reads a number. It may have a decimal comma, unless commas separate the fields.
    fn number(&self, text: &str) -> Option<Decimal> {
        match Decimal::parse(text) {
            None if self.layout.delimiter != b',' => Decimal::parse(&text.replacen(',', ".", 1)),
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
        let nanoseconds = self.number(text).and_then(|seconds| seconds.times(1_000_000_000));
        let Some(arrival) = nanoseconds.filter(|&time| time < END_OF_TIME) else {
            let help = "give seconds from 0 to 9e9, such as 0.0015";
            return Err(Problem::new(format!("{} is not a time", quoted(text)), help));
        };
        if self.layout.delimiter != b',' {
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

    /// The packet of the row that was read last.
    fn packet(&mut self) -> Result<Packet, Problem> {
        if self.row.iter().skip(self.layout.width).any(|extra| !extra.trim_ascii().is_empty()) {
            let message =
                format!("the row has {} fields, and the header {}", self.row.len(), self.layout.width);
            return Err(Problem::new(
                message,
                "write decimals with a point, and quote a name that has a comma",
            ));
        }
        let time = self.field(self.layout.time, "time")?;
        let class = self.field(self.layout.class, "class")?;
        let size = self.field(self.layout.size, "size")?;
        let arrival = self.arrival(time)?;
        let size = self.size(size)?;
        let optional = |column: Option<usize>| {
            column.and_then(|index| self.row.get(index)).unwrap_or_default().trim_ascii()
        };
        let spec = match &self.classes {
            Classes::Targets(spec) => spec,
            Classes::Groups(groups) => {
                let group = groups.of_row(class, optional(self.layout.flow))?;
                return Ok(Packet::new(arrival, group, size));
            }
        };
        let class = spec.target_named(class)?;
        let target = spec.target(class);
        let mut packet = Packet::new(arrival, class as u32, spec.overhead.charge(size));
        if target.has_flow_queues {
            packet.flow = FlowKey::new(0).of_bytes(optional(self.layout.flow));
        }
        if let Some(per_host) = target.per_host {
            let name = optional(self.layout.host);
            let key = match std::str::from_utf8(name).map(str::parse) {
                Ok(Ok(address)) => per_host.host(address),
                _ => hash_of_name(name),
            };
            packet.host = self.hosts.of(key);
        }
        Ok(packet)
    }
}

/// The key of a host that is not given as an address. At 128 bits, two names never collide in practice.
fn hash_of_name(name: &[u8]) -> u128 {
    (0..4).fold(0, |hash, part| hash << 32 | u128::from(FlowKey::new(part).of_bytes(name)))
}

impl Records for Rows<'_> {
    fn next(&mut self) -> Result<Option<Packet>, Diagnostic> {
        loop {
            let line = self.layout.header_lines as u64 + self.reader.position().line();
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
        problem.at(&self.name, self.layout.header_lines as u64 + line)
    }
}
