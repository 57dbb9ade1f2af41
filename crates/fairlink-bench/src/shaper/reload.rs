//! What reloads, `status` and scrapes cost the packets of a shaper with 100,000 classes.

use std::collections::HashMap;
use std::io::Write as _;
use std::net::{Ipv4Addr, TcpStream, UdpSocket};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pcap_file::pcap::PcapReader;

use super::network::{CapturePoint, METRICS, Network, Shaper};
use super::reload_cases::{CHANGES, FIRST_ADDRESS, PACKETS_PER_SECOND, SUBSCRIBERS, policy};
use crate::timing::Random;

/// Where a datagram's payload begins in its Ethernet frame.
const PAYLOAD: usize = 42;

pub fn run() -> Result<()> {
    let policy = policy()?;
    super::reload_steps::run(&policy)?;
    println!();
    let network = Network::new(&Shaper::Fairlink(policy.clone()))?;
    network.route_to_server("100.64.0.0/10")?;
    println!(
        "| While | Takes, s | Packets | Lost | Delay: p99.9, ms | Longest, ms | Memory after, MB | Peak so far, MB |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|--:|");
    measure(&network, "Nothing happens", || {
        std::thread::sleep(Duration::from_secs(3));
        Ok(())
    })?;
    for (name, from, to) in CHANGES {
        let changed = policy.replace(from, to);
        measure(&network, &format!("Reloading {name}, and back"), || {
            network.reload(&changed)?;
            network.reload(&policy)
        })?;
    }
    measure(&network, "`status --json`", || network.ask(&["status", "--json"]))?;
    measure(&network, "A scrape", || scrape(&network))
}

fn scrape(network: &Network) -> Result<()> {
    let mut stream = network.router.run(|| TcpStream::connect(METRICS))?;
    stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: shaper\r\n\r\n")?;
    let length = std::io::copy(&mut stream, &mut std::io::sink())?;
    ensure!(length > 100 * u64::from(SUBSCRIBERS), "the scrape gave only {length} bytes");
    Ok(())
}

/// What became of the packets that were sent while something ran.
struct Traffic {
    seconds: f64,
    sent: usize,
    /// Of those that arrived, in milliseconds and shortest first.
    delays: Vec<f64>,
}

/// How many of the packets that are sent while `action` runs are lost.
pub fn loss_during(network: &Network, action: impl FnOnce() -> Result<()>) -> Result<usize> {
    let traffic = traffic_during(network, action)?;
    Ok(traffic.sent - traffic.delays.len())
}

fn traffic_during(network: &Network, action: impl FnOnce() -> Result<()>) -> Result<Traffic> {
    let socket = network.client.run(|| UdpSocket::bind("0.0.0.0:0"))?;
    let is_done = AtomicBool::new(false);
    let before = network.start_capture(CapturePoint::BeforeShaper, "udp")?;
    let after = network.start_capture(CapturePoint::AtServer, "udp")?;
    let began = Instant::now();
    let sent = std::thread::scope(|scope| {
        let sender = scope.spawn(|| send_until(&socket, &is_done));
        let result = action();
        is_done.store(true, Ordering::Relaxed);
        result.and(sender.join().expect("the sender does not panic"))
    })?;
    let seconds = began.elapsed().as_secs_f64();
    Ok(Traffic { seconds, sent, delays: delays(&before.finish()?, &after.finish()?)? })
}

/// Prints a row for the packets that are sent while `action` runs.
fn measure(network: &Network, name: &str, action: impl FnOnce() -> Result<()>) -> Result<()> {
    let Traffic { seconds: took, sent, delays } = traffic_during(network, action)?;
    let longest = delays.last().context("no packet arrived")?;
    println!(
        "| {name} | {took:.1} | {sent} | {} | {:.2} | {longest:.2} | {:.0} | {:.0} |",
        sent - delays.len(),
        delays[delays.len() * 999 / 1000],
        network.shaper_megabytes("VmRSS")?,
        network.shaper_megabytes("VmHWM")?,
    );
    Ok(())
}

/// Sends datagrams to random subscribers, each with its number. Returns how many.
fn send_until(socket: &UdpSocket, is_done: &AtomicBool) -> Result<usize> {
    let mut random = Random::new();
    let began = Instant::now();
    let mut sent = 0;
    while !is_done.load(Ordering::Relaxed) {
        // A sender that was held up catches up gently, so that the shaper sees no burst of our making.
        let due = (began.elapsed().as_secs_f64() * PACKETS_PER_SECOND) as usize;
        for _ in 0..(due - sent).min(12) {
            let address = Ipv4Addr::from_bits(FIRST_ADDRESS + random.below(SUBSCRIBERS as usize) as u32);
            socket.send_to(&(sent as u64).to_be_bytes(), (address, 9))?;
            sent += 1;
        }
        std::thread::sleep(Duration::from_micros(100));
    }
    Ok(sent)
}

/// The milliseconds that each datagram took from one capture to the other, shortest first.
fn delays(before: &Path, after: &Path) -> Result<Vec<f64>> {
    let arrivals = time_stamps(before)?;
    let mut delays = Vec::new();
    for (number, departure) in time_stamps(after)? {
        let arrival = arrivals.get(&number).context("a datagram came from nowhere")?;
        delays.push(departure.saturating_sub(*arrival).as_secs_f64() * 1e3);
    }
    delays.sort_by(f64::total_cmp);
    Ok(delays)
}

/// The kernel's time stamp of each datagram in a capture, by its number.
fn time_stamps(capture: &Path) -> Result<HashMap<u64, Duration>> {
    let mut reader = PcapReader::new(std::fs::File::open(capture)?)?;
    let mut stamps = HashMap::new();
    while let Some(packet) = reader.next_packet().transpose()? {
        let number = packet.data()[PAYLOAD..].first_chunk().context("a datagram is cut off")?;
        stamps.insert(u64::from_be_bytes(*number), packet.timestamp());
    }
    Ok(stamps)
}
