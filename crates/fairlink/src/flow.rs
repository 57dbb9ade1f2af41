//! Flows, and the settings of a leaf that keeps them apart.

use core::time::Duration;

use crate::units::time::nanos;

/// The flow that an item belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Flow {
    pub(crate) hash: u32,
    pub(crate) markable: bool,
}

impl Flow {
    /// The flow with this hash. For packets, hash the addresses, protocol and ports under a secret key,
    /// so that no sender can choose to share another's queue.
    pub const fn new(hash: u32) -> Self {
        Self { hash, markable: false }
    }

    /// Sets whether the item's sender slows down for a [mark](crate::Sent::marked), as it would for a loss.
    /// An IP packet says so in its ECN field.
    pub const fn markable(mut self, markable: bool) -> Self {
        self.markable = markable;
        self
    }

    /// The hash that it was [made](Self::new) with.
    pub const fn get_hash(self) -> u32 {
        self.hash
    }

    /// Whether it is [markable](Self::markable).
    pub const fn is_markable(self) -> bool {
        self.markable
    }
}

/// FQ-CoDel, as RFC 8290 and RFC 8289 describe it.
///
/// Each flow has a queue, and they take turns. A flow that had nothing waiting goes first, so a voice
/// call does not wait behind a download. A flow whose items have waited longer than the
/// [target](Self::target) for a whole [interval](Self::interval) loses one, as
/// [`Late`](crate::DropReason::Late), and then loses them ever more often until it slows down.
/// When a buffer is full, the longest flow loses its oldest item.
///
/// Items keep their order within a flow. A flow takes memory only while it has items, or for 16 intervals
/// after CoDel has dropped from it.
///
/// ```
/// use fairlink::{Class, Dequeue, Flow, FqCodel, Link, Rate, Scheduler, Time};
///
/// let mut link = Scheduler::new(Link::new(Rate::bits_per_second(10_000_000)?));
/// let home = link.add_class(Class::new().flow_queues(FqCodel::new()))?;
/// for _ in 0..100 {
///     link.enqueue_flow(Time::ZERO, home, Flow::new(1), 1514, "download", drop);
/// }
/// let Dequeue::Send(first) = link.dequeue(Time::ZERO, drop) else { unreachable!() };
///
/// link.enqueue_flow(first.end, home, Flow::new(2), 200, "call", drop);
/// assert!(matches!(link.dequeue(first.end, drop), Dequeue::Send(sent) if sent.item == "call"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct FqCodel {
    /// CoDel's target, in nanoseconds.
    pub(crate) target: u64,
    /// CoDel's interval, in nanoseconds.
    pub(crate) interval: u64,
    pub(crate) flows: u32,
    pub(crate) quantum: Option<u32>,
    pub(crate) marking: bool,
}

impl FqCodel {
    /// The RFCs' settings, which suit the Internet.
    pub const fn new() -> Self {
        Self { target: 5_000_000, interval: 100_000_000, flows: 1024, quantum: None, marking: true }
    }

    /// Sets the queueing delay that CoDel tolerates. The default is 5 ms.
    ///
    /// A slow leaf cannot keep to that without its queue running empty. So the target is raised to the time
    /// that one and a half [largest items](crate::Link::max_size) take at the rate at which the leaf is being
    /// served. The interval is raised by as much, and to at least two targets.
    pub fn target(mut self, target: Duration) -> Self {
        self.target = nanos(target);
        self
    }

    /// Sets how long a sender is given to react: about its longest round trip. The default is 100 ms.
    pub fn interval(mut self, interval: Duration) -> Self {
        self.interval = nanos(interval);
        self
    }

    /// Sets how many queues the flows are hashed into, at least 1. The default is 1,024.
    pub fn flows(mut self, flows: u32) -> Self {
        self.flows = flows.max(1);
        self
    }

    /// Sets how much a flow may send in a turn, at least 1. The default is
    /// [`Link::max_size`](crate::Link::max_size). An item counts for at most 256 turns.
    pub fn quantum(mut self, quantum: impl Into<Option<u32>>) -> Self {
        self.quantum = quantum.into();
        self
    }

    /// Sets whether CoDel marks and sends a [markable](Flow::markable) item that it would otherwise drop.
    /// By default it does.
    pub fn marking(mut self, marking: bool) -> Self {
        self.marking = marking;
        self
    }
}

impl Default for FqCodel {
    fn default() -> Self {
        Self::new()
    }
}
