//! A longer way back from the server, for kernels that have no netem.

use std::io;
use std::net::SocketAddrV4;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::net::sockopt::{Timeout, set_socket_recv_buffer_size, set_socket_timeout};
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketType, eth, ipproto, recv, sendto, socket};

use crate::shaper::testbed::{CLIENT, Hosts, SERVER, sh};

/// Where an IPv4 header has its source address.
const SOURCE: std::ops::Range<usize> = 12..16;

/// How often the reading thread looks whether it should stop.
const POLL: Duration = Duration::from_millis(50);

/// Runs `work` while the router holds each packet from the server for this time.
pub fn with_delay<R>(hosts: Hosts<'_>, delay: Duration, work: impl FnOnce() -> Result<R>) -> Result<R> {
    if delay.is_zero() {
        return work();
    }
    // The packets are copied as they are, so their checksums must be finished.
    sh(hosts.server, "ethtool -K out tx off")?;
    let (input, output) = hosts.router.run(|| {
        std::fs::write("/proc/sys/net/ipv4/conf/out/forwarding", "0")?;
        let input = socket(AddressFamily::PACKET, SocketType::DGRAM, Some(eth::IP))?;
        set_socket_timeout(&input, Timeout::Recv, Some(POLL))?;
        set_socket_recv_buffer_size(&input, 1 << 24)?;
        Ok((input, socket(AddressFamily::INET, SocketType::RAW, Some(ipproto::RAW))?))
    })?;
    let stop = AtomicBool::new(false);
    let (sender, receiver) = channel();
    thread::scope(|scope| {
        scope.spawn(|| read(&input, delay, sender, &stop));
        let writer = scope.spawn(|| write(&output, receiver));
        let result = work();
        stop.store(true, Ordering::Relaxed);
        writer.join().expect("the writer does not panic")?;
        result
    })
}

/// Passes on each packet from the server, with the time at which it is due.
fn read(input: &OwnedFd, delay: Duration, due: Sender<(Instant, Vec<u8>)>, stop: &AtomicBool) {
    let mut buffer = [0; 128];
    while !stop.load(Ordering::Relaxed) {
        if let Ok((length, _)) = recv(input, &mut buffer, RecvFlags::empty())
            && buffer[SOURCE] == SERVER.octets()
            && due.send((Instant::now() + delay, buffer[..length].to_vec())).is_err()
        {
            return;
        }
    }
}

fn write(output: &OwnedFd, due: Receiver<(Instant, Vec<u8>)>) -> io::Result<()> {
    for (time, packet) in due {
        thread::sleep(time.saturating_duration_since(Instant::now()));
        sendto(output, &packet, SendFlags::empty(), &SocketAddrV4::new(CLIENT, 0))?;
    }
    Ok(())
}
