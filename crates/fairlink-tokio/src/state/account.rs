//! What is kept of a tenant between its requests: its plan, its caps' state and its counters.

use std::mem::replace;
use std::sync::Arc;
use std::time::Duration;

use super::amounts::{Amounts, MAIN, ResourceId};
use super::terms::{Cap, Terms};
use super::ticks::{self, Ticks};
use super::unreported::Unreported;
use crate::Stats;
use crate::plan::Burst;

/// The time of a use for which the clock was not read.
const NOT_KNOWN: u64 = u64::MAX;

/// With less alignment, so that an account and a small key fit a cache line.
#[derive(Clone, Copy)]
#[repr(Rust, packed(8))]
struct Packed(Ticks);

pub(crate) struct Account {
    pub terms: Arc<Terms>,
    /// GCRA's theoretical arrival time for the main cap: when all that was granted will have been paid at its rate.
    tat: Packed,
    pub(super) granted: u64,
    pub(super) cost: u64,
    /// In nanoseconds, or [`NOT_KNOWN`].
    pub(super) last_used: u64,
    details: Option<Box<Details>>,
}

/// What a tenant that never waits does not need. It is kept apart so that more tenants fit the cache.
#[derive(Default)]
pub(super) struct Details {
    pub refused: u64,
    pub cancelled: u64,
    pub waited: Duration,
    /// The theoretical arrival times of the other caps, by resource.
    tats: Vec<Ticks>,
    pub unreported: Unreported,
}

impl Account {
    pub fn new(terms: Arc<Terms>, now_nanos: u64) -> Self {
        Self { terms, tat: Packed(0), granted: 0, cost: 0, last_used: now_nanos, details: None }
    }

    /// Grants a request for which a lease of the total has room, if the tenant's own plan allows it.
    #[inline(always)]
    pub fn try_grant_on_lease(&mut self, now_nanos: u64, cost: u64) -> bool {
        if !self.terms.may_use_leases() || cost > self.terms.largest_on_lease {
            return false;
        }
        if let Some(cap) = &self.terms.cap {
            let now = ticks::from_nanos(now_nanos);
            if cap.opens_at(self.tat.0, cost) > now {
                return false;
            }
            self.tat.0 = now.max(self.tat.0) + cap.unit.time_for(cost);
        }
        self.count_grant(now_nanos, cost);
        true
    }

    /// Grants a small request on a lease as of an earlier time. That never passes a cap by more than the request.
    #[inline(always)]
    pub fn try_grant_unclocked(&mut self, earlier_nanos: u64, cost: u64) -> bool {
        let is_granted = cost < self.terms.unclocked_below && self.try_grant_on_lease(earlier_nanos, cost);
        if is_granted {
            self.last_used = NOT_KNOWN;
        }
        is_granted
    }

    /// For how long it has been idle at least.
    pub fn idle_time(&mut self, now_nanos: u64) -> Duration {
        self.last_used = self.last_used.min(now_nanos);
        Duration::from_nanos(now_nanos - self.last_used)
    }

    #[inline(always)]
    pub(super) fn count_grant(&mut self, now_nanos: u64, cost: u64) {
        self.granted += 1;
        self.cost = self.cost.saturating_add(cost);
        self.last_used = now_nanos;
    }

    pub(super) fn details(&mut self) -> &mut Details {
        self.details.get_or_insert_default()
    }

    pub(super) fn is_known_to_wait(&self) -> bool {
        self.details.as_ref().is_some_and(|details| details.unreported.is_known_to_wait)
    }

    pub fn stats(&self) -> Stats {
        let mut stats = Stats { granted: self.granted, cost: self.cost, ..Stats::default() };
        if let Some(details) = &self.details {
            stats.refused = details.refused;
            stats.cancelled = details.cancelled;
            stats.waited = details.waited;
        }
        stats
    }

    /// Whether its caps have recovered, so that a new account would be no better.
    pub fn owes_nothing(&self, now_nanos: u64) -> bool {
        self.terms.caps().all(|cap| self.tat(cap.resource) <= ticks::from_nanos(now_nanos))
    }

    /// When its caps allow a request that is behind `earlier` ones.
    pub(super) fn caps_open_at(&self, now: Ticks, earlier: &Amounts, amounts: &Amounts) -> Ticks {
        let opens_at = |cap: &Cap| {
            let tat = self.tat(cap.resource).max(now);
            let behind = tat.saturating_add(cap.unit.time_for(earlier.get(cap.resource)));
            cap.opens_at(behind, amounts.get(cap.resource))
        };
        self.terms.caps().map(opens_at).fold(now, Ticks::max)
    }

    /// Charges the caps. One that is not exact is charged as of `open_since`, so that a tenant loses none of its cap
    /// by waiting for the total.
    pub(super) fn charge_caps(&mut self, now: Ticks, open_since: Ticks, amounts: &Amounts) {
        let terms = self.terms.clone();
        for cap in terms.caps() {
            let start = match cap.burst {
                Burst::Extra(_) if amounts.get(cap.resource) <= cap.overdraft => open_since,
                Burst::Extra(_) | Burst::Exactly(_) => now,
            };
            self.add_to_tat(cap.resource, start, cap.unit.time_for(amounts.get(cap.resource)));
        }
    }

    /// Counts a change of the cost in the other resources, for a replica's reports.
    pub(super) fn count_other_costs(&mut self, charged: &Amounts, actual: &Amounts) {
        for resource in 1..self.terms.limits.caps.len() {
            let cost = actual.get(resource) as f64 - charged.get(resource) as f64;
            self.details().unreported.add_other_cost(resource, cost);
        }
    }

    pub(super) fn correct_caps(&mut self, now: Ticks, charged: &Amounts, actual: &Amounts) {
        let terms = self.terms.clone();
        for cap in terms.caps() {
            let extra =
                cap.unit.time_for(actual.get(cap.resource)) - cap.unit.time_for(charged.get(cap.resource));
            self.add_to_tat(cap.resource, now, extra);
        }
    }

    /// Changes its plan. In a replica it keeps its part.
    pub fn set_terms(&mut self, now_nanos: u64, terms: Arc<Terms>) {
        self.replace_terms(now_nanos, terms.replacing(&self.terms));
    }

    /// Gives it these very terms. What it owes a cap is owed to the new cap of that resource.
    pub fn replace_terms(&mut self, now_nanos: u64, terms: Arc<Terms>) {
        let now = ticks::from_nanos(now_nanos);
        let old_terms = replace(&mut self.terms, terms.clone());
        for old in old_terms.caps() {
            let new = terms.caps().find(|new| new.resource == old.resource);
            let ratio = new.map_or(0.0, |new| new.unit.ratio_to(old.unit));
            if ratio != 1.0 {
                let owed = (self.tat(old.resource) - now).max(0);
                self.add_to_tat(old.resource, now, ticks::scale(owed, ratio) - owed);
            }
        }
    }

    pub(super) fn tat(&self, resource: ResourceId) -> Ticks {
        match resource {
            MAIN => self.tat.0,
            _ => self.details.as_ref().and_then(|details| details.tats.get(resource).copied()).unwrap_or(0),
        }
    }

    /// Adds a time to what is owed to a cap at `start`.
    fn add_to_tat(&mut self, resource: ResourceId, start: Ticks, time: Ticks) {
        let tat = self.tat(resource).max(start).saturating_add(time);
        if resource == MAIN {
            self.tat.0 = tat;
            return;
        }
        let tats = &mut self.details().tats;
        tats.resize(tats.len().max(resource + 1), 0);
        tats[resource] = tat;
    }
}
