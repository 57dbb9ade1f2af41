//! What a replica tells a store, and what it is told.

use std::collections::HashMap;
use std::time::Duration;

use fairlink::{Priority, Rate, Weight};
use tokio::time::Instant;

/// Whose limits they are.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Owner {
    /// The limiter's totals.
    Total,
    /// The group of this name.
    Group(String),
    /// The tenant whose key is written so.
    Tenant(String),
}

/// A total or a cap: a token bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cap {
    /// How fast it fills.
    pub rate: Rate,
    /// What it holds.
    pub burst: u64,
    /// Whether it grants only what it holds. Otherwise it grants a request of any cost as long as it is not overdrawn.
    pub is_exact: bool,
    /// A replica may overdraw its part by one request of up to this cost. A larger one waits for a part that holds it.
    pub overdraft: u64,
}

/// The terms of the totals, a group or a tenant, for all replicas together.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// The group that it is in.
    pub group: Option<String>,
    /// Its weight there.
    pub weight: Weight,
    /// Its priority there.
    pub priority: Priority,
    /// In the main resource.
    pub floor: Option<Rate>,
    /// By resource: the main one, and then the others in the builder's order.
    pub caps: Vec<Option<Cap>>,
    /// Its seats, if they are limited.
    pub max_in_flight: Option<usize>,
    pub(crate) max_cost: u64,
    pub(crate) max_waiting: usize,
}

/// What one replica may use of some [`Limits`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Part {
    /// The fraction of the weight and of the floor.
    pub weight: f64,
    /// By resource, the fraction of the cap's rate. With none, only what the bucket holds is granted.
    pub rates: Vec<f64>,
    /// By resource, the size of the replica's bucket. A change adds or takes tokens, and leaves what is owed.
    pub bursts: Vec<u64>,
    /// Its seats, if they are limited.
    pub seats: usize,
}

impl Part {
    /// A part of this weight with nothing of so many resources, and no seat.
    pub fn empty(weight: f64, resources: usize) -> Self {
        Self { weight, rates: vec![0.0; resources], bursts: vec![0; resources], seats: 0 }
    }

    /// The *safe share*, which so many replicas can all use without a word to each other.
    ///
    /// Its buckets together hold at most a minute's worth. So that is all that a replica that starts, and knows of
    /// nothing that was spent, can add.
    pub fn safe(limits: &Limits, replicas: usize) -> Self {
        let replicas = replicas.max(1);
        let fraction = 1.0 / replicas as f64;
        let burst =
            |cap: Cap| cap.burst.min((60.0 * cap.rate.as_per_second()).round() as u64) / replicas as u64;
        Self {
            weight: fraction,
            rates: vec![fraction; limits.caps.len()],
            bursts: limits.caps.iter().map(|cap| cap.map_or(0, burst)).collect(),
            seats: limits.max_in_flight.unwrap_or(0) / replicas,
        }
    }

    /// No more of each limit than either part has.
    pub(crate) fn at_most(&self, other: &Self) -> Self {
        Self {
            weight: self.weight,
            rates: self.rates.iter().zip(&other.rates).map(|(own, other)| own.min(*other)).collect(),
            bursts: self.bursts.iter().zip(&other.bursts).map(|(own, other)| *own.min(other)).collect(),
            seats: self.seats.min(other.seats),
        }
    }
}

/// What one replica may use of all limits.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Lease {
    /// For whatever has no part here, it has the [safe share](Part::safe) among so many.
    pub replicas: usize,
    /// A part may be for a tenant that the replica has not met.
    pub parts: HashMap<Owner, Part>,
    /// From then on the replica has no more of anything than its safe share, even if the task that renews the lease
    /// does not run.
    pub expires: Option<Instant>,
}

impl Lease {
    /// The safe share of everything, for good.
    pub fn safe(replicas: usize) -> Self {
        Self { replicas, parts: HashMap::new(), expires: None }
    }
}

/// What the totals, a group or a tenant have at one replica. The lists are by resource.
///
/// Only a tenant has requests. For a group and for the totals, all but `limits`, `owed` and `in_flight` is zero.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Usage {
    /// Its terms.
    pub limits: std::sync::Arc<Limits>,
    /// What is missing from the replica's bucket, debts included.
    pub owed: Vec<f64>,
    /// The permits that are held.
    pub in_flight: usize,
    /// The cost since the last report. Refunds can make it negative.
    pub used: Vec<f64>,
    /// The cost of the first request that waits, or else of the last that was refused since the last report.
    pub next: Option<Vec<u64>>,
    /// The cost of the requests that were refused since the last report.
    pub refused: Vec<f64>,
    /// About how many requests have waited on average since the last report. A debt of over a second counts as one.
    pub waiting: f64,
    /// Whether it waits or owes now.
    pub is_busy: bool,
    /// Whether that request lacks a seat.
    pub lacks_seat: bool,
}

/// What a replica has done, and wants.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// The time since the last report.
    pub interval: Duration,
    /// The names of the resources after the main one.
    pub resources: Vec<String>,
    /// Of the totals, all groups, the tenants that have been active, and those that the lease has a part for.
    pub usages: Vec<(Owner, Usage)>,
}
