//! The bit budget of a band's virtual time.
//!
//! A *key* is a finish tag whose low 24 bits are replaced by the class's index. So one comparison orders two members,
//! breaks their tie and names the winner. Keys lie below 2⁶², and the two bits above mark those that cannot win.
//!
//! Each band has its own [`Scale`], such that no item moves a tag by more than a [`STEP`]. With items below 2¹⁷, a unit of
//! cost then moves its lightest member's tag by about 2⁴⁰, and that of one which is 2²⁴ times as heavy by about 2¹⁶.
//!
//! # Wrapping
//! All keys lie within a few steps of V. To keep them in range, V and all keys are moved back by [`HALF`] from time to
//! time. No key need be touched for that: a tournament stores keys modulo 2⁶², and to take `HALF` from such a number is
//! to flip its top bit. So a rebase only changes whether that bit is flipped as keys are read and written.

use crate::collections::table::INDEX_BITS;

/// The bits of a key that hold the class's index.
pub(super) const CLASS_MASK: u64 = (1 << INDEX_BITS) - 1;

const STEP_BITS: u32 = 57;

/// The most by which one item moves a tag, or V.
pub(super) const STEP: u64 = 1 << STEP_BITS;

/// Half of the range of keys, and the distance of a rebase.
pub(super) const HALF: u64 = 1 << 61;

/// Added to the key of a member that is not eligible, so that it wins only if none is.
pub(super) const INELIGIBLE: u64 = 1 << 62;

/// The least key of a seat whose member is not ready.
pub(super) const VACANT: u64 = 1 << 63;

/// The least that V is. It leaves room below for a tag that lags by a step, a key that falls by one, and a width.
pub(super) const LEAST_TIME: u64 = 3 * STEP;

/// The greatest V before a rebase. It leaves room above for a member that is ahead by two steps, and for the item that
/// it sends before the rebase and the one after that.
pub(super) const GREATEST_TIME: u64 = 2 * HALF - 5 * STEP;

/// A stride has at least so many bits while its weight is in range, so it is rounded by about 15 parts in a million.
const LEAST_STRIDE_BITS: u32 = 16;

/// The bits after the binary point in `1/W`.
pub(super) const FRACTION_BITS: u32 = 21;

/// The octave of a weight in the units of [`Weight`](crate::Weight): its binary logarithm, rounded down.
pub(super) fn octave(weight: u64) -> u32 {
    weight.ilog2()
}

/// The binary logarithm of the greatest stride, if no item is above `ceiling`.
pub(super) fn stride_bits(ceiling: u32) -> u32 {
    STEP_BITS - 1 - ceiling.ilog2()
}

/// By how many octaves the weights in a band may differ, if no item is above `ceiling`.
pub(super) fn range_in_octaves(ceiling: u32) -> u32 {
    stride_bits(ceiling) - LEAST_STRIDE_BITS
}

/// The units of a band's virtual time: a unit of cost moves the tag of weight w by `2^bits / w`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Scale {
    pub bits: u32,
}

impl Scale {
    /// The finest scale for a band with no member below this octave, and no item above `ceiling`.
    pub fn new(lightest_octave: u32, ceiling: u32) -> Self {
        Self { bits: lightest_octave + stride_bits(ceiling) }
    }

    /// 1/weight, rounded up, so that no member takes more than W allows for it.
    pub fn stride(self, weight: u64) -> u64 {
        (1_u128 << self.bits).div_ceil(weight.into()) as u64
    }

    /// `L/weight`, rounded up so that taking it from a key leaves the class alone, and makes up for what that adds.
    pub fn width(self, weight: u64, max_size: u32) -> u64 {
        (self.stride(weight) * u64::from(max_size) + 2 * CLASS_MASK) & !CLASS_MASK
    }

    /// What W is divided into, for a quotient with [`FRACTION_BITS`]. It is a little less than that, so that no
    /// rounding of the division makes V run too fast.
    pub fn dividend(self) -> f64 {
        (1_u128 << (self.bits + FRACTION_BITS)) as f64 * (1.0 - 4.0 * f64::EPSILON)
    }

    /// A span of virtual time in this scale, as one in `new`.
    pub fn convert(self, span: i64, new: Self) -> i128 {
        match new.bits.checked_sub(self.bits) {
            Some(finer) => i128::from(span) << finer,
            None => i128::from(span) >> (self.bits - new.bits),
        }
    }
}

/// The nearest to this `S − V` that the bit budget has room for.
pub(super) fn clamp_offset(offset: i128) -> i64 {
    offset.clamp(-i128::from(STEP), 2 * i128::from(STEP)) as i64
}
