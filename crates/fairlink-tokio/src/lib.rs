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
//! - A [`Permit`] reserves an estimate, holds a seat, and settles the real cost. A [`Request`] for one may have a
//!   deadline, or a [`Cost`] in several [`Resource`]s.
//! - [`Plans`] replaces all plans at once.
//! - [`Paced`], [`PacedStream`] and [`PacedBlocking`] pace readers, writers and streams.
//! - [`LimitLayer`] is for any tower service.
//! - [`replica`] is for a store through which processes share a quota.
//!
//! | Feature | Adds |
//! |---|---|
//! | `http` | `HttpLimitLayer` and `HttpPermitLayer`, for axum and tonic |
//! | `serde` | `Deserialize` for [`Plan`] and [`Plans`] |
//! | `tracing` | Events at `DEBUG` for a refusal and for a grant that waited, and at `INFO` for `apply`, a pause and `close` |
//! | `metrics` | `fairlink_limiter_requests_total` by `outcome`, `_charged_total`, `_refunded_total` and `_wait_seconds`. Install the recorder before you build the limiter. |

mod blocking;
mod builder;
mod control;
mod cost;
mod error;
mod events;
#[cfg(feature = "http")]
mod http;
mod io;
mod layer;
mod limiter;
mod meter;
#[cfg(test)]
mod model;
mod permit;
mod plan;
mod plans;
pub mod replica;
mod request;
mod resource;
#[cfg_attr(test, path = "model/runtime.rs")]
mod runtime;
mod shared;
mod state;
mod stats;
mod stream;
mod tenants;
mod wait;

pub use fairlink::{OutOfRange, Priority, Rate, Weight};

pub use self::blocking::PacedBlocking;
pub use self::builder::Builder;
pub use self::cost::Cost;
pub use self::error::Error;
#[cfg(feature = "http")]
pub use self::http::{
    HttpLimit, HttpLimitFuture, HttpLimitLayer, HttpPermit, HttpPermitLayer, PermitBody, Settlement,
};
pub use self::io::Paced;
pub use self::layer::{Limit, LimitFuture, LimitLayer};
pub use self::limiter::Limiter;
pub use self::permit::Permit;
pub use self::plan::Plan;
pub use self::plans::Plans;
pub use self::request::Request;
pub use self::resource::Resource;
pub use self::stats::{Quota, Stats};
pub use self::stream::PacedStream;

type BoxError = Box<dyn std::error::Error + Send + Sync>;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

#[cfg(doctest)]
#[doc = include_str!("../GUIDE.md")]
struct Guide;
