//! The limiter's calls for changing it and for watching it while it runs.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::hash::Hash;
use std::time::Duration;

use fairlink::Rate;

use crate::state::{MAIN, ResourceId};
use crate::{Error, Limiter, Plan, Plans, Quota, Stats};

/// Changes. Each keeps all queues and forgives no debt, and one that fails changes nothing.
impl<K: Hash + Eq + Send + 'static> Limiter<K> {
    /// Changes the total rate of the main resource.
    pub fn set_total(&self, total: Rate) {
        self.shared.lock().set_total(total);
    }

    /// Changes the default plan, for present tenants too. It takes time linear in their number.
    ///
    /// # Errors
    /// If the plan names a group or a resource that does not exist, or its group lies too deep.
    pub fn set_default_plan(&self, plan: Plan) -> Result<(), Error> {
        self.shared.lock().set_default_plan(plan)
    }

    /// Gives tenants their plans by their keys, present tenants too. `None` stands for the default plan.
    ///
    /// The rule is asked when a tenant is made, under the limiter's lock. So it must be quick, and not use the limiter.
    ///
    /// # Errors
    /// If it gives a present tenant a plan that cannot be had. Then, and if it panics, the old rule stays.
    pub fn set_rule(&self, rule: impl Fn(&K) -> Option<Plan> + Send + 'static) -> Result<(), Error> {
        let mut rule = Box::new(rule) as _;
        self.shared.lock().swap_rule(&mut rule)
    }

    /// Gives a tenant a plan of its own, and keeps it from being forgotten. `None` undoes that.
    ///
    /// # Errors
    /// As for [`set_default_plan`](Self::set_default_plan).
    pub fn set_plan<Q>(&self, key: &Q, plan: impl Into<Option<Plan>>) -> Result<(), Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let hash = self.shared.shards.hash(key);
        let plan = plan.into();
        self.shared.lock().set_plan(hash, key, plan)
    }

    /// Makes or changes a group. It gets a rate by its own plan, and shares that among the tenants and groups in it.
    ///
    /// # Errors
    /// As for [`set_default_plan`](Self::set_default_plan), and if it would be in itself.
    pub fn set_group(&self, name: &str, plan: Plan) -> Result<(), Error> {
        self.shared.lock().set_group(name, &plan)
    }

    /// Removes a group that nothing is in.
    ///
    /// # Errors
    /// If there is no such group, or it is [in use](Error::GroupInUse).
    pub fn remove_group(&self, name: &str) -> Result<(), Error> {
        self.shared.lock().remove_group(name)
    }

    /// Replaces the default plan, all groups and all tenants' own plans, as one change. A group that is not among them
    /// is removed, and a tenant that is not among them gets its plan by the [rule](Self::set_rule), which stays.
    ///
    /// It takes time linear in the number of tenants.
    ///
    /// # Errors
    /// [`Error::InvalidPlans`] if one of the plans, or one that the rule gives a present tenant, cannot be had.
    pub fn apply(&self, plans: Plans<K>) -> Result<(), Error> {
        self.shared.lock().apply(plans)?;
        self.shared.events.changed(format_args!("plans applied"));
        Ok(())
    }

    /// Grants nothing for so long, as when an upstream has answered 429. Requests keep their places, and the totals do
    /// not refill meanwhile. A pause that would end sooner than one in force changes nothing.
    pub fn pause_for(&self, time: Duration) {
        let mut tenants = self.shared.lock();
        tenants.recall_leases();
        tenants.state.pause(time);
        drop(tenants);
        self.shared.events.changed(format_args!("paused for {time:?}"));
    }

    /// Ends a pause now.
    pub fn resume(&self) {
        self.shared.lock().state.resume();
        self.shared.events.changed(format_args!("resumed"));
    }

    /// Fails all waiting requests and all later ones with [`Error::Closed`], for good. Permits can still be settled.
    pub fn close(&self) {
        self.shared.lock().state.close();
        self.shared.events.changed(format_args!("closed"));
    }
}

/// Watching.
impl<K: Hash + Eq + Send + 'static> Limiter<K> {
    /// Whether it has been [closed](Self::close).
    pub fn is_closed(&self) -> bool {
        self.shared.lock().state.is_closed()
    }

    /// A tenant's counters, if it is known and is not in the overflow.
    pub fn stats<Q>(&self, key: &Q) -> Option<Stats>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let hash = self.shared.shards.hash(key);
        self.shared.lock().stats(hash, key)
    }

    /// All tenants' counters, in no order. The key `None` is the overflow, once that has been needed.
    pub fn all_stats(&self) -> Vec<(Option<K>, Stats)>
    where
        K: Clone,
    {
        self.shared.lock().all_stats()
    }

    /// Each group's counters, with those of the groups in it and of tenants that have left it or been forgotten. It
    /// takes time linear in the number of tenants.
    pub fn group_stats(&self) -> BTreeMap<String, Stats> {
        self.shared.lock().group_stats().1
    }

    /// The whole limiter's counters, summed as [`group_stats`](Self::group_stats) are.
    pub fn total_stats(&self) -> Stats {
        self.shared.lock().group_stats().0
    }

    /// What a tenant has left of the main resource, and when it will have all again. The tenant is made if need be.
    ///
    /// # Errors
    /// If a rule gives the tenant a plan that cannot be had.
    pub fn quota<Q>(&self, key: &Q) -> Result<Quota, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.quota_by_id(key, MAIN)
    }

    /// What a tenant has left of another [`Resource`](crate::Resource).
    ///
    /// # Errors
    /// As for [`quota`](Self::quota), and [`Error::NoSuchResource`].
    pub fn quota_of<Q>(&self, key: &Q, resource: &str) -> Result<Quota, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.quota_by_id(key, self.shared.settings.resource_named(resource)?)
    }

    fn quota_by_id<Q>(&self, key: &Q, resource: ResourceId) -> Result<Quota, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let (mut tenants, tenant) = self.shared.lock_tenant(key)?;
        Ok(tenants.state.quota(tenant, resource))
    }
}
