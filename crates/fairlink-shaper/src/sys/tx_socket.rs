//! The packet socket through which frames go back, many to a system call.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use fairlink_policy::LinkType;
use rustix::net::sockopt::{set_socket_send_buffer_size, set_socket_send_buffer_size_force};
use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};

use super::check;
use crate::VIRTIO_HEADER;

/// What may wait in the interface's own queues. It is used only if that is slower than the policy says.
const SEND_BUFFER: usize = 8 << 20;

const BATCH: usize = 64;

pub(crate) struct TxSocket {
    socket: OwnedFd,
    /// For Ethernet, IPv4 and IPv6. The kernel reads the protocol from an Ethernet header itself.
    addresses: [libc::sockaddr_ll; 3],
    link_type: LinkType,
}

#[expect(unsafe_code, reason = "packet sockets have no safe wrapper")]
impl TxSocket {
    /// It sends frames that begin with a virtio header, gives them the mark, and receives nothing.
    pub fn open(index: u32, link_type: LinkType, mark: u32) -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = socket_with(AddressFamily::PACKET, SocketType::RAW, flags, None)?;
        for (level, option, value) in
            [(libc::SOL_PACKET, libc::PACKET_VNET_HDR, 1), (libc::SOL_SOCKET, libc::SO_MARK, mark)]
        {
            // SAFETY: both options are a 32-bit number, which the kernel only reads.
            check(unsafe {
                libc::setsockopt(socket.as_raw_fd(), level, option, (&raw const value).cast(), 4)
            })?;
        }
        set_socket_send_buffer_size_force(&socket, SEND_BUFFER)
            .or_else(|_| set_socket_send_buffer_size(&socket, SEND_BUFFER))?;
        let addresses = [0, libc::ETH_P_IP, libc::ETH_P_IPV6].map(|protocol| libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: (protocol as u16).to_be(),
            sll_ifindex: index as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        });
        Ok(Self { socket, addresses, link_type })
    }

    /// Sends the frames in order, and returns how many of them the kernel refused.
    pub fn send(&self, mut frames: &[Vec<u8>]) -> u64 {
        let mut refused = 0;
        while !frames.is_empty() {
            match self.send_some(&frames[..frames.len().min(BATCH)]) {
                Ok(sent @ 1..) => frames = &frames[sent as usize..],
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                _ => (frames, refused) = (&frames[1..], refused + 1),
            }
        }
        refused
    }

    fn send_some(&self, frames: &[Vec<u8>]) -> io::Result<i64> {
        // SAFETY: these are C structures of numbers and raw pointers, for which zero is valid.
        let (mut parts, mut messages): ([libc::iovec; BATCH], [libc::mmsghdr; BATCH]) =
            unsafe { std::mem::zeroed() };
        for ((frame, part), message) in frames.iter().zip(&mut parts).zip(&mut messages) {
            let address = match (self.link_type, frame.get(VIRTIO_HEADER).map(|first| first >> 4)) {
                (LinkType::Ethernet, _) => &self.addresses[0],
                (_, Some(6)) => &self.addresses[2],
                _ => &self.addresses[1],
            };
            *part = libc::iovec { iov_base: frame.as_ptr().cast_mut().cast(), iov_len: frame.len() };
            let header = &mut message.msg_hdr;
            (header.msg_iov, header.msg_iovlen) = (part, 1);
            (header.msg_name, header.msg_namelen) =
                (std::ptr::from_ref(address).cast_mut().cast(), size_of_val(address) as _);
        }
        // SAFETY: the first messages point to frames and addresses that outlive the call, which only reads them.
        check(unsafe { libc::sendmmsg(self.socket.as_raw_fd(), messages.as_mut_ptr(), frames.len() as _, 0) })
    }
}
