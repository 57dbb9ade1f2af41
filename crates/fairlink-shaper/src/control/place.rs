//! Where control sockets are: in a folder that only their owner can enter, under the names of the
//! network namespace and the interface.

use std::fs::DirBuilder;
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use fairlink_text::{Diagnostic, Problem, quoted};
use rustix::process::geteuid;

/// The environment variable that names another folder.
pub const FOLDER_VARIABLE: &str = "FAIRLINK_RUNTIME_DIR";

pub(crate) fn check_name(device: &str) -> Result<(), Diagnostic> {
    let is_odd = |it: char| it == '/' || it == ':' || it.is_whitespace() || it.is_control();
    if (1..=15).contains(&device.len()) && !device.contains(is_odd) {
        return Ok(());
    }
    let help = "give a name that `ip link` shows, of up to 15 bytes";
    Err(Problem::new(format!("{} cannot be an interface's name", quoted(device)), help).at("--dev", None))
}

/// In user namespaces of their own, all users are root; this is who they are outside.
fn outer_user() -> u32 {
    let (own, map) = (geteuid().as_raw(), std::fs::read_to_string("/proc/self/uid_map").unwrap_or_default());
    let outer = |line: &str| {
        let numbers: Vec<u32> = line.split_whitespace().filter_map(|number| number.parse().ok()).collect();
        let [inside, outside, count] = numbers[..] else { return None };
        own.checked_sub(inside).filter(|&offset| offset < count).map(|offset| outside + offset)
    };
    map.lines().find_map(outer).unwrap_or(own)
}

/// In the order in which they are tried.
fn folders() -> Vec<PathBuf> {
    if let Some(folder) = std::env::var_os(FOLDER_VARIABLE) {
        return vec![folder.into()];
    }
    let own = std::env::var_os("XDG_RUNTIME_DIR").map(|folder| Path::new(&folder).join("fairlink"));
    let last = std::env::temp_dir().join(format!("fairlink-{}", outer_user()));
    [Some("/run/fairlink".into()), own, Some(last)].into_iter().flatten().collect()
}

/// Interfaces in different namespaces may have one name.
fn prefix() -> String {
    format!("{}-", std::fs::metadata("/proc/thread-self/ns/net").map_or(0, |namespace| namespace.ino()))
}

fn is_private(folder: &Path) -> bool {
    std::fs::symlink_metadata(folder)
        .is_ok_and(|it| it.is_dir() && it.uid() == geteuid().as_raw() && it.mode() & 0o022 == 0)
}

/// The paths of a new shaper's socket and lock.
pub(super) fn choose(device: &str) -> Result<[PathBuf; 2], Diagnostic> {
    let folders = folders();
    let usable = |folder: &&PathBuf| {
        _ = DirBuilder::new().mode(0o700).create(folder);
        is_private(folder) && rustix::fs::access(*folder, rustix::fs::Access::WRITE_OK).is_ok()
    };
    let folder = folders.iter().find(usable).ok_or_else(|| {
        let help = format!("set {FOLDER_VARIABLE} to a folder that you own and only you can write to");
        Problem::new("there is no private folder for the control socket", help)
            .at(&folders[folders.len() - 1].display().to_string(), None)
    })?;
    Ok(["sock", "lock"].map(|ending| folder.join(format!("{}{device}.{ending}", prefix()))))
}

/// A running shaper's interface and socket.
pub(super) fn find(device: Option<&str>) -> Result<(String, PathBuf), Diagnostic> {
    device.map(check_name).transpose()?;
    let (prefix, mut running, mut forbidden) = (prefix(), Vec::new(), false);
    for folder in folders() {
        let entries = std::fs::read_dir(&folder)
            .inspect_err(|error| forbidden |= error.kind() == ErrorKind::PermissionDenied);
        // Another user's folder may hold a socket that only pretends to be a shaper's.
        for entry in entries.into_iter().flatten().flatten().filter(|_| is_private(&folder)) {
            let file = entry.file_name().to_string_lossy().into_owned();
            let name = file.strip_prefix(&prefix).and_then(|rest| rest.strip_suffix(".sock"));
            // One that was killed leaves a socket that nobody listens on.
            running.extend(
                name.filter(|_| UnixStream::connect(entry.path()).is_ok())
                    .map(|it| (it.to_owned(), entry.path())),
            );
        }
    }
    running.sort();
    let names = running.iter().map(|(name, _)| quoted(name)).collect::<Vec<_>>().join(", ");
    let count = running.len();
    let wanted = running.into_iter().find(|(name, _)| device.map_or(count == 1, |device| device == name));
    let problem = match (device, count) {
        (None, 2..) => Problem::new(format!("there are shapers on {names}"), "say which with --dev"),
        (_, 1..) => Problem::new("no shaper runs on it", format!("there are shapers on {names}")),
        _ if forbidden => {
            Problem::new("no shaper of yours is running", "only its owner can ask a shaper; try sudo")
        }
        _ => Problem::new(
            "no shaper is running in this network namespace",
            "start one with `fairlink shape FILE --dev IFACE`",
        ),
    };
    wanted.ok_or_else(|| problem.at(device.unwrap_or("fairlink"), None))
}
