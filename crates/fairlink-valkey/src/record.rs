//! What a replica publishes: its tenants' demand, and its claims on the limits.
//!
//! The bytes are a version and then postcard's encoding of [`Encoded`]. A later release may append to that under the
//! same version, since a reader ignores what follows. Any other change needs a new version.

use std::collections::BTreeMap;
use std::sync::Arc;

use fairlink_tokio::replica::{Limits, Owner, Part};
use serde::{Deserialize, Serialize};

use crate::Error;

const VERSION: u8 = 1;

/// All of a rate. Claims are whole numbers, so that their sums are exact.
pub(crate) const WHOLE_RATE: u64 = 1_000_000;

/// One of the things that replicas divide among them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Line {
    /// Of the bucket of this resource.
    Rate(usize),
    Burst(usize),
    Seats,
}

/// So much of each [`Line`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Claim(Vec<u64>);

impl Claim {
    pub fn nothing(resources: usize) -> Self {
        Self(vec![0; 2 * resources + 1])
    }

    fn of_part(part: &Part) -> Self {
        let mut claim = Self::nothing(part.rates.len());
        for (resource, (&rate, &burst)) in part.rates.iter().zip(&part.bursts).enumerate() {
            claim[Line::Rate(resource)] = (rate * WHOLE_RATE as f64) as u64;
            claim[Line::Burst(resource)] = burst;
        }
        claim[Line::Seats] = part.seats as u64;
        claim
    }

    fn position(line: Line) -> usize {
        match line {
            Line::Seats => 0,
            Line::Rate(resource) => 2 * resource + 1,
            Line::Burst(resource) => 2 * resource + 2,
        }
    }
}

impl std::ops::Index<Line> for Claim {
    type Output = u64;

    fn index(&self, line: Line) -> &u64 {
        &self.0[Self::position(line)]
    }
}

impl std::ops::IndexMut<Line> for Claim {
    fn index_mut(&mut self, line: Line) -> &mut u64 {
        &mut self.0[Self::position(line)]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Cap {
    /// A second.
    pub rate: f64,
    pub burst: u64,
    pub is_exact: bool,
    pub overdraft: u64,
}

/// The limiter's [`Limits`]. They are published since a tenant may be known to only one replica.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Plan {
    pub group: Option<String>,
    pub weight: f64,
    pub priority: u8,
    /// A second.
    pub floor: f64,
    pub caps: Vec<Option<Cap>>,
    pub seats: Option<u64>,
    /// What a replica claims by saying nothing.
    pub safe: Claim,
}

impl Plan {
    pub fn new(limits: &Limits, replicas: usize) -> Self {
        let caps = limits.caps.iter().map(|cap| {
            cap.map(|cap| Cap {
                rate: cap.rate.as_per_second(),
                burst: cap.burst,
                is_exact: cap.is_exact,
                overdraft: cap.overdraft,
            })
        });
        Self {
            group: limits.group.clone(),
            weight: limits.weight.get(),
            priority: limits.priority.get(),
            floor: limits.floor.map_or(0.0, |floor| floor.as_per_second()),
            caps: caps.collect(),
            seats: limits.max_in_flight.map(|seats| seats as u64),
            safe: Claim::of_part(&Part::safe(limits, replicas)),
        }
    }

    /// Its buckets, by resource.
    pub fn caps(&self) -> impl Iterator<Item = (usize, Cap)> {
        self.caps.iter().enumerate().filter_map(|(resource, cap)| Some((resource, (*cap)?)))
    }

    /// What it limits, and how much of each there is.
    pub fn lines(&self) -> impl Iterator<Item = (Line, u64)> {
        let of_caps = self.caps().flat_map(|(resource, cap)| {
            [(Line::Rate(resource), WHOLE_RATE), (Line::Burst(resource), cap.burst)]
        });
        of_caps.chain(self.seats.map(|seats| (Line::Seats, seats)))
    }
}

/// What a tenant wants at one replica. The lists are by resource.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Demand {
    /// What it asks for, a second.
    pub rates: Vec<f32>,
    /// It would use any rate that it were given.
    pub is_backlogged: bool,
    /// It would use any seat that it were given.
    pub lacks_seat: bool,
    /// The cost of a request that has not been granted, and since when it has had one, by the store's clock.
    pub next: Option<(Vec<u64>, u64)>,
}

