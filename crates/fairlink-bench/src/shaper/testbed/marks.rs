//! Whether packets keep their firewall marks and priorities.
//!
//! Neither outlasts a veth pair, so the router's `out` is made the port of a bridge, `br0`, which is what is
//! shaped. The firewall labels each packet by its destination port on one side of that, and checks it on the other.

use std::net::SocketAddrV4;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, ensure};
use fairlink_shaper::Direction;

use super::load::{Connection, Endpoints, SmallPackets, Transfer};
use super::nft::{self, Counters};
use super::{CLIENT, Hosts, SERVER, sh};

/// A link that cuts GSO packets into chunks of several segments, and that is slow enough for them to wait.
pub const POLICY: &str = "link = { rate = '500Mbit', buffer = 'unlimited' }\nclass = [{ name = 'default' }]";

/// Each has a mark and a priority of its own.
const PORTS: Range<u16> = 6000..7000;
const TCP_FLOWS: usize = 4;
const DATAGRAMS: usize = 5000;

/// The packets that came out of the shaper, and how many of them had what they went in with.
#[derive(Debug)]
pub struct Kept {
    pub packets: u64,
    pub marks: u64,
    pub priorities: u64,
}

/// A set's or a map's elements: each port, `separator`, and the port's label.
fn elements(separator: &str, label: fn(u32) -> String) -> String {
    // An odd factor gives different ports different labels, which use all 32 bits.
    let element = |port| format!("{port} {separator} {}", label(u32::from(port).wrapping_mul(0x9e37_79b1)));
    PORTS.map(element).collect::<Vec<_>>().join(", ")
}

/// Makes the bridge. Call it once, before anything shapes.
pub fn prepare(hosts: Hosts<'_>) -> Result<()> {
    sh(
        hosts.router,
        "ip link add br0 up type bridge; ip address flush dev out; ip link set out master br0
         ip address add 10.0.2.1/24 dev br0; echo 0 > /proc/sys/net/ipv4/ip_forward_update_priority",
    )?;
    sh(hosts.server, "ip neighbour flush dev out")?;
    sh(hosts.client, &format!("ping -c 1 -W 5 {SERVER}"))?;
    Ok(())
}

/// The router's whole firewall, for packets that cross `br0` in this direction.
fn firewall(direction: Direction) -> String {
    let (before, after) = match direction {
        Direction::Egress => (["ip", "forward"], ["bridge", "postrouting"]),
        Direction::Ingress => (["bridge", "prerouting"], ["ip", "forward"]),
    };
    let [labelling_family, labelling_hook] = before;
    let [checking_family, checking_hook] = after;
    let mark = |bits: u32| bits.to_string();
    let priority = |bits: u32| format!("\"{:x}:{:x}\"", bits & 0xffff, bits >> 16);
    let ours = format!("meta l4proto {{ tcp, udp }} th dport {}-{}", PORTS.start, PORTS.end - 1);
    format!(
        "flush ruleset
        table {labelling_family} labelling {{
            counter gso {{}}
            chain label {{
                type filter hook {labelling_hook} priority 0
                {ours} meta length > 1500 counter name gso
                {ours} meta mark set th dport map {{ {} }}
                {ours} meta priority set th dport map {{ {} }}
            }}
        }}
        table {checking_family} checking {{
            counter seen {{}}
            counter marks {{}}
            counter priorities {{}}
            chain check {{
                type filter hook {checking_hook} priority 0
                {ours} counter name seen
                {ours} th dport . meta mark {{ {} }} counter name marks
                {ours} th dport . meta priority {{ {} }} counter name priorities
            }}
        }}",
        elements(":", mark),
        elements(":", priority),
        elements(".", mark),
        elements(".", priority),
    )
}

/// Sends datagrams to each port in turn, among TCP flows with GSO, across `br0` in one direction.
pub fn kept(hosts: Hosts<'_>, direction: Direction) -> Result<Kept> {
    let (from, source, to, destination) = match direction {
        Direction::Egress => (hosts.client, CLIENT, hosts.server, SERVER),
        Direction::Ingress => (hosts.server, SERVER, hosts.client, CLIENT),
    };
    nft::load(hosts.router, &firewall(direction))?;
    let to_port = |port| Endpoints {
        source: SocketAddrV4::new(source, 1000),
        destination: SocketAddrV4::new(destination, port),
    };
    let flows: Vec<_> = PORTS.map(to_port).collect();
    let mut transfers = Vec::new();
    for flow in &flows[..TCP_FLOWS] {
        let connection = Connection::open(from, source, to, flow.destination)?;
        transfers.push(Transfer::start(connection.caller, connection.callee));
    }
    SmallPackets::new(from, &flows)?.send_paced(DATAGRAMS, 25_000.0)?;
    drop(transfers);

    // The counters are read one after another, so they agree only when no packet is still on its way.
    let mut packets = 0;
    loop {
        std::thread::sleep(Duration::from_millis(50));
        let counters = Counters::read(hosts.router)?;
        let seen = counters.packets("seen")?;
        if seen == packets {
            ensure!(counters.packets("gso")? > 0, "TCP sent no GSO packet");
            ensure!(packets >= DATAGRAMS as u64, "only {packets} packets crossed");
            return Ok(Kept {
                packets,
                marks: counters.packets("marks")?,
                priorities: counters.packets("priorities")?,
            });
        }
        packets = seen;
    }
}
