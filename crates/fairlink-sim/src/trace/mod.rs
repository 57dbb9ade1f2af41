//! Recorded traffic: CSV, pcap or pcapng, plain or gzipped, from a file or standard input.
//!
//! The format is told from the first bytes, not the name, and nothing is read twice.

mod capture;
mod csv;
mod groups;
mod reorder;

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;
use std::rc::Rc;

use fairlink_policy::TrafficSpec;
use fairlink_text::{Diagnostic, Problem};
use flate2::read::MultiGzDecoder;

use self::groups::Sorter;
pub use self::groups::{Grouping, Groups};
use self::reorder::{Reorder, WINDOW};
use crate::{Packet, Traffic};

/// The largest packet in a trace. A greater length means that the file is damaged.
const MAX_PACKET: u64 = 1 << 30;

type Stream = Box<dyn Read>;

/// A trace's packets, in the order of the file.
trait Records {
    fn next(&mut self) -> Result<Option<Packet>, Diagnostic>;
    /// Places a fault at the packet that was read last.
    fn place(&self, problem: Problem) -> Diagnostic;
    fn warnings(&self) -> Vec<Diagnostic> {
        Vec::new()
    }
    /// For a capture, how many packets matched no rule.
    fn unmatched(&self) -> Option<u64> {
        None
    }
}

/// Passes bytes on, and notes how many there were and whether they ran out.
struct Watched<R>(R, Rc<Flow>);

#[derive(Default)]
struct Flow {
    bytes: Cell<u64>,
    ended: Cell<bool>,
}

impl<R: Read> Read for Watched<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.0.read(buffer);
        match &read {
            Ok(0) => self.1.ended.set(true),
            Ok(count) => self.1.bytes.set(self.1.bytes.get() + *count as u64),
            Err(error) => self.1.ended.set(error.kind() == io::ErrorKind::UnexpectedEof),
        }
        read
    }
}

/// Up to `count` of a stream's first bytes, and the stream with those still in it.
fn peek(mut stream: Stream, count: u64) -> io::Result<(Vec<u8>, Stream)> {
    let mut first = Vec::new();
    stream.by_ref().take(count).read_to_end(&mut first)?;
    Ok((first.clone(), Box::new(Cursor::new(first).chain(stream))))
}

