//! Why packets are dropped, and counts by that cause.

use std::ops::{AddAssign, Index, IndexMut};

use fairlink::DropReason;
use fairlink_text::{Table, show};
use serde::{Deserialize, Serialize};

/// Why the pipeline dropped a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DropCause {
    /// A policer on its path refused it.
    Policer,
    /// Its leaf's buffer was full, or its regulator's.
    ClassFull,
    /// The link's total buffer was full, and its class held more than its share.
    PushOut,
    /// CoDel found that its flow's queue had been too long for too long.
    Codel,
    /// Waiting packets had reached the limit on memory, and its class held more than its share.
    Memory,
    /// Its leaf, or a class above that, is suspended.
    Suspended,
}

impl DropCause {
    /// Every cause.
    pub const ALL: [Self; 6] =
        [Self::Policer, Self::ClassFull, Self::PushOut, Self::Codel, Self::Memory, Self::Suspended];

    /// Its key in JSON, and its label in the metrics.
    pub fn key(self) -> &'static str {
        match self {
            Self::Policer => "policer",
            Self::ClassFull => "class_full",
            Self::PushOut => "push_out",
            Self::Codel => "codel",
            Self::Memory => "memory",
            Self::Suspended => "suspended",
        }
    }

    /// Its name in tables and sentences.
    pub fn name(self) -> &'static str {
        match self {
            Self::Policer => "policer",
            Self::ClassFull => "full class",
            Self::PushOut => "push-out",
            Self::Codel => "CoDel",
            Self::Memory => "memory",
            Self::Suspended => "suspended",
        }
    }
}

impl From<DropReason> for DropCause {
    #[inline]
    fn from(reason: DropReason) -> Self {
        match reason {
            DropReason::TotalFull => Self::PushOut,
            DropReason::Late => Self::Codel,
            other => {
                debug_assert_eq!(other, DropReason::ClassFull, "packets go only to open leaves");
                Self::ClassFull
            }
        }
    }
}

/// How many packets were dropped for each cause. The fields' names are JSON keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DropCounts {
    policer: u64,
    class_full: u64,
    push_out: u64,
    codel: u64,
    memory: u64,
    /// A shaper that was started before an upgrade does not send it.
    #[serde(default)]
    suspended: u64,
}

impl DropCounts {
    /// The packets of all causes.
    pub fn total(&self) -> u64 {
        DropCause::ALL.into_iter().map(|cause| self[cause]).sum()
    }

    /// A table of the rows that have drops, with a column for each cause that has occurred. A row begins
    /// with its labels, under `headings`. `None` if nothing was dropped.
    pub fn table(headings: &[&str], rows: impl IntoIterator<Item = (Vec<String>, Self)>) -> Option<Table> {
        let rows: Vec<_> = rows.into_iter().filter(|(_, drops)| drops.total() > 0).collect();
        if rows.is_empty() {
            return None;
        }
        let has_occurred = |&cause: &DropCause| rows.iter().any(|(_, drops)| drops[cause] > 0);
        let causes: Vec<DropCause> = DropCause::ALL.into_iter().filter(has_occurred).collect();
        let first = format!("dropped by: {}", causes[0].name());
        let mut all_headings = headings.to_vec();
        all_headings.push(&first);
        all_headings.extend(causes[1..].iter().map(|cause| cause.name()));

        let mut table = Table::new(&all_headings).starting_with_words(headings.len());
        for (labels, drops) in rows {
            table.row(labels.into_iter().chain(causes.iter().map(|&cause| show::grouped(drops[cause]))));
        }
        Some(table)
    }
}

impl Index<DropCause> for DropCounts {
    type Output = u64;

    #[inline]
    fn index(&self, cause: DropCause) -> &u64 {
        match cause {
            DropCause::Policer => &self.policer,
            DropCause::ClassFull => &self.class_full,
            DropCause::PushOut => &self.push_out,
            DropCause::Codel => &self.codel,
            DropCause::Memory => &self.memory,
            DropCause::Suspended => &self.suspended,
        }
    }
}

impl IndexMut<DropCause> for DropCounts {
    #[inline]
    fn index_mut(&mut self, cause: DropCause) -> &mut u64 {
        match cause {
            DropCause::Policer => &mut self.policer,
            DropCause::ClassFull => &mut self.class_full,
            DropCause::PushOut => &mut self.push_out,
            DropCause::Codel => &mut self.codel,
            DropCause::Memory => &mut self.memory,
            DropCause::Suspended => &mut self.suspended,
        }
    }
}

impl AddAssign for DropCounts {
    fn add_assign(&mut self, other: Self) {
        for cause in DropCause::ALL {
            self[cause] += other[cause];
        }
    }
}
