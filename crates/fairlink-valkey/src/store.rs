//! What a replica needs of a store: one atomic exchange of records.

use std::time::Duration;

use crate::Error;

/// A replica's name in the store. It is random, so one that restarts is a new one.
pub(crate) type ReplicaId = u64;

#[derive(Clone)]
pub(crate) struct Exchange {
    pub id: ReplicaId,
    /// It rises with each call. The store keeps only the record of the highest, so a late or repeated call does no harm.
    pub sequence: u64,
    /// That of the last call that was answered. A store that does not know it has lost data.
    pub answered: u64,
    /// The replicas that were in that answer. A store that has lost data keeps their safe shares again.
    pub known: Vec<ReplicaId>,
    /// Empty to leave.
    pub record: Vec<u8>,
    /// A record that is older is dropped, and its replica is *silent*.
    pub lease: Duration,
    /// Silent replicas are forgotten, the oldest first, while there are more than so many in all.
    pub replicas: usize,
}

/// Times are the store's, in milliseconds.
#[derive(Debug, PartialEq)]
pub(crate) struct Answer {
    pub now: u64,
    /// Until then there may be replicas with leases that the store does not know of.
    pub learning_until: u64,
    /// In the order of their ids.
    pub others: Vec<Other>,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Other {
    pub id: ReplicaId,
    pub written_at: u64,
    /// Empty if it is silent.
    pub record: Vec<u8>,
}

pub(crate) trait Store: Send + 'static {
    /// If the future is dropped, the next call must still work.
    fn exchange(&mut self, exchange: Exchange) -> impl Future<Output = Result<Answer, Error>> + Send;
}
