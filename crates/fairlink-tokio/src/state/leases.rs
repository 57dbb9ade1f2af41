//! Lends spare tokens to the shards, so that they can grant without the limiter's lock.
//!
//! Leased tokens count as missing from the bucket until they are returned, and only then is their use charged. So the
//! total holds however late that is. Leases are given only while nobody waits or owes, and are recalled as soon as
//! anybody does.

use super::ticks::Ticks;
use super::{ROOT, State};

/// A lease is given only if it holds so many requests like the one that asks.
const LEAST_REQUESTS: u64 = 4;

impl State {
    /// A lease for one of so many shards, if tokens are plentiful. All leases together are at most half of the bucket.
    pub fn lease(&mut self, shards: usize, request_cost: u64) -> Option<u64> {
        if !self.allows_leases() || self.settings.resources.len() > 1 {
            return None;
        }
        if self.groups[ROOT].terms.largest_on_lease == 0 {
            return None;
        }
        let bucket = self.groups.main_bucket(self.now);
        let share = bucket.unit.cost_in(bucket.capacity() / 2 / shards as Ticks);
        let cost = share.min(u64::MAX / 2 / shards as u64);
        let is_plentiful =
            cost / LEAST_REQUESTS >= request_cost.max(1) && bucket.has_spare(cost * shards as u64 / 2);
        is_plentiful.then(|| {
            bucket.leased += cost;
            cost
        })
    }

    pub fn return_lease(&mut self, leased: u64, used: u64) {
        let bucket = self.groups.main_bucket(self.now);
        bucket.leased -= leased;
        bucket.take_leased(used);
    }

    /// To be called when leases have been returned, since requests may wait for their tokens.
    pub fn use_returned_leases(&mut self) {
        if !self.fluid.is_idle() {
            self.dispatch(None);
        }
    }

    pub fn allows_leases(&self) -> bool {
        self.fluid.is_idle() && self.paused_until <= self.now && !self.is_closed
    }

    /// Whether a request can be granted without the tokens that are leased.
    pub fn has_unleased(&mut self, cost: u64) -> bool {
        self.groups.main_bucket(self.now).has_spare(cost)
    }
}
