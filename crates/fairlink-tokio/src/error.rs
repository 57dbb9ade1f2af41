//! Why a request or a change is refused.

use std::fmt;
use std::time::Duration;

use fairlink::{MAX_CLASSES, MAX_DEPTH};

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
    /// Its deadline passed, or [could not be met](crate::Request::deadline).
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
    /// There are [`MAX_CLASSES`] tenants already.
    TooMany,
    /// It had to wait, and was polled outside a tokio runtime.
    NoRuntime,
    /// It had to block a thread, and the system would not start the thread that keeps time.
    NoThread(std::io::ErrorKind),
    /// It can never be granted: it costs more than a [`max_cost`](crate::Plan::max_cost), or than an exact bucket holds.
    #[non_exhaustive]
    TooLarge {
        /// Its cost, in the resource whose limit it is over.
        cost: u64,
        /// That limit.
        limit: u64,
    },
    /// The limiter has been [closed](crate::Limiter::close).
    Closed,
    /// A cost or a plan names a resource that the [builder](crate::Builder::resource) was not given.
    NoSuchResource(String),
    /// A group cannot be removed while a plan puts a tenant or a group in it.
    GroupInUse(String),
    /// The limiter is a [replica](crate::Limiter::replica) already.
    AlreadyShared,
    /// A plan, or one of a set of [`Plans`](crate::Plans), cannot be had. The text says which, and why.
    InvalidPlans(String),
}

impl Error {
    /// If the rate or the seats were the cause: when the same request can expect to be granted at once.
    ///
    /// A tenant that has no rivals is granted then. Beside rivals it is a forecast at the present shares, and for a
    /// seat a guess from how long permits have been held.
    pub fn retry_after(&self) -> Option<Duration> {
        match *self {
            Self::Busy { retry_after } | Self::QueueFull { retry_after } | Self::TimedOut { retry_after } => {
                Some(retry_after)
            }
            _ => None,
        }
    }

    pub(crate) fn check_cost(cost: u64, limit: u64) -> Result<(), Self> {
        if cost <= limit { Ok(()) } else { Err(Self::TooLarge { cost, limit }) }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Busy { retry_after: time } => {
                write!(f, "the rate or the seats are used up; retry in {time:.1?}")
            }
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
                write!(f, "there are {MAX_CLASSES} tenants already; lower `max_tenants`")
            }
            Self::NoRuntime => f.write_str(
                "waiting needs a tokio runtime; enter one, or use `try_acquire` or `acquire_blocking`",
            ),
            Self::TooLarge { cost, limit } => {
                write!(
                    f,
                    "a cost of {cost} is over the {limit} that one request may have; split the request, or raise the limit"
                )
            }
            Self::NoThread(cause) => {
                write!(f, "cannot start the limiter's timer thread: {cause}; raise the limit on threads")
            }
            Self::Closed => f.write_str("the limiter is closed, and grants nothing more"),
            Self::NoSuchResource(name) => {
                write!(f, "there is no resource {name:?}; add it with `Builder::resource`")
            }
            Self::GroupInUse(name) => {
                write!(f, "the group {name:?} is in use; first change the plans that name it, or use `apply`")
            }
            Self::AlreadyShared => {
                f.write_str("the limiter shares its quota already; leave that cluster first")
            }
            Self::InvalidPlans(text) => f.write_str(text),
        }
    }
}

impl std::error::Error for Error {}
