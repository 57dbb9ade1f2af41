//! Choosing and sending one item.
//!
//! These functions are compiled for each algorithm, so that a dequeue branches on the discipline only once.

use super::clock::{Instant, LinkClock};
use super::queues::{Dequeued, Queues};
use crate::Sent;
use crate::discipline::{Algorithm, Pick, Queued};
use crate::units::time::FixedNanos;

/// What came of offering the link to the algorithm.
pub(super) enum Outcome<T> {
    /// An item was sent. `emptied` is whether it was its class's last.
    Sent { sent: Sent<T>, emptied: bool },
    /// Nothing may go before this later time.
    Until(FixedNanos),
    /// This class was picked, and has flow queues or a custom queue. The caller must serve it.
    NonFifo(u32),
}

/// Acts on an algorithm's pick, and sends the class's first item if its queue is a FIFO.
#[inline(always)]
pub(super) fn send_picked<T>(
    algorithm: &mut impl Algorithm,
    queues: &mut Queues<T>,
    clock: &mut LinkClock,
    start: Instant,
    pick: Pick,
) -> Outcome<T> {
    let class = match pick {
        Pick::Until(later) => return Outcome::Until(later),
        Pick::Class(class) => class,
    };
    let Some(dequeued) = queues.pop_fifo(class) else { return Outcome::NonFifo(class) };
    let event = dequeued.event;
    let sent = send(algorithm, queues, clock, start, dequeued);
    Outcome::Sent { sent, emptied: event.head.is_none() }
}

/// Charges the link and the algorithm for an item that has left its queue.
#[inline(always)]
pub(super) fn send<T>(
    algorithm: &mut impl Algorithm,
    queues: &Queues<T>,
    clock: &mut LinkClock,
    start: Instant,
    dequeued: Dequeued<T>,
) -> Sent<T> {
    let Dequeued { item, class, event } = dequeued;
    let end = clock.transmit(event.size);
    algorithm.on_sent(start.exact, end.exact, event);
    if queues.has_many_classes() {
        algorithm.look_ahead(class.index, queues);
    }
    Sent { item, class, size: event.size, start: start.time, end: end.time, marked: false }
}
