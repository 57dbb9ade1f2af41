//! Which flow, and which host, a packet belongs to.

use std::net::IpAddr;

use fairlink::Rate;
use siphasher::sip::SipHasher13;

use crate::Headers;

/// The secret under which flows are hashed, so that no sender can aim at another's queue.
#[derive(Clone, Copy)]
pub struct FlowKey(SipHasher13);

impl FlowKey {
    /// Where strangers send the packets, `secret` must be random.
    pub fn new(secret: u128) -> Self {
        Self(SipHasher13::new_with_key(&secret.to_le_bytes()))
    }

    /// The hash of a packet's addresses, protocol and ports. Fragments go without their ports, since
    /// only the first has any.
    pub fn of(&self, headers: &Headers) -> u32 {
        let address = |address: Option<IpAddr>| address.map_or(0, bits).to_be_bytes();
        let port = |port: Option<u16>| port.filter(|_| !headers.fragment).unwrap_or(0).to_be_bytes();
        let mut tuple = [headers.proto.unwrap_or(0); 37];
        tuple[..16].copy_from_slice(&address(headers.src));
        tuple[16..32].copy_from_slice(&address(headers.dst));
        tuple[32..34].copy_from_slice(&port(headers.src_port));
        tuple[34..36].copy_from_slice(&port(headers.dst_port));
        self.of_bytes(&tuple)
    }

    /// The hash of a flow's name.
    pub fn of_bytes(&self, name: &[u8]) -> u32 {
        self.0.hash(name) as u32
    }
}

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

/// A leaf's `per` key, and what goes with it.
#[derive(Clone, Copy, Debug)]
pub struct PerHost {
    /// Whether hosts are told apart by source, or else by destination.
    pub by_source: bool,
    /// How many bits of an IPv4 address make a host.
    pub ipv4_prefix: u8,
    /// The same for IPv6.
    pub ipv6_prefix: u8,
    /// How many hosts have classes of their own at once. The others share one more.
    pub limit: u32,
    /// Each host's `max`.
    pub cap: Option<Rate>,
    /// Each host's `burst`.
    pub burst: Option<u64>,
}

impl PerHost {
    /// A number for the packet's host. All packets that are not IP are of one host.
    pub fn host_of(&self, headers: &Headers) -> u128 {
        (if self.by_source { headers.src } else { headers.dst })
            .map_or(u128::MAX, |address| self.host(address))
    }

    /// The same, for an address.
    pub fn host(&self, address: IpAddr) -> u128 {
        let length = if address.is_ipv4() { 96 + self.ipv4_prefix } else { self.ipv6_prefix };
        bits(address) & !u128::MAX.checked_shr(length.into()).unwrap_or(0)
    }
}
