//! Fitting a traffic model to given items: the least σ or β that describes them, exactly. The traffic conforms
//! to any value that is at least that.
//!
//! An *amount* is a rate's ticks multiplied by nanoseconds, so that sizes and `rate × time` are both whole.

use alloc::vec::Vec;

use ethnum::I256;

use crate::units::rate::TICKS_PER_NANOSECOND;
use crate::{Rate, Time};

/// A size as an amount.
fn amount(size: u32) -> I256 {
    I256::from(TICKS_PER_NANOSECOND) * I256::from(size)
}

/// An amount as a size, rounded up and saturating.
fn size_rounded_up(amount: I256) -> u64 {
    let size = (amount + I256::from(TICKS_PER_NANOSECOND - 1)) / I256::from(TICKS_PER_NANOSECOND);
    u64::try_from(size).unwrap_or(u64::MAX)
}

/// Finds the least burst σ for a rate ρ, in one pass and constant memory.
///
/// σ is the greatest backlog of a queue that is fed the items and drains at ρ.
#[derive(Clone, Debug)]
pub struct BurstFit {
    rate: I256,
    last_arrival: Time,
    backlog: I256,
    max_backlog: I256,
}

impl BurstFit {
    /// A fit for the rate ρ, with no items yet.
    pub fn new(rate: Rate) -> Self {
        Self {
            rate: rate.ticks().into(),
            last_arrival: Time::ZERO,
            backlog: I256::ZERO,
            max_backlog: I256::ZERO,
        }
    }

    /// Takes the next item. If it arrives before the latest so far, it counts as arriving with that one.
    pub fn push(&mut self, arrival: Time, size: u32) {
        let drained = self.rate * I256::from(arrival.since(self.last_arrival).as_nanos());
        self.backlog = (self.backlog - drained).max(I256::ZERO) + amount(size);
        self.last_arrival = self.last_arrival.max(arrival);
        self.max_backlog = self.max_backlog.max(self.backlog);
    }

    /// The least σ that describes the items so far, rounded up.
    pub fn burst(&self) -> u64 {
        size_rounded_up(self.max_backlog)
    }
}

/// An item's arrival, its size and its stamp.
pub type Stamped = (Time, u32, Time);

/// An item that arrived before all the items after it in order of stamp, so far as they have been seen. It is
/// thus the earliest arrival of some windows that end at the present item.
struct EarliestArrival {
    arrival: Time,
    /// The amount of all items before the longest of those windows.
    total_before: I256,
    /// The greatest `α·arrival − total_before` of this entry and those below it on the stack.
    best_opening: I256,
}

/// The least β with which these items fit a [`Reservation`](super::Reservation) of rate α, rounded up.
///
/// The items may be in any order. It takes linear time after sorting them. Stamps that were rounded to
/// nanoseconds can raise the result by what α sends in a nanosecond.
pub fn least_beta(alpha: Rate, items: &[Stamped]) -> u64 {
    let mut items = items.to_vec();
    items.sort_by_key(|&(arrival, _, stamp)| (stamp, arrival));
    let sent_by = |time: Time| I256::from(alpha.ticks()) * I256::from(time.as_nanos());

    // A window is a run of items in order of stamp. It closes at its last stamp, and opens at the later of the
    // stamp before it and its earliest arrival. β is the most by which a window's amount exceeds what α sends
    // while it is open:
    //
    //     (total at its end − α·closing) + (α·opening − total before it)
    //
    // So for each last item it is enough to know the greatest second term, for either kind of opening.
    let mut beta = I256::ZERO;
    let mut total = I256::ZERO;
    let mut best_at_stamp = I256::MIN;
    let mut stack: Vec<EarliestArrival> = Vec::new();
    for (arrival, size, stamp) in items {
        // This item becomes the earliest arrival of the windows of every entry that did not arrive before it.
        let mut total_before = total;
        while let Some(later) = stack.pop_if(|top| top.arrival >= arrival) {
            total_before = later.total_before;
        }
        let best_below = stack.last().map_or(I256::MIN, |top| top.best_opening);
        let best_at_arrival = best_below.max(sent_by(arrival) - total_before);
        stack.push(EarliestArrival { arrival, total_before, best_opening: best_at_arrival });

        total += amount(size);
        beta = beta.max(total - sent_by(stamp) + best_at_arrival.max(best_at_stamp));
        best_at_stamp = best_at_stamp.max(sent_by(stamp) - total);
    }
    size_rounded_up(beta)
}
