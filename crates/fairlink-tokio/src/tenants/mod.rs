//! Knows tenants by their keys: finds, makes and forgets them, and gives them their plans.
//!
//! A tenant's account lies in its shard. While the tenant is active it is moved to the [`State`], which knows no keys.

mod catalog;
mod leases;
mod reconfigure;
mod shards;
mod sharing;
mod totals;

use std::borrow::Borrow;
use std::collections::VecDeque;
use std::hash::Hash;
use std::mem::replace;
use std::sync::Arc;
use std::time::Duration;

use fairlink::MAX_CLASSES;

use self::catalog::Catalog;
use self::leases::Leases;
pub(crate) use self::shards::Shards;
use self::shards::{Entry, Place};
use self::sharing::Sharing;
use self::totals::Totals;
use crate::state::{Account, Address, Settings, State, TenantId, Terms};
use crate::{Error, Plan};

/// Each new key looks at so many tenants in turn, for those that can be forgotten; and at more if it finds no room.
const LOOKS: usize = 3;
const LOOKS_WHEN_FULL: usize = 32;

/// A rule may give each key a plan of its own, so the plans that have an overflow tenant are limited too.
const MAX_OVERFLOWS: usize = 64;

pub(crate) type Rule<K> = Box<dyn Fn(&K) -> Option<Plan> + Send>;

/// All that lies under the limiter's lock.
pub(crate) struct Tenants<K> {
    pub state: State,
    shards: Arc<Shards<K>>,
    leases: Leases,
    /// Of all that have a key, in the order in which they are looked at to be forgotten.
    addresses: VecDeque<Address>,
    pinned: usize,
    /// The first is on the default plan.
    overflows: Vec<TenantId>,
    catalog: Catalog,
    default_terms: Arc<Terms>,
    rule: Rule<K>,
    totals: Totals,
    sharing: Option<Sharing<K>>,
}

impl<K> Tenants<K> {
    /// Moves the accounts of tenants that have nothing left to do back to their shards.
    pub fn deactivate_idle(&mut self) {
        while let Some((address, account)) = self.state.take_idle() {
            self.shards.with_entry(address, |entry| entry.place = Place::Here(account));
        }
    }
}

impl<K: Hash + Eq> Tenants<K> {
    pub fn new(shards: Arc<Shards<K>>, settings: Arc<Settings>) -> Self {
        let state = State::new(settings);
        let mut catalog = Catalog::default();
        let default_terms = catalog.terms(&state, Plan::new()).expect("the plan names nothing");
        Self {
            state,
            shards,
            leases: Leases::default(),
            addresses: VecDeque::new(),
            pinned: 0,
            overflows: Vec::new(),
            catalog,
            default_terms,
            rule: Box::new(|_| None),
            totals: Totals::default(),
            sharing: None,
        }
    }

