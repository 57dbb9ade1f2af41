//! The policy file, its diagnostics, and classifying packets by it.
//!
//! This crate is an internal part of the `fairlink` binary, and may change in any release.
//! The library to depend on is `fairlink`.
//!
//! A file is read into a checked [`Policy`]. A [`Plan`] fits that to one discipline and
//! [`Running`] is its scheduler; a [`Gate`] holds its policers and regulators, and a [`Classifier`] finds the leaf for a
//! packet's [`Headers`].

mod classify;
mod diagnostic;
mod explain;
mod flow;
mod gate;
mod headers;
pub mod import;
pub mod network;
mod overhead;
mod plan;
mod policy;
mod read;
mod rule;
mod running;
pub mod schema;
mod shortfalls;
pub mod units;

pub use classify::Classifier;
pub use diagnostic::{Diagnostic, Fault, quoted};
pub use explain::{Explanation, explain};
pub use flow::{FlowKey, PerHost};
pub use gate::{Gate, Passage};
pub use headers::{Framing, Headers};
pub use overhead::{Cells, Overhead};
pub use plan::Plan;
pub use policy::{Bucket, Class, LinkSettings, Pattern, Police, Policy, Source, State};
pub use read::{
    LONGEST_NAME, MAX_CLASSES, MAX_FILE_SIZE, code_point_named, discipline_named, protocol_named,
};
pub use running::Running;
pub use shortfalls::shortfalls;
