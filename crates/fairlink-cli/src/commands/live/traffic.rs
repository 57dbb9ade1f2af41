//! The demo's senders and receivers: real sockets, between two namespaces.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use fairlink_shaper::netns::Namespace;

pub const SENDER_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
pub const RECEIVER_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);

/// The UDP port of the echo service that stands in for ping.
const PING_PORT: u16 = 7;
const PING_GAP: Duration = Duration::from_millis(20);

/// A run has three phases: TCP gets up to speed, the traffic is measured, and the last pings come back.
const WARM_UP: Duration = Duration::from_millis(1500);
const MEASURED: Duration = Duration::from_millis(2500);
const LONGEST_PING: Duration = Duration::from_millis(500);

/// How long a socket call may block, so that its thread notices the end of the run.
const SOCKET_TIMEOUT: Duration = Duration::from_millis(50);

/// The bytes of a full Ethernet frame.
const FRAME: f64 = 1514.0;
/// The payload of a full frame of TCP with time stamps.
const TCP_PAYLOAD: usize = 1448;
/// The payload of a full frame of UDP.
const UDP_PAYLOAD: usize = 1472;
/// The most bytes that one call writes to or reads from a TCP socket.
const TCP_CHUNK: usize = 1 << 14;

/// The namespaces at the two ends of the link.
pub struct Ends {
    pub sender: Namespace,
    pub receiver: Namespace,
}

/// Traffic to one port of the receiver.
pub struct Sender {
    pub port: u16,
    pub workload: Workload,
}

#[derive(Clone, Copy)]
pub enum Workload {
    /// Bulk transfers that last the whole run.
    Tcp { flows: usize },
    /// Full frames at a constant rate, however many are lost.
    Udp { rate_bps: f64 },
}

/// What was measured.
pub struct Outcome {
    /// For each sender, the rate that arrived in bit/s, headers included.
    pub rates: Vec<f64>,
    /// The round-trip times of the pings that came back, in seconds, from the shortest to the longest.
    pub pings: Vec<f64>,
    pub pings_sent: usize,
}

/// Two sockets that are connected to each other, one at each end.
struct Connection<S> {
    sender: S,
    receiver: S,
}

fn connect_udp(ends: &Ends, port: u16) -> io::Result<Connection<UdpSocket>> {
    let sender = ends.sender.run(|| UdpSocket::bind((SENDER_ADDRESS, 0)))?;
    let receiver = ends.receiver.run(|| UdpSocket::bind((RECEIVER_ADDRESS, port)))?;
    sender.connect(receiver.local_addr()?)?;
    receiver.connect(sender.local_addr()?)?;
    sender.set_read_timeout(Some(SOCKET_TIMEOUT))?;
    receiver.set_read_timeout(Some(SOCKET_TIMEOUT))?;
    Ok(Connection { sender, receiver })
}

fn connect_tcp(ends: &Ends, port: u16, flows: usize) -> io::Result<Vec<Connection<TcpStream>>> {
    let listener = ends.receiver.run(|| TcpListener::bind((RECEIVER_ADDRESS, port)))?;
    let address = listener.local_addr()?;
    let mut connections = Vec::new();
    for _ in 0..flows {
        let sender = ends.sender.run(|| TcpStream::connect_timeout(&address, Duration::from_secs(5)))?;
        let (receiver, _) = listener.accept()?;
        sender.set_write_timeout(Some(SOCKET_TIMEOUT))?;
        receiver.set_read_timeout(Some(SOCKET_TIMEOUT))?;
        connections.push(Connection { sender, receiver });
    }
    Ok(connections)
}

/// The clock of one run. Its methods are the loops of the run's threads, and each returns when the run ends.
///
/// They pass over a failed send or receive, which is a timeout or a lost packet.
struct Run {
    began: Instant,
}

/// Whether a time since the start of the run is in its measured phase.
fn is_measured(time: Duration) -> bool {
    (WARM_UP..WARM_UP + MEASURED).contains(&time)
}

impl Run {
    fn is_running(&self) -> bool {
        self.began.elapsed() < WARM_UP + MEASURED + LONGEST_PING
    }

    fn send_tcp(&self, mut stream: &TcpStream) {
        while self.is_running() {
            _ = stream.write(&[0; TCP_CHUNK]);
        }
    }

