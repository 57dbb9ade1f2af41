//! Reading the state file, and replacing it so that a crash or a power cut leaves the old one or the new one whole.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use fairlink_text::{Diagnostic, Problem, quoted};
use serde::Deserialize;

use super::format::{FORMAT, Saved};
use crate::sys::lock_file;

/// A state file that no other shaper uses.
pub(crate) struct StateFile {
    /// The path as it was given, for diagnostics.
    name: String,
    /// Where a symbolic link leads, so that the link itself is not replaced.
    path: PathBuf,
    _lock: File,
}

/// What every version of the file has.
#[derive(Deserialize)]
struct Version {
    format: u64,
}

impl StateFile {
    /// Takes the file for this process. It may not be one of the `policies`.
    pub fn open(given: &Path, policies: &[&Path]) -> Result<Self, Diagnostic> {
        let name = given.display().to_string();
        let refusal = |message: &str, help: &str| Err(Problem::new(message, help).at(&name, None));
        let path = given.canonicalize().unwrap_or_else(|_| given.to_owned());
        if path.exists() && !path.is_file() {
            return refusal(
                "it is not a file",
                "give --state a file's name, such as /var/lib/fairlink/wan0.json",
            );
        }
        if policies.iter().any(|policy| policy.canonicalize().is_ok_and(|policy| policy == path)) {
            return refusal("it is the policy", "give --state a file of its own");
        }
        match lock_file(&with_suffix(&path, ".lock")) {
            Ok(Some(lock)) => Ok(Self { name, path, _lock: lock }),
            Ok(None) => {
                refusal("another fairlink keeps its state there", "give each shaper a file of its own")
            }
            Err(error) => Err(unwritable(&error).at(&name, None)),
        }
    }

    /// What the file holds, which is nothing if it does not exist. A damaged one is renamed, with a warning.
    pub fn load(&self, warn: impl FnOnce(Diagnostic)) -> Result<Saved, Diagnostic> {
        let at_file = |problem: Problem| problem.at(&self.name, None);
        let bytes = match fs::read(&self.path) {
            Ok(bytes) => bytes,
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Saved::default()),
            Err(error) => return Err(at_file(Problem::unreadable(&error))),
        };
        // An editor may have put a byte-order mark before it.
        let json = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
        if let Ok(Version { format }) = serde_json::from_slice(json)
            && format > FORMAT
        {
            let message = format!("this release reads state of format {FORMAT}, not {format}");
            return Err(at_file(Problem::new(message, "upgrade fairlink, or give --state another file")));
        }
        serde_json::from_slice(json).or_else(|damage| {
            let aside = self.set_aside().map_err(|error| at_file(unwritable(&error)))?;
            warn(at_file(Problem::new(
                format!("it is damaged, so counts start at zero, and live changes such as suspensions are lost: {damage}"),
                format!(
                    "it is kept as {}; to use it, stop the shaper, repair it and put it back",
                    quoted(&aside.file_name().unwrap_or_default().to_string_lossy())
                ),
            )));
            Ok(Saved::default())
        })
    }

    /// Renames the file to a name that no other has.
    fn set_aside(&self) -> io::Result<PathBuf> {
        let mut number = 1;
        loop {
            let aside = with_suffix(&self.path, &format!(".damaged-{number}"));
            if aside.symlink_metadata().is_err() {
                fs::rename(&self.path, &aside)?;
                return Ok(aside);
            }
            number += 1;
        }
    }

    pub fn save(&self, saved: &Saved) -> Result<(), Diagnostic> {
        // One fixed name, so that crashes leave at most one such file behind.
        let draft = with_suffix(&self.path, ".new");
        self.replace_by_way_of(&draft, saved).map_err(|error| {
            _ = fs::remove_file(&draft);
            unwritable(&error).at(&self.name, None)
        })
    }

    fn replace_by_way_of(&self, draft: &Path, saved: &Saved) -> io::Result<()> {
        // Making it anew follows no symbolic link that someone has put in its place.
        _ = fs::remove_file(draft);
        let file = File::options().write(true).create_new(true).mode(0o600).open(draft)?;
        if let Ok(old) = self.path.metadata() {
            file.set_permissions(old.permissions())?;
        }
        let mut out = BufWriter::new(file);
        serde_json::to_writer(&mut out, saved)?;
        out.into_inner()?.sync_all()?;
        fs::rename(draft, &self.path)?;
        let folder = std::path::absolute(&self.path)?.with_file_name("");
        File::open(folder)?.sync_all()
    }
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = OsString::from(path);
    name.push(suffix);
    name.into()
}

fn unwritable(error: &io::Error) -> Problem {
    let help = "check that its folder exists and can be written to, and the free space";
    Problem::new(format!("cannot save the state there: {error}"), help)
}
