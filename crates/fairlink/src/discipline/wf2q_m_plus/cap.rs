//! The real-time half of `wf2q-m+`: when a class's cap lets it send.
//!
//! A cap is a leaky bucket in the form of the generic cell rate algorithm (GCRA). It keeps one number, the
//! *theoretical arrival time* (TAT): when all that the class has sent would have finished at exactly the
//! rate P. Each item adds `size/P` to it. The class may send from its *release time*, which is the TAT less
//! a [`Tolerance`]. A TAT in the future is a debt, and one in the past is a credit.

use crate::units::time::{FixedNanos, scale, times};
use crate::{Link, Rate, Time};

/// The bits of a [`Tolerance`] that lie after its binary point.
pub(super) const PHASE_BITS: u32 = 24;
const PHASE_MASK: u32 = (1 << PHASE_BITS) - 1;

/// The bits of a [`Tolerance`] that say that its phase is set, and that it has given up its lead.
const HAS_PHASE: u32 = 1 << 31;
const NO_LEAD: u32 = 1 << 30;
const DEPTH_MASK: u32 = !(HAS_PHASE | NO_LEAD | PHASE_MASK);

/// `d + u`, in fixed point: how many largest items a class may be ahead of its cap and still send.
///
/// The depth `d` is its *lead*, which covers the wait at each level above. The [phase](super::phase) `u` lies in
/// [0, 1), and is 0 while it is not set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Tolerance(u32);

impl Tolerance {
    /// The tolerance at this depth, with its lead and no phase.
    pub fn new(depth: u32) -> Self {
        Self(depth << PHASE_BITS)
    }

    /// A copy with another depth.
    pub fn at_depth(self, depth: u32) -> Self {
        Self((depth << PHASE_BITS) | (self.0 & !DEPTH_MASK))
    }

    /// A copy with its lead and no phase, as after a loss of credit.
    #[inline]
    pub fn reset(self) -> Self {
        Self(self.0 & DEPTH_MASK)
    }

    #[inline]
    pub fn without_lead(self) -> Self {
        Self(self.0 | NO_LEAD)
    }

    pub fn with_phase(self, phase: u32) -> Self {
        Self((self.0 & !PHASE_MASK) | HAS_PHASE | phase)
    }

    #[inline]
    pub fn has_phase(self) -> bool {
        self.0 & HAS_PHASE != 0
    }

    #[inline]
    pub fn depth(self) -> u32 {
        (self.0 & DEPTH_MASK) >> PHASE_BITS
    }

    #[inline]
    fn fixed_point(self) -> u32 {
        self.0 & if self.0 & NO_LEAD == 0 { DEPTH_MASK | PHASE_MASK } else { PHASE_MASK }
    }
}

/// The link's largest item.
#[derive(Clone, Copy)]
pub(super) struct MaxItem {
    /// L.
    pub size: u32,
    /// L/C: how long it takes to send.
    pub time: FixedNanos,
    /// L/C plus [`Link::slack`]. Every cap releases its class this much early, since the link may be busy.
    pub time_with_slack: FixedNanos,
}

impl MaxItem {
    pub fn of(link: &Link) -> Self {
        let time = times(link.rate.time_per_unit(), link.max_size.into());
        let slack = (Time::ZERO + link.slack).fixed();
        Self { size: link.max_size, time, time_with_slack: time.saturating_add(slack) }
    }
}

/// An item that is being sent, as it is charged.
#[derive(Clone, Copy)]
pub(super) struct Transmission {
    pub start: FixedNanos,
    pub end: FixedNanos,
    pub size: u32,
    /// The size that its leaf's finish tag assumed.
    pub assumed_size: u32,
    /// n when it started, with its own leaf counted.
    pub busy_leaves: u32,
}

/// The state of one leaky bucket, which may also stand for having no cap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Cap {
    /// 1/P, or zero for no cap.
    time_per_unit: FixedNanos,
    /// The theoretical arrival time: when all that the class has sent would have finished at the rate P.
    tat: FixedNanos,
}

impl Cap {
    pub fn new(rate: Option<Rate>) -> Self {
        Self { time_per_unit: rate.map_or(0, Rate::time_per_unit), tat: 0 }
    }

    /// Whether the class has a cap at all.
    #[inline]
    pub fn applies(&self) -> bool {
        self.time_per_unit != 0
    }