fn unreadable(error: &io::Error) -> Problem {
    match error.kind() {
        io::ErrorKind::UnexpectedEof | io::ErrorKind::InvalidInput | io::ErrorKind::InvalidData => {
            Problem::new(format!("it is cut off or damaged: {error}"), "fetch or compress it again")
        }
        _ => Problem::new(format!("cannot read it: {error}"), "check the path and its permissions"),
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    Csv,
    Pcap,
    Pcapng,
}

/// A trace that has been opened, and of which only the format is known.
pub struct TraceFile {
    name: String,
    format: Format,
    stream: Stream,
    /// Of the file as it is stored.
    flow: Rc<Flow>,
    length: Option<u64>,
}

impl TraceFile {
    /// Opens a file, or standard input for `-`.
    ///
    /// # Errors
    /// If it cannot be read.
    pub fn open(path: &Path) -> Result<Self, Diagnostic> {
        if path == Path::new("-") {
            return Self::from_reader("standard input", io::stdin(), None);
        }
        let name = path.display().to_string();
        let file = File::open(path).map_err(|error| unreadable(&error).at(&name, None))?;
        let length = file.metadata().ok().map(|metadata| metadata.len()).filter(|&length| length > 0);
        Self::from_reader(&name, file, length)
    }

    /// Opens a stream, which may have a known `length`. `name` is for diagnostics.
    ///
    /// # Errors
    /// If it cannot be read.
    pub fn from_reader(
        name: &str,
        reader: impl Read + 'static,
        length: Option<u64>,
    ) -> Result<Self, Diagnostic> {
        let (flow, failed) = (Rc::<Flow>::default(), |error| unreadable(&error).at(name, None));
        let (mut magic, mut stream) = peek(Box::new(Watched(reader, flow.clone())), 4).map_err(failed)?;
        if magic.starts_with(&[0x1f, 0x8b]) {
            (magic, stream) = peek(Box::new(MultiGzDecoder::new(stream)), 4).map_err(failed)?;
        }
        let format = match magic[..] {
            [0x0a, 0x0d, 0x0d, 0x0a] => Format::Pcapng,
            [0xa1, 0xb2, 0xc3, 0xd4] | [0xd4, 0xc3, 0xb2, 0xa1] => Format::Pcap,
            [0xa1, 0xb2, 0x3c, 0x4d] | [0x4d, 0x3c, 0xb2, 0xa1] => Format::Pcap,
            _ => Format::Csv,
        };
        Ok(Self { name: name.to_owned(), format, stream, flow, length })
    }

    /// Whether its packets are classified, for which the policy needs its `default` class.
    pub fn is_capture(&self) -> bool {
        self.format != Format::Csv
    }

    /// Begins to read it. A capture's times are counted from its first packet.
    ///
    /// # Errors
    /// If its beginning is faulty.
    pub fn replay<'a>(self, spec: impl Into<TrafficSpec<'a>>) -> Result<Trace<'a>, Diagnostic> {
        self.read(Sorter::Targets(spec.into()))
    }

    /// The same with no policy: a packet's class is the number of its group.
    ///
    /// # Errors
    /// If its beginning is faulty.
    pub fn replay_grouped(self, by: Grouping) -> Result<(Trace<'static>, Groups), Diagnostic> {
        let groups = Groups::new(by);
        Ok((self.read(Sorter::Groups(groups.clone()))?, groups))
    }

    fn read(self, sorter: Sorter<'_>) -> Result<Trace<'_>, Diagnostic> {
        let (capture, name) = (self.is_capture(), self.name.clone());
        let records: Box<dyn Records> = match self.format {
            Format::Csv => Box::new(csv::Rows::new(name, self.stream, sorter)?),
            format => Box::new(capture::Capture::new(name, self.stream, format == Format::Pcapng, sorter)?),
        };
        let (name, flow, length) = (self.name, self.flow, self.length);
        let mut trace =
            Trace { name, records, ended: false, pending: Reorder::default(), origin: 0, flow, length };
        trace.fill()?;
        if capture {
            trace.origin = trace.pending.first().unwrap_or(0);
        }
        Ok(trace)
    }
}

/// A trace's packets, in order of time.
pub struct Trace<'a> {
    name: String,
    records: Box<dyn Records + 'a>,
    ended: bool,
    pending: Reorder,
    origin: u64,
    flow: Rc<Flow>,
    length: Option<u64>,
}

impl Trace<'_> {
    /// What was odd about the part that has been read.
    pub fn warnings(&self) -> Vec<Diagnostic> {
        let mut problems = Vec::new();
        if self.pending.seen == 0 {
            problems.push(Problem::new("it has no packets", "check the filter that it was recorded with"));
        }
        if self.pending.late > 0 {
            let seconds = self.pending.latest_by as f64 / 1e9;
            let message =
                format!("{} of its packets came out of time order, by up to {seconds} s", self.pending.late);
            problems.push(Problem::new(
                message,
                "they were put in order; if that is a long time, check the clock",
            ));
        }
        self.records
            .warnings()
            .into_iter()
            .chain(problems.into_iter().map(|problem| problem.at(&self.name, None)))
            .collect()
    }

    /// For a capture, how many packets matched no rule and went to `default`.
    pub fn unmatched(&self) -> Option<u64> {
        self.records.unmatched()
    }

    fn fill(&mut self) -> Result<(), Diagnostic> {
        while !self.ended && !self.pending.is_full() {
            match self.records.next()? {
                Some(packet) if self.pending.push(packet) => {}
                Some(_) => {
                    let message =
                        format!("its time is earlier than that of more than {WINDOW} packets before it");
                    return Err(self
                        .records
                        .place(Problem::new(message, "sort the trace by time; reordercap sorts a capture")));
                }
                None => self.ended = true,
            }
        }
        Ok(())
    }
}

impl Traffic for Trace<'_> {
    fn next_arrival(&self) -> Option<u64> {
        self.pending.first().map(|time| time - self.origin)
    }

    fn take(&mut self) -> Result<Option<Packet>, Diagnostic> {
        let packet =
            self.pending.pop().map(|packet| Packet { arrival: packet.arrival - self.origin, ..packet });
        self.fill()?;
        Ok(packet)
    }

    fn progress(&self) -> Option<f64> {
        self.length.map(|length| self.flow.bytes.get() as f64 / length as f64)
    }
}
