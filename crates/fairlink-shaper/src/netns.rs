//! Network namespaces to try things in. They have no names, and go when nothing uses them any more.

use std::fs::File;
use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;

use fairlink::Time;
use fairlink_policy::{LinkType, Policy};
use fairlink_text::{Diagnostic, Problem};
use rustix::thread::{CapabilitySet, LinkNameSpaceType, capabilities, move_into_link_name_space};

use crate::attachment::{Attachment, failure, netlink_failure};
use crate::sys::netlink::Netlink;
use crate::sys::threads;
use crate::sys::tx_socket::TxSocket;
use crate::worker::WorkerHandle;
use crate::{Direction, PreparedPolicy};

/// Gets the right to make namespaces, by way of a user namespace if need be. Call it before any thread starts.
///
/// # Errors
/// If the process is not root, and user namespaces are not allowed.
pub fn gain_rights() -> io::Result<()> {
    let needed = CapabilitySet::SYS_ADMIN | CapabilitySet::NET_ADMIN | CapabilitySet::NET_RAW;
    if capabilities(None)?.effective.contains(needed) { Ok(()) } else { threads::become_root() }
}

/// A network namespace.
pub struct Namespace(File);

impl Namespace {
    /// A new one, with its loopback up.
    ///
    /// # Errors
    /// Without the right to make one.
    pub fn new() -> io::Result<Self> {
        on_another_thread(|| {
            threads::new_network()?;
            Netlink::open()?.set_up(1)?;
            File::open("/proc/thread-self/ns/net").map(Self)
        })
    }

    /// Runs `work` in it. The sockets, threads and processes that this makes stay there.
    ///
    /// # Errors
    /// Those of `work`.
    pub fn run<R: Send>(&self, work: impl FnOnce() -> io::Result<R> + Send) -> io::Result<R> {
        on_another_thread(|| self.enter().and_then(|()| work()))
    }

    /// Moves the calling thread into it.
    ///
    /// # Errors
    /// Without the right to.
    pub fn enter(&self) -> io::Result<()> {
        Ok(move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network))?)
    }

    /// Joins it to another by a veth pair that has this name at both ends, and these addresses in a /24.
    ///
    /// # Errors
    /// If the kernel has no veth, or the name is taken.
    pub fn connect(&self, other: &Self, name: &str, addresses: [Ipv4Addr; 2]) -> io::Result<()> {
        self.run(|| Netlink::open()?.add_cable(name, other.0.as_fd()))?;
        [self, other].into_iter().zip(addresses).try_for_each(|(end, address)| {
            end.run(|| {
                let netlink = Netlink::open()?;
                let index = netlink.index(name)?;
                netlink.add_address(index, address).and_then(|()| netlink.set_up(index))
            })
        })
    }

    /// Sends Ethernet frames out of one of its interfaces. Each begins with a [virtio header](crate::VIRTIO_HEADER).
    ///
    /// # Errors
    /// If there is no such interface, or it refuses any.
    pub fn inject(&self, device: &str, frames: &[Vec<u8>]) -> io::Result<()> {
        self.run(|| {
            match TxSocket::open(Netlink::open()?.index(device)?, LinkType::Ethernet, 0)?.send(frames) {
                0 => Ok(()),
                refused => Err(io::Error::other(format!("{device} refused {refused} frames"))),
            }
        })
    }

    /// A path by which other programs can name it.
    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd()).into()
    }
}

/// A shaper inside this process, on an interface of a [`Namespace`]. It has no control socket, and is never
/// taken off again, so the namespace is of no use once it has been dropped.
pub struct Shaped {
    _lane: WorkerHandle,
    _attachment: Attachment,
}

impl Shaped {
    /// Shapes one direction of the interface.
    ///
    /// # Errors
    /// If the kernel lacks what a shaper needs.
    pub fn start(
        namespace: &Namespace,
        device: &str,
        direction: Direction,
        policy: Policy,
    ) -> Result<Self, Diagnostic> {
        let start = |netlink: &Netlink| -> Result<Self, Problem> {
            let link = netlink.link(device).and_then(|link| link.ok_or(io::ErrorKind::NotFound.into()));
            let (mut attachment, mut paths) =
                Attachment::prepare(netlink, link.map_err(netlink_failure)?, &[direction], None)?;
            let worker = WorkerHandle::spawn(direction, PreparedPolicy::new(policy))
                .map_err(|it| failure("start", "more threads", &it))?;
            worker.call(move |worker, _| worker.devices = paths.pop());
            attachment.divert(netlink, Time::MAX).map(|()| Self { _lane: worker, _attachment: attachment })
        };
        let started = namespace.run(|| Ok(start(&Netlink::open()?)));
        started
            .map_err(netlink_failure)
            .and_then(|started| started)
            .map_err(|problem| problem.at(device, None))
    }
}

fn on_another_thread<R: Send>(work: impl FnOnce() -> R + Send) -> R {
    std::thread::scope(|scope| {
        scope.spawn(work).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
