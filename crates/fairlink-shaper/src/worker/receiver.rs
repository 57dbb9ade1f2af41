//! Where a worker reads diverted frames.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use fairlink::Time;

use super::overload::OverloadControl;
use crate::VIRTIO_HEADER;
use crate::sys::bpf::{Prefix, SharedMap};
use crate::sys::rx_ring::{RxRing, Slot};
use crate::sys::tap::Tap;

/// Reading stops after so many frames, or so many bytes, so that sending gets its turn.
const BATCH_FRAMES: usize = 64;
const BATCH_BYTES: usize = 256 << 10;

/// What one batch of reading brought.
#[derive(Default)]
pub(super) struct Batch {
    pub frames: usize,
    pub bytes: usize,
    /// Someone has removed the TAP device. The supervisor hears of that too, and makes another.
    pub is_closed: bool,
}

impl Batch {
    /// Whether it stopped at a limit, so that there may be more to read.
    pub fn is_full(&self) -> bool {
        self.frames >= BATCH_FRAMES || self.bytes >= BATCH_BYTES
    }
}

pub(crate) enum Receiver {
    /// The eBPF programs' way.
    Ring(RingReceiver),
    /// The classic method's way: a system call for each frame, which has only its bytes.
    Tap(TapReceiver),
}

pub(crate) struct RingReceiver {
    ring: RxRing,
    shared: Arc<SharedMap>,
    overload: OverloadControl,
    /// The device lasts for as long as this is open.
    _tap: Tap,
}

pub(crate) struct TapReceiver {
    tap: Tap,
    /// The TAP device's own Ethernet address, which no diverted frame is from.
    own_address: Option<[u8; 6]>,
    buffer: Vec<u8>,
}

impl Receiver {
    pub fn ring(tap: Tap, ring: RxRing, shared: Arc<SharedMap>) -> Self {
        Self::Ring(RingReceiver { ring, shared, overload: OverloadControl::default(), _tap: tap })
    }

    pub fn tap(tap: Tap, own_address: Option<[u8; 6]>) -> Self {
        Self::Tap(TapReceiver { tap, own_address, buffer: Vec::new() })
    }

    /// Gives a batch of frames to `take`, which may take a frame's buffer, and returns whether the frame's
    /// class is inside its guarantee.
    #[inline]
    pub(super) fn read(&mut self, now: Time, take: impl FnMut(&mut Vec<u8>, &Prefix) -> bool) -> Batch {
        match self {
            Self::Ring(receiver) => receiver.read(now, take),
            Self::Tap(receiver) => receiver.read(take),
        }
    }

    /// How long the next frame has waited to be read. A TAP device cannot tell.
    pub(super) fn age_of_next(&self) -> Option<Duration> {
        let Self::Ring(receiver) = self else { return None };
        receiver.ring.age_of_next()
    }

    /// Follows a change of the TAP device's address.
    pub fn set_own_address(&mut self, address: Option<[u8; 6]>) {
        if let Self::Tap(receiver) = self {
            receiver.own_address = address;
        }
    }

    /// How many frames were lost before they could be read. `None` if the TAP device counts those.
    pub fn overruns(&mut self) -> Option<u64> {
        let Self::Ring(receiver) = self else { return None };
        Some(receiver.ring.lost() + receiver.shared.dropped())
    }
}

impl RingReceiver {
    #[inline]
    fn read(&mut self, now: Time, mut take: impl FnMut(&mut Vec<u8>, &Prefix) -> bool) -> Batch {
        let mut batch = Batch::default();
        let mut last_serial = None;
        while !batch.is_full() {
            let Some(slot) = self.ring.read() else { break };
            batch.frames += 1;
            let Slot::Frame(mut bytes, prefix) = slot else { continue };
            batch.bytes += bytes.len();
            last_serial = Some(prefix.serial);
            self.shared.set_conforming(prefix.flow_hash, take(&mut bytes, &prefix));
        }
        // Packets that were lost on their way to the ring must not count as unread for ever.
        let diverted = self.shared.diverted();
        let read = if batch.is_full() { last_serial.unwrap_or(diverted) } else { diverted };
        self.shared.set_read(read);
        if let Some(limits) =
            self.overload.observe(now, diverted.wrapping_sub(read) as i32, self.shared.dropped())
        {
            self.shared.set_limits(limits);
        }
        batch
    }
}

impl TapReceiver {
    fn read(&mut self, mut take: impl FnMut(&mut Vec<u8>, &Prefix) -> bool) -> Batch {
        let mut batch = Batch::default();
        while !batch.is_full() {
            match self.tap.read(&mut self.buffer) {
                Ok(true) => {}
                Ok(false) => break,
                Err(_) => return Batch { is_closed: true, ..batch },
            }
            batch.frames += 1;
            batch.bytes += self.buffer.len();
            let source = self.buffer.get(VIRTIO_HEADER + 6..).and_then(<[u8]>::first_chunk);
            if source.is_none() || source != self.own_address.as_ref() {
                take(&mut self.buffer, &Prefix::default());
            }
        }
        batch
    }
}

impl AsFd for Receiver {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Ring(receiver) => receiver.ring.as_fd(),
            Self::Tap(receiver) => receiver.tap.as_fd(),
        }
    }
}
