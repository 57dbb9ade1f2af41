//! The shaper's listening socket, and the lock file that keeps a second shaper off its interface.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;

use fairlink_text::{Diagnostic, Problem};

use super::paths::{FOLDER_VARIABLE, Paths};
use crate::error::Error;
use crate::sys::lock_file;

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
        let Some(lock_file) = lock_file(&paths.lock).map_err(unusable)? else {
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
