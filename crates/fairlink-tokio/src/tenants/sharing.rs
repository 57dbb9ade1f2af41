//! Reports for a store, and the leases that it gives.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use super::Tenants;
use super::shards::{Entry, Place, SHARDS, Shards};
use crate::Error;
use crate::replica::data::{Lease, Owner, Part, Report, Usage};
use crate::state::{Address, Change, GroupId, ROOT, State, TenantId, Terms};

/// Where a tenant is.
#[derive(Clone, Copy)]
enum Location {
    Entry(Address),
    Overflow(TenantId),
}

/// What a limiter keeps while it is a replica.
pub(super) struct Sharing<K> {
    name_of: fn(&K) -> String,
    by_name: HashMap<Owner, Location>,
    lease: Option<Lease>,
    /// The times are in nanoseconds.
    pub expires: Option<u64>,
    last_report: u64,
}

impl<K> Sharing<K> {
    /// Notes a new tenant, and gives it the part that the lease has for it.
    pub fn add(&mut self, key: &K, address: Address, terms: &Arc<Terms>) -> Arc<Terms> {
        self.add_named((self.name_of)(key), Location::Entry(address), terms)
    }

    /// Overflow tenants have no keys, so they are named by a character that keys seldom begin with.
    pub fn add_overflow(&mut self, position: usize, id: TenantId, terms: &Arc<Terms>) -> Arc<Terms> {
        self.add_named(overflow_name(position), Location::Overflow(id), terms)
    }

    pub fn remove(&mut self, key: &K) {
        self.by_name.remove(&Owner::Tenant((self.name_of)(key)));
    }

    fn add_named(&mut self, name: String, location: Location, terms: &Arc<Terms>) -> Arc<Terms> {
        let owner = Owner::Tenant(name);
        let terms = terms.with_part(self.lease.as_ref().and_then(|lease| lease.parts.get(&owner)));
        self.by_name.insert(owner, location);
        terms
    }
}

impl<K> Tenants<K> {
    pub fn begin_sharing(&mut self, name_of: fn(&K) -> String) -> Result<(), Error> {
        if self.sharing.is_some() {
            return Err(Error::AlreadyShared);
        }
        let mut by_name = HashMap::new();
        for &address in &self.addresses {
            let name = self.shards.with_entry(address, |entry| name_of(&entry.key));
            by_name.insert(Owner::Tenant(name), Location::Entry(address));
        }
        for (position, &id) in self.overflows.iter().enumerate() {
            by_name.insert(Owner::Tenant(overflow_name(position)), Location::Overflow(id));
        }
        self.sharing = Some(Sharing { name_of, by_name, lease: None, expires: None, last_report: 0 });
        // What was done before is no demand.
        self.report();
        Ok(())
    }

    pub fn end_sharing(&mut self) {
        self.set_lease(None, None);
        self.sharing = None;
    }

    pub fn report(&mut self) -> Report {
        self.recall_leases();
        let Self { state, shards, overflows, sharing, .. } = self;
        let sharing = sharing.as_mut().expect("only a replica reports");
        let now = state.now_nanos();
        let since = std::mem::replace(&mut sharing.last_report, now);
        let interval = Duration::from_nanos(now - since);

        let mut usages = BTreeMap::new();
        for shard in 0..SHARDS {
            for (_, entry) in &mut shards.lock(shard).entries {
                let is_active = match &mut entry.place {
                    Place::Here(account) => account.idle_time(now) < interval,
                    Place::Active(_) => true,
                };
                if is_active {
                    usages.insert(
                        Owner::Tenant((sharing.name_of)(&entry.key)),
                        take_usage(state, entry, interval),
                    );
                }
            }
        }
        for (position, &id) in overflows.iter().enumerate() {
            let usage = (state.take_usage(id, interval), state.account(id).terms.group);
            usages.insert(Owner::Tenant(overflow_name(position)), usage);
        }
        for owner in sharing.lease.iter().flat_map(|lease| lease.parts.keys()) {
            if let Some(&Location::Entry(address)) = sharing.by_name.get(owner)
                && !usages.contains_key(owner)
            {
                usages.insert(
                    owner.clone(),
                    shards.with_entry(address, |entry| take_usage(state, entry, interval)),
                );
            }
        }

        let mut in_flight: HashMap<GroupId, usize> = HashMap::new();
        for (usage, group) in usages.values() {
            state
                .groups
                .path(*group)
                .for_each(|group| *in_flight.entry(group).or_default() += usage.in_flight);
        }
        let mut usages: Vec<_> = usages.into_iter().map(|(owner, (usage, _))| (owner, usage)).collect();
        for (owner, group) in groups_by_owner(state) {
            usages.push((
                owner,
                Usage { in_flight: in_flight.get(&group).copied().unwrap_or(0), ..state.group_usage(group) },
            ));
        }
        state.clear_news();
        let resources = state.settings.resources[1..].iter().map(|resource| resource.name.clone()).collect();
        Report { interval, resources, usages }
    }

