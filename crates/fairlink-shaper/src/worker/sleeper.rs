//! How long a worker sleeps between rounds.
//!
//! Being woken costs as much as a dozen packets. So while frames come or go fast, the worker polls, and is not
//! woken for each. Otherwise it sleeps until a frame comes or is due.

use std::os::fd::OwnedFd;
use std::time::Duration;

use fairlink::Time;
use rustix::event::{PollFd, PollFlags};

use super::receiver::Batch;
use super::{HEARTBEAT_INTERVAL, Receiver};
use crate::sys;

/// The shortest sleep. Frames that are due in that time leave together.
pub(super) const POLL_INTERVAL: Duration = Duration::from_micros(100);

/// The sleep while frames come fast and none is due. Their work is then mostly that of waking up.
const LONG_POLL_INTERVAL: Duration = Duration::from_micros(250);

/// After a batch of so many bytes it sleeps the shorter time, or a fast TCP flow would run out of window.
const BULK_BYTES: usize = 64 << 10;

/// Frames come fast if they are closer than this, on average over at most [`FRAMES_AVERAGED`].
const FAST_GAP: Duration = Duration::from_micros(50);
const FRAMES_AVERAGED: usize = 16;

pub(super) struct Sleeper<'a> {
    /// It becomes readable when there is a job.
    wake_fd: &'a OwnedFd,
    last_arrival: Time,
}

impl<'a> Sleeper<'a> {
    pub fn new(wake_fd: &'a OwnedFd) -> Self {
        Self { wake_fd, last_arrival: Time::ZERO }
    }

    /// Sleeps after a round that has read this batch, unless there is more to do at once.
    pub fn sleep(&mut self, batch: &Batch, next_due: Option<Time>, receiver: Option<&Receiver>) {
        let now = sys::now();
        let frames_come_fast =
            now.since(self.last_arrival) < FAST_GAP * batch.frames.min(FRAMES_AVERAGED) as u32;
        if batch.frames > 0 {
            self.last_arrival = now;
        }
        let timeout = next_due.map_or(HEARTBEAT_INTERVAL, |due| due.since(now).min(HEARTBEAT_INTERVAL));
        if batch.is_full() || timeout.is_zero() {
            return;
        }
        if timeout <= POLL_INTERVAL || (frames_come_fast && batch.bytes >= BULK_BYTES) {
            self.wait(None, POLL_INTERVAL);
        } else if frames_come_fast {
            self.wait(None, timeout.min(LONG_POLL_INTERVAL));
        } else {
            self.wait(receiver, timeout);
        }
    }

    /// Waits for the timeout, a job, or a frame in `receiver` if that is given.
    fn wait(&self, receiver: Option<&Receiver>, timeout: Duration) {
        let job = PollFd::new(self.wake_fd, PollFlags::IN);
        let files: &mut [PollFd<'_>] = match receiver {
            Some(receiver) => &mut [job, PollFd::new(receiver, PollFlags::IN)],
            None => &mut [job],
        };
        sys::wait(files, timeout);
        if !files[0].revents().is_empty() {
            _ = rustix::io::read(self.wake_fd, &mut [0; 8]);
        }
        // A ring's socket has an error when its device has gone down, and would end every sleep until that is read.
        if let Some(receiver) = receiver
            && files[1].revents().contains(PollFlags::ERR)
        {
            _ = rustix::net::sockopt::socket_error(receiver);
        }
    }
}
