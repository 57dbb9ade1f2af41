//! The limiter, through its public interface. All but `examples` and `threads` runs on tokio's paused clock.

mod cancelling;
mod control;
mod examples;
mod field;
#[cfg(feature = "http")]
mod layers;
mod load;
mod pacing;
mod permits;
#[cfg(feature = "serde")]
mod plans;
mod properties;
mod rates;
#[path = "../../../fairlink-valkey/tests/server/process.rs"]
#[allow(dead_code, reason = "that crate's tests use the rest")]
mod store;
mod tenants;
mod threads;
