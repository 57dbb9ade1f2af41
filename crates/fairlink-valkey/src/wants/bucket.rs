//! Divides a total's or a cap's bucket among the replicas.

use super::{Want, fractions};
use crate::record::{Cap, Line, WHOLE_RATE};
use crate::shares::Shares;
use crate::table::{Row, TOTALS, Table};

/// This part of each total is spread over all replicas, so that one which was idle can grant something at once.
const STANDBY: f64 = 0.01;

/// A cap is left in safe shares while no replica needs more than this part of one.
const COMFORTABLE: f64 = 0.8;

/// At most so many seconds of a shared bucket's rate are taken from a replica in one refresh.
const TAKEN_SECONDS: f64 = 0.25;

/// What the tenants under a bucket need of it at one replica.
#[derive(Clone, Copy, Default)]
pub(super) struct Need {
    /// A second, for the requests that the replica's part is large enough for.
    rate: f64,
    is_backlogged: bool,
    /// Its largest request that cannot overdraw, and since when that has waited.
    request: Option<(u64, u64)>,
}

/// By row, and then by replica.
pub(super) fn needs(table: &Table<'_>, shares: &Shares, resource: usize) -> Vec<Vec<Need>> {
    let total = table.rows[TOTALS].plan.caps[resource].map_or(0.0, |cap| cap.rate);
    let mut needs = vec![vec![Need::default(); table.replicas]; table.rows.len()];
    for (tenant, row) in table.tenants() {
        for (replica, demand) in row.demands() {
            let rate = shares.rates[tenant][replica] * shares.mixes[tenant][resource] * total;
            let next = demand.next.as_ref().map(|(cost, since)| (cost[resource], *since));
            for position in table.path(tenant) {
                let Some(cap) = table.rows[position].plan.caps[resource] else { continue };
                let need = &mut needs[position][replica];
                let request = next.filter(|&(cost, _)| cost > cap.overdraft);
                need.is_backlogged |= demand.is_backlogged;
                need.request = need.request.max(request);
                if request
                    .is_none_or(|(cost, _)| cost <= table.rows[position].held(replica, Line::Burst(resource)))
                {
                    need.rate += rate;
                }
            }
        }
    }
    needs
}

/// One bucket, of which each replica has a part of the rate and a part of the size.
///
/// Tokens move with the size, and only then: a replica gives up only the part of its bucket that is full.
pub(super) struct Bucket<'a> {
    pub table: &'a Table<'a>,
    pub row: &'a Row<'a>,
    pub resource: usize,
    pub cap: Cap,
    pub needs: &'a [Need],
}

