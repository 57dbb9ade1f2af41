//! Which flow, and which host, a packet belongs to.

use std::net::IpAddr;

use siphasher::sip::SipHasher13;

use super::headers::Headers;
use crate::model::{PerHost, address_bits};

/// The secret under which flows are hashed, so that no sender can aim at another's queue.
#[derive(Clone, Copy)]
pub struct FlowKey(SipHasher13);

impl FlowKey {
    /// A key made from `secret`, which must be random wherever strangers send the packets.
    pub fn new(secret: u128) -> Self {
        Self(SipHasher13::new_with_key(&secret.to_le_bytes()))
    }

    /// The hash of a packet's addresses, protocol and ports. Fragments are hashed without ports,
    /// since only the first has any and all must go in one queue.
    pub fn of(&self, headers: &Headers) -> u32 {
        let address = |address: Option<IpAddr>| address.map_or(0, address_bits).to_be_bytes();
        let mut five_tuple = [0; 37];
        five_tuple[..16].copy_from_slice(&address(headers.src));
        five_tuple[16..32].copy_from_slice(&address(headers.dst));
        if !headers.fragment {
            five_tuple[32..34].copy_from_slice(&headers.src_port.unwrap_or(0).to_be_bytes());
            five_tuple[34..36].copy_from_slice(&headers.dst_port.unwrap_or(0).to_be_bytes());
        }
        five_tuple[36] = headers.proto.unwrap_or(0);
        self.of_bytes(&five_tuple)
    }

    /// The hash of a flow's name.
    pub fn of_bytes(&self, name: &[u8]) -> u32 {
        self.0.hash(name) as u32
    }
}

impl PerHost {
    /// The number of the packet's [host](Self::host). All packets that are not IP are of one host.
    pub fn host_of(&self, headers: &Headers) -> u128 {
        let address = if self.by_source { headers.src } else { headers.dst };
        address.map_or(Self::NOT_IP, |address| self.host(address))
    }
}
