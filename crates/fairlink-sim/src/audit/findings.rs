//! The audit's results: worst cases beside their bounds.

use fairlink::{Discipline, Rate};

use super::{Fairness, Share};

/// A worst case and its bound.
#[derive(Clone, Copy, Debug)]
pub struct Check {
    /// The worst that was seen.
    pub worst: f64,
    /// `None` if the discipline promises nothing here.
    pub bound: Option<f64>,
    /// Whether a promise was made and not kept.
    pub broken: bool,
}

impl Check {
    /// `rounding` is by how much the worst may exceed the bound through errors of measurement.
    pub(super) fn new(worst: f64, bound: Option<f64>, rounding: f64) -> Self {
        Self { worst, bound, broken: bound.is_some_and(|bound| worst > bound + rounding) }
    }

    /// The worst as a part of the bound, or 0 if there is none.
    pub fn part(&self) -> f64 {
        self.bound.map_or(0.0, |bound| self.worst / bound.max(1.0))
    }
}

/// What the audit found for one class. In a class per host, the checks are those of the worst host.
#[derive(Clone, Copy, Debug)]
pub struct ClassFindings {
    /// The rate that the discipline guarantees it.
    pub guaranteed: Option<Rate>,
    /// The part of that, or of a host's, that its lateness is measured against, if it has a bound.
    pub reserved: Option<Rate>,
    /// For a class with a cap: the most bytes that it sent over the cap in any window.
    pub excess: Option<Check>,
    /// For a leaf that sent anything: the most nanoseconds that a packet left after its
    /// guaranteed-rate clock. Negative if all were early.
    pub lateness: Option<Check>,
    /// The longest delay that this promise allowed to any of the packets that the leaf sent.
    pub delay_bound: Option<f64>,
    /// The promises about its backlogs.
    pub fairness: Fairness,
    /// For a leaf with a guaranteed rate under a discipline with trees: the most bytes that it fell behind that rate, in any
    /// window in which it was busy throughout.
    pub behind: Option<Check>,
    /// For a leaf under a discipline with trees that was busy for long: what it got beside what `allocate` gives it.
    pub share: Option<Share>,
    /// Lᵢ: its `max_packet`, or the largest packet seen if that is larger.
    pub largest_packet: u32,
}

impl ClassFindings {
    /// All its checks.
    pub fn checks(&self) -> impl Iterator<Item = Check> {
        let Fairness { backlog_latency, lead, fair_index } = self.fairness;
        [self.excess, self.lateness, backlog_latency, lead, fair_index, self.behind].into_iter().flatten()
    }
}

/// What the audit found.
#[derive(Debug)]
pub struct Findings {
    /// The discipline against whose bounds the run was audited.
    pub discipline: Discipline,
    /// By class.
    pub classes: Vec<ClassFindings>,
    /// Nanoseconds for which the link was idle while a packet waited whose class and ancestors had
    /// all sent no more than their caps allow.
    pub idle: Check,
    /// Packets that left before they arrived, out of order in their class or flow queue, on top of another or not
    /// at the link's rate, and packets that were neither sent nor dropped.
    pub impossible: Check,
    /// Packets that were pushed out of a leaf that was inside its guarantee, or while the total buffer had
    /// room. `None` if there is no total buffer.
    pub wrongly_pushed_out: Option<Check>,
    /// L: the policy's `max_packet`, or the largest packet seen if that is larger.
    pub largest_packet: u32,
    /// n: the most leaves that had packets at once.
    pub busy_leaves: usize,
}

impl Findings {
    /// How many of the checks show a broken promise.
    pub fn broken(&self) -> usize {
        let of_classes = self.classes.iter().flat_map(ClassFindings::checks);
        let of_link = [self.idle, self.impossible].into_iter().chain(self.wrongly_pushed_out);
        of_classes.chain(of_link).filter(|check| check.broken).count()
    }
}
