//! Where control sockets are: in a folder that only their owner can write to, named after the network
//! namespace and the interface.

use std::fs::DirBuilder;
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use fairlink_text::{Diagnostic, Problem};
use rustix::fs::{Access, access};
use rustix::process::geteuid;

/// The environment variable that overrides the folder of the control sockets.
pub const FOLDER_VARIABLE: &str = "FAIRLINK_RUNTIME_DIR";

/// Refuses a name that no interface can have. One that passes is safe as a part of a file's name.
pub(crate) fn check_device_name(device: &str) -> Result<(), Diagnostic> {
    fairlink_policy::check_interface_name(device).map_err(|problem| problem.at("--dev", None))
}

/// The files of one shaper.
pub(super) struct Paths {
    pub socket: PathBuf,
    pub lock: PathBuf,
}

impl Paths {
    /// Picks the paths for a new shaper, in the first folder that is private or can be made so.
    pub fn choose(device: &str) -> Result<Self, Diagnostic> {
        let folders = candidate_folders();
        let stem = namespace_prefix() + device;
        for folder in &folders {
            _ = DirBuilder::new().mode(0o700).create(folder);
            if is_private(folder) && access(folder, Access::WRITE_OK).is_ok() {
                let socket = folder.join(format!("{stem}.sock"));
                let lock = folder.join(format!("{stem}.lock"));
                return Ok(Self { socket, lock });
            }
        }
        let last_tried = folders[folders.len() - 1].display().to_string();
        let help = format!("set {FOLDER_VARIABLE} to a folder that you own and only you can write to");
        Err(Problem::new("there is no private folder for the control socket", help).at(&last_tried, None))
    }
}

/// The result of a search for running shapers.
pub(super) struct Search {
    /// The interface and the socket of each shaper, sorted by interface.
    pub sockets: Vec<(String, PathBuf)>,
    /// Whether a folder could not be read for lack of permission, and so may hold another user's shaper.
    pub was_denied: bool,
}

/// Finds this user's shapers in this network namespace.
pub(super) fn find_running() -> Search {
    let prefix = namespace_prefix();
    let mut search = Search { sockets: Vec::new(), was_denied: false };
    for folder in candidate_folders() {
        let entries = match std::fs::read_dir(&folder) {
            Ok(entries) => entries,
            Err(error) => {
                search.was_denied |= error.kind() == ErrorKind::PermissionDenied;
                continue;
            }
        };
        // Another user's folder may hold a socket that only pretends to be a shaper's.
        if !is_private(&folder) {
            continue;
        }
        for entry in entries.flatten() {
            let file_name = entry.file_name().to_string_lossy().into_owned();
            let device = file_name.strip_prefix(&prefix).and_then(|rest| rest.strip_suffix(".sock"));
            // A shaper that was killed leaves a socket that nobody listens on.
            if let Some(device) = device
                && UnixStream::connect(entry.path()).is_ok()
            {
                search.sockets.push((device.to_owned(), entry.path()));
            }
        }
    }
    search.sockets.sort();
    search
}

/// The folders that may hold control sockets, the preferred first. There is at least one.
fn candidate_folders() -> Vec<PathBuf> {
    if let Some(folder) = std::env::var_os(FOLDER_VARIABLE) {
        return vec![folder.into()];
    }
    let mut folders = vec![PathBuf::from("/run/fairlink")];
    if let Some(runtime_folder) = std::env::var_os("XDG_RUNTIME_DIR") {
        folders.push(Path::new(&runtime_folder).join("fairlink"));
    }
    folders.push(std::env::temp_dir().join(format!("fairlink-{}", outer_user_id())));
    folders
}

/// The user's id outside the user namespace. Inside namespaces of their own, all users are root.
fn outer_user_id() -> u32 {
    let own_id = geteuid().as_raw();
    let map = std::fs::read_to_string("/proc/self/uid_map").unwrap_or_default();
    for line in map.lines() {
        let numbers: Vec<u32> = line.split_whitespace().filter_map(|number| number.parse().ok()).collect();
        if let [first_inside, first_outside, count] = numbers[..]
            && let Some(offset) = own_id.checked_sub(first_inside)
            && offset < count
        {
            return first_outside + offset;
        }
    }
    own_id
}

/// The start of the files' names. It tells apart interfaces of one name in different network namespaces.
fn namespace_prefix() -> String {
    let inode = std::fs::metadata("/proc/thread-self/ns/net").map_or(0, |namespace| namespace.ino());
    format!("{inode}-")
}

/// Whether this is a real folder that this user owns, and that nobody else can write to.
fn is_private(folder: &Path) -> bool {
    let Ok(metadata) = std::fs::symlink_metadata(folder) else { return false };
    metadata.is_dir() && metadata.uid() == geteuid().as_raw() && metadata.mode() & 0o022 == 0
}
