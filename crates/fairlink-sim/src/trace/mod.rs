//! Recorded traffic: CSV, pcap or pcapng, plain or compressed, from a file or standard input.
//!
//! The format is told from the first bytes, not the name, and nothing is read twice.

mod capture;
mod classification;
mod compression;
mod csv;
mod csv_layout;
mod frame;
mod frame_warnings;
mod groups;
mod gso;
mod named_classes;
mod packet_list;
mod pcapng;
mod records;
mod reorder;
mod split;
mod stream;
mod transport;
mod unrecorded;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::rc::Rc;

use fairlink_policy::{Policy, TrafficSpec};
use fairlink_text::{Diagnostic, Problem};

use self::capture::{Capture, CaptureFormat};
use self::csv_layout::{Labels, Layout};
pub use self::groups::{Grouping, Groups};
pub(crate) use self::gso::Payload;
pub use self::records::Unplaced;
use self::records::{Classes, Records};
use self::reorder::{ReorderBuffer, WINDOW};
use self::split::Split;
use self::stream::{Counted, ReadProgress, Stream, unreadable};
pub(crate) use self::transport::Tcp;
use crate::{Packet, Traffic};

enum Format {
    Csv(Box<Layout>),
    Capture(CaptureFormat),
}

/// A trace that has been opened, and of which only the format is known.
pub struct TraceFile {
    name: String,
    format: Format,
    stream: Stream,
    /// Counts the bytes as they are stored, before they are decompressed.
    progress: Rc<ReadProgress>,
    /// The size of the file, unless it is a pipe.
    length: Option<u64>,
    splits_gso: bool,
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
        let progress = Rc::<ReadProgress>::default();
        let counted = Counted { inner: reader, progress: progress.clone() };
        let (start, stream) =
            compression::unpack(Box::new(counted)).map_err(|problem| problem.at(name, None))?;
        let (format, stream) = match CaptureFormat::of(&start) {
            Some(format) => (Format::Capture(format), stream),
            None => {
                let (layout, rows) = csv::open(name, stream)?;
                (Format::Csv(Box::new(layout)), rows)
            }
        };
        Ok(Self { name: name.to_owned(), format, stream, progress, length, splits_gso: false })
    }

    /// Whether its packets are classified, for which the policy needs its `default` class.
    pub fn is_capture(&self) -> bool {
        match &self.format {
            Format::Csv(layout) => matches!(layout.labels, Labels::Headers(_)),
            Format::Capture(_) => true,
        }
    }

    /// Whether it holds the packets' own bytes. A packet list from Wireshark has only some of their fields.
    pub fn has_frames(&self) -> bool {
        matches!(self.format, Format::Capture(_))
    }

    /// Has a capture's GSO packets cut into their segments.
    #[must_use]
    pub fn splitting_gso(self) -> Self {
        Self { splits_gso: true, ..self }
    }

    /// Begins to read it. A capture's times are counted from its first packet.
    ///
    /// # Errors
    /// If its header or one of its first packets is invalid.
    pub fn replay<'a>(self, spec: impl Into<TrafficSpec<'a>>) -> Result<Trace<'a>, Diagnostic> {
        self.read(Classes::Targets(spec.into()))
    }

    /// Begins to read it with no policy: a packet's class is the number of its group.
    ///
    /// # Errors
    /// If its header or one of its first packets is invalid.
    pub fn replay_grouped(self, by: Grouping) -> Result<(Trace<'static>, Groups), Diagnostic> {
        let groups = Groups::new(by);
        Ok((self.read(Classes::Groups(groups.clone()))?, groups))
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// Its packets in the order of the file, with a GSO packet classified as its segments are.
    pub(crate) fn records(self, policy: &Policy) -> Result<Box<dyn Records + '_>, Diagnostic> {
        self.splitting_gso().start_reader(Classes::Targets(policy.into()))
    }

    fn start_reader(self, classes: Classes<'_>) -> Result<Box<dyn Records + '_>, Diagnostic> {
        Ok(match self.format {
            Format::Csv(layout) => Box::new(csv::Rows::new(self.name, self.stream, *layout, classes)?),
            Format::Capture(format) => Box::new(
                Capture::new(self.name, self.stream, format, classes)?.splitting_gso(self.splits_gso),
            ),
        })
    }

    fn read(self, classes: Classes<'_>) -> Result<Trace<'_>, Diagnostic> {
        let capture = self.is_capture();
        let splits_gso = self.splits_gso;
        let name = self.name.clone();
        let progress = self.progress.clone();
        let length = self.length;
        let mut records = self.start_reader(classes)?;
        if splits_gso {
            records = Box::new(Split::new(records));
        }
        let pending = ReorderBuffer::default();
        let mut trace =
            Trace { name, records, ended: false, pending, whole_gso_packets: 0, origin: 0, progress, length };
        trace.fill()?;
        if capture {
            trace.origin = trace.pending.first_time().unwrap_or(0);
        }
        Ok(trace)
    }
}

/// A trace's packets, in order of time.
pub struct Trace<'a> {
    name: String,
    records: Box<dyn Records + 'a>,
    ended: bool,
    pending: ReorderBuffer,
    whole_gso_packets: u64,
    /// The time in the file that is time zero of the run.
    origin: u64,
    progress: Rc<ReadProgress>,
    length: Option<u64>,
}

impl Trace<'_> {
    /// Warnings about the part that has been read.
    pub fn warnings(&self) -> Vec<Diagnostic> {
        let mut problems = Vec::new();
        if self.pending.seen == 0 {
            problems.push(Problem::new("it has no packets", "check the filter that it was recorded with"));
        }
        if self.pending.out_of_order > 0 {
            let seconds = self.pending.max_lateness as f64 / 1e9;
            let message = format!(
                "{} of its packets came out of time order, by up to {seconds} s",
                self.pending.out_of_order
            );
            problems.push(Problem::new(
                message,
                "they were put in order; if that is a long time, check the clock",
            ));
        }
        let mut warnings = self.records.warnings();
        warnings.extend(problems.into_iter().map(|problem| problem.at(&self.name, None)));
        warnings
    }

    /// For a capture, how many packets the rules could not place.
    pub fn unplaced(&self) -> Option<Unplaced> {
        self.records.unplaced()
    }

    /// Its name in diagnostics.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How many GSO packets have been read and were not cut.
    pub fn whole_gso_packets(&self) -> u64 {
        self.whole_gso_packets
    }

    /// Reads ahead until the reorder buffer is full or the file ends.
    fn fill(&mut self) -> Result<(), Diagnostic> {
        while !self.ended && !self.pending.is_full() {
            let Some(packet) = self.records.next()? else {
                self.ended = true;
                break;
            };
            self.whole_gso_packets +=
                u64::from(self.records.payload().is_some_and(|payload| payload.is_gso()));
            if !self.pending.push(packet) {
                let message =
                    format!("its time is earlier than that of more than {WINDOW} packets before it");
                let help = "sort the trace by time; reordercap sorts a capture";
                return Err(self.records.locate(Problem::new(message, help)));
            }
        }
        Ok(())
    }
}

impl Traffic for Trace<'_> {
    fn next_arrival(&self) -> Option<u64> {
        self.pending.first_time().map(|time| time - self.origin)
    }

    fn take(&mut self) -> Result<Option<Packet>, Diagnostic> {
        let packet =
            self.pending.pop().map(|packet| Packet { arrival: packet.arrival - self.origin, ..packet });
        self.fill()?;
        Ok(packet)
    }

    fn progress(&self) -> Option<f64> {
        self.length.map(|length| self.progress.bytes.get() as f64 / length as f64)
    }
}
