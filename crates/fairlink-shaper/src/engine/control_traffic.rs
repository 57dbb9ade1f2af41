//! Control traffic: ARP, DHCP, routing protocols and the other packets that keep a link working.
//!
//! They go ahead of the policy, under a small cap of their own. If they queued with the rest,
//! an overloaded link would lose its neighbours, its address, its session or its routes.

use std::net::IpAddr;
use std::time::Duration;

use fairlink::{Buffer, Class, ClassId, Dropped, Flow, FqCodel, Link, Rate, Scheduler, Time};
use fairlink_policy::{ControlProtocol, LinkType};

use super::Arrival;
use super::conformance::{Allowance, ArrivalMeter};
use super::stats::Packet;

/// How many bytes of control traffic may go at once, above its cap.
const BURST: u64 = 8000;
const BUFFER: Buffer = Buffer::Items(64);

const ICMPV6: u8 = 58;

const ETHER_TYPE_ARP: u16 = 0x0806;
const ETHER_TYPE_SLOW_PROTOCOLS: u16 = 0x8809;
const ETHER_TYPE_PPPOE_DISCOVERY: u16 = 0x8863;
const ETHER_TYPE_PPPOE_SESSION: u16 = 0x8864;
const ETHER_TYPE_EAPOL: u16 = 0x888e;

/// The destination address of the spanning tree's frames, which have no EtherType.
const SPANNING_TREE_ADDRESS: [u8; 6] = [0x01, 0x80, 0xc2, 0, 0, 0];

/// A kind of control traffic. Each has its own queue, so that a flood of one leaves room for the others.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Arp,
    NeighbourDiscovery,
    Dhcp,
    Dhcpv6,
    /// PPPoE's discovery, and PPP's own protocols.
    Ppp,
    /// LACP, 802.1X and the spanning tree.
    Port,
    /// It is apart from the other routing protocols, since it is the least patient.
    Bfd,
    Vrrp,
    /// OSPF, EIGRP, PIM, RIP and Babel.
    Routing,
}

const KINDS: usize = Kind::Routing as usize + 1;

impl Kind {
    /// The kind of control traffic that a frame is, or `None` for ordinary traffic.
    #[inline]
    pub fn of(link_type: LinkType, frame: &[u8], arrival: &Arrival) -> Option<Self> {
        let headers = &arrival.headers;
        if let Some(protocol) = headers.control_protocol() {
            let routing = match protocol {
                ControlProtocol::Dhcp => return Some(Self::Dhcp),
                ControlProtocol::Dhcpv6 => return Some(Self::Dhcpv6),
                ControlProtocol::Bfd => Self::Bfd,
                ControlProtocol::Vrrp => Self::Vrrp,
                _ => Self::Routing,
            };
            // Otherwise any distant host could pass its cap, and crowd out the link's own routing.
            let is_on_link = arrival.is_local || stays_on_link(link_type, frame, headers.dst?)?;
            return is_on_link.then_some(routing);
        }
        match headers.proto {
            Some(ICMPV6) => Self::of_icmpv6(frame.get(link_type.ip_offset(frame)?..)?),
            None if link_type == LinkType::Ethernet && headers.src.is_none() => Self::of_non_ip(frame),
            _ => None,
        }
    }

    fn of_icmpv6(packet: &[u8]) -> Option<Self> {
        let packet = packet.first_chunk::<41>()?;
        let next_header = packet[6];
        let hop_limit = packet[7];
        let icmp_type = packet[40];
        // These are the types of RFC 4861. With a hop limit of 255, they cannot have come from beyond the link.
        let is_discovery = next_header == ICMPV6 && hop_limit == 255 && (133..=137).contains(&icmp_type);
        is_discovery.then_some(Self::NeighbourDiscovery)
    }

    fn of_non_ip(frame: &[u8]) -> Option<Self> {
        let (ether_type, payload) = LinkType::ether_type(frame)?;
        match ether_type {
            ETHER_TYPE_ARP => Some(Self::Arp),
            ETHER_TYPE_PPPOE_DISCOVERY => Some(Self::Ppp),
            // The PPP protocol number follows PPPoE's six bytes. Those from 0x8000 are control protocols.
            ETHER_TYPE_PPPOE_SESSION if *payload.get(6)? >= 0x80 => Some(Self::Ppp),
            ETHER_TYPE_SLOW_PROTOCOLS | ETHER_TYPE_EAPOL => Some(Self::Port),
            _ => frame.starts_with(&SPANNING_TREE_ADDRESS).then_some(Self::Port),
        }
    }
}

/// Whether an IP packet is of the sort that neighbours send each other: to an address that no router forwards,
/// or with the hop limit of 1 or 255 that routing protocols use.
fn stays_on_link(link_type: LinkType, frame: &[u8], destination: IpAddr) -> Option<bool> {
    let packet = frame.get(link_type.ip_offset(frame)?..)?;
    let (hop_limit, is_link_local) = match destination {
        IpAddr::V4(address) => (packet.get(8)?, matches!(address.octets(), [224, 0, 0, _] | [255, ..])),
        IpAddr::V6(address) => {
            (packet.get(7)?, address.is_unicast_link_local() || address.segments()[0] == 0xff02)
        }
    };
    Some(is_link_local || matches!(hop_limit, 1 | 255))
}

/// The cap of control traffic: a hundredth of the link, from 32 kbit/s to 10 Mbit/s, but never over a tenth.
pub(super) fn cap(link: Rate) -> Rate {
    let link_bits = link.as_bits_per_second();
    let bits = (link_bits / 100.0).clamp(32e3, 10e6).min(link_bits / 10.0);
    Rate::bits_per_second(bits as u64).unwrap_or(link)
}

/// The queues of control traffic. They have a scheduler of their own, since a class in the policy's would
/// change the other classes' shares.
pub(super) struct ControlTraffic {
    pub scheduler: Scheduler<Packet>,
    class: ClassId,
    cap: Rate,
    /// By kind.
    arrivals: [ArrivalMeter; KINDS],
}

impl ControlTraffic {
    pub fn new(link: Rate) -> Self {
        let mut scheduler = Scheduler::new(Link::new(link).catch_up(super::CATCH_UP));
        // An endless target turns CoDel off, and leaves round robin among the kinds.
        let queues = FqCodel::new().quantum(300).target(Duration::MAX);
        let cap = cap(link);
        let class = Class::new().cap(cap).burst(BURST).buffer(BUFFER).flow_queues(queues);
        let class = scheduler.add_class(class).expect("a first class is never refused");
        Self { scheduler, class, cap, arrivals: Default::default() }
    }

    /// Follows a change of the link's rate.
    pub fn set_link(&mut self, now: Time, link: Rate) {
        self.cap = cap(link);
        self.scheduler.set_rate(now, link);
        _ = self.scheduler.set_cap(now, self.class, self.cap);
    }

    /// Queues a packet, and returns whether its kind is being offered no more than the cap.
    pub fn enqueue(
        &mut self,
        now: Time,
        kind: Kind,
        packet: Packet,
        on_drop: impl FnMut(Dropped<Packet>),
    ) -> bool {
        let size = packet.size;
        self.scheduler.enqueue_flow(now, self.class, Flow::new(kind as u32), size, packet, on_drop);
        self.arrivals[kind as usize].charge(now, size, Allowance::new(self.cap, Some(self.cap), None))
    }
}
