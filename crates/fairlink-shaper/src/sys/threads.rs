//! Settings of the calling thread and its process.

use std::io;

use rustix::thread::{UnshareFlags, unshare_unsafe};

/// Sets up the allocator for a shaper. Call it before a policy is read.
///
/// It keeps some free memory, or it would give that back and ask for it again each time that a queue drains.
/// And it maps each large table by itself, so that one grows without being copied and goes back when freed.
#[cfg_attr(target_env = "gnu", expect(unsafe_code, reason = "mallopt(3) has no safe wrapper"))]
pub fn tune_allocator() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it sets parameters, under the allocator's lock.
    unsafe {
        libc::mallopt(libc::M_TRIM_THRESHOLD, 16 << 20);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 512 << 10);
    }
}

/// Gives the free pages in the middle of the heap back to the kernel. Reading a large policy leaves many.
#[cfg_attr(target_env = "gnu", expect(unsafe_code, reason = "malloc_trim(3) has no safe wrapper"))]
pub(crate) fn return_freed_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it touches only free memory, under the allocator's locks.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Moves the thread into a new network namespace.
pub(crate) fn new_network() -> io::Result<()> {
    unshare(UnshareFlags::NEWNET)
}

/// Moves the process, which must have only this thread, into a new user namespace in which it is root.
pub(crate) fn become_root() -> io::Result<()> {
    let user = rustix::process::geteuid().as_raw();
    let group = rustix::process::getegid().as_raw();
    unshare(UnshareFlags::NEWUSER)?;
    std::fs::write("/proc/self/setgroups", "deny")?;
    std::fs::write("/proc/self/gid_map", format!("0 {group} 1"))?;
    std::fs::write("/proc/self/uid_map", format!("0 {user} 1"))
}

#[expect(unsafe_code, reason = "unshare(2) is unsafe for one flag, which is not used")]
fn unshare(flags: UnshareFlags) -> io::Result<()> {
    // SAFETY: the table of descriptors stays shared.
    Ok(unsafe { unshare_unsafe(flags) }?)
}
