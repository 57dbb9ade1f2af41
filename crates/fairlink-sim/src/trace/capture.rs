//! pcap and pcapng files, whose packets are classified by the policy's rules.

use std::error::Error;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use fairlink_policy::pipeline::Router;
use fairlink_policy::{FlowKey, Headers, LinkType, Policy};
use fairlink_text::{Diagnostic, Problem};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapReader, PcapTsResolution};
use pcap_file::pcapng::{Block, PcapNgReader};

use super::groups::Groups;
use super::gso::{Payload, SegmentSizes};
use super::records::{Classes, MAX_PACKET, Records};
use super::stream::{Counted, ReadProgress, Stream};
use super::transport::Transport;
use super::unrecorded;
use crate::Packet;
use crate::traffic::{END_OF_TIME, HostNumbers, REPLAYED_TCP};

const REPAIR_HELP: &str =
    "if Wireshark can read it, save it from there; editcap -r can keep the packets before this one";

/// The most interfaces in a pcapng file. The reader keeps the description of each in memory.
const MAX_INTERFACES: usize = 65_536;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum CaptureFormat {
    Pcap,
    Pcapng,
}

enum Reader {
    Pcap(PcapReader<Counted<Stream>>),
    Pcapng(PcapNgReader<Counted<Stream>>),
}

struct Frame {
    time: Duration,
    /// The length on the wire, of which the capture may hold only a part.
    length: u32,
    /// The error is the number of a link type whose headers cannot be parsed.
    link_type: Result<LinkType, u32>,
    headers: Headers,
    transport: Option<Transport>,
}

impl Frame {
    fn new(time: Duration, length: u32, link: DataLink, data: &[u8]) -> Self {
        // The numbers are tcpdump's LINKTYPE_ values. The upper bits give the length of a frame's checksum.
        let link_type = match u32::from(link) & 0xffff {
            1 => Ok(LinkType::Ethernet),
            0 | 108 => Ok(LinkType::Loopback),
            12 | 14 | 101 | 228 | 229 => Ok(LinkType::RawIp),
            51 => Ok(LinkType::Pppoe),
            113 => Ok(LinkType::Cooked),
            276 => Ok(LinkType::CookedV2),
            other => Err(other),
        };
        let missing = length.saturating_sub(data.len() as u32);
        let headers = link_type.map(|link_type| Headers::parse_snapped(link_type, data, missing));
        let headers = headers.unwrap_or_default();
        let ip_offset = link_type.ok().and_then(|link_type| link_type.ip_offset(data));
        let transport = ip_offset.and_then(|offset| Transport::parse(&headers, data, offset, length));
        Self { time, length, link_type, headers, transport }
    }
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
                Ok(Some(Frame::new(time, raw.orig_len, header.datalink, &raw.data)))
            }
            Self::Pcapng(reader) => loop {
                let Some((block, state)) = reader.next_block().transpose()? else { return Ok(None) };
                let (interface, time, length, data) = match block {
                    Block::EnhancedPacket(p) => {
                        (p.interface_id as usize, p.timestamp, p.original_len, p.data)
                    }
                    Block::Packet(p) => (p.interface_id.into(), p.timestamp, p.original_len, p.data),
                    Block::SimplePacket(_) => return Err("it has no time stamp".into()),
                    _ if state.interfaces().len() > MAX_INTERFACES => {
                        return Err(format!(
                            "there are more than the limit of {MAX_INTERFACES} interfaces before it"
                        )
                        .into());
                    }
                    _ => continue,
                };
                let interface = state.interfaces().get(interface).ok_or("its interface is not described")?;
                return Ok(Some(Frame::new(time, length, interface.linktype, &data)));
            },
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

/// How a frame gets its class.
enum Classification<'a> {
    Rules { policy: &'a Policy, router: Box<Router>, sizes: SegmentSizes },
    Groups(Groups),
}

impl<'a> Classification<'a> {
    fn new(classes: Classes<'a>) -> Result<Self, Diagnostic> {
        let spec = match classes {
            Classes::Targets(spec) => spec,
            Classes::Groups(groups) => return Ok(Self::Groups(groups)),
        };
        let Some(policy) = spec.policy() else {
            let help = r#"give it to one flow, as trace = "file"; or use a CSV whose classes are the flows"#;
            return Err(
                Problem::new("a capture does not say which flow a packet is of", help).at("--trace", None)
            );
        };
        let default = policy.leaf_named("default").map_err(|problem| problem.at(&policy.file, None))?;
        // The flow hash has no secret, so that a capture always gives the same result.
        Ok(Self::Rules {
            policy,
            router: Box::new(Router::new(policy, default, FlowKey::new(0))),
            sizes: SegmentSizes::new(policy.link.max_frame),
        })
    }
}

