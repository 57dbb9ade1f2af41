//! Why a request or a change is refused.

use std::fmt;
use std::time::Duration;

use fairlink::{ConfigError, MAX_CLASSES, MAX_DEPTH};

/// A request was not granted, or a change was not made. Nothing was charged for it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// It would have had to wait.
    #[non_exhaustive]
    Busy {
        /// [When to retry](Self::retry_after).
        retry_after: Duration,
    },
    /// As many of the tenant's requests wait as [its plan allows](crate::Plan::max_waiting).
    #[non_exhaustive]
    QueueFull {
        /// [When to retry](Self::retry_after).
        retry_after: Duration,
    },
    /// Its deadline passed.
    #[non_exhaustive]
    TimedOut {
        /// [When to retry](Self::retry_after).
        retry_after: Duration,
    },
    /// A plan names a group that [`set_group`](crate::Limiter::set_group) has not made.
    NoSuchGroup(String),
    /// A group would be in itself.
    Cycle,
    /// Groups and their tenants would lie more than [`MAX_DEPTH`] levels deep.
    TooDeep,
    /// There are [`MAX_CLASSES`] tenants and groups already.
    TooMany,
    /// It had to wait, and was polled outside a tokio runtime.
    NoRuntime,
}

impl Error {
    /// If the rate was the cause: the time in which the tenant can have worked off what it has asked for. That
    /// is exact for a tenant that has no rivals and no queue, and otherwise the soonest that is worth a try.
    pub fn retry_after(&self) -> Option<Duration> {
        match *self {
            Self::Busy { retry_after } | Self::QueueFull { retry_after } | Self::TimedOut { retry_after } => {
                Some(retry_after)
            }
            _ => None,
        }
    }

    pub(crate) fn of_scheduler(cause: ConfigError) -> Self {
        match cause {
            ConfigError::Cycle => Self::Cycle,
            ConfigError::TooDeep => Self::TooDeep,
            ConfigError::TooManyClasses => Self::TooMany,
            other => unreachable!("groups stay and queue nothing, under wf2q-m+: {other}"),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Busy { retry_after: time } => write!(f, "the rate is used up; retry in {time:.1?}"),
            Self::QueueFull { retry_after: time } => {
                write!(f, "too many of the tenant's requests wait; retry in {time:.1?}")
            }
            Self::TimedOut { retry_after: time } => {
                write!(f, "the request's turn did not come in time; retry in {time:.1?}")
            }
            Self::NoSuchGroup(name) => {
                write!(f, "there is no group {name:?}; make it with `set_group` first")
            }
            Self::Cycle => f.write_str("a group cannot be put in itself, or in one of its own groups"),
            Self::TooDeep => write!(f, "the groups would be more than {MAX_DEPTH} levels deep; flatten them"),
            Self::TooMany => {
                write!(f, "there are {MAX_CLASSES} tenants and groups already; lower `max_tenants`")
            }
            Self::NoRuntime => f.write_str("waiting needs a tokio runtime; enter one, or use `try_acquire`"),
        }
    }
}

impl std::error::Error for Error {}