    fn send_udp(&self, socket: &UdpSocket, rate_bps: f64) {
        let gap = Duration::from_secs_f64(8.0 * FRAME / rate_bps);
        let mut due = self.began;
        while self.is_running() {
            due += gap;
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            _ = socket.send(&[0; UDP_PAYLOAD]);
        }
    }

    /// Adds to `counter` the bytes that `receive` gets in the measured phase.
    fn count_received(&self, counter: &AtomicU64, mut receive: impl FnMut(&mut [u8]) -> io::Result<usize>) {
        let mut buffer = [0; TCP_CHUNK];
        while self.is_running() {
            if let Ok(bytes) = receive(&mut buffer)
                && is_measured(self.began.elapsed())
            {
                counter.fetch_add(bytes as u64, Ordering::Relaxed);
            }
        }
    }

    /// Sends pings that each carry their time of sending, and returns how many were in the measured phase.
    fn send_pings(&self, socket: &UdpSocket) -> usize {
        let mut measured = 0;
        while self.is_running() {
            let now = self.began.elapsed();
            measured += usize::from(is_measured(now));
            _ = socket.send(&(now.as_nanos() as u64).to_be_bytes());
            std::thread::sleep(PING_GAP);
        }
        measured
    }

    fn echo_pings(&self, socket: &UdpSocket) {
        let mut ping = [0; 8];
        while self.is_running() {
            if socket.recv(&mut ping).is_ok() {
                _ = socket.send(&ping);
            }
        }
    }

    /// Returns the round-trip times, in seconds, of the pings that were sent in the measured phase.
    fn receive_pings(&self, socket: &UdpSocket) -> Vec<f64> {
        let mut round_trips = Vec::new();
        let mut ping = [0; 8];
        while self.is_running() {
            if socket.recv(&mut ping).is_ok() {
                let sent = Duration::from_nanos(u64::from_be_bytes(ping));
                if is_measured(sent) {
                    round_trips.push((self.began.elapsed() - sent).as_secs_f64());
                }
            }
        }
        round_trips
    }
}

/// Runs the senders, with pings beside them, and measures what arrives.
pub fn run(ends: &Ends, senders: &[Sender]) -> io::Result<Outcome> {
    let counters: Vec<AtomicU64> = senders.iter().map(|_| AtomicU64::new(0)).collect();
    let ping = connect_udp(ends, PING_PORT)?;
    let mut tcp = Vec::new();
    let mut udp = Vec::new();
    for (sender, counter) in senders.iter().zip(&counters) {
        match sender.workload {
            Workload::Tcp { flows } => {
                for connection in connect_tcp(ends, sender.port, flows)? {
                    tcp.push((connection, counter));
                }
            }
            Workload::Udp { rate_bps } => udp.push((connect_udp(ends, sender.port)?, rate_bps, counter)),
        }
    }

    let run = Run { began: Instant::now() };
    let mut pings_sent = 0;
    let mut pings = std::thread::scope(|scope| {
        for (connection, counter) in &tcp {
            scope.spawn(|| run.send_tcp(&connection.sender));
            scope.spawn(|| run.count_received(counter, |buffer| (&connection.receiver).read(buffer)));
        }
        for (connection, rate_bps, counter) in &udp {
            scope.spawn(|| run.send_udp(&connection.sender, *rate_bps));
            scope.spawn(|| run.count_received(counter, |buffer| connection.receiver.recv(buffer)));
        }
        scope.spawn(|| pings_sent = run.send_pings(&ping.sender));
        scope.spawn(|| run.echo_pings(&ping.receiver));
        run.receive_pings(&ping.sender)
    });
    pings.sort_by(f64::total_cmp);

    let rates = senders.iter().zip(&counters).map(|(sender, counter)| {
        let payload = match sender.workload {
            Workload::Tcp { .. } => TCP_PAYLOAD,
            Workload::Udp { .. } => UDP_PAYLOAD,
        };
        8.0 * counter.load(Ordering::Relaxed) as f64 * FRAME / payload as f64 / MEASURED.as_secs_f64()
    });
    Ok(Outcome { rates: rates.collect(), pings, pings_sent })
}
