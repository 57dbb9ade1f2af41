//! Loads and measurements on a router between a client and a server, whatever shapes it.
//!
//! The benchmarks and the live tests of `fairlink-cli` both include this module, so that a test asserts what a
//! benchmark prints. It uses nothing else of either crate.

pub mod busy;
mod call;
pub mod flood;
pub mod load;
pub mod marks;
pub mod nat;
pub mod nft;

use std::net::Ipv4Addr;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fairlink_shaper::netns::Namespace;

pub const CLIENT: Ipv4Addr = Ipv4Addr::new(10, 0, 1, 2);
pub const SERVER: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 2);

/// The router's interface `in` leads to the client, and `out` to the server. Each has that name at both ends.
#[derive(Clone, Copy)]
pub struct Hosts<'a> {
    pub client: &'a Namespace,
    pub router: &'a Namespace,
    pub server: &'a Namespace,
}

/// A command that runs a shell script, and stops at its first failure.
pub fn shell(script: &str) -> Command {
    let mut command = Command::new("sh");
    // Only root has these on its path, and they hold `ip`, `tc` and `nft`.
    command.args(["-ec", script]).env("PATH", std::env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin");
    command
}

/// Runs a shell script that must succeed, and returns what it prints.
pub fn sh(namespace: &Namespace, script: &str) -> Result<String> {
    let output = namespace.run(|| shell(script).output()).with_context(|| format!("cannot run {script}"))?;
    ensure!(output.status.success(), "{script} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

/// The CPU time of a thread, given its folder in `/proc`.
pub fn cpu_time(thread: &Path) -> Result<Duration> {
    let counts = std::fs::read_to_string(thread.join("schedstat"))?;
    Ok(Duration::from_nanos(counts.split(' ').next().unwrap_or_default().parse()?))
}

/// What the server's interface had received at one moment.
pub struct Received {
    pub packets: u64,
    bytes: u64,
    at: Instant,
}

impl Received {
    /// A reading that took longer than this was interrupted, so its time is in doubt.
    const LONGEST_READING: Duration = Duration::from_micros(500);
    const ATTEMPTS: usize = 100;

    pub fn now(hosts: Hosts<'_>) -> Result<Self> {
        let mut at = Instant::now();
        let mut table = String::new();
        hosts.server.run(|| {
            for _ in 0..Self::ATTEMPTS {
                at = Instant::now();
                table = std::fs::read_to_string("/proc/thread-self/net/dev")?;
                if at.elapsed() < Self::LONGEST_READING {
                    break;
                }
            }
            Ok(())
        })?;
        let (_, row) = table.split_once("out:").context("the server has no interface `out`")?;
        let mut counts = row.split_whitespace();
        let bytes = counts.next().context("no count of bytes")?.parse()?;
        let packets = counts.next().context("no count of packets")?.parse()?;
        Ok(Self { packets, bytes, at })
    }

    /// The bits a second of bulk TCP over IPv4 since an earlier reading. The interface counts the headers of a
    /// GSO packet once, and this counts them for each segment.
    pub fn tcp_rate_since(&self, earlier: &Self) -> f64 {
        const HEADERS: f64 = 66.0;
        const FULL_FRAME: f64 = 1514.0;
        let data = (self.bytes - earlier.bytes) as f64 - HEADERS * (self.packets - earlier.packets) as f64;
        8.0 * data * FULL_FRAME / (FULL_FRAME - HEADERS) / (self.at - earlier.at).as_secs_f64()
    }
}
