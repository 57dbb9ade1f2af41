//! Keeps a command from writing a result over one of its inputs, or over another of its results.

use std::path::{Path, PathBuf};

use fairlink_text::{Diagnostic, Problem};

use crate::atomic_file::{AtomicFile, resolve};

/// The files that a command reads and writes, by their canonical paths.
pub struct FilesInUse {
    inputs: Vec<PathBuf>,
    results: Vec<PathBuf>,
}

impl FilesInUse {
    pub fn reading<'a>(inputs: impl IntoIterator<Item = &'a Path>) -> Self {
        let inputs = inputs.into_iter().filter_map(|input| input.canonicalize().ok()).collect();
        Self { inputs, results: Vec::new() }
    }

    /// Opens the result file at `path`, which is the value of `flag`, unless the flag was left out.
    pub fn create(&mut self, flag: &str, path: Option<&Path>) -> Result<Option<AtomicFile>, Diagnostic> {
        let Some(path) = path else { return Ok(None) };
        if path == Path::new("-") {
            let problem = Problem::new("standard output carries the results", "name a file or a pipe");
            return Err(problem.at(flag, None));
        }
        if let Some(other) = self.use_of(path) {
            let problem = Problem::new(format!("{flag} would overwrite {other}"), "name another file");
            return Err(problem.at(&path.display().to_string(), None));
        }
        let file = AtomicFile::create(path)?;
        if let Some(destination) = file.destination() {
            self.results.push(destination.to_owned());
        }
        Ok(Some(file))
    }

    /// What the file at `path` is already used as, in words for a diagnostic.
    fn use_of(&self, path: &Path) -> Option<&'static str> {
        let path = resolve(path).ok()?;
        if self.inputs.contains(&path) {
            Some("this input")
        } else if self.results.contains(&path) {
            Some("another of the results")
        } else {
            None
        }
    }
}
