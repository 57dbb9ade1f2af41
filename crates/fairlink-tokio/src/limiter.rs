//! The limiter, and its calls for requests.

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::sync::Arc;

use fairlink::Rate;
use tokio::task::coop::consume_budget;
use tokio::time::Instant;

use crate::shared::Shared;
use crate::state::{Amounts, Ask, Outcome, Settings, WaitMode};
use crate::wait::Wait;
use crate::{Builder, Cost, Error, Permit, Request};

/// Shares a total rate among tenants, which are told apart by a key of type `K`. Clones share the one rate.
///
/// A tenant is made on first use, from the default plan. Its requests are granted in the order in which they came.
///
/// # What it promises
/// A timer is too coarse for an exact schedule, and a tenant with one request in flight would miss its turns. So a
/// request may be granted early, on *credit*, and be paid for when its turn comes. With the
/// [credit](Builder::credit) T, 10 ms by default, in any time t:
///
/// | Limit | Grants at most, less what is refunded |
/// |---|---|
/// | A total with a [`burst`](Builder::burst), or a cap with an [`exact_burst`](crate::Plan::exact_burst) | `rate × (t + T)` and that burst. T is only for a timer that is late. |
/// | Any other total | `total × (t + 3T)`, and three requests |
/// | Any other cap | `cap × (t + 3T)`, three requests, its burst and a [usual cost](Builder::usual_cost) |
///
/// A tenant's *share* g is the rate that it gets while all that wait or owe are busy. If it owes nothing and is under
/// its cap, a request of cost c is granted within `3c/g + 3T`, whatever other tenants cost, owe or cancel. Over a long
/// run every busy tenant gets its floor and its weighted share, and nothing is left unused that some tenant may have.
///
/// # Time and tasks
/// It follows tokio's clock, also when that is paused. While requests wait, a task keeps time for them on each runtime
/// that has any; that must have timers enabled, as for [`tokio::time::sleep`]. Otherwise it has no task and no timer.
pub struct Limiter<K> {
    pub(crate) shared: Arc<Shared<K>>,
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

    pub(crate) fn with(settings: Settings) -> Self {
        Self { shared: Arc::new(Shared::new(settings)) }
    }

