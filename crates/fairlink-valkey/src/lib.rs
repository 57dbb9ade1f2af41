//! Share one [`fairlink_tokio`] quota among a service's replicas, through Valkey or Redis. The total, the weights, the
//! floors, the caps and the seats hold across them.
//!
//! ```no_run
//! use fairlink_tokio::{Limiter, Rate};
//! use fairlink_valkey::Cluster;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! // Every replica builds the same limiter, with the whole quota.
//! let limiter = Limiter::<String>::new(Rate::per_second(12_000)?);
//! let member = Cluster::new("redis://127.0.0.1", "api").replicas(3).join(&limiter).await?;
//!
//! limiter.acquire("acme", 1).await?;
//!
//! limiter.close();
//! member.leave().await?;
//! # Ok(())
//! # }
//! ```
//!
//! No request goes to the store. About once a second each replica publishes its tenants' demand and its claims there,
//! reads the others' in the same atomic step, and works out its lease. [`Cluster`] has what that promises.

mod claims;
mod cluster;
mod demand;
mod error;
mod member;
mod record;
mod shares;
#[cfg(test)]
mod simulation;
mod store;
mod table;
mod task;
mod valkey;
mod wants;

pub use self::cluster::{Cluster, Outage};
pub use self::error::Error;
pub use self::member::{Member, Mode, Status};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
