//! A policy at work: compiled for a discipline, and applied to packets.

mod compiled;
pub mod pipeline;
mod settings;
mod warnings;

pub use compiled::CompiledPolicy;
pub use warnings::unsupported_features;