    /// Waits for the tenant's turn, and charges it `cost`. It needs no seat.
    ///
    /// It is cancel-safe: if the future is dropped, the request leaves the queue or its grant is given back. It takes
    /// part in tokio's [cooperative budget](tokio::task::coop), so a loop of calls that need not wait yields.
    ///
    /// # Errors
    /// If the tenant's queue is full, the cost is [too large](Error::TooLarge), the limiter is closed, or a
    /// [rule](Self::set_rule) gives the tenant a plan that cannot be had.
    #[allow(
        clippy::manual_async_fn,
        reason = "an async fn copies its arguments, and that stall doubles a call's time"
    )]
    pub fn acquire<Q>(&self, key: &Q, cost: u64) -> impl Future<Output = Result<(), Error>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        async move {
            consume_budget().await;
            let Some(mut wait) = self.ask_plain(key, cost, WaitMode::Bounded)? else { return Ok(()) };
            std::future::poll_fn(|context| wait.poll(context)).await.map(drop)
        }
    }

    /// Waits as [`acquire`](Self::acquire) does, but gives up at the deadline. To give up as soon as that cannot be
    /// met, use [`Request::deadline`].
    ///
    /// # Errors
    /// As for [`acquire`](Self::acquire), and [`Error::TimedOut`].
    pub async fn acquire_until<Q>(&self, key: &Q, cost: u64, deadline: Instant) -> Result<(), Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        consume_budget().await;
        let Some(wait) = self.ask_plain(key, cost, WaitMode::Bounded)? else { return Ok(()) };
        wait.until(Some(deadline)).await.map(drop)
    }

    /// Waits for the tenant's turn by blocking this thread. It needs no runtime: while threads wait, one more keeps time
    /// for them, by the real clock. Do not call it in an async task.
    ///
    /// # Errors
    /// As for [`acquire`](Self::acquire).
    pub fn acquire_blocking<Q>(&self, key: &Q, cost: u64) -> Result<(), Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let Some(wait) = self.ask_plain(key, cost, WaitMode::Bounded)? else { return Ok(()) };
        wait.block_until(None).map(drop)
    }

    /// Charges the tenant `cost` if that needs no wait. It needs no runtime.
    ///
    /// Other tenants' queues do not shut it out. One that owes nothing may go ahead of them and pay in its turn; and
    /// one that is refused keeps its turn until a little after the time at which it is told to retry.
    ///
    /// # Errors
    /// [`Error::Busy`], which says when to retry; and as for [`acquire`](Self::acquire).
    pub fn try_acquire<Q>(&self, key: &Q, cost: u64) -> Result<(), Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.ask_plain(key, cost, WaitMode::Never).map(drop)
    }

    /// Waits for the tenant's turn and for a seat, and charges it an estimate that the permit can settle.
    ///
    /// # Errors
    /// As for [`acquire`](Self::acquire).
    pub async fn reserve<Q>(&self, key: &Q, cost: u64) -> Result<Permit, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.request(key, cost).reserve().await
    }

    /// Begins a request for a permit that has a [`Cost`] in several resources or a deadline, or that blocks a thread or
    /// does not wait.
    pub fn request<'a, Q>(&'a self, key: &'a Q, cost: impl Into<Cost>) -> Request<'a, K, Q>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        Request::new(self, key, cost.into())
    }

    /// Corrects the charge for a request that was granted as `charged` and turned out to cost `actual`, as
    /// [`Permit::settle`] does. No more is refunded than the tenant's [counters](Self::stats) show.
    ///
    /// # Errors
    /// If the tenant was forgotten meanwhile, and a rule now gives it a plan that cannot be had.
    pub fn correct<Q>(&self, key: &Q, charged: u64, actual: u64) -> Result<(), Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let (mut tenants, tenant) = self.shared.lock_tenant(key)?;
        let charged = tenants.state.correct(tenant, charged, actual);
        drop(tenants);
        self.shared.events.corrected(charged, actual);
        Ok(())
    }

    /// Asks for a cost with no seat. `None` means that it is granted.
    #[inline(always)]
    pub(crate) fn ask_plain<Q>(&self, key: &Q, cost: u64, mode: WaitMode) -> Result<Option<Wait<K>>, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let shared = &*self.shared;
        let hash = shared.shards.hash(key);
        if shared.shards.try_grant(shared.clock, hash, key, cost) {
            shared.events.granted_at_once(cost);
            return Ok(None);
        }
        // Only paced readers, writers and streams wait without bound, and their chunks are not requests.
        let amounts = match mode {
            WaitMode::Unbounded => Amounts::main_only(cost),
            _ => Cost::plain(cost, &shared.settings),
        };
        match self.ask(hash, key, Ask { amounts, is_permit: false }, mode)? {
            Outcome::Granted(_) => Ok(None),
            Outcome::Waiting(wait) => Ok(Some(wait)),
        }
    }

    #[inline(never)]
    pub(crate) fn ask<Q>(
        &self,
        hash: u64,
        key: &Q,
        ask: Ask,
        mode: WaitMode,
    ) -> Result<Outcome<Wait<K>>, Error>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        let cost = ask.amounts.main;
        let wants_lease = !ask.is_permit;
        let mut tenants = self.shared.lock();
        tenants.recall_leases_for(cost);
        let outcome = tenants.activate(hash, key).and_then(|tenant| tenants.state.request(tenant, ask, mode));
        if wants_lease && matches!(outcome, Ok(Outcome::Granted(_))) {
            tenants.renew_lease(hash, cost);
        }
        drop(tenants);
        match outcome.inspect_err(|error| self.shared.events.answered(cost, Err(error)))? {
            Outcome::Granted(grant) => {
                self.shared.events.granted_at_once(cost);
                Ok(Outcome::Granted(grant))
            }
            Outcome::Waiting(waiter) => Ok(Outcome::Waiting(Wait::new(&self.shared, waiter, cost))),
        }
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
