//! The ring into which the kernel copies diverted packets, and from which a worker reads them with no system call.
//!
//! It is a packet socket's `TPACKET_V2` ring on the TAP device. A packet that is too large for a slot has only
//! its beginning there, and is read whole from the socket's queue.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, SystemTime};

use rustix::net::sockopt::{set_socket_recv_buffer_size, set_socket_recv_buffer_size_force};
use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};

use super::bpf::Prefix;
use super::mapping::Mapping;
use super::{bind_to_device, check, set_socket_option};
use crate::VIRTIO_HEADER;
use crate::engine::shift_virtio_offsets;

/// A slot has room for the kernel's headers, the prefix and a frame of 1,514 bytes with its tags. It is an odd
/// number of cache lines, or small packets would all fall in a few of the cache's sets.
const SLOT_SIZE: u32 = 27 * 64;

/// The kernel allocates the ring in blocks of this size, which every size of page divides.
const BLOCK_SIZE: u32 = 64 << 10;
const BLOCKS: u32 = 112;
const SLOTS_PER_BLOCK: u32 = BLOCK_SIZE / SLOT_SIZE;

/// How many packets the ring holds: about 15 ms of the smallest, at the rate that one core sends them.
pub(crate) const RING_SLOTS: u32 = BLOCKS * SLOTS_PER_BLOCK;

/// How many bytes of packets that are larger than a slot may be unread.
const LARGE_PACKETS_BUFFER: usize = 32 << 20;

/// A VLAN tag goes after a frame's two addresses.
const ETHERNET_ADDRESSES: usize = 12;

/// What was in a slot.
pub(crate) enum Slot {
    /// A virtio header and a frame, and the prefix that came before it.
    Frame(Vec<u8>, Prefix),
    /// A packet that is lost, or that is not one of the diverting program's.
    Unusable,
}

pub(crate) struct RxRing {
    socket: OwnedFd,
    mapping: Mapping,
    next: u32,
    /// The packets that found the ring full, or the socket's queue.
    lost: u64,
}

#[expect(unsafe_code, reason = "the ring is a raw mapping, and packet sockets have no safe wrapper")]
impl RxRing {
    /// Starts to copy every packet that enters or leaves the device with this index.
    pub fn open(index: u32) -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = socket_with(AddressFamily::PACKET, SocketType::RAW, flags, None)?;
        set_socket_option(
            &socket,
            libc::SOL_PACKET,
            libc::PACKET_VERSION,
            libc::tpacket_versions::TPACKET_V2 as u32,
        )?;
        set_socket_option(&socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, 1_u32)?;
        set_socket_option(&socket, libc::SOL_PACKET, libc::PACKET_COPY_THRESH, 1_u32)?;
        set_socket_recv_buffer_size_force(&socket, LARGE_PACKETS_BUFFER)
            .or_else(|_| set_socket_recv_buffer_size(&socket, LARGE_PACKETS_BUFFER))?;
        let request = libc::tpacket_req {
            tp_block_size: BLOCK_SIZE,
            tp_block_nr: BLOCKS,
            tp_frame_size: SLOT_SIZE,
            tp_frame_nr: RING_SLOTS,
        };
        set_socket_option(&socket, libc::SOL_PACKET, libc::PACKET_RX_RING, request)?;
        let mapping = Mapping::new(&socket, (BLOCKS * BLOCK_SIZE) as usize)?;

