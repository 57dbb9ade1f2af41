//! The limiter, through its public interface. All but `examples` runs on tokio's paused clock.

mod cancelling;
mod examples;
#[cfg(feature = "http")]
mod layers;
mod load;
mod pacing;
mod rates;
mod tenants;
