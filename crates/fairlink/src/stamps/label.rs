//! The label that an item carries from hop to hop, and the encoder that makes it at the network's edge.

use core::time::Duration;

use super::Reservation;
use crate::Time;
use crate::units::time::{FixedNanos, nanos, times};

/// The width of each of the two fields of the wire form.
const FIELD_BITS: u32 = 48;
const FIELD_BYTES: usize = FIELD_BITS as usize / 8;

/// What an item carries: its stamp, and L/α, which is its flow's part of what each hop adds to the stamp.
/// A hop needs to know nothing else of the flow. L is the flow's largest item, and α its reserved rate.
///
/// | Scheme | At the edge | Each hop is given |
/// |---|---|---|
/// | The paper's | An [`Encoder`] | Its [transit](super::Hop::transit) |
/// | Core-stateless guaranteed rate | An [`Encoder`] with β = 0, which is a virtual clock | Its transit, which is then L/c and the propagation |
/// | DETF, for flows that are paced at α | [`Label::detf`] | Its transit |
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct Label {
    stamp: Time,
    /// L/α, the time that the flow's largest item takes at its reserved rate, in nanoseconds.
    item_time: u64,
}

impl Label {
    /// How far a stamp on the wire may be from the clock of a hop that reads it: about 39 hours.
    pub const REACH: Duration = Duration::from_nanos(1 << (FIELD_BITS - 1));

    /// The label of dynamic earliest time first (DETF), whose stamp is the arrival plus L/α. It needs no state
    /// at the edge, but a flow that sends faster than α then delays the others without bound.
    pub fn detf(reservation: Reservation, arrival: Time) -> Self {
        let item_time = reservation.item_time();
        Self { stamp: arrival + item_time, item_time: nanos(item_time) }
    }

    /// The time by which the item is due at its present hop.
    pub fn stamp(self) -> Time {
        self.stamp
    }

    /// The label for the next hop: its stamp is later by this hop's `transit`, and by the flow's L/α.
    pub fn advanced(self, transit: Duration) -> Self {
        Self { stamp: self.stamp + transit + Duration::from_nanos(self.item_time), ..self }
    }

    /// The wire form: the stamp modulo 2⁴⁸, and then L/α; each in nanoseconds, in six bytes, the highest first.
    ///
    /// `None` if the stamp is over half the [reach](Self::REACH) from `now`, or L/α is over that. Drop such an
    /// item: its flow is far past its rate, and its stamp could wrap round and pass for an urgent one.
    pub fn to_bytes(self, now: Time) -> Option<[u8; 12]> {
        let distance = self.stamp.as_nanos().abs_diff(now.as_nanos()).max(self.item_time);
        if distance > nanos(Self::REACH) / 2 {
            return None;
        }
        let fields = (u128::from(self.stamp.as_nanos()) << FIELD_BITS) | u128::from(self.item_time);
        fields.to_be_bytes().last_chunk().copied()
    }

    /// Reads the wire form. Of the stamps that it can stand for, it takes the nearest to `now`.
    pub fn from_bytes(bytes: [u8; 12], now: Time) -> Self {
        let (stamp, item_time) = bytes.split_at(FIELD_BYTES);
        // The stamp's distance from `now` modulo 2⁴⁸, sign-extended to 64 bits.
        let distance = read_big_endian(stamp).wrapping_sub(now.as_nanos());
        let offset = ((distance << (64 - FIELD_BITS)) as i64) >> (64 - FIELD_BITS);
        Self {
            stamp: Time::from_nanos(now.as_nanos().saturating_add_signed(offset)),
            item_time: read_big_endian(item_time),
        }
    }
}

fn read_big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| (number << 8) | u64::from(byte))
}

/// Gives one flow's items the earliest stamps that fit its reservation, whatever it sends:
/// `clock = max(clock, arrival) + size/α`, and the stamp is `max(arrival, clock − β/α)`.
#[derive(Clone, Debug)]
pub struct Encoder {
    /// 1/α.
    time_per_unit: FixedNanos,
    /// β/α, by which a stamp may come before the clock.
    tolerance: FixedNanos,
    /// L/α in nanoseconds, which is copied into each label.
    item_time: u64,
    /// When a private link of rate α would finish the items so far.
    clock: FixedNanos,
}

impl Encoder {
    /// An encoder for a flow that has sent nothing yet.
    pub fn new(reservation: Reservation) -> Self {
        let time_per_unit = reservation.alpha.time_per_unit();
        Self {
            time_per_unit,
            tolerance: times(time_per_unit, reservation.beta),
            item_time: nanos(reservation.item_time()),
            clock: 0,
        }
    }

    /// The label of the next item. Arrivals must be in order, and no item larger than was reserved for.
    pub fn label(&mut self, arrival: Time, size: u32) -> Label {
        self.clock = self.clock.max(arrival.fixed()).saturating_add(times(self.time_per_unit, size.into()));
        Label {
            stamp: Time::ceil(self.clock.saturating_sub(self.tolerance)).max(arrival),
            item_time: self.item_time,
        }
    }
}
