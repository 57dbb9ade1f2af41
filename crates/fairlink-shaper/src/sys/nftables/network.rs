//! IP networks, as firewall rules and policies name them.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// The addresses that begin with the same `length` bits.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Network {
    pub address: IpAddr,
    pub length: u8,
}

impl Network {
    pub const ALL_IPV4: Self = Self { address: IpAddr::V4(Ipv4Addr::UNSPECIFIED), length: 0 };
    pub const ALL_IPV6: Self = Self { address: IpAddr::V6(Ipv6Addr::UNSPECIFIED), length: 0 };

    pub fn covers(self, other: Self) -> bool {
        let equal_bits = match (self.address, other.address) {
            (IpAddr::V4(own), IpAddr::V4(other)) => (own.to_bits() ^ other.to_bits()).leading_zeros(),
            (IpAddr::V6(own), IpAddr::V6(other)) => (own.to_bits() ^ other.to_bits()).leading_zeros(),
            _ => return false,
        };
        self.length <= other.length && equal_bits >= self.length.into()
    }

    /// The addresses that are in both, if there are any.
    pub fn common(self, other: Self) -> Option<Self> {
        if self.covers(other) { Some(other) } else { other.covers(self).then_some(self) }
    }
}

impl fmt::Display for Network {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.address, self.length) {
            (IpAddr::V4(_), 32) | (IpAddr::V6(_), 128) => write!(formatter, "{}", self.address),
            _ => write!(formatter, "{}/{}", self.address, self.length),
        }
    }
}
