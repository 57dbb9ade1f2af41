//! The tenants by key, in shards with a lock each.
//!
//! A request whose shard has a lease of the total, and whose tenant is not active, is granted under that lock alone.
//! All else takes the limiter's lock first.
//!
//! Reading the clock takes longer than all the rest of such a grant. So a few in a row may go by the time of the last
//! reading, if they are so small that the credit covers them all.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::PoisonError;

use hashbrown::HashTable;
use slab::Slab;

use crate::runtime::{Clock, Mutex, MutexGuard};
use crate::state::{Account, Address, TenantId};

/// Threads seldom meet in one of so many. Each has a lease, so with more a total must be higher to be leased at all.
pub(super) const SHARDS: usize = 64;

/// Where a tenant's account is.
pub(super) enum Place {
    Here(Account),
    /// Under the limiter's lock.
    Active(TenantId),
}

pub(super) struct Entry<K> {
    pub key: K,
    /// It has a plan of its own, and is never forgotten.
    pub is_pinned: bool,
    pub place: Place,
}

/// The times are in nanoseconds.
#[derive(Default)]
pub(super) struct Lease {
    pub left: u64,
    /// When the clock was last read for it.
    pub last_used: u64,
    /// For how long after that it is good.
    pub time_left: u32,
    /// How many more grants may go by `last_used`.
    pub unclocked_left: u8,
    /// What `unclocked_left` is after a reading. It is zero for an exact total.
    pub unclocked: u8,
}

impl Lease {
    /// Returns whether it is still good.
    #[inline(always)]
    fn move_on(&mut self, now: u64) -> bool {
        let passed = now.saturating_sub(self.last_used);
        if passed >= self.time_left.into() {
            return false;
        }
        self.last_used += passed;
        self.time_left -= passed as u32;
        self.unclocked_left = self.unclocked;
        true
    }
}

pub(super) struct Shard<K> {
    pub lease: Lease,
    /// Positions in `entries`. A table is half empty at times, so entries in it would take twice the cache.
    slots: HashTable<u32>,
    pub entries: Slab<Entry<K>>,
}

/// A shard shares no cache line with another.
#[repr(align(64))]
struct Aligned<K>(Mutex<Shard<K>>);

pub(crate) struct Shards<K> {
    all: [Aligned<K>; SHARDS],
    /// Strangers may choose the keys, so it has a secret one of its own.
    hasher: ahash::RandomState,
}

impl<K> Shards<K> {
    pub fn new() -> Self {
        let [a, b, c, d] = [0, 1, 2, 3].map(|part| RandomState::new().hash_one(part));
        let empty = |_| {
            Aligned(Mutex::new(Shard {
                lease: Lease::default(),
                slots: HashTable::new(),
                entries: Slab::new(),
            }))
        };
        Self { all: std::array::from_fn(empty), hasher: ahash::RandomState::with_seeds(a, b, c, d) }
    }

    #[inline(always)]
    pub fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> u64 {
        self.hasher.hash_one(key)
    }

    /// Grants a request if that needs nothing but its shard.
    #[inline(always)]
    pub fn try_grant<Q: Eq + ?Sized>(&self, clock: Clock, hash: u64, key: &Q, cost: u64) -> bool
    where
        K: Borrow<Q>,
    {
        let mut shard = self.lock(shard_of(hash));
        if cost > shard.lease.left {
            return false;
        }
        let Some(slot) = shard.slot_of(hash, key) else { return false };
        let Shard { lease, entries, .. } = &mut *shard;
        let Place::Here(account) = &mut entries[slot].place else { return false };
        if lease.unclocked_left > 0 && account.try_grant_unclocked(lease.last_used, cost) {
            lease.unclocked_left -= 1;
        } else if !lease.move_on(clock.now()) || !account.try_grant_on_lease(lease.last_used, cost) {
            return false;
        }
        lease.left -= cost;
        true
    }

    #[inline(always)]
    pub(super) fn lock(&self, shard: usize) -> MutexGuard<'_, Shard<K>> {
        // Only a key's or a rule's own code can panic under the lock, and that runs between changes.
        self.all[shard].0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn find<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> Option<Address>
    where
        K: Borrow<Q>,
    {
        self.lock(shard_of(hash)).slot_of(hash, key).map(|slot| Address { hash, slot })
    }

    pub(super) fn with_entry<R>(&self, address: Address, action: impl FnOnce(&mut Entry<K>) -> R) -> R {
        action(&mut self.lock(shard_of(address.hash)).entries[address.slot])
    }

    pub(super) fn remove_if(
        &self,
        address: Address,
        test: impl FnOnce(&mut Entry<K>) -> bool,
    ) -> Option<Entry<K>> {
        let mut shard = self.lock(shard_of(address.hash));
        if !test(&mut shard.entries[address.slot]) {
            return None;
        }
        shard.slots.find_entry(address.hash, |&slot| slot as usize == address.slot).ok()?.remove();
        Some(shard.entries.remove(address.slot))
    }

    pub(super) fn insert(&self, hash: u64, entry: Entry<K>) -> Address
    where
        K: Hash,
    {
        let mut shard = self.lock(shard_of(hash));
        let Shard { slots, entries, .. } = &mut *shard;
        slots
            .insert_unique(hash, entries.vacant_key() as u32, |&slot| self.hash(&entries[slot as usize].key));
        Address { hash, slot: entries.insert(entry) }
    }
}

impl<K> Shard<K> {
    #[inline(always)]
    fn slot_of<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> Option<usize>
    where
        K: Borrow<Q>,
    {
        self.slots
            .find(hash, |&slot| self.entries[slot as usize].key.borrow() == key)
            .map(|&slot| slot as usize)
    }
}

/// It takes middle bits, since a shard's table uses the lowest and the highest.
#[inline(always)]
pub(super) fn shard_of(hash: u64) -> usize {
    (hash >> 40) as usize % SHARDS
}
