//! The control protocols that can be told from a packet's headers.

use super::headers::Headers;

const UDP: u8 = 17;
const EIGRP: u8 = 88;
const OSPF: u8 = 89;
const PIM: u8 = 103;
const VRRP: u8 = 112;

/// A protocol over IP that keeps a link's addresses or routes working.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ControlProtocol {
    /// UDP between ports 67 and 68.
    Dhcp,
    /// UDP between ports 546 and 547.
    Dhcpv6,
    /// IP protocol 89.
    Ospf,
    /// IP protocol 112.
    Vrrp,
    /// IP protocol 88.
    Eigrp,
    /// IP protocol 103.
    Pim,
    /// UDP to port 3784, 3785 (echo) or 6784 (on the members of a bond).
    Bfd,
    /// UDP to port 520, or 521 (RIPng).
    Rip,
    /// UDP to port 6696.
    Babel,
}

impl ControlProtocol {
    /// Its name in a sentence, such as `OSPF`.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Dhcp => "DHCP",
            Self::Dhcpv6 => "DHCPv6",
            Self::Ospf => "OSPF",
            Self::Vrrp => "VRRP",
            Self::Eigrp => "EIGRP",
            Self::Pim => "PIM",
            Self::Bfd => "BFD",
            Self::Rip => "RIP",
            Self::Babel => "Babel",
        }
    }

    /// Whether it is a routing protocol. Those are control traffic only on the link itself; DHCP always is.
    pub const fn is_routing(self) -> bool {
        !matches!(self, Self::Dhcp | Self::Dhcpv6)
    }
}

impl Headers {
    /// The control protocol that the packet is of, going by its protocol and ports alone.
    #[inline]
    pub fn control_protocol(&self) -> Option<ControlProtocol> {
        match self.proto? {
            UDP => self.control_protocol_over_udp(),
            EIGRP => Some(ControlProtocol::Eigrp),
            OSPF => Some(ControlProtocol::Ospf),
            PIM => Some(ControlProtocol::Pim),
            VRRP => Some(ControlProtocol::Vrrp),
            _ => None,
        }
    }

    /// Whether it is between the ports of DHCP, or of DHCPv6.
    #[inline]
    pub fn is_dhcp(&self) -> bool {
        matches!(self.control_protocol(), Some(ControlProtocol::Dhcp | ControlProtocol::Dhcpv6))
    }

    #[inline]
    fn control_protocol_over_udp(&self) -> Option<ControlProtocol> {
        match self.dst_port? {
            67 | 68 if matches!(self.src_port, Some(67 | 68)) => Some(ControlProtocol::Dhcp),
            546 | 547 if matches!(self.src_port, Some(546 | 547)) => Some(ControlProtocol::Dhcpv6),
            520 | 521 => Some(ControlProtocol::Rip),
            3784 | 3785 | 6784 => Some(ControlProtocol::Bfd),
            6696 => Some(ControlProtocol::Babel),
            _ => None,
        }
    }
}
