//! pcap and pcapng files, whose packets are classified by the policy's rules.

use std::error::Error;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use fairlink_text::{Diagnostic, Problem, show};
use pcap_file::pcap::{PcapReader, PcapTsResolution};

use super::classification::Classification;
use super::frame::Frame;
use super::frame_warnings::FrameWarnings;
use super::gso::{Payload, SegmentSizes};
use super::pcapng::PcapngReader;
use super::records::{Classes, MAX_PACKET, Records, Unplaced};
use super::stream::{Counted, ReadProgress, Stream};
use crate::Packet;
use crate::traffic::{END_OF_TIME, REPLAYED_TCP};

const REPAIR_HELP: &str =
    "if Wireshark can read it, save it from there; editcap -r can keep the packets before this one";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum CaptureFormat {
    Pcap,
    Pcapng,
}

impl CaptureFormat {
    /// The format of a file that begins with these bytes, if it is a capture.
    pub fn of(start: &[u8]) -> Option<Self> {
        match start.first_chunk()? {
            [0x0a, 0x0d, 0x0d, 0x0a] => Some(Self::Pcapng),
            // With times in microseconds or in nanoseconds, each in either byte order.
            [0xa1, 0xb2, 0xc3, 0xd4] | [0xd4, 0xc3, 0xb2, 0xa1] => Some(Self::Pcap),
            [0xa1, 0xb2, 0x3c, 0x4d] | [0x4d, 0x3c, 0xb2, 0xa1] => Some(Self::Pcap),
            _ => None,
        }
    }
}

enum Reader {
    Pcap(PcapReader<Counted<Stream>>),
    Pcapng(PcapngReader<Counted<Stream>>),
}

impl Reader {
    fn next(&mut self) -> Result<Option<Frame>, Box<dyn Error>> {
        match self {
            Self::Pcap(reader) => {
                let header = reader.header();
                // `next_packet` refuses packets longer than the snap length, which real files have.
                let Some(raw) = reader.next_raw_packet().transpose()? else { return Ok(None) };
                let unit = if header.ts_resolution == PcapTsResolution::NanoSecond { 1 } else { 1000 };
                let time = Duration::from_secs(raw.ts_sec.into())
                    + Duration::from_nanos(u64::from(raw.ts_frac) * unit);
                // The upper bits give the length of a frame's checksum.
                let link = u32::from(header.datalink) as u16;
                Ok(Some(Frame::new(time, raw.orig_len, link, &raw.data)))
            }
            Self::Pcapng(reader) => Ok(reader
                .next()?
                .map(|record| Frame::new(record.time, record.length, record.link_type, record.data))),
        }
    }
}

/// The error and its causes.
fn chain<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

