//! How items are offered in a burst, and how they come back to the caller.

use crate::{ClassId, Flow, Time};

/// An item for [`Scheduler::enqueue_burst`](crate::Scheduler::enqueue_burst).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Offer<T> {
    /// The item.
    pub item: T,
    /// The leaf in which it is to wait.
    pub class: ClassId,
    /// What it costs.
    pub size: u32,
    /// Its flow, which matters only in a leaf that keeps flows apart.
    pub flow: Flow,
}

impl<T> Offer<T> {
    /// An item that costs `size`, for a leaf. Its flow is `Flow::new(0)`.
    pub fn new(class: ClassId, size: u32, item: T) -> Self {
        Self { item, class, size, flow: Flow::new(0) }
    }

    /// Sets its flow.
    #[must_use]
    pub fn flow(self, flow: Flow) -> Self {
        Self { flow, ..self }
    }
}

/// The answer of [`Scheduler::dequeue`](crate::Scheduler::dequeue).
#[derive(Debug)]
#[must_use = "it may hold an item"]
pub enum Dequeue<T> {
    /// Send this item now.
    Send(Sent<T>),
    /// Items wait, but none may go before this time, unless one arrives or a setting changes.
    Wait(Time),
    /// Nothing waits.
    Empty,
}

/// An item whose turn has come.
#[derive(Debug)]
#[non_exhaustive]
pub struct Sent<T> {
    /// The item.
    pub item: T,
    /// The leaf in which it waited.
    pub class: ClassId,
    /// The size that it was charged for.
    pub size: u32,
    /// When its turn began on the link's clock. That is the time of the call, or earlier while a
    /// late caller [catches up](crate::Link::catch_up). It is later only once
    /// [`dequeue_burst`](crate::Scheduler::dequeue_burst) has been asked for turns ahead.
    pub start: Time,
    /// When its last bit leaves and the link is free again.
    pub end: Time,
    /// Whether it waited too long in a flow queue, and was sent only because it is
    /// [markable](crate::Flow::markable); or a [`LeafQueue`](crate::LeafQueue) has marked it. If so, tell
    /// its sender to slow down: in an IP packet, set Congestion Experienced.
    pub marked: bool,
}

/// An item that will not be sent.
#[derive(Debug)]
#[non_exhaustive]
pub struct Dropped<T> {
    /// The item.
    pub item: T,
    /// The class to which it was offered.
    pub class: ClassId,
    /// The size with which it was offered.
    pub size: u32,
    /// Why it was dropped.
    pub reason: DropReason,
}

/// Why an item was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DropReason {
    /// Its class's buffer was full.
    ClassFull,
    /// The link's total buffer was full, and its class was [over its share](crate::Link::total_buffer).
    TotalFull,
    /// Its class was removed or never added.
    NoSuchClass,
    /// Its class has children, so it queues nothing.
    NotALeaf,
    /// [CoDel](crate::FqCodel), or a [`LeafQueue`](crate::LeafQueue), found that it had waited too long.
    Late,
    /// It was [purged](crate::Scheduler::purge), or a [`LeafQueue`](crate::LeafQueue) found that its
    /// sender had given up.
    Cancelled,
}
