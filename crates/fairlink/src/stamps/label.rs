//! What an item carries, and how the edge makes it.

use core::time::Duration;

use super::Reservation;
use crate::Time;
use crate::units::time::{FixedNanos, nanos, times};

const BITS: u32 = 48;

/// A stamp, and the flow's own part of each increment. A hop needs nothing else of the flow.
///
/// | Scheme | At the edge | Each hop is given |
/// |---|---|---|
/// | The paper's | An [`Encoder`] | Its [transit](super::Hop::transit) |
/// | Core-stateless guaranteed rate | The same with β = 0, which is a virtual clock | The same, which is L/c and the propagation |
/// | DETF, for flows that are paced at α | [`Label::detf`] | The same |
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct Label {
    stamp: Time,
    /// L/α, in nanoseconds.
    own: u64,
}

impl Label {
    /// How far a stamp on the wire may be from the clock of a hop that reads it: about 39 hours.
    pub const REACH: Duration = Duration::from_nanos(1 << (BITS - 1));

    /// Dynamic earliest time first: the arrival plus L/α, with no state at the edge. A flow that sends faster
    /// than α then delays the others without bound.
    pub fn detf(reservation: Reservation, arrival: Time) -> Self {
        let own = reservation.item_time();
        Self { stamp: arrival + own, own: nanos(own) }
    }

    /// By when the item is due at its present hop.
    pub fn stamp(self) -> Time {
        self.stamp
    }

    /// The label for the next hop: its stamp is later by this hop's `transit`, and by the flow's L/α.
    pub fn advanced(self, transit: Duration) -> Self {
        Self { stamp: self.stamp + transit + Duration::from_nanos(self.own), ..self }
    }

    /// The wire form: the stamp modulo 2⁴⁸, and then L/α; each in nanoseconds, in six bytes, the highest first.
    ///
    /// `None` if the stamp is over half the [reach](Self::REACH) from `now`, or L/α is over that. Drop such an
    /// item: its flow is far past its rate, and its stamp could wrap round and pass for an urgent one.
    pub fn to_bytes(self, now: Time) -> Option<[u8; 12]> {
        let distance = self.stamp.as_nanos().abs_diff(now.as_nanos()).max(self.own);
        let both = (u128::from(self.stamp.as_nanos()) << BITS | u128::from(self.own)).to_be_bytes();
        both.last_chunk().copied().filter(|_| distance <= nanos(Self::REACH) / 2)
    }

    /// Reads the wire form. Of the stamps that it can stand for, it takes the nearest to `now`.
    pub fn from_bytes(bytes: [u8; 12], now: Time) -> Self {
        let number = |bytes: &[u8]| bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
        let offset = (number(&bytes[..6]).wrapping_sub(now.as_nanos()) << (64 - BITS)) as i64 >> (64 - BITS);
        Self {
            stamp: Time::from_nanos(now.as_nanos().saturating_add_signed(offset)),
            own: number(&bytes[6..]),
        }
    }
}

/// Gives one flow's items the earliest stamps that fit its reservation, whatever it sends:
/// `clock = max(clock, arrival) + size/α`, and the stamp is `max(arrival, clock − β/α)`.
#[derive(Clone, Debug)]
pub struct Encoder {
    pace: FixedNanos,
    credit: FixedNanos,
    own: u64,
    clock: FixedNanos,
}

impl Encoder {
    /// For a flow that has sent nothing yet.
    pub fn new(reservation: Reservation) -> Self {
        let pace = reservation.alpha.time_per_unit();
        Self { pace, credit: times(pace, reservation.beta), own: nanos(reservation.item_time()), clock: 0 }
    }

    /// The label of the next item. Arrivals must be in order, and no item larger than was reserved for.
    pub fn label(&mut self, arrival: Time, size: u32) -> Label {
        self.clock = self.clock.max(arrival.fixed()).saturating_add(times(self.pace, size.into()));
        Label { stamp: Time::ceil(self.clock.saturating_sub(self.credit)).max(arrival), own: self.own }
    }
}
