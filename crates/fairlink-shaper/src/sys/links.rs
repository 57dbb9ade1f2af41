//! Reading and configuring network interfaces, over netlink.

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsRawFd, BorrowedFd};

use fairlink_policy::LinkType;
use libc::{RTM_GETLINK, RTM_NEWLINK};

use super::netlink::{CREATE, DUMP, Message, Netlink, attribute, text, u16_at, u32_at};
use super::tunnels::RoutedTunnel;

/// The length of `struct ifinfomsg`.
const FIXED: usize = 16;

/// The offset of `tx_dropped` in `struct rtnl_link_stats64`.
const TX_DROPPED: usize = 56;

const IFLA_INET6_ADDR_GEN_MODE: u16 = 8;
const IN6_ADDR_GEN_MODE_NONE: u8 = 1;
const VETH_INFO_PEER: u16 = 1;
const ARPHRD_RAWIP: u16 = 519;

/// The state of a network interface.
#[derive(Clone, Debug)]
pub(crate) struct Link {
    pub index: u32,
    pub name: String,
    /// What its frames begin with, or `None` for a kind of interface that cannot be shaped.
    pub link_type: Option<LinkType>,
    pub mtu: u32,
    /// The Ethernet address, if it has one.
    pub address: Option<[u8; 6]>,
    pub is_up: bool,
    /// Whether it is a port of a bridge or a bond.
    pub is_port: bool,
    pub is_bridge: bool,
    /// Whether it is a tunnel that carries IPv6 in IPv4.
    pub is_sit: bool,
    pub routed_tunnel: Option<RoutedTunnel>,
    /// The kernel's `tx_dropped`. On a TAP device, it counts the packets that found the reader's queue full.
    pub dropped_on_sending: u64,
}

/// Builds a `struct ifinfomsg` that turns these flags on.
fn fixed(index: u32, flags: i32) -> Vec<u8> {
    [0, index, flags as u32, flags as u32].map(u32::to_ne_bytes).concat()
}

fn parse(reply: &[u8]) -> Option<Link> {
    let get = |kind| attribute(reply, FIXED, kind);
    let link_type = match u16_at(reply, 2)? {
        libc::ARPHRD_ETHER => Some(LinkType::Ethernet),
        libc::ARPHRD_NONE
        | libc::ARPHRD_PPP
        | libc::ARPHRD_TUNNEL
        | libc::ARPHRD_TUNNEL6
        | libc::ARPHRD_SIT
        | ARPHRD_RAWIP => Some(LinkType::RawIp),
        _ => None,
    };
    let dropped = get(libc::IFLA_STATS64).and_then(|counters| counters.get(TX_DROPPED..)?.first_chunk());
    let info = |kind| attribute(get(libc::IFLA_LINKINFO)?, 0, kind);
    let kind = info(libc::IFLA_INFO_KIND).map(text).unwrap_or_default();
    Some(Link {
        index: u32_at(reply, 4)?,
        name: text(get(libc::IFLA_IFNAME)?),
        link_type,
        mtu: u32_at(get(libc::IFLA_MTU)?, 0)?,
        address: get(libc::IFLA_ADDRESS).and_then(|address| address.try_into().ok()),
        is_up: u32_at(reply, 8)? & libc::IFF_UP as u32 != 0,
        is_port: get(libc::IFLA_MASTER).is_some(),
        is_bridge: kind == "bridge",
        is_sit: kind == "sit",
        routed_tunnel: RoutedTunnel::of(&kind, info(libc::IFLA_INFO_DATA).unwrap_or_default()),
        dropped_on_sending: dropped.map_or(0, |&count| u64::from_ne_bytes(count)),
    })
}

impl Netlink {
    /// Looks up an interface by name, and returns `None` if there is none.
    pub fn link(&self, name: &str) -> io::Result<Option<Link>> {
        match self.query(Message::new(RTM_GETLINK, 0, &fixed(0, 0)).text(libc::IFLA_IFNAME, name)) {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
            replies => Ok(replies?.first().and_then(|reply| parse(reply))),
        }
    }

    /// The index of an interface. It is an error if there is none of that name.
    pub fn index(&self, name: &str) -> io::Result<u32> {
        Ok(self.link(name)?.ok_or_else(|| io::Error::from_raw_os_error(libc::ENODEV))?.index)
    }

    pub fn links(&self) -> io::Result<Vec<Link>> {
        let replies = self.query(Message::new(RTM_GETLINK, DUMP, &fixed(0, 0)))?;
        Ok(replies.iter().filter_map(|reply| parse(reply)).collect())
    }

    pub fn set_up(&self, index: u32) -> io::Result<()> {
        self.execute(Message::new(RTM_NEWLINK, 0, &fixed(index, libc::IFF_UP)))
    }

    /// Sets a TAP device's MTU and queue length, and turns off ARP and IPv6 addresses so that it sends nothing itself.
    pub fn configure_tap(&self, index: u32, mtu: u32, queue: u32) -> io::Result<()> {
        let no_address = |inet6: Message| inet6.bytes(IFLA_INET6_ADDR_GEN_MODE, &[IN6_ADDR_GEN_MODE_NONE]);
        let request = Message::new(RTM_NEWLINK, 0, &fixed(index, 0));
        // This fails where there is no IPv6, and is not needed there.
        _ = self.execute(
            request.nested(libc::IFLA_AF_SPEC, |spec| spec.nested(libc::AF_INET6 as u16, no_address)),
        );
        let request = Message::new(RTM_NEWLINK, 0, &fixed(index, libc::IFF_NOARP));
        self.execute(request.number(libc::IFLA_MTU, mtu).number(libc::IFLA_TXQLEN, queue))
    }

    /// Creates a veth pair whose other end, of the same name, is in another namespace.
    pub fn add_veth_pair(&self, name: &str, other: BorrowedFd<'_>) -> io::Result<()> {
        let peer = |peer: Message| {
            peer.raw(&fixed(0, 0))
                .text(libc::IFLA_IFNAME, name)
                .number(libc::IFLA_NET_NS_FD, other.as_raw_fd() as u32)
        };
        let request = Message::new(RTM_NEWLINK, CREATE, &fixed(0, 0)).text(libc::IFLA_IFNAME, name);
        self.execute(request.nested(libc::IFLA_LINKINFO, |info| {
            info.text(libc::IFLA_INFO_KIND, "veth")
                .nested(libc::IFLA_INFO_DATA, |data| data.nested(VETH_INFO_PEER, peer))
        }))
    }

    /// Gives an interface an address in a /24.
    pub fn add_address(&self, index: u32, address: Ipv4Addr) -> io::Result<()> {
        let fixed = [[libc::AF_INET as u8, 24, 0, 0], index.to_ne_bytes()].concat();
        self.execute(
            Message::new(libc::RTM_NEWADDR, CREATE, &fixed).bytes(libc::IFA_LOCAL, &address.octets()),
        )
    }
}
