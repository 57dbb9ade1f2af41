//! A file of results. It takes the place of an old one only when it is complete.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use fairlink_text::{Diagnostic, Problem};
use tempfile::TempPath;

use crate::output::unwritable;

pub struct AtomicFile {
    name: String,
    out: BufWriter<File>,
    /// The draft and its destination. A pipe or a device is written directly.
    draft: Option<(TempPath, PathBuf)>,
    /// The first failure, after which nothing more is written.
    failure: Option<io::Error>,
}

/// The one name of a file, which need not exist.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    path.canonicalize().or_else(|error| {
        let path = std::path::absolute(path)?;
        let (folder, name) = path.parent().zip(path.file_name()).ok_or(error)?;
        Ok(folder.canonicalize()?.join(name))
    })
}

fn open(path: &Path) -> io::Result<(File, Option<(TempPath, PathBuf)>)> {
    let existing = path.metadata().ok();
    if path.starts_with("/dev/stdout") || existing.as_ref().is_some_and(|metadata| !metadata.is_file()) {
        return Ok((File::options().append(true).open(path)?, None));
    }
    let destination = resolve(path)?;
    let folder = destination.parent().unwrap_or(&destination);
    let (file, draft) = tempfile::Builder::new()
        .prefix(".fairlink-")
        .make_in(folder, |draft| File::create_new(draft))?
        .into_parts();
    existing.map(|old| file.set_permissions(old.permissions())).transpose()?;
    Ok((file, Some((draft, destination))))
}

/// The files that a command reads and writes, so that it writes over none of them.
pub struct Files(Vec<(PathBuf, &'static str)>);

impl Files {
    pub fn reading<'a>(inputs: impl IntoIterator<Item = &'a Path>) -> Self {
        Self(
            inputs.into_iter().filter_map(|input| Some((input.canonicalize().ok()?, "this input"))).collect(),
        )
    }

    /// Begins the file that a `flag` asks for, if it does.
    pub fn create(
        &mut self,
        flag: &'static str,
        path: Option<&Path>,
    ) -> Result<Option<AtomicFile>, Diagnostic> {
        let Some(path) = path else { return Ok(None) };
        if path == Path::new("-") {
            return Err(
                Problem::new("standard output carries the results", "name a file or a pipe").at(flag, None)
            );
        }
        let real = resolve(path).ok();
        if let Some((_, other)) = self.0.iter().find(|(taken, _)| Some(taken) == real.as_ref()) {
            let problem = Problem::new(format!("{flag} would overwrite {other}"), "name another file");
            return Err(problem.at(&path.display().to_string(), None));
        }
        let draft = AtomicFile::create(path)?;
        self.0.extend(real.filter(|_| draft.draft.is_some()).map(|real| (real, "another of the results")));
        Ok(Some(draft))
    }
}

impl AtomicFile {
    pub fn create(path: &Path) -> Result<Self, Diagnostic> {
        let name = path.display().to_string();
        let (file, draft) = open(path).map_err(|error| unwritable(&name, &error))?;
        Ok(Self { name, out: BufWriter::with_capacity(1 << 16, file), draft, failure: None })
    }

    /// For `write!`. A failure is kept for [`check`](Self::check) and [`finish_all`](Self::finish_all).
    pub fn write_fmt(&mut self, text: std::fmt::Arguments<'_>) {
        if self.failure.is_none() {
            self.failure = self.out.write_fmt(text).err();
        }
    }

    /// Whether all has gone well so far. A reader that has gone away is not an error.
    pub fn check(&self) -> Result<(), Diagnostic> {
        let failure = self.failure.as_ref().filter(|error| error.kind() != io::ErrorKind::BrokenPipe);
        failure.map_or(Ok(()), |error| Err(unwritable(&self.name, error)))
    }

    /// Puts a run's files in their places, but only once all of them have been written.
    pub fn finish_all<const N: usize>(mut drafts: [Option<Self>; N]) -> Result<(), Diagnostic> {
        for draft in drafts.iter_mut().flatten() {
            draft.failure = draft.failure.take().or_else(|| draft.out.flush().err());
            draft.check()?;
        }
        drafts.into_iter().flatten().try_for_each(Self::persist)
    }

    fn persist(self) -> Result<(), Diagnostic> {
        let persisted = self.draft.map(|(draft, destination)| draft.persist(destination)).transpose();
        persisted.map(|_| ()).map_err(|failure| unwritable(&self.name, &failure.error))
    }

    pub fn finish_with(mut self, text: &str) -> Result<(), Diagnostic> {
        write!(self, "{text}");
        Self::finish_all([Some(self)])
    }
}
