//! A call inside its floor, beside a flood of small packets that a shaper cannot keep up with.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use anyhow::{Result, ensure};
use rustix::thread::{CpuSet, gettid, sched_getaffinity, sched_setaffinity};

use super::call::Call;
use super::load::{Endpoints, Repeating, SmallPackets};
use super::{CLIENT, Hosts, SERVER, nft, sh, shell};

/// A floor for calls. The link is so fast that the CPU is the limit.
pub const POLICY: &str = "link.rate = '1Gbit'
    class = [{ name = 'calls', min = '2Mbit', match = [{ dst_port = '5060-5061' }] }, { name = 'default' }]";

const CALL_PORTS: [u16; 2] = [5060, 5061];
const FLOOD_PORT: u16 = 9;
const SENDERS: u16 = 3;
const FIRST_OF_MANY: Ipv4Addr = Ipv4Addr::new(10, 1, 0, 1);

/// The firewall rules that the server tries on each packet of the flood. With veth that work is done by whoever
/// sends the packet, as a slow driver's would be. So one core makes packets faster than another can forward them.
const SLOWING_RULES: usize = 100;

/// The real-time priorities of the flood's threads and the call's.
const FLOOD_PRIORITY: u32 = 1;
const CALL_PRIORITY: u32 = 2;

/// The datagrams of the call during which the flood begins, and of the call that begins during the flood.
const EARLY_DATAGRAMS: usize = 150;
const LATE_DATAGRAMS: usize = 800;

/// Where a flood comes from.
#[derive(Clone, Copy, Debug)]
pub enum Origin {
    CallersHost,
    AnotherHost,
    ThousandHosts,
}

impl Origin {
    fn addresses(self) -> Vec<Ipv4Addr> {
        let hosts = |count| (0..count).map(|at| Ipv4Addr::from_bits(FIRST_OF_MANY.to_bits() + at)).collect();
        match self {
            Self::CallersHost => vec![CLIENT],
            Self::AnotherHost => hosts(1),
            Self::ThousandHosts => hosts(1000),
        }
    }
}

/// Readies a network for floods. Call it once, before anything shapes.
pub fn prepare(hosts: Hosts<'_>) -> Result<()> {
    sh(hosts.router, &format!("ip route add 10.1.0.0/16 via {CLIENT}"))?;
    let slowing_rules = "udp sport 1 accept\n".repeat(SLOWING_RULES);
    let rules = format!(
        "table ip sink {{
            chain slow {{\n{slowing_rules} drop; }}
            chain pre {{ type filter hook prerouting priority raw; udp dport {FLOOD_PORT} goto slow; }}
        }}"
    );
    nft::load(hosts.server, &rules)?;
    // The kernel queues only a few packets while it resolves a neighbour, so have that done first.
    sh(hosts.client, &format!("ping -c 1 -W 5 {SERVER}"))?;
    Ok(())
}

/// Floods the server with 64-byte frames from several threads on the first CPU, unpaced, until the result is dropped.
pub fn start(hosts: Hosts<'_>, origin: Origin) -> Result<Vec<Repeating>> {
    let mut sources = Vec::new();
    for sender in 0..SENDERS {
        let from = |address| Endpoints {
            source: SocketAddrV4::new(address, 1000 + sender),
            destination: SocketAddrV4::new(SERVER, FLOOD_PORT),
        };
        let flows: Vec<_> = origin.addresses().into_iter().map(from).collect();
        sources.push(SmallPackets::new(hosts.client, &flows)?);
    }
    let keep_sending = |mut packets: SmallPackets| {
        Repeating::start(move || {
            _ = packets.send(SmallPackets::BATCH);
            std::thread::yield_now();
        })
    };
    on_clients_cpu(FLOOD_PRIORITY, || Ok(sources.into_iter().map(keep_sending).collect()))
}

/// Runs `work` on a thread that keeps to the first CPU, in real time where that is allowed and there is another
/// CPU. The threads that it starts inherit both.
///
/// That CPU stands for the client's machine. A flood from an ordinary thread would slow down whenever the shaper
/// or any other program took its CPU, and a real one does not.
fn on_clients_cpu<R: Send>(priority: u32, work: impl FnOnce() -> Result<R> + Send) -> Result<R> {
    let set_up_and_work = || {
        let allowed = sched_getaffinity(None)?;
        if allowed.count() > 1 {
            shell(&format!("chrt --fifo --pid {priority} {}", gettid().as_raw_pid())).output()?;
            let mut first = CpuSet::new();
            first.set((0..CpuSet::MAX_CPU).find(|&cpu| allowed.is_set(cpu)).unwrap_or_default());
            sched_setaffinity(None, &first)?;
        }
        work()
    };
    std::thread::scope(|scope| {
        scope.spawn(set_up_and_work).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// What became of the calls beside a flood.
#[derive(Debug)]
pub struct CallQuality {
    pub sent: usize,
    /// The numbers of the lost datagrams, counting from 0 through both calls.
    pub lost: Vec<usize>,
    /// The one-way delays, once the flood is under way.
    pub p50: Duration,
    pub p99: Duration,
}

/// Makes a call during which a flood begins, and then a new call during that flood.
pub fn call_beside(hosts: Hosts<'_>, origin: Origin) -> Result<CallQuality> {
    let mut early = Call::open(hosts, CALL_PORTS[0])?;
    let mut late = Call::open(hosts, CALL_PORTS[1])?;
    // The kernel begins to stamp arrivals a moment after it is first asked to.
    std::thread::sleep(Duration::from_millis(50));
    early.talk(1)?;
    let flood = start(hosts, origin)?;
    on_clients_cpu(CALL_PRIORITY, || {
        early.talk(EARLY_DATAGRAMS - 1)?;
        late.talk(LATE_DATAGRAMS)
    })?;
    drop(flood);

    let all = [early.hang_up()?, late.hang_up()?].concat();
    let mut delays: Vec<_> = all[EARLY_DATAGRAMS..].iter().flatten().copied().collect();
    delays.sort();
    ensure!(!delays.is_empty(), "nothing of the call arrived");
    Ok(CallQuality {
        sent: all.len(),
        lost: (0..all.len()).filter(|&number| all[number].is_none()).collect(),
        p50: delays[delays.len() / 2],
        p99: delays[delays.len() * 99 / 100],
    })
}
