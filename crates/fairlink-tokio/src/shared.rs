//! What a limiter's clones share: the shards, and the lock around all else.
//!
//! The limiter's lock is taken before a shard's. Wakers and events run other people's code, so they are woken, dropped
//! and sent only when both are free.

use std::borrow::Borrow;
use std::hash::Hash;
use std::mem::take;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, PoisonError};
use std::task::Waker;

use crate::Error;
use crate::events::Events;
use crate::runtime::{Clock, Mutex, MutexGuard};
use crate::state::{Settings, TenantId};
use crate::tenants::{Shards, Tenants};

pub(crate) struct Shared<K> {
    pub shards: Arc<Shards<K>>,
    pub clock: Clock,
    pub settings: Arc<Settings>,
    pub events: Events,
    tenants: Mutex<Tenants<K>>,
}

impl<K: Hash + Eq> Shared<K> {
    pub fn new(settings: Settings) -> Self {
        let shards = Arc::new(Shards::new());
        let settings = Arc::new(settings);
        Self {
            tenants: Mutex::new(Tenants::new(shards.clone(), settings.clone())),
            shards,
            clock: Clock::start(),
            events: Events::new(&settings.name),
            settings,
        }
    }

    /// The state with the key's tenant active, and the shards' leases recalled so that the total's balance is exact.
    pub fn lock_tenant<Q>(&self, key: &Q) -> Result<(Locked<'_, K>, TenantId), Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let hash = self.shards.hash(key);
        let mut tenants = self.lock();
        tenants.recall_leases();
        let tenant = tenants.activate(hash, key)?;
        Ok((tenants, tenant))
    }
}

impl<K> Shared<K> {
    /// The state as it is now.
    pub fn lock(&self) -> Locked<'_, K> {
        let now = self.clock.now();
        // Only a key's or a rule's own code can panic under the lock, and that runs between changes.
        let mut tenants = self.tenants.lock().unwrap_or_else(PoisonError::into_inner);
        tenants.advance(now);
        Locked { tenants, woken: WakeOnDrop(Vec::new()) }
    }
}

/// Fields are dropped in their order, so the lock is free when the wakers are woken.
pub(crate) struct Locked<'a, K> {
    tenants: MutexGuard<'a, Tenants<K>>,
    woken: WakeOnDrop,
}

impl<K> Drop for Locked<'_, K> {
    fn drop(&mut self) {
        self.tenants.recall_leases_if_contended();
        self.tenants.deactivate_idle();
        self.woken.0 = take(&mut self.tenants.state.wakeups.wakers);
    }
}

impl<K> Deref for Locked<'_, K> {
    type Target = Tenants<K>;

    fn deref(&self) -> &Tenants<K> {
        &self.tenants
    }
}

impl<K> DerefMut for Locked<'_, K> {
    fn deref_mut(&mut self) -> &mut Tenants<K> {
        &mut self.tenants
    }
}

struct WakeOnDrop(Vec<Waker>);

impl Drop for WakeOnDrop {
    fn drop(&mut self) {
        self.0.drain(..).for_each(Waker::wake);
    }
}
