//! Mixed traffic that is the same each time: TCP transfers of fixed sizes at fixed times, and steady UDP.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream, UdpSocket};
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::shaper::testbed::{Hosts, SERVER, sh};

/// The longest that a transfer may stall.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub enum Sender {
    /// So many connections, one after each interval, that each send so many bytes.
    Tcp { count: u32, interval: Duration, bytes: usize },
    /// So many datagrams, one after each interval.
    Udp { count: u32, interval: Duration, bytes: usize },
}

/// Runs each sender to its port. Returns the seconds that each of their transfers took until it was acknowledged.
pub fn run(hosts: Hosts<'_>, senders: &[(u16, Sender)]) -> Result<Vec<Vec<f64>>> {
    sh(hosts.client, "ip route replace default via 10.0.1.1 congctl cubic")?;
    let began = Instant::now() + Duration::from_millis(100);
    let times = thread::scope(|scope| {
        let start = |&(port, sender): &(u16, Sender)| match sender {
            Sender::Tcp { count, interval, bytes } => {
                scope.spawn(move || transfers(hosts, port, times(began, count, interval), bytes))
            }
            Sender::Udp { count, interval, bytes } => scope.spawn(move || {
                datagrams(hosts, port, times(began, count, interval), bytes).map(|()| Vec::new())
            }),
        };
        join_all(senders.iter().map(start).collect())
    });
    Ok(times?)
}

fn join_all<T>(threads: Vec<ScopedJoinHandle<'_, io::Result<T>>>) -> io::Result<Vec<T>> {
    threads.into_iter().map(|thread| thread.join().expect("no sender panics")).collect()
}

/// Gives an item at each of so many times.
fn times(began: Instant, count: u32, interval: Duration) -> impl Iterator<Item = ()> + Send {
    (0..count)
        .map(move |index| thread::sleep((began + interval * index).saturating_duration_since(Instant::now())))
}

fn datagrams(hosts: Hosts<'_>, port: u16, times: impl Iterator<Item = ()>, bytes: usize) -> io::Result<()> {
    // Without a socket there, the server would answer that the port is closed.
    let _receiver = hosts.server.run(|| UdpSocket::bind((SERVER, port)))?;
    let sender = hosts.client.run(|| UdpSocket::bind("0.0.0.0:0"))?;
    let datagram = vec![0; bytes];
    for () in times {
        sender.send_to(&datagram, (SERVER, port))?;
    }
    Ok(())
}

fn transfers(
    hosts: Hosts<'_>,
    port: u16,
    times: impl Iterator<Item = ()>,
    bytes: usize,
) -> io::Result<Vec<f64>> {
    let listener = hosts.server.run(|| TcpListener::bind((SERVER, port)))?;
    hosts.client.enter()?;
    let data = vec![0; bytes];
    thread::scope(|scope| join_all(times.map(|()| scope.spawn(|| transfer(&listener, &data))).collect()))
}

fn transfer(listener: &TcpListener, data: &[u8]) -> io::Result<f64> {
    let mut sender = TcpStream::connect_timeout(&listener.local_addr()?, PATIENCE)?;
    sender.set_read_timeout(Some(PATIENCE))?;
    sender.set_write_timeout(Some(PATIENCE))?;
    thread::scope(|scope| {
        scope.spawn(|| io::copy(&mut listener.accept()?.0, &mut io::sink()));
        let began = Instant::now();
        sender.write_all(data)?;
        sender.shutdown(Shutdown::Write)?;
        // The receiver closes its end when it has all.
        sender.read_to_end(&mut Vec::new())?;
        Ok(began.elapsed().as_secs_f64())
    })
}
