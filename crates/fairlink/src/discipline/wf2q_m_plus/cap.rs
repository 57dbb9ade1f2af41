//! The real-time half of `wf2q-m+`: when a class's cap lets it send.
//!
//! The class may send from its *release time*, which is the [`Cap`]'s TAT less its [`LeadAndPhase`].

use super::Plus;
use crate::Rate;
use crate::discipline::tree::rules::{Backlog, Cap, MaxItem, Tolerance, Transmission, rescale_tat};
use crate::units::time::{FixedNanos, scale, times};

/// So many ready members of a band are a crowd. If each class that joined one sent a few items at once, a capped
/// sibling would wait for longer than it may catch up. Among fewer, those items are worth sending without delay.
const CROWD: u32 = 3;

/// The bits of a [`LeadAndPhase`] that lie after its binary point.
pub(super) const PHASE_BITS: u32 = 24;
const PHASE_MASK: u32 = (1 << PHASE_BITS) - 1;

/// The bits of a [`LeadAndPhase`] that say that its phase is set, and that it has given up its lead.
const HAS_PHASE: u32 = 1 << 31;
const NO_LEAD: u32 = 1 << 30;
const DEPTH_MASK: u32 = !(HAS_PHASE | NO_LEAD | PHASE_MASK);

/// `d + u`, in fixed point: how many largest items a class may be ahead of its cap and still send.
///
/// The depth `d` is its *lead*, which covers the wait at each level above. The [phase](super::phase) `u` lies in
/// [0, 1), and is 0 while it is not set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LeadAndPhase(u32);

impl Tolerance for LeadAndPhase {
    /// It has its lead, and no phase.
    fn new(depth: u32) -> Self {
        Self(depth << PHASE_BITS)
    }

    #[inline]
    fn depth(self) -> u32 {
        (self.0 & DEPTH_MASK) >> PHASE_BITS
    }

    fn at_depth(self, depth: u32) -> Self {
        Self((depth << PHASE_BITS) | (self.0 & !DEPTH_MASK))
    }
}

impl LeadAndPhase {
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
    fn fixed_point(self) -> u32 {
        self.0 & if self.0 & NO_LEAD == 0 { DEPTH_MASK | PHASE_MASK } else { PHASE_MASK }
    }
}

/// The state of one leaky bucket, in the link's own units of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ExactCap {
    /// 1/P, or zero for no cap.
    time_per_unit: FixedNanos,
    /// The theoretical arrival time: when all that the class has sent would have finished at the rate P.
    tat: FixedNanos,
}

impl Cap<Plus> for ExactCap {
    fn new(rate: Option<Rate>) -> Self {
        Self { time_per_unit: rate.map_or(0, Rate::time_per_unit), tat: 0 }
    }

    #[inline]
    fn applies(&self) -> bool {
        self.time_per_unit != 0
    }

    fn has_rate(&self, rate: Option<Rate>) -> bool {
        self.time_per_unit == Self::new(rate).time_per_unit
    }

    fn set_rate(&mut self, now: FixedNanos, rate: Option<Rate>) {
        let Self { time_per_unit, .. } = Self::new(rate);
        *self = Self { time_per_unit, tat: rescale_tat(self.tat, now, self.time_per_unit, time_per_unit) };
    }

    fn is_in_debt(&self, now: FixedNanos) -> bool {
        self.applies() && self.tat > now
    }

    #[inline]
    fn earlier_by(self, size: u64) -> Self {
        Self { tat: self.tat.saturating_sub(times(self.time_per_unit, size)), ..self }
    }

    /// It is also the earliest: `TAT − (d + u)·L/P − L/C`.
    #[inline]
    fn release_time(&self, tolerance: LeadAndPhase, max_item: MaxItem) -> FixedNanos {
        // The shift undoes the tolerance's fixed point, and adding 1 rounds in the class's favour.
        let time_per_step = (self.time_per_unit >> PHASE_BITS) + 1;
        let allowance = times(time_per_step, u64::from(tolerance.fixed_point()) * u64::from(max_item.size));
        self.tat.saturating_sub(allowance).saturating_sub(max_item.time_with_slack)
    }

    /// In a [crowd](CROWD), a class with no burst does without its lead until it next loses credit.
    #[inline]
    fn begin_backlog(&mut self, tolerance: &mut LeadAndPhase, backlog: Backlog) {
        if self.drop_credit(backlog.now) {
            let keeps_lead = backlog.has_burst || backlog.ready_siblings < CROWD;
            *tolerance = if keeps_lead { tolerance.reset() } else { tolerance.reset().without_lead() };
        }
    }

    /// `TAT = max(TAT, now − n·L/C − 2(d−1)·L/P) + size/P`.
    ///
    /// A class that was kept waiting may catch up: by one item of each of the `n` busy leaves, and
    /// by two of its own for each level above, since a parent's turns come unevenly.
    #[inline]
    fn charge(&mut self, sent: Transmission, tolerance: LeadAndPhase, max_item: MaxItem) -> bool {
        let levels_above = u64::from(tolerance.depth() - 1);
        let wait_for_ancestors = times(self.time_per_unit, 2 * levels_above * u64::from(max_item.size));
        let wait_for_leaves = times(max_item.time, sent.busy_leaves.into());
        let oldest = sent.start.saturating_sub(wait_for_leaves).saturating_sub(wait_for_ancestors);
        self.add(oldest, sent.size)
    }

    /// `TAT = max(TAT, now) + size/P`.
    #[inline]
    fn charge_bucket(&mut self, sent: Transmission, _: LeadAndPhase, _: MaxItem) -> bool {
        self.add(sent.start, sent.size)
    }
}

impl ExactCap {
    /// Whether the cap forbids sending at `at`.
    #[inline]
    pub fn throttles(&self, at: FixedNanos, tolerance: LeadAndPhase, max_item: MaxItem) -> bool {
        // The release time is never after the TAT, so the first test usually saves the multiplications.
        self.tat > at && self.applies() && self.release_time(tolerance, max_item) > at
    }

    /// How far the TAT lies into a period of L/P, where periods begin at `origin`. It is a fraction of
    /// [`PHASE_BITS`] bits.
    pub fn position_in_period(&self, origin: FixedNanos, max_item: MaxItem) -> u32 {
        let period = times(self.time_per_unit, max_item.size.into()).max(1);
        scale(self.tat.saturating_sub(origin) % period, 1 << PHASE_BITS, period) as u32
    }

    /// Charges `extra` units with no catching up, or refunds them if it is negative.
    pub fn correct(&mut self, now: FixedNanos, extra: i64) {
        let time = times(self.time_per_unit, extra.unsigned_abs());
        self.tat =
            if extra > 0 { self.tat.max(now).saturating_add(time) } else { self.tat.saturating_sub(time) };
    }

    /// Drops the credit from before `oldest`, and returns whether there was any.
    #[inline]
    fn drop_credit(&mut self, oldest: FixedNanos) -> bool {
        let had_credit = self.tat < oldest;
        self.tat = self.tat.max(oldest);
        had_credit
    }

    /// `TAT = max(TAT, oldest) + size/P`. Returns whether that dropped any credit.
    #[inline]
    fn add(&mut self, oldest: FixedNanos, size: u32) -> bool {
        let lost_credit = self.drop_credit(oldest);
        self.tat = self.tat.saturating_add(times(self.time_per_unit, size.into()));
        lost_credit
    }
}
