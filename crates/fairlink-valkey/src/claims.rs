//! Keeps the replicas' parts of each limit from adding up to more than the limit.
//!
//! A replica's record claims all that it holds and all that it wants. The store writes that and reads the others'
//! records in one step, so of any two replicas at least one sees the other's claim. A replica may then keep what it
//! holds, and take more only from what nobody else claims.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use fairlink_tokio::replica::{Owner, Part};

use crate::record::{Claim, Entry, Line, Plan, WHOLE_RATE};
use crate::table::{Row, Table};
use crate::wants::{Want, wants};

/// A replica that has this much more or less of a limit than it wants, as a part of the limit, refreshes soon.
const TOLERANCE: f64 = 0.005;

/// This replica's hold on one owner's limits.
struct Holding {
    plan: Arc<Plan>,
    held: Claim,
    wanted: Claim,
    /// What its last record claimed.
    claimed: Claim,
}

#[derive(Default)]
pub(crate) struct Claims {
    /// Of all else it holds the safe share.
    holdings: HashMap<Owner, Holding>,
    has_joined: bool,
}

pub(crate) struct Settlement {
    pub parts: HashMap<Owner, Part>,
    /// It holds what it wants, and claims no more.
    pub is_settled: bool,
}

impl Claims {
    /// Adds the claims to a record's entries, and leaves out the entries that say nothing.
    pub fn publish(&mut self, entries: &mut BTreeMap<Owner, Entry>) {
        if !self.has_joined {
            let plan = entries[&Owner::Total].plan.clone();
            let nothing = Claim::nothing(plan.caps.len());
            let holding = Holding { plan, held: nothing.clone(), wanted: nothing.clone(), claimed: nothing };
            self.holdings.insert(Owner::Total, holding);
        }
        for (owner, holding) in &self.holdings {
            let empty = || Entry {
                plan: holding.plan.clone(),
                demand: None,
                in_use: None,
                held: None,
                claimed: None,
            };
            entries.entry(owner.clone()).or_insert_with(empty);
        }
        for (owner, entry) in entries.iter_mut() {
            add_claim(owner, entry, self.holdings.get_mut(owner));
        }

        let says_something = |entry: &Entry| {
            entry.demand.is_some()
                || entry.claimed.is_some()
                || entry.held.is_some()
                || entry.in_use(Line::Seats) > 0
        };
        let mut kept = BTreeSet::from([Owner::Total]);
        for (owner, _) in entries.iter().filter(|(_, entry)| says_something(entry)) {
            let group_of = |owner: &Owner| entries.get(owner)?.plan.group.clone().map(Owner::Group);
            for owner in std::iter::successors(Some(owner.clone()), group_of) {
                if !kept.insert(owner) {
                    break;
                }
            }
        }
        entries.retain(|owner, _| kept.contains(owner));
    }

    /// Works out what it holds now that the store has taken its record. While it `may_grow` it takes what is free.
    pub fn settle(&mut self, table: &Table<'_>, may_grow: bool) -> Settlement {
        let mut old = std::mem::take(&mut self.holdings);
        let mut settlement = Settlement { parts: HashMap::new(), is_settled: true };
        // Weights matter only while somebody waits, and tenants without parts of their own share their terms.
        let mut demands = table.rows.iter().flat_map(Row::demands);
        let is_contended = demands.any(|(_, demand)| demand.next.is_some() || demand.is_backlogged);
        for (row, want) in table.rows.iter().zip(wants(table)) {
            let plan = row.plan;
            let before = match old.remove(row.owner) {
                Some(holding) => holding.held,
                None if self.has_joined => plan.safe.clone(),
                None => Claim::nothing(plan.caps.len()),
            };
            let claimed =
                row.entries[table.own].and_then(|entry| entry.claimed.as_ref()).unwrap_or(&plan.safe).clone();
            let mut held = plan.safe.clone();
            for (line, whole) in plan.lines() {
                let free = if may_grow { free(table, row, &want, line, whole) } else { 0 };
                held[line] = kept(table, row, &want, line, before[line])
                    .min(claimed[line])
                    .min(before[line].max(free));
                let next_claim = want.claim[line].max(held[line]).max(row.in_use(table.own, line));
                let unsettled =
                    want.claim[line].saturating_sub(held[line]).max(claimed[line].saturating_sub(next_claim));
                settlement.is_settled &= unsettled as f64 <= TOLERANCE * whole as f64;
            }
            let is_safe_share = held == plan.safe && want.claim == plan.safe && claimed == plan.safe;
            if !is_safe_share || (is_contended && want.weight.is_some()) {
                settlement.parts.insert(row.owner.clone(), part(plan, &held, want.weight));
            }
            if !is_safe_share {
                self.holdings.insert(
                    row.owner.clone(),
                    Holding { plan: plan.clone(), held, wanted: want.claim, claimed },
                );
            }
        }
        self.has_joined = true;
        settlement
    }

