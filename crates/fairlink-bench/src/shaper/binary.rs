//! The binaries that are measured.

use std::fmt;
use std::path::PathBuf;

use anyhow::{Context, Result};

/// The absolute path of a `fairlink` binary.
#[derive(Clone)]
pub struct Binary(pub PathBuf);

impl Binary {
    /// The one that `FAIRLINK_BINARY` names, or else the one beside this program.
    pub fn current() -> Result<Self> {
        match std::env::var_os("FAIRLINK_BINARY") {
            Some(path) => Self::at(path.into()),
            None => Self::at(std::env::current_exe()?.with_file_name("fairlink")),
        }
    }

    /// The earlier one that `FAIRLINK_BASELINE` names.
    pub fn baseline() -> Result<Self> {
        let path = std::env::var_os("FAIRLINK_BASELINE");
        Self::at(path.context("set FAIRLINK_BASELINE to an earlier binary, or use scripts/bench")?.into())
    }

    fn at(path: PathBuf) -> Result<Self> {
        Ok(Self(path.canonicalize().with_context(|| format!("there is no binary at {}", path.display()))?))
    }
}

/// The error of a binary that does not take a policy or a flag. It holds the first line of what that said.
#[derive(Debug)]
pub struct Refused(pub String);

impl fmt::Display for Refused {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "refused ({})", self.0)
    }
}

impl std::error::Error for Refused {}
