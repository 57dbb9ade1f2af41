//! Why a replica could not join or leave.

use std::fmt;

/// The store could not be used. No error has a password in its text.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The URL, or a certificate, cannot be used.
    Settings(String),
    /// The store cannot be reached, did not answer in time, or refused the password or the script.
    Store(String),
    /// The store has data under this name that another release wrote, in a format that this one cannot read.
    Format(String),
    /// The other replicas' limiters have other resources than this one. These are theirs, after the main one.
    Resources(Vec<String>),
    /// The limiter is in a cluster already.
    AlreadyJoined,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Settings(cause) => {
                write!(f, "{cause}; a URL is like redis://user:password@host:6379/0, or rediss:// for TLS")
            }
            Self::Store(cause) => write!(
                f,
                "cannot use the store: {cause}; check its address, whether it uses TLS, its password, and that the user may run scripts"
            ),
            Self::Format(cause) => write!(
                f,
                "cannot read the store's data: {cause}; upgrade this replica, or give its cluster another name"
            ),
            Self::Resources(names) => write!(
                f,
                "the other replicas have the further resources {names:?}; give all the same, in one order, or another name"
            ),
            Self::AlreadyJoined => {
                f.write_str("the limiter is in a cluster already; drop that `Member` first")
            }
        }
    }
}

impl std::error::Error for Error {}
