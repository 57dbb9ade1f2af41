//! Cuts a capture's GSO packets into their segments, as it is read.

use fairlink_text::{Diagnostic, Problem};

use super::gso::Payload;
use super::records::{Records, Unplaced};
use crate::Packet;

/// A capture's packets, with each GSO packet as its segments.
pub(super) struct Split<'a> {
    records: Box<dyn Records + 'a>,
    /// The segments of the last packet that are still to be given, the next one last.
    segments: Vec<Packet>,
}

impl<'a> Split<'a> {
    pub fn new(records: Box<dyn Records + 'a>) -> Self {
        Self { records, segments: Vec::new() }
    }
}

impl Records for Split<'_> {
    fn next(&mut self) -> Result<Option<Packet>, Diagnostic> {
        if self.segments.is_empty() {
            let Some(whole) = self.records.next()? else { return Ok(None) };
            let Some(payload) = self.records.payload().filter(Payload::is_gso) else {
                return Ok(Some(whole));
            };
            let indices = (0..payload.segments.count()).rev();
            self.segments.extend(indices.map(|index| payload.segment(whole, index)));
        }
        Ok(self.segments.pop())
    }

    fn locate(&self, problem: Problem) -> Diagnostic {
        self.records.locate(problem)
    }

    fn warnings(&self) -> Vec<Diagnostic> {
        self.records.warnings()
    }

    fn unplaced(&self) -> Option<Unplaced> {
        self.records.unplaced()
    }
}
