//! Why a request or a change is refused.

use std::fmt;
use std::time::Duration;

use fairlink::ConfigError;

/// A request was not granted, or a change was not made. Nothing was charged for it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// It would have had to wait. With [when to retry](Self::retry_after).
    Busy(Duration),
    /// The tenant's [queue](crate::Plan::queue) is full. With when to retry.
    QueueFull(Duration),
    /// Its deadline passed. With when to retry.
    TimedOut(Duration),
    /// A plan names a group that [`set_group`](crate::Limiter::set_group) has not made.
    NoSuchGroup(String),
    /// The groups would form a cycle, or a tree that is too deep or too large.
    Tree(ConfigError),
    /// It had to wait, and was polled outside a tokio runtime.
    NoRuntime,
}

impl Error {
    /// If the rate was the cause: the time in which the tenant can have worked off what it has asked for. That
    /// is exact for a tenant that has no rivals and no queue, and otherwise the soonest that is worth a try.
    pub fn retry_after(&self) -> Option<Duration> {
        match *self {
            Self::Busy(time) | Self::QueueFull(time) | Self::TimedOut(time) => Some(time),
            _ => None,
        }
    }
}

impl From<ConfigError> for Error {
    fn from(cause: ConfigError) -> Self {
        Self::Tree(cause)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Busy(time) => write!(f, "the rate is used up; retry in {time:.1?}"),
            Self::QueueFull(time) => write!(f, "too many of the tenant's requests wait; retry in {time:.1?}"),
            Self::TimedOut(time) => write!(f, "the request's turn did not come in time; retry in {time:.1?}"),
            Self::NoSuchGroup(name) => {
                write!(f, "there is no group {name:?}; make it with `set_group` first")
            }
            Self::Tree(cause) => cause.fmt(f),
            Self::NoRuntime => f.write_str("waiting needs a tokio runtime; enter one, or use `try_acquire`"),
        }
    }
}

impl std::error::Error for Error {}
