//! Counts and live changes that outlast the process.
//!
//! [`format`](mod@format) is what is saved, [`file`](mod@file) reads and replaces the file, and [`counts`] moves the counts between that and
//! the engines.

mod counts;
mod file;
mod format;

pub(crate) use self::counts::Accounts;
pub(crate) use self::file::StateFile;
pub(crate) use self::format::Saved;

/// The live changes in the bytes of a state file, once it has been read, written and read again. For the fuzzer.
#[cfg(fuzzing)]
pub fn saved_changes(json: &[u8]) -> Vec<fairlink_policy::Changes> {
    let Ok(saved) = serde_json::from_slice::<Saved>(json) else { return Vec::new() };
    let written = serde_json::to_vec(&saved).expect("what was read can be written");
    let again: Saved = serde_json::from_slice(&written).expect("what was written can be read");
    again.directions.into_iter().map(|side| side.changes).collect()
}