/// The totals, a group or a tenant at one replica.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Entry<P = Arc<Plan>> {
    pub plan: P,
    pub demand: Option<Demand>,
    /// What it cannot give up yet: the tokens that its buckets lack, and the seats that are held.
    pub in_use: Option<Claim>,
    /// What it has now, and the most that it may have until its next record. With `None`, the safe share.
    pub held: Option<Claim>,
    pub claimed: Option<Claim>,
}

impl<P> Entry<P> {
    fn with_plan<Q>(self, plan: Q) -> Entry<Q> {
        Entry { plan, demand: self.demand, in_use: self.in_use, held: self.held, claimed: self.claimed }
    }

    pub fn in_use(&self, line: Line) -> u64 {
        self.in_use.as_ref().map_or(0, |claim| claim[line])
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Record {
    /// When, by the store's clock, it got the lease that it has. Zero if it has none yet.
    pub leased_at: u64,
    /// The names of the resources after the main one.
    pub resources: Vec<String>,
    pub entries: BTreeMap<Owner, Entry>,
}

#[derive(Serialize, Deserialize)]
enum Name {
    Total,
    Group(String),
    Tenant(String),
}

/// A [`Record`] with each plan written once.
#[derive(Serialize, Deserialize)]
struct Encoded {
    leased_at: u64,
    resources: Vec<String>,
    plans: Vec<Plan>,
    entries: Vec<(Name, Entry<usize>)>,
}

impl Record {
    pub fn encode(&self) -> Vec<u8> {
        let mut plans = Vec::new();
        let mut positions = BTreeMap::new();
        let mut entries = Vec::with_capacity(self.entries.len());
        for (owner, entry) in &self.entries {
            let position = *positions.entry(Arc::as_ptr(&entry.plan)).or_insert_with(|| {
                plans.push(Plan::clone(&entry.plan));
                plans.len() - 1
            });
            let name = match owner.clone() {
                Owner::Total => Name::Total,
                Owner::Group(name) => Name::Group(name),
                Owner::Tenant(name) => Name::Tenant(name),
            };
            entries.push((name, entry.clone().with_plan(position)));
        }
        let encoded =
            Encoded { leased_at: self.leased_at, resources: self.resources.clone(), plans, entries };
        postcard::to_extend(&encoded, vec![VERSION]).expect("a vector has room")
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let damaged = || Error::Format("a replica's record is damaged".into());
        let (&version, bytes) = bytes.split_first().ok_or_else(damaged)?;
        if version != VERSION {
            return Err(Error::Format(format!(
                "a replica's record has version {version}, and this release reads {VERSION}"
            )));
        }
        let Encoded { leased_at, resources, plans, entries } =
            postcard::from_bytes(bytes).map_err(|_| damaged())?;
        let plans: Vec<_> = plans.into_iter().map(Arc::new).collect();
        let mut record = Self { leased_at, resources, entries: BTreeMap::new() };
        for (name, entry) in entries {
            let plan = plans.get(entry.plan).ok_or_else(damaged)?.clone();
            let entry = entry.with_plan(plan);
            if !has_lengths_for(&entry, record.resources.len() + 1) {
                return Err(damaged());
            }
            let owner = match name {
                Name::Total => Owner::Total,
                Name::Group(name) => Owner::Group(name),
                Name::Tenant(name) => Owner::Tenant(name),
            };
            record.entries.insert(owner, entry);
        }
        Ok(record)
    }
}

fn has_lengths_for(entry: &Entry, resources: usize) -> bool {
    let mut claims =
        [&entry.in_use, &entry.held, &entry.claimed].into_iter().flatten().chain([&entry.plan.safe]);
    let fits = |demand: &Demand| {
        demand.rates.len() == resources
            && demand.next.as_ref().is_none_or(|(cost, _)| cost.len() == resources)
    };
    entry.plan.caps.len() == resources
        && claims.all(|claim| claim.0.len() == 2 * resources + 1)
        && entry.demand.as_ref().is_none_or(fits)
}
