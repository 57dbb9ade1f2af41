//! Control traffic: ARP, DHCP and the other packets that keep a link working.
//!
//! They go ahead of the policy, under a small cap of their own. If they queued with the rest,
//! an overloaded link would lose its neighbours, its address or its session.

use std::time::Duration;

use fairlink::{Buffer, Class, ClassId, Dropped, Flow, FqCodel, Link, Rate, Scheduler, Time};
use fairlink_policy::{Headers, LinkType};

/// How many bytes of control traffic may go at once, above its cap.
const BURST: u64 = 8000;
const BUFFER: Buffer = Buffer::Items(64);

const UDP: u8 = 17;
const ICMPV6: u8 = 58;

/// The lower of DHCPv6's two ports. Both of DHCPv4's are below it.
const DHCPV6_CLIENT_PORT: u16 = 546;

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
}

impl Kind {
    /// The kind of control traffic that a frame is, or `None` for ordinary traffic.
    #[inline]
    pub fn of(link_type: LinkType, frame: &[u8], headers: &Headers) -> Option<Self> {
        match headers.proto {
            Some(UDP) if headers.is_dhcp() => {
                let is_ipv4 = headers.src_port < Some(DHCPV6_CLIENT_PORT);
                Some(if is_ipv4 { Self::Dhcp } else { Self::Dhcpv6 })
            }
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

/// The cap of control traffic: a hundredth of the link, from 32 kbit/s to 10 Mbit/s, but never over a tenth.
pub(super) fn allowance(link: Rate) -> Rate {
    let link_bits = link.as_bits_per_second();
    let bits = (link_bits / 100.0).clamp(32e3, 10e6).min(link_bits / 10.0);
    Rate::bits_per_second(bits as u64).unwrap_or(link)
}

/// The queues of control traffic. They have a scheduler of their own, since a class in the policy's would
/// change the other classes' shares.
pub(super) struct ControlTraffic<T> {
    pub scheduler: Scheduler<T>,
    class: ClassId,
}

impl<T> ControlTraffic<T> {
    pub fn new(link: Rate) -> Self {
        let mut scheduler = Scheduler::new(Link::new(link).catch_up(super::CATCH_UP));
        // An endless target turns CoDel off, and leaves round robin among the kinds.
        let queues = FqCodel::new().quantum(300).target(Duration::MAX);
        let class = Class::new().cap(allowance(link)).burst(BURST).buffer(BUFFER).flow_queues(queues);
        let class = scheduler.add_class(class).expect("a first class is never refused");
        Self { scheduler, class }
    }

    /// Follows a change of the link's rate.
    pub fn set_link(&mut self, now: Time, link: Rate) {
        self.scheduler.set_rate(now, link);
        _ = self.scheduler.set_cap(now, self.class, allowance(link));
    }

    pub fn enqueue(&mut self, now: Time, kind: Kind, size: u32, item: T, on_drop: impl FnMut(Dropped<T>)) {
        self.scheduler.enqueue_flow(now, self.class, Flow::new(kind as u32), size, item, on_drop);
    }
}
