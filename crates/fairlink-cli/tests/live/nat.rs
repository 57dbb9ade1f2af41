//! `nat = true` on the outer interface of a router that masquerades.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use fairlink_shaper::Direction;
use fairlink_shaper::netns::Namespace;

use crate::net::{Net, Program, SERVER, assert_near, sh};
use crate::testbed::nat::{self, Protocol};
use crate::testbed::nft;

const DATAGRAMS: u64 = 20;
const PRIVATE_PORT: u16 = 4000;
const FORWARDED_PORT: u16 = 8000;

/// The client's, the router's outer and the server's address, in one family.
struct Addresses {
    private: &'static str,
    public: &'static str,
    server: &'static str,
}

const FAMILIES: [Addresses; 2] = [
    Addresses { private: "10.0.1.2", public: "10.0.2.1", server: SERVER },
    Addresses { private: "fd00:1::2", public: "fd00:2::1", server: "fd00:2::2" },
];

/// Masquerades to other ports than the client's own, and forwards a port to the client.
const TRANSLATING: &str = "table inet translating {
    chain post {
        type nat hook postrouting priority srcnat
        oifname out meta l4proto udp masquerade to :20000-29999
    }
    chain pre {
        type nat hook prerouting priority dstnat
        iifname out udp dport 8000 dnat ip to 10.0.1.2:4000
        iifname out udp dport 8000 dnat ip6 to [fd00:1::2]:4000
    }
}";

fn hosts_share_equally(direction: Direction, arguments: &str) {
    let Some(net) = Net::with_bpf(&["nft", "ping"]) else { return };
    nat::prepare(net.hosts()).unwrap();
    for protocol in Protocol::ALL {
        // It is killed, since it would take seconds to drain.
        let _shaper = net.shape(&nat::policy(direction), arguments);
        let rates = nat::rates(net.hosts(), direction, protocol).unwrap();
        assert!((rates.many_flows / rates.one_flow - 1.0).abs() <= 0.05, "{protocol:?}: {rates:?}");
        assert_near(rates.many_flows + rates.one_flow, 10e6, 0.2);
    }
}

#[test]
fn a_host_with_eight_flows_uploads_as_fast_as_one_with_one() {
    hosts_share_equally(Direction::Egress, "p.toml --dev out");
}

#[test]
fn a_host_with_eight_flows_downloads_as_fast_as_one_with_one() {
    hosts_share_equally(Direction::Ingress, "--ingress p.toml --dev out");
}

/// Shapes both directions, with a class `pc` for the client's addresses and, if given, its port.
fn shape_by_private_end(net: &Net, port: Option<u16>) -> Program {
    nft::load(&net.router, TRANSLATING).unwrap();
    // The kernel queues only a few packets while it resolves a neighbour, so have that done first.
    for family in &FAMILIES {
        sh(&net.client, &format!("ping -c 1 -W 5 {}", family.server));
    }
    let policy = |end: &str| {
        let port = port.map(|port| format!(", {end}_port = {port}")).unwrap_or_default();
        format!(
            "link = {{ rate = '100Mbit', nat = true }}
             class = [{{ name = 'pc', match = [{{ {end} = ['10.0.1.2', 'fd00:1::2']{port} }}] }}]"
        )
    };
    net.write("in.toml", &policy("dst"));
    net.shape(&policy("src"), "p.toml --ingress in.toml --dev out")
}

fn bind(namespace: &Namespace, address: &str, port: u16) -> UdpSocket {
    let socket = namespace.run(|| UdpSocket::bind((address, port))).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
    socket
}

/// A flow of UDP through the NAT, as its two connected sockets.
struct Conversation {
    inside: UdpSocket,
    outside: UdpSocket,
}

impl Conversation {
    fn from_inside(net: &Net, family: &Addresses, private_port: u16) -> Self {
        let inside = bind(&net.client, family.private, private_port);
        let outside = bind(&net.server, family.server, 0);
        let caller = introduce(&inside, outside.local_addr().unwrap(), &outside);
        assert_eq!(caller.ip().to_string(), family.public);
        assert_ne!(caller.port(), private_port);
        Self { inside, outside }
    }

    fn by_port_forward(net: &Net, family: &Addresses) -> Self {
        let inside = bind(&net.client, family.private, PRIVATE_PORT);
        let outside = bind(&net.server, family.server, 0);
        introduce(&outside, SocketAddr::new(family.public.parse().unwrap(), FORWARDED_PORT), &inside);
        Self { inside, outside }
    }

    /// Sends datagrams of this size each way. Returns the packets that `pc` gained on egress, and on ingress.
    fn packets_of_pc(&self, net: &Net, size: usize) -> [u64; 2] {
        let before = [0, 1].map(|direction| net.sent_packets(direction, "pc"));
        let mut datagram = vec![7; size];
        for _ in 0..DATAGRAMS {
            for (from, to) in [(&self.inside, &self.outside), (&self.outside, &self.inside)] {
                from.send(&datagram).unwrap();
                assert_eq!(to.recv(&mut datagram).unwrap(), size);
            }
        }
        [0, 1].map(|direction| net.sent_packets(direction, "pc") - before[direction])
    }
}

/// Connects two sockets by a first datagram to `address`. Returns the caller's address as the callee sees it.
fn introduce(caller: &UdpSocket, address: SocketAddr, callee: &UdpSocket) -> SocketAddr {
    caller.connect(address).unwrap();
    caller.send(&[0]).unwrap();
    let (_, seen) = callee.recv_from(&mut [0]).unwrap();
    callee.connect(seen).unwrap();
    seen
}

#[test]
fn rules_match_private_addresses_and_ports_each_way_in_ipv4_and_ipv6() {
    let Some(net) = Net::with_bpf(&["nft", "ping"]) else { return };
    let _shaper = shape_by_private_end(&net, Some(PRIVATE_PORT));
    for family in &FAMILIES {
        let before = net.sent_packets(0, "pc");
        let matching = Conversation::from_inside(&net, family, PRIVATE_PORT);
        assert_eq!(net.sent_packets(0, "pc") - before, 1, "the first packet of {}", family.private);
        assert_eq!(matching.packets_of_pc(&net, 100), [DATAGRAMS; 2], "{}", family.private);
        let other = Conversation::from_inside(&net, family, PRIVATE_PORT + 1);
        assert_eq!(other.packets_of_pc(&net, 100), [0; 2], "{}", family.private);
    }
}

#[test]
fn rules_match_the_private_end_of_a_port_forward() {
    let Some(net) = Net::with_bpf(&["nft", "ping"]) else { return };
    let _shaper = shape_by_private_end(&net, Some(PRIVATE_PORT));
    for family in &FAMILIES {
        let conversation = Conversation::by_port_forward(&net, family);
        assert_eq!(conversation.packets_of_pc(&net, 100), [DATAGRAMS; 2], "{}", family.private);
    }
}

/// Only the first of a datagram's three fragments has the ports by which the NAT knows its connection.
#[test]
fn every_fragment_of_a_datagram_matches_its_private_address() {
    let Some(net) = Net::with_bpf(&["nft", "ping"]) else { return };
    let _shaper = shape_by_private_end(&net, None);
    for family in &FAMILIES {
        let conversation = Conversation::from_inside(&net, family, PRIVATE_PORT);
        assert_eq!(conversation.packets_of_pc(&net, 4000), [3 * DATAGRAMS; 2], "{}", family.private);
    }
}
