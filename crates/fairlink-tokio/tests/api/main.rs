//! The limiter, through its public interface. All but `examples` runs on tokio's paused clock.

mod cancelling;
mod examples;
mod layers;
mod load;
mod pacing;
mod rates;
mod tenants;
