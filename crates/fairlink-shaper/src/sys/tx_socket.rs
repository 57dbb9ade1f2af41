//! The packet socket through which a worker sends frames, many to a system call.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use fairlink_policy::LinkType;
use rustix::net::sockopt::{set_socket_send_buffer_size, set_socket_send_buffer_size_force};
use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};

use super::{check, set_socket_option};
use crate::VIRTIO_HEADER;

/// How many bytes may wait in the interface's own queues. They fill only if it is slower than the policy's rate.
const SEND_BUFFER: usize = 8 << 20;

/// The most frames in one system call.
const BATCH: usize = 64;

/// A packet socket that only sends, on one device.
pub(crate) struct TxSocket {
    socket: OwnedFd,
    link_type: LinkType,
    /// The destination of Ethernet frames. It names no protocol, since the kernel reads that from the header.
    ethernet: libc::sockaddr_ll,
    /// The destination of bare IPv4 packets.
    ipv4: libc::sockaddr_ll,
    /// The destination of bare IPv6 packets.
    ipv6: libc::sockaddr_ll,
}

impl TxSocket {
    /// Opens a socket that sends frames out of the device with this index, and gives them a firewall mark.
    pub fn open(index: u32, link_type: LinkType, mark: u32) -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = socket_with(AddressFamily::PACKET, SocketType::RAW, flags, None)?;
        set_socket_option(&socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, 1)?;
        set_socket_option(&socket, libc::SOL_SOCKET, libc::SO_MARK, mark)?;
        // In a user namespace the size cannot be forced, and is limited by `net.core.wmem_max`.
        set_socket_send_buffer_size_force(&socket, SEND_BUFFER)
            .or_else(|_| set_socket_send_buffer_size(&socket, SEND_BUFFER))?;
        let address = |protocol: i32| libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: (protocol as u16).to_be(),
            sll_ifindex: index as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        Ok(Self {
            socket,
            link_type,
            ethernet: address(0),
            ipv4: address(libc::ETH_P_IP),
            ipv6: address(libc::ETH_P_IPV6),
        })
    }

    /// Sends the frames in order, each behind its virtio header, and returns how many the kernel refused.
    pub fn send(&self, mut frames: &[Vec<u8>]) -> u64 {
        let mut refused = 0;
        while !frames.is_empty() {
            match self.send_batch(&frames[..frames.len().min(BATCH)]) {
                Ok(sent @ 1..) => frames = &frames[sent as usize..],
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                _ => {
                    frames = &frames[1..];
                    refused += 1;
                }
            }
        }
        refused
    }

    fn destination(&self, frame: &[u8]) -> &libc::sockaddr_ll {
        if self.link_type == LinkType::Ethernet {
            return &self.ethernet;
        }
        let ip_version = frame.get(VIRTIO_HEADER).map(|first| first >> 4);
        if ip_version == Some(6) { &self.ipv6 } else { &self.ipv4 }
    }

    /// Sends up to [`BATCH`] frames in one call, and returns how many went before the first that was refused.
    #[expect(unsafe_code, reason = "sendmmsg(2) to packet addresses has no safe wrapper")]
    fn send_batch(&self, frames: &[Vec<u8>]) -> io::Result<i64> {
        // SAFETY: this is a C structure of numbers and raw pointers, for which zero is valid.
        let mut parts: [libc::iovec; BATCH] = unsafe { std::mem::zeroed() };
        // SAFETY: this is a C structure of numbers and raw pointers, for which zero is valid.
        let mut messages: [libc::mmsghdr; BATCH] = unsafe { std::mem::zeroed() };
        for ((frame, part), message) in frames.iter().zip(&mut parts).zip(&mut messages) {
            let address = self.destination(frame);
            *part = libc::iovec { iov_base: frame.as_ptr().cast_mut().cast(), iov_len: frame.len() };
            let header = &mut message.msg_hdr;
            header.msg_iov = part;
            header.msg_iovlen = 1;
            header.msg_name = std::ptr::from_ref(address).cast_mut().cast();
            header.msg_namelen = size_of_val(address) as _;
        }
        // SAFETY: the first messages point to frames and addresses that outlive the call, which only reads them.
        check(unsafe { libc::sendmmsg(self.socket.as_raw_fd(), messages.as_mut_ptr(), frames.len() as _, 0) })
    }
}
