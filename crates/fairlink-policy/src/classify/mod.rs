//! From a frame's bytes to its leaf, its host and its flow.

mod address;
mod classifier;
mod control;
mod explain;
mod flow;
mod fragments;
mod headers;
mod index;
mod layers;
mod link_layer;
mod matching;
mod mpls;
mod query;

pub use self::address::class_of_address;
pub use self::classifier::Classifier;
pub use self::control::ControlProtocol;
pub use self::explain::{Explanation, explain};
pub use self::flow::FlowKey;
pub use self::fragments::FirstFragments;
pub use self::headers::{Fragment, Headers};
pub use self::link_layer::LinkType;
pub use self::query::PacketQuery;
