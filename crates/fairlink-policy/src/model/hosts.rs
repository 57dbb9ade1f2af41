//! Leaves that give each host a class of its own.

use std::net::{IpAddr, Ipv6Addr};

use fairlink::Rate;

/// A leaf's `per` key, and the keys that go with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PerHost {
    /// Whether hosts are told apart by source address, or else by destination address.
    pub by_source: bool,
    /// How many leading bits of an IPv4 address name a host.
    pub ipv4_prefix: u8,
    /// How many leading bits of an IPv6 address name a host.
    pub ipv6_prefix: u8,
    /// How many hosts have classes of their own at once. The others share one more.
    pub limit: u32,
    /// Each host's `max`.
    pub cap: Option<Rate>,
    /// Each host's `burst`.
    pub burst: Option<u64>,
}

impl PerHost {
    /// The number of the one host that all packets that are not IP belong to.
    pub const NOT_IP: u128 = u128::MAX;

    /// Makes each single address a host.
    pub fn each_address(by_source: bool) -> Self {
        Self { by_source, ipv4_prefix: 32, ipv6_prefix: 128, limit: u32::MAX, cap: None, burst: None }
    }

    /// A number that is the same for all addresses of one host, and differs between hosts.
    pub fn host(&self, address: IpAddr) -> u128 {
        let length = if address.is_ipv4() { 96 + self.ipv4_prefix } else { self.ipv6_prefix };
        address_bits(address) & !u128::MAX.checked_shr(length.into()).unwrap_or(0)
    }

    /// The address of the host with this [number](Self::host), with a prefix length if it is a network.
    pub fn describe(&self, host: u128) -> String {
        match Ipv6Addr::from_bits(host).to_canonical() {
            _ if host == Self::NOT_IP => "(not IP)".to_owned(),
            IpAddr::V4(network) if self.ipv4_prefix < 32 => format!("{network}/{}", self.ipv4_prefix),
            IpAddr::V6(network) if self.ipv6_prefix < 128 => format!("{network}/{}", self.ipv6_prefix),
            address => address.to_string(),
        }
    }
}

/// An address as 128 bits. IPv4 addresses are mapped into `::ffff:0:0/96`.
pub(crate) fn address_bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    }
}
