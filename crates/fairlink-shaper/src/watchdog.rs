//! The watchdog process, which makes the [classic](crate::Method::Classic) method fail open.
//!
//! Classic filters outlive a shaper that dies, and would then drop every packet. So the shaper keeps *feeding*
//! a second process: it writes the interface's index to that one's standard input. The watchdog removes the
//! filters from that interface when the pipe closes, or has been silent for a whole [`LEASE`].

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use crate::attachment::LEASE;
use crate::sys::{self, netlink::Netlink};

/// The shaper's handle on its watchdog. Dropping it kills the process, which then removes nothing.
pub(crate) struct Watchdog {
    child: Child,
}

impl Watchdog {
    /// Starts the process. It inherits `lock_file`, so that no new shaper can start before it has cleaned up.
    pub fn spawn(lock_file: &File) -> io::Result<Self> {
        let child = Command::new("/proc/self/exe")
            .arg0("fairlink")
            .arg("watchdog")
            // In a process group of its own, it is not stopped or killed along with the shaper's group.
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(lock_file.try_clone()?)
            .stderr(Stdio::null())
            .spawn()?;
        if let Some(pipe) = &child.stdin {
            // A stopped watchdog's full pipe must not block the shaper.
            rustix::io::ioctl_fionbio(pipe, true)?;
        }
        Ok(Self { child })
    }

    /// Says that the shaper is alive, and which interface has its filters. Returns `false` if the watchdog has died.
    pub fn feed(&mut self, index: u32) -> bool {
        let Some(pipe) = &mut self.child.stdin else { return true };
        match pipe.write_all(&index.to_ne_bytes()) {
            Ok(()) => true,
            Err(error) => error.kind() != io::ErrorKind::BrokenPipe,
        }
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// What the watchdog found on its standard input.
enum Input {
    /// The shaper is alive, and has filters on the interface with this index.
    Fed(u32),
    Silent,
    Closed,
}

fn read_input(timeout: Duration) -> Input {
    let stdin = io::stdin();
    let mut files = [PollFd::new(&stdin, PollFlags::IN)];
    sys::wait(&mut files, timeout);
    if files[0].revents().is_empty() {
        return Input::Silent;
    }
    let mut index = [0; 4];
    match rustix::io::retry_on_intr(|| rustix::io::read(&stdin, &mut index)) {
        Ok(4) => Input::Fed(u32::from_ne_bytes(index)),
        _ => Input::Closed,
    }
}

/// The body of the watchdog process, which `fairlink watchdog` must run. It returns when standard input closes.
///
/// # Errors
/// If it cannot open a netlink socket.
pub fn watchdog() -> io::Result<()> {
    // A signal to the whole service must not end the watchdog before the shaper.
    for signal in [SIGHUP, SIGINT, SIGQUIT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::default())?;
    }
    let netlink = Netlink::open()?;
    let remove_filters = |index: Option<u32>| {
        if let Some(index) = index {
            _ = netlink.remove_filters(index);
        }
    };

    let mut guarded_index = None;
    let mut lease_end = sys::now() + LEASE;
    loop {
        let timeout = if guarded_index.is_some() { lease_end.since(sys::now()) } else { LEASE };
        match read_input(timeout) {
            Input::Fed(index) => {
                guarded_index = Some(index);
                lease_end = sys::now() + LEASE;
            }
            Input::Silent if sys::now() >= lease_end => remove_filters(guarded_index.take()),
            Input::Silent => {}
            Input::Closed => {
                remove_filters(guarded_index);
                return Ok(());
            }
        }
    }
}
