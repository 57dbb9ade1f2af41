//! The counters of tenants, and their sums for groups.
//!
//! A grant counts only for its tenant, so that it touches nothing that threads share. A group's totals are summed when
//! they are asked for, with what its former tenants did.

use std::borrow::Borrow;
use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use super::Tenants;
use super::shards::{Entry, Place, SHARDS};
use crate::Stats;
use crate::state::{GroupId, ROOT};

/// A sum of [`Stats`], which can be negative and cannot overflow.
#[derive(Clone, Copy, Default)]
struct Sum {
    granted: i128,
    cost: i128,
    refused: i128,
    cancelled: i128,
    waited_nanos: i128,
    waiting: i128,
    in_flight: i128,
}

impl Sum {
    fn of(stats: &Stats) -> Self {
        Self {
            granted: stats.granted.into(),
            cost: stats.cost.into(),
            refused: stats.refused.into(),
            cancelled: stats.cancelled.into(),
            waited_nanos: stats.waited.as_nanos() as i128,
            waiting: stats.waiting.into(),
            in_flight: stats.in_flight.into(),
        }
    }

    fn add(&mut self, other: Self, sign: i128) {
        self.granted += sign * other.granted;
        self.cost += sign * other.cost;
        self.refused += sign * other.refused;
        self.cancelled += sign * other.cancelled;
        self.waited_nanos += sign * other.waited_nanos;
        self.waiting += sign * other.waiting;
        self.in_flight += sign * other.in_flight;
    }

    fn stats(self) -> Stats {
        let clamped = |sum: i128| u64::try_from(sum.max(0)).unwrap_or(u64::MAX);
        Stats {
            granted: clamped(self.granted),
            cost: clamped(self.cost),
            refused: clamped(self.refused),
            cancelled: clamped(self.cancelled),
            waited: Duration::from_nanos(clamped(self.waited_nanos)),
            waiting: clamped(self.waiting),
            in_flight: clamped(self.in_flight),
        }
    }
}

/// For each group, what its former tenants did in it, less what its present ones did before they came.
#[derive(Default)]
pub(super) struct Totals(HashMap<GroupId, Sum>);

impl Totals {
    pub fn note_departure(&mut self, stats: &Stats, group: GroupId) {
        self.0.entry(group).or_default().add(Sum::of(stats), 1);
    }

    pub fn note_move(&mut self, stats: &Stats, from: GroupId, to: GroupId) {
        if from != to {
            let past = Stats { waiting: 0, in_flight: 0, ..*stats };
            self.note_departure(&past, from);
            self.0.entry(to).or_default().add(Sum::of(&past), -1);
        }
    }

    /// What was done in a group that is removed goes on counting for the one that it was in.
    pub fn note_removal(&mut self, group: GroupId, parent: GroupId) {
        let sum = self.0.remove(&group).unwrap_or_default();
        self.0.entry(parent).or_default().add(sum, 1);
    }
}

impl<K> Tenants<K> {
    pub fn stats<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> Option<Stats>
    where
        K: Borrow<Q>,
    {
        let address = self.shards.find(hash, key)?;
        Some(self.shards.with_entry(address, |entry| self.stats_of(entry).0))
    }

    pub fn all_stats(&self) -> Vec<(Option<K>, Stats)>
    where
        K: Clone,
    {
        let mut all = Vec::with_capacity(self.addresses.len() + 1);
        self.for_each_entry(|entry| all.push((Some(entry.key.clone()), self.stats_of(entry).0)));
        if !self.overflows.is_empty() {
            let mut sum = Sum::default();
            self.overflows.iter().for_each(|&id| sum.add(Sum::of(&self.state.stats(id)), 1));
            all.push((None, sum.stats()));
        }
        all
    }

    /// The totals of the whole limiter, and of each group.
    pub fn group_stats(&self) -> (Stats, BTreeMap<String, Stats>) {
        let mut own = self.totals.0.clone();
        let mut count =
            |(stats, group): (Stats, GroupId)| own.entry(group).or_default().add(Sum::of(&stats), 1);
        self.for_each_entry(|entry| count(self.stats_of(entry)));
        for &id in &self.overflows {
            count((self.state.stats(id), self.state.account(id).terms.group));
        }

        let groups = &self.state.groups;
        let mut sums: HashMap<GroupId, Sum> = HashMap::new();
        for (group, sum) in own {
            groups.path(group).for_each(|group| sums.entry(group).or_default().add(sum, 1));
        }
        let stats = |group| sums.get(&group).copied().unwrap_or_default().stats();
        (stats(ROOT), groups.names().map(|(name, group)| (name.into(), stats(group))).collect())
    }

    fn for_each_entry(&self, mut visit: impl FnMut(&Entry<K>)) {
        for shard in 0..SHARDS {
            self.shards.lock(shard).entries.iter().for_each(|(_, entry)| visit(entry));
        }
    }

    fn stats_of(&self, entry: &Entry<K>) -> (Stats, GroupId) {
        match &entry.place {
            Place::Here(account) => (account.stats(), account.terms.group),
            Place::Active(id) => (self.state.stats(*id), self.state.account(*id).terms.group),
        }
    }
}
