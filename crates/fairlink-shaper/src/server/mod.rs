//! The thread that serves the control socket and the metrics port.
//!
//! It is one poll loop over non-blocking sockets, so a client that is slow to ask, or slow to read, costs a
//! descriptor and a small buffer and delays nobody. Three rules bound what any number of clients can take:
//!
//! - Each [`Listener`] has a limit on its connections. When it is full, a new one replaces the least active.
//! - A [`Response`] is made a chunk at a time, as the client reads it.
//! - All responses read from one [`SharedStatus`], which for a large policy is tens of megabytes.
//!
//! The thread does wait for the workers' answers. It never waits for a reload or a live change, which runs on another thread
//! and [wakes](Waker) this one when it is done.

mod connection;
mod listener;
mod shared_status;

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd};

pub(crate) use self::connection::MAX_REQUEST_BYTES;
use self::listener::Listener;
pub(crate) use self::shared_status::{Lookup, SharedStatus, StatusReader};
use crate::shaper::Shaper;
use crate::sys;

/// The size at which a response should end a chunk. Each connection buffers one.
pub(crate) const CHUNK_BYTES: usize = 16 << 10;

/// How the requests on one listener are understood and answered. A connection carries one request.
pub(crate) trait Protocol: Send {
    /// Whether to serve the client that has just connected by this socket.
    fn admits(&self, _socket: BorrowedFd<'_>) -> bool {
        true
    }

    /// Starts the response to the bytes `received` so far, or returns `None` if the request is incomplete.
    ///
    /// `is_final` says that no more will come, because the client has stopped sending or has sent too much.
    fn respond(&self, received: &[u8], is_final: bool) -> Option<Box<dyn Response>>;
}

/// A response in the making.
pub(crate) trait Response {
    /// Puts about [`CHUNK_BYTES`] more in `out`, which is empty.
    ///
    /// An error closes the connection at once, so the format must show when a response is incomplete.
    fn next_chunk(&mut self, status: &mut SharedStatus, out: &mut Vec<u8>) -> io::Result<Progress>;
}

/// What a call to [`Response::next_chunk`] did.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Progress {
    /// It made nothing, since it waits for a fresh status or a reload.
    Waiting,
    /// It made a chunk, and more will follow.
    More,
    /// It made the last chunk.
    Done,
}

/// A short response that is ready at once.
impl Response for Vec<u8> {
    fn next_chunk(&mut self, _: &mut SharedStatus, out: &mut Vec<u8>) -> io::Result<Progress> {
        out.append(self);
        Ok(Progress::Done)
    }
}

/// Lets another thread make the server try its waiting responses again.
#[derive(Clone)]
pub(crate) struct Waker(Arc<OwnedFd>);

impl Waker {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?)))
    }

    pub fn wake(&self) {
        _ = rustix::io::write(&*self.0, &1_u64.to_ne_bytes());
    }

    fn reset(&self) {
        _ = rustix::io::read(&*self.0, &mut [0; 8]);
    }
}

/// Starts the thread, which serves these sockets for as long as the process lives.
pub(crate) fn spawn(
    sockets: Vec<(OwnedFd, Box<dyn Protocol>)>,
    shaper: Arc<Shaper>,
    waker: Waker,
) -> io::Result<JoinHandle<()>> {
    for (socket, _) in &sockets {
        listener::configure(socket)?;
    }
    std::thread::Builder::new().name("server".to_owned()).spawn(move || {
        let listeners = sockets.into_iter().map(|(socket, protocol)| Listener::new(socket, protocol));
        run(listeners.collect(), SharedStatus::new(shaper), &waker);
    })
}

fn run(mut listeners: Vec<Listener>, mut status: SharedStatus, waker: &Waker) {
    loop {
        let mut events = wait(&listeners, &status, waker).into_iter();
        // Timeouts go by when the poll ended, so that clients are not blamed for the time that this thread takes.
        let now = sys::now();
        status.refresh_if_due(now);
        for listener in &mut listeners {
            listener.serve(now, &mut events, &mut status);
        }
        status.free_if_unused();
    }
}

/// Sleeps until there is work. Returns the events of the sockets, in the order of [`Listener::register`].
fn wait(listeners: &[Listener], status: &SharedStatus, waker: &Waker) -> Vec<PollFlags> {
    let now = sys::now();
    let mut files = vec![PollFd::new(&*waker.0, PollFlags::IN)];
    for listener in listeners {
        listener.register(now, &mut files);
    }
    let deadlines = listeners.iter().filter_map(|listener| listener.next_deadline(now));
    let deadline = deadlines.chain(status.refresh_time()).min();
    sys::wait(&mut files, deadline.map_or(Duration::MAX, |deadline| deadline.since(now)));
    if !files[0].revents().is_empty() {
        waker.reset();
    }
    files[1..].iter().map(PollFd::revents).collect()
}
