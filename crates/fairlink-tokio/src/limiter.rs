//! The limiter's interface.

use std::borrow::Borrow;
use std::fmt;
use std::future::poll_fn;
use std::hash::Hash;
use std::sync::Arc;

use fairlink::Rate;
use tokio::time::{Instant, timeout_at};

use crate::builder::Settings;
use crate::shared::{Shared, Wait};
use crate::state::{Patience, State};
use crate::{Builder, Error, Plan, Stats};

/// Shares a total rate among tenants, which are told apart by a key of type `K`. Clones share the one rate.
///
/// A tenant is made on first use, from the default plan. Its requests are granted in the order in which they came.
///
/// # What it promises
/// Behind it runs `fairlink`'s `wf2q-m+`, in exact time. A timer is too coarse to follow that, and a tenant with
/// one request in flight would miss its turns. So a request may be granted early, on *credit*, and be paid for when its
/// turn comes. With the [credit](Builder::credit) T, 10 ms by default, in any time t:
///
/// | Who | Is granted at most |
/// |---|---|
/// | All together | `total × (t + 3T)`, and three requests |
/// | A tenant or group with a cap | `cap × (t + 4T)`, three requests, its burst, and the [usual costs](Builder::usual_cost) of [`Bounds::burst`](fairlink::Bounds::burst) |
///
/// Credit comes in whole requests, so there is none where one takes longer than T. Over a long run every busy
/// tenant gets its floor and its weighted share, and nothing is left unused that some tenant may have.
///
/// A cost far above the usual one is paid in pieces, between the other tenants' requests. One such request at a time is
/// granted with its first piece; the others wait for their last.
///
/// # Time and tasks
/// It follows tokio's clock, also when that is paused. While requests wait, one task keeps time for them, on the
/// runtime of the first; that must have timers enabled, as for [`tokio::time::sleep`], and keep running or be shut down
/// while any request waits. Otherwise it has no task and no timer.
pub struct Limiter<K> {
    shared: Arc<Shared<K>>,
}

