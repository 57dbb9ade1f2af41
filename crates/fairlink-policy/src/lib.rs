//! The policy file, its diagnostics, and classifying packets by it.
//!
//! This crate is an internal part of the `fairlink` binary, and may change in any release.
//! The library to depend on is `fairlink`.
//!
//! A file is read into a checked [`Policy`]. A [`CompiledPolicy`] fits that to one discipline and
//! [`PolicyScheduler`] is its scheduler; a [`Conditioner`] holds its policers and regulators, and a [`Classifier`] finds the leaf for a
//! packet's [`Headers`].

mod classify;
mod explain;
mod flow;
mod headers;
pub mod network;
mod overhead;
mod parse;
mod policy;
mod rule;
mod runtime;
pub mod schema;

pub use classify::Classifier;
pub use explain::{Explanation, explain};
pub use flow::{FlowKey, PerHost};
pub use headers::{Headers, LinkType, WITH_PORTS};
pub use overhead::{Framing, Overhead};
pub use parse::{
    LONGEST_NAME, MAX_CLASSES, MAX_FILE_SIZE, code_point_named, discipline_named, protocol_named,
};
pub use policy::{Bucket, Class, DEFAULT, LinkSettings, Pattern, Police, Policy, Source, State};
pub use runtime::*;
