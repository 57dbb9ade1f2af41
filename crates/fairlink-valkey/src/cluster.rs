//! The settings with which a replica joins.

use std::fmt::{self, Display};
use std::hash::{BuildHasher, Hash, RandomState};
use std::time::Duration;

use fairlink_tokio::Limiter;

use crate::task::{self, Settings};
use crate::valkey::Valkey;
use crate::{Error, Member};

/// What a replica does once its lease has expired, because the store is down or cut off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outage {
    /// It takes one part in [`replicas`](Cluster::replicas) of every limit, so the quota still holds.
    #[default]
    SafeShare,
    /// It takes the whole quota, as every other may. The quota does not hold.
    Open,
    /// It grants nothing, and requests wait.
    Closed,
}

/// The replicas that share a quota under one name in one store. All must build the same limiter, with the whole quota.
///
/// # What it promises
/// The replicas' parts of a rate, of a bucket and of the seats never add up to more than the limit, whichever of them
/// or of the store are killed, paused or cut off. Beyond [one limiter's bounds](Limiter#what-it-promises), all together
/// may grant:
///
/// - under a limit that is not exact, a quarter of a second's worth, and for each replica three requests, or one under a
///   tenant's cap;
/// - under an exact bucket, a second's worth, and for each replica one request that takes it less than a second;
/// - a burst more for each replica that starts, or loses its lease, since what it has spent is not in the store.
///
/// Seats that are held when a lease expires stay held. That takes [`replicas`](Self::replicas) to be right.
#[derive(Clone)]
#[must_use]
pub struct Cluster {
    url: String,
    name: String,
    root_certificate: Option<Vec<u8>>,
    settings: Settings,
}

impl Cluster {
    /// `url` is like `redis://user:password@host:6379/0`, or has `rediss://` for TLS. `valkey://` and `valkeys://` do
    /// too. For a Redis Cluster, name any node. The data lies in one key, `fairlink:` and then the name.
    pub fn new(url: impl Into<String>, name: impl Into<String>) -> Self {
        let settings = Settings { replicas: 1, refresh: Duration::from_secs(1), outage: Outage::default() };
        Self { url: url.into(), name: name.into(), root_certificate: None, settings }
    }

    /// The most replicas that run at once. Each one's *safe share* is one part in so many.
    ///
    /// Fewer than that still use the whole quota. The default is 1, and with more than the count the quota holds only
    /// while the store is reached.
    pub fn replicas(mut self, count: usize) -> Self {
        self.settings.replicas = count.max(1);
        self
    }

    /// What to do without a store. The default is [`Outage::SafeShare`].
    pub fn on_outage(mut self, outage: Outage) -> Self {
        self.settings.outage = outage;
        self
    }

    /// How often a lease is renewed, from 100 ms to a minute; the default is a second. A lease lasts three times as
    /// long. All replicas must have the same.
    pub fn refresh(mut self, time: Duration) -> Self {
        self.settings.refresh = time.clamp(Duration::from_millis(100), Duration::from_secs(60));
        self
    }

    /// For TLS, trusts this certificate, in PEM, instead of the system's.
    pub fn root_certificate(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.root_certificate = Some(pem.into());
        self
    }

    /// Makes the limiter share its quota for as long as the member lives. Tenants are known to the other replicas by
    /// their keys' text, which is written to the store, so do not use secrets as keys.
    ///
    /// It returns once the limiter has a lease; until then that grants nothing. If the name is new to the store, that
    /// takes a lease's time, or until all [`replicas`](Self::replicas) have joined if they are several.
    ///
    /// # Errors
    /// If the store cannot be used. The limiter is then as it was.
    pub async fn join<K>(self, limiter: &Limiter<K>) -> Result<Member, Error>
    where
        K: Hash + Eq + Display + Send + 'static,
    {
        let store = Valkey::new(&self.url, &self.name, self.root_certificate.as_deref())?;
        let replica = limiter.replica().map_err(|_| Error::AlreadyJoined)?;
        let id = RandomState::new().hash_one(std::process::id());
        task::join(replica, store, id, self.settings).await
    }
}

/// The URL is left out, since it may have a password.
impl fmt::Debug for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cluster")
            .field("name", &self.name)
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}