impl<K: Hash + Eq + Send + 'static> Limiter<K> {
    /// A limiter with the [`Builder`]'s defaults.
    pub fn new(total: Rate) -> Self {
        Self::builder(total).build()
    }

    /// For other settings than the defaults.
    pub fn builder(total: Rate) -> Builder<K> {
        Builder::new(total)
    }

    pub(crate) fn with(total: Rate, settings: Settings) -> Self {
        Self { shared: Arc::new(Shared::new(State::new(total, settings))) }
    }

    /// Waits for the tenant's turn, and charges it `cost`.
    ///
    /// It is cancel-safe: if the future is dropped, the request leaves the queue or its grant is given back.
    ///
    /// # Errors
    /// If the tenant's queue is full, or a [rule](Self::set_rule) gives it a plan that cannot be had.
    pub async fn acquire<Q>(&self, key: &Q, cost: u64) -> Result<(), Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let Some(mut wait) = self.ask(key, cost, Patience::Queue)? else { return Ok(()) };
        poll_fn(|context| wait.poll(context)).await
    }

    /// Like [`acquire`](Self::acquire), but gives up at the deadline.
    ///
    /// # Errors
    /// As for [`acquire`](Self::acquire), and [`Error::TimedOut`].
    pub async fn acquire_until<Q>(&self, key: &Q, cost: u64, deadline: Instant) -> Result<(), Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let Some(mut wait) = self.ask(key, cost, Patience::Queue)? else { return Ok(()) };
        timeout_at(deadline, poll_fn(|context| wait.poll(context))).await.unwrap_or_else(|_| wait.expire())
    }

    /// Like [`acquire`](Self::acquire), but does not wait. It needs no runtime.
    ///
    /// A refusal keeps no place in the queue. Other tenants' queues do not shut it out: one such request at a time
    /// may go ahead of them, and pay in its turn.
    ///
    /// # Errors
    /// [`Error::Busy`], which says when to retry; or if a rule gives a plan that cannot be had.
    pub fn try_acquire<Q>(&self, key: &Q, cost: u64) -> Result<(), Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.ask(key, cost, Patience::None).map(drop)
    }

    /// Corrects the charge for a request that was granted as `charged` and turned out to cost `actual`.
    ///
    /// The tenant's next requests wait for an extra cost. A refund cancels debt, and cannot be saved up.
    ///
    /// # Errors
    /// If the tenant was forgotten meanwhile, and a rule now gives it a plan that cannot be had.
    pub fn correct<Q>(&self, key: &Q, charged: u64, actual: u64) -> Result<(), Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let hash = self.shared.hasher.hash_one(key);
        self.shared
            .with(|state| state.tenant(hash, key).map(|tenant| state.desk.correct(tenant, charged, actual)))
    }

    /// Changes the total rate. Like every change, it keeps all queues and forgives no debt.
    pub fn set_total(&self, total: Rate) {
        self.shared.with(|state| state.desk.set_total(total));
    }

    /// Changes the default plan, for present tenants too. It takes time linear in their number.
    ///
    /// # Errors
    /// If the plan's group does not exist, or lies too deep.
    pub fn set_default_plan(&self, plan: Plan) -> Result<(), Error> {
        self.shared.with(|state| state.set_default_plan(plan))
    }

    /// Gives tenants their plans by their keys, present tenants too. `None` stands for the default plan.
    ///
    /// The rule is asked when a tenant is made, under the limiter's lock. So it must be quick, and not use the limiter.
    ///
    /// # Errors
    /// If it gives a present tenant a plan that cannot be had. Then nothing is changed.
    pub fn set_rule(&self, rule: impl Fn(&K) -> Option<Plan> + Send + 'static) -> Result<(), Error> {
        let mut rule = Box::new(rule) as _;
        self.shared.with(|state| state.swap_rule(&mut rule))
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
        let (hash, plan) = (self.shared.hasher.hash_one(key), plan.into());
        self.shared.with(|state| state.set_plan(hash, key, plan))
    }

    /// Makes or changes a group. It gets a rate by its own plan, and shares that among the tenants and groups in it.
    ///
    /// # Errors
    /// As for [`set_default_plan`](Self::set_default_plan), and if it would be in itself.
    pub fn set_group(&self, name: &str, plan: Plan) -> Result<(), Error> {
        self.shared.with(|state| state.set_group(name, &plan))
    }

    /// A tenant's counters, if it is known and is not in the overflow.
    pub fn stats<Q>(&self, key: &Q) -> Option<Stats>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let hash = self.shared.hasher.hash_one(key);
        self.shared.with(|state| state.stats(hash, key))
    }

    /// All tenants' counters, in no order. The key `None` is the overflow, once that has been needed.
    pub fn all_stats(&self) -> Vec<(Option<K>, Stats)>
    where
        K: Clone,
    {
        self.shared.with(|state| state.all_stats())
    }

    /// `None` means that the request is granted.
    #[inline(always)]
    pub(crate) fn ask<Q>(&self, key: &Q, cost: u64, patience: Patience) -> Result<Option<Wait<K>>, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let hash = self.shared.hasher.hash_one(key);
        let place = self.shared.with(|state| {
            let tenant = state.tenant(hash, key)?;
            if state.desk.pass(tenant, cost) { Ok(None) } else { state.desk.ask(tenant, cost, patience) }
        })?;
        Ok(place.map(|place| Wait::new(&self.shared, place)))
    }

    /// How much a tenant's reader or writer should ask for at once.
    pub(crate) fn chunk(&self, key: &K) -> Result<u64, Error>
    where
        K: Clone,
    {
        let hash = self.shared.hasher.hash_one(key);
        self.shared.with(|state| state.tenant(hash, key).map(|tenant| state.desk.chunk(tenant)))
    }
}

impl<K> Clone for Limiter<K> {
    fn clone(&self) -> Self {
        Self { shared: self.shared.clone() }
    }
}

impl<K> fmt::Debug for Limiter<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Limiter").finish_non_exhaustive()
    }
}
