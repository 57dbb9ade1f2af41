//! TCP through a router whose CPUs other services want.

use std::net::SocketAddrV4;
use std::process::Child;
use std::time::Duration;

use anyhow::Result;

use super::load::{Connection, Transfer};
use super::{CLIENT, Hosts, Received, SERVER, shell};

/// A link of 80 Mbit/s, as a policy and as a script for HTB. Both queue 1,000 full frames.
pub const POLICY: &str = "link.rate = '80Mbit'\nclass = [{ name = 'default' }]";
pub const HTB: &str = "tc qdisc add dev out root handle 1: htb default 1
    tc class add dev out parent 1: classid 1:1 htb rate 80mbit quantum 1514
    tc qdisc add dev out parent 1:1 bfifo limit 1514000";

/// A process that spins until this is dropped, or until its parent has gone.
pub struct Spinner(pub Child);

impl Spinner {
    /// `launcher` is a command that sets something up and then becomes its arguments, such as `setsid`.
    pub fn start(launcher: &str) -> Result<Self> {
        Ok(Self(shell(&format!("exec {launcher} sh -c 'while kill -0 $PPID; do :; done'")).spawn()?))
    }
}

impl Drop for Spinner {
    fn drop(&mut self) {
        _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// The bits a second of one TCP flow to the server, after a warm-up.
pub fn tcp_rate(hosts: Hosts<'_>, warm_up: Duration, span: Duration) -> Result<f64> {
    let connection = Connection::open(hosts.client, CLIENT, hosts.server, SocketAddrV4::new(SERVER, 0))?;
    let _transfer = Transfer::start(connection.caller, connection.callee);
    std::thread::sleep(warm_up);
    let before = Received::now(hosts)?;
    std::thread::sleep(span);
    Ok(Received::now(hosts)?.tcp_rate_since(&before))
}

/// The bits a second of one TCP flow beside eight spinning processes. Each has a session of its own, and so a
/// scheduling group of its own, as a service has. A nice value counts only within such a group.
pub fn tcp_rate_beside_spinners(hosts: Hosts<'_>) -> Result<f64> {
    let _spinners = (0..8).map(|_| Spinner::start("setsid")).collect::<Result<Vec<_>>>()?;
    tcp_rate(hosts, Duration::from_millis(500), Duration::from_secs(2))
}
