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

use super::{Flow, Groups, MAX_PACKET, Records, Sorter, Stream, Watched};
use crate::Packet;
use crate::traffic::{END_OF_TIME, HostNumbers};

const REPAIR: &str =
    "if Wireshark can read it, save it from there; editcap -r can keep the packets before this one";

/// The reader keeps each one's description.
const MOST_INTERFACES: usize = 65_536;

enum Reader {
    Pcap(PcapReader<Watched<Stream>>),
    Pcapng(PcapNgReader<Watched<Stream>>),
}

struct Frame {
    time: Duration,
    length: u32,
    /// Or else the number of a link type that we cannot read.
    headers: Result<Headers, u32>,
}

impl Frame {
    fn new(time: Duration, length: u32, link: DataLink, data: &[u8]) -> Self {
        // The upper bits of the field tell of a checksum at the end of each frame.
        let link_type = match u32::from(link) & 0xffff {
            1 => Ok(LinkType::Ethernet),
            0 | 108 => Ok(LinkType::Loopback),
            12 | 14 | 101 | 228 | 229 => Ok(LinkType::RawIp),
            51 => Ok(LinkType::Pppoe),
            113 => Ok(LinkType::Cooked),
            276 => Ok(LinkType::CookedV2),
            other => Err(other),
        };
        Self { time, length, headers: link_type.map(|link_type| Headers::parse(link_type, data)) }
    }
}

impl Reader {
    fn next(&mut self) -> Result<Option<Frame>, Box<dyn Error>> {
        match self {
            Self::Pcap(reader) => {
                let header = reader.header();
                // The checked form refuses packets longer than the snap length, which real files have.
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
                    _ if state.interfaces().len() > MOST_INTERFACES => {
                        return Err(format!(
                            "there are more than the limit of {MOST_INTERFACES} interfaces before it"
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

/// The reader wanted more than there was, or than its buffer holds.
fn wanted_more(error: &(dyn Error + 'static)) -> bool {
    chain(error)
        .filter_map(|message| message.downcast_ref::<io::Error>())
        .any(|io| io.kind() == io::ErrorKind::UnexpectedEof)
}

fn describe(error: &(dyn Error + 'static)) -> String {
    chain(error).last().map(ToString::to_string).unwrap_or_default()
}

enum Sorting<'a> {
    Rules { policy: &'a Policy, router: Box<Router> },
    Groups(Groups),
}

impl<'a> Sorting<'a> {
    fn new(sorter: Sorter<'a>) -> Result<Self, Diagnostic> {
        let spec = match sorter {
            Sorter::Targets(spec) => spec,
            Sorter::Groups(groups) => return Ok(Self::Groups(groups)),
        };
        let Some(policy) = spec.policy() else {
            let help = r#"give it to one flow, as trace = "file"; or use a CSV whose classes are the flows"#;
            return Err(
                Problem::new("a capture does not say which flow a packet is of", help).at("--trace", None)
            );
        };
        let default = policy.leaf_named("default").map_err(|problem| problem.at(&policy.file, None))?;
        // The flow hash has no secret, so that a capture always gives the same result.
        Ok(Self::Rules { policy, router: Box::new(Router::new(policy, default, FlowKey::new(0))) })
    }
}

pub(super) struct Capture<'a> {
    name: String,
    reader: Reader,
    flow: Rc<Flow>,
    sorting: Sorting<'a>,
    hosts: HostNumbers,
    /// The number of the packet that is being read, or was read last.
    number: u64,
    cut_off: bool,
    unmatched: u64,
    unknown_link: Option<u32>,
}

impl<'a> Capture<'a> {
    pub fn new(
        name: String,
        stream: Stream,
        next_generation: bool,
        sorter: Sorter<'a>,
    ) -> Result<Self, Diagnostic> {
        let sorting = Sorting::new(sorter)?;
        let flow = Rc::<Flow>::default();
        let stream = Watched(stream, flow.clone());
        let reader: Result<Reader, Box<dyn Error>> = if next_generation {
            PcapNgReader::new(stream).map(Reader::Pcapng).map_err(Into::into)
        } else {
            PcapReader::new(stream).map(Reader::Pcap).map_err(Into::into)
        };
        let reader = reader.map_err(|error| {
            let message = format!("the capture's header is cut off or damaged: {}", describe(&*error));
            Problem::new(message, "copy or record it again").at(&name, None)
        })?;
        Ok(Self {
            reader,
            flow,
            sorting,
            hosts: HostNumbers::default(),
            number: 0,
            cut_off: false,
            unmatched: 0,
            unknown_link: None,
            name,
        })
    }
}

impl Records for Capture<'_> {
    fn next(&mut self) -> Result<Option<Packet>, Diagnostic> {
        self.number += 1;
        let frame = match self.reader.next() {
            Ok(Some(frame)) => frame,
            Ok(None) => return Ok(None),
            Err(error) if !wanted_more(&*error) => {
                return Err(self.place(Problem::new(describe(&*error), REPAIR)));
            }
            Err(_) if self.flow.ended.get() => {
                self.cut_off = true;
                return Ok(None);
            }
            Err(_) => {
                return Err(
                    self.place(Problem::new("its record is impossibly long, so the file is damaged", REPAIR))
                );
            }
        };
        if !(1..=MAX_PACKET).contains(&frame.length.into()) {
            let message = format!("its length is given as {} bytes, so the file is damaged", frame.length);
            return Err(self.place(Problem::new(message, REPAIR)));
        }
        if frame.time.as_nanos() >= u128::from(END_OF_TIME) {
            return Err(
                self.place(Problem::new("its time is past the year 2262, so the file is damaged", REPAIR))
            );
        }
        self.unknown_link = self.unknown_link.or(frame.headers.err());
        let headers = frame.headers.unwrap_or_default();
        let arrival = frame.time.as_nanos() as u64;
        let (policy, placement) = match &mut self.sorting {
            Sorting::Rules { policy, router } => (*policy, router.place(policy, &headers)),
            Sorting::Groups(groups) => {
                let group = groups.of_frame(&headers).map_err(|problem| self.place(problem))?;
                return Ok(Some(Packet::new(arrival, group, frame.length)));
            }
        };
        self.unmatched += u64::from(!placement.matched);
        Ok(Some(Packet {
            flow: placement.flow_hash,
            host: placement.host.map_or(0, |host| self.hosts.of(host)),
            markable: headers.markable.into(),
            ..Packet::new(arrival, placement.leaf as u32, policy.link.overhead.charge(frame.length))
        }))
    }

    fn place(&self, problem: Problem) -> Diagnostic {
        Problem::new(format!("packet {}: {}", self.number, problem.message), problem.help)
            .at(&self.name, None)
    }

    fn warnings(&self) -> Vec<Diagnostic> {
        let cut = self.cut_off.then(|| {
            let message =
                format!("the capture is cut off here; the {} packets before it were used", self.number - 1);
            self.place(Problem::new(message, "if there should be more, copy the file again"))
        });
        let link = self.unknown_link.map(|link| {
            let message = format!(
                "the headers of link type {link} cannot be read, so those packets match no address or port"
            );
            Problem::new(message, "capture on an Ethernet or IP interface, or with tcpdump -i any")
                .at(&self.name, None)
        });
        cut.into_iter().chain(link).collect()
    }

    fn unmatched(&self) -> Option<u64> {
        Some(self.unmatched)
    }
}
