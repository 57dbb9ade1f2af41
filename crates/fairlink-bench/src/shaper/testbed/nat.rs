//! Two hosts behind a masquerading router: one with eight flows, and one with a single flow.

use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::Result;
use fairlink_shaper::Direction;
use rustix::net::{AddressFamily, SocketFlags, SocketType, ipproto, socket_with};

use super::load::{Connection, Repeating, Transfer};
use super::nft::{self, Counters};
use super::{CLIENT, Hosts, SERVER, sh};

pub const MANY_FLOWS: Ipv4Addr = CLIENT;
pub const ONE_FLOW: Ipv4Addr = Ipv4Addr::new(10, 0, 1, 3);

/// Each flow of UDP or ICMP sends so many datagrams in each interval, which is about 13 Mbit/s. That is still
/// over half of the link if the sender is slow to wake.
const DATAGRAMS: usize = 5;
const INTERVAL: Duration = Duration::from_millis(4);
const DATAGRAM_SIZE: usize = 1400;

#[derive(Clone, Copy, Debug)]
pub enum Protocol {
    Tcp,
    Udp,
    Icmp,
}

impl Protocol {
    pub const ALL: [Self; 3] = [Self::Tcp, Self::Udp, Self::Icmp];
}

/// A link of 10 Mbit/s with a class for each private host, for one direction of the outer interface.
pub fn policy(direction: Direction) -> String {
    let private_end = match direction {
        Direction::Egress => "src",
        Direction::Ingress => "dst",
    };
    format!(
        "link = {{ rate = '10Mbit', nat = true }}\nclass = [{{ name = 'default', per = '{private_end}' }}]"
    )
}

/// Adds the second host, the NAT and the counters. Call it once, before anything shapes.
pub fn prepare(hosts: Hosts<'_>) -> Result<()> {
    sh(hosts.client, &format!("ip address add {ONE_FLOW}/24 dev in"))?;
    sh(hosts.client, "echo 0 0 > /proc/sys/net/ipv4/ping_group_range")?;
    nft::load(hosts.router, nft::MASQUERADE)?;
    // The server sees one address, so the second host's packets carry a DSCP by which it counts them.
    let tagging = format!(
        "table ip tagging {{
            chain tag {{ type filter hook output priority 0; ip saddr {ONE_FLOW} ip dscp set cs1; }}
        }}"
    );
    nft::load(hosts.client, &tagging)?;
    nft::load(hosts.server, &counting("ip dscp != cs1", "ip dscp cs1"))?;
    nft::load(hosts.client, &counting(&format!("ip daddr {MANY_FLOWS}"), &format!("ip daddr {ONE_FLOW}")))?;
    for host in [MANY_FLOWS, ONE_FLOW] {
        sh(hosts.client, &format!("ping -c 1 -W 5 -I {host} {SERVER}"))?;
    }
    Ok(())
}

/// Rules that count the arrivals of each host, given what tells them apart.
fn counting(many_flows: &str, one_flow: &str) -> String {
    format!(
        "table ip counting {{
            counter many_flows {{}}
            counter one_flow {{}}
            chain count {{
                type filter hook prerouting priority 0
                {many_flows} counter name many_flows
                {one_flow} counter name one_flow
            }}
        }}"
    )
}

/// The bits a second of IP packets that each host gets.
#[derive(Debug)]
pub struct HostRates {
    pub many_flows: f64,
    pub one_flow: f64,
}

/// Loads one direction of the outer interface with flows that the hosts open. The other must not be shaped,
/// since ICMP is as heavy both ways.
pub fn rates(hosts: Hosts<'_>, direction: Direction, protocol: Protocol) -> Result<HostRates> {
    let mut sources = vec![MANY_FLOWS; 8];
    sources.push(ONE_FLOW);
    match protocol {
        Protocol::Tcp => {
            let _transfers = start_transfers(hosts, direction, &sources)?;
            measure(hosts, direction)
        }
        Protocol::Udp => {
            let flows = sources.iter().map(|&source| udp_flow(hosts, direction, source));
            let _sending = keep_sending(flows.collect::<Result<_>>()?);
            measure(hosts, direction)
        }
        Protocol::Icmp => {
            let flows = sources.iter().map(|&source| icmp_flow(hosts, source));
            let _sending = keep_sending(flows.collect::<Result<_>>()?);
            measure(hosts, direction)
        }
    }
}

