//! Hands leases of the total to the shards, and takes them back.

use std::mem::take;

use super::Tenants;
use super::shards::{Lease, SHARDS, shard_of};
use crate::state::{MAIN, UNCLOCKED_GRANTS};

pub(super) struct Leases {
    /// What each shard was given.
    given: [u64; SHARDS],
    /// When all that are out expire, in nanoseconds. They last for 10 ms at most, so their use is charged within that.
    expires: Option<u64>,
}

impl Default for Leases {
    fn default() -> Self {
        Self { given: [0; SHARDS], expires: None }
    }
}

impl<K> Tenants<K> {
    /// Moves on to the clock's time. What expired leases granted is charged as of when they were last used.
    pub fn advance(&mut self, now: u64) {
        if self.leases.expires.is_some_and(|expires| expires <= now) {
            self.recall_leases();
        }
        if let Some(expires) = self.sharing.as_ref().and_then(|sharing| sharing.expires)
            && expires <= now
        {
            self.state.advance(expires);
            self.expire_lease();
        }
        self.state.advance(now);
    }

    pub fn recall_leases(&mut self) {
        if self.leases.expires.take().is_none() {
            return;
        }
        let mut leased = 0;
        let mut used = 0;
        let mut last_used = 0;
        for (shard, given) in self.leases.given.iter_mut().enumerate().filter(|(_, given)| **given > 0) {
            let lease = take(&mut self.shards.lock(shard).lease);
            leased += *given;
            used += take(given) - lease.left;
            last_used = last_used.max(lease.last_used);
        }
        self.state.advance(last_used);
        self.state.return_lease(leased, used);
        self.state.use_returned_leases();
    }

    /// To be called before a request is decided, so that leased tokens are not what it lacks.
    pub fn recall_leases_for(&mut self, cost: u64) {
        if self.leases.expires.is_some() && !self.state.has_unleased(cost) {
            self.recall_leases();
        }
    }

    pub fn recall_leases_if_contended(&mut self) {
        if !self.state.allows_leases() {
            self.recall_leases();
        }
    }

    /// Gives a key's shard a new lease, if tokens are plentiful and its old one would not do for this cost again.
    pub fn renew_lease(&mut self, hash: u64, cost: u64) {
        let index = shard_of(hash);
        let mut shard = self.shards.lock(index);
        if shard.lease.left >= cost.max(1) {
            return;
        }
        let given = take(&mut self.leases.given[index]);
        self.state.return_lease(given, given - take(&mut shard.lease).left);
        if let Some(left) = self.state.lease(SHARDS, cost) {
            let now = self.state.now_nanos();
            let settings = &self.state.settings;
            let expires = *self.leases.expires.get_or_insert(now + settings.slack().as_nanos() as u64);
            let unclocked = if settings.resources[MAIN].burst.is_some() { 0 } else { UNCLOCKED_GRANTS };
            let time_left = expires.saturating_sub(now) as u32;
            shard.lease = Lease { left, last_used: now, time_left, unclocked_left: 0, unclocked };
            self.leases.given[index] = left;
        }
    }
}
