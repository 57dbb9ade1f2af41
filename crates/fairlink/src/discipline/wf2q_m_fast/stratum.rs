//! The members of a band whose weights lie within one octave. Their tournament is in a [`Group`](super::group::Group).
//!
//! # Leaving W
//! A member that stops being ready must count in W until V has passed its start tag. To need no ordered set for that,
//! such members *linger* in two batches, each of which leaves W whole when V passes its end. The first batch's end is fixed.
//! A member whose tag lies beyond it joins the second, whose end follows its members' tags until it becomes the first.
//!
//! Batches are numbered, and a member's vacant seat holds the number of its batch. So a member that is ready again knows
//! whether it still counts, however long ago it left.

use alloc::vec::Vec;

use super::select::if_at_most;
use super::tags::{HALF, VACANT};
use crate::collections::table::NONE;

/// The bits of a vacant key that hold the number of a batch. At one batch a nanosecond they last for 70 years.
const BATCH_MASK: u64 = HALF - 1;

/// Members that are not ready, and leave W together.
#[derive(Clone, Copy)]
pub(super) struct Batch {
    pub weight: u64,
    /// No member's start tag is later.
    pub end: u64,
}

/// The end of a first batch that has not begun.
const NEVER: u64 = u64::MAX;

/// Two batches that have not begun.
const NO_BATCHES: [Batch; 2] = [Batch { weight: 0, end: NEVER }, Batch { weight: 0, end: 0 }];

pub(super) struct Stratum {
    pub batches: [Batch; 2],
    /// The number of the first batch. A seat whose member has never been ready has 0, which is past.
    first_batch: u64,
    /// The least weight that any member has had, since it last had none.
    pub least_weight: u64,
    /// By seat, the class that has it, or [`NONE`].
    members: Vec<u32>,
    free_seats: Vec<u32>,
}

impl Stratum {
    /// A stratum with no members yet, for one of this weight.
    pub fn new(weight: u64) -> Self {
        Self {
            batches: NO_BATCHES,
            first_batch: 1,
            least_weight: weight,
            members: Vec::new(),
            free_seats: Vec::new(),
        }
    }

    /// How many members it has.
    pub fn len(&self) -> usize {
        self.members.len() - self.free_seats.len()
    }

    /// The class that has a seat, if any has.
    pub fn member(&self, seat: usize) -> Option<u32> {
        self.members.get(seat).copied().filter(|&class| class != NONE)
    }

    /// How many seats have been given out, some of which may be free again.
    pub fn seats(&self) -> usize {
        self.members.len()
    }

    /// The fewest seats that its tournament can have.
    pub fn seats_needed(&self) -> usize {
        self.members.len().next_power_of_two()
    }

    /// Gives a class a seat. The tournament must then be made large enough.
    pub fn take_seat(&mut self, class: u32) -> u32 {
        let Some(seat) = self.free_seats.pop() else {
            self.members.push(class);
            return self.members.len() as u32 - 1;
        };
        self.members[seat as usize] = class;
        seat
    }

    /// Frees a seat, which must be vacant and in no batch.
    pub fn free_seat(&mut self, seat: u32) {
        self.members[seat as usize] = NONE;
        self.free_seats.push(seat);
    }

    /// Puts a member in a batch that ends at its `start` or later, and returns the key for its seat.
    #[inline(always)]
    pub fn linger(&mut self, weight: u64, start: u64) -> u64 {
        self.batches[0].end = if_at_most(NEVER, self.batches[0].end, start, self.batches[0].end);
        let index = usize::from(start > self.batches[0].end);
        let batch = &mut self.batches[index];
        batch.weight += weight;
        batch.end = batch.end.max(start);
        VACANT | (self.first_batch + index as u64)
    }

    /// The index of the batch that the member with this vacant key is in, which is 2 or more if it has left W.
    #[inline(always)]
    pub fn batch_of(&self, key: u64) -> u64 {
        (key & BATCH_MASK).wrapping_sub(self.first_batch)
    }

    /// Ends the first batch, and returns it.
    #[inline(always)]
    pub fn end_first_batch(&mut self) -> Batch {
        let [first, second] = self.batches;
        self.batches =
            [Batch { end: if_at_most(second.weight, 0, NEVER, second.end), ..second }, NO_BATCHES[1]];
        self.first_batch += 1;
        first
    }

    /// Moves the ends of the batches that have begun.
    pub fn move_batches(&mut self, new_end: impl Fn(u64) -> u64) {
        for (batch, not_begun) in self.batches.iter_mut().zip(NO_BATCHES) {
            if batch.end != not_begun.end {
                batch.end = new_end(batch.end);
            }
        }
    }

    /// Ends both batches.
    #[inline]
    pub fn forget_batches(&mut self) {
        self.batches = NO_BATCHES;
        self.first_batch += 2;
    }
}
