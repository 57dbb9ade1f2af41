//! The real-time half of `wf2q-m-fast`: when a class's cap lets it send.
//!
//! A class is throttled while `now < TAT − L/P − L/C`, and is released by `TAT − L/C` at the latest. So there is a
//! *window* of L/P in which the [wheels](super::wheels) may release it whenever that suits them.
//!
//! Times are the caller's own nanoseconds, so they never wrap and do not depend on the link's rate. A cap carries the
//! fraction of a nanosecond from one item to the next.

use super::Fast;
use crate::Rate;
use crate::collections::rarely;
use crate::discipline::tree::rules::{Backlog, Cap, MaxItem, Tolerance, Transmission, rescale_tat};
use crate::units::time::{FixedNanos, times, whole_nanos};

/// The bits of a pace that lie after its binary point.
pub(super) const PACE_FRACTION_BITS: u32 = 32;

/// Marks a pace that is in whole nanoseconds, since a unit takes two seconds or more.
const WHOLE: u64 = 1 << 63;

/// A class's depth, which is 1 under the link.
#[derive(Clone, Copy)]
pub(crate) struct Depth(u8);

impl Tolerance for Depth {
    fn new(depth: u32) -> Self {
        Self(depth as u8)
    }

    #[inline(always)]
    fn depth(self) -> u32 {
        self.0.into()
    }

    fn at_depth(self, depth: u32) -> Self {
        Self::new(depth)
    }
}

/// The state of one leaky bucket. It is packed so that a node fits a cache line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C, packed(4))]
pub(crate) struct CoarseCap {
    /// 1/P, rounded up, or zero for no cap.
    pace: u64,
    /// The whole nanoseconds of the theoretical arrival time.
    tat: u64,
    fraction: u32,
}

impl Cap<Fast> for CoarseCap {
    fn new(rate: Option<Rate>) -> Self {
        let time = rate.map_or(0, Rate::time_per_unit);
        let pace = match u64::try_from(time.div_ceil(1 << (64 - PACE_FRACTION_BITS))) {
            Ok(pace) if pace < WHOLE => pace,
            _ => WHOLE | time.div_ceil(1 << 64) as u64,
        };
        Self { pace, tat: 0, fraction: 0 }
    }

    #[inline(always)]
    fn applies(&self) -> bool {
        self.pace != 0
    }

    fn has_rate(&self, rate: Option<Rate>) -> bool {
        self.pace == Self::new(rate).pace
    }

    fn set_rate(&mut self, now: FixedNanos, rate: Option<Rate>) {
        let new = Self::new(rate);
        let tat = rescale_tat(self.exact_tat(), now, self.time_per_unit(), new.time_per_unit());
        *self = Self { tat: whole_nanos(tat), fraction: (tat >> (64 - PACE_FRACTION_BITS)) as u32, ..new };
    }

    fn is_in_debt(&self, now: FixedNanos) -> bool {
        self.applies() && self.exact_tat() > now
    }

    #[inline]
    fn earlier_by(self, size: u64) -> Self {
        Self { tat: self.tat.saturating_sub(whole_nanos(times(self.time_per_unit(), size))), ..self }
    }

    /// `TAT − L/C`.
    fn release_time(&self, _: Depth, max_item: MaxItem) -> FixedNanos {
        FixedNanos::from(self.window_end(max_item)) << 64
    }

    #[inline]
    fn begin_backlog(&mut self, _: &mut Depth, backlog: Backlog) {
        self.tat = self.tat.max(whole_nanos(backlog.now));
    }

    /// `TAT = max(TAT, now − n·L/C − (4d − 2)·L/P) + size/P`.
    ///
    /// A class that was kept waiting may catch up: by one item of each of the `n` busy leaves, by two of its own, and
    /// by four more for each level above, since a parent's turns come unevenly.
    #[inline(always)]
    fn charge(&mut self, sent: Transmission, depth: Depth, max_item: MaxItem) -> bool {
        let own_wait = self.period(max_item.size).saturating_mul(u64::from(4 * depth.depth() - 2));
        let wait_for_leaves = whole_nanos(times(max_item.time, sent.busy_leaves.into()));
        self.add(whole_nanos(sent.start).saturating_sub(wait_for_leaves).saturating_sub(own_wait), sent.size)
    }

    /// `TAT = max(TAT, now − d·L/P) + size/P`.
    #[inline]
    fn charge_bucket(&mut self, sent: Transmission, depth: Depth, max_item: MaxItem) -> bool {
        let own_wait = self.period(max_item.size).saturating_mul(depth.depth().into());
        self.add(whole_nanos(sent.start).saturating_sub(own_wait), sent.size)
    }
}

impl CoarseCap {
    /// L/P, which is the length of the window.
    #[inline(always)]
    pub fn period(&self, max_size: u32) -> u64 {
        self.time_for(max_size).0
    }

    /// The latest time at which the class is released.
    #[inline(always)]
    pub fn window_end(&self, max_item: MaxItem) -> u64 {
        self.tat.saturating_sub(whole_nanos(max_item.time_with_slack))
    }

    /// The earliest time at which the class may send.
    #[inline(always)]
    pub fn window_start(&self, max_item: MaxItem) -> u64 {
        self.window_end(max_item).saturating_sub(self.period(max_item.size))
    }

    /// `size/P`, as whole nanoseconds and a fraction.
    #[inline(always)]
    fn time_for(&self, size: u32) -> (u64, u32) {
        if rarely(self.pace >= WHOLE) {
            return ((self.pace - WHOLE).saturating_mul(size.into()), 0);
        }
        let time = u128::from(self.pace) * u128::from(size);
        ((time >> PACE_FRACTION_BITS) as u64, time as u32)
    }

    /// `TAT = max(TAT, oldest) + size/P`. Returns whether that dropped any credit.
    #[inline(always)]
    fn add(&mut self, oldest: u64, size: u32) -> bool {
        let lost_credit = self.tat < oldest;
        let (whole, fraction) = self.time_for(size);
        let (fraction, carry) = self.fraction.overflowing_add(fraction);
        self.fraction = fraction;
        self.tat = self.tat.max(oldest).saturating_add(whole + u64::from(carry));
        lost_credit
    }

    fn time_per_unit(&self) -> FixedNanos {
        let shift = if self.pace >= WHOLE { 64 } else { 64 - PACE_FRACTION_BITS };
        FixedNanos::from(self.pace & !WHOLE) << shift
    }

    fn exact_tat(&self) -> FixedNanos {
        FixedNanos::from(self.tat) << 64 | FixedNanos::from(self.fraction) << (64 - PACE_FRACTION_BITS)
    }
}
