//! A request for a permit, in all its forms.

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;

use tokio::task::coop::consume_budget;
use tokio::time::Instant;

use crate::state::{Amounts, Ask, Outcome, WaitMode};
use crate::wait::Wait;
use crate::{Cost, Error, Limiter, Permit};

/// A request for a [`Permit`], from [`Limiter::request`]. Nothing is asked until it is reserved.
///
/// ```
/// use std::time::Duration;
/// use fairlink_tokio::{Error, Limiter, Rate};
/// use tokio::time::Instant;
///
/// let limiter = Limiter::<String>::builder(Rate::per_minute(1000)?).burst(1000).build();
/// limiter.request("acme", 1000).reserve_blocking().unwrap().settle(900);
///
/// let soon = Instant::now() + Duration::from_secs(5);
/// let refusal = limiter.request("acme", 500).deadline(soon).reserve_blocking().unwrap_err();
/// assert!(matches!(refusal, Error::TimedOut { .. }));
/// assert!(Instant::now() < soon);
/// # Ok::<(), fairlink_tokio::OutOfRange>(())
/// ```
#[must_use = "a request does nothing until it is reserved"]
pub struct Request<'a, K, Q: ?Sized> {
    limiter: &'a Limiter<K>,
    key: &'a Q,
    cost: Cost,
    deadline: Option<Instant>,
}

impl<'a, K, Q> Request<'a, K, Q>
where
    K: Hash + Eq + Send + Borrow<Q> + 'static,
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
{
    pub(crate) fn new(limiter: &'a Limiter<K>, key: &'a Q, cost: Cost) -> Self {
        Self { limiter, key, cost, deadline: None }
    }

    /// Gives up at this time with [`Error::TimedOut`]; and at once if the tenant's caps, the total, a pause or the
    /// tenant's own backlog at its present share put the grant after it. That allows for the refunds that permits have
    /// been getting.
    pub fn deadline(self, deadline: impl Into<Instant>) -> Self {
        Self { deadline: Some(deadline.into()), ..self }
    }

    /// Waits for the tenant's turn and for a seat. It is cancel-safe, as [`Limiter::acquire`] is.
    ///
    /// # Errors
    /// As for [`Limiter::acquire`], and [`Error::TimedOut`] and [`Error::NoSuchResource`].
    pub async fn reserve(self) -> Result<Permit, Error> {
        consume_budget().await;
        let (amounts, outcome) = self.ask(self.wait_mode())?;
        let grant = match outcome {
            Outcome::Granted(grant) => grant,
            Outcome::Waiting(wait) => wait.until(self.deadline).await?,
        };
        Ok(Permit::new(&self.limiter.shared, grant, amounts))
    }

    /// Waits as [`Limiter::acquire_blocking`] does.
    ///
    /// # Errors
    /// As for [`reserve`](Self::reserve).
    pub fn reserve_blocking(self) -> Result<Permit, Error> {
        self.reserve_on_this_thread(self.wait_mode())
    }

    /// Does not wait, as [`Limiter::try_acquire`] does not.
    ///
    /// # Errors
    /// As for [`Limiter::try_acquire`], and [`Error::NoSuchResource`].
    pub fn try_reserve(self) -> Result<Permit, Error> {
        self.reserve_on_this_thread(WaitMode::Never)
    }

    fn reserve_on_this_thread(&self, mode: WaitMode) -> Result<Permit, Error> {
        let (amounts, outcome) = self.ask(mode)?;
        let grant = match outcome {
            Outcome::Granted(grant) => grant,
            Outcome::Waiting(wait) => wait.block_until(self.deadline)?,
        };
        Ok(Permit::new(&self.limiter.shared, grant, amounts))
    }

    fn wait_mode(&self) -> WaitMode {
        let clock = self.limiter.shared.clock;
        self.deadline.map_or(WaitMode::Bounded, |deadline| WaitMode::Until(clock.nanos_at(deadline)))
    }

    fn ask(&self, mode: WaitMode) -> Result<(Amounts, Outcome<Wait<K>>), Error> {
        let shared = &self.limiter.shared;
        let amounts = self.cost.amounts(&Cost::plain(0, &shared.settings), &shared.settings)?;
        let ask = Ask { amounts: amounts.clone(), is_permit: true };
        Ok((amounts, self.limiter.ask(shared.shards.hash(self.key), self.key, ask, mode)?))
    }
}

impl<K, Q: ?Sized> fmt::Debug for Request<'_, K, Q> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request")
            .field("cost", &self.cost)
            .field("deadline", &self.deadline)
            .finish_non_exhaustive()
    }
}
