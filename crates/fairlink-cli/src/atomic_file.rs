//! A file of results that replaces an old one only when it is complete.
//!
//! The results are written to a file that has no name, in the destination's folder. The system frees it
//! however the process ends, even by `SIGKILL`. A commit gives it a temporary name and renames it over
//! the destination, with signals deferred so that the temporary name cannot be left behind.

use std::fs::{File, Permissions};
use std::io::{self, BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

use fairlink_text::Diagnostic;
use tempfile::TempPath;

use crate::output::unwritable;
use crate::signals;

const BUFFER_BYTES: usize = 1 << 16;

/// A file that is being written. Dropping it without a commit leaves the old file as it was.
pub struct AtomicFile {
    /// The path as the user gave it, for diagnostics.
    name: String,
    out: BufWriter<File>,
    /// `None` for a pipe or a device, which is written directly.
    destination: Option<Destination>,
    /// The first failure, after which nothing more is written.
    failure: Option<io::Error>,
}

/// The file that a commit creates or replaces.
struct Destination {
    /// The canonical path, so that a symbolic link is written through and not replaced.
    path: PathBuf,
    /// The old file's permissions, which the new one takes over.
    permissions: Option<Permissions>,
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
fn open(path: &Path) -> io::Result<(File, Option<Destination>)> {
    let old = path.metadata().ok();
    if path.starts_with("/dev/stdout") || old.as_ref().is_some_and(|old| !old.is_file()) {
        return Ok((File::options().append(true).open(path)?, None));
    }
    let destination = Destination { path: resolve(path)?, permissions: old.map(|old| old.permissions()) };
    // Where the system cannot make a file without a name, this makes one with a name and then removes that.
    let file = signals::deferred(|| tempfile::tempfile_in(destination.folder()))?;
    Ok((file, Some(destination)))
}

impl Destination {
    fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    /// Puts the contents of an `unnamed` file under a temporary name beside the destination.
    fn stage(&self, mut unnamed: &File) -> io::Result<TempPath> {
        let mut names = tempfile::Builder::new();
        names.prefix(".fairlink-");
        // Only Linux can give such a file a name, and not on every file system. A copy takes time and space.
        #[cfg(target_os = "linux")]
        if let Ok(linked) = names.make_in(self.folder(), |path| self.link(unnamed, path)) {
            return Ok(linked.into_temp_path());
        }
        let (mut copy, path) = names.make_in(self.folder(), |path| File::create_new(path))?.into_parts();
        self.set_permissions(&copy)?;
        unnamed.rewind()?;
        io::copy(&mut unnamed, &mut copy)?;
        Ok(path)
    }

    /// Gives a file that was opened with `O_TMPFILE` the name `path`, as open(2) describes.
    #[cfg(target_os = "linux")]
    fn link(&self, unnamed: &File, path: &Path) -> io::Result<()> {
        use std::os::fd::AsRawFd;

        use nix::fcntl::{AT_FDCWD, AtFlags};

        self.set_permissions(unnamed)?;
        let source = PathBuf::from(format!("/proc/self/fd/{}", unnamed.as_raw_fd()));
        Ok(nix::unistd::linkat(AT_FDCWD, &source, AT_FDCWD, path, AtFlags::AT_SYMLINK_FOLLOW)?)
    }

    fn set_permissions(&self, file: &File) -> io::Result<()> {
        match &self.permissions {
            Some(permissions) => file.set_permissions(permissions.clone()),
            None => Ok(()),
        }
    }
}

impl AtomicFile {
    pub fn create(path: &Path) -> Result<Self, Diagnostic> {
        let name = path.display().to_string();
        let (file, destination) = open(path).map_err(|error| unwritable(&name, &error))?;
        Ok(Self { name, out: BufWriter::with_capacity(BUFFER_BYTES, file), destination, failure: None })
    }

    /// The canonical path of the file that a commit replaces. A pipe or a device has none.
    pub fn destination(&self) -> Option<&Path> {
        self.destination.as_ref().map(|destination| destination.path.as_path())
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
        signals::deferred(|| Self::replace_all(&files))
    }

    /// Stages all the files before it renames any, since staging may find the disk full.
    fn replace_all(files: &[Self]) -> Result<(), Diagnostic> {
        let mut staged = Vec::new();
        for file in files {
            if let Some(destination) = &file.destination {
                let temporary =
                    destination.stage(file.out.get_ref()).map_err(|error| unwritable(&file.name, &error))?;
                staged.push((&file.name, temporary, &destination.path));
            }
        }
        for (name, temporary, path) in staged {
            temporary.persist(path).map_err(|failure| unwritable(name, &failure.error))?;
        }
        Ok(())
    }
}
