//! The packet socket through which frames go back to the kernel, many to a system call.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use fairlink_policy::LinkType;
use rustix::net::sockopt::{set_socket_send_buffer_size, set_socket_send_buffer_size_force};
use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};

use super::bpf::{RETURN_MARK, SLOTS_PER_SENDER, SharedMap};
use super::{bind_to_device, check, packet_address, set_socket_option};
use crate::engine::{ETHERNET_HEADER, shift_virtio_offsets};
use crate::{Frame, Metadata, VIRTIO_HEADER};

/// How many bytes may wait in the interface's own queues. They fill only if it is slower than the policy's rate.
const SEND_BUFFER: usize = 8 << 20;

/// The most frames in one system call.
const BATCH: usize = SLOTS_PER_SENDER;

/// The firewall marks that a socket gives its frames.
pub(crate) enum Marks {
    /// All get this one, and lose their own.
    Fixed(u32),
    /// A frame's mark names the slot from which the returning program restores its own mark and its priority.
    Restored { shared: Arc<SharedMap>, sender: usize },
}

/// A control message that gives one frame a firewall mark.
#[repr(C)]
struct MarkMessage {
    header: libc::cmsghdr,
    mark: u32,
}

/// All that the message for one frame points to, beside the frame.
struct MessageParts {
    address: libc::sockaddr_ll,
    mark: MarkMessage,
    /// For a bare IP packet that is sent on a TAP device: its virtio header, and a blank Ethernet header.
    head: [u8; VIRTIO_HEADER + ETHERNET_HEADER],
    pieces: [libc::iovec; 2],
}

/// A packet socket that only sends, on one device.
pub(crate) struct TxSocket {
    socket: OwnedFd,
    index: u32,
    link_type: LinkType,
    marks: Marks,
}

fn piece(bytes: &[u8]) -> libc::iovec {
    libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() }
}

impl TxSocket {
    /// Opens a socket that sends frames of this type out of the device with this index.
    pub fn open(index: u32, link_type: LinkType, marks: Marks) -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = socket_with(AddressFamily::PACKET, SocketType::RAW, flags, None)?;
        set_socket_option(&socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, 1_u32)?;
        let usual_mark = if let Marks::Fixed(mark) = marks { mark } else { RETURN_MARK };
        set_socket_option(&socket, libc::SOL_SOCKET, libc::SO_MARK, usual_mark)?;
        // In a user namespace the size cannot be forced, and is limited by `net.core.wmem_max`.
        set_socket_send_buffer_size_force(&socket, SEND_BUFFER)
            .or_else(|_| set_socket_send_buffer_size(&socket, SEND_BUFFER))?;
        bind_to_device(&socket, index, 0)?;
        Ok(Self { socket, index, link_type, marks })
    }

    /// Sends the frames in order, and returns how many the kernel refused.
    pub fn send(&self, mut frames: &[Frame]) -> u64 {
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

    /// A frame's EtherType, or 0 if the kernel can read it from the frame.
    fn protocol(&self, frame: &Frame) -> i32 {
        if self.link_type == LinkType::Ethernet {
            return 0;
        }
        let ip_version = frame.bytes.get(VIRTIO_HEADER).map(|first| first >> 4);
        if ip_version == Some(6) { libc::ETH_P_IPV6 } else { libc::ETH_P_IP }
    }

    /// Fills in the zeroed message for the frame at this position of a batch.
    fn describe(&self, frame: &Frame, position: usize, parts: &mut MessageParts, message: &mut libc::msghdr) {
        let protocol = self.protocol(frame);
        if protocol != 0 {
            parts.address = packet_address(self.index, protocol);
            message.msg_name = (&raw mut parts.address).cast();
            message.msg_namelen = size_of::<libc::sockaddr_ll>() as _;
        }
        parts.pieces[0] = piece(&frame.bytes);
        message.msg_iovlen = 1;

        if let Marks::Restored { shared, sender } = &self.marks {
            // The eBPF programs always use a TAP device. The redirect takes the Ethernet header off again.
            if self.link_type != LinkType::Ethernet {
                let (virtio, packet) = frame.bytes.split_at(VIRTIO_HEADER);
                parts.head[..VIRTIO_HEADER].copy_from_slice(virtio);
                parts.head[VIRTIO_HEADER + ETHERNET_HEADER - 2..]
                    .copy_from_slice(&(protocol as u16).to_be_bytes());
                shift_virtio_offsets(&mut parts.head, ETHERNET_HEADER as i16);
                parts.pieces = [piece(&parts.head), piece(packet)];
                message.msg_iovlen = 2;
            }
            if frame.metadata != Metadata::default() {
                parts.mark.header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<u32>()) as _;
                parts.mark.header.cmsg_level = libc::SOL_SOCKET;
                parts.mark.header.cmsg_type = libc::SO_MARK;
                parts.mark.mark = shared.return_mark(*sender, position, frame.metadata);
                message.msg_control = (&raw mut parts.mark).cast();
                message.msg_controllen = size_of::<MarkMessage>() as _;
            }
        }
        message.msg_iov = (&raw mut parts.pieces).cast();
    }

    /// Sends up to [`BATCH`] frames in one call, and returns how many went before the first that was refused.
    #[expect(unsafe_code, reason = "sendmmsg(2) to packet addresses has no safe wrapper")]
    fn send_batch(&self, frames: &[Frame]) -> io::Result<i64> {
        // Only as many as are needed are zeroed, since most batches are small.
        let mut all_parts = [const { std::mem::MaybeUninit::<MessageParts>::uninit() }; BATCH];
        let mut messages = [const { std::mem::MaybeUninit::<libc::mmsghdr>::uninit() }; BATCH];
        for (position, (parts, message)) in
            all_parts.iter_mut().zip(&mut messages).take(frames.len()).enumerate()
        {
            // SAFETY: this is a structure of numbers and raw pointers, for which zero is valid.
            let parts = parts.write(unsafe { std::mem::zeroed() });
            // SAFETY: this is a structure of numbers and raw pointers, for which zero is valid.
            let message = message.write(unsafe { std::mem::zeroed() });
            self.describe(&frames[position], position, parts, &mut message.msg_hdr);
        }
        // SAFETY: so many messages have been written. They point to frames and parts that outlive the call.
        check(unsafe {
            libc::sendmmsg(self.socket.as_raw_fd(), messages.as_mut_ptr().cast(), frames.len() as _, 0)
        })
    }
}
