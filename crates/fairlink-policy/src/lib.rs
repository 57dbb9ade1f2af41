//! The policy file, its diagnostics, and classifying packets by it.
//!
//! This crate is an internal part of the `fairlink` binary, and may change in any release.
//! The library to depend on is `fairlink`.
//!
//! A file is read into a checked [`Policy`]. A [`CompiledPolicy`] fits that to one discipline, and
//! the [`pipeline`] takes packets through it.

mod classify;
mod model;
pub mod network;
mod parse;
mod runtime;
pub mod schema;
mod traffic;

pub use classify::{
    Classifier, ControlProtocol, Explanation, FlowKey, Headers, LinkType, PacketQuery, explain,
};
pub use model::{
    Class, DEFAULT, Framing, LinkSettings, MetadataKey, MmppState, NamedValue, Overhead, Pattern, PerHost,
    Police, Policy, Profile, Source, TokenBucket, WITH_PORTS,
};
pub use parse::{
    ConfigFile, LONGEST_NAME, MAX_CLASSES, cgroup_named, check_interface_name, code_point_named,
    discipline_named, interface_named, length_named, mark_named, protocol_named,
};
pub use runtime::{AtRisk, CompiledPolicy, classes_at_risk, pipeline, unsupported_features};
pub use traffic::{Target, TrafficSpec};
