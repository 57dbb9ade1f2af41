//! The packets that keep a link working, which go ahead of the policy under a small cap of their own.
//! Without them, an overloaded link would lose its neighbours, its address or its session.

use std::time::Duration;

use fairlink::{Buffer, Class, ClassId, Dropped, Flow, FqCodel, Link, Rate, Scheduler, Time};
use fairlink_policy::{Headers, LinkType};

const BURST: u64 = 8000;
const BUFFER: Buffer = Buffer::Items(64);

/// Each kind has its own queue, so that a flood of one leaves room for the others.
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
    #[inline]
    pub fn of(link_type: LinkType, frame: &[u8], headers: &Headers) -> Option<Self> {
        match headers.proto {
            Some(17) => headers.is_dhcp().then_some(if headers.src_port < Some(546) {
                Self::Dhcp
            } else {
                Self::Dhcpv6
            }),
            // With a hop limit of 255, they cannot have come from beyond the link.
            Some(58) => {
                let packet = frame.get(link_type.ip_offset(frame)?..)?.first_chunk::<41>()?;
                matches!((packet[6], packet[7], packet[40]), (58, 255, 133..=137))
                    .then_some(Self::NeighbourDiscovery)
            }
            None if link_type == LinkType::Ethernet && headers.src.is_none() => {
                match LinkType::ether_type(frame)? {
                    (0x0806, _) => Some(Self::Arp),
                    (0x8863, _) => Some(Self::Ppp),
                    (0x8864, rest) if *rest.get(6)? >= 0x80 => Some(Self::Ppp),
                    (0x8809 | 0x888e, _) => Some(Self::Port),
                    _ => frame.starts_with(&[0x01, 0x80, 0xc2, 0, 0, 0]).then_some(Self::Port),
                }
            }
            _ => None,
        }
    }
}

/// A hundredth of the link, from 32 kbit/s to 10 Mbit/s; but never more than a tenth.
pub(super) fn allowance(link: Rate) -> Rate {
    let link_bits = link.as_bits_per_second();
    let bits = (link_bits / 100.0).clamp(32e3, 10e6).min(link_bits / 10.0);
    Rate::bits_per_second(bits as u64).unwrap_or(link)
}

pub(super) struct ControlTraffic<T> {
    pub scheduler: Scheduler<T>,
    class: ClassId,
}

impl<T> ControlTraffic<T> {
    pub fn new(link: Rate) -> Self {
        let mut scheduler = Scheduler::new(Link::new(link).catch_up(super::CATCH_UP));
        let queues = FqCodel::new().quantum(300).target(Duration::MAX);
        let class = Class::new().cap(allowance(link)).burst(BURST).buffer(BUFFER).flow_queues(queues);
        Self { class: scheduler.add_class(class).expect("a first class is never refused"), scheduler }
    }

    pub fn set_link(&mut self, now: Time, link: Rate) {
        self.scheduler.set_rate(now, link);
        _ = self.scheduler.set_cap(now, self.class, allowance(link));
    }

    pub fn enqueue(&mut self, now: Time, kind: Kind, size: u32, item: T, on_drop: impl FnMut(Dropped<T>)) {
        self.scheduler.enqueue_flow(now, self.class, Flow::new(kind as u32), size, item, on_drop);
    }
}
