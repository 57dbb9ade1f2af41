//! Sending a worker's frames: on its own thread, or on sender threads.
//!
//! Sending is most of a packet's cost, and needs none of the scheduler's state. With senders, the one scheduler
//! still decides the order and the time of every frame, and each flow keeps to one sender.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::mpsc::{self, channel};
use std::thread::JoinHandle;
use std::time::Duration;

use super::cpu_guard::CpuGuard;
use crate::sys::tx_socket::TxSocket;
use crate::{Direction, Frame};

/// The most sender threads for one direction.
pub const MAX_SENDERS: usize = 16;

/// The worker dequeues nothing while a sender has so much [work](work_of), so that the queue stays in the scheduler.
const MAX_UNSENT: usize = 128;

pub(crate) enum Transmitter {
    Direct(TxSocket),
    Senders(Vec<Sender>),
}

#[derive(Default)]
struct Progress {
    unsent: AtomicUsize,
    refused: AtomicU64,
}

/// A sender thread, as its worker sees it. The thread ends when this is dropped.
pub(crate) struct Sender {
    batches: mpsc::Sender<Vec<Frame>>,
    /// The frames that are being gathered for the next batch.
    next: Vec<Frame>,
    progress: Arc<Progress>,
    thread: JoinHandle<()>,
}

/// The work of sending these frames, in small frames. Copying 8 kB takes about as long as sending one.
fn work_of(frames: &[Frame]) -> usize {
    frames.iter().map(|frame| 1 + frame.bytes.len() / 8192).sum()
}

impl Sender {
    fn spawn(name: String, socket: TxSocket) -> io::Result<Self> {
        let (batches, inbox) = channel::<Vec<Frame>>();
        let progress = Arc::new(Progress::default());
        let thread = std::thread::Builder::new().name(name).spawn({
            let progress = progress.clone();
            move || {
                let mut guard = CpuGuard::for_this_thread();
                for frames in inbox {
                    guard.pause_if_due();
                    progress.refused.fetch_add(socket.send(&frames), Ordering::Relaxed);
                    progress.unsent.fetch_sub(work_of(&frames), Ordering::Release);
                }
            }
        })?;
        Ok(Self { batches, next: Vec::new(), progress, thread })
    }

    fn unsent(&self) -> usize {
        // With the worker gone too, packets pass unshaped and the supervisor reports it.
        assert!(!self.thread.is_finished(), "a sender thread has panicked");
        self.progress.unsent.load(Ordering::Acquire)
    }
}

impl Transmitter {
    /// Starts a sender thread for each socket.
    pub fn spawn_senders(direction: Direction, sockets: Vec<TxSocket>) -> io::Result<Self> {
        let spawn = |(number, socket)| Sender::spawn(format!("{}-send{number}", direction.name()), socket);
        sockets.into_iter().enumerate().map(spawn).collect::<io::Result<_>>().map(Self::Senders)
    }

    /// Whether it can take another batch without keeping it waiting.
    pub(super) fn has_room(&self) -> bool {
        self.senders().iter().all(|sender| sender.unsent() < MAX_UNSENT)
    }

    /// Sends the frames, or hands them over. Returns how many the kernel has refused since the last call.
    pub(super) fn send(&mut self, frames: &mut Vec<Frame>) -> u64 {
        let senders = match self {
            Self::Direct(socket) => {
                let refused = socket.send(frames);
                frames.clear();
                return refused;
            }
            Self::Senders(senders) => senders,
        };
        let count = senders.len();
        let share = frames.len().div_ceil(count);
        for frame in frames.drain(..) {
            let next = &mut senders[frame.flow_hash as usize % count].next;
            if next.is_empty() {
                next.reserve(share);
            }
            next.push(frame);
        }
        let mut refused = 0;
        for sender in senders {
            if !sender.next.is_empty() {
                sender.progress.unsent.fetch_add(work_of(&sender.next), Ordering::Relaxed);
                _ = sender.batches.send(std::mem::take(&mut sender.next));
            }
            refused += sender.progress.refused.swap(0, Ordering::Relaxed);
        }
        refused
    }

    /// Waits until all that it was given has been sent.
    pub(super) fn finish(&self) {
        for sender in self.senders() {
            while sender.unsent() > 0 {
                std::thread::sleep(Duration::from_micros(100));
            }
        }
    }

    fn senders(&self) -> &[Sender] {
        match self {
            Self::Direct(_) => &[],
            Self::Senders(senders) => senders,
        }
    }
}
