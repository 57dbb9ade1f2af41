//! Finding a cgroup's path from its id.
//!
//! A service gets a new cgroup, with a new id, each time that it starts. So ids cannot be looked up beforehand,
//! and searching the tree would keep packets waiting. But an id is also the file handle of the cgroup's folder.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use super::check;

const FILEID_KERNFS: i32 = 0xfe;

/// A `struct file_handle` for a cgroup.
#[repr(C)]
struct FileHandle {
    length: u32,
    kind: i32,
    id: u64,
}

/// The mounted tree of cgroups of version 2.
pub(crate) struct CgroupTree {
    root: File,
    /// What the paths of open folders in the tree begin with.
    root_path: PathBuf,
}

fn path_of_open(file: &File) -> io::Result<PathBuf> {
    std::fs::read_link(format!("/proc/thread-self/fd/{}", file.as_raw_fd()))
}

/// Opens the tree where the process with this folder in /proc has it mounted.
fn open_root(process: &str) -> Option<File> {
    let mounts = std::fs::read_to_string(format!("{process}/mounts")).ok()?;
    mounts.lines().find_map(|mount| match mount.split(' ').collect::<Vec<_>>()[..] {
        [_, folder, "cgroup2", ..] => File::open(format!("{process}/root{folder}")).ok(),
        _ => None,
    })
}

impl CgroupTree {
    /// Opens the tree, and makes sure that ids can be looked up. It fails with `NotFound` if none is mounted.
    pub fn open() -> io::Result<Self> {
        // `ip netns exec` hides the tree from its command, but the first process still has it.
        let root =
            ["/proc/self", "/proc/1"].into_iter().find_map(open_root).ok_or(io::ErrorKind::NotFound)?;
        let tree = Self { root_path: path_of_open(&root)?, root };
        tree.path_of(tree.root.metadata()?.ino())?;
        Ok(tree)
    }

    /// Whether there is a cgroup with this path from the root.
    pub fn has(&self, path: &str) -> bool {
        rustix::fs::statat(&self.root, path, rustix::fs::AtFlags::EMPTY_PATH).is_ok()
    }

    /// The path from the root to the cgroup with this id.
    #[expect(unsafe_code, reason = "open_by_handle_at(2) has no safe wrapper")]
    pub fn path_of(&self, id: u64) -> io::Result<String> {
        let handle = FileHandle { length: size_of::<u64>() as u32, kind: FILEID_KERNFS, id };
        let flags = libc::O_PATH | libc::O_CLOEXEC;
        // SAFETY: the kernel only reads the handle, which gives its own length.
        let descriptor = check(unsafe {
            libc::syscall(libc::SYS_open_by_handle_at, self.root.as_raw_fd(), &raw const handle, flags)
        })?;
        // SAFETY: the call returns a new descriptor, which nothing else owns.
        let folder = unsafe { File::from_raw_fd(descriptor as i32) };
        let path = path_of_open(&folder)?;
        let from_root = path.strip_prefix(&self.root_path).map_err(io::Error::other)?;
        Ok(from_root.to_string_lossy().into_owned())
    }
}
