//! The shaper's listening socket, and the lock file that keeps a second shaper off its interface.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::time::Duration;

use fairlink_text::{Diagnostic, Problem};
use rustix::fs::{FlockOperation, flock};

use super::paths::{FOLDER_VARIABLE, Paths};
use crate::error::Error;

/// How often to try the lock. The watchdog of a shaper that has just died may hold it for a moment more.
const LOCK_ATTEMPTS: usize = 25;
const LOCK_RETRY_DELAY: Duration = Duration::from_millis(20);

/// A bound control socket and its lock. Dropping it removes both files.
pub(crate) struct ControlSocket {
    listener: UnixListener,
    lock_file: File,
    paths: Paths,
}

impl ControlSocket {
    /// Takes the interface's lock, and binds its socket in place of any that a dead shaper left.
    pub fn open(device: &str) -> Result<Self, Diagnostic> {
        let paths = Paths::choose(device)?;
        let unusable = |error: io::Error| {
            let help = format!("set {FOLDER_VARIABLE} to a folder of your own with a short path");
            Problem::new(format!("cannot make the control socket: {error}"), help)
                .at(&paths.socket.display().to_string(), None)
        };
        let Some(lock_file) = take_lock(&paths.lock).map_err(unusable)? else {
            return Err(Error::AlreadyShaped.at(device));
        };
        _ = std::fs::remove_file(&paths.socket);
        let listener = UnixListener::bind(&paths.socket).map_err(unusable)?;
        std::fs::set_permissions(&paths.socket, Permissions::from_mode(0o600)).map_err(unusable)?;
        Ok(Self { listener, lock_file, paths })
    }

    pub fn lock_file(&self) -> &File {
        &self.lock_file
    }

    pub fn listener(&self) -> &UnixListener {
        &self.listener
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        _ = std::fs::remove_file(&self.paths.socket);
        _ = std::fs::remove_file(&self.paths.lock);
    }
}

/// Opens and locks the file, or returns `None` if another shaper holds it.
fn take_lock(path: &Path) -> io::Result<Option<File>> {
    for _ in 0..LOCK_ATTEMPTS {
        let file = File::options().create(true).append(true).mode(0o600).open(path)?;
        let is_locked = flock(&file, FlockOperation::NonBlockingLockExclusive).is_ok();
        // The last holder may have unlinked the file since it was opened, and a lock on that excludes nobody.
        if is_locked && file.metadata()?.nlink() > 0 {
            return Ok(Some(file));
        }
        std::thread::sleep(LOCK_RETRY_DELAY);
    }
    Ok(None)
}
