//! Leaves that give each host a class of its own.

use std::net::IpAddr;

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
    /// A number that is the same for all addresses of one host, and differs between hosts.
    pub fn host(&self, address: IpAddr) -> u128 {
        let length = if address.is_ipv4() { 96 + self.ipv4_prefix } else { self.ipv6_prefix };
        address_bits(address) & !u128::MAX.checked_shr(length.into()).unwrap_or(0)
    }
}

/// An address as 128 bits. IPv4 addresses are mapped into `::ffff:0:0/96`.
pub(crate) fn address_bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    }
}
