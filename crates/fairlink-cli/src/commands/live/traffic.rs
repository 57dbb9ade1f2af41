//! The demo's senders and receivers: real sockets, between two namespaces.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use fairlink_shaper::netns::Namespace;

pub const ADDRESSES: [Ipv4Addr; 2] = [Ipv4Addr::new(192, 0, 2, 1), Ipv4Addr::new(192, 0, 2, 2)];
pub const PING_PORT: u16 = 7;

const WARM_UP: Duration = Duration::from_millis(1500);
const MEASURED: Duration = Duration::from_millis(2500);

/// How long a socket call may block, so that its thread sees the end.
const GLANCE: Duration = Duration::from_millis(50);
const PING_GAP: Duration = Duration::from_millis(20);

/// A ping that takes longer counts as lost.
const LONGEST_PING: Duration = Duration::from_millis(500);

/// A full frame, and the data that it has room for under TCP with time stamps, and under UDP.
const FRAME: f64 = 1514.0;
const TCP_DATA: usize = 1448;
const UDP_DATA: usize = 1472;

#[derive(Clone, Copy)]
pub enum Sender {
    /// So many endless transfers.
    Tcp(usize),
    /// So many bits a second, whatever is lost.
    Udp(f64),
}

pub struct Outcome {
    /// Bits a second on the link, for each sender.
    pub rates: Vec<f64>,
    /// The round trips of the pings that came back, in seconds and in order of length.
    pub pings: Vec<f64>,
    pub pings_sent: usize,
}

fn udp_pair([near, far]: &[Namespace; 2], port: u16) -> io::Result<[UdpSocket; 2]> {
    let pair = [
        near.run(|| UdpSocket::bind((ADDRESSES[0], 0)))?,
        far.run(|| UdpSocket::bind((ADDRESSES[1], port)))?,
    ];
    pair[0].connect(pair[1].local_addr()?)?;
    pair[1].connect(pair[0].local_addr()?)?;
    pair.iter().try_for_each(|socket| socket.set_read_timeout(Some(GLANCE))).map(|()| pair)
}

fn tcp_pairs([near, far]: &[Namespace; 2], port: u16, count: usize) -> io::Result<Vec<[TcpStream; 2]>> {
    let listener = far.run(|| TcpListener::bind((ADDRESSES[1], port)))?;
    let pair = |_| {
        let sender =
            near.run(|| TcpStream::connect_timeout(&listener.local_addr()?, Duration::from_secs(5)))?;
        let (receiver, _) = listener.accept()?;
        sender.set_write_timeout(Some(GLANCE))?;
        receiver.set_read_timeout(Some(GLANCE)).map(|()| [sender, receiver])
    };
    (0..count).map(pair).collect()
}

/// Runs the senders, each to its port, and pings beside them.
pub fn run(ends: &[Namespace; 2], senders: &[(u16, Sender)]) -> io::Result<Outcome> {
    let counters: Vec<AtomicU64> = senders.iter().map(|_| AtomicU64::new(0)).collect();
    let (mut streams, mut floods, [pinger, echo]) = (Vec::new(), Vec::new(), udp_pair(ends, PING_PORT)?);
    for (&(port, sender), counter) in senders.iter().zip(&counters) {
        match sender {
            Sender::Tcp(count) => {
                streams.extend(tcp_pairs(ends, port, count)?.into_iter().map(|pair| (pair, counter)))
            }
            Sender::Udp(rate) => floods.push((udp_pair(ends, port)?, rate, counter)),
        }
    }

    let began = Instant::now();
    let repeat = |step: &mut dyn FnMut()| {
        while began.elapsed() < WARM_UP + MEASURED + LONGEST_PING {
            step();
        }
    };
    let is_measured = |time: Duration| (WARM_UP..WARM_UP + MEASURED).contains(&time);
    let count = |counter: &AtomicU64, bytes: io::Result<usize>| {
        counter.fetch_add(
            bytes.ok().filter(|_| is_measured(began.elapsed())).unwrap_or(0) as u64,
            Ordering::Relaxed,
        );
    };
    let (mut pings, mut pings_sent) = (Vec::new(), 0);
    std::thread::scope(|scope| {
        for ([sender, receiver], counter) in &streams {
            scope.spawn(|| repeat(&mut || _ = (&mut &*sender).write(&[0; 1 << 14])));
            scope.spawn(|| repeat(&mut || count(counter, (&mut &*receiver).read(&mut [0; 1 << 14]))));
        }
        for ([sender, receiver], rate, counter) in &floods {
            let (gap, mut due) = (Duration::from_secs_f64(8.0 * FRAME / rate), began);
            scope.spawn(move || {
                repeat(&mut || {
                    due += gap;
                    std::thread::sleep(due.saturating_duration_since(Instant::now()));
                    _ = sender.send(&[0; UDP_DATA]);
                });
            });
            scope.spawn(|| repeat(&mut || count(counter, receiver.recv(&mut [0; UDP_DATA]))));
        }
        scope.spawn(|| {
            repeat(&mut || {
                let now = began.elapsed();
                pings_sent += usize::from(is_measured(now));
                _ = pinger.send(&(now.as_nanos() as u64).to_be_bytes());
                std::thread::sleep(PING_GAP);
            });
        });
        let mut stamp = [0; 8];
        let echo = &echo;
        scope.spawn(move || repeat(&mut || _ = echo.recv(&mut stamp).and_then(|_| echo.send(&stamp))));
        repeat(&mut || {
            let sent = pinger.recv(&mut stamp).ok().map(|_| Duration::from_nanos(u64::from_be_bytes(stamp)));
            pings.extend(
                sent.filter(|&sent| is_measured(sent)).map(|sent| (began.elapsed() - sent).as_secs_f64()),
            );
        });
    });

    pings.sort_by(f64::total_cmp);
    let rates = senders.iter().zip(&counters).map(|((_, sender), counter)| {
        let data = if matches!(sender, Sender::Tcp(_)) { TCP_DATA } else { UDP_DATA };
        8.0 * counter.load(Ordering::Relaxed) as f64 * FRAME / data as f64 / MEASURED.as_secs_f64()
    });
    Ok(Outcome { rates: rates.collect(), pings, pings_sent })
}