impl Bucket<'_> {
    pub fn divide(&self, want: &mut Want) {
        if self.row.parent.is_some() && self.replicas().all(|replica| self.safe_share_will_do(replica)) {
            return;
        }
        let own = self.table.own;
        let rate = self.rates()[own];
        want.claim[Line::Rate(self.resource)] =
            (rate * self.available(Line::Rate(self.resource), WHOLE_RATE) as f64) as u64;

        // Large requests have their sizes first, the one that has waited longest before the others.
        let mut requests: Vec<_> = self
            .replicas()
            .filter_map(|replica| self.needs[replica].request.map(|(cost, since)| (since, replica, cost)))
            .collect();
        requests.sort_unstable();
        let mut rest = self.available(Line::Burst(self.resource), self.cap.burst);
        let mut size = 0;
        for (turn, (_, replica, cost)) in requests.into_iter().enumerate() {
            let overdraws = turn == 0 && !self.cap.is_exact;
            if cost > rest && !overdraws {
                break;
            }
            rest = rest.saturating_sub(cost);
            if replica != own {
                want.awaited[self.resource] += if self.is_starved(replica) { cost } else { 0 };
            } else if overdraws {
                want.overdraft[self.resource] = Some(cost);
                size = cost.saturating_add(self.owed(own).min(self.cap.burst));
            } else {
                size = cost;
            }
        }

        // Nothing is granted from a part while its tokens are taken, so other tenants' are taken a little at a time.
        if !self.row.is_tenant() {
            let awaited = &mut want.awaited[self.resource];
            *awaited = (*awaited).min((self.cap.rate * TAKEN_SECONDS).ceil() as u64);
        }

        // The tokens that are left lie ready at all replicas. While tenants are backlogged there are few, and the size
        // goes with the rate, so that each has room for its refunds.
        let empty = |replica: usize| self.owed(replica).min(self.cap.burst);
        let tokens = rest.saturating_sub(self.replicas().map(empty).fold(0, u64::saturating_add));
        let is_backlogged = self.needs.iter().any(|need| need.is_backlogged);
        let is_awaited = self.replicas().any(|replica| self.is_starved(replica));
        let more = if is_awaited && (is_backlogged || tokens == 0) {
            0
        } else if is_backlogged {
            (rest as f64 * rate) as u64
        } else {
            empty(own) + tokens / self.table.replicas as u64
        };
        want.claim[Line::Burst(self.resource)] = size.saturating_add(more);
    }

    fn safe_share_will_do(&self, replica: usize) -> bool {
        let safe_rate =
            self.cap.rate * self.row.plan.safe[Line::Rate(self.resource)] as f64 / WHOLE_RATE as f64;
        let safe_size = self.row.plan.safe[Line::Burst(self.resource)];
        let Need { rate, request, .. } = self.needs[replica];
        rate <= COMFORTABLE * safe_rate
            && request.is_none_or(|(cost, _)| cost <= safe_size)
            && self.owed(replica) as f64 <= safe_size as f64 + safe_rate
    }

    /// Each replica's fraction of the rate that is available.
    fn rates(&self) -> Vec<f64> {
        let owed: Vec<f64> = self.replicas().map(|replica| self.owed(replica) as f64).collect();
        // A tenant that is in debt to its cap is granted nothing anywhere until that is paid.
        let in_debt = |owed: f64| self.row.is_tenant() && owed > self.cap.burst as f64 + 2.0 * self.cap.rate;
        if owed.iter().copied().any(in_debt) {
            return fractions(owed.iter().map(|&owed| if in_debt(owed) { owed } else { 0.0 }).collect());
        }

        if let Some(only) = self.next_to_refill() {
            return self.replicas().map(|replica| if replica == only { 1.0 } else { 0.0 }).collect();
        }

        let available =
            self.cap.rate * self.available(Line::Rate(self.resource), WHOLE_RATE) as f64 / WHOLE_RATE as f64;
        let needed: f64 = self.needs.iter().map(|need| need.rate).sum();
        let spare = (available - needed).max(0.0);
        // Tokens for a request that waits can come only from the parts that lack some.
        let is_awaited = self.replicas().any(|replica| self.is_starved(replica));
        let takers = fractions(owed.iter().map(|&owed| if is_awaited { owed } else { 1.0 }).collect());
        let standby = if self.row.parent.is_none() { STANDBY * available / owed.len() as f64 } else { 0.0 };
        fractions(
            self.needs
                .iter()
                .zip(takers)
                .map(|(need, part)| (need.rate + spare * part).max(standby))
                .collect(),
        )
    }

    /// Under a cap of less than one a second, the replica that gets all of the rate. Parts that were refilled side by
    /// side would each take many times as long to have a whole token.
    fn next_to_refill(&self) -> Option<usize> {
        let waits_since = |replica: usize| {
            self.needs[replica].request.filter(|_| !self.is_starved(replica)).map(|(_, since)| since)
        };
        let lacking = self.replicas().filter(|&replica| self.cap.overdraft == 0 && self.owed(replica) > 0);
        lacking.min_by_key(|&replica| waits_since(replica).unwrap_or(u64::MAX))
    }

    /// Whether it has a request that its part is too small for.
    fn is_starved(&self, replica: usize) -> bool {
        self.needs[replica]
            .request
            .is_some_and(|(cost, _)| cost > self.row.held(replica, Line::Burst(self.resource)))
    }

    fn owed(&self, replica: usize) -> u64 {
        self.row.in_use(replica, Line::Burst(self.resource))
    }

    fn available(&self, line: Line, whole: u64) -> u64 {
        self.table.available(self.row.plan, line, whole)
    }

    fn replicas(&self) -> std::ops::Range<usize> {
        0..self.table.replicas
    }
}
