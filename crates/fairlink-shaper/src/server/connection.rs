//! One client's connection: reading its request and writing the response, without ever blocking.

use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use fairlink::Time;
use rustix::event::{PollFd, PollFlags};
use rustix::io::Errno;
use rustix::net::{SendFlags, send};

use super::{Progress, Protocol, Response, SharedStatus};
use crate::sys;

pub(crate) const MAX_REQUEST_BYTES: usize = 8192;

/// How long a client gets to send its whole request, and then to read each part of the response.
const TIMEOUT: Duration = Duration::from_secs(20);

/// How long a connection must have been inactive to be evicted. With less, a burst of new connections would
/// evict clients that had merely not been scheduled. With more, a crowd of idle ones takes longer to clear.
const EVICTABLE_IDLE: Duration = Duration::from_millis(250);

/// The age from which even an active connection may be evicted, so that steady slow readers cannot keep others out.
const EVICTABLE_AGE: Duration = Duration::from_secs(2);

pub(super) struct Connection {
    socket: OwnedFd,
    accepted: Time,
    /// When it was accepted, or last took some of the response. Trickling a request in is not activity.
    pub last_active: Time,
    phase: Phase,
}

enum Phase {
    /// The request is incomplete. These are its bytes so far.
    Reading(Vec<u8>),
    Writing(Writer),
}

/// A response, and the chunk of it that is being sent.
struct Writer {
    response: Box<dyn Response>,
    chunk: Vec<u8>,
    /// How many bytes of the chunk the kernel has taken.
    sent: usize,
    /// What the response reported when it made the chunk.
    progress: Progress,
}

impl Connection {
    pub fn new(socket: OwnedFd) -> Self {
        let now = sys::now();
        Self { socket, accepted: now, last_active: now, phase: Phase::Reading(Vec::new()) }
    }

    /// Whether the client is waiting for the shaper, and not the other way round.
    pub fn is_waiting(&self) -> bool {
        matches!(self.phase, Phase::Writing(Writer { progress: Progress::Waiting, .. }))
    }

    pub fn poll_fd(&self) -> PollFd<'_> {
        let interest = match self.phase {
            Phase::Reading(_) => PollFlags::IN,
            // A hang-up is reported even with no interest.
            Phase::Writing(_) if self.is_waiting() => PollFlags::empty(),
            Phase::Writing(_) => PollFlags::OUT,
        };
        PollFd::new(&self.socket, interest)
    }

    /// When the connection times out, unless the client acts first.
    pub fn deadline(&self) -> Option<Time> {
        if self.is_waiting() { None } else { Some(self.last_active + TIMEOUT) }
    }

    /// The time from which it may be closed to make room for another.
    pub fn evictable_from(&self) -> Time {
        (self.last_active + EVICTABLE_IDLE).min(self.accepted + EVICTABLE_AGE)
    }

    /// Makes what progress the `ready` events allow. Returns whether to keep the connection open.
    pub fn serve(
        &mut self,
        now: Time,
        ready: PollFlags,
        protocol: &dyn Protocol,
        status: &mut SharedStatus,
    ) -> bool {
        if ready.intersects(PollFlags::ERR | PollFlags::HUP) && self.is_waiting() {
            return false;
        }
        if !ready.is_empty() || self.is_waiting() {
            let result = self.read(protocol).and_then(|()| self.write(status));
            if result.is_err() || self.is_finished() {
                return false;
            }
        }
        self.deadline().is_none_or(|deadline| now < deadline)
    }

    /// Reads more of the request if it is incomplete, and starts the response once it is complete.
    fn read(&mut self, protocol: &dyn Protocol) -> io::Result<()> {
        let Phase::Reading(received) = &mut self.phase else { return Ok(()) };
        let mut buffer = [0; MAX_REQUEST_BYTES];
        let count = match rustix::io::read(&self.socket, &mut buffer[received.len()..]) {
            Ok(count) => count,
            Err(Errno::AGAIN | Errno::INTR) => return Ok(()),
            Err(error) => return Err(error.into()),
        };
        received.extend_from_slice(&buffer[received.len()..][..count]);
        let is_final = count == 0 || received.len() == MAX_REQUEST_BYTES;
        match protocol.respond(received, is_final) {
            Some(response) => {
                self.phase =
                    Phase::Writing(Writer { response, chunk: Vec::new(), sent: 0, progress: Progress::More });
                Ok(())
            }
            None if is_final => Err(io::ErrorKind::InvalidData.into()),
            None => Ok(()),
        }
    }

    /// Sends at most one chunk of the response, so that every other connection gets its turn before the next.
    fn write(&mut self, status: &mut SharedStatus) -> io::Result<()> {
        let Phase::Writing(writer) = &mut self.phase else { return Ok(()) };
        if writer.sent == writer.chunk.len() {
            writer.chunk.clear();
            writer.sent = 0;
            writer.progress = writer.response.next_chunk(status, &mut writer.chunk)?;
            if writer.progress == Progress::Waiting {
                return Ok(());
            }
        }
        match send(&self.socket, &writer.chunk[writer.sent..], SendFlags::NOSIGNAL) {
            Ok(count) => {
                writer.sent += count;
                self.last_active = sys::now();
                Ok(())
            }
            Err(Errno::AGAIN | Errno::INTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    fn is_finished(&self) -> bool {
        let Phase::Writing(writer) = &self.phase else { return false };
        writer.progress == Progress::Done && writer.sent == writer.chunk.len()
    }
}
