//! The limiter's side of a quota that several processes share. `fairlink-valkey` is built on it, and so can another
//! store be.
//!
//! Each process has a limiter with the same total and plans. A task of the store's takes a [`Report`] about once a
//! second, works out the shares with the other replicas, and gives its limiter a [`Lease`]. No request waits for that,
//! unless it costs more than the replica's part holds.
//!
//! ```
//! use fairlink_tokio::replica::Lease;
//! use fairlink_tokio::{Limiter, Rate};
//!
//! let limiter = Limiter::<String>::builder(Rate::per_minute(100)?).burst(100).build();
//! let replica = limiter.replica()?;
//! replica.set_lease(Some(Lease::safe(4)));
//! assert_eq!(limiter.quota("acme")?.remaining, 25);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub(crate) mod data;

use std::fmt::{self, Display};
use std::hash::Hash;
use std::sync::Arc;

pub use self::data::{Cap, Lease, Limits, Owner, Part, Report, Usage};
use crate::shared::Shared;
use crate::{Error, Limiter};

impl<K: Hash + Eq + Display + Send + 'static> Limiter<K> {
    /// Lets a store tell this limiter its part of a quota that it shares. Tenants are known to the other replicas by
    /// their keys' text, so different keys must be written differently.
    ///
    /// # Errors
    /// [`Error::AlreadyShared`] while an earlier [`Replica`] of it lives.
    pub fn replica(&self) -> Result<Replica, Error> {
        self.shared.lock().begin_sharing(K::to_string)?;
        Ok(Replica(self.shared.clone()))
    }
}

/// A store's hold on a limiter. When it is dropped, the limiter has its whole quota again.
pub struct Replica(Arc<dyn Sharing>);

/// A limiter with any type of key.
trait Sharing: Send + Sync {
    fn report(&self) -> Report;
    fn has_news(&self) -> bool;
    fn set_lease(&self, lease: Option<Lease>);
    fn end(&self);
}

impl<K: Send> Sharing for Shared<K> {
    fn report(&self) -> Report {
        self.lock().report()
    }

    fn has_news(&self) -> bool {
        self.lock().state.has_news()
    }

    fn set_lease(&self, lease: Option<Lease>) {
        let expires = lease.as_ref().and_then(|lease| lease.expires).map(|time| self.clock.nanos_at(time));
        self.lock().set_lease(lease, expires);
    }

    fn end(&self) {
        self.lock().end_sharing();
    }
}

impl Replica {
    /// What has happened since the last report. It takes time linear in the number of tenants.
    pub fn report(&self) -> Report {
        self.0.report()
    }

    /// Whether demand has jumped since the last report: a tenant has begun to wait, or has stopped.
    pub fn has_news(&self) -> bool {
        self.0.has_news()
    }

    /// Replaces the lease. With `None` the limiter has its whole quota.
    pub fn set_lease(&self, lease: Option<Lease>) {
        self.0.set_lease(lease);
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        self.0.end();
    }
}

impl fmt::Debug for Replica {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Replica").finish_non_exhaustive()
    }
}
