//! The two directions of a line, which one file can describe together.

use fairlink_text::{Diagnostic, Problem};
use serde::{Deserialize, Serialize};

/// Upstream or downstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Stream {
    /// From the local hosts, or subscribers.
    Up,
    /// To the local hosts, or subscribers.
    Down,
}

impl Stream {
    /// Both directions.
    pub const ALL: [Self; 2] = [Self::Up, Self::Down];

    /// Its key in a policy, and its name in flags and results.
    pub fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Down => "down",
        }
    }

    /// The direction with this name.
    ///
    /// # Errors
    /// If there is none.
    pub fn named(name: &str) -> Result<Self, Problem> {
        let stream = Self::ALL.into_iter().find(|stream| stream.name() == name);
        stream.ok_or_else(|| Problem::unknown("direction", name, Self::ALL.map(Self::name)))
    }

    /// The other direction.
    #[must_use]
    pub fn opposite(self) -> Self {
        match self {
            Self::Up => Self::Down,
            Self::Down => Self::Up,
        }
    }
}

/// The warnings of several directions as one list. One that all have is given once, and any other names its
/// direction if that comes from a file for both.
pub fn merge_warnings(directions: &[(Option<Stream>, Vec<Diagnostic>)]) -> Vec<Diagnostic> {
    let mut merged = Vec::new();
    for (stream, warnings) in directions {
        for warning in warnings {
            let mut warning = warning.clone();
            let is_common = directions.iter().all(|(_, others)| others.contains(&warning));
            if let Some(stream) = stream
                && !is_common
            {
                warning.problem.message = format!("going {}, {}", stream.name(), warning.problem.message);
            }
            if !merged.contains(&warning) {
                merged.push(warning);
            }
        }
    }
    merged
}
