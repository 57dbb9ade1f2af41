//! The memory that one direction's programs share with the process: one value of an array map, mapped into it.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use fairlink::Time;

use crate::sys::mapping::Mapping;
use crate::{MAX_SENDERS, Metadata};

/// Flows are hashed into so many buckets. One that loses its place to another counts as new.
pub(super) const BUCKETS: usize = 1 << 15;

/// The mark of a packet that a worker sends back is this plus the number of its [`ReturnSlot`].
pub(crate) const RETURN_MARK: u32 = 0x7a00_0000;

/// A sender has a slot for each packet of one system call. The returning program has run by the time
/// that the call ends, so the next call can use them again.
pub(crate) const SLOTS_PER_SENDER: usize = 64;

/// Slot 0 stays at zero, for the packets that have nothing to be restored.
pub(super) const RETURN_SLOTS: usize = 1 + MAX_SENDERS * SLOTS_PER_SENDER;

/// What the returning program gives back to a packet. Its size is a power of two, so that a shift finds one.
#[repr(C, align(16))]
pub(super) struct ReturnSlot {
    pub mark: AtomicU32,
    pub priority: AtomicU32,
    pub is_for_other_host: AtomicU32,
}

/// The last packet of a bucket that the diverting program has admitted.
#[repr(C)]
pub(super) struct LastDiverted {
    pub flow_hash: AtomicU32,
    pub serial: AtomicU32,
}

/// What the worker has found of a bucket's flows. It is as large as [`LastDiverted`], so one offset finds both.
#[repr(C)]
pub(super) struct KnownFlows {
    /// The hash of one whose class is inside its guarantee. A flow that is over its own cannot overwrite this.
    pub conforming: AtomicU32,
    /// The hash of one whose class is over its guarantee.
    pub exceeding: AtomicU32,
}

/// How many packets may be unread before the diverting program drops one of each kind.
#[derive(Clone, Copy)]
pub(crate) struct AdmissionLimits {
    /// For a flow whose class is over its guarantee, and that has a packet unread already.
    pub busy_flow: u32,
    /// For any other flow of such a class.
    pub exceeding_flow: u32,
    /// For a flow of which the worker knows nothing.
    pub unknown_flow: u32,
}

/// The shared value. What the programs write and what the process writes are in different cache lines.
#[repr(C)]
pub(super) struct Layout {
    /// The serial number of the last packet that was diverted. CPUs race for it, so two packets can get one.
    pub diverted: AtomicU32,
    /// How many packets the diverting program has dropped.
    pub dropped: AtomicU64,
    _rest_of_line: [AtomicU64; 6],

    /// The end of the lease, by the kernel's monotonic clock.
    pub lease_end: AtomicU64,
    /// The serial number of the last packet that the worker has read.
    pub read: AtomicU32,
    pub busy_flow_limit: AtomicU32,
    pub exceeding_flow_limit: AtomicU32,
    pub unknown_flow_limit: AtomicU32,

    pub return_slots: [ReturnSlot; RETURN_SLOTS],
    pub last_diverted: [LastDiverted; BUCKETS],
    pub known_flows: [KnownFlows; BUCKETS],
}

pub(crate) struct SharedMap {
    map: OwnedFd,
    mapping: Mapping,
    /// How many nanoseconds this process's clock is ahead of the programs'. It is zero outside a time namespace.
    clock_offset: i64,
}

/// The offset of the monotonic clock in this process's time namespace, in nanoseconds.
fn clock_offset() -> Option<i64> {
    let offsets = std::fs::read_to_string("/proc/self/timens_offsets").ok()?;
    let (_, after_name) = offsets.split_once("monotonic")?;
    let mut numbers = after_name.split_whitespace();
    let seconds: i64 = numbers.next()?.parse().ok()?;
    let nanoseconds: i64 = numbers.next()?.parse().ok()?;
    seconds.checked_mul(1_000_000_000)?.checked_add(nanoseconds)
}

impl SharedMap {
    /// Creates it with a lease that has already ended.
    pub fn new(limits: AdmissionLimits) -> io::Result<Self> {
        let map = super::create_shared_value(size_of::<Layout>())?;
        let mapping = Mapping::new(&map, size_of::<Layout>())?;
        let shared = Self { map, mapping, clock_offset: clock_offset().unwrap_or(0) };
        shared.set_limits(limits);
        Ok(shared)
    }

    pub(super) fn descriptor(&self) -> i32 {
        self.map.as_raw_fd()
    }

    #[expect(unsafe_code, reason = "the value is in a raw mapping")]
    #[inline]
    fn layout(&self) -> &Layout {
        // SAFETY: the mapping is aligned, as large as a `Layout`, and lives as long as `self`. Any bytes are
        // a valid one, and all its fields are atomic, so the kernel may write them at any time.
        unsafe { &*self.mapping.start().cast() }
    }

    /// Sets the time, by this process's clock, after which packets pass unshaped.
    pub fn renew_lease(&self, until: Time) {
        self.layout().lease_end.store(until.as_nanos().saturating_add_signed(-self.clock_offset), Relaxed);
    }

    pub fn set_limits(&self, limits: AdmissionLimits) {
        let layout = self.layout();
        layout.busy_flow_limit.store(limits.busy_flow, Relaxed);
        layout.exceeding_flow_limit.store(limits.exceeding_flow, Relaxed);
        layout.unknown_flow_limit.store(limits.unknown_flow, Relaxed);
    }

    /// The serial number of the last packet that was diverted.
    pub fn diverted(&self) -> u32 {
        self.layout().diverted.load(Relaxed)
    }

    /// Tells the diverting program that all packets up to this serial number have been read.
    pub fn set_read(&self, serial: u32) {
        self.layout().read.store(serial, Relaxed);
    }

    /// How many packets the diverting program has dropped.
    pub fn dropped(&self) -> u64 {
        self.layout().dropped.load(Relaxed)
    }

    /// Tells the diverting program whether a flow's class is inside its guarantee.
    #[inline]
    pub fn set_conforming(&self, flow_hash: u32, conforms: bool) {
        let KnownFlows { conforming, exceeding } = &self.layout().known_flows[flow_hash as usize % BUCKETS];
        // Only changes are written, so that the cache line can stay with the CPUs that read it.
        let is_listed = conforming.load(Relaxed) == flow_hash;
        if conforms != is_listed {
            conforming.store(if conforms { flow_hash } else { 0 }, Relaxed);
        }
        let is_listed = exceeding.load(Relaxed) == flow_hash;
        if conforms == is_listed {
            exceeding.store(if conforms { 0 } else { flow_hash }, Relaxed);
        }
    }

    /// Leaves a packet's metadata for the returning program, and returns the mark to send it with.
    /// `position` is its place in the sender's system call.
    #[inline]
    pub fn return_mark(&self, sender: usize, position: usize, metadata: Metadata) -> u32 {
        let number = 1 + sender * SLOTS_PER_SENDER + position;
        let slot = &self.layout().return_slots[number];
        slot.mark.store(metadata.mark, Relaxed);
        slot.priority.store(metadata.priority, Relaxed);
        slot.is_for_other_host.store(metadata.is_for_other_host.into(), Relaxed);
        RETURN_MARK + number as u32
    }
}