    /// The lease has expired, so others may have taken what it held beyond its safe share.
    pub fn expire(&mut self) {
        for Holding { plan, held, .. } in self.holdings.values_mut() {
            plan.lines().for_each(|(line, _)| held[line] = held[line].min(plan.safe[line]));
        }
    }

    /// It has taken the safe share of everything.
    pub fn fall_back(&mut self) {
        self.holdings.clear();
    }
}

fn add_claim(owner: &Owner, entry: &mut Entry, holding: Option<&mut Holding>) {
    let plan = entry.plan.clone();
    let mut claimed = plan.safe.clone();
    for (line, _) in plan.lines() {
        // A debt beyond a shared bucket is its tenant's affair, and takes nothing from the other replicas' parts.
        if let (Line::Burst(_), false, Some(in_use)) =
            (line, matches!(owner, Owner::Tenant(_)), &mut entry.in_use)
        {
            in_use[line] = in_use[line].min(holding.as_ref().map_or(plan.safe[line], |it| it.claimed[line]));
        }
        let own =
            holding.as_ref().map_or(plan.safe[line], |holding| holding.held[line].max(holding.wanted[line]));
        claimed[line] = own.max(entry.in_use(line));
    }
    if let Some(holding) = holding {
        holding.claimed = claimed.clone();
        entry.held = Some(holding.held.clone()).filter(|held| *held != plan.safe);
    }
    entry.claimed = Some(claimed).filter(|claimed| *claimed != plan.safe);
}

/// What it would hold if all were free. It keeps the empty part of a bucket, since to give that up it would have to
/// grant nothing until it is refilled; but not as much as a request elsewhere waits for.
fn kept(table: &Table<'_>, row: &Row<'_>, want: &Want, line: Line, before: u64) -> u64 {
    let Line::Burst(resource) = line else { return want.claim[line] };
    let empty = row.in_use(table.own, line).saturating_sub(want.awaited[resource]);
    want.claim[line].max(empty.min(before))
}

/// How much of a limit no other replica claims.
fn free(table: &Table<'_>, row: &Row<'_>, want: &Want, line: Line, whole: u64) -> u64 {
    let safe = row.plan.safe[line];
    let claim = |entry: Option<&Entry>| {
        entry.and_then(|entry| entry.claimed.as_ref()).map_or(safe, |claim| claim[line])
    };
    let of_live = row
        .entries
        .iter()
        .enumerate()
        .filter(|&(replica, _)| replica != table.own)
        .map(|(_, &entry)| claim(entry));
    let of_silent = table
        .silent
        .iter()
        .map(|silent| claim(silent.record.and_then(|record| record.entries.get(row.owner))).max(safe));
    let others = of_live.chain(of_silent).fold(0, u64::saturating_add);

    // A cap that is not exact grants one request of any cost as long as it is not overdrawn.
    let owed = row.in_use(table.own, line);
    match line {
        Line::Burst(resource) if others.saturating_add(owed) <= whole => {
            want.overdraft[resource].map_or(0, |cost| owed.saturating_add(cost)).max(whole - others)
        }
        _ => whole.saturating_sub(others),
    }
}

fn part(plan: &Plan, held: &Claim, weight: Option<f64>) -> Part {
    let fraction = |claim: &Claim, resource| claim[Line::Rate(resource)] as f64 / WHOLE_RATE as f64;
    let mut part = Part::empty(weight.unwrap_or(fraction(&plan.safe, 0)), plan.caps.len());
    for resource in 0..plan.caps.len() {
        part.rates[resource] = fraction(held, resource);
        // The empty parts of a bucket may all be with other replicas. Refunds and a late timer need some room here.
        let least =
            plan.caps[resource].map_or(0.0, |cap| cap.rate.min(cap.burst as f64) * part.rates[resource]);
        part.bursts[resource] = held[Line::Burst(resource)].max(least as u64);
    }
    part.seats = usize::try_from(held[Line::Seats]).unwrap_or(usize::MAX);
    part
}
