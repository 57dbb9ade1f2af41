//! Anonymous network namespaces, for the demo and the tests. The kernel frees each when nothing refers to it.

use std::fs::File;
use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;

use fairlink::Time;
use fairlink_policy::{LinkType, Policy};
use fairlink_text::Diagnostic;
use rustix::thread::{CapabilitySet, LinkNameSpaceType, capabilities, move_into_link_name_space};

use crate::attachment::{Attachment, Options};
use crate::error::Error;
use crate::lookups::Lookups;
use crate::sys::netlink::Netlink;
use crate::sys::threads;
use crate::sys::tx_socket::{Marks, TxSocket};
use crate::worker::WorkerHandle;
use crate::{Direction, Frame, Metadata, PreparedPolicy};

const LOOPBACK_INDEX: u32 = 1;

/// Gets the capabilities to make namespaces, by way of a user namespace if need be. Call it before any thread starts.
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
    /// Makes a namespace, with its loopback up.
    ///
    /// # Errors
    /// Without `CAP_SYS_ADMIN`.
    pub fn new() -> io::Result<Self> {
        on_another_thread(|| {
            threads::new_network()?;
            Netlink::open()?.set_up(LOOPBACK_INDEX)?;
            File::open("/proc/thread-self/ns/net").map(Self)
        })
    }

    /// Runs `work` in the namespace. The sockets, threads and processes that this makes stay there.
    ///
    /// # Errors
    /// Those of `work`.
    pub fn run<R: Send>(&self, work: impl FnOnce() -> io::Result<R> + Send) -> io::Result<R> {
        on_another_thread(|| {
            self.enter()?;
            work()
        })
    }

    /// Moves the calling thread into the namespace.
    ///
    /// # Errors
    /// Without `CAP_SYS_ADMIN`.
    pub fn enter(&self) -> io::Result<()> {
        Ok(move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network))?)
    }

    /// Joins two namespaces by a veth pair that has this name at both ends, and these addresses in a /24.
    ///
    /// # Errors
    /// If the kernel has no veth, or the name is taken.
    pub fn connect(&self, other: &Self, name: &str, addresses: [Ipv4Addr; 2]) -> io::Result<()> {
        self.run(|| Netlink::open()?.add_veth_pair(name, other.0.as_fd()))?;
        for (end, address) in [self, other].into_iter().zip(addresses) {
            end.run(|| {
                let netlink = Netlink::open()?;
                let index = netlink.index(name)?;
                netlink.add_address(index, address)?;
                netlink.set_up(index)
            })?;
        }
        Ok(())
    }

    /// Sends Ethernet frames out of one of its interfaces. Each begins with a [virtio header](crate::VIRTIO_HEADER).
    ///
    /// # Errors
    /// If there is no such interface, or it refuses any.
    pub fn inject(&self, device: &str, frames: &[Vec<u8>]) -> io::Result<()> {
        self.run(|| {
            let index = Netlink::open()?.index(device)?;
            let socket = TxSocket::open(index, LinkType::Ethernet, Marks::Fixed(0))?;
            let frame =
                |bytes: &Vec<u8>| Frame { bytes: bytes.clone(), metadata: Metadata::default(), flow_hash: 0 };
            match socket.send(&frames.iter().map(frame).collect::<Vec<_>>()) {
                0 => Ok(()),
                refused => Err(io::Error::other(format!("{device} refused {refused} frames"))),
            }
        })
    }

    /// A path by which other programs can name the namespace.
    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd()).into()
    }
}

/// A shaper inside this process, on an interface of a [`Namespace`]. It has no control socket, and never
/// detaches, so the namespace is of no use once it has been dropped.
pub struct Shaped {
    _worker: WorkerHandle,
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
        let started = on_another_thread(|| {
            namespace.enter().map_err(Error::netlink)?;
            Self::start_here(device, direction, policy)
        });
        started.map_err(|error| error.at(device))
    }

    /// Shapes one direction of an interface in the calling thread's namespace.
    fn start_here(device: &str, direction: Direction, policy: Policy) -> Result<Self, Error> {
        let netlink = Netlink::open().map_err(Error::netlink)?;
        let Some(link) = netlink.link(device).map_err(Error::netlink)? else {
            return Err(Error::netlink(io::ErrorKind::NotFound.into()));
        };
        let (mut attachment, mut all_devices) =
            Attachment::prepare(&netlink, &link, &[direction], Options::default())?;
        let lookups = Lookups::open(&policy, direction).map_err(Error::Policy)?;
        let worker = WorkerHandle::spawn(direction, PreparedPolicy::new(policy), lookups)
            .map_err(|error| Error::system("start", "more threads", error))?;
        worker.call(move |worker, _| worker.devices = all_devices.pop());
        attachment.divert(&netlink, Time::MAX)?;
        Ok(Self { _worker: worker, _attachment: attachment })
    }
}

/// Runs `work` on a thread of its own, so that the caller's thread stays in its namespace.
fn on_another_thread<R: Send>(work: impl FnOnce() -> R + Send) -> R {
    std::thread::scope(|scope| {
        scope.spawn(work).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
