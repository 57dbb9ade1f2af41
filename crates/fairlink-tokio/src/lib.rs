//! Share a rate among the tenants of an async service: by weight, with a floor and a cap each, and with none of
//! it wasted. A cost is bytes, requests or tokens.
//!
//! ```
//! use fairlink_tokio::{Limiter, Plan, Rate, Weight};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let limiter = Limiter::<String>::new(Rate::per_second(500)?);
//! limiter.set_default_plan(Plan::new().cap(Rate::per_second(50)?))?;
//! limiter.set_plan("acme", Plan::new().weight(Weight::new(4.0)?).floor(Rate::per_second(100)?))?;
//!
//! let began = tokio::time::Instant::now();
//! for _ in 0..500 {
//!     limiter.acquire("a stranger", 1).await?;
//! }
//! assert_eq!(began.elapsed().as_secs_f64().round(), 10.0);
//! # Ok(())
//! # }
//! ```
//!
//! - [`Limiter`] is all that you need, and has what it promises.
//! - [`Paced`] and [`PacedStream`] pace readers, writers and streams.
//! - [`LimitLayer`] is for any tower service. With the `http` feature, `HttpLimitLayer` is for axum and tonic.

mod builder;
mod error;
#[cfg(feature = "http")]
mod http;
mod io;
mod layer;
mod limiter;
#[cfg(test)]
mod model;
mod plan;
#[cfg_attr(test, path = "model/runtime.rs")]
mod runtime;
mod shared;
mod state;
mod stats;
mod stream;

pub use fairlink::{OutOfRange, Priority, Rate, Weight};

pub use self::builder::Builder;
pub use self::error::Error;
#[cfg(feature = "http")]
pub use self::http::{HttpLimit, HttpLimitFuture, HttpLimitLayer};
pub use self::io::Paced;
pub use self::layer::{Limit, LimitFuture, LimitLayer};
pub use self::limiter::Limiter;
pub use self::plan::Plan;
pub use self::stats::Stats;
pub use self::stream::PacedStream;

type BoxError = Box<dyn std::error::Error + Send + Sync>;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
