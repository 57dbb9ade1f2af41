//! A lock on a file, which ends with the process that holds it.

use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use rustix::fs::{FlockOperation, flock};

/// How often to try the lock. The watchdog of a shaper that has just died may hold it for a moment more.
const LOCK_ATTEMPTS: usize = 25;
const LOCK_RETRY_DELAY: Duration = Duration::from_millis(20);

/// Opens and locks the file, or returns `None` if another shaper holds it.
pub(crate) fn lock_file(path: &Path) -> io::Result<Option<File>> {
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
