//! The `--packets` file. It takes the place of an old one only when the run has succeeded.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use fairlink_policy::{Diagnostic, Fault, Policy};
use fairlink_sim::{Departure, Packet};
use tempfile::TempPath;

use crate::output::unwritable;

pub struct PacketFile {
    name: String,
    out: BufWriter<File>,
    /// The draft and its destination. A pipe or a device is written directly.
    draft: Option<(TempPath, PathBuf)>,
    /// Each class's name, as a CSV field.
    classes: Vec<String>,
    /// The first failure, after which nothing more is written.
    failure: Option<io::Error>,
}

/// Text as a field. A leading apostrophe keeps a spreadsheet from taking it for a formula.
fn field(text: &str) -> String {
    let guard = if text.starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    if text.contains([',', ';', '"']) {
        format!("\"{guard}{}\"", text.replace('"', "\"\""))
    } else {
        format!("{guard}{text}")
    }
}

struct Seconds(u64);

impl std::fmt::Display for Seconds {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}.{:09}", self.0 / 1_000_000_000, self.0 % 1_000_000_000)
    }
}

fn open(path: &Path) -> io::Result<(File, Option<(TempPath, PathBuf)>)> {
    let existing = path.metadata().ok();
    if path.starts_with("/dev/stdout") || existing.as_ref().is_some_and(|metadata| !metadata.is_file()) {
        return Ok((File::options().append(true).open(path)?, None));
    }
    let destination = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let folder = destination.parent().unwrap_or(&destination);
    let (file, draft) = tempfile::Builder::new()
        .prefix(".fairlink-")
        .make_in(folder, |draft| File::create_new(draft))?
        .into_parts();
    existing.map(|old| file.set_permissions(old.permissions())).transpose()?;
    Ok((file, Some((draft, destination))))
}

impl PacketFile {
    /// Refuses to take the place of any of the run's `inputs`.
    pub fn create<'a>(
        path: &Path,
        policy: &Policy,
        mut inputs: impl Iterator<Item = &'a Path>,
    ) -> Result<Self, Diagnostic> {
        let name = path.display().to_string();
        if name == "-" {
            return Err(Fault::new("standard output carries the results", "name a file or a pipe")
                .at("--packets", None));
        }
        let real = path.canonicalize().ok();
        if real.is_some() && inputs.any(|input| input.canonicalize().ok() == real) {
            return Err(
                Fault::new("--packets would overwrite this input", "name another file").at(&name, None)
            );
        }
        let (file, draft) = open(path).map_err(|error| unwritable(&name, &error))?;
        let mut out = BufWriter::with_capacity(1 << 16, file);
        let failure = writeln!(out, "class,size,arrival,start,departure,outcome").err();
        Ok(Self {
            name,
            out,
            draft,
            classes: policy.classes.iter().map(|class| field(&class.name)).collect(),
            failure,
        })
    }

    /// With no departure, the packet was dropped.
    pub fn write(&mut self, packet: &Packet, departure: Option<&Departure>) {
        if self.failure.is_some() {
            return;
        }
        let (class, size, arrival) =
            (&self.classes[packet.class as usize], packet.size, Seconds(packet.arrival));
        let written = match departure {
            Some(sent) => writeln!(
                self.out,
                "{class},{size},{arrival},{},{},sent",
                Seconds(sent.start),
                Seconds(sent.end)
            ),
            None => writeln!(self.out, "{class},{size},{arrival},,,dropped"),
        };
        self.failure = written.err();
    }

    /// Whether all has gone well so far. A reader that has gone away is not an error.
    pub fn check(&self) -> Result<(), Diagnostic> {
        let failure = self.failure.as_ref().filter(|error| error.kind() != io::ErrorKind::BrokenPipe);
        failure.map_or(Ok(()), |error| Err(unwritable(&self.name, error)))
    }

    pub fn finish(mut self) -> Result<(), Diagnostic> {
        self.failure = self.failure.take().or_else(|| self.out.flush().err());
        self.check()?;
        let persisted = self.draft.map(|(draft, destination)| draft.persist(destination)).transpose();
        persisted.map(|_| ()).map_err(|failure| unwritable(&self.name, &failure.error))
    }
}
