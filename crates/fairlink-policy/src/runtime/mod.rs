//! A policy at work: compiled for a discipline, and applied to packets.

mod compiled;
mod conditioner;
mod scheduler;
mod unsupported;

pub use compiled::CompiledPolicy;
pub use conditioner::{Conditioner, Verdict};
pub use scheduler::PolicyScheduler;
pub use unsupported::unsupported_features;