    pub fn set_lease(&mut self, lease: Option<Lease>, expires: Option<u64>) {
        self.recall_leases();
        let Self { state, shards, catalog, default_terms, sharing: Some(sharing), .. } = self else { return };
        let old = std::mem::replace(&mut sharing.lease, lease);
        sharing.expires = expires;
        let replicas = sharing.lease.as_ref().map(|lease| lease.replicas);
        let part_of = |owner: &Owner| sharing.lease.as_ref()?.parts.get(owner);
        state.change(|change| {
            if change.state().replicas != replicas {
                change.set_replicas(replicas);
                let renewed = catalog.renew(change.state());
                *default_terms = renewed[&Arc::as_ptr(&default_terms.limits)].clone();
                for &location in sharing.by_name.values() {
                    change_terms(change, shards, location, |terms| {
                        renewed[&Arc::as_ptr(&terms.limits)].clone()
                    });
                }
                for (_, group) in groups_by_owner(change.state()) {
                    let old = &change.state().groups[group].terms;
                    let terms = change.state().terms(old.limits.clone(), old.group);
                    change.replace_group_terms(group, Arc::new(terms));
                }
            }
            for (owner, group) in groups_by_owner(change.state()) {
                let terms = change.state().groups[group].terms.with_part(part_of(&owner));
                change.replace_group_terms(group, terms);
            }
            let dropped =
                old.iter().flat_map(|old| old.parts.keys()).filter(|owner| part_of(owner).is_none());
            for owner in dropped.chain(sharing.lease.iter().flat_map(|lease| lease.parts.keys())) {
                if let Some(&location) = sharing.by_name.get(owner) {
                    change_terms(change, shards, location, |terms| terms.with_part(part_of(owner)));
                }
            }
        });
    }

    /// Gives the lease's parts again, after groups have changed.
    pub(super) fn renew_parts(&mut self) {
        if let Some(sharing) = &self.sharing {
            self.set_lease(sharing.lease.clone(), sharing.expires);
        }
    }

    /// Cuts each part of a lease that has expired down to the safe share.
    pub(super) fn expire_lease(&mut self) {
        let Some(Sharing { lease: Some(lease), by_name, .. }) = &self.sharing else { return };
        let mut lease = lease.clone();
        let groups: HashMap<_, _> = groups_by_owner(&self.state).into_iter().collect();
        for (owner, part) in &mut lease.parts {
            let limits = match (groups.get(owner), by_name.get(owner)) {
                (Some(&group), _) => Some(self.state.groups[group].terms.limits.clone()),
                (None, Some(&location)) => Some(terms_at(&self.state, &self.shards, location).limits.clone()),
                (None, None) => None,
            };
            // A tenant that is not known here has limits that are not known either.
            let safe = limits
                .map_or(Part::empty(0.0, part.rates.len()), |limits| Part::safe(&limits, lease.replicas));
            *part = part.at_most(&safe);
        }
        self.set_lease(Some(lease), None);
    }
}

fn overflow_name(position: usize) -> String {
    format!("\0overflow {position}")
}

fn groups_by_owner(state: &State) -> Vec<(Owner, GroupId)> {
    let named = state.groups.names().map(|(name, group)| (Owner::Group(name.into()), group));
    named.chain([(Owner::Total, ROOT)]).collect()
}

fn take_usage<K>(state: &mut State, entry: &mut Entry<K>, interval: Duration) -> (Usage, GroupId) {
    match &mut entry.place {
        Place::Here(account) => (account.take_usage(state.now_nanos(), interval), account.terms.group),
        Place::Active(id) => (state.take_usage(*id, interval), state.account(*id).terms.group),
    }
}

fn terms_at<K>(state: &State, shards: &Shards<K>, location: Location) -> Arc<Terms> {
    match location {
        Location::Overflow(id) => state.account(id).terms.clone(),
        Location::Entry(address) => shards.with_entry(address, |entry| match &entry.place {
            Place::Here(account) => account.terms.clone(),
            Place::Active(id) => state.account(*id).terms.clone(),
        }),
    }
}

fn change_terms<K>(
    change: &mut Change<'_>,
    shards: &Shards<K>,
    location: Location,
    new_terms: impl FnOnce(&Arc<Terms>) -> Arc<Terms>,
) {
    let terms = new_terms(&terms_at(change.state(), shards, location));
    match location {
        Location::Overflow(id) => change.replace_terms(id, terms),
        Location::Entry(address) => shards.with_entry(address, |entry| match &mut entry.place {
            Place::Here(account) => account.replace_terms(change.state().now_nanos(), terms),
            Place::Active(id) => change.replace_terms(*id, terms),
        }),
    }
}