    /// The key's tenant, which is made if need be. It stays active at least until the lock is released.
    pub fn activate<Q>(&mut self, hash: u64, key: &Q) -> Result<TenantId, Error>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        if let Some(address) = self.shards.find(hash, key) {
            return Ok(self.activate_at(address));
        }
        self.forget_some();
        let key = key.to_owned();
        let terms = self.terms_by_rule(&key)?;
        if self.has_room_for(&terms) {
            self.insert(hash, key, terms, false)
        } else {
            Ok(self.overflow_for(terms))
        }
    }

    fn activate_at(&mut self, address: Address) -> TenantId {
        self.shards.with_entry(address, |entry| {
            let id = match entry.place {
                Place::Active(id) => id,
                Place::Here(_) => self.state.next_tenant_id(),
            };
            if let Place::Here(account) = replace(&mut entry.place, Place::Active(id)) {
                self.state.activate(account, Some(address));
            }
            id
        })
    }

    fn terms_by_rule(&mut self, key: &K) -> Result<Arc<Terms>, Error> {
        match (self.rule)(key) {
            Some(plan) => self.catalog.terms(&self.state, plan),
            None => Ok(self.default_terms.clone()),
        }
    }

    fn insert(&mut self, hash: u64, key: K, terms: Arc<Terms>, is_pinned: bool) -> Result<TenantId, Error> {
        if self.addresses.len() >= MAX_CLASSES {
            return Err(Error::TooMany);
        }
        let place = Place::Active(self.state.next_tenant_id());
        let address = self.shards.insert(hash, Entry { key, is_pinned, place });
        let terms = match &mut self.sharing {
            Some(sharing) => {
                self.shards.with_entry(address, |entry| sharing.add(&entry.key, address, &terms))
            }
            None => terms,
        };
        self.pinned += usize::from(is_pinned);
        self.addresses.push_back(address);
        Ok(self.state.activate(Account::new(terms, self.state.now_nanos()), Some(address)))
    }

    fn unpinned(&self) -> usize {
        self.addresses.len() - self.pinned
    }

    fn is_full(&self) -> bool {
        self.unpinned() >= self.state.settings.max_tenants
    }

    /// `terms` is the newcomer's own reference.
    fn has_room_for(&self, terms: &Arc<Terms>) -> bool {
        let limit = self.state.settings.max_tenants;
        let has_room_in_plan = !Arc::ptr_eq(terms, &self.default_terms) && Catalog::holders(terms) <= limit;
        !self.is_full() || (has_room_in_plan && self.unpinned() < limit.saturating_mul(2))
    }

    fn overflow_for(&mut self, terms: Arc<Terms>) -> TenantId {
        if self.overflows.is_empty() {
            self.add_overflow(self.default_terms.clone());
        }
        let is_on = |id: &TenantId, terms| Arc::ptr_eq(self.state.account(*id).terms.shared(), terms);
        if let Some(id) = self.overflows.iter().copied().find(|id| is_on(id, &terms)) {
            return id;
        }
        // A change of the plans leaves all overflows on the default plan, where only the first is used.
        if let Some(id) = self.overflows[1..].iter().copied().find(|id| is_on(id, &self.default_terms)) {
            self.set_active_terms(id, terms);
            return id;
        }
        if self.overflows.len() == MAX_OVERFLOWS {
            return self.overflows[0];
        }
        self.add_overflow(terms)
    }

    fn add_overflow(&mut self, mut terms: Arc<Terms>) -> TenantId {
        if let Some(sharing) = &mut self.sharing {
            terms = sharing.add_overflow(self.overflows.len(), self.state.next_tenant_id(), &terms);
        }
        let id = self.state.activate(Account::new(terms, self.state.now_nanos()), None);
        self.overflows.push(id);
        id
    }

    fn set_active_terms(&mut self, id: TenantId, terms: Arc<Terms>) {
        self.totals.note_move(&self.state.stats(id), self.state.account(id).terms.group, terms.group);
        self.state.set_terms(id, terms);
    }

    fn forget_some(&mut self) {
        for look in 0..LOOKS_WHEN_FULL.min(self.addresses.len()) {
            if look >= LOOKS && !self.is_full() {
                return;
            }
            let Some(&address) = self.addresses.front() else { return };
            if self.try_evict(address) {
                self.addresses.pop_front();
            } else {
                self.addresses.rotate_left(1);
            }
        }
    }

    /// Removes a tenant from its shard if it is not pinned, owes nothing and has been idle for long enough.
    fn try_evict(&mut self, address: Address) -> bool {
        let is_full = self.is_full();
        let active = self.shards.with_entry(address, |entry| match entry.place {
            Place::Active(id) if !entry.is_pinned => Some(id),
            _ => None,
        });
        if let Some(id) = active
            && is_full
        {
            self.state.give_up_on_retry(id);
            self.deactivate_idle();
        }

        let now = self.state.now_nanos();
        let keep_idle = if is_full { Duration::ZERO } else { self.state.settings.keep_idle };
        let removed = self.shards.remove_if(address, |entry| match &mut entry.place {
            Place::Here(account) => {
                !entry.is_pinned && account.idle_time(now) >= keep_idle && account.owes_nothing(now)
            }
            Place::Active(_) => false,
        });
        let Some(Entry { key, place: Place::Here(account), .. }) = removed else { return false };
        if let Some(sharing) = &mut self.sharing {
            sharing.remove(&key);
        }
        self.totals.note_departure(&account.stats(), account.terms.group);
        true
    }
}
