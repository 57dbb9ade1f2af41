//! A file of results that replaces an old one only when it is complete.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use fairlink_text::Diagnostic;
use tempfile::TempPath;

use crate::output::unwritable;

const BUFFER_BYTES: usize = 1 << 16;

/// A file that is being written. Dropping it without a commit leaves the old file as it was.
pub struct AtomicFile {
    /// The path as the user gave it, for diagnostics.
    name: String,
    out: BufWriter<File>,
    /// `None` for a pipe or a device, which is written directly.
    rename: Option<Rename>,
    /// The first failure, after which nothing more is written.
    failure: Option<io::Error>,
}

/// A temporary file, and the path that it takes on commit.
struct Rename {
    temporary: TempPath,
    destination: PathBuf,
}

/// The canonical path of a file, which need not exist so long as its folder does.
pub fn resolve(path: &Path) -> io::Result<PathBuf> {
    let error = match path.canonicalize() {
        Ok(canonical) => return Ok(canonical),
        Err(error) => error,
    };
    let path = std::path::absolute(path)?;
    match (path.parent(), path.file_name()) {
        (Some(folder), Some(name)) => Ok(folder.canonicalize()?.join(name)),
        _ => Err(error),
    }
}

/// Opens the file that the results for `path` are written to.
fn open(path: &Path) -> io::Result<(File, Option<Rename>)> {
    let old = path.metadata().ok();
    if path.starts_with("/dev/stdout") || old.as_ref().is_some_and(|old| !old.is_file()) {
        return Ok((File::options().append(true).open(path)?, None));
    }
    let destination = resolve(path)?;
    let folder = destination.parent().unwrap_or(&destination);
    let (file, temporary) = tempfile::Builder::new()
        .prefix(".fairlink-")
        .make_in(folder, |path| File::create_new(path))?
        .into_parts();
    if let Some(old) = old {
        file.set_permissions(old.permissions())?;
    }
    Ok((file, Some(Rename { temporary, destination })))
}

impl AtomicFile {
    pub fn create(path: &Path) -> Result<Self, Diagnostic> {
        let name = path.display().to_string();
        let (file, rename) = open(path).map_err(|error| unwritable(&name, &error))?;
        Ok(Self { name, out: BufWriter::with_capacity(BUFFER_BYTES, file), rename, failure: None })
    }

    /// The canonical path of the file that a commit replaces. A pipe or a device has none.
    pub fn destination(&self) -> Option<&Path> {
        self.rename.as_ref().map(|rename| rename.destination.as_path())
    }

    /// Writes text, for `write!`. A failure is kept until [`check`](Self::check) or the commit reports it.
    pub fn write_fmt(&mut self, text: std::fmt::Arguments<'_>) {
        if self.failure.is_none() {
            self.failure = self.out.write_fmt(text).err();
        }
    }

    /// Fails if a write has failed. A closed pipe is not an error.
    pub fn check(&self) -> Result<(), Diagnostic> {
        match &self.failure {
            Some(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(unwritable(&self.name, error)),
            _ => Ok(()),
        }
    }

    fn flush(&mut self) -> Result<(), Diagnostic> {
        if self.failure.is_none() {
            self.failure = self.out.flush().err();
        }
        self.check()
    }

    /// Writes `text`, and commits this one file.
    pub fn commit_with(mut self, text: &str) -> Result<(), Diagnostic> {
        write!(self, "{text}");
        Self::commit_all([self])
    }

    /// Replaces the old files with these, but only once all of them have been written in full.
    pub fn commit_all(files: impl IntoIterator<Item = Self>) -> Result<(), Diagnostic> {
        let mut files: Vec<Self> = files.into_iter().collect();
        for file in &mut files {
            file.flush()?;
        }
        for file in files {
            if let Some(Rename { temporary, destination }) = file.rename {
                temporary.persist(destination).map_err(|failure| unwritable(&file.name, &failure.error))?;
            }
        }
        Ok(())
    }
}
