//! Memory that is shared with the kernel.

use std::io;
use std::os::fd::AsFd;
use std::ptr::NonNull;

use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

/// A file's pages, mapped for reading and writing until this is dropped.
pub(super) struct Mapping {
    start: NonNull<u8>,
    length: usize,
}

#[expect(unsafe_code, reason = "a mapping is raw memory")]
// SAFETY: it is plain memory, tied to no thread. Its users see to the order of their accesses.
unsafe impl Send for Mapping {}

#[expect(unsafe_code, reason = "a mapping is raw memory")]
// SAFETY: it gives out only a raw pointer.
unsafe impl Sync for Mapping {}

#[expect(unsafe_code, reason = "mmap(2) gives raw memory")]
impl Mapping {
    pub fn new(file: impl AsFd, length: usize) -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses the address, so nothing that exists is replaced.
        let start = unsafe { mmap(std::ptr::null_mut(), length, access, MapFlags::SHARED, file, 0) }?;
        Ok(Self { start: NonNull::new(start.cast()).ok_or(io::ErrorKind::InvalidData)?, length })
    }

    /// The first byte, which is aligned to a page.
    pub fn start(&self) -> *mut u8 {
        self.start.as_ptr()
    }
}

#[expect(unsafe_code, reason = "munmap(2) takes raw memory")]
impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: it is the whole mapping, and no borrow of it outlives this value.
        _ = unsafe { munmap(self.start().cast(), self.length) };
    }
}