fn measure(hosts: Hosts<'_>, direction: Direction) -> Result<HostRates> {
    let receiver = match direction {
        Direction::Egress => hosts.server,
        Direction::Ingress => hosts.client,
    };
    std::thread::sleep(Duration::from_millis(300));
    let before = Counters::read(receiver)?;
    let began = Instant::now();
    std::thread::sleep(Duration::from_secs(1));
    let after = Counters::read(receiver)?;
    let seconds = began.elapsed().as_secs_f64();
    let rate = |name| anyhow::Ok(8.0 * (after.bytes(name)? - before.bytes(name)?) as f64 / seconds);
    Ok(HostRates { many_flows: rate("many_flows")?, one_flow: rate("one_flow")? })
}

fn start_transfers(hosts: Hosts<'_>, direction: Direction, sources: &[Ipv4Addr]) -> Result<Vec<Transfer>> {
    // All connect first, so that no handshake waits behind another flow's data.
    let open = |&source| Connection::open(hosts.client, source, hosts.server, SocketAddrV4::new(SERVER, 0));
    let connections = sources.iter().map(open).collect::<Result<Vec<_>>>()?;
    let start = |Connection { caller, callee }| match direction {
        Direction::Egress => Transfer::start(caller, callee),
        Direction::Ingress => Transfer::start(callee, caller),
    };
    Ok(connections.into_iter().map(start).collect())
}

/// A connected socket, and the one that it sends to. That is kept open, or it would be answered with errors.
struct DatagramFlow {
    sender: UdpSocket,
    _receiver: Option<UdpSocket>,
}

fn udp_flow(hosts: Hosts<'_>, direction: Direction, source: Ipv4Addr) -> Result<DatagramFlow> {
    let outside = hosts.server.run(|| UdpSocket::bind((SERVER, 0)))?;
    let inside = hosts.client.run(|| UdpSocket::bind((source, 0)))?;
    inside.connect(outside.local_addr()?)?;
    inside.send(&[0])?;
    outside.set_read_timeout(Some(Duration::from_secs(5)))?;
    let (_, translated) = outside.recv_from(&mut [0])?;
    outside.connect(translated)?;
    Ok(match direction {
        Direction::Egress => DatagramFlow { sender: inside, _receiver: Some(outside) },
        Direction::Ingress => DatagramFlow { sender: outside, _receiver: Some(inside) },
    })
}

/// A ping socket, which the kernel gives an identifier of its own.
fn icmp_flow(hosts: Hosts<'_>, source: Ipv4Addr) -> Result<DatagramFlow> {
    let socket = hosts.client.run(|| {
        Ok(socket_with(AddressFamily::INET, SocketType::DGRAM, SocketFlags::CLOEXEC, Some(ipproto::ICMP))?)
    })?;
    rustix::net::bind(&socket, &SocketAddrV4::new(source, 0))?;
    rustix::net::connect(&socket, &SocketAddrV4::new(SERVER, 0))?;
    Ok(DatagramFlow { sender: socket.into(), _receiver: None })
}

fn keep_sending(flows: Vec<DatagramFlow>) -> Repeating {
    // A ping socket takes only echo requests, and to UDP the contents mean nothing.
    const ECHO_REQUEST: u8 = 8;
    let mut datagram = [0; DATAGRAM_SIZE];
    datagram[0] = ECHO_REQUEST;
    Repeating::start(move || {
        for flow in &flows {
            for _ in 0..DATAGRAMS {
                _ = flow.sender.send(&datagram);
            }
        }
        std::thread::sleep(INTERVAL);
    })
}
