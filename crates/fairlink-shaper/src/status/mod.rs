//! What a shaper says of itself, under the names of the JSON. `docs/operating.md` describes the keys.
//!
//! A key with a default is one that a shaper does not send if it was started before an upgrade.

#![expect(missing_docs, reason = "the fields are the keys of the JSON, which the manual describes")]

mod counts;
mod limit;
mod side;

use fairlink_policy::Stream;
use serde::{Deserialize, Serialize};

pub use self::counts::Counts;
pub use self::limit::Limit;
use crate::engine::DelayHistogram;
use crate::{Direction, Method, Scheduling};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Shaping,
    /// The interface is down.
    Down,
    /// The interface is not there, or cannot be hooked on to.
    Waiting,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub device: String,
    pub state: State,
    pub attach: Option<Method>,
    pub pid: u32,
    pub uptime_s: f64,
    /// What has gone wrong with the state file, if anything has.
    #[serde(default)]
    pub state_file_trouble: Option<String>,
    pub directions: Vec<Side>,
}

/// The status of one direction.
#[derive(Debug, Serialize, Deserialize)]
pub struct Side {
    pub direction: Direction,
    /// The direction in the policy, if that is for both.
    #[serde(default)]
    pub stream: Option<Stream>,
    pub policy: String,
    pub discipline: String,
    pub link_bps: f64,
    pub rate_bps: f64,
    pub unmatched_packets: u64,
    pub unmatched_bytes: u64,
    #[serde(default)]
    pub unparsed_packets: u64,
    pub overrun_packets: u64,
    pub refused_packets: u64,
    #[serde(default)]
    pub lost_link_time_s: f64,
    #[serde(default)]
    pub scheduling: Scheduling,
    pub memory_bytes: u64,
    pub memory_limit_bytes: u64,
    pub upkeep_cap_bps: f64,
    pub upkeep: Counts,
    /// The packets that waited in leaves when reloads removed those.
    #[serde(default)]
    pub removed: Counts,
    /// All packets of this direction.
    #[serde(default)]
    pub total: Counts,
    /// The hosts of classes per host, the busiest first.
    #[serde(default)]
    pub hosts: Vec<Host>,
    /// The addresses of packets that matched no rule, the busiest first.
    #[serde(default)]
    pub unmatched: Vec<Host>,
    /// The live changes that stand in place of the file's values.
    #[serde(default)]
    pub changes: Vec<Change>,
    /// Only the metrics have them.
    #[serde(skip)]
    pub(crate) histograms: Vec<DelayHistogram>,
    /// The classes, each followed by its descendants.
    pub classes: Vec<Class>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Class {
    pub name: String,
    #[serde(default)]
    pub label: Option<Box<str>>,
    pub parent: Option<Box<str>>,
    pub depth: usize,
    pub leaf: bool,
    pub floor_bps: Option<f64>,
    pub guaranteed_bps: Option<f64>,
    pub cap_bps: Option<f64>,
    pub host_cap_bps: Option<f64>,
    pub hosts: Option<u32>,
    /// Whether it, or a class above it, is suspended.
    #[serde(default)]
    pub suspended: bool,
    #[serde(default)]
    pub limit: Limit,
    /// The class whose setting the limit is.
    #[serde(default)]
    pub limited_by: Option<Box<str>>,
    #[serde(flatten)]
    pub counts: Counts,
}

/// The traffic of one address, or of one network that counts as a host.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Host {
    pub address: String,
    /// The leaf that its packets are in.
    pub class: String,
    pub limit: Limit,
    /// The class whose setting the limit is.
    pub limited_by: Option<String>,
    #[serde(flatten)]
    pub counts: Counts,
}

/// One key of a live change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Change {
    /// `None` is the link.
    pub class: Option<String>,
    pub key: String,
    pub value: String,
}

impl Change {
    pub(crate) fn new(class: Option<&str>, key: &str, value: &str) -> Self {
        Self { class: class.map(str::to_owned), key: key.to_owned(), value: value.to_owned() }
    }
}
