//! Sending one item. It is compiled for each discipline, so that a dequeue chooses among them once.

use super::clock::LinkClock;
use super::queues::Queues;
use crate::collections::prefetch::FEW_CLASSES;
use crate::discipline::{Algorithm, ItemEvent, Pick};
use crate::units::time::FixedNanos;
use crate::{ClassId, Sent, Time};

pub(super) enum Turn<T> {
    /// With whether that has emptied its class.
    Sent(Sent<T>, bool),
    /// Nothing may go before this later time.
    Until(FixedNanos),
    /// It is this class's turn, and its queue is not a plain one.
    Special(u32),
}

#[inline(always)]
pub(super) fn take<T>(
    algorithm: &mut impl Algorithm,
    queues: &mut Queues<T>,
    clock: &mut LinkClock,
    start: (FixedNanos, Time),
) -> Turn<T> {
    match algorithm.pick(start.0, queues) {
        Pick::Until(later) => Turn::Until(later),
        Pick::Class(class) => match queues.pop_built_in(class) {
            Some((item, departure)) => {
                Turn::Sent(send(algorithm, queues, clock, start, item, departure), departure.head.is_none())
            }
            None => Turn::Special(class),
        },
    }
}

#[inline(always)]
pub(super) fn send<T>(
    algorithm: &mut impl Algorithm,
    queues: &Queues<T>,
    clock: &mut LinkClock,
    (start, start_time): (FixedNanos, Time),
    (class, item): (ClassId, T),
    departure: ItemEvent,
) -> Sent<T> {
    let (end, end_time) = clock.transmit(departure.size);
    algorithm.on_sent(start, end, departure);
    if queues.slots.len() > FEW_CLASSES {
        algorithm.look_ahead(|class, earlier| queues.prefetch(class, earlier));
    }
    Sent { item, class, size: departure.size, start: start_time, end: end_time, marked: false }
}
