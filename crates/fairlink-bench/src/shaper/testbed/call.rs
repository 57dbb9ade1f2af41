//! A call from the client to the server, timed by the kernel.
//!
//! A datagram is stamped as the client's interface sends it, and as the server's receives it. So the time for
//! which the measuring thread waits for a CPU is no part of its delay.

use std::io::IoSliceMut;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, TimestampingFlag, recvmsg, setsockopt, sockopt};

use super::{Hosts, SERVER};

const PAYLOAD: usize = 200;
const INTERVAL: Duration = Duration::from_millis(2);

/// A datagram is lost if nothing has arrived for this long.
const TIMEOUT: Duration = Duration::from_millis(300);

pub struct Call {
    sender: UdpSocket,
    receiver: UdpSocket,
    /// When each datagram was sent, by its number.
    departures: Vec<Duration>,
}

impl Call {
    pub fn open(hosts: Hosts<'_>, port: u16) -> Result<Self> {
        let receiver = hosts.server.run(|| UdpSocket::bind((SERVER, port)))?;
        let sender = hosts.client.run(|| UdpSocket::bind("0.0.0.0:0"))?;
        sender.connect((SERVER, port))?;
        let report = TimestampingFlag::SOF_TIMESTAMPING_SOFTWARE;
        let on_sending = TimestampingFlag::SOF_TIMESTAMPING_TX_SOFTWARE;
        let on_receiving = TimestampingFlag::SOF_TIMESTAMPING_RX_SOFTWARE;
        setsockopt(&sender, sockopt::Timestamping, &(report | on_sending))?;
        setsockopt(&receiver, sockopt::Timestamping, &(report | on_receiving))?;
        receiver.set_read_timeout(Some(TIMEOUT))?;
        // The datagrams wait here until the call is over. Only the machine's own root may pass its limit.
        let room = 8 << 20;
        setsockopt(&receiver, sockopt::RcvBufForce, &room)
            .or_else(|_| setsockopt(&receiver, sockopt::RcvBuf, &room))?;
        Ok(Self { sender, receiver, departures: Vec::new() })
    }

    /// Sends so many datagrams, at 1 Mbit/s at most.
    pub fn talk(&mut self, count: usize) -> Result<()> {
        for _ in 0..count {
            let mut datagram = [0; PAYLOAD];
            datagram[..4].copy_from_slice(&(self.departures.len() as u32).to_be_bytes());
            self.sender.send(&datagram)?;
            std::thread::sleep(INTERVAL);
            let stamp = read_stamp(&self.sender, &mut [], MsgFlags::MSG_ERRQUEUE)?;
            self.departures.push(stamp.context("the kernel did not say when it sent a datagram")?);
        }
        Ok(())
    }

    /// Each datagram's delay, in the order sent. `None` for one that was lost.
    pub fn hang_up(self) -> Result<Vec<Option<Duration>>> {
        let mut delays = vec![None; self.departures.len()];
        let mut data = [0; 4];
        for _ in &self.departures {
            let Some(arrival) = read_stamp(&self.receiver, &mut data, MsgFlags::empty())? else { break };
            let number = u32::from_be_bytes(data) as usize;
            let departure = self.departures.get(number).context("a datagram came from nowhere")?;
            delays[number] = Some(arrival.saturating_sub(*departure));
        }
        Ok(delays)
    }
}

/// Reads a message, and returns its time stamp. `None` if there is no message.
fn read_stamp(socket: &UdpSocket, data: &mut [u8], flags: MsgFlags) -> Result<Option<Duration>> {
    let mut control = vec![0; 256];
    let mut slices = [IoSliceMut::new(data)];
    let message = match recvmsg::<()>(socket.as_raw_fd(), &mut slices, Some(&mut control), flags) {
        Err(Errno::EAGAIN) => return Ok(None),
        result => result?,
    };
    for control in message.cmsgs()? {
        if let ControlMessageOwned::ScmTimestampsns(stamps) = control {
            return Ok(Some(stamps.system.into()));
        }
    }
    bail!("a datagram has no time stamp")
}
