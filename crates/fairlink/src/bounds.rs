//! What the disciplines promise, as numbers.

use alloc::vec::Vec;
use core::time::Duration;

use crate::allocation::Tree;
use crate::time::{Fine, scale, times};
use crate::{ConfigError, Discipline, Link, Rate, Time};

#[derive(Clone, Debug)]
struct Row {
    guaranteed: Rate,
    cap: Option<Rate>,
    depth: u64,
    /// Σ L/g over the class's ancestors.
    above: Fine,
}

/// What a link's discipline promises to each class of a [`Tree`], by class number.
///
/// C is the link's rate, L its [largest item](Link::max_size), P a class's cap, d its depth, g its
/// guaranteed rate, n the most leaves that have items at once, and N the number of classes.
///
/// | Discipline | [Lateness](Self::lateness) | [Burst over a cap](Self::burst) |
/// |---|---|---|
/// | `wf2q-m+`, under the link | 2·L/C | 3·L + P·(n+1)·L/C |
/// | `wf2q-m+`, deeper | 3·(L/C + Σ L/g over its ancestors) | 3d·L + P·(n+1)·L/C |
/// | `wf2q-m` | N·L/C, or L/C if no class has a cap | 2·L + P·N·L/C |
/// | `wf2q` | L/C | none |
/// | `fifo` | none | none |
///
/// They assume a punctual caller and settings that stay as they are. The lateness of `wf2q-m+` has
/// been searched for counterexamples, not proved; the rest is proved. A method gives `None` where
/// the discipline makes no promise, or the tree has no such class.
#[derive(Clone, Debug)]
pub struct Bounds {
    link: Link,
    rows: Vec<Row>,
    any_cap: bool,
}

impl Bounds {
    /// The promises for these classes on this link.
    ///
    /// # Errors
    /// If a class has a parent and the discipline has no trees.
    pub fn new(link: &Link, tree: &Tree) -> Result<Self, ConfigError> {
        let capped = link.discipline.honours_caps();
        let mut rows: Vec<Row> = Vec::new();
        for ((parent, claim, depth), guaranteed) in tree.classes().zip(tree.guaranteed(link.rate, capped)) {
            if parent.is_some() && !link.discipline.supports_trees() {
                return Err(ConfigError::Unsupported(link.discipline));
            }
            let above = parent.map(|parent| &rows[parent]).map_or(0, |parent| {
                parent.above.saturating_add(times(parent.guaranteed.pace(), link.max_size.into()))
            });
            rows.push(Row { guaranteed, cap: claim.cap.filter(|_| capped), depth: depth as u64, above });
        }
        Ok(Self { link: link.clone(), any_cap: rows.iter().any(|row| row.cap.is_some()), rows })
    }

    /// The rate that a class gets whatever the others do: its parent's, times its part of the
    /// siblings' weight, and at most its cap.
    pub fn guaranteed_rate(&self, class: usize) -> Option<Rate> {
        self.rows.get(class).filter(|_| self.link.discipline.honours_weights()).map(|row| row.guaranteed)
    }

    /// How much later a leaf's items can leave than they would from a private link of its
    /// guaranteed rate. With `clock = max(clock, arrival) + size/g` over the items that are sent,
    /// each has left by `clock` plus this.
    pub fn lateness(&self, class: usize) -> Option<Duration> {
        let row = self.rows.get(class)?;
        let largest = times(self.link.rate.pace(), self.link.max_size.into());
        let lateness = match self.link.discipline {
            Discipline::Wf2qMPlus if row.depth == 1 => times(largest, 2),
            Discipline::Wf2qMPlus => times(largest.saturating_add(row.above), 3),
            Discipline::Wf2qM if self.any_cap => times(largest, self.rows.len() as u64),
            Discipline::Wf2qM | Discipline::Wf2q => largest,
            Discipline::Fifo => return None,
        };
        Some(Time::ceil(lateness).since(Time::ZERO))
    }

    /// The longest that an item of a leaf can take from arriving to having left, if in any time `t`
    /// the leaf is offered at most `arrival_burst + g·t`.
    pub fn delay(&self, class: usize, arrival_burst: u64) -> Option<Duration> {
        Some(self.guaranteed_rate(class)?.time_for(arrival_burst) + self.lateness(class)?)
    }

    /// By how much the items that a capped class starts in any time `t` can exceed `P·t`, if at most
    /// `busy_leaves` have items at once. [`Link::catch_up`] is included.
    pub fn burst(&self, class: usize, busy_leaves: usize) -> Option<u64> {
        let row = self.rows.get(class)?;
        let cap = row.cap?;
        let (own, others) = match self.link.discipline {
            Discipline::Wf2qMPlus => (3 * row.depth, (busy_leaves as u64).saturating_add(1)),
            _ => (2, self.rows.len() as u64),
        };
        let size = u128::from(self.link.max_size);
        // The terms in P are rounded up, by way of 2⁻³² of a unit.
        let waited = scale((u128::from(others) * size) << 32, cap.ticks(), self.link.rate.ticks());
        let late = scale(self.link.catch_up.as_nanos() << 32, cap.ticks(), crate::rate::TICKS_PER_NANOSECOND);
        let burst = u128::from(own) * size + waited.saturating_add(late).div_ceil(1 << 32);
        Some(burst.try_into().unwrap_or(u64::MAX))
    }
}
