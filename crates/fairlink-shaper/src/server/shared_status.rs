//! The one copy of the shaper's status that all responses read from.
//!
//! A status of 100,000 classes takes about 40 MB, so a client cannot have a copy of its own. Nor may a slow
//! client hold up the others, who need figures that are newer than their requests. So a response keeps only its
//! *position* in the status, and the status may be refreshed under it:
//!
//! - A new request waits briefly for the responses under way, so that a prompt client sees a single instant.
//! - After that the status is replaced. If it lists the same classes, slower responses go on with newer figures.
//! - If a reload has changed the classes, their positions mean nothing, and those responses are cut short.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use fairlink::Time;
use fairlink_text::Diagnostic;

use crate::shaper::Shaper;
use crate::status::Status;
use crate::sys;

/// The longest that responses under way can keep a status from being refreshed, from when it was taken.
const MAX_HOLD: Duration = Duration::from_secs(1);

/// A status that no response has read for this long has only stalled readers, and is refreshed without waiting.
const STALL: Duration = Duration::from_millis(100);

/// The latest status, for as long as any response needs it.
pub(crate) struct SharedStatus {
    shaper: Arc<Shaper>,
    current: Option<Result<Status, Diagnostic>>,
    /// A hash of the current status's list of classes.
    layout: u64,
    /// How many times the status has been taken.
    generation: u64,
    taken: Time,
    last_read: Time,
    /// Whether a response is waiting for the next generation.
    is_wanted: bool,
    /// Each response that is under way holds a clone, so the reference count tells whether there are any.
    in_use: Rc<()>,
}

/// One response's claim on the [`SharedStatus`].
#[derive(Default)]
pub(crate) enum StatusReader {
    #[default]
    New,
    /// It needs a generation after this one, which may be older than the request.
    Waiting { stale_generation: u64 },
    /// It has begun, on a status with this layout.
    Reading { layout: u64, _in_use: Rc<()> },
}

/// What a response finds when it asks for the status.
pub(crate) enum Lookup<'a> {
    /// There is none yet that is newer than the request.
    Waiting,
    Ready(&'a mut Status),
    /// The shaper could not give one. This comes only before the first `Ready`.
    Unavailable(&'a Diagnostic),
}

impl SharedStatus {
    pub(super) fn new(shaper: Arc<Shaper>) -> Self {
        Self {
            shaper,
            current: None,
            layout: 0,
            generation: 0,
            taken: Time::ZERO,
            last_read: Time::ZERO,
            is_wanted: false,
            in_use: Rc::new(()),
        }
    }

    /// The status for a response to read, which must leave it as it was. Each that one reader gets has the same
    /// directions and classes, in the same order.
    ///
    /// # Errors
    /// If the reader has begun, and the status no longer has those classes.
    pub fn read(&mut self, reader: &mut StatusReader) -> io::Result<Lookup<'_>> {
        let stale_generation = match *reader {
            StatusReader::New => self.generation,
            StatusReader::Waiting { stale_generation } => stale_generation,
            StatusReader::Reading { layout, .. } => {
                self.last_read = sys::now();
                return match &mut self.current {
                    Some(Ok(status)) if layout == self.layout => Ok(Lookup::Ready(status)),
                    _ => Err(io::Error::other("the classes changed during the response")),
                };
            }
        };
        let is_fresh = self.generation > stale_generation;
        match &mut self.current {
            Some(Ok(status)) if is_fresh => {
                *reader = StatusReader::Reading { layout: self.layout, _in_use: self.in_use.clone() };
                self.last_read = sys::now();
                Ok(Lookup::Ready(status))
            }
            Some(Err(error)) if is_fresh => Ok(Lookup::Unavailable(error)),
            _ => {
                *reader = StatusReader::Waiting { stale_generation };
                self.is_wanted = true;
                Ok(Lookup::Waiting)
            }
        }
    }

    /// When to take the status again, or `None` if nobody is waiting for that.
    pub(super) fn refresh_time(&self) -> Option<Time> {
        if !self.is_wanted {
            None
        } else if self.has_readers() {
            Some((self.taken + MAX_HOLD).min(self.last_read + STALL))
        } else {
            Some(Time::ZERO)
        }
    }

    pub(super) fn refresh_if_due(&mut self, now: Time) {
        if self.refresh_time().is_none_or(|time| now < time) {
            return;
        }
        // The old status is freed first, so that there are never two.
        self.current = None;
        let status = self.shaper.status();
        self.layout = status.as_ref().map_or(0, layout_of);
        self.current = Some(status);
        self.generation += 1;
        self.taken = sys::now();
        self.is_wanted = false;
    }

    pub(super) fn free_if_unused(&mut self) {
        if !self.has_readers() {
            self.current = None;
        }
    }

    fn has_readers(&self) -> bool {
        Rc::strong_count(&self.in_use) > 1
    }
}

fn layout_of(status: &Status) -> u64 {
    let mut hasher = DefaultHasher::new();
    for side in &status.directions {
        side.classes.len().hash(&mut hasher);
        for class in &side.classes {
            class.name.hash(&mut hasher);
            class.parent.hash(&mut hasher);
        }
    }
    hasher.finish()
}
