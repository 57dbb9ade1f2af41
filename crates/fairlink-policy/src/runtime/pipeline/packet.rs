//! What the pipeline needs to know of a packet, and what it tells its owner.

use fairlink::{Flow, Time};

use super::DropCause;

/// A class's number in a pipeline. Unlike its index in the policy, it stays the same across reloads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub(super) u32);

impl Slot {
    /// The slot of a class of the policy that the pipeline was made with. It is the class's index.
    #[inline]
    pub fn initial(class: usize) -> Self {
        Self(class as u32)
    }

    /// A small number, to index tables with.
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// Where a packet is to be queued.
#[derive(Clone, Copy)]
pub struct Route {
    /// Its leaf.
    pub leaf: Slot,
    /// Its flow, which matters only in a leaf with flow queues.
    pub flow: Flow,
    /// Its [host](crate::PerHost::host_of), which matters only in a class per host.
    pub host: u128,
}

/// A packet in a pipeline.
pub trait Packet {
    /// What it takes on the link, in bytes.
    fn size(&self) -> u32;

    /// What it takes of the [limit on memory](super::Pipeline::set_memory_limit), in bytes. It may not change.
    fn memory(&self) -> u64;
}

/// Hears what becomes of packets inside a pipeline.
pub trait Events<P> {
    /// The packet has passed the policers and the regulator, and is about to be offered to the scheduler.
    /// `overflows` says that its host is past the limit, and shares a class with others.
    #[inline]
    fn scheduling(&mut self, _now: Time, _packet: &mut P, _overflows: bool) {}

    /// An update has added or changed a class, which is now under `parent`.
    fn class_placed(&mut self, _class: Slot, _parent: Option<Slot>) {}

    /// The packet will not be sent.
    fn dropped(&mut self, now: Time, packet: P, cause: DropCause);
}