    pub fn has_rate(&self, rate: Option<Rate>) -> bool {
        self.time_per_unit == Self::new(rate).time_per_unit
    }

    /// The earliest time at which the class may send: `TAT − (d + u)·L/P − L/C`.
    #[inline]
    pub fn release_time(&self, tolerance: Tolerance, max_item: MaxItem) -> FixedNanos {
        // The shift undoes the tolerance's fixed point, and adding 1 rounds in the class's favour.
        let time_per_step = (self.time_per_unit >> PHASE_BITS) + 1;
        let allowance = times(time_per_step, u64::from(tolerance.fixed_point()) * u64::from(max_item.size));
        self.tat.saturating_sub(allowance).saturating_sub(max_item.time_with_slack)
    }

    /// Whether the cap forbids sending at `at`.
    #[inline]
    pub fn throttles(&self, at: FixedNanos, tolerance: Tolerance, max_item: MaxItem) -> bool {
        // The release time is never after the TAT, so the first test usually saves the multiplications.
        self.tat > at && self.applies() && self.release_time(tolerance, max_item) > at
    }

    /// Whether the class has sent more by `now` than the rate P accounts for.
    pub fn is_in_debt(&self, now: FixedNanos) -> bool {
        self.applies() && self.tat > now
    }

    /// A copy whose release is `size/P` earlier. This is how a burst allowance is applied.
    #[inline]
    pub fn earlier_by(self, size: u64) -> Self {
        Self { tat: self.tat.saturating_sub(times(self.time_per_unit, size)), ..self }
    }

    /// How far the TAT lies into a period of L/P, where periods begin at `origin`. It is a fraction of
    /// [`PHASE_BITS`] bits.
    pub fn position_in_period(&self, origin: FixedNanos, max_item: MaxItem) -> u32 {
        let period = times(self.time_per_unit, max_item.size.into()).max(1);
        scale(self.tat.saturating_sub(origin) % period, 1 << PHASE_BITS, period) as u32
    }

    /// Drops the credit from before `oldest`, and returns whether there was any.
    #[inline]
    pub fn drop_credit(&mut self, oldest: FixedNanos) -> bool {
        let had_credit = self.tat < oldest;
        self.tat = self.tat.max(oldest);
        had_credit
    }

    /// Adds `size/P` to the TAT.
    #[inline]
    pub fn add(&mut self, size: u32) {
        self.tat = self.tat.saturating_add(times(self.time_per_unit, size.into()));
    }

    /// Charges an item: `TAT = max(TAT, now − n·L/C − 2(d−1)·L/P) + size/P`. Returns whether it lost credit.
    ///
    /// A class that was kept waiting may catch up: by one item of each of the `n` busy leaves, and
    /// by two of its own for each level above, since a parent's turns come unevenly.
    #[inline]
    pub fn charge(&mut self, sent: Transmission, tolerance: Tolerance, max_item: MaxItem) -> bool {
        let levels_above = u64::from(tolerance.depth() - 1);
        let wait_for_ancestors = times(self.time_per_unit, 2 * levels_above * u64::from(max_item.size));
        let wait_for_leaves = times(max_item.time, sent.busy_leaves.into());
        let oldest = sent.start.saturating_sub(wait_for_leaves).saturating_sub(wait_for_ancestors);
        let lost_credit = self.drop_credit(oldest);
        self.add(sent.size);
        lost_credit
    }

    /// Charges `extra` units with no catching up, or refunds them if it is negative.
    pub fn correct(&mut self, now: FixedNanos, extra: i64) {
        let time = times(self.time_per_unit, extra.unsigned_abs());
        self.tat =
            if extra > 0 { self.tat.max(now).saturating_add(time) } else { self.tat.saturating_sub(time) };
    }

    /// Changes P.
    ///
    /// A debt stays the same amount of cost. A credit grows neither in cost nor in time. A class that had
    /// no cap, or is left with none, has neither.
    pub fn set_rate(&mut self, now: FixedNanos, rate: Option<Rate>) {
        let old = self.time_per_unit;
        let new = rate.map_or(0, Rate::time_per_unit);
        self.time_per_unit = new;
        self.tat = if old == 0 || new == 0 {
            now
        } else if self.tat > now {
            now.saturating_add(scale(self.tat - now, new, old))
        } else {
            now - scale(now - self.tat, new.min(old), old)
        };
    }
}
