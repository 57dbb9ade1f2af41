//! A second process, for the [classic](crate::Method::Classic) method alone. Its filters would outlive a
//! shaper that dies, and drop every packet; so the watchdog removes them when the shaper falls silent.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use rustix::event::{PollFd, PollFlags};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use crate::supervisor::LEASE;
use crate::sys::{self, netlink::Netlink};

/// The shaper's end.
pub(crate) struct Watchdog(Child);

impl Watchdog {
    /// It holds `lock` too, so that no new shaper can start before it has cleared up.
    pub fn spawn(lock: &File) -> io::Result<Self> {
        let mut command = Command::new("/proc/self/exe");
        // In a group of its own, it is not stopped or killed along with the shaper's.
        command.arg0("fairlink").arg("watchdog").process_group(0);
        let child = command.stdin(Stdio::piped()).stdout(lock.try_clone()?).stderr(Stdio::null()).spawn()?;
        child.stdin.as_ref().map(|pipe| rustix::io::ioctl_fionbio(pipe, true)).transpose()?;
        Ok(Self(child))
    }

    /// Says that the shaper is alive, and which interface has its filters. Returns whether the watchdog is.
    pub fn feed(&mut self, index: u32) -> bool {
        let result = self.0.stdin.as_mut().map(|pipe| pipe.write(&index.to_ne_bytes()));
        !matches!(result, Some(Err(error)) if error.kind() == io::ErrorKind::BrokenPipe)
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// The watchdog's own work, which `fairlink watchdog` must run. It ends when its standard input does.
///
/// # Errors
/// If it has no netlink socket.
pub fn watchdog() -> io::Result<()> {
    for signal in [SIGHUP, SIGINT, SIGQUIT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::default())?;
    }
    let (netlink, input) = (Netlink::open()?, io::stdin());
    let (mut index, mut heard) = (None, sys::now());
    loop {
        let mut files = [PollFd::new(&input, PollFlags::IN)];
        sys::wait(&mut files, index.map_or(LEASE, |_| (heard + LEASE).since(sys::now())));
        let mut word = [0; 4];
        let ended = !files[0].revents().is_empty() && {
            let count = rustix::io::retry_on_intr(|| rustix::io::read(&input, &mut word));
            if count == Ok(4) {
                (index, heard) = (Some(u32::from_ne_bytes(word)), sys::now());
            }
            count != Ok(4)
        };
        if let Some(index) = index.take_if(|_| ended || sys::now() >= heard + LEASE) {
            _ = netlink.remove_filters(index);
        }
        if ended {
            return Ok(());
        }
    }
}
