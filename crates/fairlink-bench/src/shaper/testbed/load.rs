//! Sources of traffic.

use std::io::{IoSlice, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddrV4, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use etherparse::PacketBuilder;
use fairlink_shaper::netns::Namespace;
use rustix::net::addr::SocketAddrArg;
use rustix::net::{
    AddressFamily, MMsgHdr, SendAncillaryBuffer, SendFlags, SocketFlags, SocketType, ipproto, sendmmsg,
    socket_with, sockopt,
};

/// A thread that repeats a step until this is dropped.
pub struct Repeating {
    is_stopped: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Repeating {
    pub fn start(mut step: impl FnMut() + Send + 'static) -> Self {
        let is_stopped = Arc::new(AtomicBool::new(false));
        let thread = std::thread::spawn({
            let is_stopped = is_stopped.clone();
            move || {
                while !is_stopped.load(Ordering::Relaxed) {
                    step();
                }
            }
        });
        Self { is_stopped, thread: Some(thread) }
    }
}

impl Drop for Repeating {
    fn drop(&mut self) {
        self.is_stopped.store(true, Ordering::Relaxed);
        if let Some(thread) = self.thread.take() {
            _ = thread.join();
        }
    }
}

/// The two ends of a flow.
#[derive(Clone, Copy)]
pub struct Endpoints {
    pub source: SocketAddrV4,
    pub destination: SocketAddrV4,
}

/// Sends UDP in frames of 64 bytes, to each of its flows in turn.
///
/// Its socket is raw, so that one call can send from many addresses. It is not connected, since a connected
/// socket gives all its packets one flow hash, and veth would carry that to the router.
pub struct SmallPackets {
    socket: OwnedFd,
    next_hop: SocketAddrV4,
    packets: Vec<Vec<u8>>,
    sent: usize,
}

impl SmallPackets {
    /// The most packets for one system call.
    pub const BATCH: usize = 32;
    const PAYLOAD: [u8; 22] = [0; 22];

    /// All the flows must take the same route from the namespace.
    pub fn new(namespace: &Namespace, flows: &[Endpoints]) -> Result<Self> {
        let socket = namespace.run(|| {
            Ok(socket_with(AddressFamily::INET, SocketType::RAW, SocketFlags::CLOEXEC, Some(ipproto::RAW))?)
        })?;
        let mut packets = Vec::new();
        for Endpoints { source, destination } in flows {
            let mut packet = Vec::new();
            PacketBuilder::ipv4(source.ip().octets(), destination.ip().octets(), 64)
                .udp(source.port(), destination.port())
                .write(&mut packet, &Self::PAYLOAD)?;
            packets.push(packet);
        }
        Ok(Self { socket, next_hop: flows[0].destination, packets, sent: 0 })
    }

    /// Sends so many packets in one call, and returns how many the kernel took.
    pub fn send(&mut self, count: usize) -> Result<usize> {
        let address = self.next_hop.as_any();
        let packet = |offset| &self.packets[(self.sent + offset) % self.packets.len()];
        let slices: Vec<_> = (0..count).map(|offset| [IoSlice::new(packet(offset))]).collect();
        let mut controls: Vec<_> = (0..count).map(|_| SendAncillaryBuffer::default()).collect();
        let mut messages = Vec::with_capacity(count);
        for (slice, control) in slices.iter().zip(&mut controls) {
            messages.push(MMsgHdr::new_with_addr(&address, slice, control));
        }
        let taken = sendmmsg(&self.socket, &mut messages, SendFlags::empty())?;
        self.sent += taken;
        Ok(taken)
    }

    /// Sends `count` packets at an even rate. If it is held up, it catches up a batch at a time.
    pub fn send_paced(&mut self, count: usize, per_second: f64) -> Result<()> {
        let began = Instant::now();
        let mut sent = 0;
        while sent < count {
            let due = count.min((began.elapsed().as_secs_f64() * per_second) as usize);
            sent += self.send(Self::BATCH.min(due - sent))?;
            std::thread::sleep(Duration::from_micros(50));
        }
        Ok(())
    }
}

/// A CUBIC connection, as its two ends.
pub struct Connection {
    pub caller: TcpStream,
    pub callee: TcpStream,
}

impl Connection {
    /// Connects from an address of one namespace to an address of another. Port 0 stands for any.
    pub fn open(from: &Namespace, source: Ipv4Addr, to: &Namespace, address: SocketAddrV4) -> Result<Self> {
        let listener = to.run(|| TcpListener::bind(address))?;
        let caller = from
            .run(|| Ok(socket_with(AddressFamily::INET, SocketType::STREAM, SocketFlags::CLOEXEC, None)?))?;
        // The timeout holds for `connect` too.
        sockopt::set_socket_timeout(&caller, sockopt::Timeout::Send, Some(Duration::from_secs(8)))?;
        rustix::net::bind(&caller, &SocketAddrV4::new(source, 0))?;
        rustix::net::connect(&caller, &listener.local_addr()?)?;
        let (callee, _) = listener.accept()?;
        sockopt::set_tcp_congestion(&caller, "cubic")?;
        sockopt::set_tcp_congestion(&callee, "cubic")?;
        Ok(Self { caller: caller.into(), callee })
    }
}

/// An endless transfer over TCP. Its connection is reset when this is dropped.
pub struct Transfer {
    ends: [Arc<TcpStream>; 2],
    threads: Vec<JoinHandle<()>>,
}

impl Transfer {
    const BLOCK: usize = 128 << 10;

    pub fn start(sender: TcpStream, receiver: TcpStream) -> Self {
        let ends = [Arc::new(sender), Arc::new(receiver)];
        let [sender, receiver] = ends.clone();
        let sending = std::thread::spawn(move || {
            let block = vec![0; Self::BLOCK];
            while sender.as_ref().write_all(&block).is_ok() {}
        });
        let receiving = std::thread::spawn(move || {
            let mut block = vec![0; Self::BLOCK];
            while receiver.as_ref().read_exact(&mut block).is_ok() {}
        });
        Self { ends, threads: vec![sending, receiving] }
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        for end in &self.ends {
            // Otherwise the kernel would go on sending what is in its buffer, into the next measurement.
            _ = sockopt::set_socket_linger(end, Some(Duration::ZERO));
            _ = end.shutdown(Shutdown::Both);
        }
        for thread in self.threads.drain(..) {
            _ = thread.join();
        }
    }
}
