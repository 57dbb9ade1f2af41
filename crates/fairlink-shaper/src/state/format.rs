//! What a state file holds. The fields' names are its JSON keys, and every later release must read them.

use fairlink_policy::Changes;
use serde::{Deserialize, Serialize};

use crate::Direction;
use crate::engine::Totals;

/// The version that this release writes. Keys may be added within a version.
pub(super) const FORMAT: u64 = 1;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Saved {
    pub format: u64,
    /// The interface's name, for people. A renamed interface goes on with the file.
    pub device: String,
    /// In seconds since 1970.
    pub saved_at_s: u64,
    pub directions: Vec<SavedDirection>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SavedDirection {
    pub direction: Direction,
    pub changes: Changes,
    pub total: Totals,
    pub unmatched_packets: u64,
    pub unmatched_bytes: u64,
    /// The classes that have had a packet.
    pub classes: Vec<SavedClass>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SavedClass {
    pub name: String,
    /// When the policy lost the class, in seconds since 1970. `None` while it has it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub removed_at_s: Option<u64>,
    #[serde(flatten)]
    pub totals: Totals,
}

impl Saved {
    /// The live changes of a direction.
    pub fn changes(&self, direction: Direction) -> Changes {
        let side = self.directions.iter().find(|side| side.direction == direction);
        side.map(|side| side.changes.clone()).unwrap_or_default()
    }
}
