//! A listening socket and its connections: accepting, and making room when there are too many.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use fairlink::Time;
use rustix::event::{PollFd, PollFlags};
use rustix::io::Errno;
use rustix::net::{SocketFlags, accept_with};

use super::connection::Connection;
use super::{Protocol, SharedStatus};

/// The most connections of one listener. Two listeners stay well under the usual limit of 1,024 descriptors.
const MAX_CONNECTIONS: usize = 128;

/// How many more connections the kernel holds until there is room. Beyond that, TCP clients retry after a second.
const BACKLOG: i32 = 1024;

/// How long to stop accepting after a failure, which usually means that the process is out of descriptors.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(250);

/// Makes a listening socket fit for a [`Listener`].
pub(super) fn configure(socket: &OwnedFd) -> io::Result<()> {
    rustix::io::ioctl_fionbio(socket, true)?;
    rustix::net::listen(socket, BACKLOG)?;
    Ok(())
}

/// A listening socket, with the connections that came by it.
pub(super) struct Listener {
    socket: OwnedFd,
    protocol: Box<dyn Protocol>,
    connections: Vec<Connection>,
    /// The earliest time to accept again after a failure.
    retry_at: Time,
}

impl Listener {
    pub fn new(socket: OwnedFd, protocol: Box<dyn Protocol>) -> Self {
        Self { socket, protocol, connections: Vec::new(), retry_at: Time::ZERO }
    }

    /// Adds the sockets to poll: each connection's, and then the listening one.
    pub fn register<'a>(&'a self, now: Time, files: &mut Vec<PollFd<'a>>) {
        files.extend(self.connections.iter().map(Connection::poll_fd));
        let interest = if self.can_accept(now) { PollFlags::IN } else { PollFlags::empty() };
        files.push(PollFd::new(&self.socket, interest));
    }

    /// When a connection next times out, or accepting becomes possible again.
    pub fn next_deadline(&self, now: Time) -> Option<Time> {
        let timeouts = self.connections.iter().filter_map(Connection::deadline);
        let resumption = self.accept_time().filter(|&time| time > now);
        timeouts.chain(resumption).min()
    }

    /// Acts on one poll's `events`, of which it takes one for each socket that it registered.
    pub fn serve(
        &mut self,
        now: Time,
        events: &mut impl Iterator<Item = PollFlags>,
        status: &mut SharedStatus,
    ) {
        self.connections.retain_mut(|connection| {
            let ready = events.next().unwrap_or(PollFlags::empty());
            connection.serve(now, ready, &*self.protocol, status)
        });
        if events.next().is_some_and(|ready| !ready.is_empty()) {
            self.accept(now);
        }
    }

    fn accept(&mut self, now: Time) {
        // The count is limited so that clients who are refused cannot keep the loop going.
        for _ in 0..MAX_CONNECTIONS {
            if !self.can_accept(now) {
                return;
            }
            let socket = match accept_with(&self.socket, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK) {
                Ok(socket) => socket,
                Err(Errno::AGAIN | Errno::INTR | Errno::CONNABORTED) => return,
                Err(_) => {
                    self.retry_at = now + ACCEPT_RETRY_DELAY;
                    return;
                }
            };
            if !self.protocol.admits(socket.as_fd()) {
                continue;
            }
            if self.connections.len() >= MAX_CONNECTIONS
                && let Some(index) = self.least_active()
            {
                self.connections.swap_remove(index);
            }
            self.connections.push(Connection::new(socket));
        }
    }

    fn can_accept(&self, now: Time) -> bool {
        self.accept_time().is_some_and(|time| time <= now)
    }

    /// The time from which there is room for a new connection, or `None` if none can be evicted for it.
    fn accept_time(&self) -> Option<Time> {
        if self.connections.len() < MAX_CONNECTIONS {
            return Some(self.retry_at);
        }
        let victim = &self.connections[self.least_active()?];
        Some(victim.evictable_from().max(self.retry_at))
    }

    /// The index of the connection to evict first. Those that wait for the shaper are not at fault, and are spared.
    fn least_active(&self) -> Option<usize> {
        let candidates = (0..self.connections.len()).filter(|&index| !self.connections[index].is_waiting());
        candidates.min_by_key(|&index| self.connections[index].last_active)
    }
}
