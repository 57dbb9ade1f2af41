//! What in a capture's frames may make a replay mislead, gathered for warnings.

use fairlink_policy::{Headers, Policy, WITH_PORTS};
use fairlink_text::{Problem, show};

use super::frame::Frame;

#[derive(Default)]
pub(super) struct FrameWarnings {
    /// The packets whose IP header could not be reached, and the number of the first.
    unparsed: u64,
    first_unparsed: Option<u64>,
    /// The first link type whose headers could not be parsed.
    unknown_link: Option<u16>,
    /// The packets whose ports the snap length cut off.
    without_ports: u64,
    /// The outgoing packets that look like the incoming one before them.
    forwarded: u64,
    last_incoming: Option<Headers>,
}

impl FrameWarnings {
    /// Takes in the frame with this number.
    pub fn observe(&mut self, number: u64, frame: &Frame) {
        let headers = &frame.headers;
        self.unknown_link = self.unknown_link.or(frame.link_type.err());
        if headers.unparsed {
            self.unparsed += 1;
            self.first_unparsed.get_or_insert(number);
        }
        if frame.is_snapped && headers.dst_port.is_none() && !headers.fragment {
            self.without_ports += u64::from(headers.proto.is_some_and(|proto| WITH_PORTS.contains(&proto)));
        }
        match frame.is_outgoing {
            // Neighbours send like packets to one multicast address, and nobody forwards those.
            Some(false) if headers.dst.is_some_and(|dst| !dst.is_multicast()) => {
                self.last_incoming = Some(*headers)
            }
            Some(true) => {
                // NAT changes only one of the addresses, and a host's reply has neither in the same place.
                let is_same = |incoming: &mut Headers| {
                    incoming.length == headers.length
                        && (incoming.src == headers.src || incoming.dst == headers.dst)
                };
                self.forwarded += u64::from(self.last_incoming.take_if(is_same).is_some());
            }
            _ => {}
        }
    }

    /// The warnings, given the policy whose rules were used, if any were.
    pub fn warnings(&self, policy: Option<&Policy>) -> impl Iterator<Item = Problem> {
        let tests_ports =
            |policy: &Policy| policy.line_testing("src_port").or(policy.line_testing("dst_port")).is_some();
        let without_ports = (self.without_ports > 0 && policy.is_some_and(tests_ports)).then(|| {
            let packets = show::count(self.without_ports, "packet");
            let message = format!("the snap length cuts off the ports of {packets}, so no port matched");
            Problem::new(message, "capture with a snap length of 128 or more")
        });
        let forwarded = (self.forwarded > 0).then(|| {
            let packets = show::count(self.forwarded, "forwarded packet");
            let message =
                format!("it has at least {packets} twice, coming in and going out, and both are replayed");
            Problem::new(message, "capture on the one interface that you shape, not with -i any")
        });
        [self.unparsed_warning(), without_ports, forwarded].into_iter().flatten()
    }

    fn unparsed_warning(&self) -> Option<Problem> {
        let first = self.first_unparsed?;
        let packets = show::count(self.unparsed, "packet");
        let message = format!(
            "no IP header could be reached in {packets}, so no address or port matched; the first is packet {first}"
        );
        let help = match self.unknown_link {
            Some(link) => format!(
                "link type {link} cannot be read; capture on an Ethernet or IP interface, or with tcpdump -i any"
            ),
            None => "if they are cut short, raise the snap length; if they are encrypted or wrapped, \
                     capture on the interface that unwraps them"
                .to_owned(),
        };
        Some(Problem::new(message, help))
    }
}
