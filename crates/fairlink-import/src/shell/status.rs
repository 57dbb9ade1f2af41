//! Exit statuses, in a logic of three values.

use std::ops::Not;

/// Whether a command succeeds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Success,
    Failure,
    /// Only running the script would tell.
    Unknown,
}

impl Status {
    /// The logical or. One success decides it, even if others are unknown.
    pub fn any(statuses: impl IntoIterator<Item = Self>) -> Self {
        let mut result = Self::Failure;
        for status in statuses {
            match status {
                Self::Success => return Self::Success,
                Self::Unknown => result = Self::Unknown,
                Self::Failure => {}
            }
        }
        result
    }

    /// The logical and. One failure decides it, even if others are unknown.
    pub fn all(statuses: impl IntoIterator<Item = Self>) -> Self {
        !Self::any(statuses.into_iter().map(Self::not))
    }

    /// The status of `(( … ))` or `let`, which succeed unless their value is zero.
    pub fn of_arithmetic(value: Option<i64>) -> Self {
        value.map_or(Self::Unknown, |value| Self::from(value != 0))
    }
}

impl From<bool> for Status {
    fn from(success: bool) -> Self {
        if success { Self::Success } else { Self::Failure }
    }
}

impl Not for Status {
    type Output = Self;

    fn not(self) -> Self {
        match self {
            Self::Success => Self::Failure,
            Self::Failure => Self::Success,
            Self::Unknown => Self::Unknown,
        }
    }
}
