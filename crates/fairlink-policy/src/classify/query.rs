//! A packet as a user describes it.

use serde::{Deserialize, Serialize};

use super::headers::Headers;
use crate::model::Policy;

/// A packet's headers, with its interface and cgroup by name, so that any policy can be asked about it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PacketQuery {
    /// The fields that mean the same to every policy.
    #[serde(flatten)]
    pub headers: Headers,
    /// The interface that it came in by.
    pub in_dev: Option<String>,
    /// Its sender's cgroup, from the root and with no leading slash.
    pub cgroup: Option<String>,
}

impl PacketQuery {
    /// The packet's headers, with the policy's own numbers for the names. With no mark given, it has mark 0.
    pub fn headers_for(&self, policy: &Policy) -> Headers {
        Headers {
            mark: Some(self.headers.mark.unwrap_or(0)),
            in_dev: self.in_dev.as_deref().and_then(|name| policy.interface_number(name)),
            cgroup: self.cgroup.as_deref().and_then(|path| policy.cgroup_number(path)),
            ..self.headers
        }
    }
}