pub(super) struct Capture<'a> {
    name: String,
    reader: Reader,
    /// Of the decompressed bytes. It tells a file that is cut off from a damaged record.
    progress: Rc<ReadProgress>,
    classification: Classification<'a>,
    hosts: HostNumbers,
    /// Whether its GSO packets will be cut, so that rules see and counts count their segments.
    splits_gso: bool,
    /// That of the packet that was read last.
    payload: Option<Payload>,
    /// The number of the packet that is being read, or was read last.
    number: u64,
    cut_off: bool,
    unmatched: u64,
    /// The first link type whose headers could not be parsed.
    unknown_link: Option<u32>,
}

impl<'a> Capture<'a> {
    pub fn new(
        name: String,
        stream: Stream,
        format: CaptureFormat,
        classes: Classes<'a>,
    ) -> Result<Self, Diagnostic> {
        let classification = Classification::new(classes)?;
        let progress = Rc::<ReadProgress>::default();
        let stream = Counted { inner: stream, progress: progress.clone() };
        let reader: Result<Reader, Box<dyn Error>> = match format {
            CaptureFormat::Pcap => PcapReader::new(stream).map(Reader::Pcap).map_err(Into::into),
            CaptureFormat::Pcapng => PcapNgReader::new(stream).map(Reader::Pcapng).map_err(Into::into),
        };
        let reader = reader.map_err(|error| {
            let message = format!("the capture's header is cut off or damaged: {}", describe(&*error));
            Problem::new(message, "copy or record it again").at(&name, None)
        })?;
        Ok(Self {
            reader,
            progress,
            classification,
            hosts: HostNumbers::default(),
            splits_gso: false,
            payload: None,
            number: 0,
            cut_off: false,
            unmatched: 0,
            unknown_link: None,
            name,
        })
    }

    pub fn splitting_gso(self, splits_gso: bool) -> Self {
        Self { splits_gso, ..self }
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
        self.unknown_link = self.unknown_link.or(frame.link_type.err());
        let mut headers = frame.headers;
        let arrival = frame.time.as_nanos() as u64;
        let (policy, router, sizes) = match &mut self.classification {
            Classification::Rules { policy, router, sizes } => (*policy, router, sizes),
            Classification::Groups(groups) => {
                let group = groups.of_frame(&headers).map_err(|problem| self.locate(problem))?;
                return Ok(Some(Packet::new(arrival, group, frame.length)));
            }
        };
        let overhead = frame.link_type.map_or(policy.link.overhead, |it| policy.link.overhead_on(it));
        self.payload = frame.transport.map(|transport| Payload {
            transport,
            segments: sizes.segments(&transport),
            overhead,
        });
        let mut packets = 1;
        if let Some(Payload { transport, segments, .. }) =
            self.payload.filter(|it| self.splits_gso && it.is_gso())
        {
            headers.length = Some(segments.ip_length(transport.ip_offset));
            packets = segments.count() as u64;
        }
        let placement = router.place(policy, &headers);
        self.unmatched += if placement.matched { 0 } else { packets };
        let mut packet = Packet {
            flow: placement.flow_hash,
            host: placement.host.map_or(0, |host| self.hosts.of(host)),
            markable: headers.markable.into(),
            ..Packet::new(arrival, placement.leaf as u32, overhead.charge(frame.length))
        };
        if frame.transport.is_some_and(|transport| transport.is_tcp_data()) {
            packet.source = REPLAYED_TCP;
        }
        Ok(Some(packet))
    }

    fn payload(&self) -> Option<Payload> {
        self.payload
    }

    fn locate(&self, problem: Problem) -> Diagnostic {
        Problem::new(format!("packet {}: {}", self.number, problem.message), problem.help)
            .at(&self.name, None)
    }

    fn warnings(&self) -> Vec<Diagnostic> {
        let mut warnings = match &self.classification {
            Classification::Rules { policy, .. } => unrecorded::warnings(policy),
            Classification::Groups(_) => Vec::new(),
        };
        if self.cut_off {
            let message =
                format!("the capture is cut off here; the {} packets before it were used", self.number - 1);
            warnings.push(self.locate(Problem::new(message, "if there should be more, copy the file again")));
        }
        if let Some(link) = self.unknown_link {
            let message = format!(
                "the headers of link type {link} cannot be read, so those packets match no address or port"
            );
            let help = "capture on an Ethernet or IP interface, or with tcpdump -i any";
            warnings.push(Problem::new(message, help).at(&self.name, None));
        }
        warnings
    }

    fn unmatched(&self) -> Option<u64> {
        Some(self.unmatched)
    }
}
