//! The thread that moves one direction's packets.
//!
//! Other threads reach its engine by sending it a *job*, a closure that it runs between packets. So the
//! packet path has no locks. Packets wait while a job runs, so long work is sent as many short jobs.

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

/// How often a worker shows that it is alive, when it has nothing else to do.
pub(crate) const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(250);

/// Being woken costs as much as a dozen packets. So while they come or go faster than this, the thread
/// polls at this interval, and is not woken for each.
const POLL_INTERVAL: Duration = Duration::from_micros(100);

/// Reading stops after so many frames, or so many bytes, so that sending gets its turn.
const READ_FRAMES: usize = 64;
const READ_BYTES: usize = 256 << 10;

/// Emptying the TAP device stops after so many batches, in case more frames keep coming.
const FINAL_READS: usize = 256;

/// Where a worker reads frames, and where it sends them.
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

/// What one batch of reading brought.
struct Batch {
    frames: usize,
    /// It stopped at a limit, so the TAP device may hold more.
    is_full: bool,
}

/// A worker, as other threads see it. The thread ends soon after it is dropped.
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
        let (jobs, inbox) = channel();
        let engine = Some(Engine::new(prepared, random_secret()));
        let heartbeat = Arc::new(AtomicU64::new(sys::now().as_nanos()));
        let worker = Worker {
            engine,
            devices: None,
            refused: 0,
            is_draining: false,
            buffer: Vec::new(),
            out: Vec::new(),
        };
        let thread = std::thread::Builder::new().name(direction.name().to_owned()).spawn({
            let wake_fd = wake_fd.clone();
            let heartbeat = heartbeat.clone();
            move || worker.run(&inbox, &wake_fd, &heartbeat)
        })?;
        Ok(Self { direction, jobs, wake_fd, heartbeat, thread })
    }

    /// Runs `job` on the worker's thread, between packets. `None` if that has died.
    pub fn call<R: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Worker, Time) -> R + Send + 'static,
    ) -> Option<R> {
        let (reply, answer) = sync_channel(1);
        self.jobs.send(Box::new(move |worker, now| _ = reply.send(job(worker, now)))).ok()?;
        rustix::io::write(&*self.wake_fd, &1_u64.to_ne_bytes()).ok()?;
        answer.recv().ok()
    }

    /// Runs `job` on the worker's engine, between packets. `None` if the worker has died or been flushed.
    pub fn with_engine<R: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Engine, Time) -> R + Send + 'static,
    ) -> Option<R> {
        self.call(|worker, now| Some(job(worker.engine.as_mut()?, now))).flatten()
    }

    /// Runs `slice` on the engine again and again, with packets in between, until `is_done`. `work` goes
    /// to the worker's thread and comes back, so it is neither made nor freed there.
    pub fn in_slices<W: Send + 'static>(
        &self,
        mut work: W,
        slice: fn(&mut W, &mut Engine, Time),
        is_done: fn(&W) -> bool,
    ) -> Option<W> {
        while !is_done(&work) {
            work = self.with_engine(move |engine, now| {
                slice(&mut work, engine, now);
                work
            })?;
        }
        Some(work)
    }

    /// When it was last seen at work.
    pub fn heartbeat(&self) -> Time {
        Time::from_nanos(self.heartbeat.load(Ordering::Relaxed))
    }

    pub fn has_died(&self) -> bool {
        self.thread.is_finished()
    }
}

fn random_secret() -> u128 {
    let random = || u128::from(RandomState::new().hash_one(()));
    random() << 64 | random()
}

impl Worker {
    fn run(mut self, jobs: &Receiver<Job>, wake_fd: &OwnedFd, heartbeat: &AtomicU64) {
        threads::be_punctual();
        let mut last_arrival = Time::ZERO;
        loop {
            // One job for each round of packets, however many threads have sent one.
            let ran_job = match jobs.try_recv() {
                Ok(job) => {
                    job(&mut self, sys::now());
                    true
                }
                Err(TryRecvError::Empty) => false,
                Err(TryRecvError::Disconnected) => return,
            };
            let began = sys::now();
            heartbeat.store(began.as_nanos(), Ordering::Relaxed);
            let batch = self.read(began);
            let next_due = self.engine.as_mut().and_then(|engine| engine.poll(sys::now(), &mut self.out));
            self.send();

            let now = sys::now();
            let mut frames_come_fast = false;
            if batch.frames > 0 {
                frames_come_fast = now.since(last_arrival) < POLL_INTERVAL / 2 * batch.frames.min(8) as u32;
                last_arrival = now;
            }
            let timeout = next_due.map_or(HEARTBEAT_INTERVAL, |due| due.since(now).min(HEARTBEAT_INTERVAL));
            if ran_job || batch.is_full || timeout.is_zero() {
                continue;
            }
            if frames_come_fast || timeout <= POLL_INTERVAL {
                sleep(wake_fd, None, POLL_INTERVAL);
            } else {
                sleep(wake_fd, self.devices.as_ref().map(|devices| &devices.tap), timeout);
            }
        }
    }

    fn read(&mut self, now: Time) -> Batch {
        let mut frames = 0;
        let mut bytes = 0;
        while let Some(devices) = &self.devices {
            if frames >= READ_FRAMES || bytes >= READ_BYTES {
                return Batch { frames, is_full: true };
            }
            match devices.tap.read(&mut self.buffer) {
                Ok(true) => {}
                Ok(false) => break,
                // Someone has removed the device. The supervisor hears of that too, and makes another.
                Err(_) => {
                    self.devices = None;
                    break;
                }
            }
            frames += 1;
            bytes += self.buffer.len();
            let source = self.buffer.get(VIRTIO_HEADER + 6..).and_then(<[u8]>::first_chunk);
            if source.is_some() && source == devices.own_address.as_ref() {
                continue;
            }
            match &mut self.engine {
                Some(engine) => engine.receive(now, &mut self.buffer),
                None => self.out.push(self.buffer.clone()),
            }
        }
        Batch { frames, is_full: false }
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
        if let Some(engine) = self.engine.take() {
            self.out.extend(engine.flush(now));
        }
        self.send();
    }

    /// Whether all that waited at the first call of this has left, counting what was still in the TAP device.
    pub fn has_drained(&mut self, now: Time) -> bool {
        if !self.is_draining {
            self.is_draining = true;
            self.read_all(now);
        }
        self.engine.as_mut().is_none_or(|engine| engine.has_drained(now))
    }

    /// Takes in what the TAP device still holds, and lets go of it.
    pub fn close_devices(&mut self, now: Time) {
        self.read_all(now);
        self.devices = None;
    }

    /// Reads all that the TAP device holds, unless more keeps coming.
    fn read_all(&mut self, now: Time) {
        for _ in 0..FINAL_READS {
            let batch = self.read(now);
            self.send();
            if !batch.is_full {
                break;
            }
        }
    }
}

/// Sleeps until the timeout, a job, or a frame in `tap` if that is given.
fn sleep(wake_fd: &OwnedFd, tap: Option<&Tap>, timeout: Duration) {
    let job = PollFd::new(wake_fd, PollFlags::IN);
    let files: &mut [PollFd<'_>] = match tap {
        Some(tap) => &mut [job, PollFd::new(tap, PollFlags::IN)],
        None => &mut [job],
    };
    sys::wait(files, timeout);
    if !files[0].revents().is_empty() {
        _ = rustix::io::read(wake_fd, &mut [0; 8]);
    }
}
