//! What a client asks for in a live change, and what it is told.

use fairlink_policy::Stream;
use fairlink_text::{Diagnostic, Problem};
use serde::{Deserialize, Serialize};

use crate::Direction;
use crate::status::Change;

/// One of a shaper's directions, by its name on the interface or in a file for both.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Way {
    /// `egress` or `ingress`.
    Direction(Direction),
    /// `up` or `down`.
    Stream(Stream),
}

impl Way {
    const ALL: [Self; 4] = [
        Self::Direction(Direction::Egress),
        Self::Direction(Direction::Ingress),
        Self::Stream(Stream::Up),
        Self::Stream(Stream::Down),
    ];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Direction(direction) => direction.name(),
            Self::Stream(stream) => stream.name(),
        }
    }

    /// The direction with this name.
    ///
    /// # Errors
    /// If there is none.
    pub fn named(name: &str) -> Result<Self, Problem> {
        let way = Self::ALL.into_iter().find(|way| way.name() == name);
        way.ok_or_else(|| Problem::unknown("direction", name, Self::ALL.map(Self::name)))
    }
}

/// A key of the policy and its value, for one direction or for all.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Setting {
    /// The key.
    pub key: String,
    /// The value as it was typed.
    pub value: String,
    /// Its direction, if it is for only one.
    pub way: Option<Way>,
}

/// New values for a class or the link. All are applied, or none is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SetRequest {
    /// `None` is the link.
    pub class: Option<String>,
    /// The values.
    pub settings: Vec<Setting>,
}

/// Whose live changes are meant.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    /// Those of the class with this name.
    Class(String),
    /// Those of the link.
    Link,
    /// Those of the link and of all classes.
    All,
}

impl Scope {
    /// Whether it includes the changes of this class, or with `None` those of the link.
    pub(super) fn includes(&self, class: Option<&str>) -> bool {
        match self {
            Self::Class(name) => class == Some(name),
            Self::Link => class.is_none(),
            Self::All => true,
        }
    }
}

/// Live changes to take back.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UndoRequest {
    /// Whose changes to take back.
    pub scope: Scope,
    /// Which of their keys, each with its direction if it is only one. An empty list means all.
    pub keys: Vec<(String, Option<Way>)>,
    /// The direction, if it is only one.
    pub way: Option<Way>,
}

/// The live changes that have been made, or taken back.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct ChangeReport {
    /// The changes of each direction that has any.
    pub directions: Vec<DirectionChanges>,
    /// The warnings that the policy has gained.
    pub warnings: Vec<Diagnostic>,
}

/// The live changes that have been made in one direction, or taken back.
#[derive(Debug, Serialize, Deserialize)]
pub struct DirectionChanges {
    /// The direction on the interface.
    pub direction: Direction,
    /// The direction in the file, if that is for both.
    pub stream: Option<Stream>,
    /// The changes.
    pub changes: Vec<Change>,
}
