//! The thread that moves one direction's packets.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, Sender, TryRecvError, channel, sync_channel};
use std::time::Duration;

use fairlink::Time;
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd};

use crate::sys::tap::Tap;
use crate::sys::tx_socket::TxSocket;
use crate::sys::{self, Direction, threads};
use crate::{Engine, PreparedPolicy, VIRTIO_HEADER};

/// How often a lane shows that it is alive, when it has nothing else to do.
pub(crate) const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(250);

/// Being woken costs as much as a dozen packets. So while they come or go faster than this, the thread
/// takes naps of this length, and does not listen for each.
const POLL_INTERVAL: Duration = Duration::from_micros(100);

/// Reading stops after so many frames or bytes, to let some out.
const READS: (usize, usize) = (64, 256 << 10);

/// The two ends of a lane.
pub(crate) struct Devices {
    pub tap: Tap,
    pub tx_socket: TxSocket,
    /// The TAP device's own Ethernet address, which no diverted frame is from.
    pub own_address: Option<[u8; 6]>,
}

pub(crate) struct Worker {
    /// `None` once it has been flushed; frames then go straight through.
    pub engine: Option<Engine>,
    pub devices: Option<Devices>,
    /// Frames that were due, and that there was no interface to take or that the kernel refused.
    pub refused: u64,
    is_draining: bool,
    buffer: Vec<u8>,
    out: Vec<Vec<u8>>,
}

type Job = Box<dyn FnOnce(&mut Worker, Time) + Send>;

/// A lane, as other threads see it. The thread ends soon after it is dropped.
pub(crate) struct WorkerHandle {
    pub direction: Direction,
    jobs: Sender<Job>,
    wake_fd: Arc<OwnedFd>,
    heartbeat: Arc<AtomicU64>,
    thread: std::thread::JoinHandle<()>,
}

impl WorkerHandle {
    pub fn spawn(direction: Direction, prepared: PreparedPolicy) -> io::Result<Self> {
        let wake_fd = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
        let ((jobs, inbox), heartbeat) = (channel(), Arc::new(AtomicU64::new(sys::now().as_nanos())));
        let secret = [0, 1].map(|half| u128::from(RandomState::new().hash_one(half)));
        let engine = Some(Engine::new(prepared, secret[0] << 64 | secret[1]));
        let worker = Worker {
            engine,
            devices: None,
            refused: 0,
            is_draining: false,
            buffer: Vec::new(),
            out: Vec::new(),
        };
        let shared = (wake_fd.clone(), heartbeat.clone());
        let thread = std::thread::Builder::new().name(direction.name().to_owned());
        let thread = thread.spawn(move || worker.run(&inbox, &shared.0, &shared.1))?;
        Ok(Self { direction, jobs, wake_fd, heartbeat, thread })
    }

    /// Runs `job` on the lane's thread, between packets. `None` if that has died.
    pub fn call<R: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Worker, Time) -> R + Send + 'static,
    ) -> Option<R> {
        let (reply, answer) = sync_channel(1);
        self.jobs.send(Box::new(move |worker, now| _ = reply.send(job(worker, now)))).ok()?;
        rustix::io::write(&*self.wake_fd, &1_u64.to_ne_bytes()).ok()?;
        answer.recv().ok()
    }

    /// The same, for its engine.
    pub fn with_engine<R: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Engine, Time) -> R + Send + 'static,
    ) -> Option<R> {
        self.call(|worker, now| Some(job(worker.engine.as_mut()?, now))).flatten()
    }

    /// When it was last seen at work.
    pub fn heartbeat(&self) -> Time {
        Time::from_nanos(self.heartbeat.load(Ordering::Relaxed))
    }

    pub fn has_died(&self) -> bool {
        self.thread.is_finished()
    }
}

