//! A policy's text, from which the policy of each direction is read.

use std::fs::File;
use std::path::Path;

use fairlink_text::decode::{self, Accept, LoadError};
use fairlink_text::{Diagnostic, Problem};

use super::{Changes, parse};
use crate::model::{Policy, Stream};

/// The text of a policy.
#[derive(Clone, PartialEq)]
pub struct PolicyText {
    /// Its name in diagnostics.
    pub file: String,
    /// The TOML.
    pub text: String,
}

impl PolicyText {
    /// Loads a file in UTF-8, or in UTF-16 with a byte-order mark.
    ///
    /// # Errors
    /// If it cannot be read, or is not such text.
    pub fn load(path: &Path) -> Result<Self, Diagnostic> {
        let name = path.display().to_string();
        let file = File::open(path).map_err(|error| Problem::unreadable(&error).at(&name, None))?;
        let decoded = decode::load(file, Accept::Utf8).map_err(|error| match error {
            LoadError::NotUtf8 { line } => {
                error.problem("save the policy as UTF-8; a capture goes after --trace").at(&name, line)
            }
            _ => error.problem("check that this is the policy; a capture goes after --trace").at(&name, None),
        })?;
        Ok(Self { file: name, text: decoded.text })
    }

    /// Reads the policy with these live changes. If it has directions, that is the `wanted` one, or else the only one.
    ///
    /// # Errors
    /// The faults in it, or that it is a network.
    pub fn read(&self, wanted: Stream, changes: &Changes) -> Result<Policy, Diagnostic> {
        parse(&self.file, &self.text, wanted, changes)?.policy()
    }

    /// Reads the policy of each direction that it has, upstream first.
    ///
    /// # Errors
    /// The faults in all of them, or that it is a network.
    pub fn read_all(&self) -> Result<Vec<Policy>, Diagnostic> {
        let read = |stream| self.read(stream, &Changes::default());
        match read(Stream::Up) {
            Ok(up) if up.link.has_opposite => Ok(vec![up, read(Stream::Down)?]),
            Ok(only) => Ok(vec![only]),
            Err(up) => Err(up.merged_with(read(Stream::Down).err())),
        }
    }
}
