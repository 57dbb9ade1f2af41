//! The least σ or β that describes given items, exactly. Traffic conforms to any that is at least that.
//!
//! Amounts are in units of a rate's tick for a nanosecond.

use alloc::vec::Vec;

use ethnum::I256;

use crate::units::rate::TICKS_PER_NANOSECOND;
use crate::{Rate, Time};

fn amount(size: u32) -> I256 {
    I256::from(TICKS_PER_NANOSECOND) * I256::from(size)
}

fn rounded_up(amount: I256) -> u64 {
    u64::try_from((amount + I256::from(TICKS_PER_NANOSECOND - 1)) / I256::from(TICKS_PER_NANOSECOND))
        .unwrap_or(u64::MAX)
}

/// The least burst σ for a rate ρ, in one pass and constant memory.
#[derive(Clone, Debug)]
pub struct BurstFit {
    rate: I256,
    last: Time,
    level: I256,
    highest: I256,
}

impl BurstFit {
    /// With no items yet.
    pub fn new(rate: Rate) -> Self {
        Self { rate: rate.ticks().into(), last: Time::ZERO, level: I256::ZERO, highest: I256::ZERO }
    }

    /// Takes the next item. An arrival before the last counts as that one.
    pub fn push(&mut self, arrival: Time, size: u32) {
        let drained = self.rate * I256::from(arrival.since(self.last).as_nanos());
        self.level = (self.level - drained).max(I256::ZERO) + amount(size);
        (self.last, self.highest) = (self.last.max(arrival), self.highest.max(self.level));
    }

    /// σ so far, rounded up.
    pub fn burst(&self) -> u64 {
        rounded_up(self.highest)
    }
}

/// An item's arrival, its size and its stamp.
pub type Stamped = (Time, u32, Time);

/// The least β for α, rounded up. It is linear after a sort, and the items need be in no order.
///
/// Stamps that were rounded to nanoseconds can need what α sends in one of those more.
pub fn least_beta(alpha: Rate, items: &[Stamped]) -> u64 {
    let mut items = items.to_vec();
    items.sort_by_key(|&(arrival, _, stamp)| (stamp, arrival));
    let at = |time: Time| I256::from(alpha.ticks()) * I256::from(time.as_nanos());

    // A window opens at the stamp before it or at its earliest arrival, whichever is later. For the second,
    // `rising` has each arrival that is earlier than all after it, the total before the longest window in which
    // it is the earliest, and the best opening up to there.
    let (mut beta, mut total, mut after_a_stamp) = (I256::ZERO, I256::ZERO, I256::MIN);
    let mut rising: Vec<(Time, I256, I256)> = Vec::new();
    for (arrival, size, stamp) in items {
        let kept = rising.iter().rposition(|earlier| earlier.0 < arrival).map_or(0, |last| last + 1);
        let before = rising.get(kept).map_or(total, |first_dropped| first_dropped.1);
        rising.truncate(kept);
        let best = rising.last().map_or(I256::MIN, |last| last.2).max(at(arrival) - before);
        rising.push((arrival, before, best));
        total += amount(size);
        beta = beta.max(total - at(stamp) + best.max(after_a_stamp));
        after_a_stamp = after_a_stamp.max(at(stamp) - total);
    }
    rounded_up(beta)
}