/// Whether a record went past the end of the file, or of the reader's buffer.
fn is_unexpected_eof(error: &(dyn Error + 'static)) -> bool {
    chain(error)
        .filter_map(|cause| cause.downcast_ref::<io::Error>())
        .any(|io| io.kind() == io::ErrorKind::UnexpectedEof)
}

/// The message of the innermost cause.
fn describe(error: &(dyn Error + 'static)) -> String {
    chain(error).last().map(ToString::to_string).unwrap_or_default()
}

pub(super) struct Capture<'a> {
    name: String,
    reader: Reader,
    /// Of the decompressed bytes. It tells a file that is cut off from a damaged record.
    progress: Rc<ReadProgress>,
    classification: Classification<'a>,
    /// `None` if there is no policy, whose link would give the MTU.
    segment_sizes: Option<SegmentSizes>,
    /// Whether its GSO packets will be cut, so that rules see and counts count their segments.
    splits_gso: bool,
    /// That of the packet that was read last.
    payload: Option<Payload>,
    /// The number of the packet that is being read, or was read last.
    number: u64,
    cut_off: bool,
    frame_warnings: FrameWarnings,
}

impl<'a> Capture<'a> {
    pub fn new(
        name: String,
        stream: Stream,
        format: CaptureFormat,
        classes: Classes<'a>,
    ) -> Result<Self, Diagnostic> {
        let classification = Classification::new(classes)?;
        let segment_sizes = classification.policy().map(|policy| SegmentSizes::new(policy.link.max_frame));
        let progress = Rc::<ReadProgress>::default();
        let stream = Counted { inner: stream, progress: progress.clone() };
        let reader: Result<Reader, Box<dyn Error>> = match format {
            CaptureFormat::Pcap => PcapReader::new(stream).map(Reader::Pcap).map_err(Into::into),
            CaptureFormat::Pcapng => PcapngReader::new(stream).map(Reader::Pcapng).map_err(Into::into),
        };
        let reader = reader.map_err(|error| {
            let message = format!("the capture's header is cut off or damaged: {}", describe(&*error));
            Problem::new(message, "copy or record it again").at(&name, None)
        })?;
        Ok(Self {
            reader,
            progress,
            classification,
            segment_sizes,
            splits_gso: false,
            payload: None,
            number: 0,
            cut_off: false,
            frame_warnings: FrameWarnings::default(),
            name,
        })
    }

    pub fn splitting_gso(self, splits_gso: bool) -> Self {
        Self { splits_gso, ..self }
    }

    fn payload_of(&mut self, frame: &Frame) -> Option<Payload> {
        let transport = frame.transport?;
        let link = &self.classification.policy()?.link;
        let segments = self.segment_sizes.as_mut()?.segments(&transport);
        Some(Payload { transport, segments, overhead: link.overhead_on(frame.link_type.ok()?) })
    }

    fn classify(&mut self, frame: &Frame) -> Result<Packet, Problem> {
        let mut headers = frame.headers;
        let mut count = 1;
        if let Some(payload) = self.payload.filter(|payload| self.splits_gso && payload.is_gso()) {
            headers.length = Some(payload.segments.ip_length(payload.transport.ip_offset));
            count = payload.segments.count() as u64;
        }
        let arrival = frame.time.as_nanos() as u64;
        let mut packet =
            self.classification.packet(arrival, frame.length, frame.link_type.ok(), &headers, count)?;
        if self.payload.is_some_and(|payload| payload.transport.is_tcp_data()) {
            packet.source = REPLAYED_TCP;
        }
        Ok(packet)
    }
}

impl Records for Capture<'_> {
    fn next(&mut self) -> Result<Option<Packet>, Diagnostic> {
        self.number += 1;
        let frame = match self.reader.next() {
            Ok(Some(frame)) => frame,
            Ok(None) => return Ok(None),
            Err(error) if !is_unexpected_eof(&*error) => {
                return Err(self.locate(Problem::new(describe(&*error), REPAIR_HELP)));
            }
            Err(_) if self.progress.at_end.get() => {
                self.cut_off = true;
                return Ok(None);
            }
            Err(_) => {
                return Err(self.locate(Problem::new(
                    "its record is impossibly long, so the file is damaged",
                    REPAIR_HELP,
                )));
            }
        };
        if !(1..=MAX_PACKET).contains(&frame.length.into()) {
            let message = format!("its length is given as {} bytes, so the file is damaged", frame.length);
            return Err(self.locate(Problem::new(message, REPAIR_HELP)));
        }
        if frame.time.as_nanos() >= u128::from(END_OF_TIME) {
            return Err(self.locate(Problem::new(
                "its time is past the year 2262, so the file is damaged",
                REPAIR_HELP,
            )));
        }
        self.frame_warnings.observe(self.number, &frame);
        self.payload = self.payload_of(&frame);
        self.classify(&frame).map(Some).map_err(|problem| self.locate(problem))
    }

    fn payload(&self) -> Option<Payload> {
        self.payload
    }

    fn locate(&self, problem: Problem) -> Diagnostic {
        Problem::new(format!("packet {}: {}", self.number, problem.message), problem.help)
            .at(&self.name, None)
    }

    fn warnings(&self) -> Vec<Diagnostic> {
        let mut warnings = self.classification.warnings();
        if self.cut_off {
            let message =
                format!("the capture is cut off here; the {} packets before it were used", self.number - 1);
            warnings.push(self.locate(Problem::new(message, "if there should be more, copy the file again")));
        }
        if let Reader::Pcapng(reader) = &self.reader
            && reader.undated > 0
        {
            let packets = show::count(reader.undated, "packet");
            let message =
                format!("there is no time stamp on {packets}, so each has the time of the packet before");
            let help = "they are in simple packet blocks; for true delays, record with tcpdump or dumpcap";
            warnings.push(Problem::new(message, help).at(&self.name, None));
        }
        warnings.extend(
            self.frame_warnings
                .warnings(self.classification.policy())
                .map(|problem| problem.at(&self.name, None)),
        );
        warnings
    }

    fn unplaced(&self) -> Option<Unplaced> {
        Some(self.classification.unplaced)
    }
}
