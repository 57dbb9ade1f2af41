//! The thread that moves one direction's packets.
//!
//! In each round it reads a batch of frames into its engine, and sends those that are due. Other threads reach
//! it through its [`WorkerHandle`], so the packet path has no locks.

mod cpu_guard;
mod handle;
mod overload;
mod receiver;
mod sleeper;
mod transmitter;

use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, TryRecvError};
use std::time::Duration;

use fairlink::Time;

use self::cpu_guard::CpuGuard;
pub(crate) use self::handle::{WorkerHandle, for_a_slice};
pub(crate) use self::overload::USUAL_LIMITS;
use self::receiver::Batch;
pub(crate) use self::receiver::Receiver;
use self::sleeper::{POLL_INTERVAL, Sleeper};
pub use self::transmitter::MAX_SENDERS;
pub(crate) use self::transmitter::Transmitter;
use crate::engine::CATCH_UP;
use crate::lookups::Lookups;
use crate::sys::scheduling::{self, Scheduling};
use crate::{Engine, Frame, VIRTIO_HEADER, sys};

/// How often a worker shows that it is alive, when it has nothing else to do.
pub(crate) const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(250);

/// Emptying the receiver stops after so many batches, in case more frames keep coming.
const FINAL_READS: usize = 256;

/// Where a worker reads frames, and where it sends them.
pub(crate) struct Devices {
    pub receiver: Receiver,
    pub transmitter: Transmitter,
}

pub(crate) struct Worker {
    /// `None` once it has been flushed; frames then go straight through.
    pub engine: Option<Engine>,
    pub devices: Option<Devices>,
    pub lookups: Lookups,
    refused: u64,
    last_read: Time,
    is_draining: bool,
    out: Vec<Frame>,
}

/// How well a worker keeps up.
pub(crate) struct Health {
    pub scheduling: Scheduling,
    /// The time in which packets were due and it was too late to send them.
    pub lost_link_time: Duration,
    /// Frames that were due, and that there was no device to take or that the kernel refused.
    pub refused: u64,
    /// Frames that may have had an IP header that could not be reached or read.
    pub unparsed: u64,
    /// Frames that were lost before they could be read, unless it is the TAP device that counts them.
    pub overruns: Option<u64>,
}

type Job = Box<dyn FnOnce(&mut Worker, Time) + Send>;

impl Worker {
    fn new(engine: Engine, lookups: Lookups) -> Self {
        Self {
            engine: Some(engine),
            devices: None,
            lookups,
            refused: 0,
            last_read: sys::now(),
            is_draining: false,
            out: Vec::new(),
        }
    }

    fn run(mut self, jobs: &mpsc::Receiver<Job>, wake_fd: &OwnedFd, heartbeat: &AtomicU64) {
        let mut guard = CpuGuard::for_this_thread();
        let mut sleeper = Sleeper::new(wake_fd);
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
            let began = guard.pause_if_due();
            heartbeat.store(began.as_nanos(), Ordering::Relaxed);
            let batch = self.read(began);
            let next_due = self.send_due();

            if !ran_job {
                let receiver = self.devices.as_ref().map(|devices| &devices.receiver);
                sleeper.sleep(&batch, next_due, receiver);
            }
        }
    }

    fn read(&mut self, now: Time) -> Batch {
        let Some(devices) = &mut self.devices else { return Batch::default() };
        let unread_for = now.since(std::mem::replace(&mut self.last_read, now));
        if unread_for > CATCH_UP
            && let Some(age) = devices.receiver.age_of_next()
            && let Some(engine) = &mut self.engine
        {
            engine.note_late_reading(now, age.min(unread_for));
        }
        let batch = devices.receiver.read(now, |bytes, prefix| {
            let metadata = prefix.metadata();
            let Some(engine) = &mut self.engine else {
                self.out.push(Frame { bytes: bytes.clone(), metadata, flow_hash: 0 });
                return true;
            };
            let mut arrival = engine.parse(bytes);
            arrival.metadata = metadata;
            arrival.is_local = prefix.cgroup != 0;
            let frame = bytes.get(VIRTIO_HEADER..).unwrap_or_default();
            self.lookups.complete(now, engine, frame, prefix, &mut arrival.headers);
            engine.receive(now, bytes, arrival)
        });
        if batch.is_closed {
            self.devices = None;
        }
        batch
    }

    /// Sends a batch of the frames that are due, and returns when to do so again.
    fn send_due(&mut self) -> Option<Time> {
        let now = sys::now();
        let has_room = self.devices.as_ref().is_none_or(|devices| devices.transmitter.has_room());
        let next_due = match &mut self.engine {
            Some(engine) if has_room => engine.poll(now, &mut self.out),
            Some(_) => Some(now + POLL_INTERVAL),
            None => None,
        };
        self.send();
        next_due
    }

    fn send(&mut self) {
        match &mut self.devices {
            Some(devices) => self.refused += devices.transmitter.send(&mut self.out),
            None => self.refused += self.out.drain(..).count() as u64,
        }
    }

    /// Sends what is ready, and waits until the kernel has it all.
    fn send_and_wait(&mut self) {
        self.send();
        if let Some(devices) = &self.devices {
            devices.transmitter.finish();
        }
    }

    pub fn health(&mut self, _: Time) -> Health {
        Health {
            scheduling: scheduling::present_scheduling(),
            lost_link_time: self.engine.as_ref().map_or(Duration::ZERO, Engine::lost_link_time),
            refused: self.refused,
            unparsed: self.engine.as_ref().map_or(0, Engine::unparsed_packets),
            overruns: self.devices.as_mut().and_then(|devices| devices.receiver.overruns()),
        }
    }

    /// Sends all that waits at once, and shapes no more.
    pub fn flush(&mut self, now: Time) {
        if let Some(engine) = self.engine.take() {
            self.out.extend(engine.flush(now));
        }
        self.send_and_wait();
    }

    /// Whether all that waited at the first call of this has left, counting what had not been read yet.
    pub fn has_drained(&mut self, now: Time) -> bool {
        if !self.is_draining {
            self.is_draining = true;
            self.read_all(now);
        }
        self.engine.as_mut().is_none_or(|engine| engine.has_drained(now))
    }

    /// Takes in what has not been read yet, and gives up the devices. Closing them takes the kernel
    /// milliseconds, so that is left to the caller's thread.
    pub fn release_devices(&mut self, now: Time) -> Option<Devices> {
        self.read_all(now);
        self.devices.take()
    }

    /// Reads all that the receiver holds, unless more keeps coming.
    fn read_all(&mut self, now: Time) {
        for _ in 0..FINAL_READS {
            let batch = self.read(now);
            self.send_and_wait();
            if !batch.is_full() {
                break;
            }
        }
    }
}
