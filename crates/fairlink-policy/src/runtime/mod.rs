//! A policy at work: compiled for a discipline, and applied to packets.

mod at_risk;
mod compiled;
pub mod pipeline;
mod settings;
mod warnings;

pub use at_risk::{AtRisk, classes_at_risk};
pub use compiled::CompiledPolicy;
pub use warnings::unsupported_features;
