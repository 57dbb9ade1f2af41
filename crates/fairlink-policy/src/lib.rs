//! The policy file, its diagnostics, and classifying packets by it.
//!
//! This crate is an internal part of the `fairlink` binary, and may change in any release.
//! The library to depend on is `fairlink`.
//!
//! A file is read into a checked [`Policy`]. A [`Plan`] fits that to one discipline and builds the
//! scheduler, a [`Gate`] holds its policers and regulators, and a [`Classifier`] finds the leaf for a
//! packet's [`Headers`].

mod classify;
mod diagnostic;
mod gate;
mod headers;
mod plan;
mod policy;
mod read;
mod rule;
pub mod units;

pub use classify::Classifier;
pub use diagnostic::{Diagnostic, Fault, quoted};
pub use gate::{Gate, Passage};
pub use headers::{Framing, Headers};
pub use plan::{Plan, shortfalls};
pub use policy::{Bucket, Class, LinkSettings, Pattern, Police, Policy, Source, State};
pub use read::{MAX_CLASSES, MAX_FILE_SIZE, discipline_named};
