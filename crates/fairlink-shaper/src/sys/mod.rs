//! The system calls, and all of this crate's `unsafe`.

pub(crate) mod bpf;
pub(crate) mod cgroups;
pub(crate) mod classic_bpf;
pub(crate) mod conntrack;
pub(crate) mod links;
mod lock_file;
mod mapping;
pub(crate) mod netlink;
pub(crate) mod nftables;
pub(crate) mod rx_ring;
pub(crate) mod scheduling;
pub(crate) mod tap;
pub(crate) mod tc;
pub(crate) mod threads;
pub(crate) mod tunnels;
pub(crate) mod tx_socket;

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use fairlink::Time;
use rustix::event::{PollFd, Timespec, poll};
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

pub(crate) use self::lock_file::lock_file;

/// Which way packets cross an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    /// Out of the interface.
    Egress,
    /// In through the interface.
    Ingress,
}

impl Direction {
    /// The direction's name in the JSON and in messages.
    pub fn name(self) -> &'static str {
        match self {
            Self::Egress => "egress",
            Self::Ingress => "ingress",
        }
    }
}

/// The ingress or the egress of one device: a point at which the kernel runs tc filters and TCX programs.
#[derive(Clone, Copy)]
pub(crate) struct Hook {
    /// The device's interface index.
    pub index: u32,
    pub direction: Direction,
}

/// Reads the monotonic clock.
pub(crate) fn now() -> Time {
    let time = clock_gettime(ClockId::Monotonic);
    Time::from_nanos(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
}

/// Waits until one of the files is ready, a signal arrives, or the timeout has passed.
pub(crate) fn wait(files: &mut [PollFd<'_>], timeout: Duration) {
    _ = poll(files, Timespec::try_from(timeout).ok().as_ref());
}

/// Sets a socket option. The value must have the C type that the option takes.
#[expect(unsafe_code, reason = "rustix wraps only some socket options")]
pub(crate) fn set_socket_option<T: Copy>(
    socket: impl AsFd,
    level: i32,
    option: i32,
    value: T,
) -> io::Result<()> {
    let socket = socket.as_fd().as_raw_fd();
    // SAFETY: the kernel only reads the bytes of `value`.
    check(unsafe {
        libc::setsockopt(socket, level, option, (&raw const value).cast(), size_of::<T>() as _)
    })?;
    Ok(())
}

/// The address of a packet socket: a device's index, and an EtherType.
fn packet_address(index: u32, protocol: i32) -> libc::sockaddr_ll {
    libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (protocol as u16).to_be(),
        sll_ifindex: index as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    }
}

/// Binds a packet socket to a device. It receives the frames of this EtherType, or none if that is 0.
#[expect(unsafe_code, reason = "rustix has no addresses for packet sockets")]
fn bind_to_device(socket: impl AsFd, index: u32, protocol: i32) -> io::Result<()> {
    let socket = socket.as_fd().as_raw_fd();
    let address = packet_address(index, protocol);
    // SAFETY: the kernel only reads the address, whose size it is told.
    check(unsafe { libc::bind(socket, (&raw const address).cast(), size_of_val(&address) as _) })?;
    Ok(())
}

/// Turns the negative result of a failed libc call into the error in `errno`.
fn check(result: impl Into<i64>) -> io::Result<i64> {
    let result = result.into();
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
