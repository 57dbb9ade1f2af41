//! The policy file, its diagnostics, and classifying packets by it.
//!
//! This crate is an internal part of the `fairlink` binary, and may change in any release.
//! The library to depend on is `fairlink`.
//!
//! A file is read into a checked [`Policy`]. A [`CompiledPolicy`] fits that to one discipline, and
//! the [`pipeline`] takes packets through it.

mod classify;
mod mistakes;
mod model;
pub mod network;
mod parse;
mod runtime;
pub mod schema;
mod traffic;

pub use classify::{
    Classifier, ControlProtocol, Explanation, FirstFragments, FlowKey, Fragment, Headers, LinkType,
    PacketQuery, class_of_address, explain,
};
pub use mistakes::likely_mistakes;
pub use model::{
    ChangedClass, Class, CongestionControl, DEFAULT, DEFAULT_ROUND_TRIP, Difference, Framing, LinkSettings,
    MetadataKey, MmppState, NamedValue, Overhead, Pattern, PerHost, Police, Policy, Profile, Segments,
    Source, Stream, TokenBucket, WITH_PORTS, merge_warnings,
};
pub use parse::{
    Changes, ConfigFile, LONGEST_NAME, MAX_CLASSES, PolicyText, Settings, cgroup_named, check_interface_name,
    check_setting, code_point_named, congestion_control_named, discipline_named, interface_named,
    length_named, mark_named, overhead_named, protocol_named,
};
pub use runtime::{AtRisk, CompiledPolicy, classes_at_risk, pipeline, unsupported_features};
pub use traffic::{Target, TrafficSpec};
