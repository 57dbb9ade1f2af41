//! The part of four [strata](super::stratum) that each item needs, side by side in two cache lines.

use super::select::{if_at_most, least};
use super::tags::{INELIGIBLE, VACANT};
use super::tournament::Tournament;

/// The strata in a group.
pub(super) const LANES: usize = 4;

#[repr(C)]
pub(super) struct Group {
    /// Each winner's key less its stratum's width: the V from which it is eligible, and its class.
    pub eligible_from: [u64; LANES],
    /// The greatest `L/weight` of each stratum's members, as a [width](super::tags::Scale::width).
    pub widths: [u64; LANES],
    pub tournaments: [Tournament; LANES],
}

impl Default for Group {
    fn default() -> Self {
        Self { eligible_from: [VACANT; LANES], widths: [0; LANES], tournaments: Default::default() }
    }
}

impl Group {
    /// The least key of the winners that are eligible at `time`. If none is, the least of their times plus [`INELIGIBLE`].
    #[inline(always)]
    pub fn best(&self, time: u64) -> u64 {
        let rank = |lane: usize| {
            let from = self.eligible_from[lane];
            from + if_at_most(from, time, self.widths[lane], INELIGIBLE)
        };
        least(least(rank(0), rank(1)), least(rank(2), rank(3)))
    }

    /// Puts a key in a seat, and returns the winner of that seat's quarter of the stratum.
    #[inline(always)]
    pub fn replay(&mut self, lane: usize, seat: u32, key: u64, flip: u64) -> u64 {
        let replayed = self.tournaments[lane].replay(seat, key, flip);
        self.eligible_from[lane] = replayed.winner - self.widths[lane];
        replayed.of_quarter
    }

    /// Gives a stratum this width, and reads its winner afresh.
    pub fn refresh(&mut self, lane: usize, width: u64, flip: u64) {
        self.widths[lane] = width;
        self.eligible_from[lane] = self.tournaments[lane].winner(flip) - width;
    }
}