impl Worker {
    fn run(mut self, jobs: &Receiver<Job>, wake_fd: &OwnedFd, heartbeat: &AtomicU64) {
        threads::be_punctual();
        let mut last_arrival = Time::ZERO;
        loop {
            match jobs.try_recv() {
                Ok(job) => {
                    job(&mut self, sys::now());
                    continue;
                }
                Err(TryRecvError::Disconnected) => return,
                Err(TryRecvError::Empty) => {}
            }
            let began = sys::now();
            heartbeat.store(began.as_nanos(), Ordering::Relaxed);
            let (frames, more) = self.read(began);
            let next = self.engine.as_mut().and_then(|engine| engine.poll(sys::now(), &mut self.out));
            self.send();

            let now = sys::now();
            let is_hurried = frames > 0
                && now.since(std::mem::replace(&mut last_arrival, now))
                    < POLL_INTERVAL / 2 * frames.min(8) as u32;
            let wait = next.map_or(HEARTBEAT_INTERVAL, |next| next.since(now).min(HEARTBEAT_INTERVAL));
            if more || wait.is_zero() {
                continue;
            }
            let mut files = [PollFd::new(wake_fd, PollFlags::IN), PollFd::new(wake_fd, PollFlags::IN)];
            match &self.devices {
                _ if is_hurried || wait <= POLL_INTERVAL => sys::wait(&mut files[..1], POLL_INTERVAL),
                Some(devices) => {
                    files[1] = PollFd::new(&devices.tap, PollFlags::IN);
                    sys::wait(&mut files, wait);
                }
                None => sys::wait(&mut files[..1], wait),
            }
            if !files[0].revents().is_empty() {
                _ = rustix::io::read(wake_fd, &mut [0; 8]);
            }
        }
    }

    /// Returns how many frames it read, and whether there may be more.
    fn read(&mut self, now: Time) -> (usize, bool) {
        let (mut frames, mut bytes) = (0, 0);
        while let Some(devices) = self.devices.as_ref().filter(|_| frames < READS.0 && bytes < READS.1) {
            match devices.tap.read(&mut self.buffer) {
                Ok(true) => (frames, bytes) = (frames + 1, bytes + self.buffer.len()),
                Ok(false) => return (frames, false),
                // Someone has removed the device. The supervisor hears of that too, and makes another.
                Err(_) => {
                    self.devices = None;
                    break;
                }
            }
            let source = self.buffer.get(VIRTIO_HEADER + 6..).and_then(<[u8]>::first_chunk);
            match &mut self.engine {
                _ if source.is_some() && source == devices.own_address.as_ref() => {}
                Some(engine) => engine.receive(now, &mut self.buffer),
                None => self.out.push(self.buffer.clone()),
            }
        }
        (frames, self.devices.is_some())
    }

    fn send(&mut self) {
        if !self.out.is_empty() {
            self.refused += self
                .devices
                .as_ref()
                .map_or(self.out.len() as u64, |devices| devices.tx_socket.send(&self.out));
            self.out.clear();
        }
    }

    /// Sends all that waits at once, and shapes no more.
    pub fn flush(&mut self, now: Time) {
        self.out.extend(self.engine.take().into_iter().flat_map(|engine| engine.flush(now)));
        self.send();
    }

    /// Whether all that waited at the first call of this has left, counting what was still in the TAP device.
    pub fn has_drained(&mut self, now: Time) -> bool {
        if !std::mem::replace(&mut self.is_draining, true) {
            self.take_in(now);
        }
        self.engine.as_mut().is_none_or(|engine| engine.has_drained(now))
    }

    /// Takes in what the TAP device still holds, and lets go of it.
    pub fn close_devices(&mut self, now: Time) {
        self.take_in(now);
        self.devices = None;
    }

    /// Reads all that the TAP device holds, unless more keeps coming.
    fn take_in(&mut self, now: Time) {
        for _ in 0..256 {
            let (_, more) = self.read(now);
            self.send();
            if !more {
                break;
            }
        }
    }
}
