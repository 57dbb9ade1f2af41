//! Sending one item. It is compiled for each discipline, so that a dequeue chooses among them once.

use super::clock::LinkClock;
use super::queues::Queues;
use crate::discipline::{Item, Order, Pick};
use crate::prefetch::FEW_CLASSES;
use crate::time::Fine;
use crate::{ClassId, Sent, Time};

pub(super) enum Turn<T> {
    /// With whether that has emptied its class.
    Sent(Sent<T>, bool),
    /// Nothing may go before this later time.
    Until(Fine),
    /// It is this class's turn, and its queue is not a plain one.
    Special(u32),
}

#[inline(always)]
pub(super) fn take<T>(
    order: &mut impl Order,
    queues: &mut Queues<T>,
    clock: &mut LinkClock,
    start: (Fine, Time),
) -> Turn<T> {
    match order.pick(start.0, queues) {
        Pick::Until(later) => Turn::Until(later),
        Pick::Class(class) => match queues.pop_built_in(class) {
            Some((item, departure)) => {
                Turn::Sent(send(order, queues, clock, start, item, departure), departure.head.is_none())
            }
            None => Turn::Special(class),
        },
    }
}

#[inline(always)]
pub(super) fn send<T>(
    order: &mut impl Order,
    queues: &Queues<T>,
    clock: &mut LinkClock,
    (start, start_time): (Fine, Time),
    (class, item): (ClassId, T),
    departure: Item,
) -> Sent<T> {
    let (end, end_time) = clock.transmit(departure.size);
    order.sent(start, end, departure);
    if queues.slots.len() > FEW_CLASSES {
        order.look_ahead(|class, earlier| queues.prefetch(class, earlier));
    }
    Sent { item, class, size: departure.size, start: start_time, end: end_time, marked: false }
}
