//! The TAP device to which packets are diverted.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use fairlink_policy::LinkType;
use rustix::buffer::spare_capacity;
use rustix::fs::{Mode, OFlags, open};
use rustix::io::Errno;

use super::check;

/// The largest MTU of a TAP device.
pub(crate) const MTU: u32 = 65_521;

/// Room for a virtio header, a link header with its tags, and the largest IP packet.
const BUFFER: usize = 65_536 + 256;

/// The offloads that the device claims: checksums and TCP segmentation. The kernel segments other GSO packets
/// before the worker sees them.
const OFFLOADS: u32 = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6;

/// An open TAP or TUN device. The kernel deletes the device when this is dropped.
pub(crate) struct Tap(OwnedFd);

#[expect(unsafe_code, reason = "TUN's ioctls have no safe wrapper")]
impl Tap {
    /// Creates the device, as TUN if frames have no Ethernet header. It fails with `EBUSY` if the name is taken.
    pub fn create(name: &str, link_type: LinkType) -> io::Result<Self> {
        let tap =
            Self(open("/dev/net/tun", OFlags::RDWR | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty())?);
        let kind = if link_type == LinkType::Ethernet { libc::IFF_TAP } else { libc::IFF_TUN };
        let flags = (kind | libc::IFF_NO_PI | libc::IFF_VNET_HDR | libc::IFF_TUN_EXCL) as u16;
        let mut request = [0_u8; size_of::<libc::ifreq>()];
        let name_length = name.len().min(libc::IFNAMSIZ - 1);
        request[..name_length].copy_from_slice(&name.as_bytes()[..name_length]);
        request[libc::IFNAMSIZ..][..2].copy_from_slice(&flags.to_ne_bytes());
        // SAFETY: the request is as large as the `struct ifreq` that the kernel reads and writes.
        check(unsafe { libc::ioctl(tap.0.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) })?;
        tap.set(libc::TUNSETOFFLOAD, OFFLOADS)?;
        Ok(tap)
    }

    /// Stops the kernel from looking past the VLAN tags of a frame that is sent on it. `mirred` would otherwise
    /// take them for a part of the Ethernet header, and strip them when it redirects to an ingress hook.
    pub fn hide_vlan_tags(&self) -> io::Result<()> {
        self.set(libc::TUNSETLINK, libc::ARPHRD_IEEE802.into())
    }

    /// Makes the device drop all that is sent on it, for when a packet socket reads that instead.
    pub fn queue_nothing(&self) -> io::Result<()> {
        let mut reject = libc::sock_filter { code: libc::BPF_RET as u16, jt: 0, jf: 0, k: 0 };
        let filter = libc::sock_fprog { len: 1, filter: &raw mut reject };
        // SAFETY: the kernel only reads the filter, and the one instruction that it points to.
        check(unsafe { libc::ioctl(self.0.as_raw_fd(), libc::TUNATTACHFILTER, &raw const filter) }).map(drop)
    }

    fn set(&self, request: libc::Ioctl, value: u32) -> io::Result<()> {
        // SAFETY: these requests take a number, not an address.
        check(unsafe { libc::ioctl(self.0.as_raw_fd(), request, libc::c_ulong::from(value)) }).map(drop)
    }
}

impl Tap {
    /// Reads a virtio header and a frame into `buffer`, and returns whether there was one.
    pub fn read(&self, buffer: &mut Vec<u8>) -> io::Result<bool> {
        buffer.clear();
        buffer.reserve_exact(BUFFER);
        match rustix::io::read(&self.0, spare_capacity(buffer)) {
            Ok(_) => Ok(true),
            Err(Errno::AGAIN | Errno::INTR) => Ok(false),
            // The kernel could not describe the packet, and has dropped it.
            Err(Errno::INVAL) => Ok(true),
            Err(error) => Err(error.into()),
        }
    }
}

impl AsFd for Tap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
