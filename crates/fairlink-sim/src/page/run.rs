//! What a page is made from.

use fairlink_policy::CompiledPolicy;

use crate::Outcome;
use crate::record::{Log, Series};
use crate::report::Report;

/// A run, with all that was kept of it.
pub struct Run<'a> {
    /// The policy, as compiled for the discipline that ran.
    pub compiled: &'a CompiledPolicy,
    /// The run's totals, and the findings of its audit.
    pub outcome: &'a Outcome,
    /// The outcome in the units that users see.
    pub report: &'a Report<'a>,
    /// The traffic over time, [aligned](Series::align) with that of the page's other runs.
    pub series: &'a Series,
    /// The run's first packets.
    pub log: &'a Log,
}
