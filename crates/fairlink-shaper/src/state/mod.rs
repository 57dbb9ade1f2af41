//! Counts and live changes that outlast the process.
//!
//! [`format`] is what is saved, [`file`] reads and replaces the file, and [`counts`] moves the counts between that and
//! the engines.

mod counts;
mod file;
mod format;

pub(crate) use self::counts::Accounts;
pub(crate) use self::file::StateFile;
pub(crate) use self::format::Saved;