        bind_to_device(&socket, index, libc::ETH_P_ALL)?;
        Ok(Self { socket, mapping, next: 0, lost: 0 })
    }

    /// The next slot and its header, if the kernel has filled it.
    #[inline]
    fn peek(&self) -> Option<(*mut u8, libc::tpacket2_hdr)> {
        let offset = self.next / SLOTS_PER_BLOCK * BLOCK_SIZE + self.next % SLOTS_PER_BLOCK * SLOT_SIZE;
        // SAFETY: `next` is below the number of slots, so this is within the mapping.
        let slot = unsafe { self.mapping.start().add(offset as usize) };
        // SAFETY: a slot begins with its aligned status word, by which the kernel and we hand it over.
        let status = unsafe { AtomicU32::from_ptr(slot.cast()) };
        if status.load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
            return None;
        }
        // SAFETY: the slot is ours until the status is given back, and the kernel has written its header.
        Some((slot, unsafe { slot.cast::<libc::tpacket2_hdr>().read() }))
    }

    /// How long the next packet has been in the ring, by the system's clock, which can be set.
    pub fn age_of_next(&self) -> Option<Duration> {
        let (_, header) = self.peek()?;
        (SystemTime::UNIX_EPOCH + Duration::new(header.tp_sec.into(), header.tp_nsec)).elapsed().ok()
    }

    /// Takes the next slot's packet, or returns `None` if the ring is empty.
    #[inline]
    pub fn read(&mut self) -> Option<Slot> {
        let (slot, header) = self.peek()?;
        // SAFETY: the kernel does not write to a slot that is ours.
        let contents = unsafe { std::slice::from_raw_parts(slot, SLOT_SIZE as usize) };
        let copied = self.copy_out(&header, contents);
        // SAFETY: a slot begins with its aligned status word, by which the kernel and we hand it over.
        unsafe { AtomicU32::from_ptr(slot.cast()) }.store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.next = (self.next + 1) % RING_SLOTS;
        Some(copied.unwrap_or(Slot::Unusable))
    }

    /// Copies a packet without its prefix, and with its VLAN tag back in the frame.
    #[inline]
    fn copy_out(&mut self, header: &libc::tpacket2_hdr, slot: &[u8]) -> Option<Slot> {
        let start = usize::from(header.tp_mac);
        let virtio = slot.get(start.checked_sub(VIRTIO_HEADER)?..start)?;
        let (prefix, frame) = slot.get(start..start + header.tp_snaplen as usize)?.split_first_chunk()?;
        let is_queued = header.tp_status & libc::TP_STATUS_COPY != 0;
        if header.tp_snaplen < header.tp_len && !is_queued {
            self.lost += 1;
            return None;
        }
        let mut tag = &[][..];
        let tag_words = [header.tp_vlan_tpid.to_be_bytes(), header.tp_vlan_tci.to_be_bytes()];
        if header.tp_status & libc::TP_STATUS_VLAN_VALID != 0 {
            tag = tag_words.as_flattened();
        }

        let mut bytes =
            Vec::with_capacity(VIRTIO_HEADER + header.tp_len as usize - Prefix::LENGTH + tag.len());
        let (addresses, rest) = frame.split_at(frame.len().min(ETHERNET_ADDRESSES));
        bytes.extend_from_slice(virtio);
        bytes.extend_from_slice(addresses);
        bytes.extend_from_slice(tag);
        if !is_queued {
            bytes.extend_from_slice(rest);
        } else if self.read_rest(&mut bytes).is_err() {
            self.lost += 1;
            return None;
        }
        shift_virtio_offsets(&mut bytes, tag.len() as i16 - Prefix::LENGTH as i16);
        Some(Slot::Frame(bytes, Prefix::parse(prefix)?))
    }

    /// Reads the next packet of the socket's queue, and appends what follows its addresses.
    fn read_rest(&self, bytes: &mut Vec<u8>) -> io::Result<()> {
        let mut known = [0_u8; VIRTIO_HEADER + Prefix::LENGTH + ETHERNET_ADDRESSES];
        let room = bytes.spare_capacity_mut();
        let parts = [
            libc::iovec { iov_base: known.as_mut_ptr().cast(), iov_len: known.len() },
            libc::iovec { iov_base: room.as_mut_ptr().cast(), iov_len: room.len() },
        ];
        // SAFETY: both parts may be written, for the lengths that are given.
        let read = || check(unsafe { libc::readv(self.socket.as_raw_fd(), parts.as_ptr(), 2) } as i64);
        let length = match read() {
            // This reports that the device has been down, and leaves the packet in the queue.
            Err(error) if error.kind() == io::ErrorKind::NetworkDown => read()?,
            result => result?,
        };
        // SAFETY: the kernel has written that much of the second part.
        unsafe { bytes.set_len(bytes.len() + (length as usize).saturating_sub(known.len())) };
        Ok(())
    }

    /// How many packets it has lost for want of room.
    pub fn lost(&mut self) -> u64 {
        let mut counts = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
        let mut length = size_of_val(&counts) as libc::socklen_t;
        let socket = self.socket.as_raw_fd();
        // SAFETY: the kernel writes no more than `length` bytes. It starts its counts afresh each time.
        _ = unsafe {
            libc::getsockopt(
                socket,
                libc::SOL_PACKET,
                libc::PACKET_STATISTICS,
                (&raw mut counts).cast(),
                &raw mut length,
            )
        };
        self.lost += u64::from(counts.tp_drops);
        self.lost
    }
}

impl AsFd for RxRing {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
