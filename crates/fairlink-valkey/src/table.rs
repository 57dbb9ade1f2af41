//! All replicas' records side by side.

use std::collections::BTreeMap;
use std::sync::Arc;

use fairlink::MAX_DEPTH;
use fairlink_tokio::replica::Owner;

use crate::record::{Demand, Entry, Line, Plan, Record};

/// The position of the totals among the rows.
pub(crate) const TOTALS: usize = 0;

/// The totals, a group or a tenant.
pub(crate) struct Row<'a> {
    pub owner: &'a Owner,
    /// This replica's, if it has one.
    pub plan: &'a Arc<Plan>,
    /// The row of its group, or of the totals. It comes before this one.
    pub parent: Option<usize>,
    /// By replica.
    pub entries: Vec<Option<&'a Entry>>,
}

impl Row<'_> {
    pub fn is_tenant(&self) -> bool {
        matches!(self.owner, Owner::Tenant(_))
    }

    pub fn demand(&self, replica: usize) -> Option<&Demand> {
        self.entries[replica]?.demand.as_ref()
    }

    /// The replicas at which it has a demand.
    pub fn demands(&self) -> impl Iterator<Item = (usize, &Demand)> {
        (0..self.entries.len()).filter_map(|replica| Some((replica, self.demand(replica)?)))
    }

    pub fn in_use(&self, replica: usize, line: Line) -> u64 {
        self.entries[replica].map_or(0, |entry| entry.in_use(line))
    }

    pub fn held(&self, replica: usize, line: Line) -> u64 {
        self.entries[replica].and_then(|entry| entry.held.as_ref()).unwrap_or(&self.plan.safe)[line]
    }
}

/// A replica that is not heard from, or that does not hear the store's answers. It may take its safe share.
pub(crate) struct Silent<'a> {
    /// While it may still have the lease that this claims.
    pub record: Option<&'a Record>,
}

pub(crate) struct Table<'a> {
    pub rows: Vec<Row<'a>>,
    /// How many replicas have entries in the rows. All number them alike.
    pub replicas: usize,
    /// This replica's number.
    pub own: usize,
    pub silent: Vec<Silent<'a>>,
    /// The store's time, in milliseconds.
    pub now: u64,
}

impl<'a> Table<'a> {
    pub fn new(live: &[&'a Record], own: usize, silent: Vec<Silent<'a>>, now: u64) -> Self {
        let mut by_owner: BTreeMap<&Owner, Row<'a>> = BTreeMap::new();
        let others = live.iter().copied().enumerate().filter(|&(replica, _)| replica != own);
        let records = [(Some(own), live[own])]
            .into_iter()
            .chain(others.map(|(replica, record)| (Some(replica), record)));
        for (replica, record) in
            records.chain(silent.iter().filter_map(|silent| Some((None, silent.record?))))
        {
            for (owner, entry) in &record.entries {
                let row = by_owner.entry(owner).or_insert_with(|| Row {
                    owner,
                    plan: &entry.plan,
                    parent: None,
                    entries: vec![None; live.len()],
                });
                if let Some(replica) = replica {
                    row.entries[replica] = Some(entry);
                }
            }
        }

        // While plans are being changed, replicas may disagree on the groups. One that is in no tree lies at the top.
        let group_of = |row: &Row<'a>| by_owner.get(&Owner::Group(row.plan.group.clone()?));
        let depth =
            |row: &Row<'a>| std::iter::successors(group_of(row), |row| group_of(row)).take(MAX_DEPTH).count();
        let depths: Vec<_> = by_owner.values().map(depth).collect();
        let mut rows: Vec<_> = depths.into_iter().zip(by_owner.into_values()).collect();
        rows.sort_by_key(|&(depth, _)| depth);
        let mut groups: BTreeMap<&str, usize> = BTreeMap::new();
        for (position, (depth, row)) in rows.iter_mut().enumerate().skip(1) {
            let group = row.plan.group.as_deref().filter(|_| *depth < MAX_DEPTH);
            row.parent = Some(group.and_then(|name| groups.get(name).copied()).unwrap_or(TOTALS));
            if let Owner::Group(name) = row.owner {
                groups.insert(name, position);
            }
        }
        Self { rows: rows.into_iter().map(|(_, row)| row).collect(), replicas: live.len(), own, silent, now }
    }

    /// A row, and those above it.
    pub fn path(&self, row: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(row), |&row| self.rows[row].parent)
    }

    pub fn tenants(&self) -> impl Iterator<Item = (usize, &Row<'a>)> {
        self.rows.iter().enumerate().filter(|(_, row)| row.is_tenant())
    }

    /// How much of a limit is not kept for silent replicas.
    pub fn available(&self, plan: &Plan, line: Line, whole: u64) -> u64 {
        whole.saturating_sub(plan.safe[line].saturating_mul(self.silent.len() as u64))
    }
}
