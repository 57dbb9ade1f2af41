//! The system calls, and all of this crate's `unsafe`.

pub(crate) mod bpf;
pub(crate) mod links;
pub(crate) mod netlink;
pub(crate) mod tap;
pub(crate) mod tc;
pub(crate) mod threads;
pub(crate) mod tx_socket;

use std::io;
use std::time::Duration;

use fairlink::Time;
use rustix::event::{PollFd, Timespec, poll};
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// Which way packets cross an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    /// Out of it.
    Egress,
    /// In through it.
    Ingress,
}

impl Direction {
    /// As in the JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Egress => "egress",
            Self::Ingress => "ingress",
        }
    }
}

/// The monotonic clock.
pub(crate) fn now() -> Time {
    let time = clock_gettime(ClockId::Monotonic);
    Time::from_nanos(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
}

/// Waits until one of these is ready, a signal comes, or the time is up.
pub(crate) fn wait(files: &mut [PollFd<'_>], limit: Duration) {
    _ = poll(files, Timespec::try_from(limit).ok().as_ref());
}

/// The result of a call that sets `errno`.
fn check(result: impl Into<i64>) -> io::Result<i64> {
    Some(result.into()).filter(|&result| result >= 0).ok_or_else(io::Error::last_os_error)
}
