//! GPS-M, the fluid model of "WF²Q-M: Worst-case fair weighted fair queueing with maximum rate
//! control" by Lee, Chen and Sun.
//!
//! All classes with a backlog are served at once, each at its [weighted max-min
//! rate](crate::allocation). No real link can do that; it is what the packet disciplines are
//! measured against. With no caps it is GPS.
//!
//! ```
//! use fairlink::{Rate, Time, Weight, allocation::Claim, fluid::GpsM};
//!
//! let mut fluid = GpsM::new(Rate::per_second(1000)?);
//! let a = fluid.add_class(Claim::new(Weight::ONE, None))?;
//! let b = fluid.add_class(Claim::new(Weight::ONE, Rate::per_second(250)?))?;
//! fluid.push(Time::ZERO, a, 1500, "a")?;
//! fluid.push(Time::ZERO, b, 1000, "b")?;
//! assert_eq!(fluid.rate(a), Some(Rate::per_second(750)?));
//!
//! let first = fluid.pop_finished(Time::MAX).unwrap();
//! assert_eq!((first.item, first.time), ("a", Time::from_nanos(2_000_000_000)));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod server;
pub(crate) mod tags;

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::fmt;

pub(crate) use self::server::{Finish, FluidServer};
use crate::allocation::Claim;
use crate::{ConfigError, MAX_CLASSES, Rate, Time};

/// An item that the fluid system has served in full.
#[derive(Debug)]
#[non_exhaustive]
pub struct Finished<T> {
    /// The item that was pushed.
    pub item: T,
    /// The number of its class.
    pub class: usize,
    /// When it finished, rounded up to a nanosecond.
    pub time: Time,
}

struct QueuedItem<T> {
    item: T,
    size: u32,
}

/// One class's backlog.
struct Queue<T> {
    /// The first item is in service.
    items: VecDeque<QueuedItem<T>>,
    /// The total size of all items but the first.
    unstarted: u64,
}

/// The fluid system. Its clock is the latest time that it has reached, and never goes back.
pub struct GpsM<T> {
    server: FluidServer,
    queues: Vec<Queue<T>>,
    /// Items that finished while [`push`](Self::push) ran the clock on, and have not been popped yet.
    finished: VecDeque<Finished<T>>,
}

impl<T> GpsM<T> {
    /// A fluid system that serves at `capacity`, with no classes.
    pub fn new(capacity: Rate) -> Self {
        Self { server: FluidServer::new(capacity), queues: Vec::new(), finished: VecDeque::new() }
    }

    /// Adds a class, and returns its number. Classes are numbered from 0.
    ///
    /// # Errors
    /// If there are [`MAX_CLASSES`] already.
    pub fn add_class(&mut self, claim: Claim) -> Result<usize, ConfigError> {
        let class = self.queues.len();
        if class == MAX_CLASSES {
            return Err(ConfigError::TooManyClasses);
        }
        self.server.add(class as u32, claim);
        self.queues.push(Queue { items: VecDeque::new(), unstarted: 0 });
        Ok(class)
    }

    /// Runs the clock on to `now`, and adds an item to a class's backlog.
    ///
    /// # Errors
    /// If there is no such class.
    pub fn push(&mut self, now: Time, class: usize, size: u32, item: T) -> Result<(), ConfigError> {
        if class >= self.queues.len() {
            return Err(ConfigError::NoSuchClass);
        }
        while let Some(finished) = self.step(now) {
            self.finished.push_back(finished);
        }
        let queue = &mut self.queues[class];
        if queue.items.is_empty() {
            self.server.serve(class as u32, size);
        } else {
            queue.unstarted += u64::from(size);
        }
        queue.items.push_back(QueuedItem { item, size });
        Ok(())
    }

    /// Returns the next item to finish by `now`, running on no further than that takes.
    /// When it returns `None`, the clock has reached `now`.
    pub fn pop_finished(&mut self, now: Time) -> Option<Finished<T>> {
        self.finished.pop_front().or_else(|| self.step(now))
    }

    /// When the next item finishes, if nothing arrives before.
    pub fn next_finish(&self) -> Option<Time> {
        match self.finished.front() {
            Some(first) => Some(first.time),
            None => self.server.next_finish().map(Time::ceil),
        }
    }

    /// The rate at which a class is being served, if it has a backlog.
    pub fn rate(&self, class: usize) -> Option<Rate> {
        if class < self.queues.len() { self.server.rate(class as u32) } else { None }
    }

    /// How much of a class's work is still to be served.
    pub fn backlog(&self, class: usize) -> f64 {
        let Some(queue) = self.queues.get(class) else { return 0.0 };
        let in_service = self.server.work_left(class as u32).unwrap_or_default();
        queue.unstarted as f64 + in_service.as_f64() / tags::work(1).as_f64()
    }

    /// Runs the clock on to `until`, or to the first finish before that. It then returns the finished item, and
    /// starts its class's next.
    fn step(&mut self, until: Time) -> Option<Finished<T>> {
        let Finish { time, class } = self.server.advance(until.fixed())?;
        let queue = &mut self.queues[class as usize];
        let item = queue.items.pop_front()?.item;
        match queue.items.front() {
            Some(&QueuedItem { size, .. }) => {
                queue.unstarted -= u64::from(size);
                self.server.serve(class, size);
            }
            None => self.server.stop(class),
        }
        Some(Finished { item, class: class as usize, time: Time::ceil(time) })
    }
}

impl<T> fmt::Debug for GpsM<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GpsM").field("classes", &self.queues.len()).finish_non_exhaustive()
    }
}
