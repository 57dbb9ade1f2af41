//! A replica's place in a cluster.

use std::fmt;
use std::sync::Arc;

use fairlink_tokio::replica::Replica;
use tokio::sync::{oneshot, watch};
use tokio::task::JoinHandle;
use tokio::time::Instant;

use crate::Error;

/// What a replica goes by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// It has a lease.
    Leased,
    /// The store is new or has lost its data. Until it has heard from all replicas, none takes more than it has.
    Learning,
    /// Its lease has expired. It has no more than its safe share, and may have less.
    Expired,
    /// It has its safe share.
    SafeShare,
    /// It has the whole quota, by [`Outage::Open`](crate::Outage::Open).
    Open,
    /// It grants nothing, by [`Outage::Closed`](crate::Outage::Closed).
    Closed,
}

/// How a replica stands. All but `mode` and `error` is as of the store's last answer.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Status {
    /// What it goes by now.
    pub mode: Mode,
    /// The replicas that have leases, this one among them.
    pub replicas: usize,
    /// The replicas that are not heard from, and whose safe shares are kept for them.
    pub silent: usize,
    /// Its part of the main total, from 0 to 1.
    pub share: f64,
    /// When that answer came.
    pub answered_at: Instant,
    /// Why the last refresh failed, if it did.
    pub error: Option<Error>,
}

/// While it lives, a task on the runtime that it joined on keeps its limiter's lease fresh.
///
/// When it is dropped or [leaves](Self::leave), the others can have its share at once, and the limiter has the whole
/// quota to itself again. So [close](fairlink_tokio::Limiter::close) the limiter first, or stop using it.
#[must_use = "the limiter leaves the cluster when this is dropped"]
pub struct Member {
    pub(crate) _replica: Arc<Replica>,
    pub(crate) status: watch::Receiver<Status>,
    /// Dropping it tells the task to leave.
    pub(crate) stop: oneshot::Sender<()>,
    pub(crate) task: JoinHandle<Result<(), Error>>,
}

impl Member {
    /// How it stands now.
    pub fn status(&self) -> Status {
        self.status.borrow().clone()
    }

    /// Leaves, and waits until the store knows. A program that ends right after dropping its member may not get to say so.
    ///
    /// # Errors
    /// If the store could not be told. The others then keep this replica's safe share until another takes its place.
    pub async fn leave(self) -> Result<(), Error> {
        drop(self.stop);
        self.task.await.unwrap_or_else(|_| Err(Error::Store("the runtime has shut down".into())))
    }
}

impl fmt::Debug for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Member").field("status", &self.status()).finish_non_exhaustive()
    }
}
